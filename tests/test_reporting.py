"""Tables for a paper, names that stay text in them, and plots."""

import csv
import html
import io
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IVGMM
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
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


def curves(figure, panel=0):
    return [line.get_ydata() for line in figure.axes[panel].lines]


def test_the_plot_of_a_law(rng):
    x = rng.normal(1, 2, 500)
    results = cg.CGMM(x, family=F.Normal()).fit()
    figure = results.plot_fit(fig=Figure())
    tau, grid = (figure.axes[panel].lines[0].get_xdata() for panel in (0, 1))
    assert_allclose(curves(figure)[0], np.cos(np.outer(tau, x)).mean(axis=1), atol=1e-12)
    assert_allclose(curves(figure, 1)[0], stats.norm.pdf(grid, *results.params), atol=1e-8)
    assert curves(figure, 2)[0][-1] == x.max()


def test_the_moments_plot_shows_a_failure_and_only_then(frame):
    right, wrong = (
        cg.CGMM.from_formula("y ~ w", frame.assign(y=frame.z1 + bend * frame.w**2)).fit()
        for bend in (0, 1)
    )
    largest = [
        np.nanmax(np.abs(curves(fit.plot_moments(fig=Figure()))[1:])) for fit in (right, wrong)
    ]
    assert largest[0] < 3 and largest[1] > 4


def test_the_plots_of_a_regression(fits):
    results, ax = fits["C-EL"], Figure().add_subplot()
    assert results.plot_spectrum(ax=ax) is ax.figure
    assert_allclose(curves(ax.figure)[0][:5], results.eigenvalues[:5])
    assert [ax.get_xlabel() for ax in results.plot_fit(fig=Figure()).axes] == ["w", "z1", "z2"]
    assert_allclose(
        curves(results.plot_probabilities(fig=Figure()))[0], 300 * results.implied_probabilities
    )
    assert_allclose(
        curves(fits["CGMM"].plot_sensitivity(fig=Figure()), 2)[0],
        fits["CGMM"].alpha_sensitivity()["params", "x"],
    )
    assert [ax.get_title() for ax in results.bootstrap(10, rng=0).plot(fig=Figure()).axes] == [
        "Intercept",
        "x",
    ]


@pytest.mark.filterwarnings("ignore:The estimated error is least at the edge")
def test_every_kind_of_model_can_be_drawn(frame, rate):
    choice = cg.CGMM.from_formula(IV, frame).select_alpha("mse")
    assert_allclose(curves(choice.plot())[0], choice.table.mse)
    models = [
        cg.CGMM(rate, family=F.CIR(1 / 12)),
        cg.CGMM(frame[["w", "x"]], family=F.MultivariateNormal()),
        cg.CGMM(frame.w, family=F.ARMA(0, 1)),
        cg.CGMM.from_formula("y ~ x + w", frame, family=F.Normal()),
        cg.CGMM.from_formula(IV, frame, basis="linear"),
        cg.CGMM.from_formula(IV, frame, basis="indicator"),
        cg.CGMM.from_formula("w ~ lag(w)", frame, basis="spectral"),
        cg.CGMM.from_formula(["y ~ x | z1", "w ~ z1"], frame),
    ]
    for model in models:
        results = model.fit()
        for figure in (results.plot_fit(fig=Figure()), results.plot_moments(fig=Figure())):
            figure.savefig(io.BytesIO(), dpi=20)
            assert np.isfinite(curves(figure)[1]).any()
