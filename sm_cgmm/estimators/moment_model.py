"""The constructor and `fit` that CGMM, CCUE, CEL and CET share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sm_cgmm.data.arguments import ALPHA_RULES, FIT_DEFAULTS, alpha_grid
from sm_cgmm.data.sample import ROW_ARGUMENTS, sample_from_arrays
from sm_cgmm.data.specification import ARGUMENTS
from sm_cgmm.estimators.alpha_selection import AlphaSelection, Rule, select
from sm_cgmm.estimators.model import BaseModel
from sm_cgmm.estimators.subjects import specify
from sm_cgmm.families.base import Family
from sm_cgmm.gmm.alpha import SELECTION_DRAWS
from sm_cgmm.gmm.bootstrap import METHODS
from sm_cgmm.gmm.options import Options
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Seed
from sm_cgmm.numerics.bases import Basis
from sm_cgmm.numerics.measures import Measure
from sm_cgmm.numerics.notes import Note, issue_warnings
from sm_cgmm.numerics.parallel import Run
from sm_cgmm.numerics.regularization import Relative

MODEL_PARAMETERS = """
    Parameters
    ----------
    endog : array_like
        The response or the observations, shape (n,) or (n, m).
    exog : array_like, optional
        The regressors, shape (n, k). No constant is added.
    instrument : array_like, optional
        The conditioning variables, exogenous regressors included. By default, `exog`.
    family : object from sm_cgmm.families, optional
        A distribution or process to fit by its characteristic function; with `exog`, the
        distribution of the errors.
    residual : callable, optional
        ``residual(params, endog, exog)``, of shape (n,) or (n, m), with conditional mean
        zero.
    moments : callable, optional
        ``moments(params, tau, endog, exog)``, real or complex, of shape (n, len(tau)),
        with mean zero at every τ. It needs a `measure`.
    parameters : dict, optional
        ``{name: start}``, for `residual` and `moments`, which get `params` in this order.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.
    measure : object from sm_cgmm.measures, optional
        The measure π and its nodes. The default is scaled to the data.
    basis : str or object from sm_cgmm.bases, optional
        What is made of the instruments: "exp", "indicator", "linear", "constant",
        "single-index" or "spectral". The default is "exp", except in a regression with
        a `family`, where "linear" is already efficient.
    lags : int, optional
        For a family with a latent state, fit the joint distribution of `lags` + 1 dates.
    augment : bool, optional
        By default the classical moments are kept and the continuum adds to them. False is
        the estimator of the papers, on the continuum alone. A `measure`, or a `basis` other
        than "exp", implies False.
    link : str or statsmodels link, optional
        The mean is the inverse link of ``exog @ params``: "log", "logit", "probit", "cloglog",
        "loglog" or "cauchy", or a link from `statsmodels.genmod.families.links`.
    quantile : float, optional
        The regression is for this conditional quantile, between 0 and 1, and not for the mean.
    absorb : str, list or array_like, optional
        Fixed effects: labels with a column for each effect or, with a formula, names such
        as ``"state + year"``, ``["state", "year"]`` or ``"firm + state:year"``. Rows that
        are alone in a level are dropped.
    weights : str or array_like, optional
        Sampling weights or, with a formula, the name of their column. Rows of weight zero
        are dropped.
    panel : tuple, optional
        The unit and the time: two arrays or, with a formula, two names. A two-level index
        declares them too.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have a missing value.

    Raises
    ------
    ValueError
        If the data have missing or infinite values or unequal lengths, or the arguments do not
        describe one model.
    TypeError
        If an argument is unknown or of the wrong type.
"""


class MomentModel(BaseModel):
    """A model estimated from a continuum of moments."""

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instrument: Any = None,
        *,
        family: Family | None = None,
        residual: Callable[..., Any] | None = None,
        moments: Callable[..., Any] | None = None,
        parameters: Any = None,
        bounds: Any = None,
        measure: Measure | None = None,
        basis: str | Basis | None = None,
        lags: int | None = None,
        augment: bool | None = None,
        link: Any = None,
        quantile: float | None = None,
        absorb: Any = None,
        weights: Any = None,
        panel: Any = None,
        missing: str = "raise",
        **unknown: Any,
    ) -> None:
        valid = ("endog", "exog", "instrument", *ARGUMENTS, *ROW_ARGUMENTS, "missing")
        checks.refuse_keywords(type(self).__name__, unknown, valid)
        arrays = {"endog": endog, "exog": exog, "instrument": instrument}
        given = (family, residual, moments, parameters, bounds, measure, basis, lags, augment, link)
        optional = family.may_be_missing if isinstance(family, Family) else ()
        sample = sample_from_arrays(
            arrays, missing, optional, absorb=absorb, weights=weights, panel=panel
        )
        self._attach(specify(sample, None, **dict(zip(ARGUMENTS, (*given, quantile)))))

    def fit(
        self,
        start_params: Any = None,
        maxiter: int | str = 2,
        inv_weights: Any = None,
        *,
        alpha: str | float | Relative = "auto",
        regularization: str = "tikhonov",
        weights_method: str = "auto",
        wargs: dict[str, Any] | None = None,
        cov_type: str = "auto",
        cov_kwds: dict[str, Any] | None = None,
        fixed: Any = None,
        optim_args: dict[str, Any] | None = None,
        disp: bool = False,
        use_t: bool | None = None,
        guard: bool = True,
        jackknife: str | bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Estimate the parameters. The defaults suit most models.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            Starting values; a dict or Series is matched by name and may be partial.
        maxiter : int or "cue", default 2
            Weighting rounds: 1 is one step, 2 is two steps, and more iterates to
            convergence. With ``solver="taylor"``, "cue" updates the weights continuously.
        inv_weights : array_like, optional
            The inverse of the first step's weighting matrix, for finitely many moments. Its rows
            are the instruments in the order of ``model.instrument``, equation after equation, or
            else the columns of ``model.momcond``.
        alpha : "auto", float, Relative, "bootstrap", "amse" or "mse", default "auto"
            The regularisation: a number in the papers' sense, a share of the largest
            eigenvalue squared, or a rule of `select_alpha`. Zero needs finitely many
            moments and gives the classical estimator.
        regularization : {"tikhonov", "cutoff"}, default "tikhonov"
            How the operator is inverted.
        weights_method : {"auto", "model", "iid", "cov", "hac", "cluster"}, default "auto"
            The covariance operator K. "auto" takes the model's own if it has one. "iid" is that
            of a constant variance: `CGMM` is then 2SLS or 3SLS, and `CCUE` is LIML.
        wargs : dict, optional
            For that operator: ``maxlag``, ``kernel``, ``groups``, ``centered``.
        cov_type : str, default "auto"
            The covariance of the estimates and of the tests. "matrix" is (G'WG)⁻¹/n, which
            trusts the model. "robust" holds when the model is wrong, and corrects for leverage.
            "auto" is robust for a regression, and for a family that its test rejects; with
            ``augment=False`` it is the matrix formula. "windmeijer" corrects two steps for the
            estimated weights, as "robust" does too. "nonrobust", "HC0" (or "sandwich") to "HC3",
            "HAC", "cluster", "hac-panel" and "hac-groupsum" are as in statsmodels.
        cov_kwds : dict, optional
            For that covariance: ``maxlags``, ``kernel``, ``groups``, ``time``, ``centered``,
            ``use_correction``. ``groups`` is a column name or labels; two cluster two ways.
        fixed : dict, optional
            ``{name: value}`` of parameters to hold.
        optim_args : dict, optional
            ``maxiter`` (200) and ``tol`` (1e-11) of each search.
        disp : bool, default False
            Whether to print the progress of the search.
        use_t : bool, default False
            Whether to use Student's t, with one degree of freedom less than there are clusters,
            or else with the residual degrees of freedom.
        guard : bool, default True
            Whether a default regression returns to the classical estimate as the data contradict
            the moments that it adds. False keeps the efficient estimate.
        jackknife : {"ujive", "fuller", False}, optional
            For linear IV with many instruments: each row, or cluster, is predicted from the
            others, and α damps the listed instruments too. "ujive" estimates an average of effects
            that vary, and is the default with ``fe(...)``. "fuller" is steadier with weak
            instruments, and is the default with ``history(...)``. With ``basis="linear"`` the
            default is False.
        **kwargs
            For `CEL` and `CET` only, ``solver``: "gauss-newton" (default) or "taylor".

        Returns
        -------
        results
            `CGMMResults`, `CCUEResults` or `CELResults`, in statsmodels' wrapper.

        Raises
        ------
        ValueError
            If an option has an invalid value, or does not apply to this model.
        TypeError
            If an option is unknown.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> model = cg.CGMM.from_formula("foodexp ~ income", engel)
        >>> model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}).bse.shape
        (2,)
        """
        given = (start_params, maxiter, alpha, regularization, weights_method, wargs)
        rest = (cov_type, cov_kwds, fixed, optim_args, disp, use_t, guard, inv_weights, jackknife)
        arguments = self._arguments("fit", {**dict(zip(FIT_DEFAULTS, given + rest)), **kwargs})
        options = self._options(arguments)
        if not isinstance(alpha, str) or alpha.lower() not in ALPHA_RULES:
            return self._results(arguments, options)
        selection, notes = self._select(
            alpha.lower(), options, Run.checked(SELECTION_DRAWS, 0, 1, "auto")
        )
        chosen = Note(f"alpha was chosen by the rule {selection.method!r}.")
        arguments["alpha"] = selection.alpha
        return self._results(arguments, replace(options, alpha=selection.alpha), [chosen, *notes])

    def select_alpha(
        self,
        method: str = "bootstrap",
        alphas: Any = None,
        *,
        nrep: int = SELECTION_DRAWS,
        resampling: str = "auto",
        weights: str = "standardized",
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **fit_arguments: Any,
    ) -> AlphaSelection:
        """Choose α by an estimate of the mean squared error around the default fit.

        Parameters
        ----------
        method : {"bootstrap", "amse", "mse"}, default "bootstrap"
            "bootstrap" fits the same draws at every α. "amse" puts the draws through the
            stochastic expansion of two-step CGMM, with no search. "mse" is the analytic error
            of that expansion, for independent observations.
        alphas : sequence of float or Relative, optional
            The grid. The default spans three decades on each side of the default α.
        nrep : int, default 200
            The number of draws.
        resampling : str, default "auto"
            How to draw: a `method` of ``results.bootstrap``. Here "auto" takes "pairs" in
            place of "wild".
        weights : {"standardized", "equal"}, default "standardized"
            "standardized" divides each squared error by the parameter's variance, so that
            units do not matter. "equal" is the plain sum of the papers.
        rng : int or numpy.random.Generator, default 0
            Seeds the draws. With the defaults the choice is that of ``fit(alpha=method)``.
        n_jobs, progress
            As for ``results.bootstrap``.
        **fit_arguments
            The other arguments of the fit, such as `weights_method` or `fixed`.

        Returns
        -------
        AlphaSelection

        References
        ----------
        Carrasco, M. and Florens, J.-P. (2002). Efficient GMM estimation using the empirical
        characteristic function.

        Kotchoni, R. and Carrasco, M. (2017). The continuum-GMM estimation: theory and
        application.
        """
        if "alpha" in fit_arguments:
            raise TypeError("select_alpha has no argument 'alpha'. Give a grid as alphas=.")
        method = checks.choose("method", method, ALPHA_RULES)
        selection, notes = self._select(
            method,
            self._options({**self._arguments("select_alpha", fit_arguments), "alpha": method}),
            Run.checked(nrep, rng, n_jobs, progress),
            alphas,
            checks.choose("resampling", resampling, METHODS),
            checks.choose("weights", weights, ("standardized", "equal")) == "standardized",
        )
        issue_warnings(notes)
        return selection

    def _select(
        self,
        method: str,
        options: Options,
        run: Run,
        alphas: Any = None,
        resampling: str = "auto",
        standardize: bool = True,
    ) -> tuple[AlphaSelection, list[Note]]:
        with np.errstate(all="ignore"):
            pilot = self._subject.fit_for_tuning(options)
            # The fit measures α against the operator at its first step.
            _, spectrum = pilot.problem.decomposed(
                replace(options, operator=pilot.minimum.operator)
            )
            relative = alpha_grid(alphas, pilot, spectrum)
            rule = Rule(method, run, resampling, standardize, alphas is None)
            return select(pilot, spectrum, relative, rule)

    def _arguments(self, where: str, given: dict[str, Any]) -> dict[str, Any]:
        """All the arguments of a fit, with defaults for those not given."""
        valid = [*FIT_DEFAULTS, *["solver"] * (self._method in ("el", "et"))]
        checks.refuse_keywords(where, given.keys() - set(valid), valid)
        return {**FIT_DEFAULTS, **given}
