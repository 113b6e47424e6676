"""The mean-reverting variance-gamma model of Kotchoni and Carrasco (2017).

    python examples/dollar_pound.py DEXUSUK.csv

The file is FRED's download of the series DEXUSUK. The monthly change of the rate is
kappa (mean − rate) plus a normal error whose variance is an independent gamma draw.
"""

import argparse
import codecs
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import sm_cgmm as cg

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("path", help="the CSV file from FRED")
parser.add_argument("--figure", help="a file for the plot of the posterior variance")
options = parser.parse_args()


def read_quotes(path):
    """The daily quotes, also from a copy of the file that a spreadsheet has saved again."""
    content = Path(path).read_bytes()
    wide = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    header = re.search(r"(?im)^(?=.*date)(?=.*([,;\t])).*\bDEXUSUK\b.*$", text.replace("\r", "\n"))
    if header is None:
        raise ValueError("no line names the columns DATE and DEXUSUK")
    rows = io.StringIO(text[header.start() :])
    table = pd.read_csv(rows, sep=header[1], dtype=str, skipinitialspace=True, na_values=".")
    table = table.rename(columns=lambda name: name.strip().upper()).dropna(subset="DEXUSUK")
    if table.empty:
        raise ValueError("it has no quotes")
    quotes = table["DEXUSUK"].str.replace(",", ".").astype(float)
    labels = table.filter(like="DATE").iloc[:, 0].str.strip()
    for spelling in ("ISO8601", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y"):
        dates = pd.to_datetime(labels, format=spelling, errors="coerce")
        # Over decades of daily dates, day and month can be read in one way only.
        if dates.notna().all():
            return quotes.set_axis(dates)
    first, last = labels.iloc[[0, -1]]
    raise ValueError(f"its dates, from {first!r} to {last!r}, are not all written as 1980-01-31")


try:
    daily = read_quotes(options.path)
except (OSError, KeyError, ValueError) as error:
    parser.error(f"{options.path} cannot be read: {error}. Download the series again from FRED.")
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
