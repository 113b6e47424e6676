"""Distributions and processes known by a characteristic function or a simulator."""

from sm_cgmm.families.regression import Autoregression
from sm_cgmm.families.affine import AffineJumpDiffusion, ThreeFactor
from sm_cgmm.families.heston import Heston, Subordinated
from sm_cgmm.families.square_root import CIR, AutoregressiveGamma
from sm_cgmm.families.gaussian_processes import Vasicek, VasicekJumps, DoubleOU
from sm_cgmm.families.custom import CustomMarkov
from sm_cgmm.families.custom import Custom
from sm_cgmm.families.normal import Normal
from sm_cgmm.families.stable import Stable

__all__ = [
    "AffineJumpDiffusion",
    "Autoregression",
    "AutoregressiveGamma",
    "CIR",
    "Custom",
    "CustomMarkov",
    "DoubleOU",
    "Heston",
    "Normal",
    "Stable",
    "Subordinated",
    "ThreeFactor",
    "Vasicek",
    "VasicekJumps",
]
