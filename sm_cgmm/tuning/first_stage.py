"""How far the continuum enters a regression: as far as it helps to predict the regressors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sm_cgmm.core.arrays import Array, combined_columns, cross_products, row_blocks
from sm_cgmm.core.operators.blockwise import product_covariance
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.scaling import column_lengths, orthonormal
from sm_cgmm.tuning.alpha import NO_CONTINUUM, ROWS_PER_MOMENT
from sm_cgmm.tuning.bandwidth import rough_maxlag

_GRID = 10.0 ** np.arange(-1, -9.1, -0.5)
# A smaller gain in information is not worth an estimate that differs from the classical one.
_LEAST_GAIN = 0.05
# Beside the variance model of a large sample the continuum doubles the time and memory of a fit.
# There it must add this much to the information on one combination of the parameters.
_MANY_ROWS, _COSTLY_GAIN = 20_000, 0.1
# A part of the rows measures that gain roughly, and this much calls for a look at them all.
_PROMISING_GAIN = 0.05
# The sum over the directions of the kernel is exact to this share of the largest.
_LEAST_VARIANCE = 1e-7


def shares(variances: Array, alpha: float | Array) -> Array:
    return variances**2 / (variances**2 + alpha)


class Candidates(NamedTuple):
    """Orthonormal `columns` beyond the classical ones, and their `variances` in the kernel."""

    columns: Array
    variances: Array

    @classmethod
    def of(cls, kernel: Array, block: Array) -> "Candidates":
        """The columns take the place of `kernel` in memory, and have its precision."""
        slopes, kind = cross_products(kernel, block), kernel.dtype
        for rows in row_blocks(*kernel.shape):
            kernel[rows] -= combined_columns(block[rows].astype(kind), slopes.T.astype(kind))
        variances, axes = np.linalg.eigh(cross_products(kernel, kernel))
        order = np.flatnonzero(variances > _LEAST_VARIANCE)[::-1]
        turn = (axes[:, order] / np.sqrt(variances[order])).astype(kind)
        for rows in row_blocks(*kernel.shape):
            kernel[rows, : len(order)] = combined_columns(kernel[rows], turn)
        return cls(kernel[:, : len(order)], variances[order])

    def explained(
        self, targets: Array, dependence: Dependence | None, dates: Array | None
    ) -> Array:
        """For each column, a robust χ² statistic that it predicts none of the whitened targets."""
        count, width = targets.shape
        if dependence is None:
            sizes = np.einsum("ij,ij->i", targets, targets).astype(self.columns.dtype) / count
            noise = sum(sizes[r] @ self.columns[r] ** 2 for r in row_blocks(*self.columns.shape))
        else:
            if dependence.kind == "hac" and dependence.maxlag is None:
                dependence = replace(dependence, maxlag=rough_maxlag(dependence.span or count))
            noise = sum(
                np.diag(product_covariance(self.columns, target, dependence, dates))
                for target in targets.T
            )
        signal = np.sum(cross_products(self.columns, targets) ** 2, axis=1) * count
        return width * signal / np.maximum(noise, 1e-300)


def unpredicted(regressors: Array, left: Array) -> Array:
    """A whitened basis of `left`, the regressors less their prediction, without rounding error."""
    moving = column_lengths(left) > 1e-7 * column_lengths(regressors)
    return orthonormal(left[:, moving])


class Stage(NamedTuple):
    """One equation's candidates, its regressors, and what its classical block misses of them."""

    candidates: Candidates
    left: Array
    targets: Array

    def gains(self, dependence: Dependence | None, dates: Array | None) -> Array:
        """For each α of the grid, the fit that it adds less a charge for each effective moment.

        The charge is Schwarz's log n for one target, and as unlikely by chance for several.
        """
        count, width = self.targets.shape
        if not width or not len(self.candidates.variances):
            return np.zeros(len(_GRID))
        charge = special.chdtri(width, special.chdtrc(1, np.log(count)))
        used = shares(self.candidates.variances, _GRID[:, None])
        explained = self.candidates.explained(self.targets, dependence, dates)
        return (2 * used - used**2) @ explained - charge * used.sum(axis=1)

    def information(self, alpha: float) -> Array:
        slopes = cross_products(self.candidates.columns, self.left)
        return (slopes.T * shares(self.candidates.variances, alpha)) @ slopes


def _relative_gains(stages: Sequence[Stage], classical: Array, alpha: float) -> Array:
    """What the continuum adds to the `classical` information, by combination of the parameters."""
    added, norms = sum(stage.information(alpha) for stage in stages), np.sqrt(np.diag(classical))
    sizes = np.outer(norms, norms).clip(1e-300)
    ratio = np.linalg.solve(classical / sizes + 1e-13 * np.eye(len(norms)), added / sizes)
    return np.linalg.eigvals(ratio).real


def is_promising(stages: Sequence[Stage], classical: Array) -> bool:
    """Whether the whole continuum adds enough, in a part of the rows, to be tried on them all."""
    return bool(_relative_gains(stages, classical, _GRID[-1]).max() > _PROMISING_GAIN)


def first_stage_alpha(
    stages: Sequence[Stage],
    classical: Array,
    lacking: int,
    dependence: Dependence | None,
    dates: Array | None,
    exogenous_rows: int,
) -> float:
    """The default α of an augmented regression.

    `classical` is the information in the classical moments, and `lacking` how many moments
    they are short of identifying the model. Correlated rows make a chance fit look real, so
    under a `dependence` the gain must stand that too. `exogenous_rows` is the size of the whole
    sample, or zero if a regressor is endogenous.
    """
    counts = np.sum([shares(s.candidates.variances, _GRID[:, None]).sum(1) for s in stages], 0)
    gains = np.sum([stage.gains(None, None) for stage in stages], axis=0)
    allowed = counts <= lacking + len(stages[0].left) / ROWS_PER_MOMENT
    if lacking:
        allowed &= counts >= lacking - 0.1
        return float(_GRID[np.where(allowed, gains, -np.inf).argmax() if allowed.any() else -1])
    best = int(np.where(allowed, gains, -np.inf).argmax())
    if not (allowed[best] and gains[best] > 0):
        return NO_CONTINUUM
    if dependence is not None:
        robust = np.sum([stage.gains(dependence, dates) for stage in stages], axis=0)
        if not robust[best] > 0:
            best = int(np.where(allowed, robust, -np.inf).argmax())
            if not robust[best] > 0:
                return NO_CONTINUUM
    gains = _relative_gains(stages, classical, _GRID[best])
    if exogenous_rows > _MANY_ROWS and gains.max() < _COSTLY_GAIN:
        return NO_CONTINUUM
    return float(_GRID[best]) if gains.sum() > _LEAST_GAIN else NO_CONTINUUM
