"""CGMM on regressions and IV models, beside 2SLS and the infeasible best instrument."""

import numpy as np
import regressions as designs
from common import Study

import sm_cgmm as cg

study = Study(__doc__)
estimators = {
    "CGMM": designs.continuum(),
    "OLS or 2SLS": designs.linear_instruments,
    "best instrument": designs.best_instrument,
}
two = lambda x: np.exp(0.5 * x[:, 0] + 0.3 * x[:, 1])  # noqa: E731
cases = {
    "variance, one regressor, n = 1000": designs.heteroskedastic(1000),
    "variance, five regressors, n = 1000": designs.exogenous(1000, 5, two),
    "variance, ten regressors, half dummies, n = 1000": designs.exogenous(
        1000, 10, lambda x: np.exp(0.4 * x[:, 0] + 0.3 * x[:, 1] + 0.5 * x[:, -1]), dummies=5
    ),
    "variance, lognormal errors, n = 500": designs.exogenous(
        500, 4, lambda x: np.exp(x[:, 0] / 2), designs.lognormal
    ),
    "variance constant, lognormal regressor, n = 500": designs.exogenous(
        500, 1, lambda x: np.ones(len(x)), regressor=designs.lognormal
    ),
    "variance constant, five regressors, n = 200": designs.exogenous(
        200, 5, lambda x: np.ones(len(x))
    ),
    "variance of a binary outcome, n = 500": designs.binary_outcome(500),
    "wrong control, binary instrument, n = 1000": designs.randomised(1000, True),
    "wrong control, normal instrument, n = 1000": designs.randomised(1000, False),
    "x = z^2 + v, n = 1000": designs.endogenous(1000, 1, designs.square),
    "x = z1^2 + v among 3 variables, n = 1000": designs.endogenous(1000, 3, designs.square),
    "x = 0.28 z^2 + v, n = 250": designs.endogenous(250, 1, lambda z: 0.283 * designs.square(z)),
    "x = sin 2z + v, n = 500": designs.endogenous(500, 1, lambda z: np.sin(2 * z[:, 0])),
    **{
        f"linear first stage, {d} variables, n = {n}": designs.endogenous(n, d, designs.average)
        for d in (5, 10)
        for n in (200, 1000)
    },
}
for title, simulate in cases.items():
    study.run(title, simulate, estimators, designs.TRUTH, 500, "best instrument")

papers = {
    **estimators,
    "augment=False": designs.continuum(model={"augment": False}),
    "their settings": designs.continuum(model={"measure": cg.measures.Normal(1)}, alpha=0.02),
}
# A kernel of all the variables has a high rank, which makes these slow.
for title in cases:
    if (
        "wrong control, binary" in title
        or "five regressors, n = 1000" in title
        or "10 variables, n = 200" in title
    ):
        study.run(
            f"the papers' estimator, {title}",
            cases[title],
            papers,
            designs.TRUTH,
            60,
            "best instrument",
        )
