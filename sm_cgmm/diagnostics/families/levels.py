"""Data of the wrong kind: levels for returns, returns for levels, or a mean for none."""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sm_cgmm.core import scaling
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note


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


def increment_notes(values: Array, names: list[str], columns: Sequence[int]) -> list[Note]:
    """A warning if one of the `columns` that should wander like a log price does not."""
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
