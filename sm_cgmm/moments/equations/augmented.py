"""The classical moments of a regression, with a continuum on top."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sm_cgmm.core.arrays import Array, side_by_side
from sm_cgmm.core.continuum.bases import Instruments
from sm_cgmm.core.operators.regularization import Classical
from sm_cgmm.core.operators.row_map import RowMap
from sm_cgmm.core.scaling import orthonormal
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.equations.conditional import ConditionalMoments
from sm_cgmm.moments.equations.lone_rows import alone, fitted_exactly, leverages
from sm_cgmm.moments.equations.regression import Regression
from sm_cgmm.moments.equations.residuals import Equations
from sm_cgmm.moments.products import Stacked


class AugmentedMoments(ConditionalMoments):
    """Each equation's residual times its orthonormal `blocks` and then its `added` columns.

    `equations` have been through `maps` already. `first` weighs the added columns in the
    first step, in which the blocks alone give two-stage least squares.
    """

    products: Stacked
    #: For each equation, how estimating its variances adds to the rows' influence.
    reweighting: Sequence[Any] = ()

    def __init__(
        self,
        regression: Regression,
        equations: Equations,
        maps: Sequence[RowMap],
        blocks: Sequence[Array],
        added: Sequence[Array] = (),
        first: Array | None = None,
    ) -> None:
        parts = [*blocks, *added]
        widths = [part.shape[1] for part in parts]
        owners = np.repeat(np.arange(len(parts)) % len(blocks), widths)
        matrix = parts[0] if widths[0] == sum(widths) else side_by_side(parts)
        basis = Instruments(matrix, regression.at, regression.dimension, not regression.dimension)
        super().__init__(equations, basis, regression.conditioning, owners, maps)
        self.classical = Classical(sum(widths[: len(blocks)]), standardized=True)
        self.blocks = np.split(matrix, np.cumsum(widths[: len(blocks)]), axis=1)[:-1]
        if first is not None and len(first):
            self.first_root = np.r_[np.ones(self.classical.size), first]

    def recalibrated(self, params: Array) -> Moments | None:
        if self.mixing is not None:
            return None
        errors = self.equations.residuals(params)
        self.refuse_exact_fit(errors)
        result = self.whitened(errors, jointly=False)
        assert result is not None
        lone = [
            fitted_exactly(block, column, is_orthonormal=True) | alone(block)
            for block, column in zip(self.blocks, errors.T)
        ]
        return result.padded(params, np.column_stack(lone))

    def magnitude(self, params: Array) -> float:
        if self.count > 1 or self.blocks[0].shape[1] < self.size:
            return super().magnitude(params)
        # The rows of orthonormal columns have a known mean square length.
        errors = self.residuals(params)
        return float(np.sqrt(self.size * np.vdot(errors, errors) / self.nobs))

    @property
    def leverages(self) -> list[Array]:
        """Of each row in each block."""
        return [leverages(block) for block in self.blocks]

    @cached_property
    def _spanning(self) -> Array:
        return self.blocks[0] if self.count == 1 else orthonormal(np.hstack(self.blocks))
