"""Affine yield curves on 400 months, beside exact maximum likelihood."""

import yield_likelihoods as exact
from common import Study, fitted

import sm_cgmm as cg

SQUARE_ROOT = 0.4, 0.02, 0.08, 0.25, 0.002
# Near the estimates for the United States in 1946-91, with speeds further apart.
GAUSSIAN = (
    *(0.02, 0.5, 2.0, 0.002),
    *(0.004, 0.002, 0.006),
    *(0.9, -0.3, -0.45, -1.2, 3.6, -2.3, -0.7, 1.3, -0.5),
    *(0.019, 0.0104, 0.0104, 0.0054, 0.007, 0.005),
    0.0014,
)
PRICED = [0, 3, 5]

if __name__ == "__main__":
    study = Study(__doc__)
    family = cg.families.TermStructure("cir", exact.MATURITIES, exact.DT)
    estimators = {kind.__name__: fitted(family, kind) for kind in (cg.CGMM, cg.CEL)}
    estimators["ML"] = lambda x: exact.maximum(lambda p: exact.cir_likelihood(x, p), SQUARE_ROOT)
    truth = dict(zip(family.param_names, SQUARE_ROOT))
    study.run(
        "one square-root factor", exact.cir_sample(400, *SQUARE_ROOT), estimators, truth, 300, "ML"
    )

    family = cg.families.TermStructure("gaussian", exact.MATURITIES, exact.DT, 3)
    estimators = {
        "CGMM": fitted(family),
        "ML": lambda x: exact.maximum(lambda p: exact.gaussian_likelihood(x, p, PRICED), GAUSSIAN),
    }
    truth = dict(zip(family.param_names, GAUSSIAN))
    study.run(
        "three Gaussian factors",
        exact.gaussian_sample(400, GAUSSIAN, PRICED),
        estimators,
        truth,
        200,
        "ML",
    )
    estimators = {"CGMM": fitted(family), "matrix": fitted(family, cov_type="matrix")}
    simulate = exact.gaussian_sample(400, GAUSSIAN, PRICED, 0.8)
    study.run("pricing errors with autocorrelation 0.8", simulate, estimators, truth, 200)
