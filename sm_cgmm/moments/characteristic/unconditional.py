"""Moments exp(iτ'x) − ψ(τ) of an unconditional characteristic function."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Self

import numpy as np

from sm_cgmm.core import checks, scaling
from sm_cgmm.core.arrays import Array, as_columns, drop_single_column, row_blocks
from sm_cgmm.core.continuum import fourier
from sm_cgmm.core.continuum.measures import Measure, Nodes, StudentT
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Weights
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.core.search.space import Space
from sm_cgmm.families.base import Family, Law
from sm_cgmm.moments.base import Moments


class FamilyMoments(Moments):
    """Moments of a family, which has the say on its own parameters."""

    _starts: list[Array]

    def __init__(
        self, family: Family, parameters: tuple[Parameter, ...], measure: Measure | None
    ) -> None:
        self.family, self.parameters = family, parameters
        self.measure = measure or StudentT()
        self.can_simulate = family._can_simulate

    def starts(self) -> list[Array]:
        return self._starts

    def use_chart(self, data: Array) -> None:
        """Take the family's chart, unless the user bounded a parameter that it replaces."""
        chart, own = self.family._chart(data), self.family._parameters
        if chart is not None and all(self.parameters[j] == own[j] for j in chart.changed):
            self.chart = chart

    def allow_for_rounding(self, centre: Array, nodes: Nodes) -> None:
        """Widen the derivative step for data far from zero, whose phases lose digits."""
        phase = np.median(np.abs(nodes.points) @ np.abs(centre))
        self.step = max(type(self).step, float(np.sqrt(np.finfo(float).eps * phase)))

    def default_alpha(self, operator: str, rows: float) -> float:
        return 0.01 / rows if operator == "model" else 1e-3 * (1000 / rows) ** 0.5

    def describe(self) -> list[tuple[str, str]]:
        lines = [("Family", self.family._label)]
        if self.measure != StudentT():
            lines.append(("Measure", repr(self.measure)))
        return lines

    def canonical(self, params: Array) -> Array:
        return self.family._canonical(params)

    def undefined(self, on_bound: Collection[str]) -> dict[str, str]:
        return self.family._undefined(on_bound)

    def remarks(
        self, space: Space, point: Array, bse: Array, weights: Weights | None
    ) -> list[Note]:
        return self.family._remarks(space.params(point), bse, self.nobs)

    def check_cf(self, values: Array, params: Array) -> None:
        """Refuse values that no characteristic function takes; the first is at τ ≈ 0."""
        at = checks.format_params(self.names, params)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The characteristic function of {self.family._label} is not finite at the "
                f"starting values {at}. Change them, or guard the function at τ = 0."
            )
        origin = values[..., 0].ravel()
        worst = origin[np.abs(origin - 1).argmax()]
        if abs(worst - 1) > 1e-6 or np.abs(values).max() > 1 + 1e-6:
            raise ValueError(
                f"{self.family._label} does not give a characteristic function at {at}: it "
                f"must be 1 at τ = 0 (it is {worst:.4g}) and never above 1 in modulus (it "
                f"reaches {np.abs(values).max():.4g}). Return E exp(iτ'x), not its logarithm."
            )


class UnconditionalMoments(FamilyMoments):
    """The empirical characteristic function of the rows of `values`, less the model's.

    The values are centred on their median: that turns each moment by a constant phase,
    which changes no inner product and keeps the angles small.
    """

    def load(self, values: Array) -> None:
        """Take the rows and scale the nodes to them."""
        self.nobs, self.index_dimension = values.shape
        sample = values
        if self.index_dimension == 1:
            sample = scaling.thinned(values[:, 0], 20_000)[:, None]
        self._sample, self.centre = sample, np.median(sample, axis=0)
        self.nodes = self._scaled_nodes(sample)
        self.allow_for_rounding(self.centre, self.nodes)
        self.width, self.finite = 2 * len(self.nodes.weights), self.measure._finite
        self.check_size("Use fewer nodes.")
        self._take(values)

    def _scaled_nodes(self, sample: Array) -> Nodes:
        nodes = self.measure._nodes(self.index_dimension, mirrored=True)
        if not self.measure._follows_data:
            return nodes
        whitener = scaling.robust_whitener(sample)
        nodes = nodes.mapped(whitener)
        if self.index_dimension == 1:
            # On a lattice the function is periodic, and half a period holds all of it.
            step = scaling.lattice_step(sample[:, 0], 1 / whitener[0, 0])
            excess = step * nodes.points.max() / np.pi
            if excess > 1:
                nodes = nodes._replace(points=nodes.points / excess)
        return nodes

    def _take(self, values: Array) -> None:
        self.values = values - self.centre
        self.__dict__.pop("_waves", None)
        self._empirical = fourier.mean_wave_features(self.values, self.nodes)

    def on_values(self, values: Array) -> Self:
        """A copy on other rows, with the same nodes."""
        result = copy.copy(self)
        result._take(values)
        return result

    @abstractmethod
    def cf(self, tau: Array, params: Array) -> Array:
        """The model's function of the rows at (k, d) frequencies."""

    def centred_cf(self, tau: Array, params: Array) -> Array:
        return self.cf(tau, params) * np.exp(-1j * (tau @ self.centre))

    @cached_property
    def _turn(self) -> Array:
        return np.exp(-1j * (self.nodes.points @ self.centre)) * np.sqrt(self.nodes.weights)

    def expected(self, params: Array) -> Array:
        values = self.cf(self.nodes.points, params) * self._turn
        return np.concatenate([values.real, values.imag])

    @cached_property
    def _waves(self) -> Array:
        checks.check_memory(
            "The features of every row", self.nobs * self.width, "Use CGMM's defaults."
        )
        return fourier.wave_features(self.values, self.nodes)

    def residuals(self, params: Array) -> Array:
        return self._waves - self.expected(params)

    def mean(self, params: Array) -> Array:
        return self._empirical - self.expected(params)

    def magnitude(self, params: Array) -> float:
        # Each row has length one, so no pass over the rows is needed.
        mean = self.mean(params)
        return float(np.sqrt(1 - self._empirical @ self._empirical + mean @ mean))

    def sample_operator(self, params: Array, centered: bool) -> Array:
        total = np.zeros((self.width, self.width))
        for rows in row_blocks(self.nobs, self.width):
            small = rows.stop - rows.start == self.nobs
            waves = self._waves if small else fourier.wave_features(self.values[rows], self.nodes)
            block = waves - self._empirical
            total += block.T @ block
        mean = self.mean(params)
        return total / self.nobs + (0 if centered else np.outer(mean, mean))

    def contraction(self, cotangent: Array) -> Callable[[Array], float]:
        total = cotangent.sum(axis=0)
        return lambda params: -float(total @ self.expected(params))

    def evaluate(self, params: Array, tau: Array) -> Array:
        return np.exp(1j * (self.values + self.centre) @ tau.T) - self.cf(tau, params)

    def index_path(self, count: int) -> tuple[Array, Array]:
        positions = np.linspace(0, 5, count + 1)[1:]
        whitener = scaling.robust_whitener(self._sample)
        tau = np.outer(positions, whitener.sum(axis=1) / np.sqrt(self.index_dimension))
        return (tau[:, 0] if self.index_dimension == 1 else positions), tau

    def refined(self) -> Moments:
        result = copy.copy(self)
        result.measure = self.measure._doubled(self.index_dimension)
        result.__dict__.pop("_turn", None)
        result.load(self.values + self.centre)
        return result


class IndependentMoments(UnconditionalMoments):
    """Independent draws from a law."""

    family: Law
    has_model_operator = True
    default_operator = "model"

    def __init__(
        self, family: Law, values: Array, parameters: tuple[Parameter, ...], measure: Measure | None
    ) -> None:
        super().__init__(family, parameters, measure)
        self.load(values)
        self.use_chart(drop_single_column(self._sample))
        self._starts = family._starts(drop_single_column(self._sample))
        origin = np.zeros((1, self.index_dimension))
        with np.errstate(all="ignore"):
            probe = self.cf(np.vstack([origin, self.nodes.points]), self._starts[0])
        self.check_cf(probe, self._starts[0])

    def cf(self, tau: Array, params: Array) -> Array:
        return self.family._cf(drop_single_column(tau), params)

    def model_operator(self, params: Array) -> Array:
        return fourier.wave_covariance(lambda tau: self.centred_cf(tau, params), self.nodes)

    def simulated(self, params: Array, rng: np.random.Generator) -> Moments:
        return self.on_values(as_columns(self.family._draw(params, self.nobs, rng)))
