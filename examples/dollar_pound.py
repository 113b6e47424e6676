"""The mean-reverting variance-gamma model of Kotchoni and Carrasco (2017).

    python examples/dollar_pound.py DEXUSUK.csv

The file is FRED's download of the series DEXUSUK. The monthly change of the rate is
kappa (mean − rate) plus a normal error whose variance is an independent gamma draw.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import special

import sm_cgmm as cg

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("path", help="the CSV file from FRED")
parser.add_argument("--figure", help="a file for the plot of the posterior variance")
options = parser.parse_args()

try:
    daily = pd.read_csv(options.path, index_col=0, na_values=".")["DEXUSUK"].dropna().astype(float)
    daily.index = pd.to_datetime(daily.index, format="ISO8601")
except (OSError, KeyError, ValueError) as error:
    parser.error(
        f"{options.path} cannot be read ({error!r:.90}). It must be the file as FRED writes it: "
        "UTF-8, commas, dates as 1980-01-31 and a column DEXUSUK."
    )
rate = daily.sort_index().resample("MS").first()["1980-01":"2017-05"]
family = cg.families.Autoregression(1, cg.families.VarianceGamma())
results = cg.CGMM(rate, family=family, missing="drop").fit()
print(results.summary())

const, slope, shape, scale = results.params
kappa = 1 - slope
gradient = np.array([[0, -1, 0, 0], [1 / kappa, const / kappa**2, 0, 0]])
errors = np.sqrt(np.diag(results.cov_params(gradient)))
print(f"\nkappa {kappa:.4f} ({errors[0]:.4f}), mean {const / kappa:.3f} ({errors[1]:.3f})")

# Given its error, the variance is generalised inverse Gaussian, with this mean.
distance = results.resid.abs() * np.sqrt(2 / scale)
variance = (
    scale / 2 * distance * special.kve(shape + 0.5, distance) / special.kve(shape - 0.5, distance)
)
print(f"Posterior variance: mean {variance.mean():.5f} against {shape * scale:.5f} a priori")
print("The largest, by the month whose first quote ends the change:")
print(variance.nlargest(3).to_string())
if options.figure:
    variance.plot(ylabel="posterior mean of the variance").figure.savefig(options.figure)
