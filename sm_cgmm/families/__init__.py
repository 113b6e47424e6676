"""Distributions and processes known by a characteristic function or a simulator."""

from sm_cgmm.families.custom import Custom
from sm_cgmm.families.normal import Normal
from sm_cgmm.families.stable import Stable

__all__ = ["Custom", "Normal", "Stable"]
