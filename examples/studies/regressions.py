"""Regression designs, and the rivals of CGMM on them."""

import numpy as np

import sm_cgmm as cg

TRUTH = {"x1": 1.0}


def with_constant(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def variance(x):
    return 0.1 + 0.2 * x + 0.3 * x**2


def heteroskedastic(nobs):
    """y = 1 + x + u with Var(u | x) quadratic. The best instrument is x over that."""

    def simulate(rng):
        x = rng.standard_normal(nobs)
        y = 1 + x + np.sqrt(variance(x)) * rng.standard_normal(nobs)
        exog = with_constant(x)
        return y, exog, exog, exog / variance(x)[:, None]

    return simulate


def endogenous(nobs, dimension, first_stage, correlation=0.5):
    """y = 1 + x + u with x = first_stage(z) + v, and u correlated with v."""

    def simulate(rng):
        z = rng.standard_normal((nobs, dimension))
        v, noise = rng.standard_normal((2, nobs))
        x = first_stage(z) + v
        y = 1 + x + correlation * v + np.sqrt(1 - correlation**2) * noise
        return y, with_constant(x), with_constant(z), with_constant(first_stage(z))

    return simulate


def square(z):
    return z[:, 0] ** 2


def average(z):
    return z.sum(axis=1) / np.sqrt(z.shape[1])


def continuum(estimator=cg.CGMM, model=None, **options):
    return lambda data: estimator(*data[:3], **(model or {})).fit(**options)


def two_stage(y, exog, instrument):
    """The slope by 2SLS, and its robust standard error."""
    fitted = instrument @ np.linalg.lstsq(instrument, exog, rcond=None)[0]
    influence = np.linalg.solve(fitted.T @ exog, fitted.T)
    params = influence @ y
    return params[1:2], np.linalg.norm(influence * (y - exog @ params), axis=1)[1:2]


def linear_instruments(data):
    return two_stage(*data[:3])


def best_instrument(data):
    return two_stage(data[0], data[1], data[3])


def randomised(nobs, binary):
    """The instrument is independent of a control whose square is left out of the equation."""

    def simulate(rng):
        w, v, noise = rng.standard_normal((3, nobs))
        z = rng.integers(0, 2, nobs) * 1.0 if binary else rng.standard_normal(nobs) / 2
        x = z + w + 0.3 * w**2 + v
        y = 1 + x + w + 0.3 * w**2 + 0.5 * v + noise
        return y, with_constant(x, w), with_constant(z, w), with_constant(z, w)

    return simulate


def normal(rng, nobs):
    return rng.standard_normal(nobs)


def lognormal(rng, nobs):
    return (np.exp(rng.standard_normal(nobs)) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)


def exogenous(nobs, count, scale, errors=normal, dummies=0, regressor=normal):
    """y = 1 + the sum of the x + scale(x) u. The best instrument is x over the variance."""

    def simulate(rng):
        x = np.column_stack([regressor(rng, nobs) for _ in range(count)])
        x[:, count - dummies :] = x[:, count - dummies :] > 0.3
        exog, scales = with_constant(x), scale(x)
        return (
            exog.sum(axis=1) + scales * errors(rng, nobs),
            exog,
            exog,
            exog / scales[:, None] ** 2,
        )

    return simulate


def binary_outcome(nobs):
    """A linear probability model, in which the slope of interest is 1."""

    def simulate(rng):
        x = rng.uniform(-1, 1, (nobs, 3)) * [0.25, 1, 1]
        exog, chance = with_constant(x), 0.5 + x @ [1, 0.1, 0.1]
        y = (rng.random(nobs) < chance) * 1.0
        return y, exog, exog, exog / (chance * (1 - chance))[:, None]

    return simulate
