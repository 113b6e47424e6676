"""Results behave as statsmodels users expect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.sandbox.regression.gmm import GMM, GMMResults

import sm_cgmm as cg

FORMULA = "y ~ np.log(p) + C(g) + center(x)"


@pytest.fixture
def twins(frame):
    """Our fit in the case that is OLS, and OLS itself."""
    return cg.CGMM.from_formula(FORMULA, frame, basis="linear").fit(alpha=0), smf.ols(
        FORMULA, frame
    ).fit(cov_type="HC0")


def test_base_classes_and_labels(frame, estimator, capsys):
    results = estimator.from_formula("y ~ w", frame).fit()
    model_base, results_base = (
        (GMM, GMMResults)
        if estimator in (cg.CGMM, cg.CCUE)
        else (LikelihoodModel, LikelihoodModelResults)
    )
    assert isinstance(results.model, model_base) and isinstance(results._results, results_base)
    assert isinstance(results.bse, pd.Series) and isinstance(results.conf_int(), pd.DataFrame)
    assert isinstance(estimator(frame.y.to_numpy(), frame.x.to_numpy()).fit().params, np.ndarray)
    assert capsys.readouterr() == ("", "")
    text = str(results.summary())
    for label in (
        "Weighted chi-square",
        "Carrasco-Florens",
        "Conditioning on:",
        "Effective moments",
        "Covariance Type",
        "Converged",
    ):
        assert label in text


def test_tests_equal_those_of_ols(twins):
    ours, ols = twins
    assert list(ours.params.index) == list(ols.params.index)
    assert_allclose(ours.conf_int(0.1), ols.conf_int(0.1))
    matrix = np.eye(5)[1:3]
    assert_allclose(ours.t_test(matrix).pvalue, ols.t_test(matrix).pvalue)
    assert_allclose(
        ours.wald_test("C(g)[T.b] = 0, C(g)[T.c] = 0").pvalue,
        ols.wald_test(matrix, scalar=True).pvalue,
    )
    assert_allclose(ours.f_test(matrix).pvalue, ols.f_test(matrix).pvalue)
    assert_allclose(
        ours.wald_test_terms().table.statistic,
        ols.wald_test_terms(scalar=True).table.statistic.astype(float),
    )
    assert_allclose(
        ours.t_test_pairwise("C(g)").result_frame["z"],
        ols.t_test_pairwise("C(g)").result_frame["z"],
    )
    assert_allclose(ours.cov_params(column=[1, 3]), ols.cov_params().iloc[[1, 3], [1, 3]])


def test_prediction_equals_that_of_ols(twins, frame):
    ours, ols = twins
    new = frame.iloc[:5].assign(x=[0, 1, np.nan, 3, 4])
    assert_allclose(ours.predict(new), ols.predict(new))
    assert_allclose(ours.resid, ols.resid, atol=1e-9)
    with pytest.raises(ValueError, match="'z'"):
        ours.predict(new.assign(g="z"))


def test_prediction_matches_columns_by_name(frame):
    results = cg.CGMM(frame.y, frame[["x", "w"]]).fit()
    assert_allclose(results.predict(frame[["w", "x"]]), results.fittedvalues)
    curve = cg.CGMM.from_formula(
        "y ~ a * np.exp(b * x)", frame, parameters={"a": 3.0, "b": 0.2}
    ).fit()
    assert_allclose(curve.predict({"x": [1.0]}), curve.params["a"] * np.exp(curve.params["b"]))


def test_inherited_traps_refuse(frame):
    results = cg.CGMM.from_formula("y ~ w", frame).fit()
    with pytest.raises(NotImplementedError, match="criterion_test"):
        results.compare_j(results)
    with pytest.raises(NotImplementedError, match="continuum"):
        results.model.calc_weightmatrix(np.ones((3, 2)))
    assert not hasattr(results, "aic")


def test_the_formula_engine_does_not_matter(frame, monkeypatch):
    formula = pytest.importorskip("statsmodels.formula")
    if not hasattr(formula, "options"):
        pytest.skip("statsmodels 0.14 has one engine")
    expected = cg.CGMM.from_formula(FORMULA, frame).fit()
    monkeypatch.setattr(formula.options, "formula_engine", "formulaic")
    results = cg.CGMM.from_formula(FORMULA, frame).fit()
    assert_allclose(results.predict(frame), expected.predict(frame))
    assert_allclose(
        results.t_test("np.log(p) = -1").pvalue, expected.t_test("np.log(p) = -1").pvalue
    )
    assert len(results.t_test_pairwise("C(g)").result_frame) == 3
