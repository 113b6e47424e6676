"""Rows scaled by the roots of their weights, with fixed effects taken out."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sm_cgmm.core.arrays import Array, RowSource, as_columns, row_blocks

# Up to this many levels beside the largest effect, the normal equations are solved directly.
_DIRECT_LEVELS = 600
_TOLERANCE = 1e-11
_MAX_ITERATIONS = 20_000
# About a minute of sparse products.
_MOST_PRODUCTS = 2 * 10**10


def _conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array, targets: Array, sizes: Array
) -> Array:
    """SciPy's solver takes one column at a time, and each product here is a pass over the data."""
    solution, left = np.zeros_like(targets), targets.copy()
    direction = left / diagonal[:, None]
    lengths = np.einsum("ij,ij->j", left, direction)
    for _ in range(_MAX_ITERATIONS):
        active = lengths > _TOLERANCE**2 * sizes
        if not active.any():
            return solution
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        step = np.divide(lengths, curvature, out=np.zeros_like(lengths), where=active)
        solution += step * direction
        left -= step * image
        scaled = left / diagonal[:, None]
        before, lengths = lengths, np.einsum("ij,ij->j", left, scaled)
        direction = scaled + direction * (active * lengths / np.where(active, before, 1.0))
    raise np.linalg.LinAlgError(
        f"The fixed effects were not found in {_MAX_ITERATIONS} iterations, because few rows "
        "link their levels. Absorb fewer or coarser effects."
    )


class RowMap:
    """x ↦ √w (x − its weighted regression on the dummies of the effects).

    `effects` hold the level of each row, from zero. No matrix of dummies is made dense.
    """

    def __init__(self, weights: Array | None = None, effects: Sequence[Array] = ()) -> None:
        self.weights = None if weights is None else weights / weights.mean()
        self.scale = None if self.weights is None else np.sqrt(self.weights)
        self.effects = tuple(effects)
        self.levels = [int(codes.max()) + 1 for codes in effects]

    def reweighted(self, factors: Array) -> "RowMap":
        return RowMap(factors if self.weights is None else factors * self.weights, self.effects)

    def scaled(self, columns: Array, rows: Any = slice(None)) -> Array:
        return (
            columns
            if self.scale is None
            else np.multiply(
                columns.T, self.scale[rows], dtype=np.result_type(columns, np.float32), order="C"
            ).T
        )

    def __call__(self, columns: Array) -> Array:
        scaled = self.scaled(columns)
        if not self.effects:
            return scaled
        matrix = as_columns(scaled)
        levels = self._solve(self._dummies.T @ matrix, np.einsum("ij,ij->j", matrix, matrix))
        return scaled - (self._dummies @ levels).reshape(scaled.shape)

    def coefficients(self, column: Array) -> list[Array]:
        """The level values of each effect in the regression of `column` on them."""
        scaled = self.scaled(column)[:, None]
        levels = self._solve(self._dummies.T @ scaled, np.sum(scaled**2, axis=0))
        return np.split(levels[:, 0], np.cumsum(self.levels)[:-1])

    def effect_variances(self, places: Array, variances: Sequence[Array]) -> Array:
        """The variance of the sum of the effects at each row of `places`, a level of each effect.

        The result has a row for each of the `variances` of uncorrelated errors. It is NaN for
        levels that no chain of rows connects.
        """
        dummies, weights = self._dummies, 1.0 if self.weights is None else self.weights
        gram = dummies.T @ dummies
        meats = [dummies.T @ (sparse.diags_array(weights * v) @ dummies) for v in variances]
        if len(self.effects) == 1:
            return np.array([m.diagonal() / gram.diagonal() ** 2 for m in meats])[:, places[:, 0]]
        cells, which = np.unique(places, axis=0, return_inverse=True)
        if len(cells) * gram.nnz > _MOST_PRODUCTS:
            raise ValueError(
                f"The errors of {len(cells):,} combinations of {sum(self.levels):,} fixed effects "
                f"would take too long. Predict at most {_MOST_PRODUCTS // gram.nnz:,} rows at once."
            )
        cells, result = cells + np.cumsum([0, *self.levels[:-1]]), []
        for part in row_blocks(len(cells), sum(self.levels), 16):
            targets = np.zeros((sum(self.levels), len(cells[part])))
            targets[cells[part].T, np.arange(targets.shape[1])] = 1
            solved = self._solve(targets, (1 / gram.diagonal()) @ targets)
            connected = np.abs(gram @ solved - targets).max(axis=0) < 1e-6
            values = [np.einsum("ij,ij->j", solved, meat @ solved) for meat in meats]
            result.append(np.where(connected, values, np.nan))
        return np.hstack(result)[:, which.ravel()]

    def lazily(self, source: RowSource, width: int) -> RowSource:
        """The map of columns that are made a block of rows at a time."""
        if not self.effects:
            return lambda rows: self.scaled(source(rows), rows)
        sums, sizes = np.zeros((sum(self.levels), width)), np.zeros(width)
        # Adding to every level costs as much as a block of that many rows.
        for rows in row_blocks(len(self.effects[0]), width, sum(self.levels)):
            block = self.scaled(source(rows), rows)
            sums += self._dummies[rows].T.astype(block.dtype) @ block
            sizes += np.einsum("ij,ij->j", block, block)
        # Sums in single precision would leave a target that no iteration can reach.
        levels = self._solve(
            sums, sizes * max(np.finfo(block.dtype).eps * 100 / _TOLERANCE, 1) ** 2
        )
        parts = np.split(levels.astype(block.dtype), np.cumsum(self.levels)[:-1])

        def mapped(rows: Any) -> Array:
            left = np.array(source(rows), order="C")
            for codes, values in zip(self.effects, parts):
                left -= values[codes[rows]]
            return self.scaled(left, rows)

        return mapped

    def absorbed(self, clusters: Sequence[Array] = ()) -> int:
        """The degrees of freedom of the effects. As in fixest, one nested in clusters has none."""
        if not self.effects:
            return 0
        nested = [any(_is_nested(codes, groups) for groups in clusters) for codes in self.effects]
        return 1 + sum(count - 1 for count, skip in zip(self.levels, nested) if not skip)

    @cached_property
    def leverage(self) -> Array | float:
        """That of the dummies: exact for one effect and for a balanced panel."""
        if not self.effects:
            return 0.0
        weights = np.ones(len(self.effects[0])) if self.weights is None else self.weights
        shares = [1 - weights / np.bincount(codes, weights)[codes] for codes in self.effects]
        return 1 - np.prod(shares, axis=0)

    @cached_property
    def _dummies(self) -> Any:
        count, width = len(self.effects[0]), len(self.effects)
        places = np.column_stack(self.effects) + np.cumsum([0, *self.levels[:-1]])
        values = np.ones(count * width) if self.scale is None else np.repeat(self.scale, width)
        starts = np.arange(0, count * width + 1, width)
        return sparse.csr_array((values, places.ravel(), starts), (count, sum(self.levels)))

    @cached_property
    def _solve(self) -> Callable[[Array, Array], Array]:
        """The normal equations, with the effect that has most levels eliminated exactly."""
        gram = (self._dummies.T @ self._dummies).tocsr()
        diagonal, owner = gram.diagonal(), np.repeat(range(len(self.levels)), self.levels)
        first, rest = (np.flatnonzero((owner == np.argmax(self.levels)) == k) for k in (1, 0))
        cross, inner = gram[first][:, rest], gram[rest][:, rest]
        slopes = sparse.diags_array(1 / diagonal[first]) @ cross
        inverse = None
        if len(rest) <= _DIRECT_LEVELS:
            norms = np.outer(*[np.sqrt(diagonal[rest])] * 2)
            reduced = (inner - cross.T @ slopes).toarray() / norms
            inverse = linalg.pinvh(reduced, atol=1e-11) / norms if len(rest) else reduced

        def solve(sums: Array, sizes: Array) -> Array:
            levels, targets = np.empty_like(sums), sums[rest] - slopes.T @ sums[first]
            if inverse is not None:
                levels[rest] = inverse @ targets
            else:
                levels[rest] = _conjugate_gradients(
                    lambda x: inner @ x - cross.T @ (slopes @ x), diagonal[rest], targets, sizes
                )
            levels[first] = sums[first] / diagonal[first, None] - slopes @ levels[rest]
            return levels

        return solve

    def __getstate__(self) -> dict[str, Any]:
        # Workers of a bootstrap get the rows, and make the solver again.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def _is_nested(codes: Array, groups: Array) -> bool:
    group_of = np.empty(codes.max() + 1, dtype=groups.dtype)
    group_of[codes] = groups
    return bool((group_of[codes] == groups).all())
