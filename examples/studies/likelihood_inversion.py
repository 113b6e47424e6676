"""The error and the time of `log_likelihood`, against SciPy's densities."""

import time

import numpy as np
from arch.data import sp500
from common import Study
from scipy import stats

import sm_cgmm as cg

DT = 1 / 12


def stable(x, *params):
    law = stats.levy_stable(*params)
    # By default SciPy moves the points within 0.005 of the location onto it.
    law.dist.piecewise_x_tol_near_zeta = 1e-5
    return law.logpdf(x)


def gamma(x, shape, scale):
    return stats.gamma.logpdf(x, shape, scale=scale)


def cir(x, kappa, mean, sigma):
    c = 2 * kappa / (sigma**2 * (1 - np.exp(-kappa * DT)))
    centre = 2 * c * x[:-1] * np.exp(-kappa * DT)
    return stats.ncx2.logpdf(x[1:], 4 * kappa * mean / sigma**2, centre, scale=0.5 / c)


def main(nobs):
    families = cg.families
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"]))[1799 : 1799 + nobs]
    rate = families.CIR(DT).simulate([0.5, 0.05, 0.1], nobs + 1, rng=0)
    cases = {
        "NIG, S&P 500": (families.NormalInverseGaussian(), returns, stats.norminvgauss.logpdf),
        "stable, S&P 500": (families.Stable(), returns, stable),
        "gamma": (families.Gamma(), np.random.default_rng(0).gamma(2.5, 2, nobs), gamma),
        "CIR": (families.CIR(DT), rate, cir),
    }
    for name, (family, x, reference) in cases.items():
        results = cg.CGMM(x, family=family).fit()
        start = time.process_time()
        value = results.log_likelihood()
        seconds = time.process_time() - start
        error = abs(value - reference(x, *results.params).sum())
        print(f"{name:16} {value:10.3f}  error {error:.1e}  {seconds:.2f} s")


if __name__ == "__main__":
    main(Study(__doc__).size(1000, 100))
