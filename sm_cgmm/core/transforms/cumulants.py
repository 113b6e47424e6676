"""Cumulant tensors from their values along directions, or from a characteristic function."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from sm_cgmm.core.arrays import Array, outer_powers

_RADIUS = 0.25
_POINTS = 8


class NoCumulants(ValueError):
    """The law has no cumulants of the order that was asked for."""


@functools.lru_cache
def directions(dimension: int, order: int) -> Array:
    """Vectors u on which the values of a symmetric form of up to this order determine it."""
    choices = itertools.combinations_with_replacement(range(dimension), order)
    return np.array([np.bincount(choice, minlength=dimension) for choice in choices]) / order


@functools.lru_cache
def _polarization(dimension: int, order: int, degree: int) -> Array:
    return np.linalg.pinv(outer_powers(directions(dimension, order), degree)[-1]).T


def from_directions(values: Sequence[Array], spreads: Array) -> list[Array]:
    """Tensors from the cumulants (n, directions) of u'(x / spreads), of orders 1, 2, ..."""
    dimension, order = len(spreads), len(values)
    tensors, units = [], np.ones(())
    for degree, along in enumerate(values, 1):
        units = np.multiply.outer(units, spreads)
        flat = along @ _polarization(dimension, order, degree)
        tensors.append(flat.reshape(-1, *units.shape) * units)
    return tensors


def from_cf(cf: Callable[[Array], Array], centre: Array, spreads: Array, order: int) -> list[Array]:
    """Cumulants from a polynomial through log ψ near zero.

    `cf` maps (k, d) frequencies to (n, k) values; `centre` (n, d) and `spreads` (d,) are
    rough. Two radii must give the same answer, as they do only if the cumulants exist.
    """
    along = directions(len(spreads), order) / spreads
    nodes = np.cos((np.arange(_POINTS) + 0.5) * np.pi / (2 * _POINTS))[::-1]
    even = np.linalg.inv(nodes[:, None] ** (2 * np.arange(1, _POINTS + 1)))
    odd = np.linalg.inv(nodes[:, None] ** (2 * np.arange(_POINTS) + 1))

    def attempt(radius: float) -> list[Array]:
        tau = (along[:, None] * radius * nodes[:, None]).reshape(-1, len(spreads))
        values = (cf(tau) * np.exp(-1j * centre @ tau.T)).reshape(-1, len(along), _POINTS)
        size, phase = np.log(np.abs(values)), np.unwrap(np.angle(values))
        series = [phase @ odd[0], -size @ even[0], -phase @ odd[1], size @ even[1]]
        return [math.factorial(k) * series[k - 1] / radius**k for k in range(1, order + 1)]

    radius, wide = _RADIUS, attempt(_RADIUS)
    spread = np.sqrt(np.median(np.abs(wide[1])))
    if 0 < spread < 0.5:
        # The law is far narrower than the data, and so near zero its shape is rounding error.
        radius /= spread
        wide = attempt(radius)
    for _ in range(6):
        narrow = attempt(radius / 2)
        size = np.abs(narrow[1])
        errors = [
            np.abs(a - b) / (size ** (k / 2) + np.abs(b))
            for k, (a, b) in enumerate(zip(wide, narrow), 1)
        ]
        if np.max(errors) < 1e-5:
            tensors = from_directions(wide, spreads)
            return [tensors[0] + centre, *tensors[1:]]
        radius, wide = radius / 2, narrow
    raise NoCumulants(
        "The characteristic function is not smooth at zero, so there are no cumulants of "
        f"order {order}, as for a stable distribution. Use CGMM, which needs no moments, "
        "or give the family its cumulants."
    )


def from_moments(raw: Sequence[Array]) -> list[Array]:
    """Cumulant tensors from the symmetric tensors of raw moments, of orders 1, 2, ..."""
    along = directions(len(raw[0]), len(raw))
    moments = [power @ tensor.ravel() for power, tensor in zip(outer_powers(along, len(raw)), raw)]
    values: list[Array] = []
    for k, moment in enumerate(moments):
        values.append(
            moment - sum(math.comb(k, j) * values[j] * moments[k - 1 - j] for j in range(k))
        )
    return [
        tensor[0] for tensor in from_directions([v[None] for v in values], np.ones(len(raw[0])))
    ]


def to_raw_moments(values: Sequence[float]) -> list[float]:
    """The raw moments of one variable, of orders 1, 2, ..., from its cumulants."""
    raw = [1.0]
    for k in range(len(values)):
        raw.append(sum(math.comb(k, j) * values[j] * raw[k - j] for j in range(k + 1)))
    return raw[1:]


def of_mixture(weights: Sequence[float], parts: Sequence[Sequence[float]]) -> list[float]:
    """The first four cumulants of a mixture of variables with the cumulants `parts`."""
    mean = sum(weight * part[0] for weight, part in zip(weights, parts))
    central = [to_raw_moments([part[0] - mean, *part[1:]]) for part in parts]
    _, second, third, fourth = np.dot(weights, central)
    return [mean, second, third, fourth - 3 * second**2]
