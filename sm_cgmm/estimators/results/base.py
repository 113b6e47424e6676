"""What the results of every estimator share."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.data import dates
from sm_cgmm.estimators.model import BaseModel
from sm_cgmm.estimators.results.bootstrap import BootstrapResults
from sm_cgmm.estimators.results.parameters import ParameterResults
from sm_cgmm.estimators.saving import restore_results, results_state
from sm_cgmm.gmm.bootstrap import Resampler, bootstrap
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.options import Settings
from sm_cgmm.gmm.overidentification import HypothesisTest
from sm_cgmm.gmm.subject import Fit
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, Seed, drop_single_column
from sm_cgmm.numerics.notes import issue_warnings, warn
from sm_cgmm.numerics.parallel import Run
from sm_cgmm.regression import prediction
from sm_cgmm.regression.design import Regression
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.prediction import predicted_mean
from sm_cgmm.regression.subject import RegressionSubject
from sm_cgmm.reporting import summary
from sm_cgmm.reporting.methods import Methods
from sm_cgmm.reporting.record import Record
from sm_cgmm.storage import VERSION
from sm_cgmm.storage.pickles import write_pickle

# In standard errors; another machine may end a search this far away.
_UNMOVED = 1e-2
_OTHER_TESTS = ("hansen", "ar1", "ar2")


class NotApplicable(AttributeError, NotImplementedError):
    """An attribute that this fit does not have. Table makers leave such a cell blank."""


class BaseResults(ParameterResults):
    """The estimates and tests of a `Record`, with summaries, the bootstrap and saving."""

    def __init__(
        self, model: BaseModel, record: Record, arguments: dict[str, Any], fit: Fit | None = None
    ) -> None:
        LikelihoodModelResults.__init__(self, model, record.params.copy(), record.covariance.copy())
        self._record, self._arguments = record, arguments
        model._fit_arguments = arguments
        if fit is not None:
            self._fit = fit
        self.nobs, self.converged, self.cov_type = (
            record.nobs,
            record.converged,
            record.settings.cov_type,
        )
        self.cov_kwds = dict(arguments["cov_kwds"])
        self.notes = list(record.notes)
        self.fixed_params = [n for n, held in zip(model.param_names, record.fixed) if held]
        free = len(record.params) - len(self.fixed_params)
        self.df_model = free - model.k_constant
        self.df_resid = record.nobs - free - record.absorbed
        clusters = (
            self.settings.clusters if self.cov_type == "matrix" else self.settings.cov_clusters
        )
        if record.df_inference is not None or clusters is not None:
            self.df_resid_inference = record.df_inference or (clusters or 0) - 1
        self.mle_retvals = {"converged": record.converged, "iterations": record.iterations}

    @cached_property
    def _fit(self) -> Fit:
        """The working state of the fit, which loaded results compute again on demand."""
        model, record = self.model, self._record
        if record.applied:
            raise ValueError(
                "This needs the data that the parameters were estimated on. Call it on the "
                "results of the fit, and not on those of apply or append."
            )
        with np.errstate(all="ignore"):
            options = model._options(self._arguments)
            fit = model._subject.fit_again(options, record.settings, record.params, record.bse)
            move = np.nan_to_num(np.abs(fit.params - record.params) / record.bse).max()
        if move > _UNMOVED:
            warn(
                "These results were saved by an earlier release. This method fits the model again "
                f"by today's rules, which moves an estimate by {move:.2g} standard errors. "
                "The saved numbers are unchanged; call model.fit() for results that agree with it.",
                EstimationWarning,
            )
        return fit

    @property
    def _linear(self) -> Linearization:
        return self._fit.linear

    def _regression(self, what: str, kind: type[Exception] = ValueError) -> Regression:
        """That of the model, for a method that needs one."""
        subject = self.model._subject
        if not isinstance(subject, RegressionSubject):
            raise kind(
                f"{what} needs a regression, whose residual has mean zero given some variables, "
                "and this is a fit of a family or of other moments. See jtest() and wald_test()."
            )
        return subject.regression

    @property
    def settings(self) -> Settings:
        """Every choice that was made from the data, read-only. It prints as a short table."""
        return self._record.settings

    def _wrapped(self) -> "ResultsWrapper":
        return ResultsWrapper(self)

    def _by_row(self, values: Array) -> Any:
        """Values for the rows of the moments, labelled as the data were."""
        sample = self.model._spec.data
        positions, left_out = self.model._subject.positions, self._record.left_out
        if left_out is not None:
            values, positions = np.delete(values, left_out, axis=0), np.delete(positions, left_out)
        if not sample.labelled:
            return values
        index = sample.index[positions]
        if values.ndim == 1:
            return pd.Series(values, index)
        names = sample.endog.names
        distinct = len(set(names)) == values.shape[1]
        return pd.DataFrame(values, index, names if distinct else None)

    def _by_parameter(self, values: Array, columns: Sequence[Any] | None = None) -> Any:
        if not self.model._labels["labelled"]:
            return values
        if values.ndim == 1:
            return pd.Series(values, self.model.param_names)
        return pd.DataFrame(values, self.model.param_names, columns)

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals use Student's t. It may be set."""
        return bool(self._arguments.get("use_t"))

    @use_t.setter
    def use_t(self, value: bool) -> None:
        # statsmodels' constructor sets it before there is a fit.
        if hasattr(self, "_arguments"):
            self._arguments = {**self._arguments, "use_t": bool(value)}
            getattr(self, "_cache", {}).pop("pvalues", None)

    @property
    def llf(self) -> float:
        """The profile empirical log-likelihood, for `CEL` and `CET`."""
        if self._record.llf is None:
            raise NotApplicable(
                f"{self._record.estimator} maximises no likelihood, so it has no llf. With a "
                "family, log_likelihood() gives that of the fitted distribution."
            )
        return self._record.llf

    @property
    def fittedvalues(self) -> Any:
        """The right-hand side of a regression, or the conditional mean of a process."""
        try:
            return self._by_row(self.model.predict(self.params))
        except (NotImplementedError, ValueError) as error:
            raise NotApplicable(str(error)) from None

    @property
    def resid(self) -> Any:
        """The residuals of the equations, or the innovations of a process."""
        if self.model._spec.sample is None:
            raise NotApplicable("The residuals were removed with remove_data().")
        try:
            return self._by_row(drop_single_column(self.model._predictor.residuals(self.params)))
        except NotImplementedError:
            raise NotApplicable(
                "This model has no residuals: they need a regression, a residual function "
                "or a Markov process whose mean exists."
            ) from None

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict from a regression.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data, matched by column name where there are names. By default the
            result is `fittedvalues`.
        transform : bool, default True
            Whether to pass `exog` through the formula, if the model has one.

        Returns
        -------
        Series, DataFrame or ndarray
            NaN in the rows with a missing value. With a `family` it is the location x'β.
            Absorbed effects are added by their columns, and the mean follows the link.

        See Also
        --------
        get_prediction : With standard errors.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
        >>> results.predict({"income": [500, 1500]}).shape
        (2,)
        """
        if exog is None:
            return self._by_row(self.model.predict(self.params))
        model = self.model
        index = prediction.predict(model._spec, model._labels, self.params, exog, transform)
        return predicted_mean(model._spec.link, index, self._levels_of(exog), self._record.effects)

    def _levels_of(self, data: Any) -> Any:
        sample, apart = self.model._spec.sample, self._record.disconnected
        if apart is None and sample is not None:
            apart = RowMap(None, [effect.codes for effect in sample.effects]).disconnected
        return prediction.levels_of(data, self.model._effect_levels, apart or [])

    def overid_test(self, method: str = "carrasco-florens") -> HypothesisTest:
        """Test that all the moment conditions hold.

        Parameters
        ----------
        method : {"carrasco-florens", "weighted-chi2", "lm", "lr", "levels"}
            "carrasco-florens" standardises n g'Wg and ignores that the parameters were
            estimated, so it rejects too seldom. "weighted-chi2" compares n g'Wg with its
            limiting distribution and is the one to report. "lm" and "lr" are for `CCUE`, `CEL`
            and `CET`, and "levels" for a dynamic panel with ``levels=True``. With finitely many
            moments and ``alpha=0`` each is the classical χ² test, and a jackknife has one test.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        ValueError
            If `method` is "lm" or "lr" and the estimator has no multiplier.

        See Also
        --------
        jtest, plot_moments

        References
        ----------
        Carrasco, M. and Florens, J.-P. (2000). Generalization of GMM to a continuum of moment
        conditions. Econometric Theory 16.

        Examples
        --------
        >>> import sm_cgmm as cg
        >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
        >>> results = cg.CGMM(x, family=cg.families.Laplace()).fit()
        >>> bool(results.overid_test("weighted-chi2").pvalue > 0.01)
        True
        """
        tests = {key: test for key, test in self._record.tests.items() if key not in _OTHER_TESTS}
        if method in ("lm", "lr") and method not in tests:
            raise ValueError(
                f"method={method!r} needs the multiplier of CCUE, CEL or CET. For CGMM use "
                "'weighted-chi2' or 'carrasco-florens'."
            )
        if method == "levels" and method not in tests:
            raise ValueError("method='levels' needs a dynamic panel built with levels=True.")
        return tests[checks.choose("method", method, tests)]

    def jtest(self) -> tuple[float, float, float]:
        """The weighted χ² test, which is Hansen's test in the classical case.

        Returns
        -------
        tuple
            J = n g'Wg, its p-value and the effective degrees of freedom.

        See Also
        --------
        overid_test

        References
        ----------
        Hansen, L. P. (1982). Large sample properties of generalized method of moments
        estimators.
        """
        test = self._record.tests["weighted-chi2"]
        return test.statistic, test.pvalue, test.df

    def bootstrap(
        self,
        nrep: int = 999,
        method: str = "auto",
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        *,
        block_length: int | None = None,
    ) -> BootstrapResults:
        """Repeat the fit on samples drawn from the model or from the data.

        Each draw keeps this fit's relative α and bandwidth. Resampled moments are recentred,
        so that they hold at the estimate even in an overidentified model.

        Parameters
        ----------
        nrep : int, default 999
            The number of draws.
        method : {"auto", "parametric", "pairs", "wild", "cluster", "block"}
            "auto" is "cluster" or "block" for a fit with clusters or HAC, "parametric" for a
            family with a simulator (unless the sandwich was asked for), "wild" for a
            conditional moment model and otherwise "pairs". In a clustered fit "wild" draws
            one sign for each group.
        rng : int or numpy.random.Generator, optional
            The same value gives the same draws for any `n_jobs` and joblib backend.
        n_jobs : int, default 1
            Workers, as in joblib.
        progress : bool or "auto", default "auto"
            "auto" shows a bar on long runs in a terminal or notebook.
        block_length : int, optional
            For "block". The default is the HAC bandwidth, and at least the cube root of n.

        Returns
        -------
        BootstrapResults

        See Also
        --------
        BootstrapResults

        References
        ----------
        Hall, P. and Horowitz, J. L. (1996). Bootstrap critical values for tests based on
        generalized-method-of-moments estimators.
        """
        run = Run.checked(nrep, rng, n_jobs, progress)
        sample = self.model._spec.data
        if str(method).lower() == "block" and not str(self.cov_type).startswith("hac-"):
            dates.check_order(sample, "The block bootstrap")
        resampler = Resampler.of(self._fit, method, block_length)
        draws, pvalue = bootstrap(self._fit, resampler, run)
        notes = resampler.notes + draws.notes
        issue_warnings(notes)
        model = self.model
        return BootstrapResults(
            self._record,
            model.param_names,
            model._labels["labelled"],
            resampler.method,
            draws,
            pvalue,
            notes,
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """The table of estimates, with the tests, the settings and any warnings.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the parameters.
        title : str, optional
            A title.
        alpha : float, default 0.05
            The significance level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It has `as_text`, `as_latex`, `as_html` and `as_csv`.

        See Also
        --------
        summary2, sm_cgmm.compare
        """
        names = self.model.param_names if xname is None else list(xname)
        response = yname or self.model.endog_names
        return summary.summarize(self._record, response, names, title, alpha, self._t_freedom)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Any:
        """`summary` with DataFrames as its `tables`; `float_format` is such as "%.4f"."""
        report = self.summary(yname, xname, title, alpha)
        columns = ["Coef.", "Std.Err.", *summary.statistic_headers(self._t_freedom)]
        columns += summary.interval_headers(alpha)
        values = summary.coefficient_columns(self.params, self.bse, alpha, self._t_freedom)
        frame = pd.DataFrame(values, self.model.param_names if xname is None else xname, columns)
        return summary.Summary2(report, frame, float_format)

    def methods_text(self, format: str = "text") -> str:
        """A paragraph for a paper that says what this fit did, followed by its references.

        Parameters
        ----------
        format : {"text", "latex"}, default "text"
            LaTeX has the same words, escaped, and needs no package or bibliography file.

        Returns
        -------
        str

        See Also
        --------
        summary : Its notes say what is doubtful about the fit.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
        >>> results.methods_text().split(". ")[0]
        'We estimate the model by feasible GLS'
        """
        model = self.model
        given = self._record, model._spec, model._method, self._arguments, model.param_names
        return Methods(*given).written(format, self._record.version or VERSION)

    def remove_data(self) -> None:
        """Drop everything that has a row for each observation.

        The estimates, tests, summary and `predict` on new data remain. The model that
        was fitted, and its other results, are not touched.
        """
        arguments = dict(self._arguments)
        for name in ("wargs", "cov_kwds"):
            arguments[name] = {
                k: v for k, v in arguments[name].items() if k not in ("groups", "time")
            }
        model, record = (self.model._without_data(), replace(self._record, probabilities=None))
        model.k_constant = self.model.k_constant
        self.__dict__.clear()
        type(self).__init__(self, model, record, arguments)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file that `load` reads in this and every later release.

        Parameters
        ----------
        fname : str, path or file
            Where to write. If saving fails, a file that was at this path is left whole.
        remove_data : bool, default False
            Whether to leave the data out of the file. These results keep theirs.

        See Also
        --------
        remove_data

        Examples
        --------
        >>> import io
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
        >>> file = io.BytesIO()
        >>> results.save(file)
        >>> _ = file.seek(0)
        >>> cg.CGMMResults.load(file).params.equals(results.params)
        True
        """
        results = self
        if remove_data:
            results = type(self)(copy.copy(self.model), self._record, self._arguments)
            results.remove_data()
        write_pickle(results._wrapped(), fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_results, (results_state(self), False)


class ResultsWrapper(LikelihoodResultsWrapper):
    """statsmodels' wrapper: pandas in, pandas out."""

    _wrap_attrs = {
        **dict.fromkeys(("params", "bse", "bse_", "pvalues", "tvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"conf_int": "columns"}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<{self._record.estimator} results: call summary() for the table>"

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        matrix = self._results.cov_params(*args, **kwargs)
        part = [*args[:2], kwargs.get("r_matrix"), kwargs.get("column")]
        if any(argument is not None for argument in part):
            return matrix
        return self.model.data.wrap_output(matrix, "cov")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        restore, (state, _) = self._results.__reduce__()
        return restore, (state, True)

    cov_params.__doc__ = BaseResults.cov_params.__doc__
    save.__doc__ = BaseResults.save.__doc__


wrapper.populate_wrapper(ResultsWrapper, BaseResults)
