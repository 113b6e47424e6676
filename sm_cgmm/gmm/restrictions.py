"""Inference on functions of the parameters: the rise of the criterion, and the delta method."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_cgmm.gmm.cgmm import calibrated
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.options import Options
from sm_cgmm.gmm.overidentification import HypothesisTest, weighted_chi2
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import warn
from sm_cgmm.numerics.parameters import Chart, Space
from sm_cgmm.numerics.solvers import Solution

_DOUBLINGS = 12


class Profile:
    """The criterion of a fit, with its weights and α, minimised under restrictions."""

    def __init__(self, linear: Linearization, options: Options, chart: Chart | None) -> None:
        self._chart = chart
        self.linear, self.options, self.minimum = linear, options, linear.minimum
        nobs, scores = (self.minimum.moments.nobs, linear.derivative @ linear.projection.inverse)
        self._inverse_hessian = scores @ scores.T / nobs
        if self.minimum.curvature is not None:
            inverse = linalg.pinvh(
                self.minimum.curvature * np.outer(*[self.minimum.space.scale] * 2)
            )
            derivative = linear.derivative * self.minimum.space.scale
            self._inverse_hessian = derivative @ inverse @ derivative.T / nobs
        if linear.dependence is not None and linear.dependence.needs_rows:
            self._covariance = linear.covariance
        else:
            middle = linear.weighted_covariance(self.minimum.weights)
            self._covariance = linear.small_sample_factor * scores @ middle @ scores.T / nobs

    def null_weights(self, matrix: Array) -> Array:
        """The weights of the χ² law of the rise. All are one only for efficient weights."""
        covariance, curvature = (
            matrix @ m @ matrix.T for m in (self._covariance, self._inverse_hessian)
        )
        return linalg.eigvalsh(covariance, curvature)

    def restricted(self, matrix: Array, values: Array) -> Solution:
        whole, params = self.minimum.space, self.linear.params
        restrictions = matrix, values
        if self.options.restrictions is not None:
            held, at = self.options.restrictions
            restrictions = np.vstack([held, matrix]), np.r_[at, values]
        plain = Space.of(whole.parameters, self._chart, restrictions)
        space = self.minimum.moments.conditioned(plain) if len(plain.free) else plain
        lower, upper = np.array([(p.lower, p.upper) for p in whole.parameters]).T
        gain = self._inverse_hessian @ matrix.T
        guess = params + gain @ np.linalg.solve(matrix @ gain, values - matrix @ params)
        guess = np.where((guess > lower) & (guess < upper), guess, params)
        with np.errstate(all="ignore"):
            point = space.point(guess)
            if space is plain and space.chart is whole.chart:
                space = space.scaled_like(whole)
            else:
                space = calibrated(self.minimum.moments, space, point)
            found = self.minimum.minimizer(space, point, self.options.stopping)
        for parameter, value in zip(whole.parameters, space.params(found.point)):
            parameter.check(value, "The restricted fit")
        return found

    def test(self, matrix: Array, values: Array, null: str) -> HypothesisTest:
        found = self.restricted(matrix, values)
        rise = found.value - self.minimum.value
        if np.isfinite(rise) and not found.converged:
            warn(
                "The restricted fit did not converge, so the statistic may be too large.",
                ConvergenceWarning,
            )
        if rise < -1e-4 * (1 + self.minimum.value):
            warn(
                "The restricted fit has the lower criterion, so the unrestricted one is only "
                "a local minimum. Fit again with start_params near the restriction.",
                ConvergenceWarning,
            )
        return weighted_chi2(
            "Criterion difference test", max(rise, 0.0), self.null_weights(matrix), null
        )

    def interval(self, index: int, bse: float, alpha: float) -> list[float]:
        """The values of one parameter that the test does not reject."""
        row = np.eye(len(self.linear.params))[[index]]
        limit = np.sqrt(self.null_weights(row)[0] * special.chdtri(1, alpha))
        centre, parameter = self.linear.params[index], self.minimum.space.parameters[index]

        def excess(value: float) -> float:
            rise = self.restricted(row, np.array([value])).value - self.minimum.value
            return float(np.sqrt(np.clip(rise, 0, 1e6 * limit**2))) - limit

        ends = []
        for sign, bound in ((-1, parameter.lower), (1, parameter.upper)):
            inner, end, room = centre, bound, abs(bound - centre) * (1 - 1e-6)
            for doubling in range(_DOUBLINGS):
                reach = min(2.2 * bse * 2**doubling, room)
                outer = centre + sign * reach
                if excess(outer) > 0:
                    end = optimize.brentq(excess, inner, outer, xtol=1e-6 * bse)
                    break
                if reach == room:
                    break
                inner = outer
            ends.append(end)
        return ends


_DELTA_STEP = 1e-3


def gradient(
    function: Callable[[Array], Array], params: Array, bse: Array, fixed: Sequence[bool]
) -> Array:
    """Shape (values, parameters), by differences of fourth order. A fixed parameter has zeros."""
    # A ratio or a logarithm bends on the scale of the parameter, if that is the smaller.
    sizes = np.where(bse > 0, np.clip(np.abs(params), 1e-4 * bse, bse), 1e-3 * np.abs(params))
    steps = _DELTA_STEP * np.where(sizes > 0, sizes, 1e-6)
    with np.errstate(all="ignore"):
        slopes = np.zeros((len(function(params)), len(params)))
        for place in np.flatnonzero(np.logical_not(fixed)):
            step = steps[place] * (np.arange(len(params)) == place)
            near, far = (function(params + k * step) - function(params - k * step) for k in (1, 2))
            slopes[:, place] = (8 * near - far) / (12 * steps[place])
    return slopes


def variances(slopes: Array, covariance: Array, fixed: Sequence[bool]) -> Array:
    """That of each row's combination; NaN if it needs a free parameter that has none."""
    absent = np.isnan(np.diag(covariance)) & np.logical_not(fixed)
    values = np.einsum("ij,ij->i", slopes @ np.nan_to_num(covariance), slopes)
    return np.where(slopes[:, absent].any(axis=1), np.nan, values.clip(0))
