"""A three-factor model of the term structure."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.core.transforms import riccati
from sm_cgmm.families.process import Transitions
from sm_cgmm.families.processes.affine import ContinuousAffine
from sm_cgmm.families.processes.sampling import DT_PARAMETER, Sampled


@dataclass(frozen=True, eq=False)
class ThreeFactor(Sampled, ContinuousAffine):
    __doc__ = f"""The three-factor term-structure model of Duffee (2002).

    dx = (c − K x) dt + diag(√x₁, √x₂, √(1 + x₂)) dW, with c = (0, ``c2``, ``c3``) and
    ``k11`` to ``k33`` the entries of K, of which k13 and k23 are zero. The factors have
    no free scale: they must be in the model's own units.
    {DT_PARAMETER}"""

    _parameters = (
        Parameter("c2", 0.0),
        Parameter("c3"),
        Parameter("k11"),
        Parameter("k12", upper=0.0),
        Parameter("k21", upper=0.0),
        *map(Parameter, ("k22", "k31", "k32", "k33")),
    )
    _dimension = 3
    _nearly_normal = True
    _non_negative = (0, 1)

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        c2, c3, k11, k12, k21, k22, k31, k32, k33 = params
        drift = np.array([[0, c2, c3], [-k11, -k21, -k31], [-k12, -k22, -k32], [0, 0, -k33]])
        diagonals = [[0, 0, 1], [1, 0, 0], [0, 1, 1], [0, 0, 0]]
        return riccati.Coefficients(drift, np.array([np.diag(d) for d in diagonals], float))

    def _starts(self, data: Transitions) -> list[Array]:
        # The conditional mean is linear, and the logarithm of its matrix is the drift.
        design = np.column_stack([np.ones(len(data.state)), data.state])
        flow = np.eye(4)
        for j, variance in enumerate([design[:, 1], design[:, 2], 1 + design[:, 2]]):
            weights, used = 1 / np.sqrt(variance + data.dt), slice(3 if j < 2 else 4)
            flow[used, j + 1] = np.linalg.lstsq(
                design[:, used] * weights[:, None], data.outcome[:, j] * weights, rcond=None
            )[0]
        flow[3, 3] = max(flow[3, 3], 0.02)
        drift = linalg.logm(flow).real / data.dt.mean()
        small = 1e-2 / data.dt.mean()
        k = -drift[1:, 1:].T
        pulls = [k[0, 0], min(k[0, 1], -small), min(k[1, 0], -small), k[1, 1]]
        return [np.r_[max(drift[0, 2], small), drift[0, 3], pulls, k[2]]]
