"""Instruments that predict the regressors poorly, alone or for their number."""

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.arrays import Array, row_blocks
from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence
from sm_cgmm.diagnostics.many_instruments import bias_notes
from sm_cgmm.moments.equations.conditional import ConditionalMoments
from sm_cgmm.tuning.alpha import INSTRUMENTS


def _first_stage(moments: ConditionalMoments, slopes: Array) -> tuple[float, int, int]:
    """Cragg and Donald's F for the derivatives of the residuals, on the leading instruments.

    Also its degrees of freedom and the coordinate that is least well predicted.
    """
    free = slopes.shape[-1]
    flat = slopes.reshape(-1, free)
    norms = np.linalg.norm(flat, axis=0)
    if not norms.all():
        return np.inf, 1, 0
    triangle = np.linalg.qr(flat / norms, mode="r")
    inverse = np.linalg.pinv(triangle)
    variances = np.zeros(moments.instruments.shape[1])
    for rows in row_blocks(moments.nobs, len(variances)):
        variances += np.sum(moments.instruments[rows] ** 2, axis=0)
    leading = np.sum(variances**2 > 0.1 * INSTRUMENTS.start("", moments.nobs) * variances[0] ** 2)
    rank = min(max(int(leading), -(-free // moments.count)), len(variances))
    columns = moments.instruments[:, :rank]
    explained = np.linalg.lstsq(
        np.linalg.cholesky(columns.T @ columns + 1e-12 * variances[0] * np.eye(rank)),
        columns.T @ slopes.reshape(moments.nobs, -1),
        rcond=None,
    )[0]
    _, singular, axes = np.linalg.svd(explained.reshape(-1, free) / norms @ inverse)
    share, freedom = (min(singular[-1] ** 2, 1 - 1e-12), max(rank * moments.count - free + 1, 1))
    strength = share / freedom / ((1 - share) / (moments.count * max(moments.nobs - rank, 1)))
    left_over = np.linalg.norm(explained.reshape(-1, free), axis=0) / norms
    loading = np.abs(inverse @ axes[-1]) * np.sqrt(np.clip(1 - left_over**2, 0, 1))
    return float(strength), freedom, int(loading.argmax())


def check(fit: Evidence) -> list[Note]:
    moments, space = fit.estimate.moments, fit.estimate.space
    if not (fit.problem.endogenous and isinstance(moments, ConditionalMoments)):
        return []
    if not np.isfinite(fit.bse).any():
        return []
    slopes = space.derivative(moments.mixed, fit.estimate.point, moments.step ** (2 / 3))
    strength, freedom, weakest = _first_stage(moments, slopes)
    # 10 for one excluded instrument, falling as the null law of F concentrates.
    if strength >= 1 + 9 / np.sqrt(freedom):
        return bias_notes(fit, moments, slopes)
    text = (
        f"The instruments are weak or irrelevant for {moments.names[space.free[weakest]]} "
        f"(first-stage F = {strength:.1f} on {freedom} degrees of freedom), so the "
        "estimates may be biased and the standard errors too small. Find instruments "
        "that predict the regressors better."
    )
    return [Note(text, EstimationWarning)]
