"""Reasons to doubt the fit of a distribution."""

import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_cgmm as cg

F = cg.families


def test_a_needless_component_is_named(rng):
    with pytest.warns(EstimationWarning, match=r"(weight|loc|scale)\d"):
        cg.CGMM(rng.standard_normal(500), family=F.NormalMixture(3)).fit()
