"""Fitted values and residuals, for the models that predict something."""

from typing import NamedTuple, Protocol

from sm_cgmm.core.arrays import Array
from sm_cgmm.families.process import Process, Transitions


class Predictor(Protocol):
    """Both methods give (nobs, columns), or raise NotImplementedError."""

    def fitted(self, params: Array) -> Array:
        """The right-hand sides, or the conditional means."""

    def residuals(self, params: Array) -> Array:
        """The residuals that a user expects to see."""


class ConditionalMean(NamedTuple):
    """The predictions of a process, or of a regression with errors from a family."""

    family: Process
    data: Transitions

    def fitted(self, params: Array) -> Array:
        return self.family._mean(params, self.data) + self.data.level

    def residuals(self, params: Array) -> Array:
        return self.data.outcome + self.data.level - self.fitted(params)
