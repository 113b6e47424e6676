"""Whether residuals are unrelated to every function of the conditioning variables.

The estimate's influence is taken out of each moment, and each part of the continuum is tested
with an α of its own. The p-values are combined by the Cauchy rule of Liu and Xie (2020).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.core.arrays import Array, RowSource, row_blocks, side_by_side, working_type
from sm_cgmm.core.operators.blockwise import cluster_sums, held_if_small, long_run
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.row_map import RowMap
from sm_cgmm.inference.overidentification import COMBINED, HypothesisTest, weighted_chi2
from sm_cgmm.inference.specification.contrast import Contrast
from sm_cgmm.tuning.testing import FEW_UNITS, SQUARE, Part, part_weights, tested_parts
from sm_cgmm.tuning.variables import Variables

# A part whose variance the estimate shrinks below this times the root of the rounding error has
# nothing left to test.
_USED_UP = 0.03
# One p-value next to one would outweigh any evidence from the others.
_LARGEST_P = 0.99


class Residuals(NamedTuple):
    """One equation of a fit, after its weights and effects `rows`."""

    errors: Array
    #: Minus the derivative of the errors, a column for each parameter.
    slopes: Array
    rows: RowMap
    variables: Variables
    #: The fitted mean, if the equation has one.
    fitted: Array | None = None


class Influence(NamedTuple):
    """The mean of `features` @ `matrix` over the rows is the error of the estimate."""

    features: RowSource
    matrix: Array
    #: Roughly the covariance of those rows.
    spread: Array


def cauchy_sum(pvalues: Array, weights: Array) -> Array:
    return (1 / np.tan(np.pi * np.clip(pvalues, 1e-300, _LARGEST_P))) @ weights / weights.sum()


def combined(pvalues: Array, weights: Array) -> float:
    if np.count_nonzero(weights) == 1:
        return float(pvalues[weights.argmax()])
    return float(np.arctan2(1, cauchy_sum(pvalues, weights)) / np.pi)


class Misfit:
    """`restored` multiplies each row in the variances, for what fixed effects took out of it."""

    def __init__(
        self,
        equations: Sequence[Residuals],
        influence: Influence,
        dependence: Dependence,
        dates: Array | None = None,
        restored: Array | None = None,
        detailed: bool = False,
    ) -> None:
        self.nobs, self.dependence, self.dates = len(equations[0].errors), dependence, dates
        self._equations, self._kind = equations, working_type(self.nobs)
        self._kinds: dict[tuple[str, ...], str | None] = {}
        self._sources: list[RowSource] = []
        self._sizes = [np.sqrt(e.errors @ e.errors / self.nobs) for e in equations]
        places, self.width = self._lay_out(detailed)
        self.parts: dict[tuple[str, ...], tuple[Array, Contrast]] = {}
        if not self.width:
            return
        # Uncorrelated influences keep the subtraction below exact in single precision.
        self._turn = _uncorrelating(influence.spread)
        self._influence = influence._replace(matrix=influence.matrix @ self._turn)
        mean, covariance, sizes = self._moments(restored)
        least, units = _USED_UP * np.finfo(self._kind).eps ** 0.5, self._few_units(restored)
        for names, own in places.items():
            block = dependence.definite(covariance[np.ix_(own, own)])
            contrast = Contrast.of(mean[own], block, least * sizes[own].sum(), self.nobs)
            if contrast is not None:
                terms = np.sum((units[:, own] @ contrast.weights.root.T) ** 2, axis=1) / self.nobs
                self.parts[names] = np.array(own), contrast._replace(diagonal=float(terms @ terms))

    def _few_units(self, restored: Array | None) -> Array:
        """The sums of the independent rows or clusters if they are few, and otherwise none."""
        dependence, groups = self.dependence, self.dependence.groups
        count = self.nobs if groups is None else dependence.clusters
        if dependence.kind == "hac" or dependence.second is not None or count > FEW_UNITS:
            return np.empty((0, self.width))
        if groups is None:
            return self.rows(slice(None)) * (1.0 if restored is None else restored[:, None])
        return cluster_sums(self.rows, self.width, groups)

    def _lay_out(self, detailed: bool) -> tuple[dict[tuple[str, ...], list[int]], int]:
        """Where each part's columns stand. Equations share a part with the same names."""
        places: dict[tuple[str, ...], list[int]] = defaultdict(list)
        start = 0
        for equation in self._equations:
            parts, first = tested_parts(equation.variables, equation.fitted, detailed), start
            for part in parts:
                places[part.names] += range(start, start + part.width)
                start += part.width
                self._kinds[part.names] = part.kind
            source: RowSource = partial(_side_by_side, parts, self.nobs)
            width = start - first
            if equation.rows.effects and equation.variables.continuum is not None:
                equation.variables.continuum.hold()
                source = equation.rows.demeaned(held_if_small(source, self.nobs, width), width)
            self._sources.append(held_if_small(source, self.nobs, width))
        return places, start

    def _raw(self, rows: Any, blocks: list[Array]) -> Array:
        """The instruments times the residuals, and then the influence; a column for each row."""
        result = np.empty((self.width + self._turn.shape[1], len(blocks[0])), self._kind)
        result[self.width :], start = self._influence.matrix.T @ self._influence.features(rows).T, 0
        for equation, block, size in zip(self._equations, blocks, self._sizes):
            errors = equation.rows.scaled(equation.errors[rows] / size, rows).astype(self._kind)
            np.multiply(block.T, errors, out=result[start : start + block.shape[1]])
            start += block.shape[1]
        return result

    def _moments(self, restored: Array | None) -> tuple[Array, Array, Array]:
        """The means and their covariance, and the variances before the influence is removed.

        The instruments are costly, so one pass gives both the covariance and the slopes.
        """
        width, free = self.width, self._turn.shape[1]
        total, slopes = np.zeros(width + free), np.zeros((width, free))
        unseen, back = np.ones(self.nobs, dtype=bool), np.linalg.inv(self._turn)

        def source(rows: Any) -> Array:
            blocks = [each(rows) for each in self._sources]
            raw, new = self._raw(rows, blocks), unseen[rows].astype(self._kind)
            if new.any():
                unseen[rows] = False
                total[:] += raw @ new
                products = []
                for equation, block, size in zip(self._equations, blocks, self._sizes):
                    turned = (back / size @ equation.slopes[rows].T).astype(self._kind)
                    turned *= equation.rows.scaled(new, rows)
                    products.append(block.T @ turned.T)
                slopes[:] += np.vstack(products)
            return (raw if restored is None else raw * restored[rows].astype(self._kind)).T

        covariance = long_run(source, self.nobs, width + free, self.dependence, self.dates)
        self._removal = np.hstack([np.eye(width), -slopes / self.nobs])
        removed = self._removal @ covariance @ self._removal.T
        return self._removal @ total / self.nobs, removed, np.abs(np.diag(covariance))

    def release(self) -> None:
        """Let go of the rows. The statistics remain."""
        del self._equations, self._sources, self._influence

    def rows(self, rows: Any) -> Array:
        """The moments of these rows, less the influence of each through the estimate."""
        raw = self._raw(rows, [each(rows) for each in self._sources])
        return (raw[: self.width] + self._removal[:, self.width :] @ raw[self.width :]).T

    @property
    def whole(self) -> Contrast | None:
        return self.parts[()][1] if () in self.parts else None

    @cached_property
    def pvalues(self) -> Array:
        return np.array([contrast.pvalue for _, contrast in self.parts.values()])

    @cached_property
    def _weights(self) -> Array:
        return part_weights([self._kinds[names] for names in self.parts])

    @property
    def pvalue(self) -> float:
        return combined(self.pvalues, self._weights)

    @property
    def worst(self) -> str | None:
        """The variable or pair with the most evidence against it, if there are several."""
        names = list(self.parts)[int(np.argmax(self._weights / self.pvalues.clip(1e-300)))]
        return (
            " and ".join(names)
            .replace(*SQUARE, "the square of the fitted mean")
            .replace("(instruments)", "the excluded instruments")
            or None
        )

    def by_variable(self) -> pd.DataFrame:
        names = [":".join(names) for names in self.parts]
        columns = {
            "statistic": [contrast.statistic for _, contrast in self.parts.values()],
            "df": [contrast.shares.sum() for _, contrast in self.parts.values()],
            "pvalue": self.pvalues,
        }
        return (
            pd.DataFrame(columns, names)
            .drop(["", *SQUARE], errors="ignore")
            .sort_values("pvalue", kind="stable")
        )

    def test(self, name: str, null: str) -> HypothesisTest:
        """The statistic of the whole continuum, with the combined p-value."""
        assert self.whole is not None
        test = weighted_chi2(name, self.whole.statistic, self.whole.shares, null)
        distribution = test.distribution
        if np.count_nonzero(self._weights) > 1:
            distribution += COMBINED
        return replace(test, pvalue=self.pvalue, distribution=distribution)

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


def _uncorrelating(gram: Array) -> Array:
    """An invertible matrix that gives uncorrelated columns of unit size."""
    norms = np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
    variances, axes = np.linalg.eigh(gram / np.outer(norms, norms))
    return axes / np.sqrt(variances.clip(1e-12)) / norms[:, None]


def _side_by_side(parts: Sequence[Part], nobs: int, rows: Any) -> Array:
    if not parts:
        return np.empty((nobs, 0))[rows]
    return side_by_side([part.columns(rows) for part in parts])
