"""The moment function at single indices τ, which plots and the multiplier show."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np

from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.numerics.arrays import Array


class Indexed(ABC):
    """Moments that can be evaluated anywhere in their index set."""

    #: The columns of the index τ; zero for a finite basis.
    index_dimension: int

    @abstractmethod
    def evaluate(self, params: Array, tau: Array) -> Array:
        """The moment function at (k, index_dimension) indices.

        The shape is (nobs, k), or (nobs, k, equations) for several equations.
        """

    @abstractmethod
    def index_path(self, count: int) -> tuple[Array, Array]:
        """A line through the index set for plots: positions on it, and its indices."""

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
        if np.iscomplexobj(tau):
            raise ValueError("tau must be real: the moments are indexed by real frequencies.")
        points = np.array(tau, dtype=float, ndmin=1)
        points = points.reshape(-1, 1) if dimension == 1 and points.ndim == 1 else points
        if points.shape[-1] != dimension or points.ndim > 2:
            raise ValueError(f"tau must have shape (k, {dimension}); got {points.shape}.")
        return points.reshape(-1, dimension)

    def as_multiplier(self, values: Array) -> Array:
        """The multiplier of the user's moments, from that combination of `evaluate`."""
        return values


def as_indexed(moments: Moments) -> Indexed:
    if not isinstance(moments, Indexed):
        raise NotImplementedError("These moments have no index τ to evaluate them at.")
    return moments


def pointwise_means(linear: Linearization, tau: Array, estimated: bool) -> tuple[Array, Array]:
    """Means and standard errors, (k, equations), for real and imaginary parts separately.

    With `estimated` the errors allow for the part of each mean that the fit took away.
    """
    estimate, params = linear.minimum, linear.params
    moments, dependence = estimate.moments, linear.dependence or estimate.operator
    influence = (
        -moments.features(params) @ (linear.projection.inverse @ linear.root).T
        if estimated
        else None
    )

    def parts(params: Array, points: Array) -> Array:
        values = np.ascontiguousarray(as_indexed(moments).evaluate(params, points), dtype=complex)
        return values.reshape(moments.nobs, -1).view(float)

    def mean(points: Array, params: Array) -> Array:
        return parts(params, points).mean(axis=0)

    means, errors = [], []
    # A few indices at a time, so that the memory does not grow with their number.
    for points in np.array_split(tau, max(min(moments.nobs // 10_000, len(tau)), 1)):
        rows = parts(params, points)
        means.append(rows.mean(axis=0))
        size = np.sqrt(np.mean(rows**2, axis=0))
        if influence is not None:
            slopes = estimate.space.derivative(partial(mean, points), estimate.point, 1e-4)
            rows = rows + influence @ slopes.T
        rows = rows - rows.mean(axis=0)
        variances = np.mean(rows**2, axis=0)
        if dependence.across_rows:
            variances = np.diag(dependence.long_run(rows)).clip(0)
        # Where the fit sets a mean to zero there is nothing to standardise.
        errors.append(
            np.sqrt(variances * (variances > 1e-10 * size**2) * moments.inflation / moments.nobs)
        )
    shape = -1, int(np.prod(as_indexed(moments).evaluate(params, tau[:1]).shape[2:]))
    return np.concatenate(means).view(complex).reshape(shape), np.concatenate(errors).view(
        complex
    ).reshape(shape)
