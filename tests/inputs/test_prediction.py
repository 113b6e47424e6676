"""Predicting rows of the fit gives their fitted values, however they are passed."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_cgmm as cg

model = cg.CGMM.from_formula
ROWS = [40, 3, 250, 17]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + b * standardize(w) + c * center(x)",
        "y ~ a + b * (x - x.mean()) / np.std(x) + c * (w > w.quantile(0.3))",
        "y ~ a + b * np.exp(c * center(w) / 10) + x",
    ],
)
def test_a_nonlinear_formula_keeps_what_it_learnt(frame, formula):
    results = model(formula, frame, parameters={"a": 0, "b": -1, "c": 1}, basis="linear")
    results = results.fit(fixed={"c": 1})
    for fit in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(fit.predict(frame.iloc[ROWS]), results.fittedvalues[ROWS])


@pytest.mark.parametrize("dated", [False, True])
def test_lags_of_any_rows_in_any_order(frame, dated):
    if dated:
        frame["date"] = pd.date_range("1990-01-01", periods=300, freq="MS")
    results = model("y ~ lag(center(x)) + center(x) + diff(w / w.std())", frame).fit()
    predicted = results.predict(frame.iloc[[41, 3, 40, 2, 17]])
    assert_allclose(predicted[[41, 3]], results.fittedvalues[[41, 3]])
    assert predicted[[40, 2, 17]].isna().all()
    results.remove_data()
    assert_allclose(results.predict(frame[40:42])[41], predicted[41])


def test_new_dates_must_be_in_order(frame):
    frame["date"] = pd.date_range("1990-01-01", periods=300, freq="MS")
    results = model("y ~ lag(x)", frame[:200]).fit()
    assert_allclose(results.predict(frame[200:])[201], results.params @ [1, frame.x[200]])
    with pytest.raises(ValueError, match="'date' run newest first"):
        results.predict(frame[200:][::-1])
    with pytest.warns(ValueWarning, match="uneven"):
        results.predict(frame[200:].drop(range(230, 240)))


@pytest.mark.parametrize("term", ["x.rank()", "pd.qcut(x, 3, labels=False)", "own(x)", "x.shift()"])
def test_a_term_that_mixes_the_rows_is_named(frame, term):
    names = {"pd": pd, "own": lambda v: v - v.mean()}
    results = model(f"y ~ {term}", frame, eval_env=names).fit()
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        results.predict(frame[:20])


def test_columns_are_matched_by_name(frame):
    exog = frame[["x", "w"]].assign(const=1.0)
    new = exog[["const", "w", "x"]][:3]
    for data in (exog, polars.from_pandas(exog)):
        results = cg.CGMM(frame.y.to_numpy(), data).fit()
        expected = np.asarray(results.fittedvalues)[:3]
        for given in (new, polars.from_pandas(new), new.to_dict("list")):
            assert_allclose(results.predict(given), expected)
        assert_allclose(results.predict(new.iloc[0].to_dict()), expected[:1])
        with pytest.raises(ValueError, match=r"lacks the columns \['w'\]"):
            results.predict(polars.from_pandas(new.rename(columns={"w": "v"})))


def test_known_levels_however_many_and_however_typed(frame):
    frame["name"], frame["code"] = frame.firm.map("n{}".format), frame.z1.astype(str)
    results = model("y ~ name + C(code) + C(z2)", frame, basis="linear").fit()
    new = frame[::6]
    expected = results.fittedvalues[::6]
    for given in (
        new,
        new.astype({"code": int, "z2": float, "name": "category"}),
        new.astype({"code": "category", "z2": str, "name": "string"}),
        polars.from_pandas(new),
        new.to_dict("records"),
    ):
        assert_allclose(results.predict(given), expected)
    assert np.isnan(results.predict(new.assign(name=None))).all()
    with pytest.raises(ValueError, match="'name' has the value 'other'.*not among its levels"):
        results.predict(new.assign(name="other"))


def test_levels_of_absorbed_effects_however_typed(frame):
    results = model("y ~ x", frame, absorb="firm + g:z1", basis="linear").fit()
    new, expected = frame[:2], results.fittedvalues[:2]
    for given in (new.astype({"firm": str, "z1": float}), new.to_dict("records")):
        assert_allclose(results.predict(given), expected)
    for row in (new.iloc[0], new.iloc[0].to_dict()):
        assert_allclose(results.predict(row), expected[:1])
