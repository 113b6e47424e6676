"""The ridge regression behind a variance model, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array, RowSource, row_blocks
from sm_cgmm.core.operators.blockwise import cluster_sums


class RidgeFit(NamedTuple):
    coefficients: Array
    logs: Array
    #: The fitted logarithms without each row's own part.
    apart: Array
    surprises: Array


@dataclass(frozen=True)
class Ridge:
    """A gamma regression with a log link on `columns` @ `turn`, which are orthonormal.

    Each coefficient is shrunk to its share. The `weights` have mean one and the precision of the
    columns, and a row counts as at most `cap` + 1 times its expected size.
    """

    columns: RowSource
    turn: Array
    shares: Array
    weights: Array
    groups: Array | None
    cap: float
    #: Of each row alone; it is not used if there are `groups`.
    leverage: Array

    def _blocks(self) -> Iterator[slice]:
        return row_blocks(len(self.weights), len(self.turn))

    def _slopes(self, coefficients: Array) -> Array:
        return (coefficients @ self.turn.T).astype(self.weights.dtype)

    def _shrunk(self, sums: Array) -> Array:
        """The coefficients that fit values whose weighted products with the columns are these."""
        return sums @ self.turn * self.shares / len(self.weights)

    def fit(self, sizes: Array, coefficients: Array, steps: int) -> RidgeFit:
        working, logs = np.empty_like(self.weights), np.empty_like(self.weights)
        for _ in range(steps):
            slopes, sums = self._slopes(coefficients), np.zeros(len(self.turn))
            for rows in self._blocks():
                block = self.columns(rows)
                before = block @ slopes
                change = np.minimum(sizes[rows] * np.exp(-before) - 1, self.cap)
                working[rows] = before + change
                # Only the change is regressed, so rounding in `turn` leaves the solution alone.
                sums += (change * self.weights[rows]) @ block
            coefficients = self.shares * coefficients + self._shrunk(sums)
        slopes = self._slopes(coefficients)
        for rows in self._blocks():
            logs[rows] = self.columns(rows) @ slopes
        working -= logs
        own = self.leverage * working if self.groups is None else self._own(working * self.weights)
        return RidgeFit(coefficients, logs, logs - own / (1 - self._own_leverage), working)

    def _own(self, weighted: Array) -> Array:
        """What the values of each row's group add to its fitted value."""
        groups = self.groups
        assert groups is not None
        sums = cluster_sums(lambda r: self.columns(r) * weighted[r, None], len(self.turn), groups)
        slopes = self._slopes(self._shrunk(sums))
        return np.concatenate(
            [np.einsum("ij,ij->i", self.columns(r), slopes[groups[r]]) for r in self._blocks()]
        )

    @cached_property
    def _own_leverage(self) -> Array:
        return self.leverage if self.groups is None else self._own(self.weights).clip(0, 0.9)

    def transposed(self, source: RowSource) -> RowSource:
        """How a change in each row's value moves the sum of `source` times the fitted values.

        The fitted values are those without a row's own part.
        """
        sums = sum((source(rows).T @ self.columns(rows) for rows in self._blocks()), np.zeros(1))
        slopes, own = self._slopes(self._shrunk(sums)), None
        if self.groups is not None:
            own = np.array([self._own(column) for column in source(slice(None)).T]) * self.weights

        def moved(rows: Any) -> Array:
            whole = slopes @ self.columns(rows).T * self.weights[rows]
            whole -= source(rows).T * self.leverage[rows] if own is None else own[:, rows]
            return whole.T

        return moved
