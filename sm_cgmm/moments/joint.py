"""The joint characteristic function of consecutive observations."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sm_cgmm.core.arrays import Array, as_columns
from sm_cgmm.core.measures import Measure, Nodes
from sm_cgmm.core.parameters import Parameter
from sm_cgmm.families.stationary import Stationary
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic import UnconditionalMoments

_NARROW_RADIUS = 0.4


def windows(series: Array, lags: int) -> Array:
    """Each run of `lags` + 1 rows of (..., n, d) as one row, the oldest first."""
    runs = sliding_window_view(series, lags + 1, axis=-2).swapaxes(-1, -2)
    return runs.reshape(-1, (lags + 1) * series.shape[-1])


class JointMoments(UnconditionalMoments):
    """Overlapping windows of a series, so the rows are correlated whatever the model."""

    family: Stationary
    overlap: int
    time_series = True
    default_kernel = "parzen"

    def __init__(
        self,
        family: Stationary,
        series: Array,
        lags: int,
        parameters: tuple[Parameter, ...],
        measure: Measure | None,
    ) -> None:
        """`series` is already transformed and has NaN in its gaps."""
        super().__init__(family, parameters, measure)
        self.lags = self.overlap = lags
        self.default_operator = "hac" if family._short_memory else "cov"
        self._narrow = family._gaussian and measure is None
        rows = windows(series, lags)
        complete = ~np.isnan(rows).any(axis=1)
        self.positions = np.flatnonzero(complete) + lags
        self.load(rows[complete])
        present = series[~np.isnan(series).any(axis=1)]
        self._starts = family._starts(present)
        self.use_chart(present)

    def _scaled_nodes(self, sample: Array) -> Nodes:
        nodes = super()._scaled_nodes(sample)
        if not self._narrow:
            return nodes
        radii = np.linalg.norm(nodes.points * sample.std(axis=0), axis=1, keepdims=True)
        return nodes._replace(points=nodes.points * _NARROW_RADIUS / radii)

    def default_alpha(self, operator: str, rows: float) -> float:
        return super().default_alpha(operator, rows) * (1e-3 if self._narrow else 1)

    def starts(self) -> list[Array]:
        return self._starts

    def describe(self) -> list[tuple[str, str]]:
        joint = f"{self.lags + 1} dates, on {len(self.nodes.weights)} nodes"
        return [*super().describe(), ("Joint law of", joint)]

    def cf(self, tau: Array, params: Array) -> Array:
        return self.family._joint_cf(tau, params)

    def simulated(self, params: Array, rng: np.random.Generator) -> Moments:
        path = as_columns(self.family._draw(params, self.nobs + self.lags + 1, rng))
        result = self.on_values(windows(self.family._transform(path)[1:], self.lags))
        result.positions = None
        return result
