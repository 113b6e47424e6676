"""Tables 1 to 3 of Carrasco, Chernov, Florens and Ghysels (2003), and Heston's model."""

import likelihoods
import numpy as np
import short_rates
from common import Study, fitted

import sm_cgmm as cg

# The RMSE of their estimator with optimal instruments, in the order of our parameters.
TABLE_1 = {
    ("CCFG panel A", 500): (0.0010, 0.0101, 0.0079),
    ("CCFG panel A", 1500): (0.0008, 0.0100, 0.0077),
    ("CCFG panel B", 500): (0.0311, 0.2106, 0.0448),
    ("CCFG panel B", 1500): (0.0188, 0.1014, 0.0261),
}
TABLE_2 = (0.0124, np.nan, 0.0286, 0.0281, 0.0014)
TABLE_3 = (0.0091, 0.0056, 0.0109, 0.0089, 0.0045, 0.0111, 0.0023, 0.0012, 0.0071)
DUFFEE = (0.222, -2.299, 0.172, -0.295, -0.197, 0.406, 0.564, -1.669, 1.721)
PAPER = {"model": {"measure": cg.measures.Normal(scale=1)}, "alpha": 0.02, "weights_method": "cov"}


def square_root(study):
    for name, (params, dt) in short_rates.DESIGNS.items():
        for nobs in (500, 1500):
            estimators = {"CGMM": short_rates.fit(dt), "ML": short_rates.maximum_likelihood(dt)}
            sample, truth = short_rates.sample(params, dt, nobs), short_rates.truth(params)
            study.run(f"CIR, {name}, T = {nobs}", sample, estimators, truth, 300, "ML")
            if (name, nobs) in TABLE_1:
                estimators["theirs"], published = (
                    short_rates.fit(dt, **PAPER),
                    {"theirs": TABLE_1[name, nobs]},
                )
                study.run(
                    f"their settings, {name}, T = {nobs}",
                    sample,
                    estimators,
                    truth,
                    40,
                    "ML",
                    published,
                )


def own_paths(family, truth, nobs):
    return lambda rng: family.simulate(truth, nobs, rng)


def jumps(study):
    designs = {
        "their jumps": (1.0, (0.00283, 0.02949 / 0.00283, 0.09802, 0.09615, 0.005)),
        "large jumps": (1 / 52, (1.0, 0.05, 0.01, 5.0, 0.006)),
    }
    for name, (dt, params) in designs.items():
        family, held = cg.families.VasicekJumps(dt), {"up_probability": 1.0}
        truth = dict(zip(family.param_names, params))
        estimators = {"CGMM": fitted(family, fixed=held)}
        published = None
        if dt == 1:
            estimators["theirs"], published = (
                fitted(family, fixed=held, **PAPER),
                {"theirs": TABLE_2},
            )
        study.run(
            f"Vasicek, {name}, T = 1500",
            own_paths(family, truth | held, 1500),
            estimators,
            truth,
            40 if dt == 1 else 300,
            published=published,
        )


def three_factors(study):
    family = cg.families.ThreeFactor(1 / 12)
    truth, nobs = dict(zip(family.param_names, DUFFEE)), study.size(1500, 200)
    estimators = {
        "CGMM": fitted(family),
        "least squares": lambda x: cg.CGMM(x, family=family).start_params,
    }
    study.run(
        "three factors, T = 1500",
        own_paths(family, truth, nobs),
        estimators,
        truth,
        300,
        "least squares",
        {"CGMM": TABLE_3},
    )


def heston(study):
    family = cg.families.Heston(1 / 12)
    truth = dict(zip(family.param_names, (0.05, 3.0, 0.04, 0.3, -0.6)))
    start = np.array(list(truth.values()))
    estimators = {
        "CGMM": fitted(family),
        "quasi-ML": lambda x: likelihoods.heston_quasi_ml(x, 1 / 12, start),
    }
    study.run(
        "Heston, monthly, T = 500",
        own_paths(family, truth, 500),
        estimators,
        truth,
        400,
        "quasi-ML",
    )


if __name__ == "__main__":
    study = Study(__doc__)
    for designs in (square_root, jumps, three_factors, heston):
        designs(study)
