"""The data as a family sees them: transitions, gaps and dates, and signs of the wrong kind."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sm_cgmm.data import dates
from sm_cgmm.data.columns import Block
from sm_cgmm.data.sample import Sample
from sm_cgmm.numerics import scaling
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import Note

# No log price typically moves so far in a row.
_LARGE_RETURN = 0.25
# A crisis multiplies the size of returns by about five, and percentages do so by a hundred.
_OTHER_UNIT = 20.0


class Transitions(NamedTuple):
    """Each `outcome` (n, d), the `state` (n, p) that it came from and the time between.

    A column that is not stationary has its increment as the outcome and zero as the
    state; `level` holds what was taken away.
    """

    outcome: Array
    state: Array
    dt: Array
    level: Array

    def take(self, rows: Array) -> "Transitions":
        return Transitions(*(part[rows] for part in self))

    def difference_step(self) -> float:
        """For forward differences. A level far above the changes leaves fewer digits for them."""
        sizes, changes = np.abs(self.outcome).max(axis=0), np.ptp(self.outcome, axis=0)
        return max(1e-6, 10 * float(np.sqrt(np.finfo(float).eps * (sizes / changes).max())))


def with_gaps(sample: Sample, block: Block | None = None) -> Array:
    """All the rows of endog, or of another block, with NaN in those that were dropped."""
    values = (block or sample.endog).values
    series = np.full((len(sample.index), values.shape[1]), np.nan)
    series[sample.kept] = values
    return series


def complete_runs(sample: Sample, length: int, label: str) -> Array:
    """The positions of the rows that end a run of `length` rows with nothing missing."""
    kept = sample.kept
    ends = kept[length - 1 :]
    ends = ends[ends - kept[: len(ends)] == length - 1]
    if len(ends) < 5:
        raise ValueError(
            f"{label} needs runs of {length} consecutive observations, and there are only "
            f"{len(ends)}. Use a longer series, fewer lags or one with fewer missing values."
        )
    return ends


def check_support(sample: Sample, columns: Sequence[int], label: str) -> None:
    """Refuse a negative value in these columns."""
    for column in columns:
        values = sample.endog.values[:, column]
        if (values < 0).any():
            first = int((values < 0).argmax())
            raise ValueError(
                f"{sample.endog.names[column]!r} is negative in {int((values < 0).sum())} rows, "
                f"first in {sample.label(first)} ({values[first]:g}), but under "
                f"{label} it cannot be. Mark those values as missing and pass "
                "missing='drop', or use a family that allows them."
            )


def series_notes(sample: Sample, dt: Any, integrated: Sequence[int], label: str) -> list[Note]:
    """Refuse dates out of order. Warn of a spacing that `dt` contradicts, and of increments."""
    calendar = dates.check_order(sample, label)
    if max(integrated, default=0) >= len(sample.endog.names):
        raise ValueError(f"integrated={integrated} lists a column that endog lacks.")
    notes = dates.spacing_notes(calendar, dt) if dt is None or isinstance(dt, float) else []
    return notes + _increment_notes(*sample.endog, integrated)


def _rank_autocorrelation(column: Array) -> float:
    ranks = scaling.ranks(column) - (len(column) + 1) / 2
    return float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))


def level_notes(values: Array, names: list[str], expected: str) -> list[Note]:
    """A warning for a column that wanders like a price."""
    for name, column in zip(names, values[:2000].T):
        steps = np.diff(column)
        if len(steps) < 20 or (steps >= 0).all() or (steps <= 0).all():
            continue
        correlation = _rank_autocorrelation(column)
        if correlation > max(0.6, 4 / np.sqrt(len(steps))):
            text = (
                f"{name!r} is strongly autocorrelated (rank correlation {correlation:.2f} "
                f"with its last value), like prices or levels, but the model expects "
                f"{expected}. Pass returns, such as np.log(prices).diff().dropna(), or use "
                "a process."
            )
            return [Note(text, SpecificationWarning)]
    return []


def _increment_notes(values: Array, names: list[str], columns: Sequence[int]) -> list[Note]:
    """A remark if one of the `columns` that should be a log price looks like returns or prices."""
    for place in columns:
        column = values[:, place]
        correlation = _rank_autocorrelation(column)
        if len(column) > 30 and correlation < 0.5:
            text = (
                f"{names[place]!r} is hardly autocorrelated (rank correlation {correlation:.2f} "
                "with its last value), like returns, but the model expects log prices and takes "
                "their differences itself. Pass np.log(prices), or returns.cumsum()."
            )
            return [Note(text, SpecificationWarning)]
        step = _size(np.diff(column))
        if len(column) > 30 and column.min() > 0 and step > _LARGE_RETURN:
            text = (
                f"{names[place]!r} changes by {step:.3g} in a typical row, like a price, but the "
                "model expects log prices. Pass np.log(prices), unless these are logs in percent."
            )
            return [Note(text)]
    return []


def _size(values: Array) -> float:
    """The median absolute value, without gaps and zeros; NaN if there are hardly any."""
    sizes = np.abs(values)[np.abs(values) > 0]
    return float(np.median(sizes)) if len(sizes) >= 5 else np.nan


def unit_notes(new: Array, old: Array, names: list[str], integrated: Sequence[int]) -> list[Note]:
    """A warning if further data are of another order of magnitude than the fitted ones."""
    for place, name in enumerate(names):
        order = int(place in integrated)
        now, before = (_size(np.diff(values[:, place], order)) for values in (new, old))
        if max(now / before, before / now) > _OTHER_UNIT:
            text = (
                f"The typical {('size of', 'change in')[order]} {name!r} is {now:.3g} in the new "
                f"data and {before:.3g} in the fitted ones. Give both in the same form and units: "
                "check for prices, logs or percentages."
            )
            return [Note(text, SpecificationWarning)]
    return []


def mean_notes(values: Array, names: list[str]) -> list[Note]:
    """A warning if a series that the model centres on zero clearly has another mean."""
    column = values[:, 0]
    # A short sample understates the autocorrelation.
    rho = np.clip(_rank_autocorrelation(column) + 8 / len(column), 0, 1 - 1 / len(column))
    mean = column.mean()
    # The standard error of the mean of an AR(1), or that of batch means if memory is longer.
    batches = [part.mean() for part in np.array_split(column, min(len(column), 10))]
    error = max(column.std() * np.sqrt((1 + rho) / (1 - rho) / len(column)), stats.sem(batches))
    if abs(mean) < 4 * error:
        return []
    text = (
        f"{names[0]!r} has the mean {mean:.4g}, but the model has no constant and so takes it "
        "to be zero, which distorts every coefficient. Use ARMA(p, q, trend='c')."
    )
    return [Note(text, SpecificationWarning)]
