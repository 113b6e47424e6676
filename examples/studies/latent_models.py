"""Joint characteristic functions and simulated CGMM, beside likelihood methods."""

import numpy as np
import short_rates
import statsmodels.api as sm
from common import Study, fitted
from scipy import special

import sm_cgmm as cg


def joint(family, lags=None, **options):
    return fitted(family, model={"lags": lags}, **options)


def moving_average(nobs, slope):
    def simulate(rng):
        errors = rng.standard_normal(nobs + 1)
        return errors[1:] + slope * errors[:-1]

    return simulate


def exact_arima(x):
    return sm.tsa.ARIMA(x, order=(0, 0, 1), trend="n").fit(method="innovations_mle")


def cir_step(dt):
    """An exact step, by inversion, so that it is smooth in the parameters."""

    def step(params, state, rng):
        c, shape = short_rates.transition(params, dt)
        # A noncentral chi-square is a shifted normal squared plus a central one.
        shifted = rng.standard_normal(len(state)) + np.sqrt(2 * c * np.exp(-params[0] * dt) * state)
        grid = np.linspace(-6, 6, 241)
        quantiles = special.gammaincinv(shape - 0.5, special.ndtr(grid))
        central = np.interp(rng.standard_normal(len(state)), grid, quantiles)
        return (shifted**2 / 2 + central) / c

    return step


def simulated_cir(params, dt, multiple, **options):
    start = short_rates.truth(np.multiply(params, [1.3, 1.2, 0.85]))
    bounds = dict.fromkeys(start, (1e-4, None))

    def fit(x):
        # Each sample gets random numbers of its own, as each user's would.
        seed = int(x.sum() * 1e9) % 2**31
        family = cg.families.ConditionalSimulator(cir_step(dt), start, bounds, multiple, seed)
        return cg.CGMM(x, family=family).fit(**options)

    return fit


if __name__ == "__main__":
    study = Study(__doc__)
    family = cg.families.ARMA(0, 1)
    estimators = {"default": joint(family), "3 lags": joint(family, 3), "exact ML": exact_arima}
    for slope in (0.5, -0.3):
        truth = {"ma.L1": slope, "sigma2": 1.0}
        study.run(
            f"MA(1), slope {slope}, T = 2000",
            moving_average(2000, slope),
            estimators,
            truth,
            300,
            "exact ML",
        )

    params, dt = short_rates.DESIGNS["JK"]
    estimators = {f"J = {j}": simulated_cir(params, dt, j) for j in (1, 5, 25)}
    estimators["closed form"] = short_rates.fit(dt)
    study.run(
        "simulated CIR, T = 500",
        short_rates.sample(params, dt, 500),
        estimators,
        short_rates.truth(params),
        200,
        "closed form",
    )
