"""Faulty arguments get a message that names the cause."""

import numpy as np
import pytest

import sm_cgmm as cg

F = cg.families
IV = "y ~ x | z1 + z2"
every_estimator = pytest.mark.parametrize("kind", [cg.CGMM, cg.CCUE, cg.CEL, cg.CET, cg.CAMLE])


def params(model):
    return np.asarray(model.fit().params)


@pytest.mark.parametrize(
    ("options", "nearest"),
    [
        ({"cov_typ": "HAC"}, "cov_type"),
        ({"cov_type": "sandwhich"}, "sandwich"),
        ({"alpha": "bootstap"}, "bootstrap"),
        ({"weights_method": "hac", "wargs": {"max_lag": 2}}, "maxlag"),
        ({"cov_type": "HAC", "cov_kwds": {"kernel": "parzn"}}, "parzen"),
        ({"fixed": {"intercept": 0}}, "Intercept"),
        ({"optim_args": {"max_iter": 3}}, "maxiter"),
    ],
)
def test_an_unknown_option_suggests_the_nearest(frame, estimator, options, nearest):
    with pytest.raises((TypeError, ValueError), match=f"Did you mean '{nearest}'"):
        estimator.from_formula(IV, frame).fit(**options)


@every_estimator
def test_an_unknown_keyword_of_a_model(frame, kind):
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        kind(frame.y, famly=F.Normal())
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        kind.from_formula("y ~ x", frame, famly=F.Normal())


def test_a_users_exception_arrives_with_the_parameters(frame):
    def residual(params, endog, exog):
        if params[0] > 1.5:
            raise KeyError("too far")
        return endog - params[0]

    with pytest.raises(RuntimeError, match=r"KeyError at level=\d.*too far") as caught:
        cg.CGMM(frame.y, residual=residual, parameters={"level": 1.0}).fit()
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: cg.measures.StudentT(nodes=100_000),
        lambda x: cg.bases.Exponential(max_rank=100_000),
        lambda x: cg.CGMM(x, family=F.ARMA(0, 1), lags=100, augment=False),
        lambda x: F.Normal().simulate([0, 1], 10**11),
        lambda x: cg.CGMM(
            x, family=F.PathSimulator(lambda p, n, rng: rng.random(n), {"a": 1.0}, multiple=10**8)
        ),
    ],
)
def test_limits_are_refused_at_once_with_the_memory(call, rng):
    with pytest.raises(ValueError, match="GB of memory"):
        call(rng.standard_normal(500))
