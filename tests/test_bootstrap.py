"""The bootstrap, and running it on several workers."""

import os
import signal as signals
import subprocess
import sys
import textwrap

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import sm_cgmm as cg

F = cg.families
IV = "y ~ w + x | w + z1 + z2"


@pytest.mark.parametrize("method", ["auto", "pairs"])
def test_errors_and_test_agree_with_asymptotic_theory(frame, estimator, method):
    results = estimator.from_formula(IV, frame).fit()
    draws = results.bootstrap(150, method, rng=1)
    assert draws.failures == 0 and draws.params.shape == (150, 3)
    assert_allclose(draws.bse, results.bse, rtol=0.22)
    assert abs(draws.overid_pvalue - results.jtest()[1]) < 0.2
    for kind in ("percentile", "studentized"):
        assert (
            abs(draws.conf_int(method=kind) - results.conf_int()).max(axis=1) < 0.8 * results.bse
        ).all()


@pytest.mark.parametrize("method", ["wild", "pairs"])
def test_recentring_keeps_the_power_of_the_test(frame, method):
    results = cg.CGMM.from_formula("y ~ w", frame.assign(y=frame.w**2 + frame.z1 / 3)).fit()
    draws = results.bootstrap(99, method, rng=1)
    assert draws.overid_pvalue == 0.01
    assert (abs(draws.params.mean() - results.params) < 0.6 * results.bse).all()


def test_a_draw_has_the_standard_errors_of_a_fit(frame, rate):
    for model in (cg.CGMM.from_formula(IV, frame), cg.CGMM(rate, family=F.CIR(1 / 12))):
        results = model.fit()
        assert_allclose(np.sqrt(results._linear.variances()), results.bse, rtol=1e-8)


def test_pairs_is_the_textbook_bootstrap_of_a_mean(rng):
    x = rng.exponential(1, 50)
    draws = cg.CGMM(x, np.ones(50)).fit().bootstrap(2000, "pairs", rng=1)
    assert_allclose(draws.bse, x.std() / np.sqrt(50), rtol=0.05)
    assert np.isnan(draws.overid_pvalue)


@pytest.mark.parametrize("kind", [cg.CGMM, cg.CAMLE])
def test_parametric_draws_of_laws_and_processes(kind, rate, rng):
    for x, family in ((rng.normal(1, 2, 400), F.Normal()), (rate, F.CIR(1 / 12))):
        results = kind(x, family=family).fit()
        draws = results.bootstrap(60, rng=1)
        assert draws.method == "parametric"
        assert_allclose(draws.bse, results.bse, rtol=0.4)


@pytest.mark.parametrize("method", ["auto", "block"])
def test_joint_moments(method):
    results = cg.CGMM(
        F.ARMA(0, 1).simulate([0.4, 1], 600, rng=1), family=F.ARMA(0, 1), lags=1
    ).fit()
    assert_allclose(results.bootstrap(50, method, rng=1).bse, results.bse, rtol=0.4)
    with pytest.raises(ValueError, match="overlap"):
        results.bootstrap(5, "pairs")


def test_auto_follows_the_covariance(frame, rng):
    frame["y"] += np.repeat(rng.standard_normal(50), 6)
    model = cg.CGMM.from_formula(IV, frame)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": frame.firm})
    assert results.bootstrap(2, rng=0).method == "cluster"
    for method in ("auto", "wild"):
        assert_allclose(results.bootstrap(300, method, rng=1).bse, results.bse, rtol=0.2)
    with pytest.warns(EstimationWarning, match="ignores the dependence"):
        results.bootstrap(5, "pairs", rng=1)
    serial = signal.lfilter([1], [1, -0.7], rng.standard_normal(2000))
    results = cg.CGMM(serial, np.ones(2000)).fit(cov_type="HAC")
    draws = results.bootstrap(300, rng=1)
    assert draws.method == "block"
    assert_allclose(draws.bse, 1 / 0.3 / np.sqrt(2000), rtol=0.25)
    for method, message in (
        ("cluster", "groups"),
        ("parametric", "simulator"),
        ("pears", "Did you mean 'pairs'"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit().bootstrap(5, method)


def test_failed_draws_are_counted(rng):
    def simulate(params, nobs, rng):
        if rng.random() < 0.3:
            raise ZeroDivisionError("unlucky")
        return rng.normal(0, params[0], nobs)

    family = F.Custom(
        lambda tau, p: np.exp(-((p[0] * tau) ** 2) / 2), {"scale": 1.0}, simulate=simulate
    )
    with pytest.warns(ConvergenceWarning, match="draws failed.*unlucky"):
        draws = cg.CGMM(rng.standard_normal(200), family=family).fit().bootstrap(40, rng=1)
    assert 5 < draws.failures == 40 - len(draws.params)
    assert f"{draws.failures} of 40 draws failed" in str(draws.summary())


@pytest.fixture
def awkward(frame):
    """A formula model and a model with a lambda, neither of which plain pickle could ship."""
    start = {"a": 0.0, "b": 1.0}
    return (
        cg.CGMM.from_formula("y ~ np.log(p) + C(g) + [x ~ z1 + z2]", frame).fit(),
        cg.CGMM(
            frame.y,
            frame.x,
            frame.z1,
            residual=lambda p, y, x: y - p[0] - p[1] * x[:, 0],
            parameters=start,
        ).fit(),
    )


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_same_draws_on_any_number_of_workers(awkward, backend):
    for results in awkward:
        expected = results.bootstrap(12, rng=7).params
        with joblib.parallel_config(backend=backend):
            assert_allclose(results.bootstrap(12, rng=7, n_jobs=2).params, expected, rtol=1e-10)
        assert (results.bootstrap(12, rng=8).params != expected).all(axis=None)


def test_the_same_draws_on_a_dask_cluster(awkward):
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster):
        for results in awkward:
            with joblib.parallel_config(backend="dask"):
                draws = results.bootstrap(12, rng=7, n_jobs=2)
            assert_allclose(draws.params, results.bootstrap(12, rng=7).params, rtol=1e-10)


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
def test_an_interrupt_leaves_no_worker():
    script = """
        import multiprocessing, time
        import sm_cgmm as cg
        def simulate(rng):
            print("working", flush=True)
            time.sleep(600)
        try:
            cg.monte_carlo(simulate, {"x": lambda x: [x]}, {"x": 0}, 10, n_jobs=2)
        except KeyboardInterrupt:
            print("workers left:", len(multiprocessing.active_children()))
    """
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script)], stdout=subprocess.PIPE, text=True
    ) as process:
        assert "working" in process.stdout.readline()
        process.send_signal(signals.SIGINT)
        assert "workers left: 0" in process.communicate(timeout=60)[0]


def test_progress_is_shown_only_when_wanted(frame, capsys):
    results = cg.CGMM.from_formula(IV, frame).fit()
    results.bootstrap(3, rng=0)
    assert capsys.readouterr() == ("", "")
    results.bootstrap(3, rng=0, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_monte_carlo_of_a_sample_mean():
    estimators = {
        "mean": lambda x: ([x.mean()], [0.1]),
        "off": lambda x: ([x.mean() + 0.1], [0.1], 0.01),
    }
    one, two = (
        cg.monte_carlo(
            lambda rng: rng.standard_normal(100), estimators, {"m": 0.0}, 2000, rng=1, n_jobs=n
        )
        for n in (1, 2)
    )
    table = one.table.droplevel(1)
    assert_array_equal(one.params["mean"], two.params["mean"])
    assert_allclose(table[["bias", "rmse"]], [[0, 0.1], [0.1, 0.1414]], atol=0.007)
    assert_allclose(table.coverage, [0.95, 0.83], atol=0.025)
    assert table["size"].off == 1
