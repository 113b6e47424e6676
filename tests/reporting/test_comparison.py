import csv
import io
import pickle
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from arch import arch_model
from linearmodels import IV2SLS, PanelOLS
from numpy.testing import assert_allclose

import sm_cgmm as cg

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
TEXT = ["=1+1", "a_b & 5%", "<b>(−∞, 2] ∪ $x$"]


def rows_of(table):
    return {row[0]: row[1:] for row in table.tables[0].cells if row[0]}


@pytest.fixture
def panel(frame):
    return frame.assign(year=np.arange(len(frame)) % 6)


@pytest.fixture
def fits(panel):
    def ours(formula):
        return cg.CGMM.from_formula(formula, panel).fit(**CLUSTERED)

    return {
        "OLS": smf.ols("y ~ x + w + C(year)", panel).fit(),
        "Firms": ours("y ~ w | firm | x ~ z1 + z2"),
        "Both": ours("y ~ w | firm + year | x ~ z1 + z2"),
    }


def test_choosing_and_ordering_coefficients(fits):
    def shown(**arguments):
        labels = cg.compare(fits, **arguments).as_frame().index
        return [name for name, kind in labels if kind == "coef"]

    assert shown(keep=["w", "x"]) == ["w", "x"]
    assert shown(drop=["C(year)", "Intercept"]) == ["x", "w"]
    assert shown(drop="C(year)", order="w") == ["w", "Intercept", "x"]
    assert shown(keep=["Price", "w"], order=["w", "x"], rename={"x": "Price"}) == ["w", "Price"]
    assert shown(keep=[], stats=[]) == []
    for argument in ("keep", "drop", "order"):
        with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
            cg.compare(fits, **{argument: ["intercpt"]})


def test_effects_clusters_and_first_stage(fits):
    rows = rows_of(cg.compare(fits, rename={"firm": "Firm"}))
    assert rows["Firm fixed effects"] == ["No", "Yes", "Yes"]
    assert rows["year fixed effects"] == ["Yes", "No", "Yes"]
    assert rows["Clustered errors"] == ["No", "Firm", "Firm"]
    assert rows["Clusters"] == ["", "50", "50"]
    assert rows["First-stage F"][::2] == ["", f"{fits['Both'].first_stage.diagnostics.f['x']:.2f}"]


def test_a_table_is_the_same_after_saving_without_data(fits):
    before = str(cg.compare(fits, stats=["nobs", "first_stage_f", "rsquared", "aic"]))
    for name in ("Firms", "Both"):
        fits[name] = pickle.loads(pickle.dumps(fits[name]))
        fits[name].remove_data()
    assert str(cg.compare(fits, stats=["nobs", "first_stage_f", "rsquared", "aic"])) == before


def test_packages_agree_on_what_a_row_means(panel):
    pyfixest = pytest.importorskip("pyfixest")
    within = PanelOLS.from_formula("y ~ x + EntityEffects", panel.set_index(["firm", "year"]))
    dummies = smf.ols("y ~ x + C(firm)", panel)
    table = cg.compare(
        [
            within.fit(cov_type="clustered", cluster_entity=True),
            pyfixest.feols("y ~ x | firm", panel, vcov={"CRV1": "firm"}),
            dummies.fit(cov_type="cluster", cov_kwds={"groups": panel.firm}),
        ],
        keep="x",
        stats=["nobs", "rsquared", "rsquared_within"],
    )
    numbers = table.as_frame()
    for row in [("x", "coef"), ("R-squared", ""), ("Observations", ""), ("Clusters", "")]:
        assert_allclose(numbers.loc[row], numbers.loc[row].iloc[2])
    assert_allclose(*numbers.loc[("Within R-squared", "")].iloc[:2])
    assert rows_of(table)["firm fixed effects"] == ["Yes"] * 3

    formula = "y ~ 1 + w + [x ~ z1 + z2]"
    stages = [
        IV2SLS.from_formula(formula, panel).fit(),
        pyfixest.feols("y ~ w | x ~ z1 + z2", panel, vcov="hetero"),
        cg.CGMM.from_formula(formula, panel).fit(),
    ]
    expected = smf.ols("x ~ w + z1 + z2", panel).fit(cov_type="HC1").f_test("z1 = 0, z2 = 0").fvalue
    # They differ in n / (n − k) alone.
    assert_allclose(cg.compare(stages).as_frame().loc[("First-stage F", "")], expected, rtol=0.015)


def test_arch(rng):
    fit = arch_model(rng.standard_t(5, 300)).fit(disp="off")
    numbers = cg.compare([fit], stats=["log_likelihood", "bic"]).as_frame()["(1)"]
    assert numbers["omega", "std err"] == fit.std_err["omega"]
    assert list(numbers.iloc[-2:]) == [fit.loglikelihood, fit.bic]


def test_own_rows_stay_text(fits):
    rows = {TEXT[1]: TEXT, "Mean": {"Both": 0.25}, "Controls": [True, False, None]}
    table = cg.compare(fits, rows=rows, caption=TEXT[1])
    assert rows_of(table)[TEXT[1]] == TEXT and rows_of(table)["Controls"] == ["Yes", "No", ""]
    assert_allclose(table.as_frame().loc[("Mean", "")], [np.nan, np.nan, 0.25])
    assert list(csv.reader(io.StringIO(table.as_csv())))[-1] == [TEXT[1], "", "'=1+1", *TEXT[1:]]
    assert "<b>" not in table.as_html() and r"\caption{a\_b \& 5\%}" in table.as_latex()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": {"a": [1, 2]}}, "each of the 3 fits"),
        ({"rows": {"a": "abc"}}, "each of the 3 fits"),
        ({"rows": {"a": {"ols": 1}}}, "Did you mean 'OLS'"),
        ({"stats": ["rsquare"]}, "Did you mean 'rsquared'"),
        ({"label": "a}b"}, "not a LaTeX label"),
        ({"title": "a", "caption": "b"}, "not both"),
    ],
)
def test_mistakes(fits, arguments, message):
    with pytest.raises(ValueError, match=message):
        cg.compare(fits, **arguments)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_with_effects_fits_a_page(fits, tmp_path):
    table = cg.compare(fits, drop="C(year)", rows={"Set": TEXT}, caption=TEXT[1], label="tab:a_b")
    (tmp_path / "t.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        + table.as_latex()
        + r"\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout.decode()
    assert "(1 page" in log and "Overfull" not in log and "too large" not in log
    assert r"\newlabel{tab:a_b}{{1}" in (tmp_path / "t.aux").read_text()
