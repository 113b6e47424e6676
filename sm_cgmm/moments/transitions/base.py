"""What all the moments of a conditional law share."""

import numpy as np

from sm_cgmm.core.arrays import Array, drop_single_column
from sm_cgmm.core.continuum.measures import Measure
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.families.process import Process, Transitions
from sm_cgmm.moments.characteristic.unconditional import FamilyMoments


class TransitionMoments(FamilyMoments):
    """The transitions of a Markov process, or the rows of a regression with known errors."""

    family: Process

    def __init__(
        self,
        family: Process,
        data: Transitions,
        parameters: tuple[Parameter, ...],
        measure: Measure | None,
        time_series: bool,
    ) -> None:
        super().__init__(family, parameters, measure)
        self.data, self.nobs, self.time_series = data, len(data.dt), time_series
        self._starts = family._starts(data)
        self.use_chart(data.state)

    def describe(self) -> list[tuple[str, str]]:
        lines = super().describe()
        dt = self.data.dt
        if hasattr(self.family, "dt"):
            step = f"{dt[0]:.4g}" if np.ptp(dt) == 0 else f"{dt.min():.4g} to {dt.max():.4g}"
            lines[0] = ("Family", f"{lines[0][1]}, dt = {step}")
        return lines

    def observed(self) -> Array:
        return drop_single_column(self.data.outcome + self.data.level)

    def fitted(self, params: Array) -> Array:
        return drop_single_column(self.family._mean(params, self.data) + self.data.level)
