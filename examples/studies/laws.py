"""CGMM on laws that have a likelihood, beside maximum likelihood started at the truth."""

import likelihoods
import numpy as np
from common import Study, fitted
from scipy import stats

import sm_cgmm as cg

F = cg.families
DESIGNS = {
    "gamma": (F.Gamma(), (3.0, 2.0), likelihoods.gamma, lambda rng, n, a, s: rng.gamma(a, s, n)),
    "gamma, shape 1.2": (
        F.Gamma(),
        (1.2, 2.0),
        likelihoods.gamma,
        lambda rng, n, a, s: rng.gamma(a, s, n),
    ),
    "normal inverse Gaussian": (
        F.NormalInverseGaussian(),
        (1.0, -0.3, 0.0, 1.0),
        stats.norminvgauss.logpdf,
        lambda rng, n, *p: stats.norminvgauss.rvs(*p, size=n, random_state=rng),
    ),
    "variance gamma": (
        F.VarianceGamma(),
        (0.0, 1.5, 1.0),
        likelihoods.variance_gamma,
        likelihoods.draw_variance_gamma,
    ),
    "normal-Laplace": (
        F.NormalLaplace(),
        (1.0, 0.5, 0.5),
        likelihoods.normal_laplace,
        likelihoods.draw_normal_laplace,
    ),
    "normal mixture": (
        F.NormalMixture(2),
        (0.3, -2.0, 0.5, 2.0, 1.0),
        likelihoods.normal_mixture,
        likelihoods.draw_normal_mixture,
    ),
}

study = Study(__doc__)
for name, (family, truth, log_density, draw) in DESIGNS.items():
    estimators = {
        "CGMM": fitted(family),
        "ML": likelihoods.maximum_likelihood(log_density, np.array(truth)),
    }
    study.run(
        f"{name}, n = 1000",
        lambda rng, draw=draw, truth=truth: draw(rng, 1000, *truth),
        estimators,
        dict(zip(family.param_names, truth)),
        500,
        "ML",
    )
