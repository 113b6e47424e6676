"""Fits whose numbers release 0.1.0 fixed, and the calls on its stored results.

Run as a script under that release, it wrote `data/release_0_1.json`. Never write that again.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sm_cgmm as cg

DATA = Path(__file__).parent / "data"
F = cg.families
ESTIMATORS = ("CGMM", "CCUE", "CEL", "CET")


def _frame():
    rng = np.random.default_rng(1)
    z1, z2, w, v, e, e2 = rng.standard_normal((6, 300))
    x = z1 + 0.5 * z2**2 + v
    return pd.DataFrame(
        {
            "y": 1 + x - w + 0.5 * v + e,
            "h": 1 + w + z1 + e * np.exp(w / 2),
            "m": np.exp(0.3 * x) + 0.3 * (v + e2),
            "x": x,
            "w": w,
            "z1": z1,
            "z2": z2,
        }
    )


def _formula(text, **arguments):
    return lambda kind, **more: kind.from_formula(text, _frame(), **arguments, **more)


def _family(family, params, nobs):
    return lambda kind, **more: kind(family.simulate(params, nobs, 3), family=family, **more)


_IV = _formula("y ~ w + [x ~ z1 + z2]")
_CLUSTERS = {"groups": np.arange(300) // 5}
#: The model, the arguments of its fit and the estimators.
CASES = {
    "regression": (_formula("h ~ w + z1"), {}, ESTIMATORS),
    "iv": (_IV, {}, ESTIMATORS),
    "iv, one step": (_IV, {"maxiter": 1}, ["CGMM"]),
    "iv, HAC": (_IV, {"weights_method": "hac", "cov_type": "HAC"}, ["CGMM", "CEL"]),
    "iv, clusters": (_IV, {"cov_type": "cluster", "cov_kwds": _CLUSTERS}, ["CGMM", "CCUE"]),
    "system": (_formula(["y ~ w + x | w + z1 + z2", "h ~ w + z1 | w + z1 + z2"]), {}, ["CGMM"]),
    "nonlinear": (
        _formula("m ~ a * np.exp(b * x) | z1 + z2", parameters={"a": 1.0, "b": 0.1}),
        {},
        ESTIMATORS,
    ),
    "spectral": (_formula("h ~ w", basis="spectral"), {}, ["CGMM"]),
    "stable": (_family(F.Stable(), [1.5, 0.2, 0, 1], 400), {}, ESTIMATORS),
    "gamma": (_family(F.Gamma(), [3, 2], 400), {}, [*ESTIMATORS, "CAMLE"]),
    "mixture": (_family(F.NormalMixture(), [0.4, -1, 0.5, 2, 1], 400), {}, ["CGMM"]),
    "errors": (_formula("y ~ w + x", family=F.Laplace()), {}, ["CGMM"]),
    "CIR": (_family(F.CIR(0.25), [1, 0.07, 0.1], 300), {}, [*ESTIMATORS, "CAMLE"]),
    "Heston": (_family(F.Heston(1 / 12), [0.05, 3, 0.04, 0.3, -0.5], 200), {}, ["CGMM"]),
    "ARMA": (_family(F.ARMA(1, 1), [0.5, 0.3, 1], 600), {}, ESTIMATORS),
    "volatility": (_family(F.StochasticVolatility(), [0, 0.9, 0.4], 900), {}, ESTIMATORS),
}
FITS = [(case, name) for case, (_, _, names) in CASES.items() for name in names]


def fit_numbers(results):
    names = ["weighted-chi2", "carrasco-florens"]
    names += ["lm", "lr"] * hasattr(results, "implied_probabilities")
    tests = [results.overid_test(name) for name in names]
    return {
        "params": results.params,
        "bse": results.bse,
        "tests": [[test.statistic, test.pvalue, test.df] for test in tests],
    }


def method_numbers(results):
    """What stored results give when they must compute again."""
    numbers = {}
    for method in ("auto", "block"):
        draws = results.bootstrap(5, method, rng=0)
        numbers[f"bootstrap, {method}"] = draws.params
        numbers[f"bootstrap test, {method}"] = [draws.overid_pvalue]
    if hasattr(results, "resid"):
        numbers["predict"] = np.asarray(results.predict())[:10]
    if hasattr(results, "criterion_test"):
        null = {results.model.param_names[-1]: np.asarray(results.params + results.bse)[-1]}
        test, table = results.criterion_test(null), results.alpha_sensitivity()
        numbers["criterion_test"] = [test.statistic, test.pvalue, test.df]
        numbers["criterion_conf_int"] = results.criterion_conf_int()
        numbers["alphas"] = table.index
        for part in ("params", "bse", "pvalue"):
            numbers[f"alpha_sensitivity, {part}"] = table[part]
        if results.model.family is not None:
            numbers["node_sensitivity"] = results.node_sensitivity()[["params_doubled"]]
    return numbers


def _plain(numbers):
    lists = {key: np.asarray(values, float).ravel() for key, values in numbers.items()}
    return {key: [None if np.isnan(v) else v for v in values] for key, values in lists.items()}


if __name__ == "__main__":
    assert cg.__version__ == "0.1.0"
    warnings.simplefilter("ignore")
    fits = {
        f"{case}, {name}": fit_numbers(CASES[case][0](getattr(cg, name)).fit(**CASES[case][1]))
        for case, name in FITS
    }
    stored = {
        path.stem: method_numbers(pickle.loads(path.read_bytes()))
        for path in sorted(DATA.glob("format_1/*.pickle"))
        if "without_data" not in path.stem
    }
    with (DATA / "release_0_1.json").open("x") as file:
        lines = [f"{json.dumps(k)}: {json.dumps(_plain(v))}" for k, v in (fits | stored).items()]
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
