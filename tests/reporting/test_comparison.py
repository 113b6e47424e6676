import csv
import io
import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from arch import arch_model
from linearmodels import IV2SLS, SUR, PanelOLS
from numpy.testing import assert_allclose
from statsmodels.api import OLS, add_constant, families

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


def coefficient_rows(table):
    return table.as_frame().xs("coef", level=1)


def test_one_row_for_a_regressor_however_it_is_spelt(panel):
    panel = panel.assign(b=panel.w > 0, k=panel.z1 % 3, **{"my z": panel.z2})
    fits = [
        smf.ols("y ~ b + x:b + C(g) + w:C(k) + Q('my z') + I(w**2)", panel).fit(),
        cg.CGMM.from_formula(
            "y ~ b + b:x + g + C(k):w + `my z` + I(w**2)",
            panel.astype({"k": float}),
            basis="linear",
        ).fit(),
        IV2SLS.from_formula("y ~ 1 + b + g + `my z` + I(w**2)", panel).fit(),
        OLS(panel.y, add_constant(panel[["b"]] * 1.0)).fit(),
    ]
    rows = coefficient_rows(cg.compare(fits))
    for name in ("Intercept", "b[T.True]", "C(g)[T.c]", "Q('my z')", "I(w ** 2)"):
        assert rows.loc[name].iloc[:3].notna().all()
    assert rows.loc["w:C(k)[2]", "(2)"] == fits[1].params["C(k)[2.0]:w"]
    assert list(rows["(4)"].dropna()) == list(fits[3].params)
    # The slope of x where b is True is not the difference that b makes to it.
    assert list(rows.index[rows["(1)"].isna()]) == ["b:x"]
    renamed = cg.compare(fits, keep="b", rename={"b": "High"})
    assert coefficient_rows(renamed).notna().all(axis=1).to_dict() == {"High": True}


def test_interactions_and_effects_in_any_order(panel):
    def ours(formula, absorb):
        return cg.CGMM.from_formula(formula, panel, absorb=absorb).fit()

    fits = [ours("y ~ x:w", "g:year"), ours("y ~ w:x", "year:g")]
    fits.append(smf.ols("y ~ w:x + C(year, Treatment(2)):C(g)", panel).fit())
    fits.append(smf.ols("y ~ w:x + year:C(g)", panel).fit())
    for given in (fits[:1], fits):
        assert coefficient_rows(cg.compare(given, keep="w:x")).notna().all(axis=1).tolist() == [
            True
        ]
    effects = {k: v for k, v in rows_of(cg.compare(fits)).items() if k.endswith("effects")}
    assert effects == {"g:year fixed effects": ["Yes", "Yes", "Yes", "No"]}


def test_spellings_that_one_fit_has_both_of_stay_apart(panel):
    fit = smf.ols("y ~ const + x", panel.assign(const=panel.w)).fit()
    assert coefficient_rows(cg.compare([fit]))["(1)"].to_dict() == fit.params.to_dict()


def test_constrained_fits_of_other_packages(panel):
    system = SUR.from_formula({"a": "y ~ 1 + x", "b": "w ~ 1 + x"}, panel)
    system.add_constraints(pd.DataFrame([[0, 1, 0, 0]], columns=system.param_names), pd.Series([2]))
    glm = smf.glm("z1 ~ x + w", panel, family=families.Poisson())
    fits = {
        "x": glm.fit_constrained("x = 0.3"),
        "x w": glm.fit_constrained("x + w = 0.3, x - w = 0.1"),
        "": glm.fit_constrained("x + w = 0.3"),
        "w": smf.poisson("z1 ~ x + w", panel).fit_constrained("w = 0.1", disp=0),
        "a_x": system.fit(),
    }
    for held, fit in fits.items():
        table = cg.compare([fit])
        cells = table.tables[0].cells
        fixed = [above for above, row in zip(cells, cells[1:]) if row[1] == "(fixed)"]
        assert [name for name, _ in fixed] == held.split() and "*" not in str(fixed)
        assert "did not converge" not in str(table)
    stopped = glm.fit_constrained("x = 0.3", maxiter=1)
    assert "did not converge" in str(cg.compare([stopped]))


def test_cov_type_in_any_case(panel):
    model = smf.ols("y ~ x", panel)
    fits = [model.fit(cov_type=k, cov_kwds={"groups": panel.firm}) for k in ("cluster", "Cluster")]
    fits.append(cg.CGMM.from_formula("y ~ x", panel).fit(**CLUSTERED | {"cov_type": "CLUSTER"}))
    assert rows_of(cg.compare(fits))["Clusters"] == ["50"] * 3


def test_no_alpha_is_shown_where_the_continuum_adds_nothing(panel):
    fits = [cg.CGMM.from_formula("y ~ w", panel, augment=flag).fit() for flag in (True, False)]
    assert "Regularisation:" not in str(fits[0].summary())
    assert rows_of(cg.compare(fits))["Regularisation alpha"] == ["", f"{fits[1].alpha:.3g}"]
    assert "alpha" not in cg.compare(fits[:1]).as_text()
