"""CIR designs and exact maximum likelihood, in the parameters of the papers."""

import numpy as np
from scipy import optimize, special
from statsmodels.tools import numdiff

import sm_cgmm as cg

# (kappa, kappa * mean, sigma) and the sampling interval
DESIGNS = {
    "CCFG panel A": ((0.00285, 0.02491, 0.0275), 1.0),
    "CCFG panel B": ((0.285, 2.491, 1.1), 1.0),
    "JK": ((0.8, 0.06, 0.1), 0.25),
    "Feller violated": ((0.5, 0.02, 0.25), 1 / 12),
}


def truth(params):
    return dict(zip(("kappa", "drift", "sigma"), params))


def transition(params, dt):
    kappa, drift, sigma = params
    return 2 * kappa / (sigma**2 * -np.expm1(-kappa * dt)), 2 * drift / sigma**2


def sample(params, dt, nobs):
    """Paths from the Poisson mixture of gammas, which shares no code with the package."""
    c, shape = transition(params, dt)

    def simulate(rng):
        path = [rng.gamma(shape, params[2] ** 2 / (2 * params[0]))]
        for _ in range(nobs):
            count = rng.poisson(c * np.exp(-params[0] * dt) * path[-1])
            path.append(rng.gamma(shape + count) / c)
        return np.array(path)

    return simulate


def log_likelihood(params, x, dt):
    if min(params) <= 0:
        return -np.inf
    c, shape = transition(params, dt)
    u, v = c * np.exp(-params[0] * dt) * x[:-1], c * x[1:]
    with np.errstate(all="ignore"):
        bessel = np.log(special.ive(shape - 1, 2 * np.sqrt(u * v)))
    total = np.sum(np.log(c) - (u**0.5 - v**0.5) ** 2 + (shape - 1) / 2 * np.log(v / u) + bessel)
    return total if np.isfinite(total) else -np.inf


def likelihood_fit(x, dt, covariance=True):
    """Nelder-Mead from a least-squares start, with the covariance from the Hessian."""
    slope = min(np.polyfit(x[:-1], x[1:], 1)[0], 1 - 1 / len(x))
    kappa = -np.log(max(slope, 0.01)) / dt
    start = np.array([kappa, kappa * x.mean(), np.sqrt(np.mean(np.diff(x) ** 2) / x.mean() / dt)])

    def loss(ratios):
        return -log_likelihood(start * ratios, x, dt)

    found = optimize.minimize(loss, np.ones(3), method="Nelder-Mead")
    if not covariance:
        return start * found.x, None
    with np.errstate(all="ignore"):
        inverse = np.linalg.inv(numdiff.approx_hess3(found.x, loss, 1e-3))
    return start * found.x, inverse * np.outer(start, start)


def maximum_likelihood(dt):
    def fit(x):
        params, covariance = likelihood_fit(x, dt)
        return params, np.sqrt(np.diag(covariance))

    return fit


class InDriftForm:
    """Our results with kappa * mean in place of the mean."""

    def __init__(self, results):
        kappa, mean, sigma = results.params
        gradient = np.array([[1, 0, 0], [mean, kappa, 0], [0, 0, 1]])
        self.params = np.array([kappa, kappa * mean, sigma])
        self.bse = np.sqrt(np.diag(results.cov_params(gradient)))
        self.converged = results.converged
        if hasattr(results, "jtest"):
            self.jtest = results.jtest


def fit(dt, estimator=cg.CGMM, model=None, **options):
    family = cg.families.CIR(dt)
    return lambda x: InDriftForm(estimator(x, family=family, **(model or {})).fit(**options))
