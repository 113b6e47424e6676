"""The one interface through which every estimator sees a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, row_blocks, row_products
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Weights
from sm_cgmm.core.search.parameters import Chart, Parameter
from sm_cgmm.core.search.solvers import Stopping
from sm_cgmm.core.search.space import Space


class Moments(ABC):
    """Real features f_t(θ) = Z_t ⊗ r_t(θ) whose dot products are those of L²(π).

    A subclass sets `nobs`, `width` and `parameters` and defines `residuals` (the r_t)
    and `starts`. The rest has defaults, which it overrides for speed or to offer more.
    """

    nobs: int
    width: int
    parameters: tuple[Parameter, ...]
    instruments: Array | None = None
    #: If set, instrument i multiplies only the first `depths[i]` residuals.
    depths: Array | None = None
    chart: Chart | None = None
    #: Where each row stood in the user's data; None for simulated rows.
    positions: Array | None = None
    #: The columns of the index τ; zero when there is no index.
    index_dimension = 0
    #: Whether there are finitely many moments, so that α may be zero.
    finite = False
    linear = False
    has_model_operator = False
    can_simulate = False
    #: Whether the features are instruments times errors, whose signs can be flipped.
    residual_based = False
    #: Whether the order of the rows matters to the model.
    time_series = False
    #: If the model itself makes the rows correlated, by how many dates they overlap.
    overlap: int | None = None
    default_operator = "cov"
    default_kernel = "bartlett"
    #: The variance of the mean over what the rows alone imply, from simulation noise.
    inflation = 1.0
    #: The forward-difference step, as a share of each parameter's scale.
    step = 1e-7
    #: How many quarter-decades the default α may fall below its rule of thumb.
    alpha_steps = 12

    @abstractmethod
    def residuals(self, params: Array) -> Array:
        """The r_t, shape (nobs, width)."""

    @abstractmethod
    def starts(self) -> list[Array]:
        """One or more starting values."""

    @abstractmethod
    def default_alpha(self, operator: str, rows: float) -> float:
        """α over the largest eigenvalue squared, for so many independent rows."""

    @abstractmethod
    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines for the summary."""

    @property
    def size(self) -> int:
        if self.depths is not None:
            return int(self.depths.sum())
        return self.width * (1 if self.instruments is None else self.instruments.shape[1])

    def selected(self, products: Array) -> Array:
        """The features among the products (..., instruments, width)."""
        if self.depths is None:
            return products.reshape(*products.shape[:-2], -1)
        return products[..., np.arange(self.width) < self.depths[:, None]]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def dates(self) -> Array | None:
        """Each row's place in time, if some places are empty."""
        positions = self.positions
        if positions is None or positions[-1] - positions[0] + 1 == len(positions):
            return None
        return positions

    def check_size(self, remedy: str) -> None:
        checks.check_count("features", self.size, checks.MAX_FEATURES, remedy)

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        """The features of these rows, given all the residuals."""
        if self.instruments is None:
            return residuals[rows]
        if self.depths is None:
            return row_products(self.instruments[rows], residuals[rows])
        columns = zip(self.instruments[rows].T, self.depths)
        return np.hstack([column[:, None] * residuals[rows, :depth] for column, depth in columns])

    def average(self, residuals: Array) -> Array:
        """The mean of the features, given the residuals."""
        if self.instruments is None:
            return residuals.mean(axis=0)
        return self.selected(self.instruments.T @ residuals) / self.nobs

    def features(self, params: Array) -> Array:
        """All the f_t, shape (nobs, size)."""
        checks.check_memory(
            "The features of every row, which this option or estimator keeps at once,",
            self.nobs * self.size,
            "Use CGMM with its default operator and covariance, or fewer nodes.",
        )
        return self.expand(self.residuals(params))

    def mean(self, params: Array) -> Array:
        return self.average(self.residuals(params))

    def magnitude(self, params: Array) -> float:
        """The root mean square length of the features."""
        squares = np.sum(self.residuals(params) ** 2, axis=1)
        if self.instruments is not None:
            squares *= np.einsum("ij,ij->i", self.instruments, self.instruments)
        return float(np.sqrt(squares.mean()))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        """The derivative of the mean; quicker and rougher if `mean` at `point` is given."""
        step = self.step if mean is not None else self.step ** (2 / 3)
        return space.derivative(self.mean, point, step, mean)

    def sample_operator(self, params: Array, centered: bool) -> Array:
        """The mean of f_t f_t', a block of rows at a time."""
        residuals = self.residuals(params)
        total = np.zeros((self.size, self.size))
        for rows in row_blocks(self.nobs, self.size):
            block = self.expand(residuals, rows)
            total += block.T @ block
        total /= self.nobs
        if centered:
            mean = self.average(residuals)
            total -= np.outer(mean, mean)
        return total

    def contraction(self, cotangent: Array) -> Callable[[Array], float]:
        """θ ↦ Σ_t cotangent_t'f_t(θ), up to a constant and without forming the f_t."""
        if self.instruments is not None:
            count = self.instruments.shape[1]
            if self.depths is None:
                stacked = cotangent.reshape(self.nobs, count, self.width)
                cotangent = np.einsum("ti,tij->tj", self.instruments, stacked)
            else:
                parts = np.split(cotangent, np.cumsum(self.depths)[:-1], axis=1)
                cotangent = np.zeros((self.nobs, self.width))
                for column, part in zip(self.instruments.T, parts):
                    cotangent[:, : part.shape[1]] += column[:, None] * part
        return lambda params: float(np.vdot(cotangent, self.residuals(params)))

    def stopping(self, asked: Stopping) -> Stopping:
        """The stopping rule, no tighter than the noise in the moments allows."""
        return asked

    def model_operator(self, params: Array) -> Array:
        """The covariance of the features that the model implies."""
        raise NotImplementedError

    def simulated(self, params: Array, rng: np.random.Generator) -> "Moments":
        """The same moments on a sample drawn from the model."""
        raise NotImplementedError

    def evaluate(self, params: Array, tau: Array) -> Array:
        """The moment function itself at (k, index_dimension) indices.

        The shape is (nobs, k), or (nobs, k, equations) for several equations.
        """
        raise NotImplementedError

    def indices(self, tau: Any) -> Array:
        """What a user gives as τ, as (k, index_dimension)."""
        dimension = self.index_dimension
        if (tau is None) != (dimension == 0):
            raise ValueError(
                f"Give tau, of shape (k, {dimension})."
                if dimension
                else "A linear or constant basis has no frequencies. Leave tau out."
            )
        if tau is None:
            return np.empty((0, 0))
        points = np.array(tau, dtype=float, ndmin=1)
        points = points.reshape(-1, 1) if dimension == 1 and points.ndim == 1 else points
        if points.shape[-1] != dimension or points.ndim > 2:
            raise ValueError(f"tau must have shape (k, {dimension}); got {points.shape}.")
        return points.reshape(-1, dimension)

    def as_multiplier(self, values: Array) -> Array:
        """The multiplier of the user's moments, from that combination of `evaluate`."""
        return values

    def index_path(self, count: int) -> tuple[Array, Array]:
        """A line through the index set for plots: positions on it, and its indices."""
        raise NotImplementedError(
            "These moments have no index τ to plot against: the basis is finite."
        )

    def recalibrated(self, params: Array) -> "Moments | None":
        """A copy scaled for these estimates, or None if the scaling suits them."""
        return None

    def refined(self) -> "Moments":
        """A copy with twice as many quadrature nodes."""
        raise ValueError("These moments use no quadrature nodes, so there are none to double.")

    def canonical(self, params: Array) -> Array:
        return params

    def undefined(self, on_bound: Collection[str]) -> dict[str, str]:
        return {}

    def remarks(
        self, space: Space, point: Array, bse: Array, weights: Weights | None
    ) -> list[Note]:
        """What this kind of model has to say about a fit."""
        return []

    def observed(self) -> Array | None:
        """What `fitted` predicts, if the model predicts anything."""
        return None

    def fitted(self, params: Array) -> Array:
        raise NotImplementedError

    def errors(self, params: Array) -> Array:
        """The residuals that a user expects to see."""
        observed = self.observed()
        if observed is None:
            raise NotImplementedError
        return observed - self.fitted(params)
