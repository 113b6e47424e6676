"""Heston's and Bates's models on windows of the S&P 500, beside the best of other starts.

The index from 1980 is raw/GSPC.csv in the folder SM_CGMM_DATA. Without it, it begins in 1999.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arch.data import sp500
from common import Study

import sm_cgmm as cg

F = cg.families
DIFFUSIONS = [{"kappa": 1.0, "sigma": 0.2, "rho": 0.0}, {"kappa": 30.0, "sigma": 1.0, "rho": -0.8}]
JUMPS = [
    {"intensity": intensity, "jump_loc": loc, "jump_scale": scale, "rho": -0.6}
    for intensity, loc, scale in [
        (0.3, -0.04, 0.06),
        (10, -0.01, 0.01),
        (50, 0.004, 0.002),
        (600, 0, 0.003),
    ]
]


def from_start(model, start):
    """The log-likelihood and ρ, unless the search goes to an edge where it cannot be computed."""
    try:
        fit = model.fit(start)
        return fit.log_likelihood(), fit.params["rho"]
    except ValueError:
        return -np.inf, np.nan


def log_prices():
    path = Path(os.environ.get("SM_CGMM_DATA", "")) / "raw" / "GSPC.csv"
    prices = pd.read_csv(path, index_col=0, parse_dates=True) if path.exists() else sp500.load()
    return np.log(prices["Close"])


warnings.simplefilter("ignore")
study, prices = Study(__doc__), log_prices()
windows = [(1980, 1999), (1999, 2018), *((year, year + 9) for year in range(1980, 2010))]
for first, last in study.size(windows, [(2017, 2018)]):
    for process, starts in ((F.Heston, DIFFUSIONS), (F.Bates, JUMPS)):
        title = f"{process.__name__} {first}-{last}"
        if first < prices.index[0].year or not study.wants(title):
            continue
        model = cg.CGMM(prices[str(first) : str(last)], family=F.Latent(process(1 / 252)))
        fit = model.fit()
        others = [from_start(model, start) for start in starts[: study.size(None, 0)]]
        best, rho = max([(fit.log_likelihood(), fit.params["rho"]), *others])
        finer = fit.node_sensitivity()
        print(
            f"{title}: {' '.join(f'{value:.3g}' for value in fit.params)};",
            f"log-likelihood {fit.log_likelihood():.1f},",
            f"below the best start by {best - fit.log_likelihood():.1f} (its rho is {rho:.3f});",
            f"doubled nodes move an estimate by {finer['shift'].abs().max():.3f} standard errors,",
            f"and an error by {(finer['bse_doubled'] / finer['bse'] - 1).abs().max():.0%}"
            + ("" if fit.converged else "; not converged"),
            flush=True,
        )
