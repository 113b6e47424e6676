"""Moments whose characteristic function is simulated, with common random numbers."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from sm_cgmm.core.arrays import Array, row_blocks
from sm_cgmm.core.continuum import fourier
from sm_cgmm.core.search.space import Space
from sm_cgmm.families.simulated.simulators import ConditionalSimulator, PathSimulator, Simulator
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic.joint import JointMoments, windows
from sm_cgmm.moments.transitions.markov import MarkovMoments

_DRAWS_FOR_OPERATOR = 2000
_WIDE_STEP = 0.15


class SimulatedMoments(Moments):
    """Common random numbers, and a wide derivative step if the draws are `rough`."""

    family: Simulator
    #: In a bootstrap sample, a seed in place of the family's.
    seed: int | None = None
    rough = False

    def generator(self, stream: int = 0) -> np.random.Generator:
        """A fresh copy of the random numbers. The key keeps them apart from a user's own."""
        seed = self.family._seed if self.seed is None else self.seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[7919, stream]))

    @abstractmethod
    def draws(self, params: Array, stream: int = 0) -> Array:
        """The simulated values, with the columns of the data last."""

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        if self.rough:
            return space.derivative(self.mean, point, _WIDE_STEP)
        return super().jacobian(space, point, mean)


class ConditionalSimulation(SimulatedMoments, MarkovMoments):
    """Each transition against simulated ones from its own state."""

    family: ConditionalSimulator

    def draws(self, params: Array, stream: int = 0) -> Array:
        states = np.tile(self.data.state, (self.family._multiple, 1))
        values = self.family._next(params, states, self.generator(stream))
        return values.reshape(self.family._multiple, self.nobs, -1)

    def conditional_cf(self, params: Array, points: Array, rows: slice = slice(None)) -> Array:
        total = np.zeros((self.nobs, 2 * len(points)))
        for values in self.draws(params):
            total += fourier.polar(
                1.0, self.frequencies.phases(values - self.frequencies.centre, points)
            )
        real, imaginary = np.split(total[rows] / self.family._multiple, 2, axis=1)
        return real + 1j * imaginary

    def covariances(self, params: Array, rows: list[int]) -> Iterator[Array]:
        """K + U/J, in which U is K again: a simulated value varies as an observed one does."""
        states = np.repeat(self.data.state[rows], _DRAWS_FOR_OPERATOR, axis=0)
        values = self.family._next(params, states, self.generator(2))
        for row, own in zip(rows, np.split(values, len(rows))):
            innovations = (own - self.row_centre(row)) / self.frequencies.exact_spread[row]
            waves = fourier.polar(1.0, innovations @ self.nodes.points.T)
            yield (1 + 1 / self.family._multiple) * np.cov(waves, rowvar=False)


class PathSimulation(SimulatedMoments, JointMoments):
    """The windows of the data against those of a long simulated path."""

    family: PathSimulator

    def draws(self, params: Array, stream: int = 0) -> Array:
        count = self.nobs * self.family._multiple
        return self.family._paths(params, count, self.overlap, self.generator(stream))

    def _windows(self, params: Array) -> Array:
        return windows(self.draws(params), self.overlap) - self.centre

    def cf(self, tau: Array, params: Array) -> Array:
        unweighted = self.nodes._replace(points=tau, weights=np.ones(len(tau)))
        real, imaginary = np.split(fourier.mean_wave_features(self._windows(params), unweighted), 2)
        return (real + 1j * imaginary) * np.exp(1j * (tau @ self.centre))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        """Differences of the path and the chain rule: one pass of cosines for all parameters."""
        if self.rough:
            return super().jacobian(space, point, mean)
        values, (points, weights) = self._windows(space.params(point)), self.nodes
        slopes = space.derivative(self._windows, point, 1e-6, values)
        totals = np.zeros((self.size, slopes[0].size))
        for rows in row_blocks(len(values), self.size):
            waves = fourier.wave_features(values[rows], self.nodes)
            totals += waves.T @ slopes[rows].reshape(len(waves), -1)
        cosine, sine = np.einsum(
            "skdp,kd->skp", totals.reshape(2, len(weights), *slopes.shape[1:]), points
        )
        return np.vstack([sine, -cosine]) / len(values)
