"""CGMM and the parts of statsmodels' GMM interface."""

from typing import Any

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM, GMMResults

from sm_cgmm.estimators.moment_model import MODEL_PARAMETERS, MomentModel
from sm_cgmm.estimators.results.moments import MomentResults
from sm_cgmm.estimators.saving import public_estimator
from sm_cgmm.gmm.cgmm import calibrated
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space


class CGMMResults(MomentResults, GMMResults):
    """The results of `CGMM`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : ndarray or Series
        Estimates, standard errors, z statistics and their p-values. A parameter that is
        fixed, on a bound or not identified has NaN for all but its estimate.
    nobs : int
        The rows used; for a process, the transitions.
    converged : bool
        Whether the search ended at a minimum.
    notes : list of str
        The notes under the summary.

    See Also
    --------
    CGMM.fit, compare

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
    >>> round(float(results.params["income"]), 1), results.nobs
    (0.6, 235)
    >>> results.conf_int().shape
    (2, 2)
    """

    @property
    def weights(self) -> Array:
        """The weighting matrix W, for the features that `model.momcond` returns."""
        root = self._linear.root
        return root.T @ root

    @property
    def bse_(self) -> Array:
        """The same as `bse`."""
        return self.bse

    def get_bse(self, **kwds: Any) -> Array:
        """The same as `bse`. The covariance is chosen in `fit`."""
        if kwds:
            self.calc_cov_params()
        return self.bse

    def calc_cov_params(self, *args: Any, **kwargs: Any) -> Array:
        """Not available: choose the covariance in `fit`."""
        raise NotImplementedError(
            "statsmodels' formula inverts the covariance of the moments, which a continuum "
            "does not allow. Choose the covariance with fit(cov_type=...)."
        )


class ContinuumGMM(MomentModel, GMM):
    """statsmodels' GMM methods, on the real features of the continuum."""

    @property
    def nmoms(self) -> int:
        """The number of features, which is not a count of degrees of freedom."""
        return self._final_moments.size

    @property
    def nobs_moms(self) -> int:
        """The number of rows of `momcond`."""
        return self.nobs

    def momcond(self, params: Any) -> Array:
        """The real features f_t, shape (nobs, nmoms), with f_t'f_s = Re ⟨h_t, h_s⟩."""
        return self._final_moments.features(self._params(params))

    def momcond_mean(self, params: Any) -> Array:
        """The mean g of the features."""
        return self._final_moments.mean(self._params(params))

    def gradient_momcond(self, params: Any) -> Array:
        """The Jacobian of `momcond_mean`, with steps that follow each parameter's scale."""
        moments, point = self._final_moments, self._params(params)
        space = calibrated(moments, Space.of(moments.parameters), point)
        return space.derivative(moments.mean, point, moments.step ** (2 / 3))

    def score(self, params: Any, weights: Array) -> Array:
        """The gradient of `gmmobjective`."""
        return 2 * self.momcond_mean(params) @ weights @ self.gradient_momcond(params)

    def start_weights(self, inv: bool = True) -> Array:
        """The weights of the first step: the identity."""
        return np.eye(self.nmoms)

    def _unregularized(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: it would invert the operator without regularisation."""
        raise NotImplementedError(
            "This statsmodels method inverts the covariance of the moments, which a "
            "continuum does not allow. Use fit(maxiter=..., weights_method=...), or CCUE."
        )

    calc_weightmatrix = fitgmm = fitgmm_cu = fititer = _unregularized
    gmmobjective_cu = score_cu = _unregularized


@public_estimator
class CGMM(ContinuumGMM):
    __doc__ = rf"""GMM with a continuum of moment conditions.

    It fits conditional moment models, with every function of the conditioning variables as an
    instrument, and distributions and processes given by their characteristic function. With g
    the sample mean of the moments and K their covariance operator, it minimises

    .. math::

        n\, g(\theta)' K (K^2 + \alpha I)^{{-1}} g(\theta).

    By default the classical moments are not regularised, and α applies only to what the
    continuum adds to them. The manual's page on the method has the equations.
    {MODEL_PARAMETERS}
    See Also
    --------
    CCUE, CEL, CET, CAMLE

    References
    ----------
    Carrasco, M. and Florens, J.-P. (2000). Generalization of GMM to a continuum of moment
    conditions. Econometric Theory 16.

    Carrasco, M. and Florens, J.-P. (2002). Efficient GMM estimation using the empirical
    characteristic function.

    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import numpy as np
    >>> import sm_cgmm as cg
    >>> z, u, v = np.random.default_rng(0).standard_normal((3, 500))
    >>> data = {{"z": z, "x": z + u + v, "y": 2 * (z + u + v) + u}}
    >>> results = cg.CGMM.from_formula("y ~ [x ~ z]", data).fit()
    >>> round(results.params["x"])
    2

    >>> x = cg.families.Laplace().simulate([5, 2], 1000, rng=0)
    >>> cg.CGMM(x, family=cg.families.Laplace()).fit().params.round().tolist()
    [5.0, 2.0]
    """

    _method = "cgmm"
    _results_class = CGMMResults
