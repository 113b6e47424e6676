"""The expansion of a log density in its cumulants (Jiang and Knight 2010, equation 2.5).

Tensors of order k are held flat, as (n, d**k).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sm_cgmm.core.arrays import Array, outer_powers, row_products


def _contracted(tensor: Array, other: Array) -> Array:
    """The last indices of `tensor` summed against all those of `other`."""
    return np.einsum("tij,tj->ti", tensor.reshape(len(tensor), -1, other.shape[1]), other)


def _precision(covariance: Array) -> Array:
    """The inverses, or NaN where a search has strayed to a matrix that is no covariance."""
    if covariance.shape[1] == 1:
        return np.where(covariance > 0, 1 / covariance, np.nan)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.full(covariance.shape, np.nan)
    return np.linalg.inv(covariance)


def gaussian_deviance(outcome: Array, mean: Array, covariance: Array) -> float:
    precision, errors = _precision(covariance), outcome - mean
    squares = np.einsum("ti,tij,tj->", errors, precision, errors)
    return float(squares - np.linalg.slogdet(precision)[1].sum())


def _coefficients(cumulants: Sequence[Array]) -> list[Array]:
    """The b_k of log f = constant + Σ_k b_k · (x − mean)^k."""
    count, dimension = cumulants[0].shape
    precision, covariance = _precision(cumulants[1]), cumulants[1].reshape(count, -1)
    terms = [np.zeros((count, dimension)), -precision.reshape(count, -1) / 2]
    for order, tensor in enumerate(cumulants[2:], 3):
        if dimension == 1:
            tensor = tensor.reshape(count, 1) * precision[:, 0] ** order
        else:
            for _ in range(order):
                tensor = tensor.reshape(count, dimension, -1).swapaxes(1, 2) @ precision
        terms.append(tensor.reshape(count, -1) / math.factorial(order))
        terms[order - 3] -= math.comb(order, 2) * _contracted(terms[-1], covariance)
    return terms


def centred_log_density(
    outcome: Array, cumulants: Sequence[Array]
) -> Callable[[Sequence[Array]], Array]:
    """A function of nearby cumulants whose derivative is the score less its mean.

    The mean is taken under `cumulants`. Each power of the error enters less its central
    moment, so the result has conditional mean zero however it is differentiated.
    """
    count, mean = len(outcome), cumulants[0]
    central = [0 * mean, *(tensor.reshape(count, -1) for tensor in cumulants[1:])]
    if len(central) == 4:
        # The coefficients are symmetric, so one pairing can stand for all three.
        central[3] = central[3] + 3 * row_products(central[1], central[1])
    surprises = [a - b for a, b in zip(outer_powers(outcome - mean, len(central)), central)]
    higher = zip(_coefficients(cumulants)[1:], surprises)
    slope = sum(k * _contracted(term, lower) for k, (term, lower) in enumerate(higher, 2))

    def value(near: Sequence[Array]) -> Array:
        total = -np.einsum("ti,ti->t", near[0] - mean, slope)
        for term, surprise in zip(_coefficients(near), surprises):
            total += np.einsum("ti,ti->t", term, surprise)
        return total

    return value
