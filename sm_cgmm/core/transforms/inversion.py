"""Densities, probabilities and quantiles from a characteristic function.

The Fourier integrals use the double-exponential rule of Ooura and Mori (1999), whose
nodes close in on the zeros of the sine. It copes with a function that decays slowly or
has a cusp at zero, and costs the same at any distance into the tails.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import elementwise

from sm_cgmm.core.arrays import Array, row_blocks

_STEPS = (0.1, 0.05, 0.025, 0.0125, 0.006, 0.003)
_TOLERANCE = 1e-11
_ACCEPTABLE = 1e-7
SMALLEST_TAIL = 1e-9


@functools.lru_cache
def _rule(step: float, cosine: bool) -> tuple[Array, Array]:
    """Nodes u and weights w with ∫₀^∞ f(u) sin(u) du ≈ Σ w f(u), or the same for cos."""
    size = np.pi / step
    slow = 0.25 / np.sqrt(1 + size * np.log1p(size) / (4 * np.pi))
    t = step * (np.arange(-int(np.log(300 / slow) / step), int(5.2 / step)) - cosine / 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        power = 2 * t - slow * np.expm1(-t) + 0.25 * np.expm1(t)
        rate = 2 + slow * np.exp(-t) + 0.25 * np.exp(t)
        ratio = -1 / np.expm1(-power)
        nodes, slope = t * ratio, ratio * (1 - t * rate / np.expm1(power))
    first = 2.25 + slow
    nodes[t == 0], slope[t == 0] = 1 / first, 0.5 - (0.25 - slow) / (2 * first**2)
    return size * nodes, np.pi * (np.cos if cosine else np.sin)(size * nodes) * slope


class Inverse:
    """One law, with the function `cf` after a shift by `-shift`."""

    def __init__(self, cf: Callable[[Array], Array], shift: float) -> None:
        grid = 1.4 ** np.arange(-120.0, 160.0)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(cf(grid))
        size = np.abs(values)
        self.spread = 1 / grid[np.argmax(size <= 1 - 0.4 * (1 - size.min()))]
        # Remove the phase that the function has where it dies out, so that what is
        # left to integrate does not oscillate.
        slope = 0.0
        for tau, value in zip(grid, values):
            if abs(value) < 1e-12 or tau * self.spread > 1e13:
                break
            slope += np.angle(value * np.exp(-1j * tau * slope)) / tau
        self._cf, self._slope, self.centre = cf, slope, shift + slope

    def _integral(self, distance: Array, step: float, density: bool) -> Array:
        """∫₀^∞ of Re[e^{−iτx} ψ] or of −Im[e^{−iτx} ψ]/τ, over π."""
        total = np.zeros(len(distance))
        for cosine in (True, False):
            nodes, weights = _rule(step, cosine)
            for rows in row_blocks(len(distance), len(nodes)):
                tau = nodes / np.abs(distance[rows, None])
                with np.errstate(all="ignore"):
                    values = self._cf(tau.ravel()).reshape(tau.shape) * np.exp(
                        -1j * tau * self._slope
                    )
                sign = 1 if cosine else np.sign(distance[rows])
                if density:
                    part = (values.real if cosine else values.imag) @ weights
                    total[rows] += sign * part * self.spread / np.abs(distance[rows])
                else:
                    total[rows] += sign * (
                        (-values.imag if cosine else values.real) @ (weights / nodes)
                    )
        return total / np.pi

    def __call__(self, x: Array, density: bool) -> Array:
        """The density or the distribution function at finite points."""
        distance, least = x - self.centre, 1e-11 * self.spread
        distance = np.where(np.abs(distance) < least, least, distance)
        values, errors = (self._integral(distance, _STEPS[0], density), np.full(len(x), np.inf))
        for step in _STEPS[1:]:
            open_ = ~(errors < _TOLERANCE)
            if not open_.any():
                break
            finer = self._integral(distance[open_], step, density)
            errors[open_] = np.abs(finer - values[open_]) / np.maximum(np.abs(finer), 1)
            values[open_] = finer
        if not (errors < _ACCEPTABLE).all():
            raise ValueError(
                f"Fourier inversion does not settle at x={x[~(errors < _ACCEPTABLE)][0]:g}: the "
                "distribution has atoms, or its density is infinite or jumps there. "
                "Use another point, or draws from simulate()."
            )
        return values.clip(0) / self.spread if density else (0.5 + values).clip(0, 1)


class Distribution:
    """A weighted sum of inverted laws."""

    def __init__(self, parts: Sequence[tuple[float, Inverse]]) -> None:
        self._parts = parts
        self.centres = [part.centre for _, part in parts]
        self.spread = max(part.spread for _, part in parts)

    def _at(self, x: Array, density: bool) -> Array:
        finite = np.isfinite(x)
        values = np.where(np.isnan(x), np.nan, 0.0 if density else x > 0)
        values[finite] = sum(weight * part(x[finite], density) for weight, part in self._parts)
        return values

    def pdf(self, x: Array) -> Array:
        return self._at(x, True)

    def cdf(self, x: Array) -> Array:
        return self._at(x, False)

    def ppf(self, q: Array) -> Array:
        centre = sum(weight * part.centre for weight, part in self._parts)
        spread = self.spread

        def excess(position: Array, level: Array) -> Array:
            return self.cdf(centre + spread * np.sinh(position)) - level

        start = np.full(q.shape, -1.3)
        bracket = elementwise.bracket_root(excess, start, start + 2.7, args=(q,)).bracket
        found = elementwise.find_root(excess, bracket, args=(q,), tolerances={"xatol": 1e-11})
        return centre + spread * np.sinh(found.x)


def smooth_quantiles(
    cf: Callable[[Array], Array], mean: float, deviation: float, levels: Array, taper: bool
) -> Array | None:
    """Quantiles from two evaluations of a costly function; None if it or the tails decay slowly.

    It is the midpoint rule of Davies (1973), whose error is the probability beyond its period.
    With `taper` there is always an answer, which blurs a twentieth of the `deviation`.
    """
    reaches = (reach / deviation for reach in (8, 16, 32, 64, 128))
    reach = next((tau for tau in reaches if abs(cf(np.array([tau]))[0]) < 1e-9), None)
    if reach is None and not taper:
        return None
    found, damping, reach = [], 20.0 * (reach is None), reach or 128 / deviation
    for period in np.array([40, 65][: 2 - taper]) * deviation:
        halves = np.arange(0.5, reach * period / (2 * np.pi))
        tau = 2 * np.pi * halves / period
        terms = cf(tau) * np.exp(-1j * tau * mean - damping * (tau / reach) ** 6) / (np.pi * halves)

        def excess(z: Array, level: Array, tau: Array = tau, terms: Array = terms) -> Array:
            return 0.5 - (np.exp(-1j * z[..., None] * deviation * tau) @ terms).imag - level

        found.append(elementwise.find_root(excess, (-15.0, 15.0), args=(levels,)).x)
    return (
        mean + deviation * found[-1]
        if np.allclose(found[0], found[-1], rtol=0, atol=1e-6)
        else None
    )
