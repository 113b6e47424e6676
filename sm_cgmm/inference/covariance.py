"""The covariance of the estimates, and which parameters have none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.regularization import Spectrum, Weights
from sm_cgmm.estimation.estimate import Estimate, weighting_root
from sm_cgmm.tuning.bandwidth import with_bandwidth


@dataclass(frozen=True)
class Projection:
    """The least-squares geometry of a weighted Jacobian.

    `inverse` maps weighted moments to coordinates and `axes` span its range. `null`
    holds the directions, as columns, along which the moments do not change.
    """

    inverse: Array
    axes: Array
    null: Array

    @classmethod
    def of(cls, jacobian: Array, scale: Array, on_bound: Array, tol: float) -> "Projection":
        """Coordinates on a bound are held there if they would make others singular."""
        norms = np.linalg.norm(jacobian * scale, axis=0)
        used = norms > tol * norms.max()
        for _ in range(2):
            axes, singular, directions = np.linalg.svd(
                jacobian[:, used] * (scale[used] / norms[used]),
                full_matrices=len(jacobian) < used.sum(),
            )
            rank = int(np.sum(singular > tol * singular.max(initial=0)))
            involved = np.zeros(len(scale), dtype=bool)
            involved[used] = np.abs(directions[rank:]).max(axis=0, initial=0) > 1e-3
            if not (involved & on_bound).any():
                break
            used &= ~(involved & on_bound)
        else:
            return cls.of(jacobian * used, scale, np.zeros_like(on_bound), tol)
        basis = np.zeros((len(scale), len(directions)))
        basis[used] = directions.T * (scale[used] / norms[used])[:, None]
        inverse = (basis[:, :rank] / singular[:rank]) @ axes[:, :rank].T
        null = np.hstack([basis[:, rank:] * norms.max(), np.diag(scale)[:, ~used]])
        return cls(inverse, axes[:, :rank], null)


class Linearization:
    """The first-order behaviour of an estimate: its covariance and the null laws of tests.

    `covariance` is how the features' covariance is estimated, or None for the matrix
    formula, which trusts the operator behind the weights.
    """

    def __init__(
        self, estimate: Estimate, covariance: Dependence | None, forward: bool = False
    ) -> None:
        self.estimate, self.params = estimate, estimate.params
        moments, space = estimate.moments, estimate.space
        # Forward differences lose digits that no bootstrap draw needs, at half the cost.
        self.jacobian = moments.jacobian(
            space, estimate.point, moments.mean(self.params) if forward else None
        )
        if not np.isfinite(self.jacobian).all():
            raise np.linalg.LinAlgError(
                "The moments are not finite beside the estimates, so there are no standard "
                "errors. Give bounds that keep the parameters where the model is defined."
            )
        self.on_bound = space.on_bound(estimate.point)
        root = weighting_root(moments, estimate.weights)
        self.root = np.eye(moments.size) if root is None else root
        self.projection = self._project(self.root)
        if covariance is None and estimate.weights is None:
            covariance = estimate.operator
        if covariance is not None:
            scores = (self.projection.inverse @ self.root).T
            covariance = with_bandwidth(covariance, moments, self.params, scores)
        self.dependence = covariance

    @property
    def row_dependence(self) -> Dependence:
        """The correlation between rows that the covariance, or else the operator, allows for."""
        dependence, operator = self.dependence, self.estimate.operator
        if dependence is None or (operator.across_rows and not dependence.across_rows):
            return operator
        return dependence

    def _project(self, root: Array) -> Projection:
        tol = 1e-11 if self.estimate.moments.linear else 1e-7
        return Projection.of(root @ self.jacobian, self.estimate.space.scale, self.on_bound, tol)

    @cached_property
    def feature_covariance(self) -> Array:
        """The covariance of the features at the estimate, by the chosen method."""
        dependence = self.dependence or self.estimate.operator
        return self.estimate.moments.operator(self.params, dependence)

    @cached_property
    def current_weights(self) -> Weights:
        """The weights from the operator at the estimate."""
        weights = self.estimate.weights
        assert weights is not None
        if self.estimate.weights_are_current:
            return weights
        spectrum = Spectrum.of(self.feature_covariance, self.estimate.moments.classical)
        return spectrum.weights(weights.alpha, weights.regularization)

    @property
    def trusts_weights(self) -> bool:
        """Whether the chosen covariance is of the kind that the weights invert."""
        if self.estimate.weights is None:
            return False
        return (
            self.dependence is None or self.dependence.kind == self.estimate.operator.kind == "cov"
        )

    def weighted_covariance(self, weights: Weights | None) -> Array:
        """W^½ S W^½, the covariance of √n times the weighted mean of the features."""
        if weights is None:
            factors = np.diag(self.root)
            return self.feature_covariance * np.outer(factors, factors)
        if self.trusts_weights:
            return np.diag(weights.shares)
        return weights.root @ self.feature_covariance @ weights.root.T

    def residual_covariance(self, transform: Array, covariance: Array) -> Array:
        """The covariance of transform @ (weighted mean at the estimate).

        `transform` is the diagonal of a matrix and `covariance` that of the weighted mean
        at the true parameters.
        """
        axes = self.projection.axes
        left = covariance - axes @ (axes.T @ covariance)
        return (left - (left @ axes) @ axes.T) * np.outer(transform, transform)

    def residual_eigenvalues(self, transform: Array, covariance: Array) -> Array:
        """The eigenvalues of `residual_covariance`: the weights of the χ² law."""
        left = self.residual_covariance(transform, covariance)
        diagonal = np.diag(left)
        matters = diagonal > 1e-10 * np.max(np.diag(covariance) * transform**2)
        if not matters.any():
            return np.empty(0)
        values = np.linalg.eigvalsh(left[np.ix_(matters, matters)])
        return values[values > 1e-9 * values[-1]]

    @cached_property
    def _coordinates(self) -> tuple[Array, Projection]:
        nobs, free = self.estimate.moments.nobs, len(self.estimate.point)
        if self.dependence is None:
            projection = self._project(self.current_weights.root)
            return projection.inverse @ projection.inverse.T / nobs, projection
        scores = self.projection.inverse @ self.root
        factor = self.dependence.small_sample_factor(nobs, free) / nobs
        return factor * scores @ self.feature_covariance @ scores.T, self.projection

    @cached_property
    def derivative(self) -> Array:
        return self.estimate.space.public_derivative(self.estimate.point)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the reported parameters, before any is marked as undefined."""
        matrix = self.derivative @ self._coordinates[0] @ self.derivative.T
        return (matrix + matrix.T) / 2

    def variances(self) -> Array:
        """The diagonal of `covariance`, for many draws: it decomposes no operator if it can."""
        weights, scale = self.estimate.weights, self.estimate.space.scale
        if (
            weights is None
            or weights.regularization != "tikhonov"
            or weights.alpha == 0
            or self.dependence is not None
            or self.estimate.weights_are_current
            or self.projection.null.size
            or self.estimate.moments.classical is not None
        ):
            return np.diag(self.covariance)
        # K (K² + α)⁻¹ is the real part of (K + i√α)⁻¹.
        operator, jacobian = self.feature_covariance, self.jacobian * scale
        shifted = operator + 1j * np.sqrt(weights.alpha) * np.eye(len(operator))
        information = jacobian.T @ np.linalg.solve(shifted, jacobian).real
        derivative = self.derivative * scale
        solved = np.linalg.solve(information, derivative.T)
        return np.sum(derivative * solved.T, axis=1) / self.estimate.moments.nobs

    @cached_property
    def unidentified(self) -> Array:
        """Which reported parameters change along a direction that the moments ignore."""
        size = np.abs(self.derivative * self.estimate.space.scale)
        space, null = self.estimate.space, self._coordinates[1].null
        null = null / np.abs(null / space.scale[:, None]).max(axis=0, initial=1e-300)
        moved = np.abs(self.derivative @ null).max(axis=1, initial=0)
        return moved > 1e-4 * size.max(axis=1) + 1e-300
