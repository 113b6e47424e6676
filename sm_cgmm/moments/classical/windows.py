"""The mean and autocovariances of a stationary series, beside its joint function."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.measures import Nodes
from sm_cgmm.core.search.space import Space
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic.joint import JointMoments
from sm_cgmm.moments.characteristic.unconditional import Grid
from sm_cgmm.moments.classical.base import WithClassical

# In one over a standard deviation. A sine is then the value and a cosine its square, to about
# four digits, and the operator of the waves serves the block as well.
_LOW = 0.03


class AugmentedWindows(WithClassical):
    """The last value and its square, and for a linear series its squared change over each lag."""

    continuum: JointMoments

    def __init__(self, continuum: JointMoments) -> None:
        self.family, values, nodes = continuum.family, continuum.values, continuum.nodes
        axes = np.eye(values.shape[1])
        directions = np.vstack([axes[-1], *(axes[-1] - axes[:-1])[: None if self._linear else 0]])
        low = _LOW * directions / (values @ directions.T).std(axis=0)[:, None]
        both = Nodes(np.vstack([low, nodes.points]), np.r_[np.ones(len(low)), nodes.weights])
        grid = Grid(both, continuum.centre, continuum.whitener, False)
        self._waves = JointMoments(
            self.family, continuum.parameters, values + continuum.centre, grid, continuum.overlap
        )
        cosines, sines = np.arange(2 * len(both.weights)).reshape(2, -1)
        self._order = np.r_[sines[0], cosines, sines[len(low) :]]
        self._factors = np.ones(len(self._order))
        self._factors[: len(low) + 1] = np.r_[1 / _LOW, np.full(len(low), -2 / _LOW**2)]
        super().__init__(continuum, len(low) + 1)
        # The cosines lose three digits to their leading one.
        self.step = max(continuum.step, 1e-5)
        self.noisy_operator = continuum.noisy_operator

    @property
    def _linear(self) -> bool:
        return self.family._short_memory

    def residuals(self, params: Array) -> Array:
        return self._waves.residuals(params)[:, self._order] * self._factors

    def mean(self, params: Array) -> Array:
        return self._waves.mean(params)[self._order] * self._factors

    def model_operator(self, params: Array) -> Array:
        operator = self._waves.model_operator(params)[np.ix_(self._order, self._order)]
        return operator * np.outer(self._factors, self._factors)


def augmented_windows(moments: Moments, space: Space, point: Array) -> Moments:
    return AugmentedWindows(moments) if isinstance(moments, JointMoments) else moments
