"""Heston's, Bates's and the lognormal model with leverage, from returns alone."""

import hidden_volatility_samples as samples
from common import Study, fitted

import sm_cgmm as cg

F = cg.families
HESTON, BATES = F.Latent(F.Heston(samples.DT)), F.Latent(F.Bates(samples.DT))
# Those of Eraker, Johannes and Polson (2003) for the S&P 500, in years.
JUMPS = 0.125, 3.23, 0.0205, 0.24, -0.467, 1.51, -0.0259, 0.0407
AFFINE = {
    "Heston": (HESTON, (0.05, 5, 0.04, 0.5, -0.7)),
    "Feller violated": (HESTON, (0.05, 5, 0.04, 0.8, -0.7)),
    "Bates": (BATES, JUMPS),
}

study = Study(__doc__)
for days in study.size((2500, 5000), (500,)):
    for title, (family, params) in AFFINE.items():
        truth, simulate = dict(zip(family.param_names, params)), samples.affine(days, *params)
        nrep = 100 if family is BATES else 200
        study.run(f"{title}, T = {days}", simulate, {"CGMM": fitted(family)}, truth, nrep)
    truth = dict(zip(HESTON.param_names, JUMPS))
    simulate = samples.affine(days, *JUMPS)
    study.run(f"Power against jumps, T = {days}", simulate, {"CGMM": fitted(HESTON)}, truth, 50)

days = study.size(2500, 500)


def ratio_tests(rng):
    fit = fitted(BATES)(samples.affine(days, *JUMPS)(rng))
    held = dict(zip(BATES.param_names[5:], JUMPS[5:]))
    return {
        name: float(fit.criterion_test({name: value}).pvalue > 0.05) if bse > 0 else float("nan")
        for (name, value), bse in zip(held.items(), fit.bse[5:])
    }


study.rates("Coverage of criterion_conf_int", {f"Few jumps, T = {days}": ratio_tests}, 60)

family, params = AFFINE["Heston"]
estimators = {kind.__name__: fitted(family, kind) for kind in (cg.CGMM, cg.CCUE, cg.CEL)}
estimators["30 lags"] = fitted(family, model={"lags": study.size(30, 5)})
truth = dict(zip(family.param_names, params))
study.run(
    f"Other estimators, T = {days}", samples.affine(days, *params), estimators, truth, 60, "CGMM"
)

for errors, df in (("normal", None), ("t", 8.0)):
    family = F.StochasticVolatility(errors, leverage=True)
    truth = {"mean": -9.4, "persistence": 0.96, "sigma": 0.22, "df": df, "rho": -0.6}
    truth = {name: truth[name] for name in family.param_names}
    simulate = samples.lognormal(days, **truth)
    study.run(
        f"Leverage, {errors} errors, T = {days}", simulate, {"CGMM": fitted(family)}, truth, 100
    )
