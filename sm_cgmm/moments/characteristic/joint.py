"""The joint characteristic function of consecutive observations."""

from numpy.lib.stride_tricks import sliding_window_view

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.families.stationary import Stationary
from sm_cgmm.moments.characteristic.unconditional import Grid, UnconditionalMoments


def windows(series: Array, lags: int) -> Array:
    """Each run of `lags` + 1 rows of (..., n, d) as one row, the oldest first."""
    runs = sliding_window_view(series, lags + 1, axis=-2).swapaxes(-1, -2)
    return runs.reshape(-1, (lags + 1) * series.shape[-1])


class JointMoments(UnconditionalMoments):
    """Overlapping windows of a series, so the rows are correlated whatever the model."""

    family: Stationary
    overlap: int

    def __init__(
        self,
        family: Stationary,
        parameters: tuple[Parameter, ...],
        rows: Array,
        frequencies: Grid,
        lags: int,
    ) -> None:
        super().__init__(family, parameters, rows, frequencies)
        self.overlap = lags

    def cf(self, tau: Array, params: Array) -> Array:
        return self.family._joint_cf(tau, params)
