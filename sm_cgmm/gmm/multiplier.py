"""The regularised Lagrange multiplier of empirical likelihood, on rows that may be smoothed.

With v_t = λ'f_t, the criterion is the mean of ρ(v_t). Write F for its gradient in λ and −H for its
Hessian. The regularised Gauss-Newton iteration of Jin (2000), which Chaussé (2007) uses, stops
where αλ = HF, which is where (|F|² + α|λ|²)/2 is least; with α = 0 that is F = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from sm_cgmm.gmm.dependence import Clustered, Dependence, Serial, kernel_weights
from sm_cgmm.numerics.arrays import Array, cluster_indicator, convolve_rows


def smoothing_window(kernel: str, maxlag: int, length: int) -> Array:
    """A window of unit length whose autocorrelations are the weights of the HAC kernel.

    For Bartlett's that is a flat window. For the others it is the square root of the
    kernel's spectral window, cut where it has died out.
    """
    if kernel == "bartlett" or maxlag == 0:
        return np.full(maxlag + 1, (maxlag + 1) ** -0.5)
    weights = kernel_weights(kernel, maxlag, 40 * maxlag)
    size = 4 * len(weights)
    spectrum = 2 * fft.rfft(weights, size).real - 1
    reach = min(maxlag * (6 if kernel == "quadratic-spectral" else 1), (length - 1) // 2)
    half = fft.irfft(np.sqrt(spectrum.clip(0)), size)[: reach + 1]
    window = np.r_[half[:0:-1], half]
    return window / np.linalg.norm(window)


class Smoother:
    """A linear map from features to rows: a moving sum, sums by cluster, or nothing.

    The rows have the operator as their mean square and `gain` times the mean of the
    features as their mean, which gives the scale factors of Smith (2011).
    """

    def __init__(self, dependence: Dependence, nobs: int, inflation: float) -> None:
        self._dates, self._size = None, np.sqrt(inflation)
        self._window, self._sums, self.count = None, None, nobs
        self.gain = self._size
        if isinstance(dependence, Clustered):
            self._sums, self.count = (cluster_indicator(dependence.groups), dependence.count)
            self._size *= np.sqrt(self.count / nobs)
            self.gain = self._size * nobs / self.count
        elif isinstance(dependence, Serial) and dependence.maxlag:
            self._dates = dependence.dates
            self._window = smoothing_window(dependence.kernel, dependence.maxlag, nobs)
            self.gain *= self._window.sum()

    def rows(self, features: Array) -> Array:
        if self._sums is not None:
            features = self._sums @ features
        elif self._window is not None:
            features = convolve_rows(features, self._window, len(self._window) // 2, self._dates)
        return features if self._size == 1 else self._size * features

    def adjoint(self, weights: Array) -> Array:
        """Weights on the features that give the same sums as these do on the rows."""
        if self._sums is not None:
            weights = self._sums.T @ weights
        elif self._window is not None:
            weights = convolve_rows(
                weights, self._window, (len(self._window) - 1) // 2, self._dates
            )
        return self._size * weights

    def by_observation(self, probabilities: Array) -> Array:
        """A cluster's probability is shared equally by its rows."""
        if self._sums is None:
            return probabilities
        return self._sums.T @ (probabilities / self._sums.sum(axis=1))


#: ρ and its first three derivatives.
Divergence = Callable[[Array], tuple[Array, Array, Array, Array]]

_MAX_ITERATIONS = 100
_TOLERANCE = 1e-10


def empirical_likelihood(v: Array) -> tuple[Array, Array, Array, Array]:
    """log(1 − v), continued as a parabola where 1 − v is below 1/n (Owen 2001)."""
    kept = np.maximum(1 - v, 1 / len(v))
    beyond, inverse = (1 - v) / kept - 1, 1 / kept
    square = inverse * inverse
    return (
        np.log(kept) + beyond - beyond * beyond / 2,
        (beyond - 1) * inverse,
        -square,
        np.where(1 - v < kept, 0.0, -2 * square * inverse),
    )


def exponential_tilting(v: Array) -> tuple[Array, Array, Array, Array]:
    """1 − exp(v)."""
    slope = -np.exp(v)
    return -np.expm1(v), slope, slope, slope


def quadratic(v: Array) -> tuple[Array, Array, Array, Array]:
    """−v − v²/2, which gives continuous updating."""
    return -v - v * v / 2, -1 - v, -np.ones_like(v), np.zeros_like(v)


@dataclass
class Tilt:
    """The inner problem at one multiplier."""

    rows: Array
    multiplier: Array
    rho: tuple[Array, Array, Array, Array]
    gradient: Array

    @classmethod
    def at(cls, rows: Array, multiplier: Array, divergence: Divergence) -> "Tilt":
        rho = divergence(rows @ multiplier)
        return cls(rows, multiplier, rho, rho[1] @ rows / len(rows))

    @property
    def value(self) -> float:
        return float(self.rho[0].mean())

    def curvature(self) -> Array:
        scaled = self.rows * np.sqrt(-self.rho[2])[:, None]
        return scaled.T @ scaled / len(scaled)

    def curvature_times(self, vector: Array) -> Array:
        return -(self.rho[2] * (self.rows @ vector)) @ self.rows / len(self.rows)


class MultiplierSolver:
    """Damped Newton steps, each solve starting from the last multiplier and matrix."""

    def __init__(self, divergence: Divergence, alpha: float, start: Array) -> None:
        self.divergence, self.alpha, self.start = divergence, alpha, start
        self._inverse: Callable[[Array], Array] | None = None

    def _merit(self, tilt: Tilt) -> float:
        if self.alpha == 0:
            return -tilt.value
        return tilt.gradient @ tilt.gradient + self.alpha * tilt.multiplier @ tilt.multiplier

    def _residual(self, tilt: Tilt) -> Array:
        if self.alpha == 0:
            return -tilt.gradient
        return self.alpha * tilt.multiplier - tilt.curvature_times(tilt.gradient)

    def _factor(self, tilt: Tilt) -> Callable[[Array], Array]:
        """The inverse of the derivative of `_residual`, or of its Gauss-Newton part."""
        curvature = tilt.curvature()
        if self.alpha == 0:
            inverse = np.linalg.pinv(curvature, 1e-13, hermitian=True)
            return lambda vector: inverse @ vector
        safe = curvature @ curvature + self.alpha * np.eye(len(curvature))
        bending = tilt.rho[3] * (tilt.rows @ tilt.gradient) / len(tilt.rows)
        try:
            factor = linalg.cho_factor(
                safe + (tilt.rows.T * bending) @ tilt.rows, check_finite=False
            )
        except linalg.LinAlgError:
            inverse = np.linalg.pinv(safe, 1e-16, hermitian=True)
            return lambda vector: inverse @ vector
        return lambda vector: linalg.cho_solve(factor, vector, check_finite=False)

    def solve(self, rows: Array) -> Tilt | None:
        """The solution, or None if there is none, as when zero is outside the hull."""
        if not np.isfinite(rows).all():
            return None
        starts = (Tilt.at(rows, start, self.divergence) for start in (0 * self.start, self.start))
        tilt = min(starts, key=self._merit)
        fresh, previous = False, np.inf
        for _ in range(_MAX_ITERATIONS):
            if self._inverse is None:
                self._inverse, fresh = self._factor(tilt), True
            step = -self._inverse(self._residual(tilt))
            length = np.abs(rows @ step).max()
            if length < _TOLERANCE or (fresh and previous < length < 1e-7):
                return Tilt.at(rows, tilt.multiplier + step, self.divergence)
            merit, share = self._merit(tilt), 1.0
            while True:
                trial = Tilt.at(rows, tilt.multiplier + share * step, self.divergence)
                # Near the solution the merit is flat to rounding error and cannot judge.
                accepted = self._merit(trial) <= merit or length < 1e-6
                if accepted or not fresh or share < 1e-8:
                    break
                share /= 3
            if not accepted and fresh:
                break
            if share < 1 or not accepted or length > 0.3 * previous:
                self._inverse = None
            tilt, fresh, previous = trial if accepted else tilt, False, length
        self._inverse = None
        return None

    def cotangent(self, tilt: Tilt) -> tuple[Array, Array]:
        """(a, b) such that a @ b is n times the derivative of the criterion in the rows.

        With α = 0 it is the envelope theorem. A regularised λ maximises nothing, so its
        own response is added by implicit differentiation of αλ = HF.
        """
        _, first, second, third = tilt.rho
        self.start, self._inverse = tilt.multiplier, self._factor(tilt)
        if self.alpha == 0:
            return first[:, None], tilt.multiplier[None]
        adjoint = self._inverse(tilt.gradient)
        directions = np.array(
            [tilt.multiplier, adjoint, tilt.gradient, tilt.curvature_times(adjoint)]
        )
        _, on_adjoint, on_gradient, on_curved = directions @ tilt.rows.T
        weights = [
            first - third * on_adjoint * on_gradient + second * on_curved,
            -second * on_gradient,
            -second * on_adjoint,
            first,
        ]
        return np.column_stack(weights), directions
