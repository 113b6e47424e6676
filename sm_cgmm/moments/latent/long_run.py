"""The long-run covariance of exp(iτ'x) over the overlapping windows x of a stationary series.

Each function gives that of the cosines and then the sines at `points` (k, dates).
"""

from collections.abc import Callable

import numpy as np

from sm_cgmm.core.arrays import Array

_BATCH_STEPS = 4
_ENTRIES = 1 << 18


def _real(plain: Array, conjugate: Array) -> Array:
    """From half of Σ Cov(w_j(0), w_l(k)) over all lags k, and the same with conj w_l."""
    plain, conjugate = plain + plain.T, conjugate + conjugate.conj().T
    across = (plain - conjugate).imag
    return np.block([[(conjugate + plain).real, across], [across.T, (conjugate - plain).real]]) / 2


def _lag_weights(count: int, nobs: int) -> Array:
    """The share of the rows that have a partner at each lag, with a half for lag zero."""
    return np.r_[0.5, 1 - np.arange(1, count) / nobs]


def of_gaussian(points: Array, values: Array, autocovariances: Array, nobs: int) -> Array:
    """`values` is the function at the `points`; the autocovariances run until they vanish."""
    dates = np.arange(points.shape[1])
    weights = _lag_weights(min(len(autocovariances) - dates[-1], nobs), nobs)
    plain, conjugate = np.zeros((2, len(points), len(points)))
    pieces = min(1 + len(weights) * plain.size // _ENTRIES, len(weights))
    for part in np.array_split(np.arange(len(weights)), pieces):
        lags = part[:, None, None] + dates - dates[:, None]
        covariances = points @ autocovariances[np.abs(lags)] @ points.T
        plain += np.tensordot(weights[part], np.expm1(-covariances), 1)
        conjugate += np.tensordot(weights[part], np.expm1(covariances), 1)
    return _real(plain * np.outer(values, values), conjugate * np.outer(values, values.conj()))


def of_finite_memory(points: Array, cf: Callable[[Array], Array], memory: int, nobs: int) -> Array:
    """Dates more than `memory` apart are independent, and `cf` takes windows of any length."""
    (count, dates), values = points.shape, cf(points)
    totals = np.zeros((2, count, count), dtype=complex)
    for lag, weight in enumerate(_lag_weights(dates + memory, nobs)):
        early, late = np.pad(points, ((0, 0), (0, lag))), np.pad(points, ((0, 0), (lag, 0)))
        for total, sign, means in zip(totals, (1, -1), (values, values.conj())):
            joint = cf((early[:, None] + sign * late).reshape(count**2, -1))
            total += weight * (joint.reshape(count, count) - np.outer(values, means))
    return _real(*totals)


def of_paths(points: Array, paths: Array, batch: int) -> Array:
    """From overlapping sums of `batch` windows, on independent `paths` (dates, paths)."""
    stride = -(-batch // _BATCH_STEPS)
    length = (len(paths) - points.shape[1] + 1) // stride * stride
    sums = np.empty((2, len(points), length // stride, paths.shape[1]))
    for place, point in enumerate(points):
        phases = sum(point[date] * paths[date : date + length] for date in np.flatnonzero(point))
        # Single precision is several times faster, but would lose the curvature of a low wave.
        phases = np.asarray(phases, np.float32 if np.std(phases) > 0.1 else np.float64)
        for total, wave in zip(sums, (np.cos, np.sin)):
            total[place] = wave(phases).reshape(-1, stride, paths.shape[1]).sum(axis=1)
    sums -= sums.mean(axis=(2, 3), keepdims=True)
    running = np.cumsum(np.pad(sums, ((0, 0), (0, 0), (1, 0), (0, 0))), axis=2)
    batches = running[:, :, _BATCH_STEPS:] - running[:, :, :-_BATCH_STEPS]
    batches = batches.reshape(2 * len(points), -1)
    return batches @ batches.T / (batches.shape[1] * stride * _BATCH_STEPS)
