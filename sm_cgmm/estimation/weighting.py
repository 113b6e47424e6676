"""The covariance operator of a model and the default amount of regularisation."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.regularization import Relative, Spectrum, Weights
from sm_cgmm.moments.base import Moments

_TOLERATED_OVERSTATEMENT = 1.10
_ROWS_PER_MOMENT = 15
_GRID_RATIO = 10**0.25


def operator_matrix(moments: Moments, params: Array, dependence: Dependence) -> Array:
    """The covariance of √n times the mean of the features."""
    if dependence.kind == "model":
        matrix = moments.model_operator(params)
    elif dependence.kind == "cov":
        matrix = moments.sample_operator(params, dependence.centered)
    else:
        matrix = dependence.long_run(moments.features(params), moments.dates)
    return moments.inflation * matrix


def with_bandwidth(
    dependence: Dependence, moments: Moments, params: Array, scores: Array
) -> Dependence:
    """Settle an automatic bandwidth on the combinations `scores` of the features."""
    if dependence.kind != "hac" or dependence.maxlag is not None:
        return dependence
    series = moments.features(params) @ scores
    return dependence.with_maxlag(series, moments.dates, moments.overlap or 0)


def independent_rows(moments: Moments, dependence: Dependence) -> float:
    """About how many independent rows would estimate the operator as well."""
    if dependence.kind == "cluster":
        return dependence.clusters
    if dependence.kind == "hac":
        return moments.nobs / (1 + 2 * (dependence.maxlag or 0) / 3)
    return moments.nobs


def overstatement(weights: Weights, jacobian: Array) -> float:
    """The most by which the matrix formula overstates a standard error.

    It treats every direction as fully used, so it errs on the safe side when the
    information on a parameter lies in directions that α damps.
    """
    weighed = weights.root @ jacobian
    norms = np.linalg.norm(weighed, axis=0)
    if not norms.any():
        return 1.0
    used = norms > 1e-7 * norms.max()
    axes, singular, _ = np.linalg.svd(weighed[:, used] / norms[used], full_matrices=False)
    axes = axes[:, singular > 1e-9 * singular[0]]
    least = np.linalg.eigvalsh(axes.T @ (weights.shares[:, None] * axes))[0]
    return float(max(least, 1e-12) ** -0.5)


def automatic_alpha(
    moments: Moments, dependence: Dependence, spectrum: Spectrum, jacobian: Array
) -> float:
    """The default α.

    It starts from the model's rule of thumb, falls while it damps the directions that
    inform a parameter, and never admits more moments than the rows can weigh.
    """
    rows = independent_rows(moments, dependence)
    alpha = spectrum.absolute(Relative(moments.default_alpha(dependence.kind, rows)))
    squares = spectrum.values**2
    most = jacobian.shape[1] + rows / _ROWS_PER_MOMENT

    def too_many(alpha: float) -> bool:
        return not moments.finite and np.sum(squares / (squares + alpha)) > most

    while dependence.kind != "model" and too_many(alpha):
        alpha *= _GRID_RATIO
    for _ in range(24 if moments.finite else moments.alpha_steps):
        weights = spectrum.weights(alpha, "tikhonov")
        if overstatement(weights, jacobian) <= _TOLERATED_OVERSTATEMENT:
            break
        if too_many(alpha / _GRID_RATIO):
            break
        alpha /= _GRID_RATIO
    return alpha
