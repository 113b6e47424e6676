"""What a continuum could add to the classical moments of a regression."""

from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array, combined_columns, working_type
from sm_cgmm.core.continuum.scores import ScoreContinuum
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.scaling import orthonormal
from sm_cgmm.estimation.estimate import Estimate
from sm_cgmm.moments.equations.augmented import AugmentedMoments
from sm_cgmm.tuning import first_stage
from sm_cgmm.tuning.first_stage import Candidates, Stage, first_stage_alpha, shares, unpredicted

# A column with a smaller share moves no digit of the estimates that is printed.
_NEGLIGIBLE_SHARE = 1e-8
# In a large sample, where columns cost memory, it is enough that it moves no conclusion.
_MANY_ROWS, _SLIGHT_SHARE = 50_000, 1e-4


class Additions(NamedTuple):
    """`continua` are of the regressors if those are `exogenous`, and else of the instruments."""

    moments: AugmentedMoments
    continua: list[ScoreContinuum | None]
    exogenous: bool

    def kernel(self, equation: int, kind: Any = float) -> Array:
        continuum = self.continua[equation]
        if continuum is None:
            return np.empty((self.moments.nobs, 0))
        return self.moments.maps[equation](continuum.times(np.eye(continuum.size), kind))

    def _block(self, equation: int, rows: Array | slice) -> Array:
        block = self.moments.blocks[equation]
        return block if isinstance(rows, slice) else orthonormal(block[rows])

    def candidates(self, equation: int, rows: Array | slice = slice(None)) -> Candidates:
        continuum = self.continua[equation]
        if isinstance(rows, slice) or continuum is None:
            kernel = self.kernel(equation, working_type(self.moments.nobs))[rows]
        else:
            kernel = self.moments.maps[equation].scaled(continuum.columns(rows), rows)
        return Candidates.of(kernel, self._block(equation, rows))

    def _stages(self, pilot: Estimate, rows: Array | slice) -> tuple[list[Stage], Array]:
        """One for each equation, and the information in the classical moments."""
        moments, stages, information = self.moments, [], np.zeros((len(pilot.point),) * 2)
        errors = moments.equations.residuals(pilot.params)[rows]
        slopes = moments.equations.regressors(pilot.space, pilot.point)
        for equation in range(moments.count):
            size = np.sqrt(np.mean(errors[:, equation] ** 2))
            regressors, block = slopes[rows, equation], self._block(equation, rows)
            fitted = block.T @ regressors / len(block)
            information += fitted.T @ fitted / size**2
            candidates = self.candidates(equation, rows)
            left = regressors[:, :0]
            if candidates.variances.size and self.exogenous:
                # Under the right weights the squared errors are unrelated to any instrument.
                spread = block * ((errors[:, [equation]] / size) ** 2)
                operator = spread.T @ block / len(block)
                left = regressors - spread @ np.linalg.lstsq(operator, fitted, rcond=1e-10)[0]
            elif candidates.variances.size:
                left = regressors - combined_columns(block, fitted)
            if left.shape[1]:
                stages.append(Stage(candidates, left / size, unpredicted(regressors, left)))
            else:
                stages.append(Stage(candidates, np.broadcast_to(0.0, regressors.shape), left))
        return stages, information

    def is_promising(self, pilot: Estimate, rows: Array | slice) -> bool:
        return isinstance(rows, slice) or first_stage.is_promising(*self._stages(pilot, rows))

    def default_alpha(
        self, pilot: Estimate, dependence: Dependence | None, dates: Array | None
    ) -> tuple[float, list[Candidates]]:
        """It comes with each equation's candidates, which are costly to find again."""
        stages, information = self._stages(pilot, slice(None))
        lacking = max(len(pilot.point) - self.moments.size, 0)
        count = self.exogenous * self.moments.nobs
        alpha = first_stage_alpha(stages, information, lacking, dependence, dates, count)
        return alpha, [stage.candidates for stage in stages]

    def columns(
        self, alpha: float, whole: bool, found: list[Candidates]
    ) -> tuple[list[Array], Array]:
        """Each equation's added instruments, and their weights in the first step.

        Any candidates that were `found` before are used up.
        """
        added, first = [], []
        least = _SLIGHT_SHARE if self.moments.nobs > _MANY_ROWS else _NEGLIGIBLE_SHARE
        for columns, variances in found or map(self.candidates, range(self.moments.count)):
            used = np.count_nonzero(shares(variances, alpha) > (-1 if whole else least))
            columns, variances = columns[:, :used], variances[:used]
            added.append(np.multiply(columns, np.sqrt(variances), out=columns))
            first.append(np.sqrt(shares(variances, alpha) / variances))
        return added, np.concatenate(first)
