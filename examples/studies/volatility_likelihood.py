"""Stochastic volatility by a grid filter, and a simulator. They share no code with the package."""

import numpy as np
from scipy import optimize, signal, stats
from statsmodels.tools import numdiff

GRID = np.linspace(-5, 5, 80)


def sample(nobs, mean, persistence, sigma, df=None):
    def simulate(rng):
        shocks = sigma * rng.standard_normal(nobs + 1000)
        log_variance = mean + signal.lfilter([1], [1, -persistence], shocks)[1000:]
        if df is None:
            return np.exp(log_variance / 2) * rng.standard_normal(nobs)
        return np.exp(log_variance / 2) * rng.standard_t(df, nobs) * np.sqrt(1 - 2 / df)

    return simulate


def log_likelihood(returns, mean, persistence, sigma, df=None):
    """The exact likelihood, with the log variance on a grid of its standard deviations."""
    scale = np.exp((mean + GRID * sigma / np.sqrt(1 - persistence**2)) / 2)
    moves = np.exp(-((GRID - persistence * GRID[:, None]) ** 2) / (2 - 2 * persistence**2))
    moves /= moves.sum(axis=1, keepdims=True)
    if df is None:
        densities = np.exp(-((returns[:, None] / scale) ** 2) / 2) / (scale * np.sqrt(2 * np.pi))
    else:
        densities = stats.t.pdf(returns[:, None], df, scale=scale * np.sqrt(1 - 2 / df))
    belief, total = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum(), 0.0
    for first in range(0, len(returns), 10):
        for row in densities[first : first + 10] + 1e-30:
            belief = (belief * row) @ moves
        mass = belief.sum()
        belief, total = belief / mass, total + np.log(mass)
    return total


def maximum_likelihood(returns, errors="normal", covariance=True):
    """Estimates and standard errors, on the demeaned returns."""
    returns, size = returns - returns.mean(), 4 if errors == "t" else 3

    def params(point):
        return np.r_[point[0], np.tanh(point[1]), np.exp(point[2]), 2 + np.exp(point[3:])]

    def loss(point):
        return -log_likelihood(returns, *params(point))

    start = [2 * np.log(np.median(abs(returns)) / 0.65), 1.8, -1.5, 2.0][:size]
    bounds = [(start[0] - 5, start[0] + 5), (-1, 3.3), (-4, 1), (-2, 5.3)][:size]
    point = optimize.minimize(loss, start, bounds=bounds, options={"ftol": 1e-8}).x
    if not covariance:
        return params(point)
    slopes = numdiff.approx_fprime(point, params)
    inverse = np.linalg.pinv(numdiff.approx_hess3(point, loss, 1e-3))
    return params(point), np.sqrt(np.abs(np.diag(slopes @ inverse @ slopes.T)))
