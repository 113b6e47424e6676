"""Whether residuals are unrelated to every function of the conditioning variables.

The estimate's influence is taken out of each moment, and each part of the continuum is tested
with an α of its own. The p-values are combined by the Cauchy rule of Liu and Xie (2020).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.core.arrays import Array, RowSource, row_blocks
from sm_cgmm.core.operators.blockwise import held_if_small, long_run
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.quadratic_form import upper_tail
from sm_cgmm.core.operators.regularization import Spectrum, Weights
from sm_cgmm.core.operators.row_map import RowMap
from sm_cgmm.tuning.testing import PART_WEIGHTS, TEST_ALPHA, Part, tested_parts
from sm_cgmm.tuning.variables import Variables

# A part whose variance the estimate shrinks below this share has nothing left to test.
_USED_UP = 1e-8
# One p-value next to one would outweigh any evidence from the others.
_LARGEST_P = 0.99


class Contrast(NamedTuple):
    """A mean, and the weights that test it."""

    mean: Array
    weights: Weights
    nobs: int

    @classmethod
    def of(cls, mean: Array, covariance: Array, size: float, nobs: int) -> "Contrast | None":
        """`size` is the total variance before the estimate's influence was removed."""
        if not np.trace(covariance) > _USED_UP * size:
            return None
        spectrum = Spectrum.of(covariance)
        return cls(mean, spectrum.weights(TEST_ALPHA * spectrum.unit, "tikhonov"), nobs)

    @property
    def statistic(self) -> float:
        return self.nobs * float(np.sum((self.weights.root @ self.mean) ** 2))

    @property
    def shares(self) -> Array:
        """The weights of its χ² distribution."""
        return self.weights.shares[self.weights.shares > 1e-9]

    @property
    def pvalue(self) -> float:
        return upper_tail(self.statistic, self.shares)


class Residuals(NamedTuple):
    """One equation of a fit, after its weights and effects `rows`."""

    errors: Array
    #: Minus the derivative of the errors, a column for each parameter.
    slopes: Array
    rows: RowMap
    variables: Variables
    name: str = ""


def cauchy_sum(pvalues: Array, weights: Array) -> Array:
    return (1 / np.tan(np.pi * np.clip(pvalues, 1e-300, _LARGEST_P))) @ weights / weights.sum()


def combined(pvalues: Array, weights: Array) -> float:
    if np.count_nonzero(weights) == 1:
        return float(pvalues[weights.argmax()])
    return float(np.arctan2(1, cauchy_sum(pvalues, weights)) / np.pi)


class Misfit:
    """`influence` has rows whose mean is the error of the estimate.

    `restored` multiplies each row in the variances, for what fixed effects took out of it.
    """

    def __init__(
        self,
        equations: Sequence[Residuals],
        influence: Array,
        dependence: Dependence,
        dates: Array | None = None,
        restored: Array | None = None,
        detailed: bool = False,
    ) -> None:
        self.nobs, self.dependence, self.dates = len(influence), dependence, dates
        self._equations, self._influence = equations, influence
        self._counted: dict[tuple[str, ...], bool] = {}
        self._sources: list[RowSource] = []
        self._sizes = [np.sqrt(e.errors @ e.errors / self.nobs) for e in equations]
        places, self.width = self._lay_out(detailed)
        self.parts: dict[tuple[str, ...], tuple[Array, Contrast]] = {}
        if not self.width:
            return
        mean, sizes, self._carried = self._first_pass()
        source = self.rows if restored is None else lambda r: self.rows(r) * restored[r, None]
        covariance = long_run(source, self.nobs, self.width, dependence, dates)
        for names, own in places.items():
            block = dependence.definite(covariance[np.ix_(own, own)])
            contrast = Contrast.of(mean[own], block, sizes[own].sum(), self.nobs)
            if contrast is not None:
                self.parts[names] = np.array(own), contrast

    def _lay_out(self, detailed: bool) -> tuple[dict[tuple[str, ...], list[int]], int]:
        """Where each part's columns stand. Equations share a part with the same names."""
        places: dict[tuple[str, ...], list[int]] = defaultdict(list)
        start = 0
        for equation in self._equations:
            parts, first = tested_parts(equation.variables, detailed), start
            for part in parts:
                places[part.names] += range(start, start + part.width)
                start += part.width
                self._counted[part.names] = part.counted
            source = held_if_small(
                partial(_side_by_side, parts, self.nobs), self.nobs, start - first
            )
            mapped = equation.rows.lazily(source, start - first) if parts else source
            self._sources.append(held_if_small(mapped, self.nobs, start - first))
        return places, start

    def _first_pass(self) -> tuple[Array, Array, Array]:
        """The means, their variances, and how an error in the estimate moves them."""
        sums = []
        for equation, source, size in zip(self._equations, self._sources, self._sizes):
            total = 0.0
            for rows in row_blocks(self.nobs, self.width):
                columns, errors = source(rows), equation.errors[rows] / size
                products = columns.T @ np.column_stack([errors, equation.slopes[rows] / size])
                total = total + np.column_stack([errors**2 @ columns**2, products])
            sums.append(total)
        means = np.vstack(sums) / self.nobs
        carried = means[:, 2:].T
        return means[:, 1] - self._influence.mean(axis=0) @ carried, means[:, 0], carried

    def rows(self, rows: Any) -> Array:
        """The moments of these rows, less the influence of each through the estimate."""
        blocks = [
            source(rows) * (equation.errors[rows, None] / size)
            for equation, source, size in zip(self._equations, self._sources, self._sizes)
        ]
        result = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        result -= self._influence[rows] @ self._carried
        return result

    @property
    def whole(self) -> Contrast | None:
        return self.parts[()][1] if () in self.parts else None

    @cached_property
    def pvalues(self) -> Array:
        return np.array([contrast.pvalue for _, contrast in self.parts.values()])

    @cached_property
    def _weights(self) -> Array:
        kinds = np.array([len(names) for names in self.parts])
        counted = np.array([self._counted[names] for names in self.parts])
        return counted * PART_WEIGHTS[kinds] / np.bincount(kinds, counted).clip(1)[kinds]

    @property
    def pvalue(self) -> float:
        return combined(self.pvalues, self._weights)

    @property
    def worst(self) -> str | None:
        """The variable or pair with the most evidence against it, if there are several."""
        names = list(self.parts)[int(np.argmax(self._weights / self.pvalues.clip(1e-300)))]
        return " and ".join(names).replace("(instruments)", "the excluded instruments") or None

    def by_variable(self) -> pd.DataFrame:
        names = [":".join(names) or "(all)" for names in self.parts]
        columns = {
            "statistic": [contrast.statistic for _, contrast in self.parts.values()],
            "df": [contrast.shares.sum() for _, contrast in self.parts.values()],
            "pvalue": self.pvalues,
        }
        return pd.DataFrame(columns, names).sort_values("pvalue", kind="stable")

    def _scores(self, means: Array) -> Array:
        """The Cauchy sum for each row of means, with each χ² matched in two moments."""
        pvalues = []
        for places, contrast in self.parts.values():
            statistics = self.nobs * np.sum((means[:, places] @ contrast.weights.root.T) ** 2, 1)
            scale = contrast.shares @ contrast.shares / contrast.shares.sum()
            pvalues.append(special.chdtrc(contrast.shares.sum() / scale, statistics / scale))
        return cauchy_sum(np.column_stack(pvalues), self._weights)

    def resampled_pvalue(self, groups: Array, nrep: int, rng: np.random.Generator) -> float:
        """From means in which the rows of each of the `groups` have a random sign."""
        count = int(groups.max()) + 1
        signs = rng.integers(0, 256, (count, nrep // 8 + 1), dtype=np.uint8)
        means = np.zeros((nrep + 1, self.width))
        for rows in row_blocks(self.nobs, max(self.width, nrep)):
            drawn = np.unpackbits(signs[groups[rows]], axis=1, count=nrep + 1) * 2.0 - 1
            drawn[:, 0] = 1
            means += drawn.T @ self.rows(rows) / self.nobs
        scores = self._scores(means)
        return float(np.mean(scores >= scores[0]))


def _side_by_side(parts: Sequence[Part], nobs: int, rows: Any) -> Array:
    if not parts:
        return np.empty((nobs, 0))[rows]
    return np.hstack([part.columns(rows) for part in parts])
