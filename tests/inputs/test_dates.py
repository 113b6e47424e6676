"""Dates and series: their order, spacing and lags."""

import pickle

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
        cg.CGMM(100 + rng.standard_normal(500).cumsum(), family=F.Normal()).fit(cov_type="matrix")
    rate.iloc[14] = -0.01
    with pytest.raises(ValueError, match="negative.*1991-03-01"):
        cg.CGMM(rate, family=F.CIR(1 / 12))


def test_lag_is_the_row_before(frame):
    shifted = frame.assign(a=frame.y.shift(), b=frame.w.shift(2))
    assert_allclose(
        params(cg.CGMM.from_formula("y ~ lag(y) + lag(w, 2)", frame)),
        params(cg.CGMM.from_formula("y ~ a + b", shifted)),
    )


MONTHS = pd.date_range("1985-01-01", periods=300, freq="MS")
DAYS = pd.bdate_range("1999-06-01", periods=300)
HOURS = pd.date_range("2020-01-01", periods=300, freq=pd.Timedelta(hours=3))
QUARTERS = pd.period_range("1940Q1", periods=300, freq="Q")
SPELLINGS = [
    *"%Y-%m-%d %d-%b-%Y %d-%b-%y %m/%d/%y %d/%m/%Y %d.%m.%Y %Y/%m/%d %d%b%Y %Y%m%d".split(),
    *["%B %d, %Y", "%a, %d %b %Y", "%m/%d/%Y 12:00:00 AM", "%Y-%m-%dT00:00:00+01:00"],
]
CALENDARS = {
    **{f"days as {text}": {"when": DAYS.strftime(text)} for text in SPELLINGS},
    **{
        f"months as {text}": {"when": MONTHS.strftime(text)}
        for text in ("%d/%m/%Y", "%m/%d/%y", "%b %Y", "%b-%y", "%Y-%m", "%YM%m", "%m/%Y", "%Y:%m")
    },
    "datetimes": {"trade_date": MONTHS},
    "zoned": {"when": MONTHS.tz_localize("Asia/Tokyo")},
    "objects": {"when": MONTHS.date},
    "categories": {"when": pd.Categorical(MONTHS.strftime("%d %b %Y"))},
    "periods": {"when": QUARTERS},
    "quarters": {"when": QUARTERS.astype(str)},
    "quarters first": {"when": QUARTERS.strftime("Q%q %Y")},
    "yyyymm": {"when": 100 * MONTHS.year + MONTHS.month},
    "yyyymmdd": {"when": DAYS.strftime("%Y%m%d").astype(int)},
    "years": {"year": np.arange(1720, 2020)},
    "years by another name": {"when": np.arange(1720, 2020)},
    "fractions of years": {"when": 1940 + np.arange(300) / 4},
    "serial numbers": {"Trade date": (DAYS - pd.Timestamp("1899-12-30")).days},
    "a counter": {"t": np.arange(300)},
    "coarse first": {"month": MONTHS.month, "year": MONTHS.year, "date": MONTHS},
    "a coarse date first": {"month": DAYS.to_period("M").to_timestamp(), "day": DAYS},
    "a constant date first": {"date": pd.Timestamp("2024-01-01"), "when": DAYS},
    "year and month": {"year": MONTHS.year, "month": MONTHS.month},
    "year and named month": {"Year": MONTHS.year, "Month": MONTHS.strftime("%B")},
    "year and quarter": {"year": QUARTERS.year, "quarter": QUARTERS.quarter},
    "year, month and day": {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
    "date and time": {"date": HOURS.strftime("%d/%m/%Y"), "time": HOURS.strftime("%H:%M")},
    "only the year of months": {"year": MONTHS.year},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", CALENDARS)
def test_dates_are_known_by_what_a_column_holds(frame, kind):
    plain = frame[["y", "x"]]
    data = plain.assign(**CALENDARS[kind])
    expected = cg.CGMM.from_formula("y ~ lag(x)", plain, basis="linear").fit().params
    assert_allclose(cg.CGMM.from_formula("y ~ lag(x)", data, basis="linear").fit().params, expected)
    with pytest.raises(ValueError, match=f"{list(CALENDARS[kind])[-1]}' run newest first"):
        cg.CGMM.from_formula("y ~ lag(x)", data[::-1].reset_index(drop=True))


def test_all_that_depends_on_the_order_refuses_and_the_rest_does_not(frame):
    data = frame.assign(born=MONTHS.strftime("%d-%b-%Y")).sample(frac=1, random_state=0)
    results = cg.CGMM.from_formula("y ~ w", data).fit()
    assert results.notes == []
    for call in (
        lambda: results.model.fit(cov_type="HAC"),
        lambda: results.model.fit(weights_method="hac"),
        lambda: results.bootstrap(3, "block"),
        lambda: pickle.loads(pickle.dumps(results)).bootstrap(3, "block"),
        lambda: cg.CGMM.from_formula("y ~ diff(w)", data),
        lambda: cg.CGMM.from_formula("y ~ w.rolling(3).mean()", data),
        lambda: cg.CGMM.from_formula("y ~ 1", data, family=F.Vasicek(1.0)),
    ):
        with pytest.raises(ValueError, match="'born' are out of order"):
            call()


def test_measurements_are_not_taken_for_dates(frame, rng):
    data = frame.assign(
        hours=rng.integers(1800, 2100, 300),
        price=rng.integers(190_000, 210_000, 300),
        version=[f"1.{i % 7}.{i % 5}" for i in range(300)],
        name=rng.choice(["May", "June"], 300),
        day=[[1, 2]] * 300,
        years=rng.integers(0, 20, 300),
        month=np.arange(300) % 12 + 1,
    )
    assert cg.CGMM.from_formula("y ~ lag(x)", data.set_axis(range(1700, 2000))).fit().notes == []


def test_a_footer_is_dropped_or_named(rate):
    labels = [*rate.index.strftime("%Y-%m"), "Source: FRED"]
    family = F.CIR(1 / 12)
    with_footer = pd.Series([*rate, np.nan], labels)
    assert_allclose(
        params(cg.CGMM(with_footer, family=family, missing="drop")),
        params(cg.CGMM(rate, family=family)),
    )
    with pytest.raises(ValueError, match="unreadable.*'Source: FRED'"):
        cg.CGMM(with_footer.fillna(0.05), family=family)
