"""How far the shortcuts of a large regression, and the order of its rows, move an estimate."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from common import Study

import sm_cgmm as cg


def regression(spread, misfit=0.0, skewed=False, rare=0):
    def simulate(rng, nobs):
        x = rng.standard_normal((nobs, 3))
        noise = rng.exponential(size=nobs) - 1 if skewed else rng.standard_normal(nobs)
        if rare:
            x[:, 2] = np.arange(nobs) < rare
        y = x.sum(axis=1) + misfit * x[:, 0] * x[:, 1] + spread(x) * noise
        return y, np.c_[np.ones(nobs), x]

    return simulate


def instrumented(rng, nobs):
    z, v, noise = rng.standard_normal((3, nobs))
    x, ones = 0.3 * z + np.sin(2 * z) + v, np.ones(nobs)
    return x + v + noise, np.c_[ones, x], np.c_[ones, z]


def growing(x):
    return np.exp(x[:, 0] / 2)


DESIGNS = {
    "constant variance": regression(lambda x: 1),
    "a slight change in variance": regression(lambda x: np.exp(x[:, 0] / 50)),
    "growing variance": regression(growing),
    "quadratic variance, skewed errors": regression(
        lambda x: np.sqrt(0.2 + x[:, 0] ** 2), skewed=True
    ),
    "a dummy of 20 noisy rows": regression(lambda x: growing(x) * (1 + 3 * x[:, 2]), rare=20),
    "a wrong mean, skewed errors": regression(growing, 0.1, skewed=True),
    "a curved first stage": instrumented,
}


def moves(arrays, rng):
    """In standard errors, for the coefficient that moves most."""
    usual, order = cg.CGMM(*arrays).fit(), rng.permutation(len(arrays[0]))
    others = {"shuffled": cg.CGMM(*(array[order] for array in arrays)).fit()}
    with (
        mock.patch("sm_cgmm.core.arrays._SINGLE_ROWS", np.inf),
        mock.patch("sm_cgmm.estimation.additions._MANY_ROWS", np.inf),
        mock.patch("sm_cgmm.tuning.variance_model.TUNING_ROWS", np.inf),
    ):
        others["settings from all the rows"] = cg.CGMM(*arrays).fit()
        penalty = (usual.settings.variance_penalty or [None])[0]
        with mock.patch("sm_cgmm.tuning.variance_model.VarianceModel.penalty", lambda *_: penalty):
            others["exact arithmetic"] = cg.CGMM(*arrays).fit(alpha=usual.settings.alpha)
    return {key: np.abs((fit.params - usual.params) / fit.bse).max() for key, fit in others.items()}


if __name__ == "__main__":
    study = Study(__doc__)
    warnings.simplefilter("ignore")
    rng, nobs = np.random.default_rng(study.options.seed), study.size(200_000, 500)
    print(f"Moves in {study.replications(20)} samples of {nobs:,}")
    for title, simulate in DESIGNS.items():
        if study.wants(title):
            found = [moves(simulate(rng, nobs), rng) for _ in range(study.replications(20))]
            table = pd.DataFrame(found).agg(["median", "max"])
            print(f"\n{title}\n{table.to_string(float_format='{:.2g}'.format)}", flush=True)
