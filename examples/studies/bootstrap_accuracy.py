"""Coverage of bootstrap intervals and size of the bootstrap test at n = 100."""

import warnings

import numpy as np
import regressions
import stable_law
from common import Study
from scipy import special

import sm_cgmm as cg


def bootstrapped(simulate, build, method, draws):
    def run(rng):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = build(simulate(rng)).fit()
            return results, results.bootstrap(draws, method, rng)

    return run


def interval(method):
    """The runner takes a centre and a standard error, so the interval is passed as those."""

    def read(outcome):
        results, draws = outcome
        ends = draws.conf_int(method=method)
        centre = np.where(np.isnan(ends[:, 0]), results.params, ends.mean(axis=1))
        return centre, np.ptp(ends, axis=1) / (2 * special.ndtri(0.975)), draws.overid_pvalue

    return read


study = Study(__doc__)
estimators = {
    "normal": lambda outcome: outcome[0],
    **{m: interval(m) for m in ("studentized", "percentile")},
}
draws, truth = study.size(99, 5), (1.5, 0.0, 0.0, 1.0)
simulate = bootstrapped(
    stable_law.sample(truth, 100), lambda x: cg.CGMM(x, family=stable_law.FAMILY), "auto", draws
)
study.run(
    "stable, n = 100", simulate, estimators, dict(zip(stable_law.FAMILY.param_names, truth)), 300
)
designs = {
    "x = z^2 + v": regressions.endogenous(100, 1, regressions.square),
    "5 variables": regressions.endogenous(100, 5, regressions.average),
}
for title, sample in designs.items():
    for method in ("auto", "pairs"):
        simulate = bootstrapped(sample, lambda data: cg.CGMM(*data[:3]), method, draws)
        study.run(
            f"IV, {title}, n = 100, {method}", simulate, estimators, {"const": 1.0, "x1": 1.0}, 500
        )
