"""Real features of exp(iτ'x), their sample mean and their covariance under a model."""

import functools
from collections.abc import Callable

import numpy as np

from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.measures import Nodes
from sm_cgmm.numerics.scaling import median

_BINNING_FROM = 20_000
_SERIES_TERMS = 10
_HALF_BIN_PHASE = 0.12  # the series then leaves 0.12**10 / 10! = 2e-16
_MAX_BINS = 4096
# On fewer entries the overhead of several calls is more than they save.
_FEWEST = 300
# The temporaries of so many entries stay in cache.
_BLOCK = 1 << 13


def unit_waves(phase: Array) -> Array:
    """exp(i phase) from the tangent of half the phase, with an error like that of rounding it.

    One tangent costs a third to three quarters of NumPy's sine and cosine, which would be most of
    a fit by simulation.
    """
    if phase.size < _FEWEST:
        return np.exp(1j * phase)
    flat = np.ascontiguousarray(phase, dtype=float).reshape(-1)
    result = np.empty(len(flat), dtype=complex)
    for start in range(0, len(flat), _BLOCK):
        tangent, out = np.tan(0.5 * flat[start : start + _BLOCK]), result[start : start + _BLOCK]
        one_plus_cosine = 2 / (1 + tangent * tangent)
        np.subtract(one_plus_cosine, 1, out=out.real)
        np.multiply(one_plus_cosine, tangent, out=out.imag)
    return result.reshape(phase.shape)


def real_features(values: Array, weights: Array) -> Array:
    """(√w Re h, √w Im h) along the last axis, whose dot products are those of L²(π)."""
    root = np.sqrt(weights)
    return np.concatenate([values.real * root, values.imag * root], axis=-1)


def polar(modulus: Array | float, phase: Array) -> Array:
    """Real and imaginary parts of modulus × exp(i phase), side by side."""
    count = phase.shape[-1]
    out = np.empty((*phase.shape[:-1], 2 * count))
    waves = unit_waves(phase)
    np.multiply(waves.real, modulus, out=out[..., :count])
    np.multiply(waves.imag, modulus, out=out[..., count:])
    return out


def wave_features(values: Array, nodes: Nodes) -> Array:
    """The real features of exp(iτ'x) for each row x of `values`."""
    return polar(np.sqrt(nodes.weights), values @ nodes.points.T)


def mean_wave_features(values: Array, nodes: Nodes) -> Array:
    """The real features of the empirical characteristic function."""
    total = np.zeros(2 * len(nodes.weights))
    rest = values
    if values.shape[1] == 1 and len(values) >= _BINNING_FROM:
        binned, rest = _binned_sum(values[:, 0], nodes.points[:, 0])
        total += real_features(binned, nodes.weights)
    for rows in row_blocks(len(rest), 16 * len(total)):
        waves = unit_waves(np.dot(rest[rows], nodes.points.T))
        total += real_features(waves.sum(axis=0), nodes.weights)
    return total / len(values)


def _binned_sum(values: Array, tau: Array) -> tuple[Array, Array]:
    """Σ exp(iτx) over the values near zero, and the far values that it leaves out.

    Within a narrow bin exp(iτx) is its Taylor series to rounding error, so the sum needs
    a few power sums for each bin and no cosine for each value.
    """
    width = 2 * _HALF_BIN_PHASE / np.abs(tau).max()
    sums = np.zeros((_SERIES_TERMS, _MAX_BINS))
    far = []
    for rows in row_blocks(len(values), 4):
        position = values[rows] / width
        near = np.abs(position) < _MAX_BINS // 2 - 1
        far.append(values[rows][~near])
        position = position[near]
        centre = np.rint(position)
        offset, bins = position - centre, centre.astype(np.intp) + _MAX_BINS // 2
        power = np.ones(len(offset))
        for term in sums:
            term += np.bincount(bins, power, _MAX_BINS)
            power *= offset
    used = np.flatnonzero(sums[0])
    phase = 1j * tau * width
    orders = np.arange(_SERIES_TERMS)
    series = phase ** orders[:, None] / np.cumprod(np.maximum(orders, 1))[:, None]
    waves = np.exp(np.outer(used - _MAX_BINS // 2, phase))
    return np.sum(sums[:, used] @ waves * series, axis=0), np.concatenate(far)[:, None]


@functools.lru_cache(maxsize=8)
def _pairs(count: int) -> tuple[Array, Array, Array, Array]:
    """The pairs i ≤ j, the place among them of each (i, j), and the sign of j − i."""
    row, column = np.triu_indices(count)
    place = np.empty((count, count), dtype=np.intp)
    place[row, column] = place[column, row] = np.arange(len(row))
    return row, column, place, np.sign(np.arange(count) - np.arange(count)[:, None])


def wave_covariance(cf: Callable[[Array], Array], nodes: Nodes) -> Array:
    """The covariance of the real features of exp(iτ'x) when x has the function `cf`.

    `cf` maps (k, d) frequencies to (..., k) values; the leading axes are kept.
    """
    points, count = nodes.points, len(nodes.weights)
    row, column, place, sign = _pairs(count)
    left, right = points.take(row, axis=0), points.take(column, axis=0)
    values = cf(np.concatenate([points, left + right, left - right])) / 2
    mean = 2 * values[..., :count]
    plus, minus = values[..., count : count + len(row)], values[..., count + len(row) :]
    # The products of cosines and sines, by the formulas for sums and differences of angles.
    result = np.empty((*values.shape[:-1], 2 * count, 2 * count))
    result[..., :count, :count] = (minus.real + plus.real).take(place, axis=-1)
    result[..., count:, count:] = (minus.real - plus.real).take(place, axis=-1)
    across = plus.imag.take(place, axis=-1) - sign * minus.imag.take(place, axis=-1)
    result[..., :count, count:], result[..., count:, :count] = across, across.swapaxes(-1, -2)
    mean = np.concatenate([mean.real, mean.imag], axis=-1)
    result -= mean[..., :, None] * mean[..., None, :]
    root = np.sqrt(np.concatenate([nodes.weights, nodes.weights]))
    result *= root[:, None] * root
    return result


def step_for_phases(step: float, centre: Array, nodes: Nodes) -> float:
    """A derivative step wide enough for data far from zero, whose phases lose digits."""
    phase = median(np.abs(nodes.points) @ np.abs(centre))
    return max(step, float(np.sqrt(np.finfo(float).eps * phase)))
