"""Models of the quarterly Treasury bill rate, 1959 to 2009."""

import statsmodels.api as sm

import sm_cgmm as cg

rate = sm.datasets.macrodata.load_pandas().data["tbilrate"]
cir = cg.families.CIR(dt=1 / 4)
# Chan, Karolyi, Longstaff and Sanders: the volatility is sigma times a free power of the rate.
ckls = cg.families.CKLS(dt=1 / 4)
# The tests reject these models, so the default standard errors are the robust ones.
fits = {
    "CIR, CGMM": cg.CGMM(rate, family=cir).fit(),
    "CIR, quasi-ML": cg.CAMLE(rate, family=cir).fit(order=2),
    "CKLS, CGMM": cg.CGMM(rate, family=ckls).fit(),
}
print(cg.compare(fits))
