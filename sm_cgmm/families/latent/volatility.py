"""Stochastic volatility in discrete time, from returns alone."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.search.parameters import Chart
from sm_cgmm.families.latent.linear_series import ARMA
from sm_cgmm.families.processes.observed_volatility import LOG_VARIANCE_PARAMETERS
from sm_cgmm.families.stationary import Stationary

_LOG_CHI2_MEAN = special.digamma(0.5) + np.log(2)


@dataclass(frozen=True)
class StochasticVolatility(Stationary):
    """Log-normal stochastic volatility, from returns alone.

    r_t = exp(h_t / 2) e_t and h_t = mean + persistence (h_{t−1} − mean) + sigma u_t, with
    e and u independent standard normals. The returns are demeaned, and `cf` is the joint
    function of log r², which has a closed form.
    """

    _parameters = LOG_VARIANCE_PARAMETERS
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
