"""The bandwidth of the instruments exp(iτ'z)."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.bases import Basis, Exponential, Instruments
from sm_cgmm.core.continuum.measures import Measure
from sm_cgmm.core.continuum.scores import ScoreContinuum, joint_scores
from sm_cgmm.core.scaling import is_dummy
from sm_cgmm.moments.equations.regression import Regression, Role
from sm_cgmm.tuning.settings import Choices

# The first d + 1 columns of the kernel are nearly linear; a first stage has up to these many more.
_CURVED_COLUMNS = 60


def default_bandwidth(dimension: int) -> float:
    """It grows with the dimension, because a narrow kernel there fits the endogenous noise."""
    return float(2 * np.sqrt(dimension - 0.5))


def excluded_continuum(
    regression: Regression, role: Role, choices: Choices
) -> ScoreContinuum | None:
    """The continuum of an equation's excluded instruments, unless they are one dummy."""
    key = tuple(role.excluded)
    if key not in regression.continua:
        # A system has no one bandwidth to keep.
        own = choices if len(regression.roles) == 1 else Choices()
        values = regression.columns(role.excluded)
        regression.continua[key] = _score_continuum(values, regression.basis, own)
    continuum = regression.continua[key]
    if continuum is not None and len(regression.roles) == 1:
        choices.settle("bandwidth", lambda: continuum.bandwidth)
    return continuum


def _score_continuum(values: Array, basis: Exponential, choices: Choices) -> ScoreContinuum | None:
    if values.shape[1] == 1 and is_dummy(values[:, 0]):
        return None
    scores = joint_scores(values)
    dimension = scores.shape[1]
    if not dimension:
        return None
    width = choices.settle("bandwidth", lambda: basis.bandwidth or default_bandwidth(dimension))
    rank = dimension + min(_CURVED_COLUMNS, 15 * dimension)
    return ScoreContinuum(scores, width, min(basis.max_rank, rank))


def build_instruments(
    basis: Basis, values: Array, measure: Measure | None, choices: Choices
) -> Instruments:
    def width(dimension: int) -> float:
        stated = getattr(basis, "bandwidth", None)
        return choices.settle("bandwidth", lambda: stated or default_bandwidth(dimension))

    return basis._build(values, measure, width)
