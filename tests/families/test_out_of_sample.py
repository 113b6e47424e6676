"""apply, append, value_at_risk and backtest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_cgmm as cg

F = cg.families
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
HESTON = [0.05, 3, 0.04, 0.3, -0.6]
SERIES = {
    "CIR": (F.CIR(1 / 12), [1.5, 0.05, 0.1]),
    "CKLS": (F.CKLS(1 / 12), [1.5, 0.05, 0.2, 0.7]),
    "jumps": (F.VasicekJumps(1 / 12), [1, 0.05, 0.02, 3, 0.02, 0.5]),
    "ARMA": (F.ARMA(1, 1, "c"), [2, 0.5, 0.3, 1.5]),
    "two columns": (F.DoubleOU(0.5), [1.0, 0.3, 0.5, 0.2]),
    "Heston": (F.Heston(1 / 12), HESTON),
    "latent": (F.Latent(F.Heston(1 / 52)), HESTON),
    "observed": (F.ObservedVolatility(), [-7, 0.9, 0.3, -0.5]),
    "volatility": (F.StochasticVolatility(), [-7, 0.9, 0.4]),
    "leverage": (F.StochasticVolatility(leverage=True), [-7, 0.8, 0.5, -0.5]),
}


@pytest.mark.parametrize(("family", "params"), SERIES.values(), ids=SERIES)
def test_the_next_value_at_risk_is_the_quantile_of_the_forecast(family, params):
    x = family.simulate(params, 330, rng=1)
    simulated = isinstance(family, F.ObservedVolatility)
    results = (cg.CAMLE if simulated else cg.CGMM)(x[:300], family=family).fit()
    longer = pickle.loads(pickle.dumps(results.append(x[300:])))
    risk, quantile = longer.value_at_risk(0.05), np.atleast_1d(results.get_forecast().ppf(0.05)[0])
    if isinstance(family, F.Heston | F.Latent):
        quantile[0] -= np.ravel(x[299])[0]
    assert_allclose(
        risk[-30], quantile, rtol=0.03 if simulated or isinstance(family, F.CKLS) else 1e-3
    )
    # Later data change nothing before them.
    assert_allclose(risk[:-30], results.value_at_risk(0.05), rtol=1e-3, atol=1e-6)
    assert np.array_equal(longer.params, results.params) and longer.nobs > 300
    first = x.reshape(330, -1)[:, 0]
    first = np.diff(first) if isinstance(family, F.Heston | F.Latent) else first
    below = first[-len(risk) :] < risk.reshape(len(risk), -1)[:, 0]
    assert longer.backtest(0.05).breaches == below.sum()
    assert longer.backtest(0.05, start=300).nobs == 30


def test_draws_and_regressions(rng):
    frame = pd.DataFrame({"x": rng.normal(size=600), "g": list("abc") * 200})
    frame["y"] = 1 + 2 * frame.x + rng.laplace(size=600)
    draws = cg.CGMM(frame.y[:400], family=F.NormalInverseGaussian()).fit()
    assert_allclose(draws.apply(frame.y[400:]).value_at_risk(0.01), draws.ppf(0.01))
    results = cg.CGMM.from_formula("y ~ center(x) + g", frame[:400], family=F.Laplace()).fit()
    expected = results.predict(frame) + results.params["scale"] * np.log(2 * 0.1)
    assert_allclose(results.append(frame[400:]).value_at_risk(0.1), expected, atol=1e-6)
    design = np.c_[np.ones(600), frame.x]
    arrays = cg.CGMM(frame.y[:400], design[:400], family=F.Normal()).fit()
    other = arrays.apply(frame.y[400:], design[400:])
    errors = frame.y[400:] - design[400:] @ arrays.params[:2]
    assert_allclose(
        other.log_likelihood(), stats.norm.logpdf(errors, 0, arrays.params["scale"]).sum()
    )
    with pytest.raises(ValueError, match="exog"):
        arrays.apply(frame.y[400:])
    pair = cg.CGMM(frame[["x", "y"]], family=F.MultivariateNormal()).fit()
    assert_allclose(pair.value_at_risk(0.5).iloc[0], frame[["x", "y"]].mean(), atol=1e-3)


def test_each_column_of_an_elliptical_stable_has_stable_quantiles():
    family = F.EllipticalStable(2)
    x = family.simulate([1.5, 0, 1, 1, 2, 0.5], 500, rng=0)
    results = cg.CGMM(x, family=family).fit()
    alpha, loc, scale = np.split(results.params[:5], [1, 3])
    expected = loc + scale * stats.levy_stable.ppf(0.01, alpha[0], 0)
    assert_allclose(results.value_at_risk(0.01)[0], expected, rtol=1e-4)
    assert results.backtest(0.01, column=1).breaches == np.sum(x[:, 1] < expected[1])


def test_the_statistics_are_those_of_kupiec_and_christoffersen(rng):
    results = cg.CGMM(rng.normal(size=500), family=F.Normal()).fit()
    later = np.convolve(rng.normal(size=801), [0.8, 0.8], "valid")
    test, hits = results.apply(later).backtest(0.05), later < results.ppf(0.05)
    count = hits.sum()
    kupiec = 2 * (
        stats.binom.logpmf(count, 800, count / 800) - stats.binom.logpmf(count, 800, 0.05)
    )
    apart = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), False, "log-likelihood")
    assert (test.breaches, test.expected) == (count, 40)
    assert_allclose(
        [test.kupiec.statistic, test.independence.pvalue], [kupiec, apart.pvalue], rtol=1e-5
    )
    assert_allclose(
        test.christoffersen.pvalue, stats.chi2.sf(kupiec + apart.statistic, 2), rtol=1e-5
    )
    assert results.apply(later).backtest(0.95).breaches == np.sum(later > results.ppf(0.95))
    assert f"{count} breaches in 800 dates" in repr(test)


def test_labels_removed_data_and_mistakes(rate):
    results = cg.CGMM(rate[:"2015"], family=F.CIR(1 / 12)).fit()
    longer = results.append(rate["2016":])
    assert longer.value_at_risk(0.01).index.equals(rate.index[1:])
    assert longer.backtest(0.01, start="2016").nobs == len(rate["2016":])
    assert "other observations" in str(longer.summary()) and np.isnan(longer.jtest()[1])
    assert longer.get_forecast(1).row_labels[0] > rate.index[-1]
    for call, message in [
        (lambda: results.append(rate["2015":]), "follow the last"),
        (lambda: results.append(rate["2016":].to_numpy()), "follow the last"),
        (lambda: results.apply(-rate), "negative"),
        (lambda: results.apply(np.ones((50, 2))), "columns of the fit"),
        (lambda: results.value_at_risk(1), "Write 1% as 0.01"),
        (lambda: longer.backtest(0.01, start="2050"), "past the last row"),
        (lambda: longer.bootstrap(3), "estimated on"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    returns = 0.01 + F.StochasticVolatility().simulate([-7, 0.9, 0.4], 500, rng=0)
    volatility = cg.CGMM(returns[:400], family=F.StochasticVolatility()).fit()
    expected = volatility.apply(returns[400:]).value_at_risk(0.5)
    volatility.remove_data()
    assert_allclose(
        [expected, volatility.apply(returns[400:]).value_at_risk(0.5)], returns[:400].mean()
    )


def test_further_data_in_other_units_get_a_warning():
    family = F.StochasticVolatility()
    returns = family.simulate([-9, 0.9, 0.3], 2400, rng=0)
    results, later = cg.CGMM(returns[:2100], family=family).fit(), returns[2100:]
    for wrong in (100 * later, later / 100, 7 + later.cumsum()):
        with pytest.warns(SpecificationWarning, match="same form and units"):
            results.append(wrong)
    with pytest.warns(SpecificationWarning, match="same form and units"):
        results.apply(100 * later)
    assert "same form" not in " ".join(results.append(5 * later).notes)
    assert "same form" not in " ".join(results.append(later[:1]).notes)


def test_prices_in_place_of_their_logarithms_are_remarked_on():
    process = F.Heston(1 / 252)
    logs = 7 + F.Latent(process).simulate([0.05, 5, 0.04, 0.5, -0.7], 500, rng=0)
    with pytest.raises(ValueError, match=r"Latent\(family\)"):
        cg.CGMM(logs, family=process)
    results = cg.CGMM(logs, family=F.Latent(process)).fit()
    assert "like a price" not in " ".join(results.notes)
    with pytest.warns(SpecificationWarning, match="typical change"):
        assert "like a price" in " ".join(results.apply(np.exp(logs)).notes)
