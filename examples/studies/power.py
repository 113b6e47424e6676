"""Rejection rates at the 5% level of the tests of a normal fit, and of Anderson-Darling."""

import warnings

import numpy as np
import pandas as pd
from common import Study
from statsmodels.stats import diagnostic

import sm_cgmm as cg

NOBS = 200
LAWS = {
    "normal (true)": lambda rng: rng.standard_normal(NOBS),
    "t(4)": lambda rng: rng.standard_t(4, NOBS),
    "t(10)": lambda rng: rng.standard_t(10, NOBS),
    "gamma(15)": lambda rng: rng.gamma(15, 1, NOBS),
    "two modes": lambda rng: rng.standard_normal(NOBS) + 1.1 * rng.choice([-1, 1], NOBS),
}


def ours(results):
    return {"weighted chi2": results.jtest()[1], "Carrasco-Florens": results.overid_test().pvalue}


def normality_tests(draw, rng):
    x = draw(rng)
    return {
        **ours(cg.CGMM(x, family=cg.families.Normal()).fit()),
        "Anderson-Darling": diagnostic.normal_ad(x)[1],
    }


study = Study(__doc__)
warnings.simplefilter("ignore")
nrep, rng = study.replications(1000), np.random.default_rng(study.options.seed)
rates = {
    name: (pd.DataFrame([normality_tests(draw, rng) for _ in range(nrep)]) < 0.05).mean()
    for name, draw in LAWS.items()
}
print(f"n = {NOBS}, {nrep} samples, Monte Carlo error at most {0.5 / nrep**0.5:.3f}")
print(pd.DataFrame(rates).T.round(3).to_string())
