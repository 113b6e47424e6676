"""Seeded property tests of invariance."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sm_cgmm as cg

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
seeds, units = st.integers(0, 2**31), st.floats(-6, 6).map(lambda power: 10.0**power)


def sample(rng):
    z = rng.standard_normal((200, 3))
    x = z.sum(axis=1) + z[:, 0] ** 2 + rng.standard_normal(200)
    return 1 + x + rng.standard_normal(200), np.column_stack([np.ones(200), x]), z


def statistics(results):
    return [*results.tvalues, *results.jtest(), results.overid_test().statistic]


@seeded
@given(seeds, units, units, units)
def test_units_and_linear_recoding_of_instruments(seed, a, b, c):
    rng = np.random.default_rng(seed)
    y, exog, z = sample(rng)
    recoding = np.linalg.qr(rng.standard_normal((3, 3)))[0] * [1, 3, 0.2]
    changed = cg.CGMM(a * y, exog * [1, b], c * (z @ recoding + 5)).fit()
    assert_allclose(
        statistics(changed), statistics(cg.CGMM(y, exog, z).fit()), rtol=1e-5, atol=1e-6
    )


@seeded
@given(seeds)
def test_the_order_of_independent_rows(seed):
    rng = np.random.default_rng(seed)
    data, order = sample(rng), rng.permutation(200)
    assert_allclose(
        statistics(cg.CGMM(*(part[order] for part in data)).fit()),
        statistics(cg.CGMM(*data).fit()),
        rtol=1e-6,
        atol=1e-8,
    )


@seeded
@given(seeds, units, st.floats(-100, 100), st.sampled_from([-1, 1]))
def test_a_law_follows_affine_changes(seed, unit, shift, sign):
    family = cg.families.Stable("S0")
    x = family.simulate([1.3, 0.2, 0, 1], 600, seed)
    base, moved = (
        cg.CGMM(x, family=family).fit(),
        cg.CGMM(unit * (sign * x + shift), family=family).fit(),
    )
    back = (moved.params / [1, 1, unit, unit] - [0, 0, shift, 0]) * [1, sign, sign, 1]
    assert_allclose((back - base.params) / base.bse, 0, atol=2e-3)
