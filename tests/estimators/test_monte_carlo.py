"""The Monte Carlo runner."""

from numpy.testing import assert_allclose, assert_array_equal

import sm_cgmm as cg


def test_monte_carlo_of_a_sample_mean():
    estimators = {
        "mean": lambda x: ([x.mean()], [0.1], 0.07),
        "off": lambda x: ([x.mean() + 0.1], [0.1], 0.01),
    }
    one, two = (
        cg.monte_carlo(
            lambda rng: rng.standard_normal(100), estimators, {"m": 0.0}, 2000, rng=1, n_jobs=n
        )
        for n in (1, 2)
    )
    table = one.table.droplevel(1)
    assert_array_equal(one.params["mean"], two.params["mean"])
    assert_allclose(table[["bias", "rmse"]], [[0, 0.1], [0.1, 0.1414]], atol=0.007)
    assert_allclose(table.coverage, [0.95, 0.83], atol=0.025)
    assert table["size"].tolist() == [0, 1]
