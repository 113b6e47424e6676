import os
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import pytest  # noqa: E402

import sm_cgmm as cg  # noqa: E402

DATA = Path(os.environ.get("SM_CGMM_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture
def rng():
    return np.random.default_rng(20020201)


@pytest.fixture(scope="session")
def data_file():
    """The path of a data file that the project may not redistribute."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not distributed; set SM_CGMM_DATA to a folder that has it")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def mroz():
    from linearmodels.datasets import mroz

    return mroz.load().dropna(subset="lwage")


@pytest.fixture
def frame(rng):
    """y = 1 + 2x − w' + u, with x endogenous, w exogenous, and z1 and z2 as instruments."""
    count = 300
    z1, z2 = rng.integers(0, 7, (2, count))
    v, noise, w = rng.standard_normal((3, count))
    x = z1 + 0.5 * z2 + v
    columns = {"y": 1 + 2 * x - w + 0.5 * v + noise, "x": x, "w": w, "z1": z1, "z2": z2}
    return pd.DataFrame(columns).assign(
        g=rng.choice(list("abc"), count), firm=np.arange(count) // 6, p=np.exp(w)
    )


@pytest.fixture
def rate():
    values = cg.families.CIR(1 / 12).simulate([1.5, 0.05, 0.1], 400, rng=3)
    return pd.Series(values, pd.date_range("1990-01-01", periods=400, freq="MS"), name="rate")


@pytest.fixture(params=[cg.CGMM, cg.CCUE, cg.CEL, cg.CET], ids=lambda kind: kind.__name__)
def estimator(request):
    return request.param
