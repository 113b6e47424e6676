"""Write the files that every later release must open, for the current format.

A file that exists is never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import sm_cgmm as cg
from sm_cgmm.storage.state import FORMAT_VERSION

F, rng = cg.families, np.random.default_rng(0)
folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
folder.mkdir(exist_ok=True)
z, w = rng.standard_normal((2, 120))
x = 2 * z + rng.standard_normal(120)
frame = pd.DataFrame(
    {"y": x + w + rng.standard_normal(120), "x": x, "z": z, "p": np.exp(w), "g": list("abc") * 40}
)
formula, new = "y ~ np.log(p) + C(g) + [x ~ z]", {"p": [2.0], "g": ["b"], "x": [1.0], "z": [0.0]}
rate = pd.Series(
    F.CIR(0.25).simulate([1, 0.07, 0.1], 150, rng), pd.period_range("1980Q1", periods=150, freq="Q")
)
panel = frame.assign(firm=np.arange(120) // 6, year=2000 + np.arange(120) % 6)
dynamic = "y ~ x + [lag(y) ~ history(y, 2, 3)]", panel
by_firm = {"panel": ("firm", "year"), "absorb": "firm"}
fits = {
    "panel": cg.CGMM.from_formula("y ~ lag(z) + center(x)", panel, panel=("firm", "year")).fit(),
    "effects": cg.CGMM.from_formula("y ~ 1 | firm + year | x ~ z", panel, weights="p").fit(
        cov_type="cluster", cov_kwds={"groups": "firm"}, use_t=True
    ),
    "examiners": cg.CGMM.from_formula(
        "y ~ [x ~ fe(judge)]", panel.assign(judge=np.digitize(z, [-1, 0, 1])), absorb="year"
    ).fit(),
    "jackknife": cg.CGMM.from_formula(formula, frame).fit(jackknife="fuller"),
    "dynamic": cg.CGMM.from_formula(*dynamic, **by_firm, levels=True).fit(),
    "dynamic_classical": cg.CGMM.from_formula(*dynamic, **by_firm, basis="linear").fit(),
    "liml": cg.CCUE.from_formula("y ~ [x ~ z + C(g)]", frame, basis="linear").fit(
        weights_method="iid"
    ),
    "quantile": cg.CGMM.from_formula("y ~ [x ~ z]", frame, quantile=0.4).fit(),
    "link": cg.CGMM.from_formula("I(1 * (y > 0)) ~ z", frame, link="probit").fit(),
    "iv_clustered": cg.CGMM.from_formula(formula, frame).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(120) // 3}
    ),
    "iv_without_data": cg.CCUE.from_formula(formula, frame).fit(),
    "iv_nonlinear": cg.CEL.from_formula(
        "y ~ a + b * x | z", frame, parameters={"a": 0, "b": 1}, basis=cg.bases.Exponential(2.0)
    ).fit(),
    "stable": cg.CET(rng.standard_t(3, 200), family=F.Stable("S0")).fit(fixed={"beta": 0}),
    "sum": cg.CGMM(
        frame.y,
        family=F.Sum([F.Normal(), F.Laplace()], {"scale2": 0.5}),
        measure=cg.measures.Normal(),
    ).fit(alpha=cg.Relative(1e-4)),
    "cir": cg.CGMM(rate, family=F.CIR(0.25)).fit(),
    "cir_approximate": cg.CAMLE(rate, family=F.CIR(0.25)).fit(order=3),
    "arma": cg.CGMM(F.ARMA(0, 1).simulate([0.4, 1], 300, rng), family=F.ARMA(0, 1), lags=1).fit(),
}
heston, curve = F.Latent(F.Heston(1 / 252)), F.TermStructure("gaussian", [0.25, 1, 5], 1 / 12)
prices = pd.Series(
    heston.simulate([0.05, 5, 0.04, 0.5, -0.7], 400, rng), pd.bdate_range("2001", periods=400)
)
leverage = F.StochasticVolatility(leverage=True)
short = F.Vasicek(1 / 12).simulate([0.5, 0.05, 0.02], 120, rng)
yields = 0.05 + np.outer(short - 0.05, [0.95, 0.8, 0.4]) + 1e-3 * rng.standard_normal((120, 3))
fits |= {
    "filter": cg.CGMM(prices[:350], family=heston).fit(),
    "leverage": cg.CGMM(leverage.simulate([-1, 0.9, 0.4, -0.5], 300, rng), family=leverage).fit(),
    "yield_curve": cg.CGMM(pd.DataFrame(yields, columns=list("abc")), family=curve).fit(),
}
fits["appended"] = fits["filter"].append(prices[350:])
for name, results in fits.items():
    if (folder / f"{name}.pickle").exists():
        continue
    has_data = name != "iv_without_data"
    results.save(folder / f"{name}.pickle", remove_data=not has_data)
    numbers = {"params": results.params, "bse": results.bse, "jtest": results.jtest()}
    expected = {
        key: [None if np.isnan(v) else v for v in values] for key, values in numbers.items()
    }
    expected |= {"names": results.model.param_names, "has_data": has_data}
    if name in ("filter", "leverage", "yield_curve", "appended"):
        expected["log_likelihood"] = results.log_likelihood()
    if name.startswith("iv"):
        expected |= {"new": new, "prediction": results.predict(pd.DataFrame(new)).tolist()}
    (folder / f"{name}.json").write_text(json.dumps(expected, indent=1) + "\n")
