"""Saved results open whole, in another process and in every later release."""

import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.smpickle import load_pickle

import sm_cgmm as cg
from sm_cgmm.estimators import saving

FORMULA = "y ~ np.log(p) + C(g) + [x ~ z1 + z2]"
RELEASED = sorted(Path(__file__).parents[1].glob("data/format_*/*.pickle"))


def test_a_new_process_loads_and_predicts(frame, estimator, tmp_path):
    results = estimator.from_formula(FORMULA, frame).fit()
    results.save(tmp_path / "saved")
    (tmp_path / "plain").write_bytes(pickle.dumps(results))
    script = (
        "import pickle, statsmodels.api as sm\n"
        "for results in sm.load('saved'), pickle.load(open('plain', 'rb')):\n"
        "    print(results.predict({'p': [2.0], 'g': ['b'], 'x': [1.0]}).iloc[0])"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert_allclose(np.array(printed.split(), float), results.params @ [1, 1, 0, np.log(2), 1])


def test_the_state_is_plain(frame, rate):
    for results in (
        cg.CEL.from_formula(FORMULA, frame).fit(),
        cg.CGMM(rate, family=cg.families.CIR(1 / 12)).fit(alpha=cg.Relative(1e-5)),
    ):
        named = {
            arg.split()[0]
            for op, arg, _ in pickletools.genops(pickle.dumps(results, 3))
            if op.name == "GLOBAL"
        }
        assert named == {"sm_cgmm.estimators.saving"}


def test_a_later_format_is_refused(frame):
    state = saving.results_state(cg.CGMM.from_formula("y ~ w", frame).fit()._results)
    with pytest.raises(ValueError, match="Upgrade"):
        saving.restore_results({**state, "format_version": saving.FORMAT_VERSION + 1}, True)


def test_remove_data_leaves_none_and_harms_no_other_fit(frame, estimator):
    frame["unused"] = "secret"
    model = estimator.from_formula(FORMULA, frame)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": frame.firm}}
    results, other = model.fit(**options), model.fit(**options)
    results.remove_data()
    saved = pickle.dumps(results)
    assert (
        frame.y.to_numpy()[:1].tobytes() not in saved
        and b"secret" not in pickle.dumps(other)
        and len(saved) < 8000
    )
    assert results.model.endog is None and not hasattr(results, "resid")
    assert str(pickle.loads(saved).summary()) == str(other.summary())
    assert_allclose(results.predict(frame), other.fittedvalues)
    assert_allclose(model.fit(**options).params, other.params)
    with pytest.raises(ValueError, match="remove_data"):
        results.bootstrap(5)


def test_every_format_has_files():
    assert {path.parent.name for path in RELEASED} == {
        f"format_{v}" for v in range(1, saving.FORMAT_VERSION + 1)
    }


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_files_open(path):
    """The files were written by tests/data/write_saved_results.py. Never write them again."""
    results, expected = load_pickle(path), json.loads(path.with_suffix(".json").read_text())
    assert_allclose(results.params, expected["params"], rtol=1e-14)
    assert_allclose(results.bse, np.array(expected["bse"], float), rtol=1e-14)
    assert_allclose(results.jtest(), np.array(expected["jtest"], float), rtol=1e-14)
    assert all(name in str(results.summary()) for name in expected["names"])
    release = {"format_1": "0.1.0", "format_2": "0.2.0"}.get(path.parent.name, "")
    assert f"Computations use sm_cgmm {release}" in results.methods_text()
    if "prediction" in expected:
        assert_allclose(results.predict(pd.DataFrame(expected["new"])), expected["prediction"])
    if "log_likelihood" in expected:
        assert results.log_likelihood() == pytest.approx(expected["log_likelihood"], abs=1e-3)
    elif results.settings.jackknife:
        assert results.weak_iv_conf_set(alpha=1e-9)
    elif expected["has_data"]:
        assert results.bootstrap(3, rng=0).params.shape[1] == len(expected["params"])
