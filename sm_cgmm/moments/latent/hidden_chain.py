"""The long-run covariance of products over lags, when the hidden state is a Gaussian AR(1).

Given the state, the observations are independent, so every moment is an integral of
functions of the state at up to four dates. The Hermite polynomial of degree j has
autocorrelation ρ^(jk) at lag k (Mehler's formula), so with geometric weights on the lags
each sum over dates is a geometric series.
"""

import numpy as np
from scipy import linalg

from sm_cgmm.core.arrays import Array

_DEGREES = 40
#: Gauss-Hermite nodes, and the orthonormal polynomials (rows) times the roots of the weights.
STATES, _POLYNOMIALS = linalg.eigh_tridiagonal(np.zeros(_DEGREES), np.sqrt(np.arange(1, _DEGREES)))
_ROOTS = _POLYNOMIALS[0]


def hermite_coefficients(values: Array) -> Array:
    """The expansions of functions given at `STATES`, along the last axis."""
    return (values * _ROOTS) @ _POLYNOMIALS.T


def _times(values: Array, expansion: Array) -> Array:
    """The expansion of a function given at `STATES` times one given by its expansion."""
    product = values * (expansion @ _POLYNOMIALS)
    return (product.reshape(-1, _DEGREES) @ _POLYNOMIALS.T).reshape(product.shape)


def eigenvalues(persistence: float) -> Array:
    """The autocorrelation at lag one of each polynomial."""
    return persistence ** np.arange(_DEGREES)


def _geometric(ratio: Array) -> Array:
    return ratio / (1 - ratio)


def long_run_covariance(
    single: Array, double: Array, persistence: float, past: Array, decays: Array, nobs: int
) -> Array:
    """The long-run covariance of the products g_a(t) S_i(t), with axes (a, i, a, i).

    S_i(t) = (1 − d) Σ_k d^(k−1) g_b(t − k), with d = `decays[i]` and b = `past[i]`.
    `single` (a, states) is the mean of each g_a given the state, and `double`
    (a, a, states) that of each product of two at one date.
    """
    rho, gain = eigenvalues(persistence), (1 - decays) / decays
    now, both = hermite_coefficients(single), hermite_coefficients(double)
    carried = _geometric(np.outer(decays, rho))
    # The means of S_i(t), and of S_i(t) S_j(t), given the state at t.
    sums = gain[:, None] * carried * now[past]
    mixed = gain[:, None] * _times(single[past], sums[:, None])
    tied = np.outer(gain, gain)[..., None] * both[np.ix_(past, past)]
    pairs = _geometric(np.outer(decays, decays)[..., None] * rho)
    pairs = pairs * (tied + mixed + mixed.swapaxes(0, 1))
    means = now @ sums.T
    same_date = np.einsum("ack,ijk->aicj", both, pairs, optimize=True)
    same_date -= np.multiply.outer(means, means)
    # No memory outlasts the sample, which keeps the sum finite at a unit root.
    forgetting = np.r_[0.0, _geometric(rho[1:] * (1 - 2 / nobs))]
    # A later product's own past date lies before, at or after the date of the earlier one.
    before = _times(single[:, None, None], pairs)
    at = _times(double[:, None, past], sums[:, None])
    after = _times(single[past], (forgetting * _times(single[:, None], sums))[:, :, None])
    later = (carried * (before + gain[:, None] * (at + after))) @ now.T
    overlap = now @ (sums * (1 + carried)).T
    later = later.swapaxes(2, 3) - np.multiply.outer(means, overlap)
    return same_date + later + later.transpose(2, 3, 0, 1)
