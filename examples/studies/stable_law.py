"""CGMM on the stable law, beside the Cramér-Rao bound on the same samples.

The rival is the true value plus one scoring step, with scores from SciPy's density. Its
variance is the bound, and it moves with each sample as maximum likelihood does.
"""

import numpy as np
from common import Study
from scipy import interpolate, stats

import sm_cgmm as cg

FAMILY = cg.families.Stable("S0")


def efficient_step(truth, points):
    index, skew, loc, scale = truth
    grid = np.linspace(-10, 10, points)
    z = np.sinh(grid)

    def log_density(a, b):
        return np.log(stats.levy_stable.pdf(z + b * np.tan(np.pi * a / 2), a, b) + 1e-300)

    level, h = log_density(index, skew), 0.01
    slope = interpolate.CubicSpline(grid, level)(grid, 1) / np.cosh(grid)
    scores = np.column_stack(
        [
            (log_density(index + h, skew) - log_density(index - h, skew)) / (2 * h),
            (log_density(index, skew + h) - log_density(index, skew - h)) / (2 * h),
            -slope / scale,
            -(1 + z * slope) / scale,
        ]
    )
    mass = np.exp(level) * np.cosh(grid) * (grid[1] - grid[0])
    covariance = np.linalg.inv(scores.T @ (scores * mass[:, None]))
    influence = interpolate.CubicSpline(grid, scores @ covariance)

    def estimate(x):
        step = influence(np.arcsinh((x - loc) / scale).clip(-10, 10)).mean(axis=0)
        return truth + step, np.sqrt(np.diag(covariance) / len(x))

    return estimate


def sample(truth, nobs):
    index, skew, loc, scale = truth
    shift = skew * scale * np.tan(np.pi * index / 2)
    return lambda rng: stats.levy_stable.rvs(
        index, skew, loc - shift, scale, nobs, random_state=rng
    )


if __name__ == "__main__":
    study = Study(__doc__)
    for truth in [(0.8, 0.3, 0, 1), (1.2, 0, 5, 100), (1.5, 0.5, 0, 0.01), (1.8, 0, 0, 1)]:
        title = f"stable, index {truth[0]}, skewness {truth[1]}, scale {truth[3]}, n = 1000"
        if study.wants(title):
            estimators = {
                "CGMM": lambda x: cg.CGMM(x, family=FAMILY).fit(),
                "bound": efficient_step(np.array(truth), 60 if study.quick else 400),
            }
            named = dict(zip(FAMILY.param_names, truth))
            study.run(title, sample(truth, 1000), estimators, named, 1000, "bound")
