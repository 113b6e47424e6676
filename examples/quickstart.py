"""A regression, a law and a process, on data that statsmodels ships."""

import statsmodels.api as sm

import sm_cgmm as cg

# Engel's households: food expenditure is far more variable at high incomes.
engel = sm.datasets.engel.load_pandas().data
print(cg.CGMM.from_formula("foodexp ~ income", engel).fit().summary(), end="\n\n")

# The quarterly Treasury bill rate: its changes as a stable law, its level as a CIR process.
rate = sm.datasets.macrodata.load_pandas().data["tbilrate"]
print(cg.CGMM(rate.diff().dropna(), family=cg.families.Stable()).fit().summary(), end="\n\n")
print(cg.CGMM(rate, family=cg.families.CIR(dt=1 / 4)).fit().summary())
