"""Normal mixtures by the EM algorithm, as starting values for any mixture."""

from typing import NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.scaling import robust_spread

_MOST_STEPS, _LEAST_GAIN = 200, 1e-2
# The likelihood is infinite where a component sits on one value, so each keeps this share of
# the robust scale and the weight of this many observations.
_LEAST_SCALE, _LEAST_COUNT = 0.02, 3


class NormalFit(NamedTuple):
    log_likelihood: float
    weights: Array
    #: A row of mean and standard deviation for each component.
    components: Array
    #: The most probable component of each observation.
    labels: Array


def _climbed(data: Array, shares: Array, least_scale: float) -> NormalFit | None:
    """From the `shares` (components, n) that the components have in each observation."""
    value = -np.inf
    for _ in range(_MOST_STEPS):
        counts = shares.sum(axis=1)
        if counts.min() < _LEAST_COUNT:
            return None
        means = shares @ data / counts
        squares = (data - means[:, None]) ** 2
        variances = np.sum(shares * squares, axis=1) / counts + least_scale**2
        logs = np.log(counts / np.sqrt(variances))[:, None] - squares / (2 * variances[:, None])
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        totals = shares.sum(axis=0)
        shares /= totals
        before, value = value, float(np.sum(top + np.log(totals)))
        if value - before < _LEAST_GAIN:
            break
    components = np.column_stack([means, np.sqrt(variances)])
    return NormalFit(value, counts / len(data), components, shares.argmax(axis=0))


def _same(first: NormalFit, second: NormalFit) -> bool:
    ours, theirs = (np.sort(fit.components, axis=0) for fit in (first, second))
    return bool((np.abs(ours - theirs) < 0.25 * ours[:, 1].min()).all())


def normal_mixtures(data: Array, partitions: list[Array], count: int) -> list[NormalFit]:
    """The distinct maxima that these partitions of the data lead to, the highest first."""
    least, fits = _LEAST_SCALE * robust_spread(data), list[NormalFit]()
    for labels in partitions:
        fit = _climbed(data, np.eye(count)[:, labels], least)
        if fit and not any(_same(fit, other) for other in fits):
            fits.append(fit)
    return sorted(fits, key=lambda fit: -fit.log_likelihood)
