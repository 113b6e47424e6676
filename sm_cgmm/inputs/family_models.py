"""Moments for a family: independent draws, regressions and processes."""

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sm_cgmm.core.notes import Note
from sm_cgmm.core.parameters import narrowed
from sm_cgmm.families.base import Family, Law
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.equation_models import refuse_constant
from sm_cgmm.inputs.specification import Specification
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic import IndependentMoments


def check_columns(family: Family, endog: Block) -> None:
    given, needed = len(endog.names), family._dimension
    if needed is not None and given != needed:
        raise ValueError(
            f"{family._label} takes data with {needed} column{'s' * (needed > 1)}, but endog "
            f"has {given}: {', '.join(endog.names[:5])}. Select the columns, or use a family "
            "of that dimension."
        )
    refuse_constant(endog)


def level_notes(endog: Block, expected: str) -> list[Note]:
    """A warning for a column that wanders like a price."""
    for name, column in zip(endog.names, endog.values[:2000].T):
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


def family_moments(spec: Specification) -> tuple[Moments, list[Note]]:
    family, sample = spec.family, spec.data
    assert isinstance(family, Law)
    spec.refuse(
        "a family, which has its own starting values (see start_params)", "parameters"
    )
    check_columns(family, sample.endog)
    spec.refuse("independent draws", "exog", "instrument", "basis", "lags")
    parameters = narrowed(family._parameters, spec.bounds)
    moments = IndependentMoments(family, sample.endog.values, parameters, spec.measure)
    return moments, level_notes(sample.endog, "independent draws")
