"""Families known only through a simulator."""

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


def test_conditional_simulation_approaches_the_closed_form(rng):
    params, dt = short_rates.DESIGNS["JK"]
    x = short_rates.sample(params, dt, 500)(rng)
    exact = short_rates.fit(dt)(x)
    few, many = (latent_models.simulated_cir(params, dt, j, cov_type="matrix")(x) for j in (1, 25))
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
