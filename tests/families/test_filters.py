"""Volatility and jumps from returns alone, by the score of a filter."""

import pickle

import hidden_volatility_samples as samples
import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools import numdiff

import sm_cgmm as cg
from sm_cgmm.numerics import riccati
from sm_cgmm.numerics.inversion import log_density

F, DT = cg.families, 1 / 252
HESTON, BATES = F.Latent(F.Heston(DT)), F.Latent(F.Bates(DT))
TRUTH = np.array([0.05, 5, 0.04, 0.5, -0.7])
JUMPS = np.array([0.125, 3.23, 0.0205, 0.24, -0.467, 1.51, -0.0259, 0.0407])
doubtful = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def declared(jump=None, pull=0.0, **options):
    """Heston's model by its coefficients, perhaps with a jump, or a level that reverts."""

    def coefficients(p):
        mu, kappa, mean, sigma, rho = p
        slopes = [np.zeros((2, 2)), [[1, rho * sigma], [rho * sigma, sigma**2]]]
        drift = {"drift_const": [mu, kappa * mean], "drift_slope": [[-pull, 0], [0, -kappa]]}
        return drift | {"variance_slope": slopes, "jumps": [jump] if jump else []}

    start = {"mu": 0.0, "kappa": 4, "mean": 0.03, "sigma": 0.4, "rho": -0.5}
    bounds = dict.fromkeys(("kappa", "mean", "sigma"), (0, None)) | {"rho": (-1, 1)}
    options = {"dt": DT, "integrated": [] if pull else [0]} | options
    return F.AffineJumpDiffusion(coefficients, start, bounds, **options)


def likelihood(family, params, prices):
    found = family.filter(np.asarray(params, float), np.asarray(prices)[:, None])
    return log_density(found, found.returns[~np.isnan(found.returns)]).sum()


@pytest.fixture(scope="module")
def prices():
    return samples.affine(1500, *TRUTH)(np.random.default_rng(0))


@pytest.fixture(scope="module")
def heston(prices):
    return cg.CGMM(prices, family=HESTON).fit()


BOTH_JUMP = {
    "intensity": 8,
    "mean": [-0.01, 0],
    "cov": [[4e-4, 0], [0, 0]],
    "exponential": [-0.01, 0.03],
}
EXCITED = {"intensity_slope": [0, 200], "exponential": [-0.01, 0.01]}


@pytest.mark.parametrize("jump", [None, BOTH_JUMP, {**EXCITED, "exponential": [0.02, 0]}])
def test_the_closed_form_solves_the_riccati_equations(jump):
    model = declared(jump)._coefficients(TRUTH)
    assert model.is_level_and_variance

    def slope(_, terms):
        b = terms[1:]
        change = model.drift @ b + model.variance @ b @ b / 2
        for j in model.jumps:
            change += j.intensity * (
                np.exp(j.mean @ b + b @ j.cov @ b / 2) / (1 - j.exponential @ b) - 1
            )
        return change

    for tau in np.array([[3.0, -5.0], [40 - 2j, 1.0], [-1j, 0]]):
        solved = integrate.solve_ivp(slope, (0, 0.5), np.r_[0, 1j * tau], rtol=1e-11, atol=1e-13)
        assert_allclose(np.r_[riccati.level_exponent(model, tau, 0.5)], solved.y[:, -1], atol=1e-8)


@pytest.mark.parametrize(
    ("jump", "pull"), [(BOTH_JUMP, 0), (EXCITED, 0), (None, 20)], ids=["both", "excited", "level"]
)
def test_a_declared_model_agrees_with_a_particle_filter(jump, pull, rng):
    """Each particle takes Euler steps of the variance, given which the return is normal."""
    family, (mu, kappa, mean, sigma, rho) = F.Latent(declared(jump, pull)), TRUTH
    levels, jump = family.simulate(TRUTH, 120, rng=3), jump or {}
    rate, slope = jump.get("intensity", 0), jump.get("intensity_slope", [0, 0])[1]
    sizes = jump.get("exponential", [0, 0])
    variance, logs, states = np.full(30_000, mean), [], []
    for value in [*[np.nan] * 200, *levels[1:] - np.exp(-pull * DT) * levels[:-1]]:
        centre, spread = mu * DT, 0.0
        for step in [DT] if np.isnan(value) else [DT / 3] * 3:
            shock, tail = np.sqrt(step) * rng.standard_normal(len(variance)), 0.0
            hit = rng.random(len(variance)) < (rate + slope * variance) * step
            tail = hit * rng.standard_exponential(len(variance))
            move = np.sqrt(variance) * shock + sigma / 4 * (shock**2 - step)
            centre = centre + rho * move + sizes[0] * tail - 0.01 * hit * bool(rate)
            spread = spread + (1 - rho**2) * variance * step + 4e-4 * hit * bool(rate)
            variance = np.abs(variance + kappa * (mean - variance) * step + sigma * move)
            variance += sizes[1] * tail
        if not np.isnan(value):
            fading = np.exp(-pull * DT / 2)
            weights = stats.norm.pdf(value, fading * centre, fading * np.sqrt(spread))
            logs, places = [*logs, np.log(weights.mean())], np.arange(0.5, len(weights))
            variance = variance[np.searchsorted(np.cumsum(weights / weights.mean()), places)]
            states.append(variance.mean())
    # A gamma belief is an approximation, whose errors are of either sign.
    found = family.filter(TRUTH, levels[:, None])
    assert (
        np.std(found.log_densities - logs) < 0.07
        and abs(np.mean(found.log_densities - logs)) < 0.01
    )
    assert np.mean(np.abs(found.state[1:] / states - 1)) < 0.04


@pytest.mark.parametrize("df", [None, 7.0])
def test_leverage_agrees_with_a_particle_filter(df, rng):
    params = np.array([-9, 0.9, 0.4, *[df] * bool(df), -0.7])
    family = F.StochasticVolatility("t" if df else "normal", leverage=True, centre=0.0)
    returns = samples.lognormal(250, -9, 0.9, 0.4, -0.7, df)(rng)
    returns[100] = np.nan
    law = stats.t(df, scale=np.sqrt(1 - 2 / df)) if df else stats.norm()
    errors = np.linspace(-60, 60, 6001)
    scores = np.sign(errors) * stats.norm.isf(law.sf(np.abs(errors))).clip(max=40)
    logs, total, states = rng.normal(-9, 0.4 / np.sqrt(0.19), 20_000), 0.0, []
    trail, later = np.zeros((16, len(logs))), []
    for date, value in enumerate(returns):
        shocks, trail[date % 16] = rng.standard_normal(len(logs)), np.exp(logs / 2)
        if not np.isnan(value):
            weights = law.pdf(value / trail[date % 16]) / trail[date % 16]
            picks = np.searchsorted(np.cumsum(weights / weights.mean()), np.arange(0.5, len(logs)))
            total, logs, trail = total + np.log(weights.mean()), logs[picks], trail[:, picks]
            shocks = -0.7 * np.interp(value / trail[date % 16], errors, scores) + 0.51**0.5 * shocks
        states.append(logs.mean())
        later.append(trail[(date + 1) % 16].mean())
        logs = -9 + 0.9 * (logs + 9) + 0.4 * shocks
    found = family.filter(params, returns[:, None])
    assert abs(likelihood(family, params, returns) - total) < 0.3
    assert_allclose(found.state, states, atol=0.06)
    assert_allclose(found.volatility(True)[:-15], later[15:], rtol=0.05)
    ahead = np.quantile(np.exp(logs / 2) * law.rvs((20, len(logs)), random_state=rng), 0.05)
    assert_allclose(found.forecast(np.ones(1)).ppf(np.array([0.05])), ahead, rtol=0.015)


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_draws_with_leverage_are_like_those_of_another_simulator(errors, rng):
    params = {"mean": -1, "persistence": 0.8, "sigma": 0.5, "rho": -0.6} | (
        {"df": 6} if errors == "t" else {}
    )
    ours = F.StochasticVolatility(errors, leverage=True).simulate(params, 200_000, rng)
    theirs = samples.lognormal(200_000, **params)(rng)
    assert stats.ks_2samp(*(x[1::20] ** 2 * np.sign(x[::20]) for x in (ours, theirs))).pvalue > 0.01
    assert np.corrcoef(ours[:-1], np.abs(ours[1:]))[0, 1] < -0.1


@pytest.mark.parametrize(
    ("family", "params"),
    [
        (BATES, JUMPS),
        (F.Latent(declared(BOTH_JUMP, 20)), TRUTH),
        (F.StochasticVolatility("t", leverage=True), np.array([-9, 0.9, 0.3, 8, -0.6])),
    ],
    ids=["Bates", "declared", "leverage"],
)
def test_the_score_is_the_slope_of_the_likelihood(family, params):
    x = family.simulate(params, 150, rng=0)
    x[[50, 51, 90]] = np.nan

    def filtered(*rows):
        return family._filters(np.array(rows), x[:, None], None, True)

    def total(params):
        return filtered(params).log_densities.sum()

    slopes = [total(params + step) - total(params - step) for step in np.diag(1e-3 * params)]
    changes = filtered(params, *params + np.diag(1e-6 * params)).changes.sum(axis=0)
    assert_allclose(changes / 1e-6, np.divide(slopes, 2e-3), rtol=0.003, atol=0.003)


def test_the_fit_is_the_maximum_with_its_hessian(heston, prices):
    assert heston.converged and (abs(heston.params - TRUTH) < 3 * heston.bse).all()
    assert heston.cov_type == "matrix" and heston.jtest()[1] > 0.05

    def loss(shares):
        return -likelihood(HESTON, heston.params + shares * heston.bse, prices)

    inverse = np.linalg.inv(numdiff.approx_hess1(np.zeros(5), loss, 0.02))
    assert_allclose(np.diag(inverse), 1, rtol=0.06)
    assert (
        np.abs(inverse @ numdiff.approx_fprime(np.zeros(5), loss, 0.02, centered=True)).max() < 0.05
    )
    held = cg.CGMM(prices, family=HESTON).fit(fixed={"rho": -0.5})
    ratio = 2 * (heston.log_likelihood() - held.log_likelihood())
    assert_allclose(heston.criterion_test("rho = -0.5").statistic, ratio, atol=0.02)


def test_a_declared_heston_and_other_units_give_the_same(heston, prices):
    own = cg.CGMM(prices, family=F.Latent(declared())).fit()
    assert (abs(own.params - heston.params) < 0.03 * heston.bse).all()
    assert_allclose(own.bse, heston.bse, rtol=0.02)
    daily = cg.CGMM(100 * prices, family=F.Latent(F.Heston(1.0))).fit()
    assert_allclose(daily.tvalues, heston.tvalues, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("estimator", [cg.CCUE, cg.CEL])
def test_the_other_estimators_need_no_lags(heston, prices, estimator):
    results = estimator(prices, family=HESTON).fit()
    assert results.converged and results.settings.maxlag is None
    assert (abs(results.params - heston.params) < 0.3 * heston.bse).all()
    assert_allclose(results.bse, heston.bse, rtol=0.3)
    assert_allclose(results.overid_test("lr").pvalue, heston.jtest()[1], atol=0.2)


def test_loaded_results_resample_and_plot(heston):
    loaded = pickle.loads(pickle.dumps(heston))
    draws = loaded.bootstrap(200, "pairs", rng=0)
    assert_allclose(draws.bse, heston.bse, rtol=0.3)
    assert loaded.bootstrap(2, rng=0).params.shape == (2, 5)
    assert loaded.node_sensitivity()["shift"].abs().max() < 0.03
    assert loaded.plot_moments().axes and loaded.plot_volatility().axes


def test_a_missing_day_is_a_longer_step(prices):
    gaps = np.isin(np.arange(200), [0, 20, 21, 100, 199])
    holed, steps = np.where(gaps, np.nan, prices[:200]), np.diff(np.flatnonzero(~gaps)) * DT
    longer = F.Latent(F.Heston(steps))
    assert_allclose(likelihood(HESTON, TRUTH, holed), likelihood(longer, TRUTH, holed[~gaps]))
    state = HESTON.filter(TRUTH, holed[:, None]).state
    assert_allclose(state[21] - 0.04, (state[19] - 0.04) * np.exp(-5 * 2 * DT))


@doubtful
def test_dates_give_the_steps(prices):
    index = pd.bdate_range("2000", periods=400)
    dated = cg.CGMM(pd.Series(prices[:400], index), family=F.Latent(F.Heston("dates")))
    # So short a sample takes rho to -1, where the filter is at the edge of what it can compute.
    assert "rho is on the boundary" in " ".join(dated.fit().notes)
    by_dates, steps = dated.fit(fixed={"rho": -0.7}), np.diff(index) / pd.Timedelta(days=365.25)
    by_array = cg.CGMM(prices[:400], family=F.Latent(F.Heston(steps))).fit(fixed={"rho": -0.7})
    assert_allclose(by_dates.log_likelihood(), by_array.log_likelihood(), atol=0.05)
    assert (
        by_dates.filtered_state.index.equals(index)
        and len(by_dates.get_forecast(3).conf_int()) == 3
    )
    with pytest.raises(ValueError, match="one sampling interval"):
        cg.CGMM(prices[:400], family=F.Latent(F.Heston(steps)), augment=False)


def test_jumps_are_recovered_and_reject_heston():
    x = samples.affine(4000, *JUMPS)(np.random.default_rng(2))
    bates, plain = (cg.CGMM(x, family=family).fit() for family in (BATES, HESTON))
    assert (abs(bates.params - JUMPS) < 3 * bates.bse).all() and bates.params[5] < 5
    assert bates.log_likelihood() > bates.log_likelihood(JUMPS) > plain.log_likelihood() + 15
    assert plain.jtest()[1] < 1e-4 and bates.jtest()[1] > 0.01


@doubtful
def test_bates_is_no_less_likely_than_heston_without_jumps(prices):
    bates, plain = (cg.CGMM(prices[:500], family=family).fit() for family in (BATES, HESTON))
    assert bates.log_likelihood() > plain.log_likelihood() - 0.01


def test_the_crash_of_1987(data_file):
    index = pd.read_csv(data_file("raw/GSPC.csv"), index_col=0, parse_dates=True)
    prices = np.log(index["Close"]["1980":"1999"])
    results = cg.CGMM(prices, family=HESTON).fit()
    # From another program for the filter of Bates (2006).
    assert_allclose(results.params, [0.090, 7.2, 0.0233, 0.401, -0.47], rtol=0.015)
    assert_allclose(results.log_likelihood(), 16902.2, atol=0.1, rtol=0)
    assert results.resid_quantile.idxmin() == pd.Timestamp("1987-10-19")


def test_doubled_nodes_give_the_same_likelihood():
    prices = np.log(sp500.load()["Close"]["2007":"2012"].to_numpy())[:, None]
    for params in (JUMPS, np.array([-0.06, 4.6, 0.04, 0.72, -0.96, 330, 1e-4, 0.003])):
        usual, finer = (BATES._filters(params[None], prices, None, flag) for flag in (False, True))
        assert 0 < abs(usual.log_densities - finer.log_densities).sum() < 0.01


def test_leverage_is_recovered_and_allows_for_the_estimated_centre(rng):
    truth = {"mean": -9, "persistence": 0.9, "sigma": 0.35, "rho": -0.7}
    returns = samples.lognormal(1200, **truth)(rng)
    results = cg.CGMM(returns, family=F.StochasticVolatility(leverage=True)).fit()
    assert results.model.param_names == list(truth)
    assert (abs(results.params - list(truth.values())) < 3 * results.bse).all()
    # With the centre known, the returns reveal that part of the shocks which they share.
    known = cg.CGMM(returns, family=F.StochasticVolatility("normal", True, returns.mean())).fit()
    assert_allclose(known.params, results.params, rtol=2e-3)
    assert 1.1 < results.bse[0] / known.bse[0] < 1.5
    with pytest.raises(NotImplementedError, match="no closed form"):
        cg.CGMM(returns, family=F.StochasticVolatility(leverage=True), augment=False).fit()


@doubtful
def test_a_hidden_clock_has_no_unit_and_other_models_say_what_they_lose(prices):
    clock = cg.CGMM(prices[:600], family=F.Latent(F.Subordinated(DT))).fit()
    assert clock.fixed_params == ["mean"] and np.isfinite(clock.bse[[0, 1, 2, 4]]).all()
    family = F.Latent(F.DoubleOU(0.5), start=[1.0, 0.3, 0.5, 0.2])
    results = cg.CGMM(family.simulate(family.start, 400, rng=0), family=family, lags=2).fit()
    assert any("No filter serves" in note for note in results.notes)
    assert not hasattr(results, "filtered_state")


@doubtful
def test_the_errors_of_rare_jumps_are_not_those_of_the_quadrature():
    prices = samples.affine(2500, *JUMPS)(np.random.default_rng(1))
    table = cg.CGMM(prices, family=BATES).fit().node_sensitivity()
    assert_allclose(table["bse"], table["bse_doubled"], rtol=0.03)
