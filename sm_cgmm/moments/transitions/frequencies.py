"""Where each transition of a process is looked at: its centre and its scale."""

from dataclasses import dataclass

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.measures import Nodes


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

    def by_group(self, points: Array) -> Array:
        """The frequencies of each group, shape (groups, k, d)."""
        return points / self.group_spread[:, None, None]

    def phases(self, values: Array, points: Array, rows: slice = slice(None)) -> Array:
        """Each row's frequencies times its row of `values`, shape (n, k)."""
        return (values[rows] / self.group_spread[self.group[rows], None]) @ points.T
