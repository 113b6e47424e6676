"""Prices or levels given to a model that expects returns or independent draws."""

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note


def level_notes(values: Array, names: list[str], expected: str) -> list[Note]:
    """A warning for a column that wanders like a price."""
    for name, column in zip(names, values[:2000].T):
        steps = np.diff(column)
        if len(steps) < 20 or (steps >= 0).all() or (steps <= 0).all():
            continue
        ranks = stats.rankdata(column) - (len(column) + 1) / 2
        correlation = ranks[1:] @ ranks[:-1] / (ranks @ ranks)
        if correlation > max(0.6, 4 / np.sqrt(len(steps))):
            text = (
                f"{name!r} is strongly autocorrelated (rank correlation {correlation:.2f} "
                f"with its last value), like prices or levels, but the model expects "
                f"{expected}. Pass returns, such as np.log(prices).diff().dropna(), or use "
                "a process."
            )
            return [Note(text, SpecificationWarning)]
    return []
