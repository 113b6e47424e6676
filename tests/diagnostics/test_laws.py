"""Reasons to doubt the fit of a distribution."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_cgmm as cg

F = cg.families


def test_a_needless_component_is_named(rng):
    with pytest.warns(EstimationWarning, match=r"(weight|loc|scale)\d"):
        cg.CGMM(rng.standard_normal(500), family=F.NormalMixture(3)).fit()


def test_a_function_without_four_moments_says_that_it_has_no_classical_ones(rng):
    def cauchy(tau, params):
        return np.exp(1j * params[0] * tau - params[1] * np.abs(tau))

    family = cg.families.Custom(cauchy, {"loc": 0.0, "scale": 1.0}, {"scale": (0, None)})
    assert "not kept as classical" in " ".join(
        cg.CGMM(rng.standard_cauchy(300), family=family).fit().notes
    )
