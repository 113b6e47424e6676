"""The short-rate model of Chan, Karolyi, Longstaff and Sanders (1992)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.families.data import Transitions
from sm_cgmm.families.predictive import Conditional, Forecast
from sm_cgmm.families.processes.base import Sampled
from sm_cgmm.families.processes.gaussian import (
    Vasicek,
    decay_integral,
    drift_chart,
    mean_reversion_start,
)
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.cumulants import as_tensors
from sm_cgmm.numerics.inversion import ByRow
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, positive

_MOMENT_STEPS, _PATH_STEPS = 4, 40
# Where one step moves the diffusion by this share of itself, three cumulants no longer suffice.
_COARSE = 0.3


def _three_cumulants(params: Array, state: Array, dt: Any) -> tuple[Array, Array, Array]:
    """Those of the next value. Over each short step x^(2 gamma) is replaced by a line.

    The line is the regression on x under a lognormal distribution with the current mean and
    variance. The process is then a shifted CIR process, whose cumulants are known.
    """
    kappa, level, sigma, gamma = params
    step, power = dt / _MOMENT_STEPS, 2 * gamma
    decay, weight = np.exp(-kappa * step), decay_integral(kappa, step)
    mean, variance, third = state, np.zeros_like(state), np.zeros_like(state)
    for _ in range(_MOMENT_STEPS):
        pull = kappa * (level - mean) * weight
        middle = mean + pull / 2
        height = sigma**2 * middle**power
        dispersion = (decay * variance + height * weight / 2) / middle**2
        log_ratio = np.log1p(dispersion)
        height = height * np.exp(gamma * (power - 1) * log_ratio)
        slope = height * np.expm1(power * log_ratio) / (dispersion * middle)
        now = height - slope * pull / 2
        ahead = now * kappa * weight + slope * pull
        third = decay**3 * third + slope * weight * (
            3 * decay**2 * variance + weight * (ahead + 3 * decay * now) / 2
        )
        variance = decay**2 * variance + weight * (decay * now + ahead / 2)
        mean = mean + pull
    return mean, variance, third


class _Transition(NamedTuple):
    """A normal variable plus a noncentral gamma one, which has the variance `skewed`."""

    mean: Array
    variance: Array
    skewed: Array
    scale: Array
    #: The share of the gamma variable's mean that is due to its noncentrality.
    share: Array

    @classmethod
    def of(cls, params: Array, state: Array, dt: Any) -> "_Transition":
        mean, variance, third = _three_cumulants(params, state, dt)
        share, gamma = np.exp(-params[0] * dt) * state / mean, max(params[3], 0.5)
        # This split gives the kurtosis of a short step, (20 − 4 / gamma) / 9 × skewness².
        skewed = variance * 3 * gamma / (5 * gamma - 1)
        return cls(mean, variance, skewed, third * (1 + share) / (skewed * (2 + 4 * share)), share)


@dataclass(frozen=True, eq=False)
class CKLS(Sampled):
    r"""The short-rate model of Chan, Karolyi, Longstaff and Sanders.

    .. math::

        dx_t = \kappa (\theta - x_t)\, dt + \sigma x_t^\gamma\, dW_t,

    with κ = ``kappa``, θ = ``mean`` and σ = ``sigma``, and γ = ``gamma`` between 0 and 3.

    The transition has no closed form. `cf` is that of a noncentral gamma variable plus a normal
    one, with the transition's first three cumulants. That is exact for `Vasicek` (γ = 0) and
    `CIR` (γ = ½). The summary warns if `dt` is too long for it.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    sde_simulator : Any drift and diffusion, by simulation.

    References
    ----------
    Chan, K. C., Karolyi, G. A., Longstaff, F. A. and Sanders, A. B. (1992). An empirical
    comparison of alternative models of the short-term interest rate. Journal of Finance 47.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> cg.families.CKLS(dt=1 / 12).param_names
    ['kappa', 'mean', 'sigma', 'gamma']
    """

    parameters = *map(positive, ("kappa", "mean", "sigma")), Parameter("gamma", 0.0, 3.0)
    non_negative = (0,)
    _nearly_normal = True

    def characteristic(self, tau: Array, params: Array, state: Array, dt: float) -> Array:
        mean, variance, skewed, scale, share = _Transition.of(params, state, dt)
        s = tau[:, 0]
        turn = scale * s
        square = turn**2
        # (−log(1 − z) − z) / z² at z = i turn, by its series where the difference loses digits.
        small, safe = square < 1e-4, np.maximum(square, 1e-4)
        real = np.where(small, 1 / 2 - square / 4 + square**2 / 6, np.log1p(square) / (2 * safe))
        series = turn * (1 / 3 - square / 5 + square**2 / 7)
        imaginary = np.where(small, series, (turn - np.arctan(turn)) / safe)
        shape = (1 - share) * (real + 1j * imaginary) + share / (1 + square) * (1 + 1j * turn)
        spread = skewed / (1 + share) * shape + (variance - skewed) / 2
        return np.exp(1j * s * mean - s**2 * spread)

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        mean, variance, skewed, scale, share = _Transition.of(params, data.state[:, 0], data.dt)
        third = 2 * scale * skewed * (1 + 2 * share) / (1 + share)
        fourth = 6 * scale**2 * skewed * (1 + 3 * share) / (1 + share)
        return as_tensors((mean, variance, third, fourth)[:order])

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        """By `characteristic` less its mean, written so that it takes complex frequencies."""
        law = _Transition.of(params, data.state[:, 0], data.dt)
        # A scale of zero is the normal limit, which the formula below would reach as 0 / 0.
        scale = np.maximum(law.scale, 1e-4 * np.sqrt(law.variance))

        def cf(tau: Array, rows: Array) -> Array:
            _, variance, skewed, _, share = (part[rows, None] for part in law)
            z = 1j * scale[rows, None] * tau
            shape = (1 - share) * (-special.log1p(-z) - z) + share * z**2 / (1 - z)
            size = skewed / (1 + share) / scale[rows, None] ** 2
            return np.exp(size * shape - (variance - skewed) * tau**2 / 2)

        errors = data.outcome[:, 0] - law.mean
        rule = ByRow(cf, 0 * errors, float(errors.std()), lambda j: (-np.inf, 1 / scale[j]))
        return [(rule, errors)]

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        mean = params[1] + (past - params[1]) * np.exp(-params[0] * steps.cumsum())[:, None]
        return super().forecast(params, past, steps, rng)._replace(mean=mean)

    def _location_scale(self, params: Array, data: Transitions) -> tuple[Array, Array]:
        mean, variance = self.cumulants(params, data, 2)
        return mean, np.sqrt(variance.ravel())

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        """Short lognormal steps with the right mean and variance, so it stays positive."""
        kappa, mean, sigma, gamma = params.tolist()
        value, values = float(first[0]), []
        for piece in (steps / _PATH_STEPS).tolist():
            pull, size = -math.expm1(-kappa * piece / 2), sigma**2 * piece
            for noise in rng.standard_normal(_PATH_STEPS).tolist():
                value += (mean - value) * pull
                spread = math.log1p(size * value ** (2 * gamma - 2))
                value *= math.exp(math.sqrt(spread) * noise - spread / 2)
                value += (mean - value) * pull
            values.append(value)
        return np.array(values).reshape(-1, 1)

    def step(self, params: Array, state: Array, dt: float, rng: Generator) -> Array:
        """One step of `_path`, from many states at once."""
        (kappa, mean, sigma, gamma), values = params, state
        pull, size = -np.expm1(-kappa * dt / _PATH_STEPS / 2), sigma**2 * dt / _PATH_STEPS
        for _ in range(_PATH_STEPS):
            values = values + (mean - values) * pull
            spread = np.log1p(size * values ** (2 * gamma - 2))
            values *= np.exp(np.sqrt(spread) * rng.standard_normal(values.shape) - spread / 2)
            values += (mean - values) * pull
        return values

    def _first_state(self, params: Array, rng: Generator) -> Array:
        return self._path(params, params[1:2], np.full(100, 0.1 / params[0]), rng)[-1]

    def starts(self, data: Transitions) -> list[Array]:
        """The best Gaussian likelihood on a grid of gamma."""
        before, after = data.state[:, 0], data.outcome[:, 0]
        kappa, mean, _ = mean_reversion_start(before, after, data.dt, square_root=True)
        pull = kappa * (mean - before) * decay_integral(kappa, data.dt)
        squares = (after - before - pull) ** 2 / decay_integral(2 * kappa, data.dt)
        logs, grid = np.log(before + pull / 2), np.arange(0.05, 2.5, 0.05)
        variances = np.array([np.mean(squares * np.exp(-2 * gamma * logs)) for gamma in grid])
        best = np.argmin(np.log(variances) + 2 * grid * logs.mean())
        return [np.array([kappa, mean, np.sqrt(variances[best]), grid[best]])]

    def _chart(self, data: Transitions) -> Chart:
        """The diffusion at the average level stands for sigma, whose units depend on gamma."""
        drift, level = drift_chart(0, 1), float(data.state.mean())
        return Chart(
            lambda p: drift.to_working(p) * [1, 1, level ** p[3], 1],
            lambda p: drift.to_public(p) / [1, 1, level ** p[3], 1],
            (1, 2),
        )

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        return Vasicek(self.dt).unidentified(on_bound)

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        notes = Vasicek(self.dt).notes(params, bse, nobs)
        if isinstance(self.dt, str):
            return notes
        kappa, mean, sigma, gamma = params
        step = decay_integral(2 * kappa, np.nanmedian(self.dt))
        change = sigma * mean ** (gamma - 1) * np.sqrt(abs(gamma * (2 * gamma - 1)) * step)
        if change > _COARSE:
            text = (
                "The rate moves so far between rows that the approximation to the CKLS "
                "transition is rough. Use more frequent data, or sde_simulator."
            )
            notes.append(Note(text, EstimationWarning))
        return notes
