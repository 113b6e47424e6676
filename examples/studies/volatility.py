"""Stochastic volatility beside its exact likelihood, which a grid filter gives."""

import numpy as np
import volatility_likelihood as exact
from common import Study, fitted

import sm_cgmm as cg

# The persistence, sigma and any df, and the length.
DESIGNS = [
    ((0.9, 0.363), 1000),
    ((0.95, 0.26), 1000),
    ((0.98, 0.166), 1000),
    ((0.95, 0.26, 6.0), 1000),
    ((0.97, 0.2), 3000),
]

study = Study(__doc__)
for params, nobs in DESIGNS:
    errors = "t" if len(params) > 2 else "normal"
    family = cg.families.StochasticVolatility(errors)
    estimators = {
        "CGMM": fitted(family),
        "ML": lambda x, errors=errors: exact.maximum_likelihood(x, errors, covariance=False),
    }
    results = study.run(
        f"{errors} errors, persistence {params[0]}, T = {nobs}",
        exact.sample(study.size(nobs, 300), -7.36, *params),
        estimators,
        dict(zip(family.param_names, (-7.36, *params))),
        200,
        "ML",
    )
    if results is not None:
        persistence = results.params["CGMM"]["persistence"]
        print(f"Persistence above 0.999 in {np.mean(persistence > 0.999):.0%} of the fits")
