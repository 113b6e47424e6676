"""CGMM on regressions and IV models, beside 2SLS and the infeasible best instrument."""

import regressions as designs
from common import Study

import sm_cgmm as cg

study = Study(__doc__)
theirs = designs.continuum(model={"measure": cg.measures.Normal(1)}, alpha=0.02)
estimators = {
    "CGMM": designs.continuum(),
    "OLS or 2SLS": designs.linear_instruments,
    "best instrument": designs.best_instrument,
}
cases = {
    "heteroskedastic, n = 1000": designs.heteroskedastic(1000),
    "x = z^2 + v, n = 1000": designs.endogenous(1000, 1, designs.square),
    "x = z1^2 + v among 3 variables, n = 1000": designs.endogenous(1000, 3, designs.square),
    **{
        f"linear first stage, {d} variables, n = {n}": designs.endogenous(n, d, designs.average)
        for d in (5, 10)
        for n in (200, 1000)
    },
}
for title, simulate in cases.items():
    # The papers' narrow kernel has a high rank, which makes it slow.
    study.run(
        f"papers' settings, {title}",
        simulate,
        {**estimators, "papers'": theirs},
        designs.TRUTH,
        60,
        "best instrument",
    )
    study.run(title, simulate, estimators, designs.TRUTH, 1000, "best instrument")
