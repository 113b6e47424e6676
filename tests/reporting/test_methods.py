"""The summary and the paragraph for a paper say what a fit did, and only that."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sm_cgmm as cg
from sm_cgmm.reporting.methods import REFERENCES

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

F, CURVED, CONTINUUM = cg.families, "y ~ w + [x ~ z]", "Carrasco and Florens 2000"
DYNAMIC, BY_UNIT = "y ~ [lag(y) ~ history(y, 2)]", {"panel": ("unit", "t"), "absorb": "unit"}


@pytest.fixture(scope="module")
def data():
    z, w, v, e = np.random.default_rng(3).standard_normal((4, 600))
    x, rows, noisy = z + z**2 + v, np.arange(600), np.exp(w / 2) * e
    columns = {"z": z, "w": w, "x": x, "y": x + v + e, "d": 1.0 * (z > 0), "even": w + e}
    columns |= {
        "uneven": w + noisy,
        "varying": (z > 0) * (1 + w) + noisy,
        "judge": np.digitize(z, [-1, 1]),
    }
    return pd.DataFrame({**columns, "unit": rows // 6, "t": rows % 6})


def regression(formula, estimator=cg.CGMM, model=None, **options):
    return lambda data: estimator.from_formula(formula, data, **(model or {})).fit(**options)


def family(which, params, estimator=cg.CGMM, **options):
    return lambda _: estimator(which.simulate(params, 400, rng=1), family=which).fit(**options)


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
HESTON = F.Latent(F.Heston(1 / 252))
# What the text must say, and what it must not.
CASES = {
    "OLS": (regression("even ~ w"), ["by OLS."], ["continuum", "GMM", "Hwang"]),
    "GLS": (regression("uneven ~ w"), ["by feasible GLS."], ["continuum", "Tikhonov"]),
    "set aside": (regression("varying ~ d + w"), ["so we report OLS."], ["continuum", "ridge"]),
    "2SLS": (regression("y ~ w + [x ~ d]"), ["by 2SLS.", "first-stage F"], ["continuum", "weak"]),
    "weak": (regression("y ~ [w ~ d]"), ["instruments are weak"], ["continuum"]),
    "continuum": (
        regression(CURVED, **CLUSTERED),
        [CONTINUUM, "BIC", "clustered by unit (100 clusters)", "Hwang"],
        ["Ghysels", "Hansen"],
    ),
    "own alpha": (regression(CURVED, alpha=0.01), ["parameter 0.01"], ["BIC"]),
    "finite": (
        regression("y ~ w + [x ~ z + d]", model={"basis": "linear"}, alpha=0),
        ["by two-step GMM.", "Hansen 1982"],
        ["continuum", "Tikhonov", "chi-square"],
    ),
    "C-EL": (regression(CURVED, cg.CEL), ["empirical likelihood", "Chaussé"], ["two-step"]),
    "UJIVE": (
        regression("y ~ [x ~ fe(judge)]"),
        ["Kolesár 2013", "on fe(judge)"],
        ["continuum", "shrunk"],
    ),
    "Fuller": (regression(CURVED, jackknife="fuller"), ["Hausman", "continuum"], ["Kolesár"]),
    "dynamic": (
        regression(DYNAMIC, model=BY_UNIT),
        ["Bover", "AR(2)", "100 lost to lags"],
        ["Blundell", "Windm"],
    ),
    "levels": (
        regression(DYNAMIC, model={**BY_UNIT, "levels": True, "basis": "linear"}),
        ["Blundell", "Windmeijer 2005"],
        ["continuum", "jackknife Fuller"],
    ),
    "quantile": (regression("even ~ w", model={"quantile": 0.3}), ["0.3 quantile"], ["OLS"]),
    "stable": (
        family(F.Stable(), [1.5, 0, 0, 1], fixed={"beta": 0}),
        [CONTINUUM, "characteristic function", "hold beta at 0"],
        ["classical", "endogenous"],
    ),
    "CIR": (family(F.CIR(0.25), [1, 0.07, 0.1]), ["3 classical moments"], ["two-step"]),
    "C-AMLE": (family(F.CIR(0.25), [1, 0.07, 0.1], cg.CAMLE), ["Jiang"], ["continuum", "test"]),
    "yields": (
        family(F.TermStructure("cir", [0.25, 1, 5], 1 / 12), [0.5, 0.025, 0.1, 0.3, 0.001]),
        ["Term Structure", "for 0.25 years", "Singleton"],
        ["Bates"],
    ),
    "filter": (family(HESTON, [0.05, 5, 0.04, 0.5, -0.7]), ["Bates 2006"], ["continuum", "GMM"]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_text_says_what_the_fit_did_and_nothing_else(data, case):
    fit, said, unsaid = CASES[case]
    results = fit(data)
    text = results.methods_text()
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []
    paragraph, *references = text.split("\n\n")
    assert len(set(re.findall(r"[a-zé]+ (?:19|20)\d\d[;)]", paragraph))) == len(references)
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).methods_text() == text


def test_latex_is_escaped(data):
    renamed = data.rename(columns={"x": "log_x"})
    results = regression("y ~ w + [log_x ~ z]")(renamed)
    latex = results.methods_text("latex")
    assert r"log\_x" in latex and r"\emph{Econometric Theory 16}" in latex
    assert not re.search(r"(?<!\\)[_<%]", latex)
    with pytest.raises(ValueError, match="latex"):
        results.methods_text("tex")


def test_the_manual_lists_every_work_that_can_be_cited():
    manual = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    assert [title for title, _ in REFERENCES.values() if title not in manual] == []


def test_a_fit_that_is_ols_says_so(data):
    results, usual = regression("even ~ w")(data), smf.ols("even ~ w", data).fit(cov_type="HC3")
    assert_allclose([results.params, results.bse], [usual.params, usual.bse])
    assert "Equal to: OLS" in " ".join(str(results.summary()).split())
    assert "Equal to" not in str(regression("uneven ~ w")(data).summary())


def test_a_stable_summary_has_one_alpha_and_no_jargon(data):
    text = str(CASES["stable"][0](data).summary())
    assert text.count("alpha") == 1 and not re.search("Operator|matrix", text)


def test_a_table_does_not_call_a_normal_score_j(data):
    results = CASES["UJIVE"][0](data)
    column = cg.compare([results]).as_frame().droplevel(1)["(1)"]
    assert column["Jackknife F"] == results.first_stage.diagnostics["jackknife_f"].iloc[0]
    assert column["J p-value"] == results.jtest()[1]
    assert not {"Overidentification J", "J degrees of freedom"} & set(column.index)
