"""Mean reversion, and Ornstein-Uhlenbeck processes: Vasicek's, with jumps, and the double one."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from sm_cgmm.families.base import without_jumps
from sm_cgmm.families.data import Transitions
from sm_cgmm.families.predictive import Conditional
from sm_cgmm.families.processes.affine import AffineProcess
from sm_cgmm.families.processes.base import Sampled
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.cumulants import as_tensors
from sm_cgmm.numerics.inversion import ByRow, Inverted
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, positive
from sm_cgmm.numerics.scaling import robust_spread


def decay_integral(rate: Any, dt: Any) -> Any:
    """∫₀^dt exp(−rate s) ds, accurate as the rate goes to zero."""
    return -np.expm1(-rate * dt) / rate


def drift_chart(kappa: int, mean: int, origin: float = 0.0) -> Chart:
    """κ (mean − origin) in place of the mean, which runs off as κ goes to zero."""

    def to_working(params: Array) -> Array:
        point = params.copy()
        point[mean] = params[kappa] * (params[mean] - origin)
        return point

    def to_public(point: Array) -> Array:
        params = point.copy()
        params[mean] = origin + point[mean] / point[kappa]
        return params

    return Chart(to_working, to_public, (mean,))


def mean_reversion_start(
    before: Array, after: Array, dt: Array, square_root: bool = False
) -> tuple[float, float, Array]:
    """κ, the mean, and innovations per unit of time and of √state, by least squares."""
    step, centre = float(dt.mean()), float(before.mean())
    size = np.sqrt(dt * (before + 0.1 * centre if square_root else 1.0))
    design = np.column_stack([dt, (centre - before) * dt]) / size[:, None]
    level, pull = np.linalg.lstsq(design, (after - before) / size, rcond=None)[0]
    reversion = float(np.clip(pull * step, 1 / len(dt), 0.95))
    kappa, mean = -np.log1p(-reversion) / step, centre + level * step / reversion
    if square_root:
        mean = max(mean, 0.1 * centre)
    weight = decay_integral(kappa, dt)
    errors = after - before - kappa * (mean - before) * weight
    variance = decay_integral(2 * kappa, dt)
    if square_root:
        variance = weight * (before * np.exp(-kappa * dt) + kappa * mean * weight / 2)
    return kappa, mean, errors / np.sqrt(variance)


def unit_root_notes(reversion: float, nobs: int) -> list[Note]:
    """A caution when the sample spans few half-lives; `reversion` is per step."""
    if reversion * nobs > 10:
        return []
    text = (
        "The process is close to a unit root: the sample spans only "
        f"{max(reversion, 0) * nobs / np.log(2):.1f} half-lives. Like maximum likelihood, the "
        "fit then overstates the speed of reversion, and the intervals for that speed and "
        "the mean cover less often than they claim."
    )
    return [Note(text)]


class MeanReverting(AffineProcess):
    """A process with the parameters `kappa` and `mean`."""

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        if not isinstance(getattr(self, "dt", None), float):
            return []
        return unit_root_notes(params[self.param_names.index("kappa")] * self._interval(), nobs)

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        if "kappa" in on_bound:
            return {"mean": "kappa may be zero, and then there is no mean to revert to"}
        return {}


def _recursion(first: float, slopes: Array, shocks: Array) -> Array:
    values = np.empty((len(shocks), 1))
    for place, (slope, shock) in enumerate(zip(slopes.tolist(), shocks.tolist())):
        values[place, 0] = first = slope * first + shock
    return values


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True, eq=False)
class Vasicek(Sampled, MeanReverting):
    r"""Vasicek's model: the Ornstein-Uhlenbeck process.

    .. math::

        dx_t = \kappa (\theta - x_t)\, dt + \sigma\, dW_t,

    with κ = ``kappa``, θ = ``mean`` and σ = ``sigma``. The default fit is conditional maximum
    likelihood.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    CIR, CKLS, VasicekJumps

    References
    ----------
    Vasicek, O. (1977). An equilibrium characterization of the term structure.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Vasicek(dt=1 / 12)
    >>> family.param_names
    ['kappa', 'mean', 'sigma']
    >>> family.simulate([0.5, 0.05, 0.02], 100, rng=0).shape
    (100,)
    """

    _nearly_normal = _gaussian = _analytic = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return positive("kappa"), Parameter("mean"), positive("sigma")

    @staticmethod
    def _diffusion(params: Array, dt: Any) -> tuple[Any, Any, Any]:
        """The constant and slope of the conditional mean, and the variance."""
        kappa, mean, sigma = params[:3]
        shift = kappa * mean * decay_integral(kappa, dt)
        return shift, np.exp(-kappa * dt), sigma**2 * decay_integral(2 * kappa, dt)

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        shift, slope, variance = self._diffusion(params, dt)
        s = tau[..., 0]
        return 1j * s * shift - s**2 * variance / 2, (1j * s * slope)[..., None]

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        shift, slope, variance = self._diffusion(params, data.dt)
        values = [shift + slope * data.state[:, 0], variance, 0 * variance, 0 * variance]
        return as_tensors(values[:order])

    def _shocks(self, params: Array, steps: Array, rng: Generator) -> Array:
        shift, _, variance = self._diffusion(params, steps)
        return shift + np.sqrt(variance) * rng.standard_normal(len(steps))

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        return _recursion(first[0], np.exp(-params[0] * steps), self._shocks(params, steps, rng))

    def _first_state(self, params: Array, rng: Generator) -> Array:
        return self._shocks(params, np.array([40 / params[0]]), rng)

    def starts(self, data: Transitions) -> list[Array]:
        kappa, mean, errors = mean_reversion_start(data.state[:, 0], data.outcome[:, 0], data.dt)
        return [np.array([kappa, mean, _rms(errors)])]

    def _chart(self, data: Transitions) -> Chart:
        return drift_chart(0, 1, float(data.state.mean()))


@dataclass(frozen=True, eq=False)
class VasicekJumps(Vasicek):
    r"""Vasicek's model with signed exponential jumps.

    .. math::

        dx_t = \kappa (\theta - x_t)\, dt + \sigma\, dW_t + J_t\, dN_t,

    with κ = ``kappa``, θ = ``mean`` and σ = ``sigma``. Jumps arrive at the rate ``intensity``,
    have the mean absolute size ``jump_size`` and go up with ``up_probability``. For upward
    jumps only, fit with ``fixed={"up_probability": 1}``.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    Vasicek, AffineJumpDiffusion

    References
    ----------
    Das, S. R. and Foresi, S. (1996). Exact solutions for bond and option prices with systematic
    jump risk.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.VasicekJumps(dt=1 / 12)
    >>> family.param_names
    ['kappa', 'mean', 'sigma', 'intensity', 'jump_size', 'up_probability']
    >>> family.simulate([0.5, 0.05, 0.02, 2, 0.02, 0.5], 100, rng=0).shape
    (100,)
    """

    _nearly_normal = _gaussian = _analytic = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        jumps = positive("intensity"), positive("jump_size")
        return *super().parameters, *jumps, Parameter("up_probability", 0.0, 1.0)

    @staticmethod
    def _jump_exponent(tau: Array, params: Array, dt: Any) -> Array:
        """The part of log ψ that is due to the jumps, at real or complex frequencies."""
        kappa, _, _, intensity, size, up = params
        forgotten, step = -np.expm1(-kappa * dt), 1j * size * tau
        rise, fall = (special.log1p(forgotten * s / (1 - s)) / kappa for s in (step, -step))
        return intensity * (up * rise + (1 - up) * fall)

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        constant, slope = super()._exponent(tau, params, dt)
        return constant + self._jump_exponent(tau[..., 0], params, dt), slope

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        kappa, _, _, intensity, size, up = params
        tensors = super().cumulants(params, data, order)
        for k, tensor in enumerate(tensors, 1):
            moment = math.factorial(k) * size**k * (2 * up - 1 if k % 2 else 1)
            added = intensity * moment * decay_integral(k * kappa, data.dt)
            tensors[k - 1] = tensor + added.reshape(tensor.shape)
        return tensors

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        shift, slope, variance = self._diffusion(params, data.dt)
        errors = data.outcome[:, 0] - shift - slope * data.state[:, 0]
        strip = -1 / params[4], 1 / params[4]

        def cf(tau: Array, rows: Array) -> Array:
            jumps = self._jump_exponent(tau, params, data.dt[rows, None])
            return np.exp(jumps - variance[rows, None] * tau**2 / 2)

        if np.ptp(data.dt) == 0:
            return [(Inverted(lambda tau: cf(tau, np.array([0]))[0], 0.0, strip), errors)]
        return [(ByRow(cf, 0 * errors, float(errors.std()), lambda row: strip), errors)]

    def _shocks(self, params: Array, steps: Array, rng: Generator) -> Array:
        kappa, _, _, intensity, size, up = params
        rows = np.repeat(np.arange(len(steps)), rng.poisson(intensity * steps))
        signs = np.where(rng.random(len(rows)) < up, 1, -1)
        ages = rng.random(len(rows)) * steps[rows]
        jumps = signs * rng.exponential(size, len(rows)) * np.exp(-kappa * ages)
        return super()._shocks(params, steps, rng) + np.bincount(rows, jumps, len(steps))

    def _nested(self, start: Array) -> dict[str, float]:
        return without_jumps(self.param_names, start)

    def _further_starts(self, data: Transitions) -> list[Array]:
        return self.starts(data, (1.5,), 0.4)

    def starts(
        self, data: Transitions, chances: tuple[float, ...] = (0.05, 0.25), share: float = 0.9
    ) -> list[Array]:
        """For so many jumps in each row, with this `share` of the scale left to the diffusion."""
        kappa, mean, errors = mean_reversion_start(data.state[:, 0], data.outcome[:, 0], data.dt)
        step, sigma = float(data.dt.mean()), share * robust_spread(errors)
        excess = max(_rms(errors) ** 2 - sigma**2, 0.1 * sigma**2)
        tails = errors[np.abs(errors) > 2.5 * sigma]
        up = float(np.clip((np.sum(tails > 0) + 1) / (len(tails) + 2), 0.1, 0.9))
        starts = []
        for chance in chances:
            size = np.sqrt(excess * step / (2 * chance))
            centre = mean - chance / step * size * (2 * up - 1) / kappa
            starts.append(np.array([kappa, centre, sigma, chance / step, size, up]))
        return starts


@dataclass(frozen=True, eq=False)
class DoubleOU(Sampled, AffineProcess):
    r"""The double Ornstein-Uhlenbeck process, for data with the columns y and x.

    .. math::

        dy_t = \kappa (x_t - y_t)\, dt + \sigma\, dW_t, \qquad
        dx_t = -\beta x_t\, dt + \sigma_x\, dB_t,

    with W and B independent. The parameters are ``kappa``, ``sigma``, ``beta`` and ``sigma_x``.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    Vasicek, Latent

    References
    ----------
    Jiang, G. J. and Knight, J. L. (2010). ECF estimation of Markov models where the transition
    density is unknown.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.DoubleOU(dt=1 / 12)
    >>> family.param_names
    ['kappa', 'sigma', 'beta', 'sigma_x']
    >>> family.simulate([2, 0.3, 0.5, 0.2], 100, rng=0).shape
    (100, 2)
    """

    parameters = tuple(map(positive, ("kappa", "sigma", "beta", "sigma_x")))
    dimension = 2
    _nearly_normal = _gaussian = _analytic = True

    @staticmethod
    def _transition(params: Array, dt: Any) -> tuple[Array, Array]:
        """The matrix of the conditional mean and the covariance, exact even at kappa = beta."""
        kappa, sigma, beta, sigma_x = params
        generator = np.zeros((6, 6))
        generator[:2, :2] = [[-kappa, kappa], [0, -beta]]
        generator[2:5, 2:] = [
            [-2 * kappa, 2 * kappa, 0, 1],
            [0, -kappa - beta, kappa, 0],
            [0, 0, -2 * beta, (sigma_x / sigma) ** 2],
        ]
        times, which = np.unique(dt, return_inverse=True)
        flow = linalg.expm(times[:, None, None] * generator)[which.reshape(np.shape(dt))]
        return flow[..., :2, :2], sigma**2 * flow[..., 5][..., [[2, 3], [3, 4]]]

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        slope, covariance = self._transition(params, dt)
        spread = np.einsum("...i,...ij,...j->...", tau, covariance, tau)
        return -spread / 2 + 0j, 1j * np.einsum("...i,...ij->...j", tau, slope)

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        slope, covariance = self._transition(params, data.dt)
        higher = [np.zeros((len(slope), *[2] * k)) for k in range(3, order + 1)]
        return [np.einsum("tij,tj->ti", slope, data.state), covariance, *higher]

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        slopes, covariances = self._transition(params, steps)
        noise = rng.standard_normal((len(steps), 2, 1))
        values = (np.linalg.cholesky(covariances) @ noise)[..., 0]
        for slope, value in zip(slopes, values):
            value += slope @ first
            first = value
        return values

    def _slowest_rate(self, params: Array) -> float:
        return float(params[[0, 2]].min())

    def _first_state(self, params: Array, rng: Generator) -> Array:
        horizon = np.array([40 / self._slowest_rate(params)])
        return self._path(params, np.zeros(2), horizon, rng)[0]

    def starts(self, data: Transitions) -> list[Array]:
        (y, x), (next_y, next_x), step = data.state.T, data.outcome.T, data.dt.mean()

        def rate_and_volatility(gap: Array, change: Array) -> tuple[float, float]:
            pull = np.clip(gap @ change / (gap @ gap), 1 / len(gap), 0.95)
            rate = -np.log1p(-pull) / step
            return rate, _rms(change - pull * gap) / np.sqrt(decay_integral(2 * rate, step))

        first = rate_and_volatility((x + next_x) / 2 - y, next_y - y)
        return [np.array([*first, *rate_and_volatility(-x, next_x - x)])]
