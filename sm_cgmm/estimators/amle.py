"""C-AMLE and its results."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from sm_cgmm.data.arguments import read_root_options
from sm_cgmm.data.sample import sample_from_arrays
from sm_cgmm.estimators.model import BaseModel
from sm_cgmm.estimators.results.fitted import FittedResults
from sm_cgmm.estimators.saving import public_estimator
from sm_cgmm.estimators.subjects import specify
from sm_cgmm.families.base import Family
from sm_cgmm.families.processes.camle import ApproximateScores, chosen_order
from sm_cgmm.gmm.options import Options
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space


class CAMLEResults(FittedResults):
    """The results of `CAMLE`: as for `CGMM`, with no α and nothing overidentified.

    See Also
    --------
    CGMMResults

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.CIR(dt=1 / 12)
    >>> rate = family.simulate([1.5, 0.05, 0.1], 400, rng=3)
    >>> cg.CAMLE(rate, family=family).fit(order=3).order
    3
    """

    @property
    def order(self) -> int:
        """The highest cumulant in the expansion."""
        return int(self.settings.order or 0)


@public_estimator
class CAMLE(BaseModel, LikelihoodModel):
    r"""Consistent approximate maximum likelihood for a Markov process.

    With ℓ the Edgeworth expansion of the log transition density in the conditional cumulants,
    it solves

    .. math::

        \sum_t \left(\frac{\partial\ell_t}{\partial\theta}
        - E_{t-1} \frac{\partial\ell_t}{\partial\theta}\right) = 0.

    It needs no grid and no α. It does not maximise the expansion, so the results have no `llf`;
    see `log_likelihood`.

    Parameters
    ----------
    endog : array_like
        The series, shape (n,) or (n, d).
    exog : array_like, optional
        Regressors, if `family` is the distribution of independent errors.
    family : object from sm_cgmm.families
        A Markov process with an observed state, or a distribution, with four finite moments.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have a missing value.

    Raises
    ------
    ValueError
        If the family has no finite cumulants, or the data have missing values.

    See Also
    --------
    CGMM

    References
    ----------
    Jiang, G. J. and Knight, J. L. (2010). ECF estimation of Markov models where the transition
    density is unknown.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.CIR(dt=1 / 12)
    >>> rate = family.simulate([1.5, 0.05, 0.1], 400, rng=3)
    >>> round(float(cg.CAMLE(rate, family=family).fit().params[2]), 1)
    0.1
    """

    _method = "root"
    _results_class = CAMLEResults
    _formula_arguments = ("family", "bounds")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        family: Family | None = None,
        bounds: Any = None,
        missing: str = "raise",
        **unknown: Any,
    ) -> None:
        checks.refuse_keywords("CAMLE", unknown, ("endog", "exog", "family", "bounds", "missing"))
        sample = sample_from_arrays({"endog": endog, "exog": exog}, missing)
        self._attach(specify(sample, None, family=family, bounds=bounds))

    def fit(
        self,
        start_params: Any = None,
        *,
        order: int | str = "auto",
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
        fixed: Any = None,
        optim_args: dict[str, Any] | None = None,
        disp: bool = False,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Solve the estimating equations, starting from Gaussian quasi-ML.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            Starting values; a dict or Series is matched by name and may be partial.
        order : {"auto", 4, 3, 2}, default "auto"
            The highest cumulant in the expansion. 2 is Gaussian quasi-ML. "auto" adds an
            order only while its terms are small beside the ones before; ``results.order``
            has its choice.
        cov_type : {"sandwich", "HC0", "HAC", "cluster"}, default "sandwich"
            The covariance of the estimates. "matrix" is the sandwich too, since there are
            as many equations as parameters.
        cov_kwds, fixed, optim_args, disp, use_t
            As for `CGMM.fit`.

        Returns
        -------
        CAMLEResults
            In statsmodels' wrapper.

        Raises
        ------
        ValueError
            If an option has an invalid value, or does not apply to this model.
        TypeError
            If an option is unknown.
        """
        names = "start_params", "order", "cov_type", "cov_kwds", "fixed", "optim_args", "disp"
        checks.refuse_keywords("fit", unknown, (*names, "use_t"))
        given = start_params, order, cov_type, cov_kwds, fixed, optim_args, disp
        arguments = dict(zip(names, given), use_t=use_t)
        return self._results(arguments, self._options(arguments))

    def _options(self, arguments: Mapping[str, Any]) -> Options:
        order, subject = arguments["order"], self._subject
        automatic = isinstance(order, str) and checks.choose("order", order, ("auto",))
        arguments = {**arguments, "order": 4 if automatic else order}
        options = read_root_options(arguments, self.param_names, subject, self._spec.data)
        if automatic:
            options = replace(options, order=chosen_order(subject.problem, options))
        return options

    def _equations(self, params: Array, order: int | None) -> ApproximateScores:
        moments = self._moments
        assert isinstance(moments, ApproximateScores)
        arguments = self._fit_arguments or {"order": "auto"}
        order = self._options(arguments if order is None else {"order": order}).order
        space = moments.calibrated(Space.of(moments.parameters), params, order)
        return moments.of_order(order, space)

    def score_obs(self, params: Any, order: int | None = None) -> Array:
        """The estimating function of each row, which has mean zero at the true parameters.

        Parameters
        ----------
        params : array_like, dict or Series
            The parameters.
        order : {2, 3, 4}, optional
            By default that of ``fit()``, or on ``results.model`` the order of that fit.

        Returns
        -------
        ndarray
            Shape (nobs, parameters).
        """
        params = self._params(params)
        return self._equations(params, order).scores(params)

    def score(self, params: Any, order: int | None = None) -> Array:
        """The sum of `score_obs`, which is zero at the estimate."""
        return self.score_obs(params, order).sum(axis=0)

    def hessian(self, params: Any, order: int | None = None) -> Array:
        """The Jacobian of `score`. Above order 2 it is not symmetric."""
        params = self._params(params)
        equations = self._equations(params, order)
        return equations.space.derivative(
            lambda p: np.sum(equations.scores(p), axis=0), params, 1e-4
        )

    def information(self, params: Any) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params)

    def loglike(self, params: Any) -> float:
        """Not available: the estimating equations are the gradient of no function."""
        raise NotImplementedError(
            "C-AMLE solves estimating equations and maximises no likelihood, so there is no "
            "loglike. See score, and test restrictions with wald_test."
        )
