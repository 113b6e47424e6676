"""Distributions and processes known by a characteristic function or a simulator."""

from sm_cgmm.families.custom import Custom, CustomMarkov
from sm_cgmm.families.declared_affine import AffineJumpDiffusion
from sm_cgmm.families.elliptical import EllipticalStable, MultivariateNormal
from sm_cgmm.families.gamma_laws import Gamma, Laplace, NormalLaplace, VarianceGamma
from sm_cgmm.families.gaussian_processes import DoubleOU, Vasicek, VasicekJumps
from sm_cgmm.families.heston import Heston, Subordinated
from sm_cgmm.families.jump_laws import CompoundPoisson, Kou, Merton
from sm_cgmm.families.latent import Latent, StochasticVolatility
from sm_cgmm.families.levy_laws import NormalInverseGaussian, TemperedStable
from sm_cgmm.families.linear_series import ARMA, MovingAverage
from sm_cgmm.families.mixtures import Mixture, NormalMixture
from sm_cgmm.families.normal import Normal
from sm_cgmm.families.observed_volatility import ObservedVolatility
from sm_cgmm.families.regression import Autoregression
from sm_cgmm.families.sde import sde_simulator
from sm_cgmm.families.simulators import ConditionalSimulator, PathSimulator
from sm_cgmm.families.square_root import CIR, AutoregressiveGamma
from sm_cgmm.families.stable import Stable
from sm_cgmm.families.sums import Sum
from sm_cgmm.families.three_factor import ThreeFactor

__all__ = [
    "ARMA",
    "AffineJumpDiffusion",
    "Autoregression",
    "AutoregressiveGamma",
    "CIR",
    "CompoundPoisson",
    "ConditionalSimulator",
    "Custom",
    "CustomMarkov",
    "DoubleOU",
    "EllipticalStable",
    "Gamma",
    "Heston",
    "Kou",
    "Laplace",
    "Latent",
    "Merton",
    "Mixture",
    "MovingAverage",
    "MultivariateNormal",
    "Normal",
    "NormalInverseGaussian",
    "NormalLaplace",
    "NormalMixture",
    "ObservedVolatility",
    "PathSimulator",
    "Stable",
    "StochasticVolatility",
    "Subordinated",
    "Sum",
    "TemperedStable",
    "ThreeFactor",
    "VarianceGamma",
    "Vasicek",
    "VasicekJumps",
    "sde_simulator",
]
