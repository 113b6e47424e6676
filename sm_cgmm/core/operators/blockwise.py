"""The long-run covariance of columns that are too many to hold for every row."""

import numpy as np

from sm_cgmm.core.arrays import Array, RowSource, row_blocks
from sm_cgmm.core.operators.dependence import Dependence, cluster_indicator, convolve_rows

_HELD_ENTRIES = 1 << 22


def held_if_small(source: RowSource, nobs: int, width: int) -> RowSource:
    """A source that several passes can read."""
    return source(slice(None)).__getitem__ if nobs * width <= _HELD_ENTRIES else source


def cluster_sums(source: RowSource, width: int, groups: Array) -> Array:
    """The sum of the rows of each cluster, for clusters that are few enough to hold."""
    members = cluster_indicator(groups)
    blocks = row_blocks(len(groups), width, 4 * members.shape[0])
    return sum((members[:, rows] @ source(rows) for rows in blocks), np.zeros(1))


def _by_cluster(source: RowSource, width: int, groups: Array) -> Array:
    """Rows are read in the order of their clusters, and each sum is dropped once it is whole."""
    in_order = bool((groups[1:] >= groups[:-1]).all())
    order = None if in_order else np.argsort(groups, kind="stable")
    total, unfinished, latest = np.zeros((width, width)), np.zeros(width), 0
    for block in row_blocks(len(groups), width):
        rows = block if order is None else order[block]
        codes = groups[rows]
        sums = cluster_indicator(codes - latest) @ source(rows)
        sums[0] += unfinished
        total += sums[:-1].T @ sums[:-1]
        unfinished, latest = sums[-1], codes[-1]
    return total + np.outer(unfinished, unfinished)


def _by_date(source: RowSource, nobs: int, width: int, window: Array, dates: Array | None) -> Array:
    """Each stretch of dates is read with the rows that its lags reach."""
    reach, total = len(window) // 2, np.zeros((width, width))
    order = np.arange(nobs) if dates is None else np.argsort(dates, kind="stable")
    places = order if dates is None else dates[order]
    if nobs > np.ptp(places) + 1:
        # The units of a date are pooled, which leaves few enough rows to hold.
        assert dates is not None
        sums = np.zeros((np.ptp(places) + 1, width))
        for rows in row_blocks(nobs, width):
            part = cluster_indicator(dates[rows] - places[0]) @ source(rows)
            sums[: len(part)] += part
        return sums.T @ convolve_rows(sums, window, reach, None)
    for block in row_blocks(nobs, width, 8 * reach + 256):
        first = np.searchsorted(places, places[block.start] - reach)
        last = np.searchsorted(places, places[block.stop - 1] + reach, "right")
        values = source(slice(first, last) if dates is None else order[first:last])
        near = convolve_rows(values, window, reach, None if dates is None else places[first:last])
        own = slice(block.start - first, block.stop - first)
        total += values[own].T @ near[own]
    return total


def long_run(
    source: RowSource, nobs: int, width: int, dependence: Dependence, dates: Array | None
) -> Array:
    """As `Dependence.long_run`, uncentred and not yet made positive."""
    total = np.zeros((width, width))
    if dependence.kind == "hac":
        total = _by_date(source, nobs, width, *dependence.window(nobs, dates))
    elif dependence.kind == "cluster":
        for sign, groups in dependence.clusterings:
            total += sign * _by_cluster(source, width, groups)
    else:
        for rows in row_blocks(nobs, width):
            block = source(rows)
            total += block.T @ block
    return (total + total.T) / (2 * nobs)
