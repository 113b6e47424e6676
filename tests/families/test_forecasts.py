"""Forecasts against closed forms and simulation, and volatility against a particle filter."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sm_cgmm as cg
from sm_cgmm.data.dates import past_and_future
from sm_cgmm.data.sample import sample_from_arrays
from sm_cgmm.numerics.inversion import log_density, normal_scores
from tests.families.test_likelihood import fit, noncentral

F = cg.families
LEVELS = np.array([0.025, 0.975])
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")


def ahead(family, params, state, count):
    params, state = np.array(params, float), np.array(state, float)
    return family.forecast(params, state, family._steps(count), np.random.default_rng(0))


def test_cir_with_dates_and_a_fan_chart(rate):
    results = fit(rate, F.CIR(1 / 12))
    forecast = results.get_forecast(24)
    law = noncentral(*results.params, np.arange(1, 25)[:, None] / 12, rate.iloc[-1])
    assert_allclose(forecast.conf_int(), law.ppf(LEVELS))
    assert_allclose(forecast.predicted_mean, law.mean()[:, 0])
    assert_allclose(forecast.ppf(0.975), forecast.summary_frame()["mean_ci_upper"])
    assert list(forecast.conf_int().index) == list(pd.date_range("2023-05", periods=24, freq="MS"))
    assert_allclose(results.get_forecast(2, dt=1).predicted_mean, forecast.predicted_mean[11::12])
    band = forecast.plot().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), law.ppf(0.975).max())
    by_dates = fit(rate, F.CIR("dates")).get_forecast(24)
    assert_allclose(by_dates.conf_int(), forecast.conf_int(), rtol=0.02)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (
            pd.period_range("2020Q1", periods=12, freq="Q"),
            [pd.Period("2023Q1"), pd.Period("2023Q2")],
        ),
        (pd.bdate_range(end="2021-01-15", periods=30).delete(19), ["2021-01-18", "2021-01-19"]),
        (
            pd.date_range(
                "2020-01", periods=12, freq="ME" if pd.__version__ >= "2.2" else "M"
            ).delete(3),
            ["2021-01-31", "2021-02-28"],
        ),
        (pd.Index([f"2020-{month:02}" for month in range(1, 13)]), ["2021-01-01", "2021-02-01"]),
        (pd.Index(range(1990, 2002), name="year"), [2002, 2003]),
        (pd.Index(list("abcdefgh")), [8, 9]),
    ],
)
def test_dates_are_carried_forward(labels, expected):
    series = pd.Series(np.sin(np.arange(len(labels))), labels)
    sample = sample_from_arrays({"endog": series, "exog": None, "instrument": None}, "raise")
    expected = pd.to_datetime(expected) if isinstance(expected[0], str) else expected
    assert list(past_and_future(sample, 2)[1]) == list(expected)


def moved(dates, last):
    return dates[:-1].append(pd.DatetimeIndex([last]))


def regular(step, end, count=60):
    return pd.date_range(end=end, periods=count, freq=step)


OFFSETS = pd.offsets
MONTHS = regular("MS", "2019-12-01")
FIFTEENTHS = regular("MS", "2021-05-01") + pd.Timedelta(days=14) + OFFSETS.BDay(0)
HOURS = pd.date_range("2021-03-01 10:00", "2021-03-12 16:00", freq=pd.Timedelta(hours=1))
SCATTERED = pd.Timestamp("2020") + pd.to_timedelta((np.arange(60) ** 2 % 23 + 1).cumsum(), "D")


def forecast_on(labels, fitted, **arguments):
    values = np.ravel(F.Vasicek(1.0).simulate([1, 0, 1], len(labels), rng=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = cg.CGMM(pd.Series(values, labels), family=F.Vasicek(fitted)).fit()
    return results.get_forecast(2, **arguments).predicted_mean


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (moved(regular("W-FRI", "2021-04-02"), "2021-04-01"), ["2021-04-09", "2021-04-16"]),
        (moved(regular("2W-MON", "2021-05-31"), "2021-06-01"), ["2021-06-14", "2021-06-28"]),
        (
            moved(regular(OFFSETS.QuarterEnd(), "2018-03-31"), "2018-04-02"),
            ["2018-06-30", "2018-09-30"],
        ),
        (FIFTEENTHS, ["2021-06-15", "2021-07-15"]),
        (regular("BMS", "2021-05-03"), ["2021-06-01", "2021-07-01"]),
        (regular("WOM-3FRI", "2021-05-21"), ["2021-06-18", "2021-07-16"]),
        (
            moved(regular(OFFSETS.BMonthEnd(), "2021-05-31"), "2021-05-28"),
            ["2021-06-30", "2021-07-30"],
        ),
        (
            moved(regular(OFFSETS.QuarterEnd(), "2018-03-31"), "2018-03-29"),
            ["2018-06-30", "2018-09-30"],
        ),
        (
            pd.DatetimeIndex([d + pd.DateOffset(day=30) for d in regular("MS", "2021-02-01")]),
            ["2021-03-30", "2021-04-30"],
        ),
        (
            regular(OFFSETS.CDay(weekmask="Sun Mon Tue Wed Thu"), "2021-06-03"),
            ["2021-06-06", "2021-06-07"],
        ),
        (regular("D", "2021-06-04"), ["2021-06-05", "2021-06-06"]),
        (regular("QS", "2020-01-01").to_period("M"), [pd.Period("2020-04"), pd.Period("2020-07")]),
        (HOURS[(HOURS.hour >= 10) & (HOURS.hour <= 16)], None),
        (pd.to_datetime([f"{y}-01-{m:02}" for y in range(2010, 2015) for m in range(1, 13)]), None),
        (SCATTERED, None),
    ],
)
def test_forecasts_keep_the_usual_day_or_are_numbered(labels, expected):
    expected = expected or [len(labels), len(labels) + 1]
    expected = pd.to_datetime(expected) if isinstance(expected[0], str) else expected
    assert list(forecast_on(labels, 1.0).index) == list(expected)


@pytest.mark.parametrize("fitted", [1 / 12, "dates", np.full(59, 1 / 12)])
def test_forecast_dates_follow_the_interval_asked_for(fitted):
    yearly = forecast_on(MONTHS, fitted, dt=1)
    assert list(yearly.index) == list(pd.to_datetime(["2020-12-01", "2021-12-01"]))
    mixed = forecast_on(MONTHS.to_period("M"), fitted, dt=[1 / 4, 3 / 4])
    assert list(mixed.index.astype(str)) == ["2020-03", "2020-12"]
    assert_allclose(mixed.iloc[1], yearly.iloc[0])
    assert list(forecast_on(MONTHS, fitted, dt=1 / 52).index) == [60, 61]


def test_uneven_dates_that_give_the_intervals_go_on_at_their_median():
    index = forecast_on(SCATTERED, "dates").index
    assert list((index - SCATTERED[-1]).days) == [
        k * np.median(np.diff(SCATTERED).astype("m8[D]").astype(int)) for k in (1, 2)
    ]


def test_gaussian_series_equal_those_of_statsmodels():
    x = F.ARMA(2, 0, "c").simulate([1, 0.5, 0.3, 1], 300, rng=0)
    for family in (F.ARMA(2, 0, "c"), F.Autoregression(2)):
        results = fit(x, family)
        const, a, b, last = results.params
        own = (
            [const, a, b, last]
            if isinstance(family, F.ARMA)
            else [const / (1 - a - b), a, b, last**2]
        )
        expected = sm.tsa.ARIMA(x, order=(2, 0, 0)).filter(own).get_forecast(5)
        assert_allclose(results.get_forecast(5).conf_int(0.1), expected.conf_int(alpha=0.1))


def test_sums_of_stable_errors_are_stable():
    found = ahead(F.Autoregression(1, F.Stable()), [0.1, 0.6, 1.5, 0.5, 2], [3], 3)
    mean, scale = 0.1 * 1.96 + 0.6**3 * 3, 2 * np.sum(0.6 ** (1.5 * np.arange(3))) ** (1 / 1.5)
    assert_allclose(stats.levy_stable.cdf(found.ppf(LEVELS)[2, 0], 1.5, 0.5, mean, scale), LEVELS)
    assert_allclose(found.mean[2], mean, atol=1e-3)
    assert np.isnan(ahead(F.Autoregression(1, F.Stable()), [0, 0.6, 0.8, 0, 1], [3], 1).mean)


def test_other_ways_of_writing_cir():
    params = [0.5, 0.05, 0.1]
    law = noncentral(*params, np.arange(1, 4)[:, None] / 12, 0.03)
    declared = F.AffineJumpDiffusion(
        lambda p: {"drift_const": p[0] * p[1], "drift_slope": -p[0], "variance_slope": p[2] ** 2},
        dict(zip("abc", params)),
        dt=1 / 12,
    )
    euler = F.sde_simulator(
        lambda p, x: p[0] * (p[1] - x),
        lambda p, x: p[2] * x**0.5,
        dict(zip("abc", params)),
        dt=1 / 12,
        lower=0,
    )
    cases = [
        (F.AutoregressiveGamma(), F.CIR(1)._law(params, 1 / 12), 1e-9),
        (declared, params, 1e-5),
        (F.CKLS(1 / 12), [*params, 0.5], 0.015),
        (euler, params, 0.015),
    ]
    for family, own, tolerance in cases:
        found = ahead(family, own, [0.03], 3)
        assert_allclose(found.ppf(LEVELS)[:, 0], law.ppf(LEVELS), rtol=tolerance)
        assert_allclose(found.mean, law.mean(), rtol=tolerance)
    piled_at_zero = noncentral(0.5, 0.05, 0.4, 1 / 12, 0.002)
    found = ahead(declared, [0.5, 0.05, 0.4], [0.002], 1).ppf(LEVELS)[0, 0]
    assert_allclose(found, piled_at_zero.ppf(LEVELS), atol=piled_at_zero.std() / 20)


@pytest.mark.parametrize(
    ("family", "params", "state"),
    [
        (F.Bates(1 / 12), [0.05, 4, 0.04, 0.4, -0.6, 5, -0.02, 0.03], [7.0, 0.09]),
        (F.VasicekJumps(1 / 12), [0.5, 0.05, 0.01, 4, 0.01, 0.8], [0.02]),
        (F.Autoregression(2, F.Gamma()), [0.1, 0.5, 0.3, 2, 1], [4, -1]),
        (F.ObservedVolatility(), [0, 0.9, 0.3, -0.6], [0, 2]),
    ],
)
def test_paths_from_an_initial_state_fall_in_the_intervals(family, params, state, rng):
    ends = np.array([family.simulate(params, 2, rng, initial=state)[-1] for _ in range(2000)])
    ends, found = ends.reshape(2000, -1), ahead(family, params, state, 2)
    shares = np.mean(ends[..., None] < found.ppf(np.array([0.1, 0.9]))[-1], axis=0)
    assert np.abs(shares - [0.1, 0.9]).max() < 0.022
    assert (np.abs(ends.mean(axis=0) - found.mean[-1]) < 3.5 * stats.sem(ends)).all()


def test_initial_states_and_mistakes(rate):
    results = fit(rate, F.CIR(1 / 12))
    assert_allclose(
        results.simulate(5, 0, initial="last"), results.simulate(5, 0, initial=rate.iloc[-1])
    )
    for initial, message in [([1, 2], "1 finite number"), (-1, "negative"), ("end", "'last'")]:
        with pytest.raises(ValueError, match=message):
            results.simulate(5, initial=initial)
    draws = fit(rate.diff().dropna(), F.Normal())
    with pytest.raises(ValueError, match="Markov process"):
        draws.simulate(5, initial=0)
    with pytest.raises(NotImplementedError, match="ppf"):
        draws.get_forecast(3)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        results.get_forecast(0)
    assert not hasattr(results, "filtered_volatility")


def particle_filter(returns, start, move, rng):
    """The bootstrap filter. `move` gives the next states, their weights and their volatility.

    It returns the filtered volatility, that given 15 more dates, and the log-likelihood.
    """
    states, trail, filtered, later, total = start, np.zeros((16, len(start))), [], [], 0.0
    for date, value in enumerate(returns):
        states, weights, trail[date % 16] = move(states, value)
        weights = np.ones(len(states)) if np.isnan(value) else weights
        total += np.log(weights.mean())
        weights /= weights.sum()
        filtered.append(trail[date % 16] @ weights)
        later.append(trail[(date + 1) % 16] @ weights)
        picks = np.searchsorted(
            weights.cumsum(), (np.arange(len(states)) + rng.random()) / len(states)
        )
        states, trail = states[picks], trail[:, picks]
    return np.array(filtered), np.array(later[15:]), total


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_volatility_agrees_with_a_particle_filter(errors, rng):
    family = F.StochasticVolatility(errors)
    held = {"persistence": 0.85, "sigma": 0.4, **({"df": 7} if errors == "t" else {})}
    returns = pd.Series(family.simulate({"mean": -9, **held}, 300, rng=1))
    returns[100] = np.nan
    results = cg.CGMM(returns, family=family, missing="drop").fit(fixed=held)
    results, mean = pickle.loads(pickle.dumps(results)), results.params["mean"]
    law = stats.norm() if errors == "normal" else stats.t(7, scale=np.sqrt(5 / 7))

    def move(logs, value):
        logs = mean + 0.85 * (logs - mean) + 0.4 * rng.standard_normal(len(logs))
        scale = np.exp(logs / 2)
        return logs, law.pdf(value / scale) / scale, scale

    start = rng.normal(mean, 0.4 / np.sqrt(1 - 0.85**2), 20_000)
    filtered, later, total = particle_filter(returns - returns.mean(), start, move, rng)
    assert_allclose(results.filtered_volatility, filtered, rtol=0.025)
    assert_allclose(results.smoothed_volatility[:-15], later, rtol=0.04)
    assert_allclose(results.log_likelihood(), total, atol=0.3, rtol=0)
    assert len(results.resid_quantile) == 299 and 0.9 < results.resid_quantile.std() < 1.1
    far = results.get_forecast(60).conf_int().iloc[-1]
    assert_allclose(
        far - returns.mean(), np.quantile(results.simulate(400_000, 0), LEVELS), rtol=0.02
    )
    assert_allclose(
        results.plot_volatility().axes[0].lines[-1].get_ydata(), results.smoothed_volatility
    )


@pytest.mark.parametrize("jumps", [[], [10, -0.02, 0.03]])
def test_the_variance_behind_prices_agrees_with_a_particle_filter(jumps, rng):
    dt, params = 1 / 252, np.array([0.05, 20, 0.04, 0.8, -0.6, *jumps])
    family = F.Latent((F.Bates if jumps else F.Heston)(dt))
    prices = family.simulate(params, 150, rng=1)[:, None]
    intensity, loc, size = jumps or (0, 0, 0)

    def move(variance, value):
        """Four Euler steps of the variance, given which the return is a mixture of normals."""
        mean, area = 0.05 * dt, 0.0
        for shock in np.sqrt(dt / 4) * rng.standard_normal((4, len(variance))):
            step, area = np.sqrt(variance) * shock, area + variance * dt / 4
            variance = np.abs(
                variance + 20 * (0.04 - variance) * dt / 4 + 0.8 * step + 0.16 * (shock**2 - dt / 4)
            )
            mean = mean - 0.6 * (step + 0.2 * (shock**2 - dt / 4))
        counts = np.arange(3 if jumps else 1)[:, None]
        given = stats.norm.pdf(value, mean + counts * loc, np.sqrt(0.64 * area + counts * size**2))
        return variance, stats.poisson.pmf(counts[:, 0], intensity * dt) @ given, np.sqrt(variance)

    start = rng.gamma(2.5, 0.016, 20_000)
    filtered, later, total = particle_filter(np.diff(prices[:, 0]), start, move, rng)
    found = family.filter(params, prices)
    # The belief is held to be a gamma distribution, which is a few percent off after a surprise.
    errors = (
        np.r_[found.volatility(False)[1:] / filtered, found.volatility(True)[1:-15] / later] - 1
    )
    assert np.abs(errors).mean() < 0.012 and np.abs(errors).max() < 0.07
    assert_allclose(log_density(found, found.returns[1:]).sum(), total, atol=0.4, rtol=0)

    # The next price's residual, by the filter, is at the level of the forecast's quantile.
    quantile = family.forecast(params, prices, np.full(1, dt), rng).ppf(LEVELS)[0, 0, 0]
    longer = family.filter(params, np.r_[prices, [[quantile]]])
    assert_allclose(stats.norm.cdf(normal_scores(longer, longer.returns[1:])[-1]), 0.025, rtol=0.03)
