"""The weighted χ² test of a mean, with the α that suits a test."""

from typing import NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.quadratic_form import upper_tail
from sm_cgmm.core.operators.regularization import Spectrum, Weights
from sm_cgmm.tuning.testing import TAIL_CORRECTION, TEST_ALPHA

# Beyond this share a few rows make the statistic, and the beta distribution is no guide.
_MOST_LACKING = 0.4


class Contrast(NamedTuple):
    """A mean, and the weights that test it."""

    mean: Array
    weights: Weights
    nobs: int
    #: The sum of the squares of each row's, or cluster's, own term in the statistic.
    diagonal: float = 0.0

    @classmethod
    def of(cls, mean: Array, covariance: Array, least: float, nobs: int) -> "Contrast | None":
        """None if the total variance is below `least`, which is rounding error."""
        if not np.trace(covariance) > least:
            return None
        spectrum = Spectrum.of(covariance)
        return cls(mean, spectrum.weights(TEST_ALPHA * spectrum.unit, "tikhonov"), nobs)

    @property
    def statistic(self) -> float:
        return self.nobs * float(np.sum((self.weights.root @ self.mean) ** 2))

    @property
    def shares(self) -> Array:
        """The weights of its χ² distribution."""
        return self.weights.shares[self.weights.shares > 1e-9]

    @property
    def pvalue(self) -> float:
        """Rows that are standardised by their own squares have thinner tails than the χ².

        Over random signs the variance of the statistic lacks the `diagonal` terms. It is matched
        by a beta distribution, which Bartlett's logarithm takes back to the χ².
        """
        statistic, shares = self.statistic, self.shares
        lacking = TAIL_CORRECTION * self.diagonal / (shares @ shares)
        if lacking > 1e-6:
            scale = shares @ shares / shares.sum()
            df = shares.sum() / scale
            size = (df + 2) / min(lacking, _MOST_LACKING) - 2
            used = min(statistic / scale / size, 1 - 1e-3)
            statistic = -scale * (size - df / 2 - 1) * np.log1p(-used)
        return upper_tail(statistic, shares)
