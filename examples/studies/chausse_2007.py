"""C-CUE, C-EL and C-ET beside CGMM, and the CIR experiment of Chaussé (2007)."""

import numpy as np
import regressions
import short_rates
import stable_law
import volatility_likelihood
from common import Study, fitted
from scipy import stats

import sm_cgmm as cg

ESTIMATORS = {"CGMM": cg.CGMM, "C-CUE": cg.CCUE, "C-EL": cg.CEL, "C-ET": cg.CET}

study = Study(__doc__)
designs = {
    "x = z^2 + v, n = 1000": regressions.endogenous(1000, 1, regressions.square),
    "IV, 5 variables, n = 200": regressions.endogenous(200, 5, regressions.average),
    "IV, 10 variables, n = 1000": regressions.endogenous(1000, 10, regressions.average),
    "many weak instruments, 20 variables, n = 250": regressions.endogenous(
        250, 20, lambda z: 0.5 * regressions.average(z), 0.8
    ),
}
estimators = {name: regressions.continuum(kind) for name, kind in ESTIMATORS.items()}
for title, simulate in designs.items():
    study.run(title, simulate, estimators, regressions.TRUTH, 300, "CGMM")

F, stable, volatility = cg.families, (1.5, 0.5, 0.0, 1.0), (-7.0, 0.9, 0.4)
for title, family, truth, simulate in (
    ("stable", stable_law.FAMILY, stable, stable_law.sample(stable, 1000)),
    ("gamma", F.Gamma(), (3.0, 2.0), lambda rng: rng.gamma(3, 2, 1000)),
    (
        "normal inverse Gaussian",
        F.NormalInverseGaussian(),
        (1.0, -0.3, 0.0, 1.0),
        lambda rng: stats.norminvgauss.rvs(1, -0.3, size=1000, random_state=rng),
    ),
    (
        "MA(1)",
        F.MovingAverage(1),
        (0.0, 0.5, 1.0),
        lambda rng: np.convolve(rng.standard_normal(1001), [1, 0.5], "valid"),
    ),
    (
        "stochastic volatility",
        F.StochasticVolatility(),
        volatility,
        volatility_likelihood.sample(1000, *volatility),
    ),
):
    estimators = {name: fitted(family, kind) for name, kind in ESTIMATORS.items()}
    truths = dict(zip(family.param_names, truth))
    study.run(f"{title}, n = 1000", simulate, estimators, truths, 300, "CGMM")

for name in ("CCFG panel A", "CCFG panel B"):
    params, dt = short_rates.DESIGNS[name]
    estimators = {
        label: short_rates.fit(dt, kind) for label, kind in ESTIMATORS.items() if kind is not cg.CET
    }
    estimators["ML"], published = short_rates.maximum_likelihood(dt), None
    if name == "CCFG panel A":
        estimators["his settings"] = short_rates.fit(
            dt, cg.CEL, {"measure": cg.measures.Normal(scale=1)}, alpha=0.02
        )
        published = {"his settings": (0.001771, 0.015882, 0.017292)}
    study.run(
        f"CIR, {name}, T = 500",
        short_rates.sample(params, dt, 500),
        estimators,
        short_rates.truth(params),
        150,
        "ML",
        published,
    )
