"""The one interface through which every estimator sees a model: residuals, and their products."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np

from sm_cgmm.gmm.dependence import Dependence, Homoskedastic, Implied, Independent
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, chosen_columns, mean_products, row_blocks, row_products
from sm_cgmm.numerics.parameters import Parameter, Space
from sm_cgmm.numerics.regularization import Classical, Spectrum


class Products:
    """Features that are the residuals themselves."""

    def __init__(self, size: int) -> None:
        self.size = size

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        """The features of these rows, given all the residuals."""
        return residuals[rows]

    def average(self, residuals: Array) -> Array:
        """The mean of the features."""
        return residuals.mean(axis=0)

    def squares(self, residuals: Array) -> Array:
        """The square length of each row's features, or a bound on it."""
        return np.einsum("ij,ij->i", residuals, residuals)

    def adjoint(self, weights: Array) -> Array:
        """Weights on the residuals that give the same sum as these do on the features."""
        return weights

    def times(self, residuals: Array, matrix: Array) -> Array:
        """The features times a matrix, without all the features at once."""
        blocks = row_blocks(len(residuals), self.size)
        return np.concatenate([self.expand(residuals, rows) @ matrix for rows in blocks])

    def take(self, rows: Array) -> "Products":
        """The products of a resample."""
        return self

    def by_feature(self, values: Array) -> Array:
        """A value for each residual, repeated for each feature that it enters."""
        return values

    def pooled(self, residuals: Array) -> Array:
        """The covariance of the features if that of the residuals is the same in every row."""
        owners = self.by_feature(np.arange(residuals.shape[1]))
        return (residuals.T @ residuals / len(residuals))[np.ix_(owners, owners)]


class Kronecker(Products):
    """Every instrument times every residual."""

    def __init__(self, instruments: Array, width: int) -> None:
        self.instruments, self.width = instruments, width
        self.size = instruments.shape[1] * width

    def selected(self, products: Array) -> Array:
        """The features among the products (..., instruments, width)."""
        return products.reshape(*products.shape[:-2], -1)

    @cached_property
    def places(self) -> Array:
        """The instrument in each feature."""
        count = self.instruments.shape[1]
        return self.selected(np.broadcast_to(np.arange(count)[:, None], (count, self.width)))

    @cached_property
    def owners(self) -> Array:
        """The residual in each feature."""
        return self.by_feature(np.arange(self.width))

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        return row_products(self.instruments[rows], residuals[rows])

    def average(self, residuals: Array) -> Array:
        return self.selected(self.instruments.T @ residuals) / len(residuals)

    def squares(self, residuals: Array) -> Array:
        lengths = np.einsum("ij,ij->i", self.instruments, self.instruments)
        return super().squares(residuals) * lengths

    def adjoint(self, weights: Array) -> Array:
        stacked = weights.reshape(len(weights), -1, self.width)
        return np.einsum("ti,tij->tj", self.instruments, stacked)

    def pulls(self, matrix: Array) -> Array:
        """What multiplies each residual in the features times `matrix`: (n, width, columns)."""
        pulls = np.empty((matrix.shape[1], self.width, len(self.instruments)), matrix.dtype)
        for residual in range(self.width):
            own = self.owners == residual
            instruments = chosen_columns(self.instruments, self.places[own])
            np.matmul(matrix[own].T, instruments.T, out=pulls[:, residual])
        return pulls.T

    def times(self, residuals: Array, matrix: Array) -> Array:
        if self.width > 1:
            return super().times(residuals, matrix)
        pulls = self.pulls(matrix)[:, 0]
        return np.multiply(pulls, residuals, out=pulls)

    def take(self, rows: Array) -> Products:
        result = copy.copy(self)
        result.instruments = self.instruments[rows]
        vars(result).pop("_gram", None)
        return result

    def by_feature(self, values: Array) -> Array:
        return self.selected(np.broadcast_to(values, (self.instruments.shape[1], self.width)))

    @cached_property
    def _gram(self) -> Array:
        gram = self.instruments.T @ self.instruments / len(self.instruments)
        return gram[np.ix_(self.places, self.places)]

    def pooled(self, residuals: Array) -> Array:
        return super().pooled(residuals) * self._gram

    def pooled_rows(self, residuals: Array, left: Array, right: Array) -> Array:
        """Each row's influence on left'`pooled` right, by its instruments and by its residuals."""
        pulls, count = self.pulls(np.column_stack([right, left])), len(residuals)
        own, others = pulls[:, :, 0], pulls[:, :, 1:]
        means = np.einsum("te,tfp->efp", own, others) / count
        rows = np.einsum("tf,tfp->tp", own @ (residuals.T @ residuals / count), others)
        return (rows + np.einsum("te,efp,tf->tp", residuals, means, residuals)).real


class Stacked(Kronecker):
    """Each instrument times the residual of the equation that `owners` gives it."""

    def __init__(self, instruments: Array, width: int, owners: Array) -> None:
        super().__init__(instruments, width)
        self.owners, self.size = owners, len(owners)

    def selected(self, products: Array) -> Array:
        return products[..., np.arange(self.size), self.owners]

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        errors = residuals[rows]
        return self.instruments[rows] * (errors if self.width == 1 else errors[:, self.owners])

    def adjoint(self, weights: Array) -> Array:
        return (self.instruments * weights) @ np.eye(self.width)[self.owners]


class Truncated(Kronecker):
    """Instrument i times the first `depths[i]` residuals."""

    def __init__(self, instruments: Array, depths: Array) -> None:
        super().__init__(instruments, int(depths.max()))
        self.depths, self.size = depths, int(depths.sum())

    def selected(self, products: Array) -> Array:
        return products[..., np.arange(self.width) < self.depths[:, None]]

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        columns = zip(self.instruments[rows].T, self.depths)
        return np.hstack([column[:, None] * residuals[rows, :depth] for column, depth in columns])

    def adjoint(self, weights: Array) -> Array:
        parts = np.split(weights, np.cumsum(self.depths)[:-1], axis=1)
        total = np.zeros((len(weights), self.width))
        for column, part in zip(self.instruments.T, parts):
            total[:, : part.shape[1]] += column[:, None] * part
        return total


class Moments(ABC):
    """Real features f_t(θ) whose dot products are those of L²(π).

    A subclass sets `nobs`, `parameters` and `products`, and defines `residuals`. The mean,
    the Jacobian and the operator follow from those; it overrides them only for speed.
    """

    nobs: int
    parameters: tuple[Parameter, ...]
    products: Products
    #: Where each row stood in the user's data; None for simulated rows.
    positions: Array | None = None
    #: Whether there are finitely many moments, so that α may be zero.
    finite = False
    linear = False
    #: False if they are smoothed steps, whose second derivatives are mostly noise.
    smooth = True
    #: Whether the residuals are the user's own function, which may be rounded or may jump.
    unchecked = False
    has_model_operator = False
    #: Whether that operator is simulated, and so has no derivative in the parameters.
    noisy_operator = False
    #: If the model itself makes the rows correlated, by how many dates they overlap.
    overlap: int | None = None
    #: The variance of the mean over what the rows alone imply, from simulation noise.
    inflation = 1.0
    #: The forward-difference step, as a share of each parameter's scale.
    step = 1e-7
    #: The leading features that α does not damp.
    classical: Classical | None = None
    #: The root of the first step's weights, or its diagonal. By default the features weigh alike.
    first_root: Array | None = None
    #: The same for the overidentification test of an augmented family.
    test_root: Array | None = None
    #: Features of imagined rows, for directions in which the real ones cannot show a variance.
    imagined_rows: Array | None = None

    #: Whether the rows are residuals times instruments, so that the wild bootstrap suits them.
    of_errors = False

    @abstractmethod
    def residuals(self, params: Array) -> Array:
        """What `products` turns into the features, a row for each observation."""

    @property
    def size(self) -> int:
        return self.products.size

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

    def features(self, params: Array) -> Array:
        """All the f_t, shape (nobs, size)."""
        checks.check_memory(
            "The features of every row, which this option or estimator keeps at once,",
            self.nobs * self.size,
            "Use CGMM with its default operator and covariance, or fewer nodes.",
        )
        return self.products.expand(self.residuals(params))

    def mean(self, params: Array) -> Array:
        return self.products.average(self.residuals(params))

    def magnitude(self, params: Array) -> float:
        """The root mean square length of the features."""
        return float(np.sqrt(self.products.squares(self.residuals(params)).mean()))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        """The derivative of the mean; quicker and rougher if `mean` at `point` is given."""
        step = self.step if mean is not None else self.step ** (2 / 3)
        return space.derivative(self.mean, point, step, mean)

    def widened(self, params: Array) -> Self:
        """Those whose derivative estimates the expected one, which differ only if not `smooth`."""
        return self

    def conditioned(self, space: Space) -> Space:
        """The coordinates in which these moments lose the fewest digits."""
        return space

    def rescaled(self, params: Array) -> "Moments | None":
        """Other moments on a scale that suits this first step, or None if these do."""
        return None

    def with_first_weights(self, root: Array) -> "Moments":
        """A copy with this `first_root`, which is for the moments as the user knows them."""
        result = copy.copy(self)
        result.first_root = root
        return result

    @property
    def listed(self) -> list[str]:
        """The names of those moments."""
        return [f"column {place} of momcond" for place in range(self.size)]

    def leverage_factors(self, params: Array, scores: Array, dependence: Dependence) -> Array:
        """What restores to each row's influence what the fit took out, shape (nobs or 1, 1)."""
        return np.full((1, 1), (1 - len(scores) / self.nobs) ** -dependence.leverage)

    def absorbed(self, dependence: Dependence) -> int:
        """The degrees of freedom that absorbed effects take."""
        return 0

    def flipped(self, params: Array) -> Array:
        """The residuals whose signs the wild bootstrap draws."""
        return self.residuals(params)

    def contraction(self, cotangent: Array) -> Callable[[Array], float]:
        """θ ↦ Σ_t cotangent_t'f_t(θ), up to a constant and without forming the f_t."""
        weights = self.products.adjoint(cotangent)
        return lambda params: float(np.vdot(weights, self.residuals(params)))

    def features_times(self, params: Array, matrix: Array) -> Array:
        """Each f_t'matrix, without forming the f_t."""
        return self.products.times(self.residuals(params), matrix)

    def row_gradients(self, space: Space, point: Array, direction: Array) -> Array:
        """The derivative of each f_t'direction, shape (nobs, coordinates)."""
        pulls = self.products.adjoint(np.broadcast_to(direction, (self.nobs, self.size)))
        return space.derivative(
            lambda params: np.einsum("tj,tj->t", pulls, self.residuals(params)),
            point,
            self.step ** (2 / 3),
        )

    def weighted_jacobian(self, space: Space, point: Array, weights: Array) -> Array:
        """The derivative of the mean of weights_t f_t."""
        return space.derivative(
            lambda params: self.products.average(self.residuals(params) * weights[:, None]),
            point,
            self.step ** (2 / 3),
        )

    def first_step_rows(self, left: Array, right: Array) -> Array | float:
        """Each row's influence on left'W right, if the first step's W is estimated."""
        return 0.0

    def through_nuisance(self, rows: Array, scores: Array) -> Array:
        """The rows' influence, with what they do through anything estimated beforehand."""
        return rows

    def imagined_rows_for(self, params: Array, rows: Array) -> Array | None:
        """The `imagined_rows` of a resample of these rows."""
        return self.imagined_rows

    def sample_operator(self, params: Array, centered: bool) -> Array:
        """The mean of f_t f_t', a block of rows at a time."""
        residuals = self.residuals(params)
        total = mean_products(partial(self.products.expand, residuals), self.nobs)
        if centered:
            mean = self.products.average(residuals)
            total -= np.outer(mean, mean)
        return total

    def model_operator(self, params: Array) -> Array:
        """The covariance of the features that the model implies."""
        raise NotImplementedError

    def operator(self, params: Array, dependence: Dependence) -> Array:
        """The covariance of √n times the mean of the features."""
        if isinstance(dependence, Homoskedastic):
            return self.products.pooled(self.residuals(params))
        if isinstance(dependence, Implied):
            matrix = self.model_operator(params)
        elif isinstance(dependence, Independent):
            matrix = self.sample_operator(params, dependence.centered)
        else:
            matrix = dependence.long_run(self.features(params))
        if self.imagined_rows is not None:
            matrix = matrix + self.imagined_rows.T @ self.imagined_rows / self.nobs
        return self.inflation * matrix

    def implied_rows(self, params: Array, left: Array, right: Array) -> Array | float:
        """Each row's influence on left'K right, for an operator K that is not their mean square."""
        return 0.0

    def error_factors(self, params: Array) -> Array:
        """What multiplies each standard error, for a known bias in small samples."""
        return np.ones(len(params))

    def spectrum(self, params: Array, dependence: Dependence) -> Spectrum:
        return Spectrum.of(self.operator(params, dependence), self.classical)
