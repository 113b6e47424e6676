"""Log densities and log tail probabilities.

Each distribution has `logs(x, side)`: side 0 is the density, −1 the lower tail and 1 the upper.

Fourier inversion has an absolute error, which swamps a thin tail. There the distribution is
tilted by exp(θx) until the point lies in its body, and inverted again (Daniels 1954; Carr and
Madan 2009). That needs the `strip` of θ for which E exp(θx) is finite.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import PrecisionWarning

from sm_cgmm.core.arrays import Array, row_blocks
from sm_cgmm.core.notes import warn
from sm_cgmm.core.transforms.inversion import Inverse

Strip = tuple[float, float]
ANY_TILT = -np.inf, np.inf

# Below the first, a probability is computed again by tilting. The second is rounding error.
_THIN, _NOISE = 1e-6, 1e-14
_LARGEST_EXPONENT = 650
_NODE_COUNTS = (48, 77, 123, 197, 315, 504, 806, 1290)


class Inverted:
    """The distribution with the function `cf`, moved by `shift`."""

    def __init__(
        self, cf: Callable[[Array], Array], shift: float = 0.0, strip: Strip | None = None
    ) -> None:
        self._cf, self._shift, self._strip = cf, shift, strip
        self._inverse = Inverse(cf, shift)

    @cached_property
    def _tilts(self) -> tuple[Array, Array]:
        """A grid of θ in the strip, and log E exp(θx) on it."""
        assert self._strip is not None
        rising, sides = 1.05 ** np.arange(-150.0, 330.0) / self._inverse.spread, []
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

            inverse = Inverse(cf, 0.0)
            values = inverse(x[rows], True)
            bounded[rows] = values * inverse.spread < _NOISE
            values = np.maximum(values, _NOISE / inverse.spread) / (abs(tilt) if side else 1.0)
            result[rows] = bounds[rows, place] + np.log(values)
        return result, bounded

    @np.errstate(all="ignore")
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        """Those of the density or of a tail, and whether each is only an upper bound."""
        inverse = self._inverse
        values, unit = inverse(x, side == 0), 1 / inverse.spread if side == 0 else 1.0
        values = 1 - values if side > 0 else values
        # The error in a density falls with the distance, so that a power tail is resolved.
        floor = _NOISE * unit / (1 + np.abs(x - inverse.centre) * unit * (side == 0))
        result, bounded = np.log(np.maximum(values, floor)), values <= floor
        thin = np.flatnonzero(values < _THIN * unit)
        if self._strip is not None and len(thin):
            result[thin], bounded[thin] = self._tilted(x[thin], side)
        return result, bounded


class Exact:
    """A frozen distribution of SciPy's, perhaps with parameters for each point."""

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen

    @np.errstate(all="ignore")
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        method = (self._frozen.logcdf, self._frozen.logpdf, self._frozen.logsf)[side + 1]
        return method(x), np.zeros(len(x), dtype=bool)


class Mixed:
    """A weighted sum of distributions."""

    def __init__(self, parts: Sequence[tuple[float, Any]]) -> None:
        self._parts = [(weight, part) for weight, part in parts if weight > 0]

    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        values, bounded = map(np.array, zip(*(part.logs(x, side) for _, part in self._parts)))
        values += np.log([weight for weight, _ in self._parts])[:, None]
        total = special.logsumexp(values, axis=0)
        return total, (bounded & (values > total - 7)).any(axis=0)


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
            own = np.array([row])

            def cf(tau: Array, own: Array = own) -> Array:
                return self._cf(tau, own)[0]

            strip = self._strip(int(row)) if self._strip else None
            result[own], bounded[own] = Inverted(cf, 0.0, strip).logs(x[own], side)
        return result, bounded


def _warn_if_bounded(bounded: Array) -> None:
    if bounded.any():
        warn(
            f"{int(bounded.sum())} observations lie so far in a thin tail that Fourier inversion "
            "cannot resolve their probability, and an upper bound is used. "
            "The model fits them even worse than the result says.",
            PrecisionWarning,
        )


def log_density(distribution: Any, x: Array) -> Array:
    values, bounded = distribution.logs(x, 0)
    _warn_if_bounded(bounded)
    return values


def normal_scores(distribution: Any, x: Array) -> Array:
    """Φ⁻¹(F(x)), each from its nearer tail."""
    below, bounded = distribution.logs(x, -1)
    scores = special.ndtri_exp(np.minimum(below, 0))
    upper = scores > 4
    if upper.any():
        above, also = distribution.logs(x, 1)
        scores[upper], bounded[upper] = -special.ndtri_exp(above[upper]), also[upper]
    _warn_if_bounded(bounded)
    return scores
