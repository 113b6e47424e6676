"""Densities, probabilities and quantiles from a characteristic function.

The Fourier integrals use the double-exponential rule of Ooura and Mori (1999), whose
nodes close in on the zeros of the sine. It copes with a function that decays slowly or
has a cusp at zero, and costs the same at any distance into the tails.

Its error is absolute, and swamps a thin tail. There the distribution is tilted by exp(θx) until
the point lies in its body, and inverted again (Daniels 1954; Carr and Madan 2009).

For likelihoods and residuals each distribution has `logs(x, side)`: side 0 is the density, −1
the lower tail and 1 the upper. A frozen distribution of SciPy's serves as well.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise
from statsmodels.tools.sm_exceptions import PrecisionWarning

from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.notes import warn

_STEPS = (0.1, 0.05, 0.025, 0.0125, 0.006, 0.003)
_TOLERANCE = 1e-11
_ACCEPTABLE = 1e-7
SMALLEST_TAIL = 1e-9
# Below the first, a probability is computed again by tilting. The second is rounding error.
_THIN, _NOISE = 1e-6, 1e-14
_LARGEST_EXPONENT = 650
_NODE_COUNTS = (48, 77, 123, 197, 315, 504, 806, 1290)
_LEGENDRE = special.roots_sh_legendre(12)
# Panels of equal width in arcsinh of the distance, which reach 1e17 times its unit.
_EDGES = np.arange(0.0, 40.0, 0.8)
# A tail index this close to one is one, to the accuracy of the inversion.
_NO_MEAN = 1.0005

Function = Callable[[Array], Array]
Strip = tuple[float, float]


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


class Inverted:
    """The distribution with the function `cf`, moved by `shift`.

    Thin tails need the `strip` of θ for which E exp(θx) is finite, and a `cf` that takes
    complex frequencies there.
    """

    def __init__(self, cf: Function, shift: float = 0.0, strip: Strip | None = None) -> None:
        self._cf, self._shift, self._strip = cf, shift, strip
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
        self._slope, self.centre = slope, shift + slope

    @np.errstate(all="ignore")
    def _integral(self, distance: Array, step: float, density: bool) -> Array:
        """∫₀^∞ of Re[e^{−iτx} ψ] or of −Im[e^{−iτx} ψ]/τ, over π."""
        total = np.zeros(len(distance))
        for cosine in (True, False):
            nodes, weights = _rule(step, cosine)
            for rows in row_blocks(len(distance), len(nodes)):
                tau = nodes / np.abs(distance[rows, None])
                values = self._cf(tau.ravel()).reshape(tau.shape) * np.exp(-1j * tau * self._slope)
                sign = 1 if cosine else np.sign(distance[rows])
                if density:
                    part = (values.real if cosine else values.imag) @ weights
                    total[rows] += sign * part * self.spread / np.abs(distance[rows])
                else:
                    part = (-values.imag if cosine else values.real) @ (weights / nodes)
                    total[rows] += sign * part
        return total / np.pi

    def _at(self, x: Array, density: bool) -> Array:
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

    @functools.cached_property
    def _tilts(self) -> tuple[Array, Array]:
        """A grid of θ in the strip, and log E exp(θx) on it."""
        assert self._strip is not None
        rising, sides = 1.05 ** np.arange(-150.0, 330.0) / self.spread, []
        for edge in self._strip:
            near = abs(edge) * (1 - 0.7 ** np.arange(4.0, 26.0)) if np.isfinite(edge) else []
            sides.append(np.sign(edge) * np.r_[rising[rising < 0.9 * abs(edge)], near])
        tilts = np.concatenate(sides)
        logs = np.log(self._cf(-1j * tilts).real)
        usable = np.abs(logs) < _LARGEST_EXPONENT
        return tilts[usable], logs[usable]

    def _tilted(self, x: Array, side: int) -> tuple[Array, Array]:
        """As `logs`. A point stays in the tail if its tilt would overflow."""
        tilts, logs = self._tilts
        x, result, bounded = x - self._shift, np.empty(len(x)), np.empty(len(x), dtype=bool)
        bounds = np.where(tilts * side >= 0, logs - tilts * x[:, None], np.inf)
        best = bounds.argmin(axis=1)
        for place in np.unique(best):
            tilt, total, rows = tilts[place], np.exp(logs[place]), best == place

            def cf(tau: Array, tilt: Any = tilt, total: Any = total) -> Array:
                # A tail is the density of the tilted variable less an exponential one.
                return self._cf(tau - 1j * tilt) / total / (1 + 1j * tau / tilt * abs(side))

            inverse = Inverted(cf)
            values = inverse._at(x[rows], True)
            bounded[rows] = values * inverse.spread < _NOISE
            values = np.maximum(values, _NOISE / inverse.spread) / (abs(tilt) if side else 1.0)
            result[rows] = bounds[rows, place] + np.log(values)
        return result, bounded

    @np.errstate(all="ignore")
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        """Those of the density or of a tail, and whether each is only an upper bound."""
        values, unit = self._at(x, side == 0), 1 / self.spread if side == 0 else 1.0
        values = 1 - values if side > 0 else values
        # The error in a density falls with the distance, so that a power tail is resolved.
        floor = _NOISE * unit / (1 + np.abs(x - self.centre) * unit * (side == 0))
        result, bounded = np.log(np.maximum(values, floor)), values <= floor
        thin = np.flatnonzero(values < _THIN * unit)
        if self._strip is not None and len(thin):
            result[thin], bounded[thin] = self._tilted(x[thin], side)
        return result, bounded


class Mixed:
    """A weighted sum of distributions. All but `logs` need each of them to be `Inverted`."""

    def __init__(self, parts: Sequence[tuple[float, Any]]) -> None:
        self.parts = parts

    def _at(self, x: Array, density: bool) -> Array:
        finite = np.isfinite(x)
        values = np.where(np.isnan(x), np.nan, 0.0 if density else x > 0)
        values[finite] = sum(weight * part._at(x[finite], density) for weight, part in self.parts)
        return values

    def pdf(self, x: Array) -> Array:
        return self._at(x, True)

    def cdf(self, x: Array) -> Array:
        return self._at(x, False)

    def ppf(self, q: Array) -> Array:
        centre = sum(weight * part.centre for weight, part in self.parts)
        spread = max(part.spread for _, part in self.parts)

        def excess(position: Array, level: Array) -> Array:
            return self.cdf(centre + spread * np.sinh(position)) - level

        start = np.full(q.shape, -1.3)
        bracket = elementwise.bracket_root(excess, start, start + 2.7, args=(q,)).bracket
        found = elementwise.find_root(excess, bracket, args=(q,), tolerances={"xatol": 1e-11})
        return centre + spread * np.sinh(found.x)

    @np.errstate(all="ignore")
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        values, bounded = map(np.array, zip(*(_logs(part, x, side) for _, part in self.parts)))
        values += np.log([weight for weight, _ in self.parts])[:, None]
        total = special.logsumexp(values, axis=0)
        return total, (bounded & (values > total - 7)).any(axis=0)


def smooth_quantiles(
    cf: Function, mean: float, deviation: float, levels: Array, taper: bool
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
    agree = np.allclose(found[0], found[-1], rtol=0, atol=1e-6)
    return mean + deviation * found[-1] if agree else None


class LowerTail(NamedTuple):
    """A quadrature rule for ∫ F(x) dx up to a quantile. It also serves distributions nearby."""

    quantile: float
    nodes: Array
    weights: Array
    end: float
    #: Whether what lies beyond the `end` counts.
    open: bool

    @classmethod
    def of(cls, distribution: Mixed, level: float) -> "LowerTail":
        quantile, further = distribution.ppf(np.array([level, level / 2]))
        centres, spreads = np.transpose([(p.centre, p.spread) for _, p in distribution.parts])
        unit = max(quantile - further, 1e-9 * spreads.max())
        left = distribution.cdf(quantile - unit * np.sinh(_EDGES))
        small = left < max(1e-5 * level, 1e-10)
        last = max(int(small.argmax()), 1) if small.any() else len(_EDGES) - 1
        # A kink or an atom lies at a centre, so a panel ends there.
        kinks = np.arcsinh((quantile - centres) / unit)
        edges = np.union1d(_EDGES[: last + 1], kinks[(kinks > 0) & (kinks < _EDGES[last])])
        widths, (roots, masses) = np.diff(edges)[:, None], _LEGENDRE
        places = edges[:-1, None] + widths * roots**2 * (3 - 2 * roots)
        weights = unit * np.cosh(places) * widths * 6 * roots * (1 - roots) * masses
        nodes, end = quantile - unit * np.sinh(places), quantile - unit * np.sinh(edges[-1])
        return cls(quantile, nodes.ravel(), weights.ravel(), end, bool(left[last] > 1e-13))

    def integral(self, distribution: Mixed) -> float:
        """Beyond the end the tail is taken as a power, with the index that it has there."""
        total, end = float(distribution.cdf(self.nodes) @ self.weights), np.array([self.end])
        if not self.open:
            return total
        mass, distance = distribution.cdf(end)[0], self.quantile - self.end
        index = distribution.pdf(end)[0] * distance / mass
        return total + mass * distance / (index - 1) if index > _NO_MEAN else np.inf


def mean_of(cf: Function) -> float:
    """From the two tails; NaN or infinite if it does not exist."""
    halves = []
    for own in (cf, lambda tau: cf(-tau)):
        side = Mixed([(1.0, Inverted(own))])
        tail = LowerTail.of(side, 0.5)
        halves.append(float(tail.quantile) / 2 - float(tail.integral(side)))
    return halves[0] - halves[1]


class ByRow:
    """A distribution for each point. `cf(tau, rows)` has shape (rows, frequencies).

    Rows of one of the `groups` and of similar scale share the nodes of a midpoint rule, which is
    far quicker than inverting each. It leaves slow decay and thin tails to `Inverted`.
    """

    def __init__(
        self,
        cf: Callable[[Array, Array], Array],
        groups: Array,
        scale: float,
        strip: Callable[[int], Strip] | None = None,
    ) -> None:
        self._cf, self._groups, self._scale, self._strip = cf, groups, scale, strip

    def _by_reach(self, rows: Array) -> list[tuple[float, Array]]:
        """Sets of rows, each with a frequency at which their functions have died out."""
        found = []
        for reach in 1.5 ** np.arange(-4.0, 22.0) / self._scale:
            dead = np.abs(self._cf(reach * np.array([0.93, 1.0]), rows)).max(axis=1) < 1e-13
            found.append((reach, rows[dead]))
            if not len(rows := rows[~dead]):
                break
        return found

    def _midpoint(self, x: Array, rows: Array, reach: float, count: int, side: int) -> Array:
        """The density over `reach`, and the value that is asked for."""
        halves, result = np.arange(count) + 0.5, np.empty((len(rows), 2))
        tau = halves * reach / count
        for block in row_blocks(len(rows), count):
            values = self._cf(tau, rows[block]) * np.exp(-1j * np.outer(x[rows[block]], tau))
            density = values.real.mean(axis=1) / np.pi
            tail = 0.5 + side * values.imag @ (1 / halves) / np.pi
            result[block] = np.column_stack([density, tail if side else density * reach])
        return result

    @np.errstate(all="ignore")
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        result, bounded = np.full(len(x), np.nan), np.zeros(len(x), dtype=bool)
        for group in np.unique(self._groups):
            for reach, rows in self._by_reach(np.flatnonzero(self._groups == group)):
                before = np.full((len(rows), 2), np.nan)
                for count in _NODE_COUNTS:
                    now = self._midpoint(x, rows, reach, count, side)
                    settled = (np.abs(now - before) < 1e-7 * now).all(axis=1) & (now[:, 0] > 1e-9)
                    result[rows[settled]] = np.log(now[settled, 1])
                    rows, before = rows[~settled], now[~settled]
        for row in np.flatnonzero(np.isnan(result)):
            result[[row]], bounded[[row]] = self._alone(int(row)).logs(x[[row]], side)
        return result, bounded

    def _alone(self, row: int) -> Inverted:
        strip = self._strip(row) if self._strip else None
        return Inverted(lambda tau: self._cf(tau, np.array([row]))[0], 0.0, strip)


@np.errstate(all="ignore")
def _logs(distribution: Any, x: Array, side: int) -> tuple[Array, Array]:
    if hasattr(distribution, "logs"):
        return distribution.logs(x, side)
    method = getattr(distribution, ("logcdf", "logpdf", "logsf")[side + 1])
    return method(x), np.zeros(len(x), dtype=bool)


def _warn_if_bounded(bounded: Array) -> None:
    if bounded.any():
        warn(
            f"{int(bounded.sum())} observations lie so far in a thin tail that Fourier inversion "
            "cannot resolve their probability, and an upper bound is used. "
            "The model fits them even worse than the result says.",
            PrecisionWarning,
        )


def log_density(distribution: Any, x: Array) -> Array:
    values, bounded = _logs(distribution, x, 0)
    _warn_if_bounded(bounded)
    return values


def normal_scores(distribution: Any, x: Array) -> Array:
    """Φ⁻¹(F(x)), each from its nearer tail."""
    below, bounded = _logs(distribution, x, -1)
    scores = special.ndtri_exp(np.minimum(below, 0))
    upper = scores > 4
    if upper.any():
        above, also = _logs(distribution, x, 1)
        scores[upper], bounded[upper] = -special.ndtri_exp(above[upper]), also[upper]
    _warn_if_bounded(bounded)
    return scores


@np.errstate(all="ignore")
def quantiles(distribution: Any, x: Array, level: float) -> Array:
    """That of each point's distribution, by secants from `x` on the normal scores."""
    if hasattr(distribution, "dist"):
        return distribution.ppf(level)
    parts = distribution.parts if isinstance(distribution, Mixed) else ()
    if parts and all(isinstance(part, Inverted) for _, part in parts):
        return distribution.ppf(np.array([level]))
    side, slope, before = (-1 if level < 0.5 else 1), 1 / x.std(), (x, np.nan)
    low, high = np.full((2, len(x)), [[-np.inf], [np.inf]])
    for _ in range(100):
        tail = _logs(distribution, x, side)[0]
        gap = -side * special.ndtri_exp(np.minimum(tail, 0)) - special.ndtri(level)
        low, high = np.where(gap < 0, x, low), np.where(gap > 0, x, high)
        secant = (gap - before[1]) / (x - before[0])
        slope, before = np.where(np.isfinite(secant) & (secant > 0), secant, slope), (x, gap)
        moved = x - gap.clip(-5, 5) / slope
        if (np.abs(gap) < 1e-4).all():
            return moved
        moved = np.where((moved > low) & (moved < high), moved, (low + high) / 2)
        x = np.where(np.abs(gap) < 1e-4, x, moved)
    raise ValueError(f"The quantile at {level:g} could not be resolved. Use a level nearer to 0.5.")
