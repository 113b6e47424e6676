"""C-AMLE against conditional maximum likelihood and the formulas of Jiang and Knight (2010)."""

import pickle

import jiang_knight_2010
import likelihoods
import numpy as np
import pytest
import short_rates
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import sm_cgmm as cg

F = cg.families
EXAMPLES = {
    "ou": (F.Vasicek(0.25), [0.8, 0.05, 0.02]),
    "cir": (F.CIR(0.25), [0.8, 0.075, 0.1]),
    "gamma": (F.AutoregressiveGamma(), [0.8, 20, 1]),
    "double": (F.DoubleOU(0.25), [1.0, 0.3, 0.5, 0.2]),
    "volatility": (F.ObservedVolatility(), [-7, 0.9, 0.35, -0.5]),
    "heston": (F.Heston(1 / 52), [0.05, 3, 0.04, 0.2, -0.6]),
}


@pytest.mark.parametrize("order", [2, 3, 4])
def test_ornstein_uhlenbeck_is_maximum_likelihood(order):
    family, params = EXAMPLES["ou"]
    x = family.simulate(params, 500, rng=1)
    slope, const = np.polyfit(x[:-1], x[1:], 1)
    kappa, variance = -np.log(slope) / 0.25, np.var(x[1:] - slope * x[:-1])
    expected = [kappa, const / (1 - slope), np.sqrt(2 * kappa * variance / (1 - slope**2))]
    assert_allclose(cg.CAMLE(x, family=family).fit(order=order).params, expected, rtol=1e-6)


def test_double_ornstein_uhlenbeck_is_maximum_likelihood():
    family, params = EXAMPLES["double"]
    x = family.simulate(params, 500, rng=1)

    def loglike(p):
        drift = np.array([[-p[0], p[0]], [0, -p[2]]])
        flow, stationary = (
            linalg.expm(drift * 0.25),
            linalg.solve_continuous_lyapunov(drift, -np.diag(p[[1, 3]] ** 2)),
        )
        return stats.multivariate_normal.logpdf(
            x[1:] - x[:-1] @ flow.T, cov=stationary - flow @ stationary @ flow.T
        ).sum()

    expected = optimize.root(lambda p: numdiff.approx_fprime(p, loglike, centered=True), params).x
    assert_allclose(cg.CAMLE(x, family=family).fit().params, expected, rtol=1e-6)


def test_order_two_is_gaussian_quasi_ml():
    family, params = EXAMPLES["heston"]
    x = family.simulate(params, 500, rng=1)
    results = cg.CAMLE(x, family=family).fit(order=2)
    expected = likelihoods.heston_quasi_ml(x, 1 / 52, np.array(params))
    assert_allclose((results.params - expected) / results.bse, 0, atol=1e-3)


@pytest.mark.parametrize(("family", "params"), EXAMPLES.values(), ids=EXAMPLES)
def test_the_estimating_function_has_mean_zero(family, params):
    x = family.simulate(params, 40_000, rng=1)
    if isinstance(family, F.ObservedVolatility):
        x = jiang_knight_2010.returns_and_log_variance(params, 40_000)(np.random.default_rng(1))
    model = cg.CAMLE(x, family=family)
    for order in (2, 3, 4):
        assert np.abs(stats.ttest_1samp(model.score_obs(params, order), 0).statistic).max() < 3.5
    wrong = np.multiply(params, [1, 1, 1.1, 1.1, 1][: len(params)])
    assert np.abs(stats.ttest_1samp(model.score_obs(wrong, 4), 0).statistic).max() > 3.5


@pytest.mark.parametrize(("family", "params"), EXAMPLES.values(), ids=EXAMPLES)
def test_recovery(family, params):
    results = cg.CAMLE(family.simulate(params, 1500, rng=2), family=family).fit()
    assert results.converged and (abs(results.params - params) < 3.5 * results.bse).all()
    assert_allclose(results.model.score(results.params) * results.bse, 0, atol=1e-3)


def test_cumulants_from_the_user_and_from_their_function():
    x = F.Autoregression().simulate([0, 0.5, 1], 400, rng=1)
    start, bounds = {"slope": 0.0, "scale": 2.0}, {"scale": (0, None)}
    given = F.CustomMarkov(None, start, bounds, cumulants=lambda p, s: [p[0] * s, p[1] ** 2, 0, 0])
    derived = F.CustomMarkov(
        lambda t, p, s: np.exp(1j * p[0] * np.outer(s, t) - (p[1] * t) ** 2 / 2), start, bounds
    )
    slope = x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
    for family in (given, derived):
        assert_allclose(
            cg.CAMLE(x, family=family).fit().params,
            [slope, np.sqrt(np.mean((x[1:] - slope * x[:-1]) ** 2))],
            rtol=1e-4,
        )


def test_cir_is_close_to_exact_maximum_likelihood(rng):
    params, dt = short_rates.DESIGNS["JK"]
    x = short_rates.sample(params, dt, 1500)(rng)
    expected, bse = short_rates.maximum_likelihood(dt)(x)
    results = short_rates.fit(dt, cg.CAMLE)(x)
    assert (abs(results.params - expected) < 0.5 * bse).all()
    assert_allclose(results.bse, bse, rtol=0.15)


@pytest.mark.parametrize(("sigma", "dt", "order"), [(0.1, 1 / 52, 4), (0.1, 1, 3), (0.2, 1, 2)])
def test_the_default_order_falls_as_the_transition_gets_skewed(sigma, dt, order, rng):
    x = short_rates.sample((0.8, 0.06, sigma), dt, 1000)(rng)
    model = cg.CAMLE(x, family=F.CIR(dt))
    results = model.fit()
    assert results.order == pickle.loads(pickle.dumps(results)).order == order
    assert_allclose(results.params, model.fit(order=order).params)
    assert not any("correction terms" in note for note in results.notes)
    expected, bse = jiang_knight_2010.exact(dt)(x)
    assert (abs(results.params - expected) < 2 * bse).all()


def test_the_default_order_identifies_and_asks_for_no_more_than_is_given(rng):
    x = F.NormalLaplace().simulate([0, 1, 0.5], 2000, rng)
    assert cg.CAMLE(x, family=F.NormalLaplace())._options({"order": "auto"}).order == 4
    family = F.CustomMarkov(None, {"a": 0.1, "v": 1.0}, cumulants=lambda p, s: [p[0] * s, p[1]])
    assert cg.CAMLE(x, family=family).fit().order == 2


def test_regression_and_fixed_parameters(frame):
    import statsmodels.formula.api as smf

    ols = smf.ols("y ~ x + w", frame).fit(cov_type="HC0")
    model = cg.CAMLE.from_formula("y ~ x + w", frame, family=F.Normal())
    results, held = model.fit(), model.fit(fixed={"scale": 2.0})
    for fit in (results, held):
        assert_allclose(fit.params.iloc[:3], ols.params, rtol=1e-5)
        assert_allclose(fit.bse.iloc[:3], ols.bse, rtol=1e-3)


def test_a_law_far_narrower_than_the_data(rng):
    x = rng.standard_cauchy(300)
    normal = F.Custom(F.Normal().cf, {"loc": 0.0, "scale": 1.0}, {"scale": (1e-3, None)})
    for family, order in ((F.Normal(), 4), (normal, 3)):
        assert_allclose(
            cg.CAMLE(x, family=family).fit(order=order).params, [x.mean(), x.std()], rtol=1e-4
        )


def test_it_offers_no_likelihood_and_saves(rate):
    results = cg.CAMLE(rate, family=F.CIR(1 / 12)).fit(order=3)
    assert isinstance(results.model, LikelihoodModel)
    assert not any(hasattr(results, name) for name in ("llf", "alpha"))
    assert "exactly identified" in results.overid_test().reason
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.order == 3 and str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.bootstrap(3, rng=0).params, results.bootstrap(3, rng=0).params)


def test_refusals(rng):
    x = rng.standard_normal(200)
    for family in (F.Stable(), F.Autoregression(1, F.Stable())):
        with pytest.raises(ValueError, match="no finite variance.*CGMM"):
            cg.CAMLE(x, family=family).fit()
    with pytest.raises(ValueError, match="no cumulants"):
        cg.CAMLE(x, family=F.Custom(lambda tau, p: np.exp(-p[0] * abs(tau)), {"scale": 1.0})).fit()
    with pytest.raises(ValueError, match="latent"):
        cg.CAMLE(x, family=F.ARMA(0, 1))
    with pytest.raises(ValueError, match="order must be 2"):
        cg.CAMLE(x, family=F.Normal()).fit(order=5)
    with pytest.raises(ValueError, match="Fit it by CAMLE"):
        cg.CGMM(rng.standard_normal((50, 2)), family=F.ObservedVolatility())


def test_large_jumps_and_a_missing_root_warn():
    family = F.VasicekJumps(1 / 12)
    x = family.simulate([1, 0.05, 0.01, 2, 0.02, 0.6], 1000, rng=1)
    with pytest.warns((EstimationWarning, ConvergenceWarning)) as caught:
        results = cg.CAMLE(x, family=family).fit(order=4)
    text = " ".join(str(warning.message) for warning in caught)
    assert (
        not results.converged
        and "no root" in text
        and "correction terms" in text
        and "CGMM" in text
    )
