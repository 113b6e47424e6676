"""The joint characteristic function of consecutive observations."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, as_columns
from sm_cgmm.core.continuum.measures import Measure, Nodes, StudentT
from sm_cgmm.core.scaling import robust_spread
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.families.stationary import Stationary
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic.unconditional import UnconditionalMoments

_MOST_LAGS = 200
_NARROW_RADIUS = 0.4
_MOST_JOINT_LAGS = 4
_MARGINAL_FREQUENCIES = (0.3, 0.8, 1.6, 2.6, 4.0)


def windows(series: Array, lags: int) -> Array:
    """Each run of `lags` + 1 rows of (..., n, d) as one row, the oldest first."""
    runs = sliding_window_view(series, lags + 1, axis=-2).swapaxes(-1, -2)
    return runs.reshape(-1, (lags + 1) * series.shape[-1])


def _pair_points(lags: int, frequencies: tuple[float, ...]) -> Array:
    """Frequencies that look at one date, or at the first date and one other.

    Nodes spread over dozens of dimensions would be small in each, and would see little more
    than autocovariances. A few in each pair of dates see the shape of the law too.
    """
    axes = np.eye(lags + 1)
    directions = np.vstack([axes, axes[0] + axes[1:], axes[0] - axes[1:]])
    return np.vstack(
        [np.outer(_MARGINAL_FREQUENCIES, axes[0]), *(size * directions for size in frequencies)]
    )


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
        long = lags > _MOST_JOINT_LAGS and not family._short_memory
        self._by_pairs = long and measure is None and series.shape[1] == 1
        checks.check_count("lags", lags, _MOST_LAGS, "Use fewer lags.", 6)
        checks.check_memory("The windows", series.size * (lags + 1), "Use fewer lags.")
        rows = windows(series, lags)
        complete = ~np.isnan(rows).any(axis=1)
        self.positions = np.flatnonzero(complete) + lags
        self.load(rows[complete])
        present = series[~np.isnan(series).any(axis=1)]
        self._starts = family._starts(present)
        self.use_chart(present)

    def _scaled_nodes(self, sample: Array) -> Nodes:
        if self._by_pairs:
            # Only `refined` sets a number of nodes here.
            points = _pair_points(self.lags, (1.0,) if self.measure == StudentT() else (0.7, 1.5))
            return Nodes(
                points / robust_spread(sample[:, 0]), np.full(len(points), 1 / len(points))
            )
        nodes = super()._scaled_nodes(sample)
        if not self._narrow:
            return nodes
        radii = np.linalg.norm(nodes.points * sample.std(axis=0), axis=1, keepdims=True)
        return nodes._replace(points=nodes.points * _NARROW_RADIUS / radii)

    def default_alpha(self, operator: str, rows: float) -> float:
        return super().default_alpha(operator, rows) * (
            1e-3 if self._narrow else 1e-2 if self._by_pairs else 1
        )

    def describe(self) -> list[tuple[str, str]]:
        pairs = " in pairs" * self._by_pairs
        joint = f"{self.lags + 1} dates{pairs}, on {len(self.nodes.weights)} nodes"
        return [*super().describe(), ("Joint law of", joint)]

    def cf(self, tau: Array, params: Array) -> Array:
        return self.family._joint_cf(tau, params)

    def simulated(self, params: Array, rng: np.random.Generator) -> Moments:
        path = as_columns(self.family._draw(params, self.nobs + self.lags + 1, rng))
        result = self.on_values(windows(self.family._transform(path)[1:], self.lags))
        result.positions = None
        return result
