"""Short panels with fixed effects and clustered errors, and samples drawn on the outcome."""

import numpy as np
import pandas as pd
from common import Study

import sm_cgmm as cg

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}


def panel(first_stage, units=100, dates=6):
    """The effects are correlated with the instrument, and the errors are an AR(1)."""

    def simulate(rng):
        effect = rng.standard_normal((units, 1))
        z, v, noise = rng.standard_normal((3, units, dates))
        for date in range(1, dates):
            v[:, date] = 0.6 * v[:, date - 1] + 0.8 * v[:, date]
            noise[:, date] = 0.6 * noise[:, date - 1] + 0.8 * noise[:, date]
        z = z + 0.5 * effect
        x = first_stage(z) + effect + v
        columns = {"y": x + effect + 0.6 * v + 0.8 * noise, "x": x, "z": z, "best": first_stage(z)}
        data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return data.assign(unit=np.arange(len(data)) // dates, year=np.arange(len(data)) % dates)

    return simulate


def selected(simulate):
    """Rows with a high response are three times as likely to be kept."""

    def draw(rng):
        data = simulate(rng)
        chance = np.where(data.y > 1, 0.9, 0.3)
        return data.assign(weight=1 / chance)[rng.random(len(data)) < chance]

    return draw


def cross_section(rng):
    z, v, noise = rng.standard_normal((3, 2000))
    x = 0.5 * z + 0.5 * z**2 + v
    return pd.DataFrame({"y": x + 0.6 * v + 0.8 * noise, "x": x, "z": z})


def heteroskedastic(rng):
    x, noise = rng.standard_normal((2, 2000))
    return pd.DataFrame({"y": x + np.exp(x / 2) * noise, "x": x})


def fit(formula, options=None, **model):
    return lambda data: cg.CGMM.from_formula(formula, data, **model).fit(**(options or {}))


study = Study(__doc__)
rivals = {
    "CGMM": fit("y ~ 1 | unit + year | x ~ z", CLUSTERED),
    "2SLS": fit("y ~ 1 | unit + year | x ~ z", CLUSTERED, basis="linear"),
    "best instrument": fit("y ~ 1 | unit + year | x ~ best", CLUSTERED, basis="linear"),
}
for name, curve in {"linear": lambda z: 0.5 * z, "curved": lambda z: 0.3 * z + 0.3 * z**2}.items():
    study.run(
        f"panel, {name} first stage", panel(curve), rivals, {"x": 1.0}, 500, "best instrument"
    )
for formula, simulate in (("y ~ [x ~ z]", cross_section), ("y ~ x", heteroskedastic)):
    rivals = {
        "CGMM": fit(formula, weights="weight"),
        "classical": fit(formula, weights="weight", basis="linear"),
        "no weights": fit(formula),
    }
    study.run(
        f"sampled on the outcome, {formula}",
        selected(simulate),
        rivals,
        {"x": 1.0},
        1000,
        "classical",
    )
