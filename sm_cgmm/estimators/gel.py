"""C-CUE, C-EL and C-ET, and their results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from sm_cgmm.estimators.gmm import CGMMResults, ContinuumGMM
from sm_cgmm.estimators.moment_model import MODEL_PARAMETERS, MomentModel
from sm_cgmm.estimators.results.base import NotApplicable
from sm_cgmm.estimators.results.moments import MomentResults
from sm_cgmm.estimators.saving import public_estimator
from sm_cgmm.gmm.cgmm import Minimum, calibrated
from sm_cgmm.gmm.indexed import as_indexed
from sm_cgmm.gmm.options import Options
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Space
from sm_cgmm.numerics.solvers import Stopping
from sm_cgmm.reporting import plots


class TiltedResults(MomentResults):
    """The reweighting of the sample that makes the moments hold."""

    @property
    def implied_probabilities(self) -> Any:
        """The weight of each observation: never negative, and summing to one.

        Under regularisation they make the moments hold only nearly.
        """
        if self._record.probabilities is None:
            raise NotApplicable("The implied probabilities were removed with remove_data().")
        return self._by_row(self._record.probabilities.copy())

    def plot_probabilities(self, ax: Any = None, fig: Any = None) -> Any:
        """The implied probabilities, relative to equal weights.

        `ax` and `fig` are as for `plot_fit`. It returns the figure.
        """
        (ax,) = plots.axes(1, ax, fig)
        plots.probabilities(ax, np.asarray(self.implied_probabilities))
        return ax.figure

    def multiplier(self, tau: Any = None) -> Array:
        """The Lagrange multiplier λ(τ). It is far from zero where the model fails.

        Parameters
        ----------
        tau : array_like, optional
            Indices, shape (k,) or (k, d), in one over the units of the data. For a
            Markov process each row has the frequencies of the instruments, on the normal
            scores of the state, and then those of the outcome; the former may be left
            out and are then zero. Leave `tau` out if the basis is linear or constant.

        Returns
        -------
        ndarray
            One value for each τ, or for each instrument of a linear basis, with a
            further axis for several equations. It is complex if the moments are.
        """
        found = self._linear.minimum
        moments, indexed = found.moments, as_indexed(found.moments)
        assert found.multiplier is not None
        # λ is a combination of the moment functions, which gives its value at any τ.
        features = moments.features(self.params)
        combination = np.linalg.lstsq(features.T, found.multiplier, rcond=1e-9)[0]
        values = np.tensordot(combination, indexed.evaluate(self.params, indexed.indices(tau)), 1)
        return indexed.as_multiplier(values)


class CCUEResults(TiltedResults, CGMMResults):
    """The results of `CCUE`: those of `CGMM`, with the multiplier and its tests.

    See Also
    --------
    CGMMResults, CELResults

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CCUE.from_formula("foodexp ~ income", engel).fit()
    >>> results.implied_probabilities.shape
    (235,)
    """


class CELResults(TiltedResults):
    """The results of `CEL` and `CET`: as for `CGMM`, with the multiplier and its tests.

    See Also
    --------
    CGMMResults

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CEL.from_formula("foodexp ~ income", engel).fit()
    >>> round(float(results.implied_probabilities.sum()), 6)
    1.0
    """


@public_estimator
class CCUE(ContinuumGMM):
    __doc__ = rf"""Continuously updated GMM for a continuum of moments.

    It minimises

    .. math::

        n\, g(\theta)' K(\theta) \left[K(\theta)^2 + \alpha I\right]^{{-1}} g(\theta),

    with α fixed by the CGMM fit that it starts from. The operator K is the sample's unless
    `fit` is told otherwise.
    {MODEL_PARAMETERS}
    See Also
    --------
    CGMM, CEL

    References
    ----------
    Chaussé, P. (2007). Generalized empirical likelihood for a continuum of moment conditions.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CCUE.from_formula("foodexp ~ income", engel).fit()
    >>> round(float(results.params["income"]), 1)
    0.6
    """

    _method = "cue"
    _results_class = CCUEResults


class ProfileLikelihood(MomentModel, LikelihoodModel):
    """A likelihood model whose `loglike` is a profile empirical likelihood."""

    _results_class = CELResults
    _latest: Any = None

    def _results(
        self, arguments: dict[str, Any], options: Options, notes: Sequence[Note] = ()
    ) -> Any:
        results = super()._results(arguments, options, notes)
        self._latest = results._linear.minimum
        return results

    def _profiled(self) -> Minimum:
        if self._latest is None:
            self._latest = self._minimum()
        return self._latest

    def loglike(self, params: Any) -> float:
        """−n log n less half the likelihood-ratio statistic at `params`.

        For `CEL` that is Σ log p_t. It uses the α and the options of the latest fit, or
        the defaults before any, and is −inf where the inner problem has no solution.
        """
        params = self._params(params)
        space = Space.of(self._moments.parameters, None, (np.eye(len(params)), params))
        with np.errstate(all="ignore"):
            ratio = self._profiled().minimizer(space, np.empty(0), Stopping()).value
        return float(-self.nobs * np.log(self.nobs) - ratio / 2)

    def _derivative(self, function: Any, params: Any, step: float) -> Array:
        moments, point = self._moments, self._params(params)
        space = calibrated(moments, Space.of(moments.parameters), point)
        return space.derivative(function, point, step / np.sqrt(self.nobs))

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        return self._derivative(self.loglike, params, 1e-3)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        matrix = self._derivative(self.score, params, 1e-2)
        return (matrix + matrix.T) / 2

    def information(self, params: Any) -> Array:
        """Minus `hessian`."""
        return -self.hessian(params)


@public_estimator
class CEL(ProfileLikelihood):
    __doc__ = rf"""Empirical likelihood for a continuum of moments.

    With the moments f and a regularised Lagrange multiplier λ, it minimises

    .. math::

        2 \sum_t \log\left(1 - \lambda(\theta)' f_t(\theta)\right).

    With ``weights_method="hac"`` the moments are first smoothed over time.
    {MODEL_PARAMETERS}
    See Also
    --------
    CET, CCUE, CGMM

    References
    ----------
    Chaussé, P. (2007). Generalized empirical likelihood for a continuum of moment conditions.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CEL.from_formula("foodexp ~ income", engel).fit()
    >>> round(float(results.params["income"]), 1)
    0.6
    """

    _method = "el"


@public_estimator
class CET(ProfileLikelihood):
    __doc__ = rf"""Exponential tilting for a continuum of moments.

    With the moments f and a regularised Lagrange multiplier λ, it minimises

    .. math::

        2 \sum_t \left[1 - \exp\left(\lambda(\theta)' f_t(\theta)\right)\right].
    {MODEL_PARAMETERS}
    See Also
    --------
    CEL, CCUE, CGMM

    References
    ----------
    Kitamura, Y. and Stutzer, M. (1997). An information-theoretic alternative to generalized method
    of moments estimation. Econometrica 65. The multiplier is regularised as for `CEL`.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CET.from_formula("foodexp ~ income", engel).fit()
    >>> round(float(results.params["income"]), 1)
    0.6
    """

    _method = "et"
