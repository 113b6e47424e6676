"""Robust centres and spreads, which put frequencies in the units of the data."""

import numpy as np
from scipy import special, stats

from sm_cgmm.numerics.arrays import Array, combined_columns

_NORMAL_QUARTILE = 0.6744897501960817
_COLLINEAR = 1e-9
#: A column that those before it shrink below this share of its length is a combination of them.
SPANNED = 1e-10
_SORTED_WHOLE = 5000


def median(values: Array) -> float:
    """`np.median` of a vector, whose overhead is most of its time on a short one."""
    count = len(values)
    if not 0 < count <= _SORTED_WHOLE:
        return float(np.median(values))
    ordered = np.sort(values)
    if np.isnan(ordered[-1]):
        return np.nan
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def ranks(values: Array) -> Array:
    """The ranks of a finite vector from 1, with ties at their average, as `rankdata` gives."""
    order = np.argsort(values)
    ordered = values[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    result = np.empty(len(values))
    result[order] = np.repeat((edges[:-1] + edges[1:] + 1) / 2, edges[1:] - edges[:-1])
    return result


def robust_spread(values: Array) -> float:
    """The median absolute deviation, in units of a normal standard deviation.

    Values equal to the median are left out, so that heavy ties cannot make it zero.
    """
    deviations = np.abs(values - median(values))
    deviations = deviations[deviations > 0]
    return median(deviations) / _NORMAL_QUARTILE if deviations.size else 0.0


def thinned(values: Array, size: int = 4000) -> Array:
    """At most `size` evenly spaced order statistics, enough for starting values."""
    if len(values) <= size:
        return values
    return np.sort(values)[((np.arange(size) + 0.5) * len(values) / size).astype(int)]


def robust_whitener(values: Array) -> Array:
    """A matrix A such that values @ A has unit robust spreads and no correlation."""
    spreads = np.array([robust_spread(column) for column in values.T])
    if len(spreads) == 1:
        return 1 / spreads[None]
    standard = (values - np.median(values, axis=0)) / spreads
    # Shrinking far rows towards the centre keeps the shape of heavy-tailed data.
    radius = np.linalg.norm(standard, axis=1, keepdims=True)
    reach = 3 * np.sqrt(len(spreads))
    shape = np.corrcoef(standard * reach / np.maximum(radius, reach), rowvar=False)
    variances, axes = np.linalg.eigh(shape)
    if not variances[0] > 1e-12:
        raise ValueError(
            "The columns of endog are linearly dependent, so they have no joint "
            "density. Drop the column that the others determine."
        )
    return (axes / np.sqrt(variances)) @ axes.T / spreads[:, None]


def column_lengths(values: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", values, values))


def whitener(values: Array) -> Array:
    """A matrix A such that values @ A has the identity as its mean square.

    Columns of zeros and collinear columns add no column to A.
    """
    norms = column_lengths(values) / np.sqrt(len(values))
    if not norms.any():
        return np.zeros((values.shape[1], 0))
    norms[norms == 0] = 1.0
    _, singular, axes = np.linalg.svd(np.linalg.qr(values / norms, mode="r"))
    rank = int(np.sum(singular > _COLLINEAR * singular[0]))
    return axes[:rank].T / singular[:rank] / norms[:, None] * np.sqrt(len(values))


def triangle(values: Array) -> Array:
    """The factor R of values = QR, for columns Q of unit length."""
    gram = values.T @ values
    norms = np.sqrt(np.diag(gram))
    # Columns that are far from collinear need no QR decomposition, which is slower.
    if len(norms) and norms.all() and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-5:
        return np.linalg.cholesky(gram).T
    return np.asarray(np.linalg.qr(values, mode="r"))


def orthonormalizer(values: Array) -> Array:
    """A matrix A such that values @ A has the identity as its mean square, by Gram and Schmidt.

    A column that is a combination of those before it adds no column to A.
    """
    whole = factor = triangle(values)
    norms = column_lengths(whole)
    kept = np.arange(len(norms))
    while len(
        spanned := np.flatnonzero(abs(np.diag(factor)) <= SPANNED * norms[kept][: len(factor)])
    ):
        kept = np.delete(kept, spanned[0])
        factor = np.asarray(np.linalg.qr(whole[:, kept], mode="r"))
    kept = kept[: len(factor)]
    result = np.zeros((len(norms), len(kept)))
    result[kept] = np.linalg.inv(factor[:, : len(kept)] / norms[kept]) / norms[kept, None]
    return result * np.sqrt(len(values))


def orthonormal(values: Array) -> Array:
    """Columns with the same span and the identity as their mean square."""
    return combined_columns(values, orthonormalizer(values))


def partialled(columns: Array, basis: Array) -> Array:
    """What is left of the columns after their regression on `orthonormal` ones."""
    return columns - combined_columns(basis, basis.T @ columns / len(basis))


def varying_columns(values: Array) -> Array:
    """Which columns vary by more than rounding error."""
    # The first rows settle nearly every column.
    varying = np.ptp(values[:64], axis=0) > 1e-12 * np.abs(values[:64]).max(axis=0)
    for place in np.flatnonzero(~varying):
        low, high = values[:, place].min(), values[:, place].max()
        varying[place] = high - low > 1e-14 * max(abs(low), abs(high))
    return varying


def normal_scores(values: Array) -> Array:
    """Each column replaced by the normal quantiles of its ranks."""
    return special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))


def robust_regression(outcome: Array, design: Array) -> Array:
    """Huber regression coefficients, consistent even for errors with no mean."""
    transform = whitener(design)
    basis = design @ transform
    coefficients = basis.T @ outcome / len(outcome)
    for _ in range(50):
        errors = outcome - basis @ coefficients
        spread = robust_spread(errors)
        if spread == 0:
            break
        weighted = basis * (spread / np.maximum(np.abs(errors), spread))[:, None]
        step = np.linalg.solve(weighted.T @ basis, weighted.T @ errors)
        coefficients += step
        if np.abs(step).max() < 1e-4 * spread:
            break
    return transform @ coefficients


def spans_constant(values: Array) -> bool:
    if (~varying_columns(values) & (values[0] != 0)).any():
        return True
    return bool(np.sum(orthonormal(values).mean(axis=0) ** 2) > 1 - 1e-10)


def centred(values: Array) -> Array:
    if values.flags.f_contiguous:
        return values - values.mean(axis=0)
    return values - np.ones(len(values)) @ values / len(values)


def is_dummy(column: Array) -> bool:
    if len(set(column[:50].tolist())) > 2:
        return False
    return bool(((column == column.min()) | (column == column.max())).all())
