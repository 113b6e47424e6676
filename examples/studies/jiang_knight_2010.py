"""C-AMLE on the designs of Jiang and Knight (2010), tables 1 and 2."""

import numpy as np
import short_rates
from common import Study, fitted
from scipy import signal

import sm_cgmm as cg

# The RMSE of C-AMLE in their tables, in the order of our parameters.
SQUARE_ROOT = {
    (1 / 12, 500): None,
    (0.5, 250): None,
    (0.25, 250): (0.2205, 0.0043, 0.0051),
    (0.25, 500): (0.1465, 0.0031, 0.0035),
    (1.0, 250): (0.1462, 0.0023, 0.0067),
    (1.0, 500): (0.1002, 0.0015, 0.0047),
}
VOLATILITY = {
    ((-7.0, 0.95, 0.25, -0.5), 250): (np.nan, 0.0197, 0.0044, 0.1316),
    ((-7.0, 0.95, 0.25, -0.5), 500): (np.nan, 0.0134, 0.0022, 0.1014),
    ((-7.0, 0.90, 0.35, -0.25), 250): (np.nan, 0.0282, 0.0060, 0.1082),
    ((-7.0, 0.90, 0.35, -0.25), 500): (np.nan, 0.0175, 0.0034, 0.0780),
}


def approximate(family, order):
    return fitted(family, cg.CAMLE, order=order)


def exact(dt):
    def fit(x):
        (kappa, drift, sigma), covariance = short_rates.likelihood_fit(x, dt)
        gradient = np.array([[1, 0, 0], [-drift / kappa**2, 1 / kappa, 0], [0, 0, 1]])
        return [kappa, drift / kappa, sigma], np.sqrt(np.diag(gradient @ covariance @ gradient.T))

    return fit


def returns_and_log_variance(params, nobs):
    mean, persistence, sigma, rho = params

    def simulate(rng):
        e, u = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], nobs + 201).T
        h = mean + signal.lfilter([sigma], [1, -persistence], u)
        return np.column_stack([np.exp(h / 2) * e, h])[200:]

    return simulate


if __name__ == "__main__":
    study = Study(__doc__)
    params = short_rates.DESIGNS["JK"][0]
    for (dt, nobs), figures in SQUARE_ROOT.items():
        family = cg.families.CIR(dt)
        estimators = {
            "C-AMLE": approximate(family, "auto"),
            "order 4": approximate(family, 4),
            "order 3": approximate(family, 3),
            "quasi-ML": approximate(family, 2),
            "ML": exact(dt),
        }
        truth = {"kappa": 0.8, "mean": 0.075, "sigma": 0.1}
        study.run(
            f"CIR, dt = {dt:.2g}, T = {nobs}",
            short_rates.sample(params, dt, nobs),
            estimators,
            truth,
            300,
            "ML",
            figures and {"order 4": figures},
        )
    family = cg.families.ObservedVolatility()
    estimators = {
        "C-AMLE": approximate(family, "auto"),
        "order 4": approximate(family, 4),
        "quasi-ML": approximate(family, 2),
    }
    for (params, nobs), figures in VOLATILITY.items():
        study.run(
            f"volatility, persistence {params[1]}, T = {nobs}",
            returns_and_log_variance(params, nobs),
            estimators,
            dict(zip(family.param_names, params)),
            100,
            "quasi-ML",
            {"order 4": figures},
        )
