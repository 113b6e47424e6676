"""Reasons to doubt the fit of a process."""

import numpy as np
import pytest
import short_rates
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_cgmm as cg
from tests.families.test_processes import PROCESSES

F = cg.families


def test_without_instruments_the_speed_is_not_identified():
    family, params = PROCESSES["cir"]
    model = cg.CGMM(family.simulate(params, 3000, rng=6), family=family, basis="constant")
    with pytest.warns(EstimationWarning) as caught:
        model.fit()
    assert any("stationary law" in str(warning.message) for warning in caught)
    results = model.fit(fixed={"kappa": 0.8}, cov_type="sandwich")
    assert (abs(results.params - params) < 3 * results.bse)[1:].all()


def test_jumps_too_small_to_see_are_said_to_be():
    family = F.VasicekJumps(1.0)
    x = family.simulate([0.00283, 10.42, 0.09802, 0.09615, 0.005, 1.0], 1500, rng=1)
    with pytest.warns(Warning, match="intensity|jump_size"):
        cg.CGMM(x, family=family).fit(fixed={"up_probability": 1})


def test_the_feller_condition_is_only_noted():
    params, dt = short_rates.DESIGNS["Feller violated"]
    results = cg.CGMM(
        short_rates.sample(params, dt, 1500)(np.random.default_rng(1)), family=F.CIR(dt)
    ).fit()
    assert "Feller" in str(results.summary()) and np.isfinite(results.bse).all()
