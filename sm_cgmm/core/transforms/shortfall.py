"""The integral of a distribution function below a quantile, which gives the mean of that tail."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.transforms.inversion import Distribution

_NODES, _WEIGHTS = special.roots_sh_legendre(12)
# Panels of equal width in arcsinh of the distance, which reach 1e17 times its unit.
_EDGES = np.arange(0.0, 40.0, 0.8)
# A tail index this close to one is one, to the accuracy of the inversion.
_NO_MEAN = 1.0005


class LowerTail(NamedTuple):
    """A quadrature rule for ∫ F(x) dx up to a quantile. It also serves distributions nearby."""

    quantile: float
    nodes: Array
    weights: Array
    end: float
    #: Whether what lies beyond the `end` counts.
    open: bool

    @classmethod
    def of(cls, distribution: Distribution, level: float) -> "LowerTail":
        quantile, further = distribution.ppf(np.array([level, level / 2]))
        unit = max(quantile - further, 1e-9 * distribution.spread)
        left = distribution.cdf(quantile - unit * np.sinh(_EDGES))
        small = left < max(1e-5 * level, 1e-10)
        last = max(int(small.argmax()), 1) if small.any() else len(_EDGES) - 1
        # A kink or an atom lies at a centre, so a panel ends there.
        kinks = np.arcsinh((quantile - np.array(distribution.centres)) / unit)
        edges = np.union1d(_EDGES[: last + 1], kinks[(kinks > 0) & (kinks < _EDGES[last])])
        widths = np.diff(edges)[:, None]
        places = edges[:-1, None] + widths * _NODES**2 * (3 - 2 * _NODES)
        weights = unit * np.cosh(places) * widths * 6 * _NODES * (1 - _NODES) * _WEIGHTS
        nodes, end = quantile - unit * np.sinh(places), quantile - unit * np.sinh(edges[-1])
        return cls(quantile, nodes.ravel(), weights.ravel(), end, bool(left[last] > 1e-13))

    def integral(self, distribution: Distribution) -> float:
        """Beyond the end the tail is taken as a power, with the index that it has there."""
        total, end = float(distribution.cdf(self.nodes) @ self.weights), np.array([self.end])
        if not self.open:
            return total
        mass, distance = distribution.cdf(end)[0], self.quantile - self.end
        index = distribution.pdf(end)[0] * distance / mass
        return total + mass * distance / (index - 1) if index > _NO_MEAN else np.inf
