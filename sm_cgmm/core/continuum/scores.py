"""Variables with their tails drawn in, and the continuum of instruments made of them."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, combined_columns, row_blocks, working_type
from sm_cgmm.core.continuum.kernel_factor import KernelMap, spaced_rows
from sm_cgmm.core.scaling import centred, orthonormal

_EXACT_ROWS, _KNOTS = 2000, 129
_CENTRE_ROWS = 2000
# Beyond this distance from the sphere of radius √d a normal row is rare.
_REACH = 2.0
_ROUNDS = 3
_KERNEL_TOL = 1e-7
_DIGITS = 9973.0
_DROPPED_BITS, _MIDDLE_BIN, _CROWDED = 13, 1 << 17, 0.01
# The table has this many points for each unit of a score, and reaches six units.
_TABLE_DENSITY, _TABLE_REACH = 128, 768


def marginal_scores(column: Array) -> Array:
    """The normal quantiles of the ranks; in a large sample, interpolated between a few."""
    ordered, count = np.sort(column), len(column)
    knots = ordered
    if count > _EXACT_ROWS:
        reach = special.ndtri(0.5 / count)
        places = (special.ndtr(np.linspace(reach, 0, _KNOTS // 2)) * count).astype(int)
        knots = ordered[np.r_[places, count - 1 - places]]
    knots = np.unique(knots)
    ranks = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
    return np.interp(column, knots, special.ndtri(ranks / (2 * count)))


def standard_scores(column: Array) -> Array:
    """The `marginal_scores` with mean zero and variance one, in the working precision."""
    kind = working_type(len(column))
    binned = _binned(column) if kind == np.float32 else None
    if binned is None:
        scores = marginal_scores(column)
        return ((scores - scores.mean()) / scores.std()).astype(kind, copy=False)
    bins, counts = binned
    used = np.flatnonzero(counts)
    shares = counts[used] / len(column)
    scores = special.ndtri(np.cumsum(shares) - shares / 2)
    scores -= scores @ shares
    table = np.zeros(len(counts), kind)
    table[used] = scores / np.sqrt(scores**2 @ shares)
    return table.take(bins)


def _binned(column: Array) -> tuple[Array, Array] | None:
    """Ordered bins by the first three digits, and their counts, which give ranks without a sort.

    It is None if a crowded bin has unequal values.
    """
    low, high = column.min(), column.max()
    # The addition also gives both zeros one sign.
    shift = 0.0 - min(max(low, 0.0), high)
    bins = np.empty(len(column), np.intp)
    for rows in row_blocks(len(column), 8):
        bits = ((column[rows] + shift) * (1 / (high - low))).astype(np.float32).view(np.int32)
        # The bits of negative floats run backwards.
        bits ^= (bits >> 31) & 0x7FFFFFFF
        bins[rows] = (bits >> _DROPPED_BITS) + _MIDDLE_BIN
    counts = np.bincount(bins)
    if counts.max() > _CROWDED * len(column):
        examples = np.empty(len(counts))
        examples[bins] = column
        if (counts[bins[examples[bins] != column]] > _CROWDED * len(column)).any():
            return None
    return bins, counts


def joint_scores(values: Array) -> Array:
    """Whitened columns without far rows, which a linear recoding of `values` only rotates.

    One variable becomes its normal scores. With several, ranks would depend on the coding, so
    the distance of a row from the centre grows logarithmically beyond a reach.
    """
    points = values if values.shape[1] == 1 and np.ptp(values) else orthonormal(centred(values))
    if points.shape[1] == 1:
        # Ties are exact in the data, and only to rounding after the whitening.
        scores = marginal_scores(values[:, np.ptp(values, axis=0).argmax()])[:, None]
        return orthonormal(scores - scores.mean())
    reach = np.sqrt(points.shape[1]) + _REACH
    for _ in range(_ROUNDS):
        squares = np.einsum("ij,ij->i", points, points)
        far = np.flatnonzero(squares > reach**2)
        if not len(far):
            break
        ratios = np.sqrt(squares[far]) / reach
        before = points[far]
        points[far] = after = before * ((1 + np.log(ratios)) / ratios)[:, None]
        # Only the far rows have moved the mean from zero and the covariance from the identity.
        mean = np.sum(after - before, axis=0) / len(points)
        change = (after.T @ after - before.T @ before) / len(points) - np.outer(mean, mean)
        variances, axes = np.linalg.eigh(np.eye(len(mean)) + change)
        turn = (axes / np.sqrt(variances)) @ axes.T
        for rows in row_blocks(len(points), 4 * len(mean)):
            points[rows] = combined_columns(points[rows] - mean, turn)
        # A handful of far rows in a large sample leave the whitening as it was.
        if np.sum(ratios**2 - 1) < 1e-3 * len(points):
            break
    return points


def scattered_rows(keys: Array, size: int) -> Array:
    """About so many rows, chosen by the fine digits of their keys and not by their order."""
    digits = keys * (_DIGITS / keys.mean())
    digits -= np.floor(digits)
    rows = np.flatnonzero(digits < size / len(keys))
    if len(np.unique(digits[rows].round(12))) > 0.8 * max(size, len(rows)):
        return rows
    # Tied keys would be taken all or none.
    return spaced_rows(keys, size)


class ScoreContinuum:
    """The instruments exp(iτ's) of the scores s, for normal τ, as a few real columns."""

    def __init__(self, scores: Array, bandwidth: float, rank: int) -> None:
        self.scores, self.bandwidth = scores, bandwidth
        sample = scores
        if len(scores) > _CENTRE_ROWS:
            sample = scores[scattered_rows(self.radii, _CENTRE_ROWS)]
        self._map = KernelMap.of(sample / bandwidth, _KERNEL_TOL, rank)
        self.size = self._map.extension.shape[1]
        self.scores = scores.astype(working_type(len(scores)), copy=False)
        self._held: Array | None = None
        #: That of the columns in the `design`. No row of them is longer than that of a centre.
        self.unit = (
            float(np.linalg.norm(self._map.across(self._map.centres), axis=0).max()) / 30_000
        )

    @property
    def radii(self) -> Array:
        return np.einsum("ij,ij->i", self.scores, self.scores, dtype=float)

    def hold(self) -> None:
        """Keep the columns for several passes.

        Those of a large sample take 16 bits, whose error is far below the kernel's tolerance.
        """
        if self._held is None:
            kind = self.scores.dtype
            stored = np.int16 if kind == np.float32 else kind
            self._held = self.times(np.eye(self.size) / self.unit, kind, stored)

    def _is_held(self, rows: Any, kind: Any) -> bool:
        # Scattered rows are quicker to make again than to fetch.
        return self._held is not None and isinstance(rows, slice) and kind == self.scores.dtype

    def columns(self, rows: Any, kind: Any = float) -> Array:
        if self._held is not None and self._is_held(rows, kind):
            result = self._held[rows].astype(kind)
            return np.multiply(result, self.unit, out=result)
        return self._map.across(np.divide(self.scores[rows], self.bandwidth, dtype=kind)).T

    def design(self, rows: Any, kind: Any) -> Array:
        """A constant, the scores, and the columns over their `unit`."""
        scores = self.scores[rows]
        linear = 1 + scores.shape[1]
        result = np.empty((len(scores), linear + self.size), kind, order="F")
        result[:, 0], result[:, 1:linear] = 1, scores
        if self._held is not None and self._is_held(rows, kind):
            result[:, linear:] = self._held[rows]
        else:
            result[:, linear:] = self.columns(rows, kind) / self.unit
        return result

    def times(self, matrix: Array, kind: Any = float, stored: Any = None) -> Array:
        """Combinations of the columns, for all the rows."""
        count, stored = len(self.scores), np.dtype(stored or kind)
        checks.check_memory(
            "The instruments",
            count * matrix.shape[1] * stored.itemsize / 8,
            "Lower the rank with basis=bases.Exponential(max_rank=...).",
        )
        combined = self._map._replace(extension=self._map.extension @ matrix)
        result = np.empty((matrix.shape[1], count), stored)
        for rows in row_blocks(count, self.size):
            result[:, rows] = combined.across(
                np.divide(self.scores[rows], self.bandwidth, dtype=kind)
            )
        return result.T


@cache
def _tabulated(bandwidth: float, rank: int, kind: Any) -> Array:
    normal = special.ndtri(np.linspace(0.002, 0.998, 250))[:, None]
    grid = np.arange(-_TABLE_REACH, _TABLE_REACH + 1)[:, None] / _TABLE_DENSITY
    features = KernelMap.of(normal / bandwidth, _KERNEL_TOL, 3 * rank).across(grid / bandwidth)
    return features[:rank].astype(kind)


class TabulatedContinuum:
    """That of one standardised score, which is looked up on a fine grid."""

    def __init__(self, scores: Array, bandwidth: float, rank: int) -> None:
        self._table, self.size = _tabulated(bandwidth, rank, working_type(len(scores))), rank
        self._scores = scores

    def columns(self, rows: Any) -> Array:
        places = (self._scores[rows] * _TABLE_DENSITY + (_TABLE_REACH + 0.5)).astype(np.intp)
        return self._table.take(places, axis=1, mode="clip").T
