"""Models of the quarterly Treasury bill rate, 1959 to 2009."""

import statsmodels.api as sm

import sm_cgmm as cg

rate = sm.datasets.macrodata.load_pandas().data["tbilrate"]
cir = cg.families.CIR(dt=1 / 4)
# Chan, Karolyi, Longstaff and Sanders: the volatility is sigma times a free power of the rate.
ckls = cg.families.sde_simulator(
    lambda p, x: p[0] * (p[1] - x),
    lambda p, x: p[2] * x ** p[3],
    {"kappa": 0.2, "mean": 5.0, "sigma": 0.5, "gamma": 0.5},
    {"kappa": (0, None), "sigma": (0, None), "gamma": (0, 2)},
    dt=1 / 4,
    lower=0,
)
# The tests reject these models, so the errors should not rest on them: use the sandwich.
fits = {
    "CIR, CGMM": cg.CGMM(rate, family=cir).fit(cov_type="sandwich"),
    "CIR, quasi-ML": cg.CAMLE(rate, family=cir).fit(order=2),
    "CKLS, simulated": cg.CGMM(rate, family=ckls).fit(cov_type="sandwich"),
}
print(cg.compare(fits))
