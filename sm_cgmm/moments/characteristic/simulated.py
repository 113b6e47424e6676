"""Moments whose characteristic function is simulated, with common random numbers."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, row_blocks
from sm_cgmm.core.continuum import fourier
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Weights
from sm_cgmm.core.search.solvers import Stopping
from sm_cgmm.core.search.space import Space
from sm_cgmm.families.simulated.simulators import ConditionalSimulator, PathSimulator, Simulator
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic.joint import JointMoments, windows
from sm_cgmm.moments.characteristic.unconditional import FamilyMoments
from sm_cgmm.moments.transitions.markov import MarkovMoments

_DRAWS_FOR_OPERATOR = 2000
_WIDE_STEP = 0.15


class SimulatedMoments(FamilyMoments):
    """Checks of the user's simulator, and a safer search if it is not smooth."""

    family: Simulator
    _seed: int | None = None
    _rough = False

    def generator(self, stream: int = 0) -> np.random.Generator:
        """A fresh copy of the random numbers. The key keeps them apart from a user's own."""
        seed = self.family._seed if self._seed is None else self._seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[7919, stream]))

    @abstractmethod
    def draws(self, params: Array, stream: int = 0) -> Array:
        """The simulated values, with the columns of the data last."""

    def check_simulator(self, columns: int) -> None:
        start = self.family._start
        first = self.draws(start)
        at = f"at the starting values {checks.format_params(self.names, start)}"
        if first.shape[-1] != columns:
            raise ValueError(
                f"The simulator returns {first.shape[-1]} columns, but the data have {columns}. "
                "Return the observed components only, in the shape of the data."
            )
        if not np.isfinite(first).all():
            raise ValueError(
                f"The simulator returned {int(np.sum(~np.isfinite(first)))} NaN or infinite "
                f"values {at}. Keep its state in range, or change those values."
            )
        if not np.array_equal(first, self.draws(start)) or np.array_equal(
            first, self.draws(start, 1)
        ):
            raise ValueError(
                "The simulator ignores the generator that it is handed: it must return the "
                "same values for the same rng and others for another. Draw everything from "
                "its rng argument, not from np.random or a generator of its own."
            )
        self._rough = self._jumps_near(start, first)

    def _jumps_near(self, start: Array, first: Array) -> bool:
        """Whether a small step in the parameters bends the draws, as a rejection sampler does."""
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters]).T
        room = np.where(upper - start >= start - lower, upper - start, lower - start)
        step = 0.01 * np.sign(room) * np.minimum(np.abs(room), np.abs(start) + 1e-3 * (start == 0))
        near, far = self.draws(start + step) - first, self.draws(start + 2 * step) - first
        return bool(np.sum((far - 2 * near) ** 2) > 0.1 * np.sum(far**2))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        if self._rough:
            return space.derivative(self.mean, point, _WIDE_STEP)
        return super().jacobian(space, point, mean)

    def stopping(self, asked: Stopping) -> Stopping:
        return replace(asked, tol=max(asked.tol, 1e-2 if self._rough else 1e-7))

    def remarks(
        self, space: Space, point: Array, bse: Array, weights: Weights | None
    ) -> list[Note]:
        if not self._rough:
            return []
        text = (
            "The simulated values jump as the parameters move, as those of rng.gamma, "
            "rng.poisson and other rejection samplers do, so the estimates and standard "
            "errors are rough. Transform rng.random() or rng.standard_normal() instead."
        )
        return [Note(text, EstimationWarning)]

    def describe(self) -> list[tuple[str, str]]:
        count = f"{self.family._multiple} draws for each observation, rng {self.family._seed}"
        return [*super().describe(), ("Simulation", count)]

    def simulated(self, params: Array, rng: np.random.Generator) -> Moments:
        result: Any = super().simulated(params, rng)
        result._seed = checks.as_seed(rng)
        return result


class ConditionalSimulation(SimulatedMoments, MarkovMoments):
    """Each transition against simulated ones from its own state."""

    family: ConditionalSimulator
    alpha_steps = 0

    def _check_family(self) -> None:
        size = self.nobs * self.family._multiple * self.data.state.shape[1]
        checks.check_memory("The simulation", 4 * size, "Lower multiple=.")
        self.check_simulator(self.data.outcome.shape[1])

    def default_alpha(self, operator: str, rows: float) -> float:
        # High frequencies make the simulated derivative noisy, which would shrink the errors.
        return max(super().default_alpha(operator, rows), 1 / (rows * self.family._multiple))

    def draws(self, params: Array, stream: int = 0) -> Array:
        states = np.tile(self.data.state, (self.family._multiple, 1))
        values = self.family._next(params, states, self.generator(stream))
        return values.reshape(self.family._multiple, self.nobs, -1)

    def _conditional_cf(self, params: Array, points: Array) -> Array:
        total = np.zeros((self.nobs, 2 * len(points)))
        for values in self.draws(params):
            total += fourier.polar(
                1.0, self.frequencies.phases(values - self.frequencies.centre, points)
            )
        real, imaginary = np.split(total / self.family._multiple, 2, axis=1)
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

    def prepare(self, columns: int) -> None:
        size = self.nobs * self.family._multiple * self.index_dimension
        checks.check_memory("The simulation", size * (2 + len(self.parameters)), "Lower multiple=.")
        with np.errstate(all="ignore"):
            self.check_simulator(columns)
        self.inflation = 1 + 1 / self.family._multiple

    def draws(self, params: Array, stream: int = 0) -> Array:
        count = self.nobs * self.family._multiple
        return self.family._paths(params, count, self.lags, self.generator(stream))

    def _windows(self, params: Array) -> Array:
        return windows(self.draws(params), self.lags) - self.centre

    def cf(self, tau: Array, params: Array) -> Array:
        unweighted = self.nodes._replace(points=tau, weights=np.ones(len(tau)))
        real, imaginary = np.split(fourier.mean_wave_features(self._windows(params), unweighted), 2)
        return (real + 1j * imaginary) * np.exp(1j * (tau @ self.centre))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        """Differences of the path and the chain rule: one pass of cosines for all parameters."""
        if self._rough:
            return super().jacobian(space, point, mean)
        values, (points, weights) = self._windows(space.params(point)), self.nodes
        slopes = space.derivative(self._windows, point, 1e-6, values)
        totals = np.zeros((self.width, slopes[0].size))
        for rows in row_blocks(len(values), self.width):
            waves = fourier.wave_features(values[rows], self.nodes)
            totals += waves.T @ slopes[rows].reshape(len(waves), -1)
        cosine, sine = np.einsum(
            "skdp,kd->skp", totals.reshape(2, len(weights), *slopes.shape[1:]), points
        )
        return np.vstack([sine, -cosine]) / len(values)
