"""Data as people have it: the right answer, or a message that names the cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_cgmm as cg

F = cg.families
IV = "y ~ x | z1 + z2"
every_estimator = pytest.mark.parametrize("kind", [cg.CGMM, cg.CCUE, cg.CEL, cg.CET, cg.CAMLE])


def params(model):
    return np.asarray(model.fit().params)


@pytest.mark.parametrize(
    ("write", "remedy"),
    [
        (lambda v: [".", *map(str, v[1:])], r"'\.'.*na_values"),
        (lambda v: [f"{x:.2f}".replace(".", ",") for x in v], "decimal"),
        (lambda v: [f"1\u202f{abs(x):06.2f}" for x in v], "thousands"),
        (lambda v: [f"{x:.1f}%" for x in v], "strip"),
        (lambda v: [f"  {x:.3f}" for x in v], "to_numeric"),
    ],
)
def test_numbers_as_text_are_refused(frame, write, remedy):
    frame["x"] = write(frame.x.to_numpy())
    for build in (
        lambda: cg.CGMM.from_formula("y ~ x", frame),
        lambda: cg.CEL.from_formula("y ~ w | x", frame),
        lambda: cg.CGMM.from_formula("y ~ b * x", frame, parameters={"b": 1.0}),
        lambda: cg.CAMLE(frame.x, family=F.Normal()),
    ):
        with pytest.raises(ValueError, match=f"'x' holds numbers as text.*{remedy}"):
            build()


def test_categories_on_purpose(frame):
    frame["code"] = frame.z1.astype(str)
    assert len(params(cg.CGMM.from_formula("y ~ C(code)", frame))) == 7
    assert_allclose(
        params(cg.CGMM.from_formula("y ~ g", frame)),
        params(cg.CGMM.from_formula("y ~ C(g)", frame)),
    )


def test_a_raw_download(data_file):
    path = data_file("raw/DTB3.csv")
    with pytest.raises(ValueError, match=r"'DTB3'.*'\.'"):
        cg.CGMM.from_formula("DTB3 ~ lag(DTB3)", pd.read_csv(path))


def test_the_manual_reads_each_download(data_file, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
    monkeypatch.chdir(data_file("raw"))
    read = {}
    exec(page.split("```python")[1].split("```")[0], read)
    missing = {"bills": 725, "pound": 531, "prices": 0, "factors": 0, "euro": 2541}
    for name, count in missing.items():
        values = read[name].to_numpy()
        assert values.dtype == float and np.isnan(values).sum() == count, name
    assert len(read["factors"]) == 1134 and isinstance(read["euro"].index, pd.DatetimeIndex)


@pytest.mark.parametrize(
    "dtype",
    ["int64", "int8", "float32", "Int64", "Float64", "object", "int64[pyarrow]", "double[pyarrow]"],
)
def test_any_numeric_dtype(frame, dtype):
    whole = frame[["y", "x", "z1", "z2"]].round()
    expected = params(cg.CGMM.from_formula(IV, whole.astype(float)))
    data = whole.astype(dtype)
    assert_allclose(params(cg.CGMM.from_formula(IV, data)), expected, rtol=1e-9)
    assert_allclose(
        params(cg.CGMM(data.y, data[["x"]].assign(c=1)[["c", "x"]], data[["z1", "z2"]])),
        expected,
        rtol=1e-9,
    )


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]"])
def test_nullable_missing_values(frame, dtype):
    data = frame.astype({"x": dtype, "z1": "Int64", "g": "string"}).assign(
        high=(frame.w > 0).astype("boolean")
    )
    for row, name in enumerate(("x", "z1", "g", "high")):
        data.loc[row, name] = pd.NA
    formula = "y ~ high + g + [x ~ z1]"
    expected = cg.CGMM.from_formula(formula, frame.assign(high=(frame.w > 0) * 1.0).iloc[4:]).fit()
    results = cg.CGMM.from_formula(formula, data).fit()
    assert results.nobs == 296
    assert_allclose(np.sort(results.params), np.sort(expected.params), rtol=1e-8)


def test_boolean_response(frame):
    frame["high"] = frame.w + frame.z1 > 3
    assert_allclose(
        params(cg.CGMM.from_formula("high ~ z2", frame)),
        params(cg.CGMM.from_formula("high ~ z2", frame.astype({"high": float}))),
    )


@every_estimator
def test_any_container(kind, rng):
    x = rng.integers(-40, 40, (3, 200)).sum(axis=0)
    expected = params(kind(x.astype(float), family=F.Normal()))
    for data in (
        x,
        x.tolist(),
        x[:, None],
        pd.Series(x),
        pd.DataFrame({"a": x}),
        pd.Series(x, dtype="category"),
        polars.Series(x),
    ):
        assert_array_equal(params(kind(data, family=F.Normal())), expected)


def test_polars_and_awkward_names(frame):
    expected = params(cg.CGMM.from_formula(IV, frame))
    assert_allclose(params(cg.CGMM.from_formula(IV, polars.from_pandas(frame))), expected)
    renamed = frame.rename(columns={"y": "dépense", "x": "log wage"})
    assert_allclose(
        params(cg.CGMM.from_formula("dépense ~ Q('log wage') | z1 + z2", renamed)), expected
    )


def test_a_missing_instrument_drops_its_row_everywhere(frame, estimator):
    holed = frame.assign(z2=frame.z2.mask(frame.index == 7))
    results = estimator.from_formula(IV, holed).fit(
        cov_type="cluster", cov_kwds={"groups": holed.firm}
    )
    kept = frame.drop(7)
    expected = estimator.from_formula(IV, kept).fit(
        cov_type="cluster", cov_kwds={"groups": kept.firm}
    )
    assert results.nobs == 299 and results.resid.index.equals(kept.index)
    assert_allclose(results.bse, expected.bse)
    with pytest.raises(ValueError, match="z2.*missing='drop'"):
        estimator(holed.y, holed.x, holed[["z1", "z2"]])
    assert estimator(holed.y, holed.x, holed[["z1", "z2"]], missing="drop").nobs == 299


def test_infinity_and_misaligned_indexes_are_refused(frame):
    with pytest.raises(ValueError, match="index of instrument differs"):
        cg.CGMM(frame.y, frame.x, frame.z1[::-1])
    with pytest.raises(ValueError, match="index of groups differs"):
        cg.CGMM.from_formula(IV, frame).fit(
            cov_type="cluster", cov_kwds={"groups": frame.firm[::-1]}
        )
    with pytest.raises(ValueError, match=r"log\(z1\).*not finite"):
        cg.CGMM.from_formula("y ~ x | np.log(z1)", frame)
    frame.loc[3, "y"] = np.inf
    with pytest.raises(ValueError, match="not finite.*row 3"):
        cg.CGMM(frame.y, family=F.Normal(), missing="drop")


def test_the_callers_data_stay_theirs(frame):
    before, y, wargs = frame.copy(), frame.y.to_numpy().copy(), {"maxlag": 2}
    fits = [
        cg.CGMM.from_formula(IV, frame).fit(weights_method="hac", wargs=wargs),
        cg.CGMM(y, frame.x.to_numpy()).fit(),
    ]
    assert frame.equals(before) and wargs == {"maxlag": 2} and y.flags.writeable
    residuals = [np.array(fit.resid) for fit in fits]
    frame.loc[:, "y"], y[:] = 0.0, 0.0
    for fit, expected in zip(fits, residuals):
        assert_array_equal(fit.resid, expected)


@every_estimator
def test_constant_and_tiny_samples(kind):
    with pytest.raises(ValueError, match="constant"):
        kind(np.ones(100), family=F.Normal())
    with pytest.warns(EstimationWarning) as caught:
        kind([0.3, -1.2, 0.8, 0.1, 2.0, -0.4, 0.9], family=F.Normal()).fit()
    assert any("only 7 observations" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_extreme_units_in_a_regression(frame, estimator, unit, shift):
    expected = estimator.from_formula(IV, frame).fit()
    results = estimator.from_formula(IV, unit * frame[["y", "x", "z1", "z2"]] + shift).fit()
    assert_allclose(
        [results.params["x"], results.bse["x"]],
        [expected.params["x"], expected.bse["x"]],
        rtol=1e-4,
    )


@pytest.mark.parametrize("kind", [cg.CGMM, cg.CEL, cg.CAMLE])
def test_a_process_shifted_far_from_zero(kind, rate):
    expected, results = (kind(rate + shift, family=F.Vasicek(1 / 12)).fit() for shift in (0, 1e6))
    assert_allclose((results.params - [0, 1e6, 0] - expected.params) / expected.bse, 0, atol=0.01)
    assert_allclose(results.bse, expected.bse, rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_far_from_zero_is_not_taken_for_information(seed):
    family = F.Vasicek(1 / 12)
    x = family.simulate([0.5, 0.06, 0.02], 400, rng=seed)
    near, far = (cg.CGMM(x + shift, family=family).fit() for shift in (0, 1e6))
    assert_allclose((far.params - [0, 1e6, 0] - near.params) / near.bse, 0, atol=0.05)
