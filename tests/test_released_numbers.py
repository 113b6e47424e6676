"""The numbers of release 0.1.0 stay within reach, from new fits and from its stored results."""

import json
import os
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_cgmm as cg
from tests.released_fits import CASES, DATA, FITS, fit_numbers, method_numbers

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
EXPECTED = json.loads((DATA / "release_0_1.json").read_text())
STORED = [path for path in sorted(DATA.glob("format_1/*.pickle")) if path.stem in EXPECTED]
# Another BLAS ends a search at a slightly different point. With the same one, 1e-8 holds.
RTOL = float(os.environ.get("SM_CGMM_RELEASED_RTOL", 2e-4))


def check(numbers, expected):
    assert numbers.keys() == expected.keys()
    for key, values in numbers.items():
        values = np.asarray(values, float).ravel()
        wanted = np.array(expected[key], float)
        assert_allclose(values, wanted, rtol=RTOL, atol=RTOL * 1e-2, err_msg=key)


@pytest.mark.parametrize(("case", "name"), FITS)
def test_a_new_fit(case, name):
    build, arguments, _ = CASES[case]
    model = build(getattr(cg, name), **({} if name == "CAMLE" else {"augment": False}))
    arguments = {**arguments, "order": 4} if name == "CAMLE" else arguments
    check(fit_numbers(model.fit(**arguments)), EXPECTED[f"{case}, {name}"])


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_methods_of_stored_results(path):
    check(method_numbers(pickle.loads(path.read_bytes())), EXPECTED[path.stem])
