"""The regularised inverse of a covariance operator."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array

_RANK_TOLERANCE = 1e-13
_NO_VARIANCE = 1e-10


@dataclass(frozen=True)
class Relative:
    """A regularisation parameter that does not depend on the units of the data.

    Parameters
    ----------
    value : float
        α divided by the square of the largest eigenvalue of the covariance operator; above zero.

    See Also
    --------
    CGMM.select_alpha

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.Laplace().simulate([5, 2], 1000, rng=0)
    >>> model = cg.CGMM(x, family=cg.families.Laplace())
    >>> model.fit(alpha=cg.Relative(1e-4)).params.round().tolist()
    [5.0, 2.0]
    """

    value: float

    def __post_init__(self) -> None:
        checks.positive_number("The value of Relative", self.value)


class Classical(NamedTuple):
    """The first `size` features are classical moments, which α does not damp.

    If the features are `standardized`, each classical one and the largest eigenvalue of
    the continuum would have unit variance under homoskedasticity.
    """

    size: int
    standardized: bool = False


def _leading(operator: Array, least: float) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(operator)
    rank = int(np.sum(values > least))
    return values[::-1][:rank], np.ascontiguousarray(vectors[:, ::-1][:, :rank])


@dataclass(frozen=True)
class Spectrum:
    """Combinations of the features, `vectors`, that are uncorrelated with variances `values`.

    Without a classical block they are the eigenvectors of the operator, largest first. With
    one, the first `undamped` span that block, and the others are the eigenvectors of the
    continuum less its regression on the block. That is the limit of giving the block an
    infinite weight.
    """

    values: Array
    vectors: Array
    undamped: int = 0
    #: The largest eigenvalue of the continuum, if it is not the first of the `values`.
    largest: float | None = None

    @classmethod
    def of(cls, operator: Array, classical: Classical | None = None) -> "Spectrum":
        """Decompose an operator, leaving out the directions that are rounding error."""
        if not np.isfinite(operator).all():
            raise np.linalg.LinAlgError(
                "The covariance operator is not finite at the preliminary estimate. "
                "Give start_params or bounds that keep the moments finite."
            )
        if not np.diag(operator).max() > 0:
            raise np.linalg.LinAlgError(
                "The moments have no variance: the model fits every observation exactly, "
                "so there is nothing to weigh or test. Check that endog is not a function "
                "of the regressors."
            )
        if classical is not None:
            return cls._with_block(operator, classical)
        values, vectors = _leading(operator, 0.0)
        rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
        return cls(values[:rank], np.ascontiguousarray(vectors[:, :rank]))

    @classmethod
    def _with_block(cls, operator: Array, classical: Classical) -> "Spectrum":
        size = classical.size
        block, cross, rest = operator[:size, :size], operator[:size, size:], operator[size:, size:]
        if classical.standardized:
            values, axes = _leading(block, -np.inf)
            # Leaving out a direction with no variance would lose its Jacobian too.
            values, largest = np.where(values > _NO_VARIANCE, values, 1.0), 1.0
        else:
            scales = np.sqrt(np.diag(block).clip(1e-300))
            values, axes = _leading(block / np.outer(scales, scales), _NO_VARIANCE)
            axes = axes / scales[:, None]
            largest = float(np.linalg.eigvalsh(rest)[-1]) if len(rest) else 1.0
        slopes = (axes / values) @ (axes.T @ cross)
        added, directions = _leading(rest - cross.T @ slopes, _RANK_TOLERANCE * largest)
        vectors = np.block(
            [[axes, -slopes @ directions], [np.zeros((len(rest), len(values))), directions]]
        )
        return cls(np.r_[values, added], vectors, len(values), largest)

    @property
    def unit(self) -> float:
        """The largest eigenvalue squared, which a relative α is a share of."""
        return float(self.largest or self.values[0]) ** 2

    def damping(self, alpha: float) -> Array:
        """α for each direction."""
        return np.where(np.arange(len(self.values)) < self.undamped, 0.0, alpha)

    def absolute(self, alpha: float | Relative) -> float:
        """α in the papers' sense."""
        if isinstance(alpha, Relative):
            return alpha.value * self.unit
        return alpha

    def weights(self, alpha: float, regularization: str) -> "Weights":
        """The weighting operator for this α."""
        squares, damping = self.values**2, self.damping(alpha)
        if regularization == "cutoff":
            inverse = np.where(squares > damping, 1 / self.values, 0.0)
        else:
            inverse = self.values / (squares + damping)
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

    @property
    def resolvent(self) -> Array:
        """1/(μ + i√α), whose real part is Tikhonov's inverse; for a cut-off, that inverse."""
        if self.regularization == "cutoff":
            return self.inverse.astype(complex)
        return 1 / (self.spectrum.values + 1j * np.sqrt(self.spectrum.damping(self.alpha)))

    def resolved(self, vectors: Array) -> Array:
        """R times a vector or matrix, where W = Re R and dW = −Re R dK R."""
        axes, factors = self.spectrum.vectors, self.resolvent
        return (axes * (factors if factors.imag.any() else factors.real)) @ (axes.T @ vectors)

    def slopes(self, left: Array, right: Array) -> Array:
        """The derivative of left'W right in each entry of the operator."""
        axes = self.spectrum.vectors
        return axes @ (self.sensitivity() * np.outer(left @ axes, right @ axes)) @ axes.T

    def sensitivity(self) -> Array:
        """Γ with V'dW V = Γ ∘ (V'dK V): the divided differences of the filter."""
        values, inverse = self.spectrum.values, self.inverse
        if self.regularization == "tikhonov":
            return -np.outer(self.resolvent, self.resolvent).real
        kept = inverse > 0
        across = kept[:, None] != kept
        gaps = np.where(across, values[:, None] - values, 1.0)
        return np.where(across, (inverse[:, None] - inverse) / gaps, -np.outer(inverse, inverse))
