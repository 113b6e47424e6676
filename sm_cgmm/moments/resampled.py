"""The moments of a bootstrap sample, recentred so that they hold at the estimate."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.search.solvers import Stopping
from sm_cgmm.moments.base import Moments

_SHARED = "width parameters depths chart finite linear overlap step alpha_steps".split()


class Perturbed(Moments):
    """Moments on the instruments, nodes and scaling of those of the sample."""

    def __init__(self, base: Moments) -> None:
        self.base, self.nobs, self.instruments = base, base.nobs, base.instruments
        for name in _SHARED:
            setattr(self, name, getattr(base, name))

    def starts(self) -> list[Array]:
        return self.base.starts()

    def default_alpha(self, operator: str, rows: float) -> float:
        return self.base.default_alpha(operator, rows)

    def describe(self) -> list[tuple[str, str]]:
        return self.base.describe()

    def stopping(self, asked: Stopping) -> Stopping:
        return self.base.stopping(asked)

    def model_operator(self, params: Array) -> Array:
        return self.base.model_operator(params)

    def canonical(self, params: Array) -> Array:
        return self.base.canonical(params)


class Resampled(Perturbed):
    """The features of `rows`, less the `centre` that the whole sample has at the estimate."""

    def __init__(self, base: Moments, rows: Array, centre: Array) -> None:
        super().__init__(base)
        self.rows, self.nobs, self.centre = rows, len(rows), centre
        if base.instruments is not None:
            self.instruments = base.instruments[rows]

    def residuals(self, params: Array) -> Array:
        return self.base.residuals(params)[self.rows]

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        return super().expand(residuals, rows) - self.centre

    def average(self, residuals: Array) -> Array:
        return super().average(residuals) - self.centre


class SignFlipped(Perturbed):
    """The wild bootstrap: each residual at the estimate, `fitted`, takes a random sign."""

    def __init__(self, base: Moments, signs: Array, fitted: Array) -> None:
        super().__init__(base)
        self._change = (signs[:, None] - 1) * fitted

    def residuals(self, params: Array) -> Array:
        return np.add(self.base.residuals(params), self._change)
