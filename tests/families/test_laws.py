"""One suite for every law of independent draws, and checks against SciPy."""

import pickle

import likelihoods
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_cgmm as cg

F = cg.families
# Each law, its parameters, and the power of the units of the data that each one has.
LAWS = {
    "normal": (F.Normal(), [1, 2], [1, 1]),
    "stable": (F.Stable(), [1.5, 0.4, 1, 2], [0, 0, 1, 1]),
    "stable S0": (F.Stable("S0"), [1.0, -0.5, 1, 2], [0, 0, 1, 1]),
    "laplace": (F.Laplace(), [1, 2], [1, 1]),
    "gamma": (F.Gamma(), [2.5, 2], [0, 1]),
    "variance gamma": (F.VarianceGamma(), [1, 1.5, 2], [1, 0, 2]),
    "skewed variance gamma": (F.VarianceGamma(False), [1, 1.5, 2, 0.3], [1, 0, 2, -1]),
    "nig": (F.NormalInverseGaussian(), [1, -0.4, 1, 2], [0, 0, 1, 1]),
    "tempered stable": (F.TemperedStable(), [0.5, 0.4, 0.8, 1.2, 0.6], None),
    "normal-laplace": (F.NormalLaplace(), [1, 1, 1], [1, 1, 1]),
    "merton": (F.Merton(), [0, 1, 0.2, -2, 4], [1, 1, 0, 1, 1]),
    "bernoulli": (F.Merton("bernoulli"), [0, 1, 0.2, -2, 4], [1, 1, 0, 1, 1]),
    "kou": (F.Kou(), [0, 1, 0.4, 0.4, 4, 6], [1, 1, 0, 0, 1, 1]),
    "compound": (F.CompoundPoisson(F.Gamma()), [1.2, 3, 1], [0, 0, 1]),
    "normal mixture": (F.NormalMixture(2), [0.3, -2, 0.5, 2, 1], [0, 1, 1, 1, 1]),
    "three components": (F.NormalMixture(3), [0.3, 0.3, -4, 1, 0, 0.5, 4, 1], [0, 0, *[1] * 6]),
    "mixture": (F.Mixture([F.Normal(), F.Laplace()]), [0.6, -3, 1, 3, 1], [0, 1, 1, 1, 1]),
    "sum": (F.Sum([F.Normal(), F.Gamma()], {"shape2": 1.0}), [1, 1, 2], [1, 1, 1]),
    "bivariate": (F.MultivariateNormal(2), [0, 1, 1, 2, 0.5], [1, 1, 1, 1, 0]),
    "elliptical": (
        F.EllipticalStable(3),
        [1.5, 0, 1, 2, 1, 2, 1, 0.5, 0.2, -0.3],
        [0, *[1] * 6, 0, 0, 0],
    ),
}
every_law = pytest.mark.parametrize(("family", "params", "powers"), LAWS.values(), ids=LAWS)


@every_law
def test_function_and_simulator_agree(family, params, powers, rng):
    x = family.simulate(params, 100_000, rng)
    tau = rng.normal(0, 0.5, (12, *x.shape[1:]))
    values = family.cf(tau, params)
    assert_allclose(family.cf(0 * tau, params), 1, atol=1e-12)
    assert_allclose(family.cf(-tau, params), values.conj(), atol=1e-12)
    assert (
        np.abs(family.cf(np.concatenate([tau, 1e3 * tau, 1e-6 * tau]), params)).max() <= 1 + 1e-12
    )
    empirical = np.exp(1j * x.reshape(len(x), -1) @ tau.reshape(12, -1).T).mean(axis=0)
    assert_allclose(empirical, values, atol=3.5 / np.sqrt(len(x)))


# Four shape parameters are a lot to ask of 2000 draws from the tempered stable law.
@pytest.mark.filterwarnings("ignore:C is poorly identified")
@every_law
def test_recovery_equivariance_and_pickling(family, params, powers):
    x = family.simulate(params, 2000, rng=5)
    results = cg.CGMM(x, family=family).fit()
    assert results.converged and (abs(results.params - params) < 3.5 * results.bse).all()
    assert results.jtest()[1] > 0.001
    for unit in (1e-6, 1e6):
        scaled = cg.CGMM(unit * x, family=family).fit()
        factors = unit ** np.array(powers or [1, results.params[4], -1, -1, 0])
        assert_allclose((scaled.params / factors - results.params) / results.bse, 0, atol=0.01)
        assert_allclose(scaled.jtest(), results.jtest(), rtol=0.01)
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.simulate(5, rng=1), results.simulate(5, rng=1))
    assert pickle.loads(pickle.dumps(family)).param_names == family.param_names


def test_every_public_family_is_in_a_suite():
    from tests.families import test_latent, test_processes

    suites = [*LAWS.values(), *test_processes.PROCESSES.values(), *test_latent.SERIES.values()]
    own_tests = {
        "Custom",
        "CustomMarkov",
        "AffineJumpDiffusion",
        "ObservedVolatility",
        "ConditionalSimulator",
        "PathSimulator",
        "TermStructure",
        "sde_simulator",
    }
    own_tests |= {"Distribution", "Process", "Stationary", "Parameter", "Note"}
    assert {type(entry[0]).__name__ for entry in suites} | own_tests == set(F.__all__)


def fitted_near(family, params):
    return cg.CGMM(family.simulate(params, 3000, rng=2), family=family).fit()


@pytest.mark.parametrize(
    ("name", "frozen"),
    [
        ("normal", stats.norm),
        ("laplace", stats.laplace),
        ("gamma", lambda shape, scale: stats.gamma(shape, scale=scale)),
        ("nig", stats.norminvgauss),
        ("stable", stats.levy_stable),
    ],
)
def test_inversion_equals_scipy(name, frozen):
    results = fitted_near(*LAWS[name][:2])
    law, levels = frozen(*results.params), np.array([0.001, 0.01, 0.3, 0.8, 0.999])
    quantiles = results.ppf(levels)
    assert_allclose(law.cdf(quantiles), levels, rtol=1e-5)
    assert_allclose(results.cdf(quantiles), levels, rtol=1e-6)
    assert_allclose(results.pdf(quantiles), law.pdf(quantiles), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "log_density"),
    [
        ("variance gamma", likelihoods.variance_gamma),
        ("normal-laplace", likelihoods.normal_laplace),
        ("normal mixture", likelihoods.normal_mixture),
    ],
)
def test_density_and_closeness_to_maximum_likelihood(name, log_density):
    results, grid = fitted_near(*LAWS[name][:2]), np.linspace(-4, 5, 8)
    assert_allclose(
        results.pdf(grid), np.exp(log_density(grid, *results.params)), rtol=1e-5, atol=1e-10
    )
    params, bse = likelihoods.maximum_likelihood(log_density, results.params)(results.model.endog)
    assert (abs(params - results.params) < bse).all()
    assert_allclose(results.bse, bse, rtol=0.2)


def test_quantile_interval_of_a_normal_law():
    results, z = fitted_near(F.Normal(), [1, 2]), stats.norm.ppf(0.01)
    expected = results.t_test([1, z]).conf_int()[0]
    assert_allclose(results.ppf_conf_int(0.01), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="Write 1% as 0.01"):
        results.ppf(5)


def test_stable_law_against_scipys_sampler_and_through_index_one(rng):
    x = stats.levy_stable.rvs(1.3, 0.6, 2, 0.5, size=3000, random_state=rng)
    results = cg.CGMM(x, family=F.Stable()).fit()
    assert (abs(results.params - [1.3, 0.6, 2, 0.5]) < 3 * results.bse).all()
    tau = np.linspace(-3, 3, 7)
    for index in (1 - 1e-9, 1 + 1e-9):
        assert_allclose(
            F.Stable("S0").cf(tau, [index, 0.7, 0, 2]),
            F.Stable("S0").cf(tau, [1, 0.7, 0, 2]),
            atol=1e-8,
        )


def test_small_scales_and_shifts(rng):
    for _ in range(20):
        x = stats.levy_stable.rvs(1.6, 0, 0, 0.005, size=2000, random_state=rng)
        results = cg.CGMM(x, family=F.Stable()).fit()
        assert abs(results.params[0] - 1.6) < 0.15
    shifted = cg.CGMM(x + 1e6, family=F.Stable()).fit()
    assert_allclose((shifted.params - [0, 0, 1e6, 0] - results.params) / results.bse, 0, atol=0.01)
    assert_allclose(shifted.bse, results.bse, rtol=0.01)


def test_normal_data_under_the_stable_law():
    x = stats.norm.ppf((np.random.default_rng(1).permutation(1000) + 0.5) / 1000).clip(-3, 3)
    with pytest.warns(EstimationWarning):
        results = cg.CGMM(pd.Series(x), family=F.Stable()).fit()
    text = " ".join(results.notes)
    assert (
        results.params["alpha"] == 2
        and "alpha is on the boundary" in text
        and "beta is not identified" in text
    )
    assert results.bse[["alpha", "beta"]].isna().all()
    assert results.wald_test("loc = 0, scale = 0.7071").pvalue > 0.5
    with pytest.raises(ValueError, match="beta"):
        results.wald_test("beta = 0")


def test_heavy_ties_leave_the_scaling_alone(rng):
    x = 0.01 * rng.standard_t(4, 1500) * (rng.random(1500) > 1 / 3)
    small, large = (cg.CGMM(unit * x, family=F.Normal()).fit() for unit in (1, 100))
    assert 0.003 < small.params[1] < 0.015 and small.jtest()[1] < 1e-6
    assert_allclose(large.tvalues, small.tvalues, rtol=1e-4)


def test_size_and_power_of_the_test_of_normality():
    def rejections(draw):
        fit = {"CGMM": lambda x: cg.CGMM(x, family=F.Normal()).fit()}
        return cg.monte_carlo(draw, fit, {"loc": 0, "scale": 1}, 300, rng=1).table["size"].iloc[0]

    assert 0.02 <= rejections(lambda rng: rng.standard_normal(500)) <= 0.08
    assert rejections(lambda rng: rng.standard_t(4, 1000)) > 0.98


def test_custom_law_on_a_lattice(rng):
    x = rng.poisson(3, 2000)
    family = F.Custom(
        lambda tau, p: np.exp(p[0] * (np.exp(1j * tau) - 1)), {"rate": 1.0}, {"rate": (0, None)}
    )
    results = cg.CGMM(x, family=family).fit()
    assert_allclose(results.params, x.mean(), atol=0.1 * results.bse[0])
    assert_allclose(results.bse, np.sqrt(x.mean() / 2000), rtol=0.02)


def test_regression_with_errors_from_a_family(rng, estimator):
    x = rng.standard_normal(1500)
    data = {"x": x, "y": 1 + 2 * x + stats.levy_stable.rvs(1.4, 0, size=1500, random_state=rng)}
    results = estimator.from_formula("y ~ x", data, family=F.Stable()).fit()
    assert list(results.params.index) == ["Intercept", "x", "alpha", "beta", "scale"]
    assert (abs(results.params - [1, 2, 1.4, 0, 1]) < 3.5 * results.bse).all()
    assert results.bse["x"] < 0.05


def test_goodness_of_fit_of_a_sum_of_errors(rng):
    x, family = rng.standard_normal(1500), F.Sum([F.Normal(), F.Laplace()], {"scale2": 0.5})
    right = {"x": x, "y": x + rng.standard_normal(1500) + rng.laplace(0, 0.5, 1500)}
    results = cg.CGMM.from_formula("y ~ x", right, family=family).fit()
    assert results.jtest()[1] > 0.01 and (abs(results.params - [0, 1, 1]) < 3 * results.bse).all()
    wrong = {"x": x, "y": x + rng.gamma(3, 1, 1500)}
    assert cg.CGMM.from_formula("y ~ x", wrong, family=family).fit().jtest()[1] < 1e-4


@pytest.mark.parametrize(
    "family", [F.Stable(), F.NormalInverseGaussian(), F.VarianceGamma(), F.Merton()], ids=repr
)
def test_daily_returns_agree_across_units(family):
    from arch.data import sp500

    returns = np.log(sp500.load()["Adj Close"]).diff().dropna()
    decimals, percent = (cg.CGMM(unit * returns, family=family).fit() for unit in (1, 100))
    assert decimals.converged and percent.converged
    assert_allclose(percent.tvalues, decimals.tvalues, rtol=1e-3)


def test_complex_frequencies_give_the_transform_or_a_refusal():
    F = cg.families
    assert_allclose(F.Normal().cf(-1j, [0, 1]), np.exp(0.5))
    assert_allclose(F.Gamma().cf([1 - 0.4j], [3, 2]), (1 - 2j * (1 - 0.4j)) ** -3)
    # With no correlation, the log price less half its integrated variance is a martingale.
    clock = F.Subordinated(2.0).cf([[-1j, 0]], [-0.5, 1, 3, 0.04, 0.4], [0, 0.04])
    assert_allclose(clock, 1)
    assert_allclose(F.CIR(50.0).cf(30j, [2, 0.05, 0.4], 0.1), (1 + 30 * 0.04) ** -1.25)
    for call, message in [
        (lambda: F.Gamma().cf(-0.6j, [3, 2]), "infinite"),
        (lambda: F.CIR(50.0).cf(-30j, [2, 0.05, 0.4], 0.1), "infinite"),
        (lambda: F.Heston(1.0).cf([[-50j, 0]], [0, 3, 0.04, 0.4, 0], [0, 0.04]), "infinite"),
        (lambda: F.Stable().cf(-1j, [1.5, 0, 0, 1]), "real tau only"),
        (lambda: F.ARMA(1, 0).cf([-1j], [0.5, 1]), "real tau only"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
