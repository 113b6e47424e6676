"""Plots of fitted models."""

import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import sm_cgmm as cg

F = cg.families
IV = "y ~ w + x | w + z1 + z2"


@pytest.fixture
def fits(frame):
    return {
        "OLS": smf.ols("y ~ x", frame).fit(),
        "CGMM": cg.CGMM.from_formula(IV, frame).fit(),
        "C-EL": cg.CEL.from_formula(IV, frame).fit(fixed={"w": -1}),
    }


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
