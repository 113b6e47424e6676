"""The regularised inverse of a covariance operator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array

_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Relative:
    """A regularisation parameter that does not depend on the units of the data.

    Parameters
    ----------
    value : float
        α divided by the square of the largest eigenvalue of the covariance operator.
    """

    value: float

    def __post_init__(self) -> None:
        checks.positive_number("The value of Relative", self.value)


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of an operator, largest first, and their eigenvectors."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, operator: Array) -> "Spectrum":
        """Decompose an operator, leaving out the directions that are rounding error."""
        if not np.isfinite(operator).all():
            raise np.linalg.LinAlgError(
                "The covariance operator is not finite at the preliminary estimate. "
                "Give start_params or bounds that keep the moments finite."
            )
        values, vectors = np.linalg.eigh(operator)
        if not values[-1] > 0:
            raise np.linalg.LinAlgError(
                "The moments have no variance: the model fits every observation exactly, "
                "so there is nothing to weigh or test. Check that endog is not a function "
                "of the regressors."
            )
        rank = int(np.sum(values > _RANK_TOLERANCE * values[-1]))
        return cls(values[::-1][:rank], np.ascontiguousarray(vectors[:, ::-1][:, :rank]))

    @property
    def unit(self) -> float:
        """The largest eigenvalue squared, which a relative α is a share of."""
        return float(self.values[0]) ** 2

    def absolute(self, alpha: float | Relative) -> float:
        """α in the papers' sense."""
        if isinstance(alpha, Relative):
            return alpha.value * self.unit
        return alpha

    def weights(self, alpha: float, regularization: str) -> "Weights":
        """The weighting operator for this α."""
        squares = self.values**2
        if regularization == "cutoff":
            inverse = np.where(squares > alpha, 1 / self.values, 0.0)
        else:
            inverse = self.values / (squares + alpha)
        return Weights(self, inverse, alpha, regularization)


@dataclass(frozen=True)
class Weights:
    """W = Σ d_j v_j v_j', with d the `inverse` of the eigenvalues of `spectrum`."""

    spectrum: Spectrum
    inverse: Array
    alpha: float
    regularization: str

    @cached_property
    def root(self) -> Array:
        """R with R'R = W."""
        return (self.spectrum.vectors * np.sqrt(self.inverse)).T

    @property
    def shares(self) -> Array:
        """How much of each direction is used, from 0 to 1."""
        return self.spectrum.values * self.inverse

    @property
    def relative_alpha(self) -> float:
        return self.alpha / self.spectrum.unit

    def apply(self, vectors: Array) -> Array:
        """W times a vector or matrix."""
        return self.root.T @ (self.root @ vectors)

    def plain(self) -> "Weights":
        """W itself, if these weights are its `second_order` form."""
        if self.regularization == "cutoff":
            return self
        return self.spectrum.weights(self.alpha, self.regularization)

    def second_order(self) -> "Weights":
        """2W − WKW: the quadratic form of a GEL criterion with a regularised multiplier."""
        inverse = self.inverse * (2 - self.shares)
        return Weights(self.spectrum, inverse, self.alpha, self.regularization)

    def sensitivity(self) -> Array:
        """Γ with V'dW V = Γ ∘ (V'dK V): the divided differences of the filter."""
        values, inverse = self.spectrum.values, self.inverse
        if self.regularization == "tikhonov":
            denominator = values**2 + self.alpha
            return (self.alpha - np.outer(values, values)) / np.outer(denominator, denominator)
        kept = inverse > 0
        across = kept[:, None] != kept
        gaps = np.where(across, values[:, None] - values, 1.0)
        return np.where(across, (inverse[:, None] - inverse) / gaps, -np.outer(inverse, inverse))
