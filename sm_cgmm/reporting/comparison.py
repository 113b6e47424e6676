"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.core import checks
from sm_cgmm.reporting.escaping import number
from sm_cgmm.reporting.tables import Report, Table

_STAR_LEVELS = (0.10, 0.05, 0.01)
_FORMATS = {
    "Observations": "{:.0f}",
    "Regularisation alpha": "{:.3g}",
    "Effective moments": "{:.2f}",
    "Overidentification J": "{:.3f}",
    "J degrees of freedom": "{:.2f}",
    "J p-value": "{:.3f}",
}


def _estimates(label: str, results: Any, rename: Mapping[str, str]) -> pd.DataFrame:
    errors = getattr(results, "bse", getattr(results, "std_errors", None))
    if errors is None or not hasattr(results, "pvalues") or np.ndim(results.params) != 1:
        raise TypeError(
            f"{label!r} must be fitted results with one vector of params, such as model.fit() "
            f"returns; got {type(results).__name__}."
        )
    names = getattr(results.params, "index", None)
    if names is None:
        names = getattr(getattr(results.model, "data", None), "param_names", None)
    if names is None or len(names) != len(results.params):
        names = [f"x{place + 1}" for place in range(len(results.params))]
    index = pd.Index([rename.get(str(name), str(name)) for name in names])
    if index.has_duplicates:
        raise ValueError(
            f"{label!r} has two parameters named {index[index.duplicated()][0]!r}. Rename one."
        )
    values = np.column_stack([results.params, errors, results.pvalues])
    return pd.DataFrame(values, index, ["coef", "std err", "p-value"])


def _statistics(results: Any) -> list[float]:
    record = getattr(results, "_record", None)
    nobs = getattr(results, "nobs", np.nan)
    weighting = (
        [None, None] if record is None else [record.settings.alpha, record.effective_moments]
    )
    statistic = pvalue = df = np.nan
    if hasattr(results, "jtest"):
        statistic, pvalue, df = results.jtest()
    elif hasattr(results, "j_stat"):
        statistic, pvalue, df = results.j_stat.stat, results.j_stat.pval, results.j_stat.df
    test = [statistic, df, pvalue] if df and np.isfinite(pvalue) else [np.nan] * 3
    return [np.nan if value is None else float(value) for value in [nobs, *weighting, *test]]


class Comparison(Report):
    """The table that `compare` makes: `as_text`, `as_latex`, `as_html`, `as_csv`, `as_frame`."""

    def __init__(self, frame: pd.DataFrame, table: Table, title: str, notes: Sequence[str]) -> None:
        super().__init__(title, [table], notes)
        self._frame = frame

    def as_frame(self) -> pd.DataFrame:
        """The numbers, unrounded: a column for each fit, and three rows for each parameter."""
        return self._frame.copy()

    def as_csv(self) -> str:
        """The numbers of `as_frame`. A spreadsheet would read parentheses as a minus."""
        rows = [["", "", *self._frame.columns]]
        for labels, *values in self._frame.itertuples(name=None):
            rows.append([*labels, *("" if np.isnan(v) else f"{v:.10g}" for v in values)])
        return Table(rows, "ll" + "r" * self._frame.shape[1]).as_csv()


def _cells(
    estimates: pd.DataFrame, name: str, fixed: bool, stars: bool, digits: int
) -> tuple[str, str]:
    if name not in estimates.index:
        return "", ""
    coef, error, pvalue = estimates.loc[name]
    marks = "*" * sum(pvalue < level for level in _STAR_LEVELS) * stars
    below = "fixed" if fixed else number(error, digits) if np.isfinite(error) else "n/a"
    return number(coef, digits) + marks, f"({below})"


def compare(
    results: Any,
    *,
    rename: Mapping[str, str] | None = None,
    stars: bool = True,
    digits: int = 4,
    title: str = "",
) -> Comparison:
    """Put several fits side by side, in one table for a paper.

    Parameters
    ----------
    results : dict or list
        ``{heading: results}``, ours or those of statsmodels or linearmodels. The members of
        a list are numbered.
    rename : dict, optional
        ``{name: label}`` for parameters. Those with the same label share a row, so
        ``{"const": "Intercept"}`` joins a fit from arrays to one from a formula.
    stars : bool, default True
        Whether to mark significance at 10%, 5% and 1%.
    digits : int, default 4
        Decimals. Small numbers get more, so that they keep their significant digits.
    title : str, optional
        A title.

    Returns
    -------
    Comparison
        The test that it shows for our fits is the weighted χ² test.

    Examples
    --------
    >>> print(compare({"OLS": ols, "CGMM": cgmm}).as_latex())
    """
    if isinstance(results, list | tuple):
        results = {f"({place})": fit for place, fit in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"results must be a dict {{heading: results}} or a list; got {results!r}.")
    fits, rename = {str(label): fit for label, fit in results.items()}, rename or {}
    digits = checks.whole_number("digits", digits)
    known = [name for label, fit in fits.items() for name in _estimates(label, fit, {}).index]
    checks.check_names("rename", rename, dict.fromkeys(known))
    estimates = {label: _estimates(label, fit, rename) for label, fit in fits.items()}
    held = {
        label: [rename.get(n, n) for n in getattr(fit, "fixed_params", [])]
        for label, fit in fits.items()
    }
    names = list(dict.fromkeys(name for frame in estimates.values() for name in frame.index))
    statistics = pd.DataFrame(
        {k: _statistics(fit) for k, fit in fits.items()}, list(_FORMATS)
    ).dropna(how="all")

    rows = [["", *fits]]
    for name in names:
        above, below = zip(
            *(_cells(estimates[k], name, name in held[k], stars, digits) for k in fits)
        )
        rows += [[name, *above], ["", *below]]
    rule = len(rows)
    for label, *values in statistics.itertuples(name=None):
        rows.append([label, *("" if np.isnan(v) else _FORMATS[label].format(v) for v in values)])

    notes = ["Standard errors in parentheses." + " * p < 0.10, ** p < 0.05, *** p < 0.01." * stars]
    if any("(n/a)" in row for row in rows):
        notes.append("n/a: the parameter is on a boundary or not identified.")
    notes += [
        f"{label} did not converge."
        for label, fit in fits.items()
        if not getattr(fit, "converged", True)
    ]
    index = [(name, kind) for name in names for kind in ("coef", "std err", "p-value")]
    numbers = {
        k: np.r_[estimates[k].reindex(names).to_numpy().ravel(), statistics[k]] for k in fits
    }
    frame = pd.DataFrame(
        numbers, pd.MultiIndex.from_tuples(index + [(label, "") for label in statistics.index])
    )
    return Comparison(frame, Table(rows, "l" + "r" * len(fits), [1, rule]), title, notes)
