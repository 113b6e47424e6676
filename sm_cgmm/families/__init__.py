"""Distributions and processes known by a characteristic function or a simulator."""

from sm_cgmm.families.custom import Custom, CustomMarkov
from sm_cgmm.families.latent.hidden_state import Latent
from sm_cgmm.families.latent.linear_series import ARMA, MovingAverage
from sm_cgmm.families.latent.volatility import StochasticVolatility
from sm_cgmm.families.laws.elliptical import EllipticalStable, MultivariateNormal
from sm_cgmm.families.laws.gamma import Gamma, Laplace, NormalLaplace, VarianceGamma
from sm_cgmm.families.laws.jumps import CompoundPoisson, Kou, Merton
from sm_cgmm.families.laws.levy import NormalInverseGaussian, TemperedStable
from sm_cgmm.families.laws.mixtures import Mixture, NormalMixture
from sm_cgmm.families.laws.normal import Normal
from sm_cgmm.families.laws.stable import Stable
from sm_cgmm.families.laws.sums import Sum
from sm_cgmm.families.processes.bates import Bates
from sm_cgmm.families.processes.ckls import CKLS
from sm_cgmm.families.processes.declared_affine import AffineJumpDiffusion
from sm_cgmm.families.processes.gaussian import DoubleOU, Vasicek, VasicekJumps
from sm_cgmm.families.processes.heston import Heston, Subordinated
from sm_cgmm.families.processes.observed_volatility import ObservedVolatility
from sm_cgmm.families.processes.regression import Autoregression
from sm_cgmm.families.processes.square_root import CIR, AutoregressiveGamma
from sm_cgmm.families.processes.three_factor import ThreeFactor
from sm_cgmm.families.simulated.sde import sde_simulator
from sm_cgmm.families.simulated.simulators import ConditionalSimulator, PathSimulator

__all__ = [
    "ARMA",
    "AffineJumpDiffusion",
    "Autoregression",
    "AutoregressiveGamma",
    "Bates",
    "CIR",
    "CKLS",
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
