"""Mroz's (1987) working women: 2SLS, CGMM, C-CUE and C-EL in one LaTeX table."""

from linearmodels.datasets import mroz
from linearmodels.iv import IV2SLS

import sm_cgmm as cg

women = mroz.load().dropna(subset="lwage")
formula = "lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
fits = {"2SLS": IV2SLS.from_formula(formula, women).fit()}
for name, estimator in {"CGMM": cg.CGMM, "C-CUE": cg.CCUE, "C-EL": cg.CEL}.items():
    fits[name] = estimator.from_formula(formula, women).fit()

table = cg.compare(
    fits, rename={"educ": "Schooling", "exper": "Experience", "expersq": "Experience²"}
)
print(table, table.as_latex(), sep="\n\n")
