"""Tables for a paper, and names that stay text in them."""

import csv
import html
import io
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import sm_cgmm as cg

F = cg.families
IV = "y ~ w + x | w + z1 + z2"
NAMES = ["<script>", "x^2", "a_b", "5%", "a,b", "=1+1", "np.log(x)", "[a]{b}~\\", "θ$"]


@pytest.fixture
def fits(frame):
    return {
        "OLS": smf.ols("y ~ x", frame).fit(),
        "CGMM": cg.CGMM.from_formula(IV, frame).fit(),
        "C-EL": cg.CEL.from_formula(IV, frame).fit(fixed={"w": -1}),
    }


def test_comparison(fits, frame):
    fits["GMM"] = IVGMM.from_formula("y ~ 1 + w + [x ~ z1 + z2]", frame).fit()
    table = cg.compare(fits, rename={"x": "Schooling"})
    numbers, ours = table.as_frame(), fits["CGMM"]
    assert_allclose(numbers.loc[("Schooling", "coef")], [fit.params["x"] for fit in fits.values()])
    assert_allclose(
        numbers.loc[("J p-value", "")],
        [np.nan, ours.jtest()[1], fits["C-EL"].jtest()[1], fits["GMM"].j_stat.pval],
    )
    assert numbers.loc[("Regularisation alpha", ""), "CGMM"] == ours.alpha
    text = table.as_text()
    assert (
        f"{ours.params['x']:.4f}***" in text
        and f"({ours.bse['x']:.4f})" in text
        and "(fixed)" in text
    )
    assert "*" not in cg.compare(fits, stars=False).as_text()
    assert all(rule in table.as_latex() for rule in (r"\toprule", r"\midrule", r"\bottomrule"))
    with pytest.raises(TypeError, match="fitted results"):
        cg.compare({"model": ours.model})


def test_small_numbers_keep_their_digits(frame):
    results = cg.CGMM.from_formula(IV, frame.assign(x=frame.x * 1e7)).fit()
    for report in (cg.compare([results]), results.summary()):
        assert f"{results.params['x']:.3e}" in report.as_text()


def test_other_table_makers(fits, rate):
    results = [
        fits["OLS"],
        fits["CGMM"],
        cg.CAMLE(rate, family=F.CIR(1 / 12)).fit(),
        cg.CGMM(rate.diff().dropna(), family=F.Normal()).fit(),
    ]
    assert f"{fits['CGMM'].params['x']:.4f}" in str(summary_col(results))
    assert f"{fits['CGMM'].params['x']:.3f}" in Stargazer(results).render_latex()


@pytest.fixture
def reports(rng):
    import pandas as pd

    exog = pd.DataFrame(rng.standard_normal((200, len(NAMES))), columns=NAMES)
    results = cg.CGMM((exog.sum(axis=1) + rng.standard_normal(200)).rename(NAMES[0]), exog).fit()
    return [
        results.summary(title=NAMES[0]),
        results.summary2(),
        cg.compare({NAMES[0]: results, NAMES[5]: results}),
        results.bootstrap(5, rng=0).summary(),
    ]


def test_names_stay_text(reports):
    for report in reports:
        assert all(name in report.as_text() for name in NAMES)
        for page in (report.as_html(), report._repr_html_()):
            assert "<script>" not in page and all(html.escape(name) in page for name in NAMES[:-1])
        cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
        assert (
            "a,b" in cells and "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)
        )
        assert all(
            text in report.as_latex()
            for text in (r"a\_b", r"5\%", r"x\textasciicircum{}2", r"\textless{}script")
        )


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)
def test_the_latex_compiles(reports, tmp_path):
    body = "\n\\newpage\n".join(report.as_latex() for report in reports)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    text = subprocess.run(
        ["pdftotext", "t.pdf", "-"], cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    assert all(name in text for name in ("<script>", "5%", "a,b", "=1+1", "np.log(x)"))
