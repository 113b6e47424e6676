import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_cgmm as cg

PANEL = {"maxlags": 2, "time": np.arange(300) % 50}
COVARIANCES = {
    **dict.fromkeys(["auto", "matrix", "robust", "HC0", "HC1", "HC2", "HC3", "HAC"]),
    "cluster": {"groups": "firm"},
    "hac-panel": PANEL,
    "hac-groupsum": PANEL,
}


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


@pytest.fixture
def data(rng):
    x, firm, year = rng.uniform(0, 3, 300), np.arange(300) // 6, np.arange(300) % 6
    y = 1 + 2 * x - x**2 / 2 + rng.standard_normal(300) / 2
    columns = {"x": x, "y": y, "firm": firm, "year": year, "g": rng.choice(list("abc"), 300)}
    return pd.DataFrame(columns).assign(count=rng.poisson(np.exp(1 + x / 2 + firm % 3 / 3)))


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_a_turning_point_equals_the_analytic_gradient(data, cov_type):
    model = cg.CGMM.from_formula("y ~ x + I(x**2)", data.drop(columns="year"))
    results = model.fit(cov_type=cov_type, cov_kwds=COVARIANCES[cov_type], use_t=True)
    _, b, c = results.params
    gradient = np.array([0, -1 / (2 * c), b / (2 * c**2)])
    error = np.sqrt(gradient @ results.cov_params().to_numpy() @ gradient)
    functions = ["-x / (2 * I(x**2))", lambda p: -p["x"] / (2 * p[2])]
    found = reloaded(results).delta_method(functions)
    assert_allclose(found.params, -b / (2 * c))
    assert_allclose(found.bse, error, rtol=1e-8)
    assert_allclose(results.delta_method("x").conf_int(0.1), results.conf_int(0.1).loc[["x"]])


def test_awkward_names(data):
    results = cg.CGMM.from_formula("y ~ x * C(g) + np.log(x)", data).fit()
    found = results.delta_method(
        {"a": "x:C(g)[T.b] + x - C(g)[T.b]", "b": "np.log(x) + np.exp(Q('x'))", "c": "1e-2 * `x`"}
    )
    p = results.params
    expected = [p["x:C(g)[T.b]"] + p.x - p["C(g)[T.b]"], p["np.log(x)"] + np.exp(p.x), p.x / 100]
    assert_allclose(found.params, expected)
    assert list(found.bse.index) == ["a", "b", "c"] and "Delta Method" in str(found.summary())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("log(2) / kapa", "Did you mean 'kappa'"),
        (lambda p: p["sigm"], "Did you mean 'sigma'"),
        ("sigma^2", r"Write \*\*"),
        ("sqr(kappa)", "Did you mean 'sqrt'"),
        ("kappa.real", "neither a parameter"),
        ("kappa = 1", "not an expression"),
        ("log(-kappa)", "is nan at the estimates"),
    ],
)
def test_mistakes(rate, function, message):
    with pytest.raises(ValueError, match=message):
        cg.CAMLE(rate, family=cg.families.CIR(1 / 12)).fit().delta_method(function)


def test_a_fixed_parameter_is_a_constant(rate):
    results = cg.CGMM(rate, family=cg.families.CIR(1 / 12)).fit(fixed={"mean": 0.05})
    assert_allclose(results.delta_method("kappa * mean").bse, 0.05 * results.bse["kappa"])


def test_just_identified_predictions_equal_those_of_statsmodels(data):
    new = pd.DataFrame({"x": [0.5, 2.5]}, index=["a", "b"])
    ours = cg.CGMM.from_formula("y ~ x", data, basis="linear").fit(cov_type="HC1", use_t=True)
    theirs = smf.ols("y ~ x", data).fit(cov_type="HC1", use_t=True)
    for exog in (new, None):
        found = reloaded(ours).get_prediction(exog).summary_frame(0.1)
        expected = theirs.get_prediction(exog).summary_frame(0.1)
        assert list(found) == list(expected)
        assert_allclose(found, expected, rtol=1e-6)
    ours.remove_data()
    assert list(ours.get_prediction(new).summary_frame().index) == ["a", "b"]


def test_links_and_nonlinear_formulas(data):
    new, x = {"x": [0.5, np.nan, 2.5]}, np.array([0.5, np.nan, 2.5])
    share = cg.CGMM.from_formula("d ~ x", data.assign(d=1.0 * (data["count"] > 8)), link="logit")
    results, design = share.fit(), np.c_[np.ones(3), x]
    index = design @ results.params
    error = np.sqrt(np.diag(design @ results.cov_params().to_numpy() @ design.T))
    found = results.get_prediction(new)
    assert_allclose(found.se_mean, stats.logistic.pdf(index) * error)
    assert_allclose(found.conf_int()[:, 1], special.expit(index + stats.norm.ppf(0.975) * error))
    assert "obs_ci_lower" not in found.summary_frame()

    curve = cg.CGMM.from_formula("count ~ a * exp(b * x)", data, parameters={"a": 3, "b": 0.5})
    results = curve.fit()
    (a, b), covariance = results.params, results.cov_params().to_numpy()
    slopes = np.c_[np.exp(b * x), a * x * np.exp(b * x)]
    found = results.get_prediction(new)
    assert_allclose(found.predicted_mean, results.predict(new))
    assert_allclose(found.var_pred_mean, np.diag(slopes @ covariance @ slopes.T), rtol=1e-7)


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
def test_the_errors_of_absorbed_effects_count(data, effects):
    data = data.sample(260, random_state=0).sort_index()
    ours = cg.CGMM.from_formula("y ~ x + I(x**2)", data, absorb=effects).fit()
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    model = smf.ols(f"y ~ x + I(x**2) + {dummies}", data)
    errors = [model.fit(cov_type=kind).get_prediction().se_mean for kind in ("nonrobust", "HC2")]
    found = reloaded(ours).get_prediction()
    assert_allclose(found.se_mean, np.max(errors, axis=0), rtol=0.12)
    assert_allclose(found.predicted_mean, ours.fittedvalues)
    with pytest.warns(ValueWarning, match="not in the fit"):
        new = ours.get_prediction(data.iloc[:2].assign(firm=[data.firm.iloc[0], 99]))
    assert_allclose(new.se_mean, [found.se_mean[0], np.nan])


def test_absorbed_effects_inside_a_link(data):
    model = cg.CGMM.from_formula("count ~ x", data, absorb="firm", link="log")
    dummies = smf.glm("count ~ x + C(firm)", data, family=sm.families.Poisson()).fit(scale="X2")
    ratio = model.fit().get_prediction().se_mean / dummies.get_prediction().se_mean
    assert ratio.min() > 0.95 and np.median(ratio) < 1.05
    with pytest.warns(ValueWarning, match="uncorrelated"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}).get_prediction()


def test_observations_of_a_regression_with_a_family(data, rng):
    data = data.assign(y=data.x + rng.laplace(size=300))
    results = cg.CGMM.from_formula("y ~ x", data, family=cg.families.Laplace()).fit()
    found = results.get_prediction({"x": [1.5]})
    reach = found.conf_int(obs=True, alpha=0.01)[0] - found.predicted_mean
    assert_allclose(reach, np.log(100) * results.params["scale"] * np.array([-1, 1]), rtol=0.005)
