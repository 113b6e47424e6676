"""Systems of formulas, and the roles of their columns."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sm_cgmm as cg
from sm_cgmm.data.formulas.reading import read_formula

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def read(text, frame, parameters=()):
    return read_formula(text, frame, {}, list(parameters), "drop")[0]


def named(sample):
    """Each equation's instruments, excluded instruments and endogenous regressors."""
    given = (sample.instrument or sample.exog).names
    blocks = {"instruments": given, "excluded": given, "endogenous": sample.exog.names}
    return [
        tuple(" ".join(sorted(names[j] for j in role[key])) for key, names in blocks.items())
        for role in sample.roles
    ]


@pytest.mark.parametrize(
    ("formula", "excluded", "endogenous"),
    [
        ("y ~ x + w", "", ""),
        ("y ~ w + [x ~ z1 + z2]", "z1 z2", "x"),
        ("y ~ x + w | z1 + w + I(w**2) + z1:w", "z1", "x"),
        ("y ~ x + I(w**2) | z1 + w", "z1", "x"),
        ("y ~ x + x:w + w | z1 + w", "z1", "x x:w"),
        ("y ~ x + g | z1 + C(g)", "z1", "x"),
        ("y ~ x | g", "g[T.b] g[T.c]", "x"),
        ("y ~ x + w | lag(w) + w", "lag(w)", "x"),
        ("y ~ x + lag(w) | lag(w) + lag(np.exp(w), 1) + lag(w, 2)", "lag(w, 2)", "x"),
    ],
)
def test_roles_in_one_equation(frame, formula, excluded, endogenous):
    sample = read(formula, frame)
    everything = " ".join(sorted((sample.instrument or sample.exog).names))
    assert named(sample) == [(everything, excluded, endogenous)]


def test_each_named_equation_has_its_own_instruments(frame):
    sample = read({"a": "y ~ w + [x ~ z1]", "b": "y ~ x | z1 + z2", "c": "p ~ w"}, frame)
    assert sample.endog.names == ["a", "b", "c"]
    assert sample.instrument.names == ["Intercept", "w", "z1", "z2"]
    assert_array_equal(sample.instrument.values[:, 1:], frame[["w", "z1", "z2"]])
    assert named(sample) == [
        ("Intercept w z1", "z1", "x"),
        ("Intercept z1 z2", "z1 z2", "x"),
        ("Intercept w", "", ""),
    ]
    assert [role["endogenous"] for role in sample.roles] == [[2], [4], []]


def test_a_list_shares_its_instruments_unless_they_differ(frame):
    assert named(read(["y ~ x | z1 + w", "p ~ w"], frame)) == [
        ("Intercept w z1", "w z1", "x"),
        ("Intercept w z1", "z1", ""),
    ]
    together = read(["y ~ x", "p ~ w"], frame)
    assert together.instrument is None and together.endog.names == ["y", "p"]
    assert [role["instruments"] for role in together.roles] == [[0, 1, 2, 3]] * 2
    assert named(read(["y ~ x | z1", "p ~ x | z2"], frame)) == [
        ("Intercept z1", "z1", "x"),
        ("Intercept z2", "z2", "x"),
    ]


def test_nonlinear_systems(frame):
    sample = read({"one": "y ~ a * x + b * w | z1 + w", "two": "p**b ~ a * z2"}, frame, "ab")
    assert sample.endog.names == ["one", "two"]
    assert named(sample) == [("Intercept w z1", "z1", "x"), ("Intercept z2", "", "p")]
    alone = read("y ~ a + b * np.exp(w)", frame, "ab")
    assert named(alone) == [("Intercept np.exp(w)", "", "")]
    assert read(["1 ~ a * x | z1", "1 ~ a * y | z2"], frame, "a").endog.names == ["1_1", "1_2"]


def test_equations_name_the_results(frame):
    system = {"demand": "y ~ w + [x ~ z1 + z2]", "supply": "y ~ z1 + [x ~ w + z2]"}
    results = cg.CGMM.from_formula(system, frame).fit()
    assert results.model.param_names[:4] == [
        "demand_Intercept",
        "demand_w",
        "demand_x",
        "supply_Intercept",
    ]
    loaded = pickle.loads(pickle.dumps(results))
    assert list(loaded.resid) == list(loaded.predict(frame)) == ["demand", "supply"]
    assert loaded.model._spec.sample.roles == results.model._spec.sample.roles
    assert_allclose(loaded.predict(frame) + loaded.resid, np.c_[frame.y, frame.y])
    listed = cg.CGMM.from_formula(list(system.values()), frame).fit()
    assert listed.model.param_names[2:4] == ["y_1_x", "y_2_Intercept"]
    assert_allclose(listed.params, results.params)


@pytest.mark.parametrize(("system", "message"), [({}, "empty"), ({1: "y ~ x"}, "named 1")])
def test_a_faulty_system_is_refused(frame, system, message):
    with pytest.raises(ValueError, match=message):
        cg.CGMM.from_formula(system, frame)


def test_a_default_system_has_a_limit_on_its_equations(monkeypatch):
    returns, ones = np.random.default_rng(0).standard_normal((450, 401)), np.ones(450)
    with pytest.raises(ValueError, match="401 equations .* limit is 400 .* basis='linear'"):
        cg.CGMM(returns, ones)
    assert cg.CGMM(returns[:, :400], ones).k_params == 400
    assert cg.CGMM(returns, ones, basis="linear").k_params == 401
    shared = cg.CGMM(returns, residual=lambda p, y, x: y - p[0], parameters={"mean": 0.0})
    assert shared.k_params == 1

    monkeypatch.setattr("sm_cgmm.numerics.checks._memory_of_process", lambda: 2**29)
    with pytest.raises(ValueError, match="400 equations in 400 parameters .* smaller groups"):
        cg.CGMM(returns[:, :400], ones)


def test_copies_of_a_regressor_in_a_system_change_nothing():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    y = x[:, None] + rng.standard_normal((300, 12)) * np.exp(x / 2)[:, None]
    data = {"x": x, **{f"y{j}": column for j, column in enumerate(y.T)}}
    listed = cg.CGMM.from_formula([f"y{j} ~ x" for j in range(12)], data).fit()
    stacked = cg.CGMM(y, np.c_[np.ones(300), x]).fit()
    assert_allclose(listed.params, stacked.params, atol=1e-9)
    assert_allclose(listed.bse, stacked.bse, rtol=1e-7)
