"""When ``cov_type="auto"`` leaves the matrix formula for the robust covariance."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.equations.augmented import AugmentedMoments

#: The level at which a fit counts as rejected, for its covariance and its notes.
REJECTION_LEVEL = 0.05
#: The combined p-value depends on how the variables are coded, and the standard errors must not.
#: So the whole continuum decides, unless the combination is below this.
CLEAR_REJECTION = 0.01
# A smaller gap between the two moves the coverage of a 95% interval by two points at most.
_TOLERATED_GAP = 1.10
# With this many rows, a misfit that could open such a gap through the variance model is rejected.
_MANY_ROWS = 50_000
_SMALL_LEVERAGE = 0.02


def cannot_disagree(moments: Moments, free: int) -> bool:
    """Whether the robust covariance is known to be near the matrix formula, if the test passes.

    With as many linear moments as parameters the two differ only by leverage and by the fit of
    the variance model.
    """
    if not (isinstance(moments, AugmentedMoments) and moments.linear and moments.count == 1):
        return False
    if moments.nobs <= _MANY_ROWS or not moments.blocks[0].shape[1] == moments.size == free:
        return False
    return bool(moments.leverages[0].max() < _SMALL_LEVERAGE)


def disagreement(matrix: Array, robust: Array) -> str | None:
    """Why the matrix formula will not do, if any combination's standard error says so."""
    scales = np.sqrt(np.diag(matrix))
    used = scales > 0
    if not used.any():
        return None
    matrix, robust = (
        m[np.ix_(used, used)] / np.outer(scales[used], scales[used]) for m in (matrix, robust)
    )
    variances, axes = np.linalg.eigh(matrix)
    kept = variances > 1e-12 * variances[-1]
    axes = axes[:, kept] / np.sqrt(variances[kept])
    ratios = np.sqrt(np.linalg.eigvalsh(axes.T @ robust @ axes).clip(0))
    if ratios[-1] > _TOLERATED_GAP:
        return f"the matrix formula understates a standard error by {1 - 1 / ratios[-1]:.0%}"
    if ratios[0] < 1 / _TOLERATED_GAP:
        return "the matrix formula overstates a standard error"
    return None
