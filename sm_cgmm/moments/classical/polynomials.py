"""The powers u and uu' of a standardised observation: their means and covariances.

Each function takes a row for each distribution, so one row serves independent draws.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from sm_cgmm.core.arrays import Array

# In standard deviations. It balances truncation and rounding in a second difference.
_STEP = 2e-3


@functools.lru_cache
def _pairs(dimension: int) -> tuple[Array, ...]:
    return np.triu_indices(dimension)


def powers(values: Array) -> Array:
    """Each u_i, and then each u_i u_j with i ≤ j."""
    first, second = _pairs(values.shape[1])
    return np.hstack([values, values[:, first] * values[:, second]])


def standardized(cumulants: Sequence[Array], centre: Array, scale: Array) -> list[Array]:
    """The cumulants of u = (x − centre) / scale, for a `scale` of shape (n, d)."""
    result, units = [], np.ones(len(scale))
    for order, tensor in enumerate([cumulants[0] - centre, *cumulants[1:]]):
        units = units[..., None] / scale.reshape(len(scale), *[1] * order, -1)
        result.append(tensor * units)
    return result


def expected(cumulants: Sequence[Array]) -> Array:
    """The mean of the `powers`, from two cumulants."""
    first, second = _pairs(cumulants[0].shape[1])
    result = powers(cumulants[0])
    result[:, -len(first) :] += cumulants[1][:, first, second]
    return result


def covariance(cumulants: Sequence[Array]) -> Array:
    """The covariance of the `powers`, from four cumulants."""
    mean, second, third, fourth = cumulants
    count, dimension = mean.shape
    i, j = _pairs(dimension)
    a, b = i[:, None], j[:, None]
    squares = fourth[:, a, b, i, j] + second[:, a, i] * second[:, b, j]
    squares += second[:, a, j] * second[:, b, i]
    across = third[:, :, i, j]
    central = np.block([[second, across], [across.swapaxes(1, 2), squares]])
    # u_i u_j is the product of the errors, plus each mean times the other's error.
    loadings = np.tile(np.eye(dimension + len(i)), (count, 1, 1))
    places = dimension + np.arange(len(i))
    loadings[:, places, i] += mean[:, j]
    loadings[:, places, j] += mean[:, i]
    return loadings @ central @ loadings.swapaxes(1, 2)


def wave_covariance(
    cf: Callable[[Array], Array], points: Array, scale: Array, means: Array, first_step: float
) -> Array:
    """The covariance (n, 2k, powers) of cos τ'z and sin τ'z with the powers of z / `scale`.

    `cf` maps (k, d) frequencies to the function of z, (n, k). Its derivatives are the means
    of the products. `means` are those of the powers. `first_step` suits a first difference of
    `cf`, and is long for data far from zero, whose phases lose digits.
    """
    dimension, step = points.shape[1], max(_STEP, 2 * first_step**0.5)
    i, j = _pairs(dimension)
    axes, mixed = np.eye(dimension), i != j
    directions = np.vstack([axes, (axes[i] + axes[j])[mixed]]) * step / scale
    shifts = np.vstack([np.zeros(dimension), directions, -directions])
    values = cf((shifts[:, None] + points).reshape(-1, dimension))
    values = values.reshape(len(values), len(shifts), -1)
    here, (up, down) = values[:, :1], np.split(values[:, 1:], 2, axis=1)
    bends = (2 * here - up - down) / step**2
    products = bends[:, i]
    products[:, mixed] = (bends[:, dimension:] - bends[:, i[mixed]] - bends[:, j[mixed]]) / 2
    slopes = (up[:, :dimension] - down[:, :dimension]) * (-0.5j / step)
    result = np.concatenate([slopes, products], axis=1) - means[:, :, None] * here
    return np.concatenate([result.real, result.imag], axis=2).swapaxes(1, 2)
