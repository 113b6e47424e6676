"""Where each transition of a process is looked at: its centre, its scale and its cell."""

import heapq
from dataclasses import dataclass

import numpy as np

from sm_cgmm.core import scaling
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.measures import Measure, Nodes
from sm_cgmm.families.process import Process, Transitions

_SCALE_RATIO = 1.12
_MAX_SCALE = 100.0


@dataclass(frozen=True)
class Frequencies:
    """Row t is observed through exp(i τ'(outcome − centre) / spread), τ on the `nodes`.

    Spreads are rounded to a geometric grid, so that the rows of a `group` share their
    frequencies and time step and the model is evaluated once for all of them.
    """

    nodes: Nodes
    centre: Array
    exact_spread: Array
    group: Array
    group_spread: Array
    group_dt: Array

    @classmethod
    def of(
        cls, family: Process, start: Array, data: Transitions, measure: Measure, by_date: bool
    ) -> "Frequencies":
        """Centring and scaling `by_date` is itself an instrument, so it can be turned off."""
        count, dimension = data.outcome.shape
        nodes = measure._nodes(dimension, mirrored=True)
        centre = np.tile(np.median(data.outcome, axis=0), (count, 1))
        spread = np.ones(count)
        if by_date:
            centre, varying = family._location_scale(start, data)
            if dimension == 1 or getattr(family, "_closed_form", False):
                spread = (varying / np.median(varying)).clip(1 / _MAX_SCALE, _MAX_SCALE)
        if measure._follows_data:
            nodes = nodes.mapped(scaling.robust_whitener((data.outcome - centre) / spread[:, None]))
        levels = np.rint(np.log(spread) / np.log(_SCALE_RATIO))
        keys, group = np.unique(levels + 1j * data.dt, return_inverse=True)
        return cls(nodes, centre, spread, group, _SCALE_RATIO**keys.real, keys.imag)

    def by_group(self, points: Array) -> Array:
        """The frequencies of each group, shape (groups, k, d)."""
        return points / self.group_spread[:, None, None]

    def phases(self, values: Array, points: Array) -> Array:
        """Each row's frequencies times its row of `values`, shape (n, k)."""
        return (values / self.group_spread[self.group, None]) @ points.T


def cells(coordinates: Array, count: int) -> list[Array]:
    """The rows split into boxes, each time halving the one that is summarised worst."""

    def entry(rows: Array) -> tuple[float, int, Array]:
        return -float(coordinates[rows].var(axis=0).sum()) * len(rows), int(rows[0]), rows

    heap = [entry(np.arange(len(coordinates)))]
    while len(heap) < count and heap[0][0] < -1e-9:
        rows = heapq.heappop(heap)[2]
        # Rounding keeps the choice among equally wide columns free of rounding error.
        column = coordinates[rows, np.round(coordinates[rows].var(axis=0), 9).argmax()]
        lower = column < column.mean() + 1e-9
        heapq.heappush(heap, entry(rows[lower]))
        heapq.heappush(heap, entry(rows[~lower]))
    return [rows for _, _, rows in heap]


def representative(coordinates: Array, rows: Array) -> int:
    """The row of a cell that is nearest to its middle."""
    distances = np.sum((coordinates[rows] - coordinates[rows].mean(axis=0)) ** 2, axis=1)
    return int(rows[np.round(distances, 9).argmin()])
