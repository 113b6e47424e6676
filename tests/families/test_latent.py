"""Series fitted by their joint characteristic function."""

import pickle

import latent_models
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_cgmm as cg

F = cg.families
SERIES = {
    "arma": (F.ARMA(1, 1, "c"), [2, 0.5, 0.3, 1.5]),
    "stable MA": (F.MovingAverage(1, F.Stable()), [1, 0.5, 1.6, 0.0, 1]),
    "volatility": (F.StochasticVolatility(), [-7, 0.9, 0.4]),
    "t volatility": (F.StochasticVolatility("t"), [-7, 0.9, 0.4, 6]),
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
    exact, model = latent_models.exact_arima(x), cg.CGMM(x, family=F.ARMA(0, 1), augment=False)
    default = cg.CGMM(x, family=F.ARMA(0, 1)).fit()
    assert (abs(default.params - exact.params) < 0.4 * exact.bse).all()
    for method in ("model", "hac", "cov"):
        results = model.fit(weights_method=method)
        assert (abs(results.params - exact.params) < 1.5 * exact.bse).all()
        assert_allclose(results.bse, exact.bse, rtol=0.3)
    assert (
        results.cov_type == model.fit(weights_method="cov", cov_type="sandwich").cov_type == "HAC"
    )
    scaled = cg.CGMM(1e-6 * x, family=F.ARMA(0, 1), augment=False).fit(weights_method="cov")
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


def test_the_search_cannot_reach_a_jump_that_only_looks_small_at_the_nodes(rng):
    prices = np.cumsum(0.01 * rng.standard_t(4, 400))
    model = cg.CGMM(prices, family=cg.families.Latent(cg.families.Bates(1 / 252)))
    with pytest.raises(ValueError, match="jump_loc"):
        model.fit(start_params={"jump_loc": 70.0})
