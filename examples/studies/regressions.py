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
    return params[1:], np.linalg.norm(influence * (y - exog @ params), axis=1)[1:]


def linear_instruments(data):
    return two_stage(*data[:3])


def best_instrument(data):
    return two_stage(data[0], data[1], data[3])
