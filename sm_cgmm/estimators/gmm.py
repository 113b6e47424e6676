"""CGMM and the parts of statsmodels' GMM interface."""

from typing import Any

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM, GMMResults

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.search.space import Space
from sm_cgmm.estimation.cgmm import calibrated
from sm_cgmm.estimators.moment_model import MODEL_PARAMETERS, MomentModel
from sm_cgmm.estimators.results.moments import MomentResults
from sm_cgmm.estimators.saving import public_estimator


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
        return moments.jacobian(calibrated(moments, Space.of(moments.parameters), point), point)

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
    __doc__ = f"""GMM with a continuum of moment conditions (Carrasco and Florens 2002).

    It fits conditional moment models, with every function of the conditioning variables
    as an instrument, and laws and processes known by their characteristic function.
    {MODEL_PARAMETERS}
    Examples
    --------
    >>> CGMM.from_formula("lwage ~ exper + [educ ~ motheduc]", mroz).fit().summary()
    >>> CGMM(returns, family=families.Stable()).fit().summary()
    """

    _method = "cgmm"
    _results_class = CGMMResults
