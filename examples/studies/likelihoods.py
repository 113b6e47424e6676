"""Samplers, densities and maximum likelihood that share no code with the package."""

import numpy as np
from scipy import optimize, special, stats
from statsmodels.tools import numdiff


def variance_gamma(x, loc, shape, scale):
    rate, distance = np.sqrt(2 / scale), np.abs(x - loc) + 1e-12
    return (
        (shape - 0.5) * np.log(distance / rate)
        + np.log(special.kve(shape - 0.5, rate * distance))
        - rate * distance
        + np.log(2 / np.pi) / 2
        - special.gammaln(shape)
        - shape * np.log(scale)
    )


def normal_laplace(x, loc, scale, laplace_scale):
    if not 1e-3 < scale / laplace_scale < 1e3 or scale < 0:
        return np.full(len(x), -np.inf)  # further out the formula loses every digit
    z, ratio = (x - loc) / scale, scale / laplace_scale
    sides = [sign * z * ratio + special.log_ndtr(-sign * z - ratio) for sign in (-1, 1)]
    return np.logaddexp(*sides) + ratio**2 / 2 - np.log(2 * laplace_scale)


def normal_mixture(x, weight, loc1, scale1, loc2, scale2):
    first = np.log(weight) - np.log(scale1) - ((x - loc1) / scale1) ** 2 / 2
    second = np.log1p(-weight) - np.log(scale2) - ((x - loc2) / scale2) ** 2 / 2
    return np.logaddexp(first, second) - np.log(2 * np.pi) / 2


def gamma(x, shape, scale):
    return stats.gamma.logpdf(x, shape, scale=scale)


def draw_variance_gamma(rng, nobs, loc, shape, scale):
    return loc + np.sqrt(scale / 2) * (rng.gamma(shape, 1, nobs) - rng.gamma(shape, 1, nobs))


def draw_normal_laplace(rng, nobs, loc, scale, laplace_scale):
    difference = rng.standard_exponential(nobs) - rng.standard_exponential(nobs)
    return loc + scale * rng.standard_normal(nobs) + laplace_scale * difference


def draw_normal_mixture(rng, nobs, weight, loc1, scale1, loc2, scale2):
    z = rng.standard_normal(nobs)
    return np.where(rng.random(nobs) < weight, loc1 + scale1 * z, loc2 + scale2 * z)


def maximum_likelihood(log_density, start):
    """Nelder-Mead from `start`, with standard errors from the outer product of the scores."""

    def fit(x):
        def loss(params):
            total = -np.sum(log_density(x, *params))
            return total if np.isfinite(total) else np.inf

        simplex = np.vstack([start, start + 0.05 * np.eye(len(start))])
        with np.errstate(all="ignore"):
            settings = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
            params = optimize.minimize(loss, start, method="Nelder-Mead", options=settings).x
            scores = numdiff.approx_fprime(params, lambda p: log_density(x, *p))
            return params, np.sqrt(np.diag(np.linalg.pinv(np.nan_to_num(scores.T @ scores))))

    return fit


def heston_quasi_ml(data, dt, start):
    """Gaussian quasi-ML from the conditional moments of the log price and the variance."""
    change, before, after = np.diff(data[:, 0]), data[:-1, 1], data[1:, 1]

    def deviance(ratios):
        mu, kappa, mean, sigma, rho = ratios * start
        decay = np.exp(-kappa * dt)
        weight = (1 - decay) / kappa
        xx = mean * dt + (before - mean) * weight
        vv = sigma**2 * weight * (before * decay + mean * (1 - decay) / 2)
        xv = rho * sigma * (mean * weight + (before - mean) * decay * dt)
        x, v, determinant = (
            change - mu * dt,
            after - mean - (before - mean) * decay,
            xx * vv - xv**2,
        )
        total = np.sum(np.log(determinant) + (vv * x**2 - 2 * xv * x * v + xx * v**2) / determinant)
        return total if np.isfinite(total) and (xx > 0).all() else 1e10

    with np.errstate(all="ignore"):
        return start * optimize.minimize(deviance, np.ones(5), jac="3-point").x
