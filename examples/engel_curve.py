"""An Engel curve by CGMM and by OLS. CGMM weighs the noisy rich households less."""

import numpy as np  # noqa: F401 (the formula uses it)
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sm_cgmm as cg

engel = sm.datasets.engel.load_pandas().data
for formula in ("foodexp ~ income", "np.log(foodexp) ~ np.log(income)"):
    fits = {
        "OLS": smf.ols(formula, engel).fit(cov_type="HC1"),
        "CGMM": cg.CGMM.from_formula(formula, engel).fit(),
    }
    print(cg.compare(fits, title=formula), end="\n\n")
