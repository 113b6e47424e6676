"""An IV regression, a distribution and a process, on US data that statsmodels ships."""

import numpy as np
import statsmodels.api as sm

import sm_cgmm as cg

# Campbell and Mankiw (1989): does consumption follow predictable changes in income?
us = sm.datasets.macrodata.load_pandas().data
us["consumption"] = 400 * np.log(us.realcons / us["pop"]).diff()
us["income"] = 400 * np.log(us.realdpi / us["pop"]).diff()
formula = "consumption ~ [income ~ lag(consumption, 2) + lag(consumption, 3)]"
print(cg.CGMM.from_formula(formula, us).fit().summary(), end="\n\n")

# The Treasury bill rate: its changes as a stable distribution, its level as a CIR process.
rate = us["tbilrate"]
print(cg.CGMM(rate.diff().dropna(), family=cg.families.Stable()).fit().summary(), end="\n\n")
print(cg.CGMM(rate, family=cg.families.CIR(dt=1 / 4)).fit().summary())
