"""A level whose variance is a square-root process: Heston's model and its relatives."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy import special

from sm_cgmm.families.base import unidentified_jumps
from sm_cgmm.families.data import Transitions
from sm_cgmm.families.predictive import Conditional
from sm_cgmm.families.processes.affine import ContinuousAffine
from sm_cgmm.families.processes.base import Sampled
from sm_cgmm.families.processes.gaussian import MeanReverting, drift_chart
from sm_cgmm.families.processes.square_root import CIR, feller_notes, square_root_start
from sm_cgmm.numerics import riccati
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import ByRow, Strip
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, positive
from sm_cgmm.numerics.scaling import robust_spread

_SUBSTEPS = 20
# The starts have so many jumps in each row: rare ones and frequent ones.
_JUMPS_PER_ROW = (0.02, 0.3)
# The same from Heston's fit, each with its mean and size in standard deviations of a return.
_BEYOND_HESTON = (0.005, -1.0, 3.0), (1.0, 0.0, 0.25)
# So many jumps in a row are no longer events, and so few in a sample leave estimates skewed.
_FREQUENT, _FEW_JUMPS = 0.25, 50


class LevelAndVariance(MeanReverting, ContinuousAffine):
    """dx = (drift + loading v) dt + scale √v dW, with v a CIR process correlated with W."""

    dimension = 2
    _integrated = (0,)
    non_negative = (1,)
    _closed_form = _nearly_normal = True

    @abstractmethod
    def _parts(self, params: Array) -> tuple[float, float, float, float, Array]:
        """The drift, the loading, the scale, the correlation and the parameters of v."""

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        drift, loading, scale, rho, (kappa, mean, sigma) = self._parts(params)
        variance = np.zeros((3, 2, 2))
        variance[2] = [[scale**2, rho * scale * sigma], [rho * scale * sigma, sigma**2]]
        drifts = np.array([[drift, kappa * mean], [0, 0], [loading, -kappa]])
        return riccati.Coefficients(drifts, variance)

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        return riccati.level_exponent(self._coefficients(params), tau, dt)

    def _jump_exponent(self, tau: Array, params: Array, dt: Any) -> Any:
        """The part of log ψ that is due to jumps of the level."""
        return 0.0

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        """The level by the transform of ∫v given both ends (Broadie and Kaya 2006, eq. 13)."""
        drift, loading, scale, rho, own = self._parts(params)
        (kappa, mean, sigma), before, after = own, data.state[:, 1], data.outcome[:, 1]
        order = 2 * kappa * mean / sigma**2 - 1
        known = drift * data.dt + scale * rho * (after - before - kappa * mean * data.dt) / sigma
        linear, square = loading + scale * rho * kappa / sigma, scale**2 * (1 - rho**2) / 2
        sums, ends = before + after, np.sqrt(np.maximum(before * after, (1e-12 * mean) ** 2))

        def exponent(rate: Array, rows: Array) -> Array:
            half = rate * data.dt[rows, None] / 2
            # This logarithm of the Bessel function's argument is continuous in the frequency.
            log_z = np.log(4 * rate * ends[rows, None] / sigma**2 / -np.expm1(-2 * half)) - half
            z = np.exp(np.maximum(log_z.real, -300) + 1j * log_z.imag)
            bessel = np.log(special.ive(order, z)) + np.abs(z.real) + order * (log_z - np.log(z))
            return log_z + bessel - sums[rows, None] * rate / np.tanh(half) / sigma**2

        def cf(tau: Array, rows: Array) -> Array:
            rate = np.sqrt(kappa**2 + 2 * sigma**2 * tau * (square * tau - 1j * linear))
            logs = exponent(rate, rows) - exponent(np.array([kappa + 0j]), rows)
            logs = logs + self._jump_exponent(tau, params, data.dt[rows, None])
            return np.where(np.isnan(logs), 0, np.exp(logs))

        def strip(row: int) -> Strip:
            pole = (kappa**2 + (2 * np.pi / data.dt[row]) ** 2) / (2 * sigma**2)
            low, high = np.sort(np.roots([square, linear, -pole]).real)
            return low, high

        errors = data.outcome[:, 0] - known
        variance = CIR(1.0)._transition(own, before, data.dt)
        return [(ByRow(cf, 0 * errors, float(errors.std()), strip), errors), (variance, after)]

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        """Exact in v; its integral over each step is a trapezoid sum on a finer grid."""
        own = self._parts(params)[4]
        pieces = int(np.clip(_SUBSTEPS * own[0] * steps.max(initial=0), _SUBSTEPS, 500))
        fine = CIR(1.0)._path(own, first[1:], np.repeat(steps / pieces, pieces), rng)
        fine = np.r_[first[1], fine[:, 0]]
        area = (fine[1:] + fine[:-1]).reshape(-1, pieces).mean(axis=1) * steps / 2
        variance = fine[::pieces]
        changes = self._changes(params, variance, area, steps, rng)
        return np.column_stack([first[0] + np.cumsum(changes), variance[1:]])

    def _changes(
        self, params: Array, variance: Array, area: Array, steps: Array, rng: Generator
    ) -> Array:
        """Those of the level, given v at the ends of the steps and its integral over each."""
        drift, loading, scale, rho, (kappa, mean, sigma) = self._parts(params)
        shared = (np.diff(variance, axis=0) - kappa * (mean * steps - area)) / sigma
        own_noise = np.sqrt((1 - rho**2) * area) * rng.standard_normal(steps.shape)
        return drift * steps + loading * area + scale * (rho * shared + own_noise)

    def _increments(self, params: Array, shape: tuple[int, int], rng: Generator) -> Array:
        """Changes of the level on many stationary paths at once, as (dates, paths)."""
        own, dt = self._parts(params)[4], self._interval()
        pieces = int(np.clip(_SUBSTEPS * own[0] * dt, 2, _SUBSTEPS))
        slope, half_df, scale = CIR(1.0)._law(own, dt / pieces)
        fine = np.empty((shape[0] * pieces + 1, shape[1]))
        fine[0] = rng.gamma(half_df, own[1] / half_df, shape[1])
        for before, after in zip(fine, fine[1:]):
            after[:] = scale / 2 * rng.noncentral_chisquare(2 * half_df, 2 * slope / scale * before)
        area = (fine[1:] + fine[:-1]).reshape(shape[0], pieces, -1).mean(axis=1) * dt / 2
        return self._changes(params, fine[::pieces], area, np.full(shape, dt), rng)

    def _first_state(self, params: Array, rng: Generator) -> Array:
        return np.r_[0.0, CIR(1.0)._first_state(self._parts(params)[4], rng)]

    def _chart(self, data: Transitions) -> Chart:
        return drift_chart(self.param_names.index("kappa"), self.param_names.index("mean"))

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        return super().notes(params, bse, nobs) + feller_notes(*self._parts(params)[4])


def _variance_start(data: Transitions) -> tuple[Array, Array, Array]:
    """The parameters of v, its innovations and its integral over each step."""
    before, after = data.state[:, 1], data.outcome[:, 1]
    area = ((before + after) / 2 + 0.01 * before.mean()) * data.dt
    return *square_root_start(before, after, data.dt), area


@dataclass(frozen=True, eq=False)
class Heston(Sampled, LevelAndVariance):
    r"""Heston's model, for data with the columns log price and variance.

    .. math::

        dx_t = \mu\, dt + \sqrt{v_t}\, dW_t, \qquad
        dv_t = \kappa (\theta - v_t)\, dt + \sigma \sqrt{v_t}\, dB_t,

    with μ = ``mu``, κ = ``kappa``, θ = ``mean`` and σ = ``sigma``. W and B have the correlation
    ``rho``. The variance is per unit of `dt`, and μ is the drift of the log price, with no −v/2
    term.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    Latent : The same model from prices alone.
    Bates : With jumps in the price.

    References
    ----------
    Heston, S. L. (1993). A closed-form solution for options with stochastic volatility with
    applications to bond and currency options.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Heston(dt=1 / 12)
    >>> family.param_names
    ['mu', 'kappa', 'mean', 'sigma', 'rho']
    >>> family.simulate([0.05, 3, 0.04, 0.3, -0.6], 100, rng=0).shape
    (100, 2)
    """

    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("mu"),
        *map(positive, ("kappa", "mean", "sigma")),
        Parameter("rho", -1.0, 1.0, open=True),
    )

    def _parts(self, params: Array) -> tuple[float, float, float, float, Array]:
        return params[0], 0.0, 1.0, params[4], params[1:4]

    def starts(self, data: Transitions) -> list[Array]:
        own, shocks, area = _variance_start(data)
        mu = data.outcome[:, 0].sum() / data.dt.sum()
        returns = (data.outcome[:, 0] - mu * data.dt) / np.sqrt(area)
        return [np.r_[mu, own, np.clip(np.corrcoef(returns, shocks)[0, 1], -0.95, 0.95)]]

    def _latent_starts(self, observed: Array, columns: tuple[int, ...], dt: float) -> list[Array]:
        if columns != (0,):
            return []
        returns = observed[:, 0]
        size = np.abs(returns - returns.mean())
        level = returns.var() / dt
        shape = 1 / np.clip(4 * (returns.var() / size.mean() ** 2 * 2 / np.pi - 1), 0.1, 1.5)
        return [
            np.array([returns.mean() / dt, kappa, level, np.sqrt(2 * kappa * level / shape), -0.3])
            for kappa in (0.03 / dt, 0.3 / dt)
        ]


@dataclass(frozen=True, eq=False)
class Bates(Heston):
    r"""Heston's model with jumps, for data with the columns log price and variance.

    .. math::

        dx_t = \mu\, dt + \sqrt{v_t}\, dW_t + J_t\, dN_t, \qquad
        dv_t = \kappa (\theta - v_t)\, dt + \sigma \sqrt{v_t}\, dB_t,

    with the parameters of `Heston` first. Jumps arrive at the rate ``intensity`` and are
    normal, with mean ``jump_loc`` and standard deviation ``jump_scale``. The mean return is mu
    + intensity × jump_loc. For prices alone, see `Latent`.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    Heston, Merton

    References
    ----------
    Bates, D. S. (1996). Jumps and stochastic volatility: exchange rate processes implicit
    in Deutsche mark options. Review of Financial Studies 9.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> cg.families.Bates(dt=1 / 252).param_names[4:]
    ['rho', 'intensity', 'jump_loc', 'jump_scale']
    """

    _nearly_normal, _normal_jumps = False, True
    parameters = (
        *Heston.parameters,
        positive("intensity"),
        Parameter("jump_loc"),
        positive("jump_scale"),
    )

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        intensity, loc, scale = params[5:]
        sizes = np.array([loc, 0]), np.diag([scale**2, 0]), np.zeros(2)
        jump = riccati.Jump(np.array([intensity, 0, 0]), *sizes)
        return replace(super()._coefficients(params), jumps=[jump])

    def _jump_exponent(self, tau: Array, params: Array, dt: Any) -> Array:
        intensity, loc, scale = params[5:]
        return intensity * dt * np.expm1(1j * loc * tau - (scale * tau) ** 2 / 2)

    def _changes(
        self, params: Array, variance: Array, area: Array, steps: Array, rng: Generator
    ) -> Array:
        changes = super()._changes(params, variance, area, steps, rng)
        counts = rng.poisson(params[5] * steps)
        return changes + rng.normal(counts * params[6], np.sqrt(counts) * params[7])

    @staticmethod
    def _with_jumps(start: Array, returns: Array, diffusive: float, step: float) -> list[Array]:
        """Jumps that make up the variance of the returns beyond `diffusive`."""
        excess = max(returns.var() - diffusive, 0.1 * returns.var())
        skew = np.mean((returns - returns.mean()) ** 3) / (3 * excess)
        starts = []
        for count in _JUMPS_PER_ROW:
            size = np.sqrt(excess / count)
            loc = np.clip(skew, -size / 2, size / 2)
            starts.append(np.r_[start[0] - count * loc / step, start[1:], count / step, loc, size])
        return starts

    def starts(self, data: Transitions) -> list[Array]:
        returns, area = data.outcome[:, 0], (data.state + data.outcome)[:, 1] * data.dt / 2
        diffusive = min(area.mean(), returns.var())
        return self._with_jumps(super().starts(data)[0], returns, diffusive, data.dt.mean())

    def _latent_starts(self, observed: Array, columns: tuple[int, ...], dt: float) -> list[Array]:
        returns = observed[:, 0]
        centre, reach = np.median(returns), 4 * robust_spread(returns)
        calm = observed.clip(centre - reach, centre + reach)
        return [
            self._with_jumps(start, returns, calm.var(), dt)[0]
            for start in super()._latent_starts(calm, columns, dt)
        ]

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        notes = super().notes(params, bse, nobs)
        count = np.nan if isinstance(self.dt, str) else params[5] * np.nanmean(self.dt)
        if count > _FREQUENT:
            text = (
                f"The fit has {count:.2g} jumps in each row. So many act as a second source of "
                "variance, and not as crashes. For rare ones, hold the intensity with fixed=."
            )
            notes.append(Note(text))
        elif count * nobs < _FEW_JUMPS and np.isfinite(bse[5:]).any():
            text = (
                f"The sample holds about {count * nobs:.0f} jumps. With so few, the intervals for "
                "their intensity, mean and size are too short. Use criterion_conf_int()."
            )
            notes.append(Note(text))
        return notes

    def _nested(self, start: Array) -> dict[str, float]:
        return {"intensity": 1e-9 * start[5], "jump_loc": 0.0, "jump_scale": 1e-3 * start[7]}

    def _beyond_nested(self, params: Array) -> list[Array]:
        starts, dt = [], np.nanmean(self.dt)
        for count, loc, size in _BEYOND_HESTON:
            sizes = np.array([loc, size]) * np.sqrt(params[2] * dt)
            diffusive = params[:5] * [1, 1, 0.9, 0.9, 1] - np.eye(5)[0] * count * sizes[0] / dt
            starts.append(np.r_[diffusive, count / dt, sizes])
        return starts

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        return super().unidentified(on_bound) | unidentified_jumps(self.param_names, on_bound)


@dataclass(frozen=True, eq=False)
class Subordinated(Sampled, LevelAndVariance):
    r"""Brownian motion on a random clock, for data with the columns level and clock speed.

    .. math::

        dx_t = \mu v_t\, dt + s \sqrt{v_t}\, dW_t, \qquad
        dv_t = \kappa (\theta - v_t)\, dt + \sigma \sqrt{v_t}\, dB_t,

    with μ = ``mu``, s = ``scale``, κ = ``kappa``, θ = ``mean`` and σ = ``sigma``. W and B are
    independent. The speed v may be trading volume, for example. If the time that passes on the
    clock is itself observed, pass it as the `dt` of any process instead. If v is hidden, in
    `Latent`, it has no unit, and the fit holds ``mean`` at one.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    Heston, Latent

    References
    ----------
    Clark, P. K. (1973). A subordinated stochastic process model with finite variance for
    speculative prices.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Subordinated(dt=1 / 12)
    >>> family.param_names
    ['mu', 'scale', 'kappa', 'mean', 'sigma']
    >>> family.simulate([0.05, 0.2, 3, 1, 0.5], 100, rng=0).shape
    (100, 2)
    """

    parameters = Parameter("mu"), *map(positive, ("scale", "kappa", "mean", "sigma"))
    _clock_units = "mean", "scale", "sigma"

    def _parts(self, params: Array) -> tuple[float, float, float, float, Array]:
        return 0.0, params[0], params[1], 0.0, params[2:]

    def starts(self, data: Transitions) -> list[Array]:
        own, _, area = _variance_start(data)
        mu = data.outcome[:, 0].sum() / area.sum()
        return [np.r_[mu, np.sqrt(np.mean((data.outcome[:, 0] - mu * area) ** 2 / area)), own]]

    def _latent_starts(self, observed: Array, columns: tuple[int, ...], dt: float) -> list[Array]:
        """With a clock whose mean speed is one."""
        starts = Heston(dt)._latent_starts(observed, columns, dt)
        return [np.r_[p[0], np.sqrt(p[2]), p[1], 1.0, p[3] / np.sqrt(p[2])] for p in starts]
