"""A shrunken model of the variance of a regression's errors, for feasible GLS.

log E|u| is a ridge regression on the scores of the variables and their kernel features. Each
row is predicted without itself, so that its weight does not depend on its own error.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.gmm.bandwidth import are_correlated, rough_maxlag
from sm_cgmm.gmm.dependence import Dependence
from sm_cgmm.numerics.arrays import (
    Array,
    RowSource,
    cluster_sums,
    combined_columns,
    mean_products,
    row_blocks,
)
from sm_cgmm.numerics.bases import spaced_rows
from sm_cgmm.numerics.scaling import centred
from sm_cgmm.regression.variables import Variables

# The prior variance of the largest curved term, over that of a linear one.
_CURVATURE = 0.25
#: The penalty is chosen on about so many rows at most.
TUNING_ROWS = 20_000
_PENALTIES = 10.0 ** np.arange(1, -3.6, -0.5)
# A larger penalty is taken while it predicts within this many standard errors of the best.
_SLACK = 0.5
# This share of the median variance, over √n, is added to each, so that no few rows decide the fit.
_FLOOR = 0.3
# A row counts as at most this many times its expected size, times the power, beyond that size.
_OUTLIER = 6.0
# The root mean square change in the fitted logarithms at which scoring stops. A row of high
# leverage converges last, and its weight can move a standard error.
_TOLERANCE, _MOST_STEPS = 1e-4, 100
# With this share of its rows at one value, the shape of a response changes with its mean.
_MASS_POINT = 0.2
# With fewer rows for each level, the residuals of a fixed effect mirror each other.
_ROWS_PER_LEVEL = 30


def variance_power(response: Array) -> int:
    """Absolute residuals resist outliers, but only squares give the variance of a count."""
    span, ordered = int(_MASS_POINT * len(response)), np.sort(response)
    return 2 if (ordered[span:] == ordered[: len(ordered) - span]).any() else 1


def _left_out_together(
    errors: Array, dependence: Dependence | None, variables: Variables
) -> Array | None:
    """The rows that may not predict each other's variance.

    They are the fit's clusters or stretches of dates, if the errors or their sizes are related
    within them, or else the levels of an effect that has few rows for each.
    """
    count, errors = len(errors), np.nan_to_num(errors)
    if dependence is not None:
        stretches = np.arange(count) // (4 * rough_maxlag(count) + 1)
        groups = next(iter(dependence.ways or dependence.keywords().values()), stretches)
        if are_correlated(centred(np.array([errors, np.abs(errors)]).T), groups):
            return groups
    return next((c for c in variables.effects if count < _ROWS_PER_LEVEL * (c.max() + 1)), None)


def _level_sizes(sizes: Array, levels: Array, groups: Array | None) -> Array:
    """The log of the mean size in each row's level, without the row or its group."""
    totals, counts = np.bincount(levels, sizes)[levels], np.bincount(levels)[levels]
    own: Array = sizes
    rows: Array = np.ones(1)
    if groups is not None:
        cells = np.unique(levels * (groups.max() + 1) + groups, return_inverse=True)[1]
        own, rows = np.bincount(cells, sizes)[cells], np.bincount(cells)[cells]
    # One more row, of the mean size, stands in where the level has no other.
    return np.log((totals - own + 1) / (counts - rows + 1))


def _tuning_rows(keys: Array) -> Array | slice:
    """All the rows of a small sample, or else some chosen by the fine digits of their keys."""
    if len(keys) <= TUNING_ROWS:
        return slice(None)
    digits = keys * (9973 / keys.mean()) % 1
    rows = np.flatnonzero(digits < TUNING_ROWS / len(keys))
    # Tied keys would be taken all or none.
    distinct = len(np.unique(digits[rows].round(9))) > 0.8 * max(TUNING_ROWS, len(rows))
    return rows if distinct else spaced_rows(keys, TUNING_ROWS)


class _Ridge:
    """A gamma regression with a log link on a `design`, whose first columns are `linear`."""

    def __init__(
        self, design: RowSource, linear: int, weights: Array, groups: Array | None, power: int
    ) -> None:
        self.weights, self.groups, self.cap = weights / weights.sum(), groups, _OUTLIER * power
        self.design, roots = design, np.sqrt(weights / weights.mean())
        self._gram = gram = mean_products(
            lambda rows: (design(rows).T * roots[rows]).T, len(weights)
        )
        head = np.linalg.inv(np.linalg.cholesky(gram[:linear, :linear] + 1e-10 * np.eye(linear))).T
        cross = head.T @ gram[:linear, linear:]
        variances, axes = np.linalg.eigh(gram[linear:, linear:] - cross.T @ cross)
        variances, axes = variances[variances > 1e-7], axes[:, variances > 1e-7]
        tail = axes / np.sqrt(variances)
        # The turn to orthonormal axes, and the prior variance of the coefficient of each.
        self._turn = np.block([[head, -head @ cross @ tail], [np.zeros((len(tail), linear)), tail]])
        self._priors = np.r_[np.ones(linear), _CURVATURE * variances / variances.max(initial=1e-7)]

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks(len(self.weights), len(self._turn), 2048):
            yield rows, self.design(rows)

    def penalise(self, penalty: float) -> None:
        root = self._turn * np.sqrt(np.r_[1.0, self._priors[1:] / (self._priors[1:] + penalty)])
        #: What takes the weighted products of some values with the design to their coefficients.
        self.solver = root @ root.T
        if self.groups is None:
            parts = (combined_columns(block, root) for _, block in self.blocks())
            self._squares = np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])
        self._leverage = self.own_part(self.weights).clip(0, 0.9)

    def own_part(self, weighted: Array) -> Array:
        """What the values of each row, or of its group, add to its fitted value."""
        groups = self.groups
        if groups is None:
            return self._squares * weighted
        sums = cluster_sums(lambda r: self.design(r) * weighted[r, None], groups)
        sums = sums @ self.solver
        return np.concatenate(
            [np.einsum("ij,ij->i", block, sums[groups[r]]) for r, block in self.blocks()]
        )

    def fit(self, sizes: Array, slopes: Array) -> tuple[Array, Array, Array, Array]:
        """By scoring: the slopes, the logs, those without a row's own part, and the residuals."""
        logs, working = np.empty((2, len(sizes)))
        for _ in range(_MOST_STEPS):
            sums = np.zeros(len(slopes))
            for rows, block in self.blocks():
                logs[rows] = fitted = block @ slopes
                working[rows] = np.minimum(sizes[rows] * np.exp(-fitted) - 1, self.cap)
                sums += (self.weights[rows] * (fitted + working[rows])) @ block
            change = self.solver @ sums - slopes
            if change @ self._gram @ change < _TOLERANCE**2:
                break
            slopes = slopes + change
        own = self.own_part(working * self.weights)
        own /= 1 - self._leverage
        return slopes, logs, np.subtract(logs, own, out=own), working


class Variances(NamedTuple):
    """Fitted variances, with what the influence of each row on the others' weights needs."""

    values: Array
    ridge: _Ridge
    surprises: Array
    #: The derivative of the log of each weight in the fitted logarithm.
    slopes: Array
    #: The derivative of each surprise in its error.
    responses: Array

    def sensitivities(self, instruments: Array, errors: Array) -> Array:
        """How each row's surprise moves the sums of the moments, through the others' weights."""
        ridge, pulls = self.ridge, instruments.T * (errors * self.slopes)
        slopes = (
            np.sum([pulls[:, rows] @ block for rows, block in ridge.blocks()], axis=0)
            @ ridge.solver
        )
        for pull in pulls:
            pull[:] = ridge.own_part(pull)
        for rows, block in ridge.blocks():
            pulls[:, rows] = (slopes @ block.T - pulls[:, rows]) * ridge.weights[rows]
        return pulls.T


class VarianceModel:
    """That of one equation, with the `penalty` that cross-validation takes on these `errors`.

    NaN marks an unknown error. `weights` are sampling weights. An infinite penalty is a constant.
    """

    def __init__(
        self,
        variables: Variables,
        errors: Array,
        response: Array,
        weights: Array | None,
        dependence: Dependence | None,
    ) -> None:
        count, self._power = len(errors), variance_power(response)
        self._continuum = variables.continuum
        self._weights = np.broadcast_to(1.0, count) if weights is None else weights
        self._groups = _left_out_together(errors, dependence, variables)
        sizes = self._sizes(errors)
        levels = [
            _level_sizes(sizes, codes, self._groups)
            for codes in variables.effects
            if count >= _ROWS_PER_LEVEL * (codes.max() + 1)
        ]
        scores: Any = [] if self._continuum is None else self._continuum.scores.T
        self._linear = [np.broadcast_to(1.0, count), *scores, *levels]
        self._ridge: _Ridge | None = None
        self.penalty = self._cross_validated(sizes) if len(self._linear) > 1 else np.inf

    def _sizes(self, errors: Array) -> Array:
        sizes = np.abs(errors) ** self._power
        return np.nan_to_num(sizes / np.nanmean(sizes), copy=False, nan=1.0)

    def _design(self, rows: Any) -> Array:
        parts = [column[rows] for column in self._linear]
        return self._continuum.columns(rows, parts) if self._continuum else np.array(parts).T

    def _cross_validated(self, sizes: Array) -> float:
        rows = _tuning_rows(sizes + sum(column**2 for column in self._linear))
        groups = (
            None if self._groups is None else np.unique(self._groups[rows], return_inverse=True)[1]
        )
        design, sizes, losses, found = self._design(rows), sizes[rows], {}, {}
        ridge = _Ridge(
            design.__getitem__, len(self._linear), self._weights[rows], groups, self._power
        )
        slopes = np.zeros(design.shape[1])
        for penalty in (np.inf, *_PENALTIES.tolist()):
            ridge.penalise(penalty)
            slopes, _, apart, _ = ridge.fit(sizes, slopes)
            loss = ridge.weights * (sizes * np.exp(-apart) + apart)
            losses[penalty] = loss if ridge.groups is None else np.bincount(ridge.groups, loss)
            found[penalty] = slopes
        best = min(losses.values(), key=np.mean)
        chosen = next(
            penalty
            for penalty, loss in losses.items()
            if np.mean(loss - best) <= _SLACK * np.std(loss - best) / np.sqrt(len(best))
        )
        self._slopes = found[chosen]
        # The same prior takes a smaller penalty beside more rows, or more groups.
        units = (
            len(self._weights)
            if self._groups is None
            else np.count_nonzero(np.bincount(self._groups))
        )
        return chosen * len(best) / units

    def variances(self, errors: Array) -> Variances:
        """Each call starts from the fit of the one before."""
        if self._ridge is None:
            self._ridge = _Ridge(
                self._design, len(self._linear), self._weights, self._groups, self._power
            )
            self._ridge.penalise(self.penalty)
        sizes = self._sizes(errors)
        self._slopes, logs, apart, surprises = self._ridge.fit(sizes, self._slopes)
        sizes *= np.exp(-logs)
        moving = (sizes < 1 + self._ridge.cap) & (np.abs(errors) > 0)
        responses = np.divide(self._power * sizes, errors, out=np.zeros_like(sizes), where=moving)
        fitted = np.exp(2 / self._power * apart)
        values = fitted + _FLOOR * np.median(fitted) / np.sqrt(len(fitted))
        return Variances(
            values, self._ridge, surprises, -2 / self._power * fitted / values, responses
        )
