"""The rules that choose α, beside the best fixed α, and the analytic error beside simulation."""

import warnings

import numpy as np
import pandas as pd
import regressions
import short_rates
import stable_law
from common import Study

import sm_cgmm as cg

GRID = [10.0**power for power in range(-8, 0)]
STABLE, (CIR, DT) = (1.5, 0.5, 0.0, 1.0), short_rates.DESIGNS["JK"]
DESIGNS = {
    "stable, n = 500": (
        stable_law.sample(STABLE, 500),
        lambda x: cg.CGMM(x, family=stable_law.FAMILY),
        STABLE,
        150,
    ),
    "IV, 5 variables, n = 200": (
        regressions.endogenous(200, 5, regressions.average, 0.8),
        lambda data: cg.CGMM(*data[:3]),
        (1.0, 1.0),
        400,
    ),
    "IV, x = z^2 + v, n = 200": (
        regressions.endogenous(200, 1, regressions.square),
        lambda data: cg.CGMM(*data[:3]),
        (1.0, 1.0),
        400,
    ),
    "CIR, T = 300": (
        short_rates.sample(CIR, DT, 300),
        lambda x: cg.CGMM(x, family=cg.families.CIR(DT)),
        (0.8, 0.075, 0.1),
        50,
    ),
}


def one_sample(model, rules, draws):
    """The estimates under each rule and fixed α, and the analytic error along the grid."""
    grid, results = [cg.Relative(value) for value in GRID], model.fit()
    estimates, analytic = {"auto": results.params}, np.full(len(GRID), np.nan)
    for rule in rules:
        estimates[rule] = model.fit(alpha=model.select_alpha(rule, nrep=draws).alpha).params
    if "mse" in rules:
        analytic = model.select_alpha("mse", grid, weights="equal").table["mse"].to_numpy()
    estimates.update(zip(GRID, results.alpha_sensitivity(grid)["params"].to_numpy()))
    return estimates, analytic


study = Study(__doc__)
warnings.simplefilter("ignore")
for title, (simulate, build, truth, nrep) in DESIGNS.items():
    if not study.wants(title):
        continue
    rules = ["bootstrap", "amse"] + ["mse"] * ("CIR" not in title)
    rng, nrep = np.random.default_rng(study.options.seed), study.replications(nrep)
    outcomes = [one_sample(build(simulate(rng)), rules, study.size(40, 3)) for _ in range(nrep)]
    squares = pd.DataFrame(
        {
            key: np.mean([(o[key] - truth) ** 2 for o, _ in outcomes], axis=0)
            for key in outcomes[0][0]
        }
    )
    # The parameters count alike, each against the default's error in it.
    rmse = np.sqrt(squares.div(squares["auto"], axis=0).mean())
    table = pd.DataFrame(
        {
            "RMSE over that of the best fixed alpha": rmse / rmse[GRID].min(),
            "summed MSE": squares.sum(),
        }
    )
    table["median analytic MSE"] = pd.Series(
        np.median([curve for _, curve in outcomes], axis=0), GRID
    )
    table = table.rename(index={value: f"{value:.0e}" for value in GRID})
    print(
        f"\n{title}, {nrep} samples\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}",
        flush=True,
    )
