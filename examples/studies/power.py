"""Rejection rates at the 5% level of the overidentification tests and their rivals."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Study
from statsmodels.stats import diagnostic

import sm_cgmm as cg

NOBS = 200
CURVES = {
    "linear (true)": lambda x: 0 * x,
    "0.15 x^2": lambda x: 0.15 * x**2,
    "0.4 |x|": lambda x: 0.4 * np.abs(x),
    "0.4 sin 2x": lambda x: 0.4 * np.sin(2 * x),
    "0.4 cos 3x": lambda x: 0.4 * np.cos(3 * x),
}
LAWS = {
    "normal (true)": lambda rng: rng.standard_normal(NOBS),
    "t(4)": lambda rng: rng.standard_t(4, NOBS),
    "t(10)": lambda rng: rng.standard_t(10, NOBS),
    "gamma(15)": lambda rng: rng.gamma(15, 1, NOBS),
    "two modes": lambda rng: rng.standard_normal(NOBS) + 1.1 * rng.choice([-1, 1], NOBS),
}


def ours(results):
    return {"weighted chi2": results.jtest()[1], "Carrasco-Florens": results.overid_test().pvalue}


def regression_tests(curve, rng):
    x = rng.standard_normal(NOBS)
    y, exog = 1 + x + curve(x) + rng.standard_normal(NOBS), sm.add_constant(x)
    cubic = cg.CGMM(y, exog, np.vander(x, 4), basis="linear").fit(alpha=0)
    reset = diagnostic.linear_reset(sm.OLS(y, exog).fit(), 3, use_f=True)
    return {
        **ours(cg.CGMM(y, exog).fit()),
        "Hansen's J, cubic": cubic.jtest()[1],
        "RESET": float(reset.pvalue),
    }


def normality_tests(draw, rng):
    x = draw(rng)
    return {
        **ours(cg.CGMM(x, family=cg.families.Normal()).fit()),
        "Anderson-Darling": diagnostic.normal_ad(x)[1],
    }


study = Study(__doc__)
warnings.simplefilter("ignore")
nrep = study.replications(1000)
for designs, tests in ((CURVES, regression_tests), (LAWS, normality_tests)):
    if not study.wants(tests.__name__):
        continue
    rng = np.random.default_rng(study.options.seed)
    rates = {
        name: (pd.DataFrame([tests(design, rng) for _ in range(nrep)]) < 0.05).mean()
        for name, design in designs.items()
    }
    print(f"\nn = {NOBS}, {nrep} samples, Monte Carlo error at most {0.5 / nrep**0.5:.3f}")
    print(pd.DataFrame(rates).T.round(3).to_string(), flush=True)
