"""Dates and series: their order, spacing and lags."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import sm_cgmm as cg

F = cg.families


def params(model):
    return np.asarray(model.fit().params)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda s: s[::-1], "newest first"), (lambda s: pd.concat([s[:50], s[49:]]), "repeated")],
)
def test_dates_out_of_order_are_refused(rate, spoil, message):
    rate = spoil(rate)
    for fit in (
        lambda: cg.CGMM(rate, family=F.CIR(1 / 12)),
        lambda: cg.CAMLE(rate, family=F.CIR(1 / 12)),
        lambda: cg.CGMM(rate, family=F.ARMA(1, 0, "c")),
        lambda: cg.CEL.from_formula("rate ~ lag(rate)", rate.to_frame()),
        lambda: cg.CGMM.from_formula(
            "rate ~ lag(rate)", rate.rename_axis("DATE").reset_index().astype({"DATE": str})
        ),
        lambda: cg.CGMM.from_formula("rate ~ 1", rate.to_frame()).fit(cov_type="HAC"),
    ):
        with pytest.raises(ValueError, match=message):
            fit()


def test_spacing_against_dt(rate):
    with pytest.warns(ValueWarning, match="contradicts the spacing"):
        cg.CGMM(rate, family=F.CIR(1 / 252)).fit()
    rate.index = pd.bdate_range("2001-01-01", periods=403).delete([10, 11, 90])
    assert cg.CGMM(rate, family=F.CIR(1 / 252)).fit().notes == []


def test_prices_and_negative_rates(rate, rng):
    with pytest.warns(SpecificationWarning, match="like prices"):
        cg.CGMM(100 + rng.standard_normal(500).cumsum(), family=F.Normal()).fit()
    rate.iloc[14] = -0.01
    with pytest.raises(ValueError, match="negative.*1991-03-01"):
        cg.CGMM(rate, family=F.CIR(1 / 12))


def test_lag_is_the_row_before(frame):
    shifted = frame.assign(a=frame.y.shift(), b=frame.w.shift(2))
    assert_allclose(
        params(cg.CGMM.from_formula("y ~ lag(y) + lag(w, 2)", frame)),
        params(cg.CGMM.from_formula("y ~ a + b", shifted)),
    )
