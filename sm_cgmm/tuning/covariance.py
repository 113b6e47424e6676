"""When ``cov_type="auto"`` leaves the matrix formula for the robust covariance."""

import numpy as np

from sm_cgmm.core.arrays import Array

#: The level at which a fit counts as rejected, for its covariance and its notes.
REJECTION_LEVEL = 0.05
#: The combined p-value depends on how the variables are coded, and the standard errors must not.
#: So the whole continuum decides, unless the combination is below this.
CLEAR_REJECTION = 0.01
# A smaller gap between the two moves the coverage of a 95% interval by two points at most.
_TOLERATED_GAP = 1.10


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
