"""The settings of one fit, already checked."""

from dataclasses import dataclass

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.regularization import Relative
from sm_cgmm.core.search.solvers import Stopping


@dataclass(frozen=True)
class Options:
    """How to estimate.

    `alpha` None is the default rule and `covariance` None the matrix formula.
    `restrictions` are (R, q) with R @ params = q. `start` may hold NaN for the
    parameters that keep their default start.
    """

    operator: Dependence
    covariance: Dependence | None = None
    method: str = "cgmm"
    rounds: int = 2
    alpha: float | Relative | None = None
    regularization: str = "tikhonov"
    restrictions: tuple[Array, Array] | None = None
    start: Array | None = None
    stopping: Stopping = Stopping()
    solver: str = "gauss-newton"
    continuous: bool = False
    order: int = 4
