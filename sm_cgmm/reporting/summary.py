"""The summary of one fit."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib import summary, summary2

from sm_cgmm.gmm.overidentification import is_combined
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.reporting.record import AGAINST, Record
from sm_cgmm.reporting.tables import Report, Table, first_stage_lines, number

_R2 = (("rsquared", "R-squared:"), ("rsquared_within", "Within R-squared:"))
_COMBINED = "the chi-square p-value also combines tests in each variable"
_KINDS = {
    "cov": "from the sample covariance",
    "iid": "homoskedastic",
    "model": "implied by the model",
    "matrix": "the usual formula for a correct model",
}
_REGULARISED = {"tikhonov": ", Tikhonov-regularised", "cutoff": ", with a spectral cut-off"}
_TEST_LABELS = {
    "hansen": "Hansen J",
    "jackknife": "Jackknife (normal score)",
    "weighted-chi2": "Weighted chi-square",
    "carrasco-florens": "Carrasco-Florens",
    "lr": "Likelihood ratio",
    "lm": "Lagrange multiplier",
    "levels": "Moments in levels",
    "ar1": "Arellano-Bond AR(1)",
    "ar2": "Arellano-Bond AR(2)",
}


class Summary(Report, summary.Summary):
    """A statsmodels summary whose exports keep names as text."""


class Summary2(Report, summary2.Summary):
    """The same with statsmodels' second layout, whose `tables` are DataFrames."""

    def __init__(
        self, report: Report, coefficients: pd.DataFrame, float_format: str | None
    ) -> None:
        summary2.Summary.__init__(self)
        self.title, self.notes, self._report = report.title, report.notes, report
        self.extra_txt, self._float_format = self.notes, float_format
        self.tables = [pd.DataFrame(table.cells) for table in report.tables]
        self.tables[1] = coefficients

    def _grids(self) -> list[Table]:
        def text(value: Any) -> str:
            if not isinstance(value, float):
                return str(value)
            return number(value) if self._float_format is None else self._float_format % value

        grids = list(self._report.tables)
        frames: list[Any] = self.tables
        for place in [1, *range(len(grids), len(frames))]:
            frame = frames[place]
            rows = [["", *frame.columns], *frame.itertuples(name=None)]
            cells = [[text(value) for value in row] for row in rows]
            grids[place : place + 1] = [Table(cells, "l" + "r" * frame.shape[1], [1])]
        return grids


def coefficient_columns(params: Array, bse: Array, alpha: float, df: float | None = None) -> Array:
    """Estimates, standard errors, z or (given `df`) t, p-values and the ends of the intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = params / bse
    level = 1 - checks.significance_level(alpha) / 2
    reach = bse * (special.ndtri(level) if df is None else special.stdtrit(df, level))
    tail = special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z))
    return np.column_stack([params, bse, z, 2 * tail, params - reach, params + reach])


def statistic_headers(df: float | None) -> list[str]:
    return ["z", "P>|z|"] if df is None else ["t", "P>|t|"]


def interval_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _facts(record: Record, response: str) -> Table:
    left = [
        ("Dep. Variable:", response),
        ("Model:", record.estimator),
        ("Method:", record.plain_name or record.method),
        ("Converged:", str(record.converged)),
    ]
    right = [("No. Observations:", str(record.nobs))]
    if record.llf is not None:
        right.append(("Log-Likelihood:", f"{record.llf:.3f}"))
    if record.regularisation:
        right.append(("Regularisation:", f"{record.regularisation:.4g}"))
    if record.effective_moments is not None:
        right.append(("Effective moments:", f"{record.effective_moments:.2f}"))
    if not record.first_stage:
        right += [
            (label, f"{record.goodness[key]:.3f}") for key, label in _R2 if key in record.goodness
        ]
    return Table([[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))], "lrlr")


def _coefficients(record: Record, names: Sequence[str], alpha: float, df: float | None) -> Table:
    rows = [["", "coef", "std err", *statistic_headers(df), *interval_headers(alpha)]]
    columns = coefficient_columns(record.params, record.bse, alpha, df)
    for name, fixed, (coef, bse, z, pvalue, low, high) in zip(names, record.fixed, columns):
        if fixed:
            rows.append([f"{name} (fixed)", number(coef), *[""] * 5])
        else:
            tail = [f"{z:.3f}", f"{pvalue:.3f}", number(low, 3), number(high, 3)]
            rows.append([name, number(coef), number(bse), *tail])
    return Table(rows, "lrrrrrr", [1])


def _tests(record: Record) -> list[Table]:
    rows = [
        ["Test" if record.counts else "Overidentification test", "statistic", "eff. df", "p-value"]
    ]
    shown = []
    for key, label in _TEST_LABELS.items():
        test = record.tests.get(key)
        if test is not None and test.reason is None and test not in shown:
            shown.append(test)
            df = "" if test.distribution.startswith("N(") else f"{test.df:.2f}"
            rows.append([label, f"{test.statistic:.3f}", df, f"{test.pvalue:.3f}"])
    return [Table(rows, "lrrr", [1])] if len(rows) > 1 else []


def _dependence(kind: str, kernel: str | None, maxlag: int | None, clusters: int | None) -> str:
    if kernel is not None:
        return f"{'HAC' if kind == 'hac' else kind} ({kernel} kernel, maxlag {maxlag})"
    if clusters is not None:
        return f"{kind} ({clusters} groups)"
    return _KINDS.get(kind, kind)


def _setting_lines(record: Record) -> list[tuple[str, str]]:
    chosen, lines = record.settings, []
    if chosen.order is not None:
        lines = [("Order", "2 (Gaussian quasi-ML)" if chosen.order == 2 else str(chosen.order))]
    elif record.is_overidentified and chosen.jackknife is None:
        text = "inv_weights" if chosen.operator == "given" else "fixed, for one step"
        if chosen.regularization is not None:
            text = _dependence(str(chosen.operator), chosen.kernel, chosen.maxlag, chosen.clusters)
            text += _REGULARISED[chosen.regularization] * bool(record.regularisation)
        lines = [("GMM weights", text)]
    covariance = _dependence(
        str(chosen.cov_type), chosen.cov_kernel, chosen.cov_maxlag, chosen.cov_clusters
    )
    if chosen.cov_groups is not None:
        covariance += f" by {chosen.cov_groups}"
    if chosen.cov_reason is not None and chosen.cov_type != "matrix":
        covariance += f", because {chosen.cov_reason}"
    return [*lines, ("Covariance Type", covariance)]


def _model_lines(record: Record) -> list[tuple[str, str]]:
    """An estimate that is the classical one says so, in place of a comparison with itself."""
    usual = record.classical
    if usual is None or record.plain_name != usual or record.settings.share != 1:
        return record.lines
    return [("Equal to", usual) if line[0] == AGAINST + usual else line for line in record.lines]


def numbered(notes: Sequence[str]) -> list[str]:
    lines = [f"[{place}] {text}" for place, text in enumerate(notes, 1)]
    return ["Notes:", *lines] if lines else []


def summarize(
    record: Record,
    response: str,
    names: Sequence[str],
    title: str | None,
    alpha: float,
    df: float | None = None,
) -> Summary:
    """The tables of `summary()`."""
    if len(names) != len(record.params):
        raise ValueError(
            f"xname has {len(names)} names for {len(record.params)} parameters. Give one each."
        )
    facts = [*_model_lines(record), *first_stage_lines(record.first_stage), *_setting_lines(record)]
    lines = [[f"{label}:", text] for label, text in facts]
    # That the user's instruments leave nothing to test says nothing of the other moments.
    tests = [
        test for key, test in record.tests.items() if key != "hansen" or np.isnan(test.statistic)
    ]
    reasons = {test.reason: test.name for test in tests if test.reason}
    lines += [
        ["Overidentification:" if "AR(" not in name else f"{name}:", str(why)]
        for why, name in reasons.items()
    ]
    if is_combined(record.tests.get("weighted-chi2")):
        lines.append(["Overidentification:", _COMBINED])
    tables = [
        _facts(record, response),
        _coefficients(record, [str(name) for name in names], alpha, df),
        *_tests(record),
        Table(lines, "ll"),
    ]
    heading = f"{record.estimator} Results" if title is None else title
    return Summary(heading, tables, numbered(record.notes))
