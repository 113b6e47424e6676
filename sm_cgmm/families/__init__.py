"""Distributions and processes known by a characteristic function or a simulator."""

from sm_cgmm.families.custom import AffineJumpDiffusion, Custom, CustomMarkov
from sm_cgmm.families.latent.base import Stationary
from sm_cgmm.families.latent.hidden_state import Latent
from sm_cgmm.families.latent.linear_series import ARMA, MovingAverage
from sm_cgmm.families.latent.volatility import StochasticVolatility
from sm_cgmm.families.laws.base import Distribution
from sm_cgmm.families.laws.combinations import Mixture, NormalMixture, Sum
from sm_cgmm.families.laws.gamma import Gamma, Laplace, NormalLaplace, VarianceGamma
from sm_cgmm.families.laws.jumps import CompoundPoisson, Kou, Merton
from sm_cgmm.families.laws.levy import NormalInverseGaussian, TemperedStable
from sm_cgmm.families.laws.normal import MultivariateNormal, Normal
from sm_cgmm.families.laws.stable import EllipticalStable, Stable
from sm_cgmm.families.processes.affine import ThreeFactor
from sm_cgmm.families.processes.base import Process
from sm_cgmm.families.processes.ckls import CKLS
from sm_cgmm.families.processes.gaussian import DoubleOU, Vasicek, VasicekJumps
from sm_cgmm.families.processes.heston import Bates, Heston, Subordinated
from sm_cgmm.families.processes.observed_volatility import ObservedVolatility
from sm_cgmm.families.processes.regression import Autoregression
from sm_cgmm.families.processes.square_root import CIR, AutoregressiveGamma
from sm_cgmm.families.simulators import ConditionalSimulator, PathSimulator, sde_simulator
from sm_cgmm.families.yields.term_structure import TermStructure
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Parameter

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
    "Distribution",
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
    "Note",
    "ObservedVolatility",
    "Parameter",
    "PathSimulator",
    "Process",
    "Stable",
    "Stationary",
    "StochasticVolatility",
    "Subordinated",
    "Sum",
    "TemperedStable",
    "TermStructure",
    "ThreeFactor",
    "VarianceGamma",
    "Vasicek",
    "VasicekJumps",
    "sde_simulator",
]
