"""Conditional moment models: specification, invariance and inference."""

import tracemalloc

import numpy as np
import pytest
import regressions
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import sm_cgmm as cg
from sm_cgmm.core.operators.dependence import KERNELS, Dependence, automatic_maxlag
from sm_cgmm.core.operators.quadratic_form import upper_tail

IV = "y ~ w + x | w + z1 + z2"


def test_every_way_to_write_a_model_gives_one_fit(frame, estimator):
    expected = estimator.from_formula(IV, frame).fit()
    exog, instrument = (
        frame[["w", "x"]].assign(const=1.0)[["const", "w", "x"]],
        frame[["w", "z1", "z2"]],
    )
    start = {"a": 0.0, "b": 0.0, "c": 0.0}
    for model in (
        estimator.from_formula("y ~ w + [x ~ z1 + z2]", frame),
        estimator(frame.y, exog, instrument),
        estimator.from_formula("y ~ a + b * w + c * x | w + z1 + z2", frame, parameters=start),
        estimator(frame.y, exog, instrument, residual=lambda p, y, x: y - x @ p, parameters=start),
    ):
        results = model.fit()
        assert_allclose(results.params, expected.params, rtol=1e-4)
        assert_allclose(results.bse, expected.bse, rtol=1e-4)
    assert (abs(expected.params - [1, -1, 2]) < 3 * expected.bse).all()


def test_accuracy_coverage_and_size():
    estimators = {"CGMM": regressions.continuum(), "GLS": regressions.best_instrument}
    table = cg.monte_carlo(
        regressions.heteroskedastic(1000), estimators, {"x1": 1.0}, 400, rng=1
    ).table.droplevel(1)
    assert table.rmse.CGMM < 1.12 * table.rmse.GLS
    assert 0.92 <= table.coverage.CGMM <= 0.98
    assert 0.025 <= table["size"].CGMM <= 0.08


def test_a_nonlinear_first_stage_is_found():
    simulate = regressions.endogenous(1000, 1, regressions.square)
    estimators = {"CGMM": regressions.continuum(), "best": regressions.best_instrument}
    rmse = cg.monte_carlo(simulate, estimators, {"x1": 1.0}, 200, rng=2).table.rmse.droplevel(1)
    assert rmse.CGMM < 1.10 * rmse.best


def test_a_curve_is_rejected(frame, estimator):
    curved = frame.assign(y=frame.y - 2 * frame.x + 0.5 * frame.w**2)
    assert estimator.from_formula("y ~ w", curved).fit().jtest()[1] < 1e-3


def test_several_equations(frame, rng):
    frame["y2"] = 1e4 * (3 * frame.w + rng.standard_normal(len(frame)))
    results = cg.CGMM.from_formula(["y ~ w + x | w + z1", "y2 ~ w | w + z1"], frame).fit()
    assert (abs(results.params - [1, -1, 2, 0, 3e4]) < 3.5 * results.bse).all()
    assert results.resid.shape == (300, 2)
    rescaled = cg.CGMM.from_formula(
        ["y ~ w + x | w + z1", "y2 ~ w | w + z1"], frame.assign(y2=frame.y2 / 1e4)
    ).fit()
    assert_allclose(rescaled.tvalues, results.tvalues, rtol=1e-5)


def test_euler_equation_with_two_assets(rng):
    count = 3000
    expected = signal.lfilter([0.02], [1, -0.7], rng.standard_normal(count))
    surprise = 0.02 * rng.standard_normal(count)
    growth = np.exp(np.r_[0, expected[:-1]] + surprise)
    data = {"growth": growth, "signal": expected}
    for name in ("r1", "r2"):
        data[name] = growth**2 / 0.97 * (1 + 0.03 * rng.standard_normal(count))
    formulas = [f"1 ~ delta * {name} * growth**(-gamma) | lag(signal)" for name in ("r1", "r2")]
    results = cg.CGMM.from_formula(formulas, data, parameters={"delta": 1.0, "gamma": 1.0}).fit()
    assert results.nobs == count - 1
    assert (abs(results.params - [0.97, 2]) < 3.5 * results.bse).all() and results.bse[
        "gamma"
    ] < 0.05


def test_own_continuum(rng, estimator):
    """The Laplace transform of an exponential law; the MLE is the mean."""
    x = rng.exponential(2.0, 800)

    def laplace(params, tau, endog, exog):
        return np.exp(-np.outer(endog, tau)) - 1 / (1 + params[0] * tau)

    results = estimator(
        x,
        moments=laplace,
        parameters={"scale": 1.0},
        bounds={"scale": (0, None)},
        measure=cg.measures.Uniform(0, 1),
    ).fit()
    assert abs(results.params[0] - x.mean()) < 0.7 * results.bse[0]
    assert_allclose(results.bse[0], 2 / np.sqrt(800), rtol=0.25)


def test_flat_spectrum(rng, estimator):
    x = signal.lfilter([1], [1, -0.6], rng.standard_normal(1500))
    results = estimator.from_formula("x ~ lag(x)", {"x": x}, basis="spectral").fit()
    assert abs(results.params.iloc[1] - 0.6) < 3 * results.bse.iloc[1] < 0.12
    assert results.jtest()[1] > 0.01
    wrong = signal.lfilter([1, 0, 0.5], [1, -0.6], rng.standard_normal(1500))
    assert (
        cg.CGMM.from_formula("x ~ lag(x)", {"x": wrong}, basis="spectral").fit().jtest()[1] < 1e-4
    )


def test_fixed_parameters_and_bounds(frame, estimator):
    held = estimator.from_formula(IV, frame).fit(fixed={"w": -1.0}, alpha=1e-5)
    moved = estimator.from_formula("I(y + w) ~ x | w + z1 + z2", frame).fit(alpha=1e-5)
    assert_allclose(held.params.drop("w"), moved.params, rtol=1e-5)
    assert_allclose(held.bse.drop("w"), moved.bse, rtol=1e-5)
    assert np.isnan(held.bse["w"]) and "w (fixed)" in str(held.summary())
    with pytest.warns(EstimationWarning, match="x is on the boundary"):
        bounded = estimator.from_formula(IV, frame, bounds={"x": (None, 1.95)}).fit()
    assert bounded.params["x"] == pytest.approx(1.95) and np.isnan(bounded.bse["x"])


def test_alpha_repeats_the_fit_and_covariance_leaves_the_estimates(frame, estimator):
    model = estimator.from_formula(IV, frame)
    results = model.fit()
    assert_allclose(model.fit(alpha=results.alpha).params, results.params, rtol=1e-10)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": frame.firm})
    assert_allclose(clustered.params, results.params, rtol=1e-12)
    assert clustered.jtest()[1] != results.jtest()[1]


def test_iterated_fit_is_a_fixed_point(frame):
    model = cg.CGMM.from_formula(IV, frame)
    results = model.fit(maxiter=50)
    rows, slopes = model.momcond(results.params), model.gradient_momcond(results.params)
    operator = rows.T @ rows / 300
    weights = np.linalg.solve(operator @ operator + results.alpha * np.eye(len(operator)), operator)
    step = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights @ rows.mean(axis=0))
    assert (abs(step) < 1e-4 * results.bse).all()


def test_weak_instruments_warn(frame, rng):
    with pytest.warns(EstimationWarning, match="weak or irrelevant for x"):
        cg.CGMM.from_formula("y ~ x | noise", frame.assign(noise=rng.standard_normal(300))).fit(
            cov_type="sandwich"
        )
    many = regressions.endogenous(250, 20, lambda z: 0.7 * regressions.average(z), 0.9)(rng)
    with pytest.warns(EstimationWarning, match="weak for their number"):
        cg.CGMM(*many[:3]).fit()


def test_a_search_cut_short_warns(rng, estimator):
    x = rng.standard_t(4, 500)
    with pytest.warns(ConvergenceWarning, match="limit of 1 iterations"):
        results = estimator(x, family=cg.families.Stable("S0")).fit(optim_args={"maxiter": 1})
    assert not results.converged and "did not converge" in str(results.summary())


def test_no_matrix_of_n_by_n(rng):
    x = rng.standard_normal((40_000, 2))
    tracemalloc.start()
    results = cg.CGMM(x.sum(axis=1) + rng.standard_normal(40_000), x).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert_allclose(results.bse, 1 / 200, rtol=0.06)


@pytest.mark.parametrize("weights", [[1.0, 0.5, 0.01], [2.0, 2.0, 0.3, 0.3, 1e-4], [0.7]])
@pytest.mark.parametrize("value", [0.2, 3.0, 15.0])
def test_tail_of_the_weighted_chi_square(weights, value):
    weights = np.array(weights)
    draws = np.random.default_rng(0).chisquare(1, (400_000, len(weights) - 1)) @ weights[1:]
    expected = stats.chi2.sf((value - draws) / weights[0], 1)
    assert abs(upper_tail(value, weights) - expected.mean()) < 4 * stats.sem(expected) + 1e-10


def test_far_tail_of_the_weighted_chi_square():
    """Pairs of equal weights are exponential variables, whose sum has a closed form."""
    expected = 2 * np.exp(-80 / 4) - np.exp(-80 / 2)
    assert_allclose(upper_tail(80.0, np.array([2.0, 2, 1, 1])), expected, rtol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
def test_long_run_covariance(rng, kernel):
    series = signal.lfilter([1], [1, -0.6], rng.standard_normal((20_000, 1)), axis=0)
    maxlag = automatic_maxlag(series, kernel, None)
    assert_allclose(Dependence("hac", kernel, maxlag).long_run(series, None), 1 / 0.4**2, rtol=0.15)
    assert (
        np.median([automatic_maxlag(x, kernel, None) for x in rng.standard_normal((9, 20_000, 1))])
        < maxlag / 5
    )
    waves = np.cos(np.outer(np.arange(60), np.linspace(0.1, 3, 20)))
    assert np.linalg.eigvalsh(Dependence("hac", kernel, 7).long_run(waves, None))[0] > -1e-12
