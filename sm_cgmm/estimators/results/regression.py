"""What results offer for a regression: its instruments, the classical estimate, R² and margins."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.data.columns import Block
from sm_cgmm.data.restrictions import linear_restrictions
from sm_cgmm.data.specification import Specification
from sm_cgmm.estimators.results.base import NotApplicable
from sm_cgmm.estimators.results.fitted import FittedResults
from sm_cgmm.estimators.results.margins import MarginalEffects, marginal_effects
from sm_cgmm.estimators.saving import ESTIMATORS
from sm_cgmm.gmm.dependence import Serial
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.overidentification import HypothesisTest
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.bases import Linear
from sm_cgmm.numerics.scaling import orthonormalizer
from sm_cgmm.regression.robust_tests import NAMES
from sm_cgmm.regression.specification import hansen_test
from sm_cgmm.regression.weak_instruments import RobustInference
from sm_cgmm.reporting.tables import FirstStage


class RegressionResults(FittedResults):
    """The face of a `RegressionFit`."""

    def hansen_test(self) -> HypothesisTest:
        """Hansen's J test of the instruments as they are listed, without any continuum.

        It is the criterion of two-step GMM, and follows the clusters or lags of the fit.

        Returns
        -------
        HypothesisTest
            It has a `reason` and no p-value if there are no more instruments than parameters.

        Raises
        ------
        ValueError
            If the model is no regression, and so has no instruments.

        See Also
        --------
        jtest : The test of all the moments.

        References
        ----------
        Hansen, L. P. (1982). Large sample properties of generalized method of moments
        estimators. Econometrica 50, 1029-1054.

        Examples
        --------
        >>> import numpy as np
        >>> import sm_cgmm as cg
        >>> a, b, u = np.random.default_rng(0).standard_normal((3, 500))
        >>> data = {"a": a, "b": b, "x": a + b + u, "y": a + b + 2 * u}
        >>> cg.CGMM.from_formula("y ~ [x ~ a + b]", data).fit().hansen_test().df
        1.0
        """
        if "hansen" in self._record.tests:
            return self._record.tests["hansen"]
        self._regression("hansen_test")
        subject: Any = self.model._subject
        if self._record.counts:
            return subject.classical_fit(self._fit.options).tests["hansen"]
        options = replace(self.model._options(self._arguments), rounds=2)
        with np.errstate(all="ignore"):
            usual = subject.classical(options)
            return hansen_test(Linearization(usual, options.covariance) if usual else None)

    def serial_test(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test for serial correlation in the differenced residuals.

        Parameters
        ----------
        order : int, default 2
            The lag. Order 1 is expected; order 2 makes the nearest lags invalid as instruments.

        Returns
        -------
        HypothesisTest
            It has a `reason` and no p-value if the panel is too short.

        Raises
        ------
        ValueError
            If the model has no ``history(...)``.

        References
        ----------
        Arellano, M. and Bond, S. (1991). Some tests of specification for panel data. Review of
        Economic Studies 58, 277-297.
        """
        if not self._record.counts:
            raise ValueError(
                "serial_test needs a dynamic panel, such as 'y ~ [lag(y) ~ history(y, 2)]'."
            )
        order = checks.whole_number("order", order)
        return self._record.tests.get(f"ar{order}") or self._instrumented(
            "serial_test"
        ).serial_test(order)

    def compare_classical(self) -> pd.DataFrame:
        """These estimates beside those of OLS, 2SLS or quasi-ML, with a test of each difference.

        If the model is right, both estimate the same parameters. A significant difference
        points to effects that vary across observations, or to a wrong functional form.

        Returns
        -------
        DataFrame
            A row for each parameter: ``params`` and ``bse`` of this fit, ``classical`` and
            ``classical_bse``, and the ``difference`` with its ``z`` and ``pvalue``. The last two
            are NaN where the estimates coincide. ``attrs["classical"]`` names the estimator.

        Raises
        ------
        ValueError
            If the classical moments do not identify the model.

        Notes
        -----
        The variance of the difference is that of the difference of the two influence
        functions, with the clusters or lags of the fit. Unlike Hausman's (1978) formula it does
        not need either estimator to be efficient. Beside a jackknife, 2SLS has its textbook robust
        errors, which do not allow for many instruments.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
        >>> results.compare_classical().attrs["classical"]
        'OLS'
        """
        with np.errstate(all="ignore"):
            usual = self._fit.compared()
            difference = self.params - usual.params
            distinct = (np.abs(difference) > 1e-4 * usual.bse) & (self.bse > 0)
            z = np.where(distinct, difference / usual.difference_bse, np.nan)
        columns = {
            "params": self.params,
            "bse": self.bse,
            "classical": usual.params,
            "classical_bse": usual.bse,
            "difference": difference,
            "z": z,
            "pvalue": 2 * special.ndtr(-np.abs(z)),
        }
        table = pd.DataFrame(columns, self.model.param_names)
        table.attrs["classical"] = usual.name
        return table

    def _goodness(self, name: str) -> float:
        measures = self._record.goodness
        if not measures and self.model._spec.is_plain_regression:
            # Results that 0.1 saved do not hold them.
            regression = self._regression(name, NotApplicable)
            measures = regression.goodness_of_fit(self.params, self._record.effects)
        if name not in measures:
            needs = "absorbed effects and no link" if "within" in name else "a response on its left"
            raise NotApplicable(f"{name} needs a regression of one equation, with {needs}.")
        return measures[name]

    @property
    def rsquared(self) -> float:
        """One less the weighted sum of squared residuals over the total, effects included.

        As in statsmodels the total is uncentred if there is no constant. Only least squares
        maximises it, so it is a little lower here, and with instruments it can be negative.
        """
        return self._goodness("rsquared")

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the coefficients and the absorbed effects."""
        return self._goodness("rsquared_adj")

    @property
    def rsquared_within(self) -> float:
        """The R² once the absorbed effects are taken out of the response."""
        return self._goodness("rsquared_within")

    @property
    def fixed_effects(self) -> dict[str, Any]:
        """The estimates of each absorbed effect, as a Series by level (a DataFrame in a system).

        The first effect carries the intercept, and each other is zero at its first level.
        """
        levels, responses = self.model._effect_levels, self.model._labels["endog_names"]
        if not levels:
            raise NotApplicable("This fit has no fixed effects. Absorb some with absorb=.")
        return {
            name: pd.Series(values[:, 0], index, name=name, copy=True)
            if values.shape[1] == 1
            else pd.DataFrame(values, index, responses, copy=True)
            for (name, index), values in zip(levels.items(), self._record.effects)
        }

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        terms: bool = False,
    ) -> MarginalEffects:
        """The marginal effects of the regressors on the mean, as in statsmodels.

        Without `terms` each column is varied alone, so a square counts as its own regressor.
        Averages use the sampling weights.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}, default "overall"
            The average effect, the effect at that value of the regressors, or each row's.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            The derivative, the elasticity, or either semi-elasticity.
        atexog : dict, optional
            ``{name or column number: value}`` of regressors to hold.
        dummy : bool, default False
            Whether the effect of a 0-1 regressor is the change from 0 to 1.
        count : bool, default False
            Whether that of a count is half the change from one less to one more.
        terms : bool, default False
            Whether to give one effect for each variable of the formula, through its squares,
            splines and interactions, as Stata's ``margins, dydx(*)`` does. A factor has the change
            from its first level to each other, and no elasticity. `at` and `atexog` then set
            variables, and factors that `atexog` does not name keep their shares.

        Returns
        -------
        MarginalEffects

        Raises
        ------
        ValueError
            If the model is not one equation whose mean is x'b or its inverse link.

        See Also
        --------
        MarginalEffects, delta_method
        """
        regression = self._regression("get_margeff")
        if len(regression.roles) > 1 or not regression.equations.has_index:
            raise ValueError(
                "get_margeff needs one equation whose mean is x'b, or its inverse link. For "
                "other models pass the effect to delta_method."
            )
        terms = checks.flag("terms", terms)
        return marginal_effects(self, regression.means, at, method, atexog, terms, dummy, count)

    def _instrumented(self, what: str, excluded: bool = False) -> Any:
        """The fit, if a regressor is endogenous or, should that do, an instrument is `excluded`."""
        roles = self._regression(what).roles
        if not any(role.endogenous or (excluded and role.excluded) for role in roles):
            raise ValueError(
                f"{what} needs a regression with instruments for an endogenous regressor, such as "
                "'y ~ w + [x ~ z]'. For this model use wald_test or criterion_test."
            )
        return self._fit

    @property
    def first_stage(self) -> FirstStage:
        """The strength of the instruments for each endogenous regressor. It prints as a table."""
        if self._record.first_stage:
            return FirstStage(self._record.first_stage, self._first_stage_fits)
        # Results that 0.1 saved do not hold it.
        if "Endogenous" in dict(self._record.lines) and self.model._spec.is_plain_regression:
            return FirstStage(self._instrumented("first_stage").first_stage, self._first_stage_fits)
        raise NotApplicable(
            "This fit has no first stage: it needs a linear or link model with an endogenous "
            "regressor, such as 'y ~ w + [x ~ z]'."
        )

    def _first_stage_fits(self) -> list[Any]:
        fit = self._instrumented("first_stage")
        if self._record.counts:
            raise ValueError("A dynamic panel has a first stage for each date; see diagnostics.")
        sample, regression = fit.subject.spelled_out.spec.data, fit.subject.spelled_out.regression
        assert sample.exog is not None
        dependence, fits = fit.linear.row_dependence if fit.has_criterion else fit.dependence, []
        options: dict[str, Any] = {"cov_type": "HC1"}
        if dependence.across_rows:
            keywords = dependence.keywords()
            if isinstance(dependence, Serial):
                keywords |= dependence.details()
            options = {"cov_type": dependence.name or dependence.names[1], "cov_kwds": keywords}
        for role in regression.roles:
            turn = orthonormalizer(regression.rows(regression.columns(role.instruments)))
            places = [place for place, row in zip(role.instruments, turn) if row.any()]
            exog = Block(regression.columns(places), [regression.names[j] for j in places])
            for place in role.endogenous:
                endog = Block(sample.exog.values[:, [place]], [sample.exog.names[place]])
                own = replace(sample, endog=endog, exog=exog, instrument=None, roles=None)
                model = ESTIMATORS["CGMM"]._of(Specification(own, basis=Linear()))
                fits.append(model.fit(maxiter=1, use_t=self.use_t, **options))
        return fits

    _latest_robust: tuple[bytes, RobustInference] | None = None

    def _robust(self, involved: Array) -> RobustInference:
        """Kept for the next call, which is often on the same coefficients."""
        if self._latest_robust is None or self._latest_robust[0] != involved.tobytes():
            robust = self._instrumented("A weak-instrument test", True).robust_inference(involved)
            self._latest_robust = involved.tobytes(), robust
        return self._latest_robust[1]

    def weak_iv_test(self, restrictions: Any, method: str = "clr") -> HypothesisTest:
        """Test coefficients in a way that holds its size however weak the instruments are.

        The moments are the instruments and a damped continuum of the excluded ones, so the test
        has power when the first stage is curved. It allows for heteroskedasticity, and for the
        clusters or lags of the fit. The same call always gives the same p-value.

        Parameters
        ----------
        restrictions : str, dict or tuple
            As for `wald_test`, such as ``"educ = 0"``.
        method : {"clr", "ar", "score"}, default "clr"
            The conditional likelihood ratio, Anderson-Rubin or Kleibergen's score. If the
            hypothesis leaves an endogenous coefficient free, or the model is nonlinear, the test
            is Anderson-Rubin at the least favourable value of the free parameters, which is
            conservative. After a jackknife it is always the jackknife Anderson-Rubin test. Its
            `name` says which test was made.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        ValueError
            If the model has no instruments, or the hypothesis spans several linear equations.

        See Also
        --------
        weak_iv_conf_set, first_stage

        References
        ----------
        Moreira (2003), Econometrica 71. Kleibergen (2005), Econometrica 73. Stock and Wright
        (2000), Econometrica 68. Antoine and Lavergne (2023), Journal of Econometrics 235.

        Examples
        --------
        >>> import numpy as np
        >>> import sm_cgmm as cg
        >>> z, u, v = np.random.default_rng(0).standard_normal((3, 500))
        >>> data = {"z": z, "x": z + u + v, "y": 2 * (z + u + v) + u}
        >>> results = cg.CGMM.from_formula("y ~ [x ~ z]", data).fit()
        >>> bool(results.weak_iv_test("x = 0").pvalue < 0.01)
        True
        """
        matrix, values = linear_restrictions(restrictions, self.model.param_names)
        method = checks.choose("method", method, NAMES)
        null = restrictions if isinstance(restrictions, str) else "the restrictions hold"
        return self._robust(np.abs(matrix).sum(axis=0) > 0).test(matrix, values, method, null)

    def weak_iv_conf_set(
        self, name: str | None = None, alpha: float = 0.05, method: str = "clr"
    ) -> list[tuple[float, float]]:
        """The values of one coefficient that `weak_iv_test` does not reject.

        Parameters
        ----------
        name : str, optional
            The coefficient. It may be left out if there is one endogenous regressor.
        alpha : float, default 0.05
            The significance level: 0.05 gives a 95% set.
        method : {"clr", "ar", "score"}, default "clr"
            As for `weak_iv_test`.

        Returns
        -------
        list of (low, high)
            Intervals in rising order. An infinite end means that the data do not bound the
            coefficient, and an empty list that no value fits the instruments. A nonlinear model
            is searched a hundred standard errors each way.

        See Also
        --------
        weak_iv_test

        Examples
        --------
        >>> import numpy as np
        >>> import sm_cgmm as cg
        >>> z, u, v = np.random.default_rng(0).standard_normal((3, 500))
        >>> data = {"z": z, "x": z + u + v, "y": 2 * (z + u + v) + u}
        >>> results = cg.CGMM.from_formula("y ~ [x ~ z]", data).fit()
        >>> [(low, high)] = results.weak_iv_conf_set("x")
        >>> bool(1.5 < low < high < 2.5)
        True
        """
        names, stages = self.model.param_names, list(self._record.first_stage)
        name = stages[0] if name is None and len(stages) == 1 else name
        checks.check_names("name", [name], names)
        alpha, method = checks.significance_level(alpha), checks.choose("method", method, NAMES)
        place = names.index(str(name))
        return self._robust(np.arange(len(names)) == place).confidence_set(place, alpha, method)

    def endogeneity_test(self) -> HypothesisTest:
        """Test that the instrumented regressors are exogenous, so that OLS would do.

        In a linear model it is the Wald test of the first stage's prediction added to the
        regression (Hausman 1978). Otherwise it tests that those regressors are uncorrelated with
        the residual. It follows the weights, effects, clusters and lags of the fit.

        Returns
        -------
        HypothesisTest

        Raises
        ------
        ValueError
            If no regressor is endogenous.

        See Also
        --------
        compare_classical

        References
        ----------
        Hausman, J. A. (1978). Specification tests in econometrics.
        """
        with np.errstate(all="ignore"):
            return self._instrumented("endogeneity_test").endogeneity_test()
