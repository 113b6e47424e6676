"""Simulators and a particle filter for hidden volatility. They share no code with the package."""

import numpy as np
from scipy import signal, stats

DT = 1 / 252


def affine(nobs, mu, kappa, mean, sigma, rho, intensity=0.0, jump_loc=0.0, jump_scale=0.0, dt=DT):
    """Log prices of Heston's or Bates's model, from ten exact steps of the variance in each row."""

    def simulate(rng):
        step, shape = dt / 10, 2 * kappa * mean / sigma**2
        unit = sigma**2 * (1 - np.exp(-kappa * step)) / (4 * kappa)
        path, pull = [rng.gamma(shape, mean / shape)], np.exp(-kappa * step) / unit
        for _ in range(10 * nobs):
            path.append(unit * rng.noncentral_chisquare(2 * shape, pull * path[-1]))
        path = np.array(path)
        area = (path[1:] + path[:-1]).reshape(nobs, 10).sum(axis=1) * step / 2
        shared = (np.diff(path[::10]) - kappa * (mean * dt - area)) / sigma
        counts = rng.poisson(intensity * dt, nobs)
        spread = np.sqrt((1 - rho**2) * area + counts * jump_scale**2)
        return np.r_[0, rng.normal(mu * dt + rho * shared + counts * jump_loc, spread).cumsum()]

    return simulate


def lognormal(nobs, mean, persistence, sigma, rho, df=None):
    """Returns whose normal score has the correlation `rho` with the next shock to log variance."""

    def simulate(rng):
        scores, own = rng.standard_normal((2, nobs + 1000))
        shocks = sigma * (rho * scores + np.sqrt(1 - rho**2) * own)
        logs = mean + signal.lfilter([0, 1], [1, -persistence], shocks)
        if df is not None:
            scores = stats.t.ppf(stats.norm.cdf(scores), df) * np.sqrt(1 - 2 / df)
        return (np.exp(logs / 2) * scores)[1000:]

    return simulate
