"""Two fits beside the usual ones, on data that statsmodels ships."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sm_cgmm as cg

# Quarterly changes in the Treasury bill rate, 1959-2009. The stable distribution has no density
# in closed form, so it is fitted by its characteristic function.
change = sm.datasets.macrodata.load_pandas().data["tbilrate"].diff().dropna()
stable = cg.CGMM(change, family=cg.families.Stable("S0")).fit(cov_type="HAC")
normal = cg.CGMM(change, family=cg.families.Normal()).fit(cov_type="HAC")
print(stable.summary())
print(f"Moves of over 3 points: {sum(abs(change) > 3)} observed")
for name, fit in {"normal": normal, "stable": stable}.items():
    print(f"{len(change) * (fit.cdf(-3) + 1 - fit.cdf(3)):.1f} expected if {name}")

# Engel's households, whose spending on food varies more as their income rises.
engel = sm.datasets.engel.load_pandas().data
formula = "foodexp ~ income + I(income**2)"


def both(data):
    usual = smf.ols(formula, data).fit(cov_type="HC3")
    return {"OLS": usual, "CGMM": cg.CGMM.from_formula(formula, data).fit()}


fits = both(engel)
print("", cg.compare(fits, keep="income", stats="nobs"), sep="\n")

# Each draw repeats the whole procedure, with every choice that it makes from the data.
rng = np.random.default_rng(0)
draws = [both(engel.sample(frac=1, replace=True, random_state=rng)) for _ in range(200)]
for name in fits:
    spread = np.std([draw[name].params["income"] for draw in draws])
    print(f"Bootstrap standard error of {name}: {spread:.4f}")

print("", fits["CGMM"].methods_text(), sep="\n")
