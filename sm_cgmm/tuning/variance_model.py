"""A shrunken model of the variance of a regression's errors, for feasible GLS.

log E|u| is a ridge regression on the scores of the variables and their kernel features. Each
row is predicted without itself, so that its weight does not depend on its own error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array, row_blocks, working_type
from sm_cgmm.core.continuum.scores import ScoreContinuum, scattered_rows
from sm_cgmm.core.operators.dependence import Dependence, cluster_indicator
from sm_cgmm.tuning.bandwidth import rough_maxlag

# The prior variance of the largest curved term, over that of a linear one.
_CURVATURE = 0.25
_PENALTIES = 10.0 ** np.arange(1, -3.6, -0.5)
# A larger penalty is taken while it predicts within this many standard errors of the best.
_SLACK = 0.5
# This share of the median variance is added to each, so that no few rows decide the fit.
_FLOOR = 0.03
# A row counts as at most this many times its expected size, times the power.
_OUTLIER = 6.0
_STEPS = 4
#: The second round starts from residuals that are accurate where the variance is small.
REWEIGHTING_ROUNDS = 2
#: The penalty is chosen on so many rows.
TUNING_ROWS = 20_000
# A term that is shrunk below this share is not computed for a large sample.
_NEGLIGIBLE = 0.02
# With this share of its rows at one value, the shape of a response changes with its mean.
_MASS_POINT = 0.2
_CLEAR_Z = 3.0


def variance_power(response: Array) -> int:
    """Absolute residuals resist outliers, but only squares give the variance of a count."""
    ordered, span = np.sort(response), int(_MASS_POINT * len(response))
    return 2 if (ordered[span:] == ordered[: len(ordered) - span]).any() else 1


def left_out_together(
    errors: Array, dependence: Dependence | None, units: Array | None
) -> Array | None:
    """The groups of rows that may not predict each other's variance.

    They are the fit's clusters, or blocks of dates, if the errors are clearly related within them.
    Otherwise they are the `units` of a fixed effect, whose residuals add up to zero.
    """
    if dependence is None:
        return units
    ways = dependence.groups, dependence.units, dependence.times
    blocks = np.arange(len(errors)) // (4 * rough_maxlag(len(errors)) + 1)
    groups = next((way for way in ways if way is not None), blocks)
    errors = np.nan_to_num(errors)
    for values in (errors, np.abs(errors)):
        values = values - values.mean()
        squares = np.bincount(groups, values**2)
        excess = np.sum(np.bincount(groups, values) ** 2 - squares)
        if excess > _CLEAR_Z * np.sqrt(2 * (squares @ squares - np.sum(values**4))):
            return groups
    return units


def tuning_rows(continuum: ScoreContinuum, errors: Array) -> Array | slice:
    if len(errors) <= TUNING_ROWS:
        return slice(None)
    # The errors split rows with equal variables.
    return scattered_rows(
        continuum.radii + 1e-2 * np.abs(errors) / np.abs(errors).mean(), TUNING_ROWS
    )


@dataclass(frozen=True)
class _Ridge:
    """`axes` are orthonormal under the `weights`, and the first is the constant."""

    axes: Array
    shares: Array
    weights: Array
    groups: Array | None
    power: int

    def coefficients(self, weighted: Array) -> Array:
        sums = weighted.T.astype(self.axes.dtype, copy=False) @ self.axes
        return (sums * self.shares / len(weighted)).T.astype(self.axes.dtype)

    @cached_property
    def leverage(self) -> Array:
        shares = self.shares.astype(self.axes.dtype)
        squares = np.concatenate(
            [self.axes[rows] ** 2 @ shares for rows in row_blocks(*self.axes.shape)]
        )
        return np.minimum(squares * self.weights / len(squares), 0.9)

    def fit(self, sizes: Array, logs: Array, steps: int) -> tuple[Array, Array, Array]:
        """The fitted logarithms, the same without each row's own part, and the surprises."""
        for _ in range(steps):
            working = logs + np.minimum(sizes * np.exp(-logs) - 1, _OUTLIER * self.power)
            logs = self.axes @ self.coefficients(working * self.weights)
        surprises = working - logs
        own = self.own_part(self.weights * surprises)
        return logs, logs - own / (1 - self._own_leverage), surprises

    def own_part(self, weighted: Array) -> Array:
        """What each row's own value, or those of its group, add to its fitted value."""
        if self.groups is None:
            return self.leverage * weighted / self.weights
        sums = cluster_indicator(self.groups).multiply(weighted) @ self.axes
        sums *= self.shares / len(weighted)
        blocks = row_blocks(*self.axes.shape)
        return np.concatenate(
            [np.einsum("ij,ij->i", self.axes[r], sums[self.groups[r]]) for r in blocks]
        )

    @cached_property
    def _own_leverage(self) -> Array:
        return self.leverage if self.groups is None else self.own_part(self.weights).clip(0, 0.9)


class Variances(NamedTuple):
    values: Array
    ridge: _Ridge
    surprises: Array
    #: The derivative of the log of each weight in the fitted logarithm.
    slopes: Array
    #: The derivative of each surprise in its error.
    responses: Array

    def sensitivities(self, influence: Array) -> Array:
        """How each row's surprise moves the estimate, through the weights of the others."""
        ridge = self.ridge
        moved = np.multiply(influence.T, self.slopes, dtype=ridge.axes.dtype)
        spread = ridge.coefficients(moved.T).T @ ridge.axes.T
        return ((spread - [ridge.own_part(row) for row in moved]) * ridge.weights).T


class VarianceModel:
    """Set up on the first residuals; `weights` are sampling weights and `groups` units."""

    def __init__(
        self,
        continuum: ScoreContinuum,
        rows: Array | slice,
        weights: Array | None,
        groups: Array | None,
        power: int,
    ) -> None:
        self._continuum, self._rows, self._power = continuum, rows, power
        self._groups = groups
        self._weights = np.ones(len(continuum.scores)) if weights is None else weights
        own = self._weights[rows] / self._weights[rows].mean()
        scores = continuum.scores[rows]
        columns = np.column_stack([np.ones(len(scores)), scores, continuum.columns(rows)])
        gram, linear = (columns.T * own) @ columns / len(own), 1 + scores.shape[1]
        ridge = 1e-10 * np.eye(linear)
        head = np.linalg.inv(np.linalg.cholesky(gram[:linear, :linear] + ridge)).T
        cross = head.T @ gram[:linear, linear:]
        variances, axes = np.linalg.eigh(gram[linear:, linear:] - cross.T @ cross)
        used = variances > max(1e-9, 1e-5 * variances[-1])
        tail = axes[:, used] / np.sqrt(variances[used])
        self._turn = np.block([[head, -head @ cross @ tail], [np.zeros((len(tail), linear)), tail]])
        self._priors = np.r_[np.ones(linear), _CURVATURE * variances[used] / variances[-1]]
        self._sample, self._own = columns @ self._turn, own
        self._ridge: _Ridge | None = None
        self._logs = np.empty(0)

    def _shares(self, penalty: float) -> Array:
        return np.r_[1.0, self._priors[1:] / (self._priors[1:] + penalty)]

    def _sizes(self, errors: Array) -> Array:
        sizes = np.abs(errors) ** self._power
        absent = np.isnan(sizes)
        return np.where(absent, 1.0, sizes / sizes[~absent].mean())

    def penalty(self, errors: Array) -> float:
        """By cross-validation; infinite for a constant variance. NaN marks an unknown error."""
        sizes = self._sizes(errors[self._rows])
        groups = None if self._groups is None else self._groups[self._rows]
        logs, losses = np.zeros(len(sizes)), {}
        for penalty in (np.inf, *_PENALTIES):
            ridge = _Ridge(self._sample, self._shares(penalty), self._own, groups, self._power)
            logs, apart, _ = ridge.fit(sizes, logs, _STEPS)
            losses[float(penalty)] = self._own * (sizes * np.exp(-apart) + apart)
        if groups is not None:
            losses = {key: np.bincount(groups, loss) for key, loss in losses.items()}
        best = min(losses.values(), key=np.mean)
        return next(
            penalty
            for penalty, loss in losses.items()
            if np.mean(loss - best) <= _SLACK * np.std(loss - best) / np.sqrt(len(best))
        )

    def _on_all_rows(self, errors: Array, penalty: float) -> tuple[_Ridge, Array]:
        """The ridge, and logarithms to start from, which are those fitted to the tuning rows."""
        shares, sizes = self._shares(penalty), self._sizes(errors[self._rows])
        ridge = _Ridge(self._sample, shares, self._own, None, self._power)
        logs = ridge.fit(sizes, np.zeros(len(sizes)), _STEPS + 2)[0]
        if isinstance(self._rows, slice):
            return replace(ridge, groups=self._groups), logs
        used, scores, kind = shares > _NEGLIGIBLE, self._continuum.scores, working_type(len(errors))
        turn, linear, weights = self._turn[:, used], 1 + scores.shape[1], self._weights.astype(kind)
        axes, gram = self._continuum.times(turn[linear:], kind).T, 0.0
        for rows in row_blocks(len(errors), len(axes)):
            axes[:, rows] += (turn[:1].T + turn[1:linear].T @ scores[rows].T).astype(kind)
            gram = gram + (axes[:, rows] * weights[rows]) @ axes[:, rows].T
        start = ((logs * self._own) @ self._sample[:, used] / len(logs)).astype(kind) @ axes
        # The axes of the tuning rows are only nearly orthonormal on all the rows.
        mend = np.linalg.inv(np.linalg.cholesky(gram / len(errors))).astype(kind)
        for rows in row_blocks(len(errors), len(axes)):
            axes[:, rows] = mend @ axes[:, rows]
        return _Ridge(axes.T, shares[used], weights, self._groups, self._power), start

    def variances(self, errors: Array, penalty: float) -> Variances:
        """Each call starts from the fit of the one before."""
        if self._ridge is None:
            self._ridge, self._logs = self._on_all_rows(errors, penalty)
        sizes = self._sizes(errors).astype(self._ridge.axes.dtype)
        steps = _STEPS if isinstance(self._rows, slice) else 2
        self._logs, apart, surprises = self._ridge.fit(sizes, self._logs, steps)
        ratios = sizes * np.exp(-self._logs)
        moving = (ratios < 1 + _OUTLIER * self._power) & (np.abs(errors) > 0)
        responses = np.divide(self._power * ratios, errors, out=np.zeros_like(ratios), where=moving)
        fitted = np.exp(2 / self._power * apart)
        values = (fitted + _FLOOR * np.median(fitted[self._rows])).astype(float)
        slopes = (-2 / self._power * fitted / values).astype(fitted.dtype)
        return Variances(values, self._ridge, surprises, slopes, responses)
