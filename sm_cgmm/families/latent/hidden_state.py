"""Processes with a state that is not observed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, drop_single_column
from sm_cgmm.core.search.parameters import Chart, Parameter, as_params, positive
from sm_cgmm.families.latent.linear_series import ARMA
from sm_cgmm.families.process import AffineProcess
from sm_cgmm.families.processes.sampling import Sampled
from sm_cgmm.families.stationary import Stationary

_LOG_CHI2_MEAN = special.digamma(0.5) + np.log(2)


@dataclass(frozen=True)
class StochasticVolatility(Stationary):
    """Log-normal stochastic volatility, from returns alone.

    r_t = exp(h_t / 2) e_t and h_t = mean + persistence (h_{t−1} − mean) + sigma u_t, with
    e and u independent standard normals. The returns are demeaned, and `cf` is the joint
    function of log r², which has a closed form.
    """

    _parameters = (Parameter("mean"), Parameter("persistence", -1.0, 1.0, True), positive("sigma"))
    _expects = "returns"
    _default_lags = 40
    _least_lags = 1

    def _transform(self, series: Array) -> Array:
        squares = (series - np.nanmean(series)) ** 2
        return np.log(np.maximum(squares, 1e-16 * np.nanmean(squares)))

    def _joint_cf(self, tau: Array, params: Array) -> Array:
        mean, persistence, sigma = params
        correlation = linalg.toeplitz(persistence ** np.arange(tau.shape[1]))
        spread = np.sum(tau @ correlation * tau, axis=1) * sigma**2 / (1 - persistence**2)
        noise = (special.loggamma(0.5 + 1j * tau) - special.gammaln(0.5)).sum(axis=1)
        return np.exp(1j * (mean + np.log(2)) * tau.sum(axis=1) - spread / 2 + noise)

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        log_variance = ARMA(1, 0, "c")._draw(params ** [1, 1, 2], nobs, rng)
        return np.exp(log_variance / 2) * rng.standard_normal(nobs)

    def _starts(self, series: Array) -> list[Array]:
        mean = series.mean()
        centred, lags = series[:, 0] - mean, np.arange(1, min(30, len(series) // 4) + 1)
        covariances = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / len(centred)
        grid = np.array([0.3, 0.6, 0.8, 0.9, 0.95, 0.98])
        shapes = grid[:, None] ** lags
        best = np.argmax(shapes @ covariances / np.linalg.norm(shapes, axis=1))
        variance = max(shapes[best] @ covariances / (shapes[best] @ shapes[best]), 0.05)
        return [
            np.array([mean - _LOG_CHI2_MEAN, grid[best], np.sqrt(variance * (1 - grid[best] ** 2))])
        ]

    def _chart(self, data: Array) -> Chart:
        """The standard deviation of h in place of that of its innovation."""

        def rescaled(params: Array, power: float) -> Array:
            return params * [1, 1, (1 - params[1] ** 2) ** power]

        return Chart(lambda p: rescaled(p, -0.5), lambda p: rescaled(p, 0.5), (2,))


@dataclass(frozen=True, eq=False)
class Latent(Stationary):
    """An affine process of which only some components are observed.

    ``Latent(Heston(dt))`` is Heston's model from log prices alone. A component that is
    not stationary is passed in levels, and `cf` is the joint function of its increments.

    Parameters
    ----------
    process : family
        `Heston`, `Subordinated`, `DoubleOU`, `ThreeFactor` or an `AffineJumpDiffusion`,
        with one fixed `dt`.
    observed : sequence of int, default (0,)
        The components that are the columns of the data.
    start : dict, optional
        Starting values. `Heston` and `AffineJumpDiffusion` have their own.
    """

    process: Any
    observed: Sequence[int] = (0,)
    start: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        process = self.process
        if not (isinstance(process, AffineProcess) and isinstance(process, Sampled)) or (
            process._dimension == 1
        ):
            raise TypeError(
                "process must be an affine family with several components, such as "
                f"Heston(dt=1/252); got {process!r}."
            )
        process._step()
        observed = tuple(checks.whole_number("observed", j, 0) for j in np.ravel(self.observed))
        if (
            not observed
            or len(set(observed)) < len(observed)
            or max(observed) >= self.process._dimension
        ):
            raise ValueError(
                f"observed={self.observed!r} must list distinct components below "
                f"{self.process._dimension}."
            )
        object.__setattr__(self, "observed", observed)
        if self.start is not None:
            start = as_params("start", self.start, self.param_names)
            object.__setattr__(self, "start", dict(zip(self.param_names, start.tolist())))

    @property
    def dt(self) -> float:
        """The time between rows."""
        return self.process.dt

    @property
    def _default_lags(self) -> int:
        # Each date costs one solution of the Riccati equations, unless they have a closed form.
        return 30 if self.process._closed_form and self._dimension == 1 else 4

    @property
    def _label(self) -> str:
        return f"{self.process._label}, components {list(self.observed)} observed"

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self.process._parameters

    @property
    def _dimension(self) -> int:
        return len(self.observed)

    def _transform(self, series: Array) -> Array:
        levels = np.isin(self.observed, self.process._integrated)
        return np.where(levels, np.diff(series, axis=0, prepend=np.nan), series)

    def _joint_cf(self, tau: Array, params: Array) -> Array:
        """Take expectations date by date, from the last back to the stationary law."""
        process, integrated = self.process, list(self.process._integrated)
        rate = process._slowest_rate(params)
        if not rate > 0:
            return np.full(len(tau), np.nan + 0j)
        total = np.zeros(len(tau), dtype=complex)
        carried = np.zeros((len(tau), process._dimension), dtype=complex)
        for own in tau.reshape(len(tau), -1, self._dimension).swapaxes(0, 1)[::-1]:
            carried[:, list(self.observed)] += own
            constant, slope = process._exponent(carried, params, self.dt)
            total, carried = total + constant, -1j * slope
            carried[:, integrated] = 0
        horizon = min(40 / rate, np.inf if process._closed_form else 1e4 * self.dt)
        return np.exp(total + process._exponent(carried, params, horizon)[0])

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        return drop_single_column(self.process._draw(params, nobs, rng)[:, list(self.observed)])

    def _starts(self, series: Array) -> list[Array]:
        if self.start is not None:
            return [self.process._checked(self.start)]
        starts = self.process._latent_starts(series, tuple(self.observed))
        if not starts:
            raise ValueError(
                f"There is no rule for starting {self._label}. Give Latent(..., start={{...}}) "
                f"with values for {', '.join(self.param_names)}."
            )
        return starts

    def _undefined(self, on_bound: Collection[str]) -> dict[str, str]:
        return self.process._undefined(on_bound)
