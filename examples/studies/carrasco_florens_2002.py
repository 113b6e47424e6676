"""Tables 1, 2 and 4 of Carrasco and Florens (2002), at n = 100."""

import likelihoods
import numpy as np
from common import Study, fitted
from scipy import stats

import sm_cgmm as cg

PAPER = {"model": {"measure": cg.measures.Normal(scale=1)}, "alpha": 1e-3, "weights_method": "cov"}
# The truth, and the RMSE of their second step with the α that they estimate.
CONVOLUTIONS = {
    "4a": ((1.0, 0.5, 0.5), (0.0904, 0.2365, 0.2139), (0.0891, 0.1818, 0.1036)),
    "4b": ((1.0, 0.5, 0.25), (0.0677, 0.1380, 0.1679), (0.0634, 0.2161, 0.1285)),
    "4c": ((1.0, 0.25, 0.5), (0.0701, 0.2030, 0.1207), (0.0700, 0.1720, 0.0987)),
}


def their_stable(**options):
    """They hold the location at zero and report c, the scale to the power of the index."""

    def fit(x):
        results = fitted(cg.families.Stable(), fixed={"loc": 0.0}, **options)(x)
        index, skew, _, scale = results.params
        c = scale**index
        gradient = np.array(
            [[c * np.log(scale), 0, 0, c * index / scale], [1, 0, 0, 0], [0, 1, 0, 0]]
        )
        return [c, index, skew], np.sqrt(np.diag(results.cov_params(gradient))), results.jtest()[1]

    return fit


study = Study(__doc__)
family = cg.families.Normal()
study.run(
    "table 1, normal",
    lambda rng: rng.normal(1, 0.5, 100),
    {
        "CGMM": fitted(family),
        "their settings": fitted(family, **PAPER),
        "ML": lambda x: [x.mean(), x.std()],
    },
    {"loc": 1.0, "scale": 0.5},
    1000,
    "ML",
    {"their settings": (0.0511, 0.0351), "ML": (0.0499, 0.0346)},
)
study.run(
    "table 2, stable",
    lambda rng: stats.levy_stable.rvs(0.25, 0, size=100, random_state=rng),
    {"CGMM": their_stable(), "their settings": their_stable(**PAPER)},
    {"c": 1.0, "index": 0.25, "skewness": 0.0},
    500,
    published={"their settings": (0.1894, 0.0790, 0.2049)},
)
family = cg.families.NormalLaplace()
for table, (truth, theirs, their_ml) in CONVOLUTIONS.items():
    study.run(
        f"table {table}, normal plus Laplace",
        lambda rng, truth=truth: likelihoods.draw_normal_laplace(rng, 100, *truth),
        {
            "CGMM": fitted(family),
            "their settings": fitted(family, **PAPER),
            "ML": likelihoods.maximum_likelihood(likelihoods.normal_laplace, np.array(truth)),
        },
        dict(zip(family.param_names, truth)),
        500,
        "ML",
        {"their settings": theirs, "ML": their_ml},
    )
