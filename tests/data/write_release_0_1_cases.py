"""Run under release 0.1.0 and Python 3.11, this wrote `release_0_1_cases`. Never run it again.

Each file has what that release saved in an awkward way, with what it computed from it.
"""

import datetime
import pickle
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd

import sm_cgmm as cg

assert cg.__version__ == "0.1.0"
folder = Path(__file__).parent / "release_0_1_cases"
folder.mkdir()
F, rng = cg.families, np.random.default_rng(0)
y, x, w = rng.standard_normal((3, 60))
columns = {"y": y, "x": x, "w": w, "k": np.arange(60) % 3 * 1.0, "a": x > 0, "b": w > 0}
frame, days = pd.DataFrame(columns), pd.date_range("2020-01-01", periods=60)


def write(name, value):
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, 5))


indexes = [
    days.tz_localize("dateutil/America/Chicago"),
    days.tz_localize(dateutil.tz.tzoffset(None, 19800)),
    days.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    pd.period_range("2000-01", periods=60, freq="2M"),
    pd.period_range("2000", periods=60, freq="Y-JUN"),
]
fits = [cg.CGMM.from_formula("y ~ 1", frame.set_axis(index)).fit() for index in indexes]
write("indexes", [(fit, [str(label) for label in index]) for fit, index in zip(fits, indexes)])

formulas = {
    "y ~ center(x) + I(standardize(center(w) ** 2)) + C(k)": None,
    "y ~ bs(x, df=4) + a + I(b + a) + I(w / w.std()) + lag(x)": None,
    "y ~ c + d * np.exp(lag(x)) + e * a": {"c": 0, "d": 0, "e": 0},
}
fits = [cg.CGMM.from_formula(text, frame, parameters=p).fit() for text, p in formulas.items()]
new = frame[:20].to_dict("list")
write("formulas", [(fit, new, fit.predict(new).tolist()) for fit in fits])

normal = F.Normal()
own = F.Custom(lambda tau, params: normal.cf(tau, params), {"m": 0, "s": 1}, {"s": (0, None)})
fit = cg.CGMM(y, family=own).fit()
write("closure", (fit, fit.bootstrap(3, rng=0).params.tolist()))

draws = cg.CGMM(y, family=normal).fit().bootstrap(20, rng=0)
families = [F.Stable(), F.StochasticVolatility(), F.CIR(0.25), F.NormalMixture(), F.ARMA(1, 1)]
others = [cg.measures.Normal(), cg.bases.Indicator(), cg.Relative(0.1)]
write("objects", (draws, draws.conf_int().tolist(), families, others))
