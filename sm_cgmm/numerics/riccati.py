"""The Riccati and cumulant equations of an affine jump-diffusion."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import integrate, linalg

from sm_cgmm.numerics import cumulants
from sm_cgmm.numerics.arrays import Array

_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Jump:
    """Jumps at the rate `intensity` @ (1, x), of size N(mean, cov) + exponential × Exp(1)."""

    intensity: Array
    mean: Array
    cov: Array
    exponential: Array


@dataclass(frozen=True)
class Coefficients:
    """With y = (1, x): the drift is y @ `drift` and the variance Σ_j y_j `variance`[j]."""

    drift: Array
    variance: Array
    jumps: list[Jump] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return self.drift.shape[1]

    def non_negative(self) -> Array:
        """Which components drive a variance or an intensity."""
        drives = np.count_nonzero(self.variance[1:], axis=(1, 2)) > 0
        for jump in self.jumps:
            drives = drives | (jump.intensity[1:] != 0)
        return drives

    def with_jumps(self) -> tuple[Array, Array]:
        """`drift` and `variance`, with what the jumps add to them."""
        drift, shocks = self.drift.astype(float), self.variance.astype(float)
        for jump in self.jumps:
            size = jump.mean + jump.exponential
            square = jump.cov + np.outer(size, size) + np.outer(jump.exponential, jump.exponential)
            drift += np.outer(jump.intensity, size)
            shocks += np.multiply.outer(jump.intensity, square)
        return drift, shocks

    @property
    def is_level_and_variance(self) -> bool:
        """Whether `level_exponent` applies."""
        if self.dimension != 2 or self.drift[1].any() or not self.drift[2, 1] < 0:
            return False
        return not (self.variance[1].any() or self.variance[0, 1].any()) and not any(
            j.intensity[1] or j.mean[1] or j.cov[1].any() or (j.exponential[1] and j.intensity[2])
            for j in self.jumps
        )

    def violation(self) -> str | None:
        """A breach of the conditions of Duffie, Filipović and Schachermayer (2003)."""
        positive = self.non_negative()
        for place, matrix in enumerate([*self.variance, *(jump.cov for jump in self.jumps)]):
            name = "variance_const" if place == 0 else f"variance_slope[{place - 1}]"
            name = name if place <= self.dimension else "the cov of a jump"
            spreads = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
            shape = matrix / np.outer(spreads, spreads)
            if not np.allclose(shape, shape.T) or np.linalg.eigvalsh(shape)[0] < -1e-9:
                return f"{name} is not symmetric and positive semidefinite"
            others = positive & (np.arange(self.dimension) != place - 1)
            if np.diag(matrix)[others].any():
                return f"{name} lets a component that drives a variance turn negative"
        for i in np.flatnonzero(positive):
            pushes = np.delete(self.drift[:, i], i + 1)
            if (pushes < 0).any() or self.drift[1:, i][~positive].any():
                return f"the drift of component {i} can be negative when it is at zero"
            if any(jump.mean[i] < 0 or jump.exponential[i] < 0 for jump in self.jumps):
                return f"a jump can make component {i} negative"
        if any((jump.intensity < 0).any() for jump in self.jumps):
            return "the intensity of a jump is negative"
        return None


@np.errstate(all="ignore")  # a step that is too long overflows, and is then shortened
def _solve(slope: Callable[[Array], Array], start: Array) -> Array:
    """The solution at time 1, or NaN if it explodes before."""
    solver = integrate.DOP853(
        lambda time, flat: slope(flat.reshape(start.shape)).ravel(),
        0.0,
        start.ravel(),
        1.0,
        first_step=0.3,
        rtol=_TOLERANCE,
        atol=_TOLERANCE * 1e-2,
    )
    for _ in range(20_000):
        if solver.status != "running":
            break
        solver.step()
    return solver.y.reshape(start.shape) * (1 if solver.status == "finished" else np.nan)


def _below_one(tail: Array) -> Array:
    """E exp(tail × Exp(1)) is infinite for a real tail from 1 on, where its formula is not.

    Just short of 1, rounding error would stall the solver.
    """
    return np.where((tail.real > 0.9999) & (np.abs(tail.imag) < 1e-9), np.nan, tail)


def _log_ratio(x: Array) -> Array:
    """log(1 + x) / x. NumPy's complex log1p loses digits, and SciPy's is slow."""
    x = x + 1e-100
    size = np.log1p(x.real * (2 + x.real) + x.imag**2) / 2
    return (size + 1j * np.arctan2(x.imag, 1 + x.real)) / x


def level_exponent(model: Coefficients, tau: Array, dt: Any) -> tuple[Array, Array]:
    """A and B in closed form (Heston 1993; Duffie, Pan and Singleton 2000).

    Nothing depends on the first component. The second reverts, and any jumps in it are
    exponential and arrive at a constant rate.
    """
    z, w, drift, variance = 1j * tau[..., 0], 1j * tau[..., 1], model.drift, model.variance
    normals = [z * (jump.mean[0] + jump.cov[0, 0] / 2 * z) for jump in model.jumps]
    own, a = (z * (drift[j, 0] + variance[j, 0, 0] / 2 * z) for j in (0, 2))
    for jump, normal in zip(model.jumps, normals):
        if not jump.exponential[1]:
            tail = _below_one(jump.exponential[0] * z)
            change = (np.expm1(normal) + tail) / (1 - tail)
            own, a = own + jump.intensity[0] * change, a + jump.intensity[2] * change
    # B' = a − bB + cB² is written around its stable root, so that nothing overflows
    # and the principal logarithm is the right branch.
    b, c = -drift[2, 1] - variance[2, 0, 1] * z, variance[2, 1, 1] / 2
    rate = np.sqrt(b**2 - 4 * a * c)
    root, lost = 2 * a / (b + rate), -np.expm1(-rate * dt)
    carried = (w - root) * lost / rate
    constant = (own + drift[0, 1] * root) * dt + drift[0, 1] * carried * _log_ratio(-c * carried)
    for jump, normal in zip(model.jumps, normals):
        if size := jump.exponential[1]:
            first = 1 - _below_one(jump.exponential[0] * z + size * w)
            last = first + size * (w - root)
            bend = carried * (size * rate - c * last) / first
            integral = (dt + size * carried / first * _log_ratio(bend)) / last
            constant = constant + jump.intensity[0] * (np.exp(normal) * integral - dt)
    slope = root + (w - root) * (1 - lost) / (1 - c * carried)
    return constant, np.stack([np.broadcast_to(z, slope.shape), slope], axis=-1)


def _quadratic_terms(variances: Array) -> list[tuple[int, int, int, Array]]:
    """(j, a, b, c): row j of the equations has c B_a B_b, with a c for each of the `variances`."""
    halves = np.triu(variances) * (1 - np.eye(variances.shape[-1]) / 2)
    return [(j, a, b, halves[:, j, a, b, None]) for j, a, b in np.argwhere(halves.any(axis=0))]


def exponents(models: Sequence[Coefficients], tau: Array, dt: Any) -> tuple[Array, Array]:
    """A and B of each model, for all the frequencies (..., d) at once, each over its own time.

    On a few frequencies a step costs hardly more for several nearby models than for one.
    """
    if all(model.is_level_and_variance for model in models):
        constants, slopes = zip(*(level_exponent(model, tau, dt) for model in models))
        return np.array(constants), np.array(slopes)
    drifts = np.array([model.drift for model in models], dtype=float)
    variances, shape = np.array([model.variance for model in models]), (len(models), *tau.shape)
    if not (np.isfinite(drifts).all() and np.isfinite(variances).all()):
        return np.full(shape[:-1], np.nan + 0j), np.full(shape, np.nan + 0j)
    times = np.broadcast_to(dt, tau.shape[:-1]).ravel()
    loadings = 1j * tau.reshape(len(times), -1).T
    # In these units every unknown is of order one, so that one tolerance suits them all.
    units = np.r_[1.0, np.abs(loadings).mean(axis=1)]
    units[units == 0] = units.max()
    # The units and the longest time go into the coefficients, which saves passes over the unknowns.
    longest = times.max()
    shares, rates = None if times.min() == longest else times / longest, longest / units
    drifts *= np.outer(rates, units[1:])
    terms = [
        (row, first, second, factors * (rates[row] * units[1 + first] * units[1 + second]))
        for row, first, second, factors in _quadratic_terms(variances)
    ]
    jumps = [(place, jump) for place, model in enumerate(models) for jump in model.jumps]

    def slope(scaled: Array) -> Array:
        change = (drifts @ scaled[:, 1:].view(float)).view(complex)
        for row, first, second, factors in terms:
            product = scaled[:, 1 + first] * scaled[:, 1 + second]
            product.view(float)[:] *= factors
            change[:, row] += product
        for place, jump in jumps:
            b = scaled[place, 1:] * units[1:, None]
            normal = jump.mean @ b + np.sum(b * (jump.cov @ b), axis=0) / 2
            tail = _below_one(jump.exponential @ b)
            change[place] += np.outer(
                jump.intensity * rates, (np.expm1(normal) + tail) / (1 - tail)
            )
        if shares is not None:
            change *= shares
        return change

    start = np.vstack([np.zeros(len(times)), loadings]) / units[:, None]
    solution = _solve(slope, np.tile(start, (len(models), 1, 1)).copy()) * units[:, None]
    return solution[:, 0].reshape(shape[:-1]), solution[:, 1:].swapaxes(1, 2).reshape(shape)


@functools.lru_cache
def _convolution(order: int) -> Array:
    """Which pairs of powers add up to each power."""
    powers = np.arange(1, order + 1)
    return (powers[:, None] == np.add.outer(powers, powers).ravel()).astype(float)


def _series_product(left: Array, right: Array) -> Array:
    """The product of power series with no constant term; axis 0 runs over powers from 1."""
    pairs = (left[:, None] * right).reshape(len(left) ** 2, -1)
    return (_convolution(len(left)) @ pairs).reshape(np.broadcast_shapes(left.shape, right.shape))


def _series_transform(series: Array, weights: list[float]) -> Array:
    total, power = np.zeros_like(series), series
    for weight in weights:
        total, power = total + weight * power, _series_product(power, series)
    return total


def mean_and_covariance(
    coefficients: Coefficients, state: Array, dt: Array, spreads: Array
) -> list[Array]:
    """The first two conditional cumulants, which solve one linear differential equation."""
    count = coefficients.dimension
    drift, shocks = coefficients.with_jumps()
    # The unknowns are 1, the mean and the covariance, as a row and in units of the spreads.
    units, identity = np.r_[1.0, spreads, np.outer(spreads, spreads).ravel()], np.eye(count)
    generator, known = np.zeros((len(units), len(units))), count + 1
    generator[:known, 1:] = np.hstack([drift, shocks.reshape(known, -1)])
    generator[known:, known:] = np.kron(drift[1:], identity) + np.kron(identity, drift[1:])
    if not np.isfinite(generator).all():
        return [np.full(state.shape, np.nan), np.full((*state.shape, count), np.nan)]
    ratios = units[:, None] / units
    times, which = (dt[:1], None) if np.ptp(dt) == 0 else np.unique(dt, return_inverse=True)
    flows = (linalg.expm(times[:, None, None] * (generator * ratios)) / ratios)[:, :known, 1:]
    if which is None:
        values = flows[0, 0] + state @ flows[0, 1:]
    else:
        values = flows[which, 0] + np.einsum("tj,tjk->tk", state, flows[which, 1:])
    return [values[:, :count], values[:, count:].reshape(-1, count, count)]


def cumulant_tensors(
    coefficients: Coefficients, state: Array, dt: Array, spreads: Array, order: int
) -> list[Array]:
    """Conditional cumulants, from the Riccati equations expanded in powers of τ."""
    if order == 2:
        return mean_and_covariance(coefficients, state, dt, spreads)
    along = cumulants.directions(len(spreads), order) / spreads
    times, which = np.unique(dt, return_inverse=True)
    units = np.r_[1.0, 1 / spreads]
    halves = coefficients.variance.reshape(len(units), -1).T / 2
    inverse_factorials = [1 / math.factorial(k) for k in range(1, order + 1)]

    def slope(scaled: Array) -> Array:
        b = (scaled * units)[..., 1:]
        squares = _series_product(b[..., None], b[..., None, :]).reshape(*b.shape[:-1], -1)
        change = b @ coefficients.drift.T + squares @ halves
        for jump in coefficients.jumps:
            normal = b @ jump.mean + _series_product(b, b @ jump.cov).sum(axis=-1) / 2
            normal = _series_transform(normal, inverse_factorials)
            tail = _series_transform(b @ jump.exponential, [1.0] * order)
            change += (normal + tail + _series_product(normal, tail))[..., None] * jump.intensity
        return change * times[:, None, None] / units

    start = np.zeros((order, len(times), len(along), len(units)))
    start[0, ..., 1:] = along
    series = _solve(slope, start / units) * units
    points = np.column_stack([np.ones(len(state)), state])
    values = [
        np.einsum("tuj,tj->tu", term[which], points) / weight
        for term, weight in zip(series, inverse_factorials)
    ]
    return cumulants.from_directions(values, spreads)
