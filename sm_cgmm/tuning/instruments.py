"""The bandwidth of the instruments exp(iτ'z)."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.bases import Basis, Instruments
from sm_cgmm.core.continuum.measures import Measure
from sm_cgmm.tuning.settings import Choices


def default_bandwidth(dimension: int) -> float:
    """It grows with the dimension, because a narrow kernel there fits the endogenous noise."""
    return float(2 * np.sqrt(dimension - 0.5))


def build_instruments(
    basis: Basis, values: Array, measure: Measure | None, choices: Choices
) -> Instruments:
    def width(dimension: int) -> float:
        stated = getattr(basis, "bandwidth", None)
        return choices.settle("bandwidth", lambda: stated or default_bandwidth(dimension))

    return basis._build(values, measure, width)
