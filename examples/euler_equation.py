"""A consumption Euler equation for Treasury bills, on quarterly US data."""

import statsmodels.api as sm

import sm_cgmm as cg

data = sm.datasets.macrodata.load_pandas().data
consumption = data["realcons"] / data["pop"]
data["growth"] = consumption / consumption.shift()
data["bill"] = (1 + data["tbilrate"].shift() / 400) * data["cpi"].shift() / data["cpi"]

formula = "1 ~ delta * bill * growth**(-gamma) | lag(bill) + lag(growth)"
start = {"delta": 1.0, "gamma": 1.0}
fits = {
    "GMM": cg.CGMM.from_formula(formula, data, parameters=start, basis="linear").fit(
        alpha=0, maxiter=100
    ),
    "CGMM": cg.CGMM.from_formula(formula, data, parameters=start).fit(),
    "C-EL": cg.CEL.from_formula(formula, data, parameters=start).fit(),
}
print(cg.compare(fits))
