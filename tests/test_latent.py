"""Joint characteristic functions and simulated CGMM."""

import pickle

import latent_models
import numpy as np
import pytest
import short_rates
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_cgmm as cg

F = cg.families
SERIES = {
    "arma": (F.ARMA(1, 1, "c"), [2, 0.5, 0.3, 1.5]),
    "stable MA": (F.MovingAverage(1, F.Stable()), [1, 0.5, 1.6, 0.0, 1]),
    "volatility": (F.StochasticVolatility(), [-7, 0.9, 0.4]),
    "heston": (F.Latent(F.Heston(1 / 12)), [0.05, 3, 0.04, 0.45, -0.6]),
}
every_series = pytest.mark.parametrize(("family", "params"), SERIES.values(), ids=SERIES)


@every_series
def test_function_and_simulator_agree(family, params, rng):
    x = family.simulate(params, 30_000, rng)
    x = np.diff(x) if isinstance(family, F.Latent) else x
    x = np.log(x**2) if isinstance(family, F.StochasticVolatility) else x
    tau = 0.5 * rng.standard_normal((10, 3)) / np.median(abs(x - np.median(x)))
    empirical = np.exp(1j * np.column_stack([x[:-2], x[1:-1], x[2:]]) @ tau.T).mean(axis=0)
    assert_allclose(family.cf(tau, params), empirical, atol=0.025)
    assert_allclose(family.cf(0 * tau, params), 1, atol=1e-10)
    assert_allclose(family.cf(-tau, params), family.cf(tau, params).conj(), atol=1e-10)


@every_series
def test_recovery_and_pickling(family, params):
    results = cg.CGMM(family.simulate(params, 4000, rng=1), family=family).fit()
    assert results.converged and (abs(results.params - params) < 3.5 * results.bse).all()
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_moving_average_is_close_to_exact_arima(rng):
    x = latent_models.moving_average(2000, 0.5)(rng)
    exact, model = latent_models.exact_arima(x), cg.CGMM(x, family=F.ARMA(0, 1))
    for method in ("hac", "cov"):
        results = model.fit(weights_method=method)
        assert (abs(results.params - exact.params) < 1.5 * exact.bse).all()
        assert_allclose(results.bse, exact.bse, rtol=0.3)
    assert (
        results.cov_type == model.fit(weights_method="cov", cov_type="sandwich").cov_type == "HAC"
    )
    scaled = cg.CGMM(1e-6 * x, family=F.ARMA(0, 1)).fit(weights_method="cov")
    assert_allclose(scaled.tvalues, results.tvalues, rtol=1e-3)


def test_any_affine_process_may_be_latent():
    """The first component of the double OU process is Gaussian, with known covariances."""
    process, params = F.DoubleOU(0.5), [1.0, 0.3, 0.5, 0.2]
    from scipy import linalg

    drift = np.array([[-1.0, 1.0], [0, -0.5]])
    stationary = linalg.solve_continuous_lyapunov(drift, -np.diag([0.09, 0.04]))
    covariance = linalg.toeplitz(
        [(linalg.expm(drift * 0.5 * lag) @ stationary)[0, 0] for lag in range(3)]
    )
    tau = np.array([1.0, -2.0, 3.0])
    assert_allclose(
        F.Latent(process).cf([tau], params), np.exp(-tau @ covariance @ tau / 2), rtol=1e-8
    )


def test_doubling_the_nodes_moves_little(rng):
    results = cg.CGMM(latent_models.moving_average(2000, 0.5)(rng), family=F.ARMA(0, 1)).fit()
    shift = results.node_sensitivity()["shift"].abs()
    assert 0 < shift.max() < 0.3


def test_conditional_simulation_approaches_the_closed_form(rng):
    params, dt = short_rates.DESIGNS["JK"]
    x = short_rates.sample(params, dt, 500)(rng)
    exact = short_rates.fit(dt)(x)
    few, many = (latent_models.simulated_cir(params, dt, multiple)(x) for multiple in (1, 25))
    assert (abs(many.params - exact.params) < 0.8 * exact.bse).all()
    assert_allclose(many.bse, exact.bse, rtol=0.15)
    assert_allclose(few.bse / few.params, np.sqrt(2) * exact.bse / exact.params, rtol=0.3)


def autoregression(params, nobs, rng):
    return signal.lfilter([params[1]], [1, -params[0]], rng.standard_normal(nobs))


def path_simulator(function=autoregression, **options):
    return F.PathSimulator(
        function,
        {"slope": 0.2, "scale": 1.5},
        {"slope": (-0.99, 0.99), "scale": (0, None)},
        **options,
    )


def test_path_simulation_is_seeded_and_inflates_the_variance(rng):
    x = autoregression([0.5, 1.0], 2000, rng)
    first, again, other, long = (
        cg.CGMM(x, family=path_simulator(multiple=multiple, rng=seed), lags=1).fit()
        for multiple, seed in ((1, 1), (1, 1), (1, 2), (20, 1))
    )
    assert_array_equal(first.params, again.params)
    assert (first.params != other.params).all()
    assert (abs(long.params - [0.5, 1]) < 3 * long.bse).all()
    assert_allclose(first.bse / long.bse, np.sqrt(2 / 1.05), rtol=0.2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, n, rng: rng.standard_normal(n - 1), "must return shape"),
        (lambda p, n, rng: np.full(n, np.nan), "NaN"),
        (lambda p, n, rng: np.random.default_rng().standard_normal(n), "ignores the generator"),
        (lambda p, n, rng: np.random.default_rng(0).standard_normal(n), "ignores the generator"),
    ],
)
def test_a_faulty_simulator_is_refused_before_the_search(function, message, rng):
    with pytest.raises(ValueError, match=message):
        cg.CGMM(rng.standard_normal(200), family=path_simulator(function))


def test_a_rejection_sampler_is_flagged(rng):
    family = F.PathSimulator(
        lambda p, n, rng: rng.gamma(p[0], 1, n), {"shape": 2.0}, {"shape": (0.1, None)}
    )
    with pytest.warns(EstimationWarning, match="jump as the parameters move"):
        cg.CGMM(rng.gamma(3, 1, 500), family=family, lags=0).fit()


def test_ckls_from_its_drift_and_diffusion(rng):
    x = short_rates.sample((0.8, 0.06, 0.15), 1 / 12, 1000)(rng)
    start = {"kappa": 0.5, "mean": 0.05, "sigma": 0.2, "gamma": 0.7}
    family = F.sde_simulator(
        lambda p, x: p[0] * (p[1] - x),
        lambda p, x: p[2] * x ** p[3],
        start,
        dt=1 / 12,
        lower=0,
        multiple=5,
        substeps=8,
    )
    results = cg.CGMM(x, family=family).fit()
    assert (abs(results.params - [0.8, 0.075, 0.15, 0.5]) < 3 * results.bse).all()
    assert_allclose(
        pickle.loads(pickle.dumps(results)).model.momcond_mean(results.params),
        results.model.momcond_mean(results.params),
    )


def test_paths_from_a_differential_equation():
    x = F.Vasicek(0.5).simulate([1.0, 0.0, 0.5], 1500, rng=2)
    family = F.sde_simulator(
        lambda p, x: -p[0] * x,
        lambda p, x: p[1] + 0 * x,
        {"kappa": 0.6, "sigma": 0.8},
        dt=0.5,
        substeps=10,
        observed=[0],
        initial=0.0,
        burn=30,
        multiple=4,
    )
    results = cg.CGMM(x, family=family, lags=1).fit()
    assert (abs(results.params - [1, 0.5]) < 3 * results.bse).all()
