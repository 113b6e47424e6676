"""A shrunken model of the variance of a regression's errors, for feasible GLS.

log E|u| is a ridge regression on the scores of the variables and their kernel features. Each
row is predicted without itself, so that its weight does not depend on its own error.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array, RowSource, combined_columns, row_blocks, working_type
from sm_cgmm.core.continuum.scores import ScoreContinuum, scattered_rows
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.tuning.bandwidth import rough_maxlag
from sm_cgmm.tuning.variance_ridge import Ridge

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
# A smaller penalty says that the variance is curved. With so many rows for each term it then costs
# nothing to fit them all, and the estimate does not hang on a choice that was made on a few rows.
_STRAIGHT, _AMPLE_UNITS = 0.2, 5000
# Fitting k terms to a row's own error biases an estimate by about k / √n standard errors.
_NEGLIGIBLE_BIAS = 0.02
# A row that would have more leverage among the tuning rows is of a kind that they may miss.
_RARE = 0.02
# Or they do miss it, if the log of a variance among them is so far from that in the whole sample.
_UNLIKE = 0.5
# With this share of its rows at one value, the shape of a response changes with its mean.
_MASS_POINT = 0.2
_CLEAR_Z = 3.0


def variance_power(response: Array) -> int:
    """Absolute residuals resist outliers, but only squares give the variance of a count."""
    span = int(_MASS_POINT * len(response))
    # Equal values have the same last digits, and those are quicker to count.
    if np.bincount(response.astype(np.float32).view(np.uint32) & 0xFF).max() <= span:
        return 1
    ordered = np.sort(response)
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
        if excess > _CLEAR_Z * np.sqrt(2 * (squares @ squares - np.sum((values**2) ** 2))):
            return groups
    return units


def tuning_rows(continuum: ScoreContinuum, errors: Array, times: int = 1) -> Array | slice:
    """About `times` the usual number, whatever the order of the rows."""
    if len(errors) <= times * TUNING_ROWS:
        return slice(None)
    # The errors split rows with equal variables.
    keys = np.fmax(np.abs(errors), 0.0)
    keys *= 1e-2 / keys.mean()
    return scattered_rows(np.add(keys, continuum.radii, out=keys), times * TUNING_ROWS)


class Variances(NamedTuple):
    """What is left of a fitted variance model for the influence of each row."""

    ridge: Ridge
    surprises: Array
    #: The derivative of the log of each weight in the fitted logarithm.
    slopes: Array
    #: The derivative of each surprise in its error.
    responses: Array

    def sensitivities(self, influence: RowSource) -> RowSource:
        """How each row's surprise moves the estimate, through the weights of the others."""
        kind = self.slopes.dtype
        return self.ridge.transposed(
            lambda rows: np.multiply(influence(rows).T, self.slopes[rows], dtype=kind).T
        )


def _principal(gram: Array, linear: int) -> tuple[Array, Array]:
    """The turn to orthonormal axes, the `linear` ones first, and the prior variance of each."""
    head = np.linalg.inv(np.linalg.cholesky(gram[:linear, :linear] + 1e-10 * np.eye(linear))).T
    cross = head.T @ gram[:linear, linear:]
    variances, axes = np.linalg.eigh(gram[linear:, linear:] - cross.T @ cross)
    used = variances > max(1e-9, 1e-5 * variances[-1])
    tail = axes[:, used] / np.sqrt(variances[used])
    turn = np.block([[head, -head @ cross @ tail], [np.zeros((len(tail), linear)), tail]])
    return turn, np.r_[np.ones(linear), _CURVATURE * variances[used] / variances[-1]]


def _shares(priors: Array, penalty: float) -> Array:
    return np.r_[1.0, priors[1:] / (priors[1:] + penalty)]


def _leverage(squares: Array, weights: Array) -> Array:
    return np.minimum(squares * weights / len(weights), 0.9)


def _has_rare_rows(ridge: Ridge) -> bool:
    return bool(ridge.leverage.max() > _RARE * TUNING_ROWS / len(ridge.leverage))


def _first_fit(ridge: Ridge, sizes: Array) -> Array:
    """The coefficients, from those of a constant variance and with no groups left out."""
    return replace(ridge, groups=None).fit(sizes, np.zeros(len(ridge.shares)), _STEPS + 2)[0]


class VarianceModel:
    """Set up on the tuning `rows`; `weights` are sampling weights and `groups` units."""

    def __init__(
        self,
        continuum: ScoreContinuum,
        rows: Array | slice,
        weights: Array | None,
        groups: Array | None,
        power: int,
    ) -> None:
        self._continuum, self._rows, self._power, self._groups = continuum, rows, power, groups
        count, dimension = continuum.scores.shape
        self._kind, self._linear = working_type(count), 1 + dimension
        self._weights, self._sampled = np.broadcast_to(self._kind(1), count), weights is not None
        if weights is not None:
            self._weights = weights.astype(self._kind, copy=False)
        self._own = self._weights[rows] / self._weights[rows].mean()
        columns = continuum.design(rows, float)
        self._turn, self._priors = self._principal((columns.T * self._own) @ columns / len(columns))
        self._axes = combined_columns(columns, self._turn).astype(self._kind, copy=False)
        self._ridge: Ridge | None = None
        self._coefficients = np.empty(0)

    def _principal(self, gram: Array) -> tuple[Array, Array]:
        units = np.r_[np.ones(self._linear), np.full(self._continuum.size, self._continuum.unit)]
        turn, priors = _principal(gram * np.outer(units, units), self._linear)
        return turn * units[:, None], priors

    def _sizes(self, errors: Array) -> Array:
        sizes = np.abs(errors) if self._power == 1 else errors**2
        absent = np.isnan(sizes)
        sizes[absent] = 0.0
        sizes *= (len(sizes) - np.count_nonzero(absent)) / sizes.sum()
        sizes[absent] = 1.0
        return sizes.astype(self._kind, copy=False)

    @cached_property
    def _squares(self) -> Array:
        return self._axes**2

    def _on_tuning_rows(self, penalty: float, groups: Array | None) -> Ridge:
        shares, cap = _shares(self._priors, penalty), _OUTLIER * self._power
        leverage = _leverage(self._squares @ shares.astype(self._kind), self._own)
        identity = np.eye(len(shares))
        return Ridge(self._axes.__getitem__, identity, shares, self._own, groups, cap, leverage)

    def penalty(self, errors: Array) -> float:
        """By cross-validation; infinite for a constant variance. NaN marks an unknown error."""
        sizes, groups = self._sizes(errors[self._rows]), self._groups
        if groups is not None and not isinstance(self._rows, slice):
            groups = np.unique(groups[self._rows], return_inverse=True)[1]
        coefficients, losses = np.zeros(len(self._priors)), {}
        for penalty in (np.inf, *_PENALTIES):
            ridge = self._on_tuning_rows(penalty, groups)
            coefficients, _, apart, _ = ridge.fit(sizes, coefficients, _STEPS)
            losses[float(penalty)] = (self._own * (sizes * np.exp(-apart) + apart)).astype(float)
        if groups is not None:
            losses = {key: np.bincount(groups, loss) for key, loss in losses.items()}
        best = min(losses.values(), key=np.mean)
        chosen = next(
            penalty
            for penalty, loss in losses.items()
            if np.mean(loss - best) <= _SLACK * np.std(loss - best) / np.sqrt(len(best))
        )
        if isinstance(self._rows, slice) or np.isinf(chosen):
            return chosen
        units = len(errors) if self._groups is None else np.count_nonzero(np.bincount(self._groups))
        return self._for_more_units(chosen, len(best), int(units))

    def _for_more_units(self, penalty: float, seen: int, units: int) -> float:
        """A penalty that suits `seen` independent rows or groups is too large for more `units`."""
        least = float(_PENALTIES[-1])
        if penalty < _STRAIGHT and units > _AMPLE_UNITS * _shares(self._priors, least).sum():
            return least
        return max(penalty * (seen / units) ** 0.5, least)

    def _on_all_rows(self, errors: Array, penalty: float) -> tuple[Ridge, Array]:
        """The ridge, and coefficients to start from, which are those of the tuning rows."""
        ridge = self._on_tuning_rows(penalty, None)
        start = _first_fit(ridge, self._sizes(errors[self._rows]))
        if isinstance(self._rows, slice):
            return replace(ridge, groups=self._groups), start
        self._continuum.hold()
        columns, weights = partial(self._continuum.design, kind=self._kind), self._weights
        gram = np.zeros((len(self._turn),) * 2)
        for rows in row_blocks(len(errors), len(gram)):
            block = columns(rows)
            if self._sampled:
                block *= np.sqrt(weights[rows, None])
            gram += block.T @ block
        turn, priors = self._principal(gram / len(errors))
        shares = _shares(priors, penalty)
        leverage = _leverage(self._shrunken_squares(turn, shares), weights)
        ridge = Ridge(columns, turn, shares, weights, self._groups, ridge.cap, leverage)
        head = self._turn[:, : self._linear]
        if np.abs(np.log(np.linalg.eigvalsh(head.T @ gram @ head / len(errors)))).max() > _UNLIKE:
            # The tuning rows say nothing, or nonsense, about a kind of row that they lack.
            return ridge, _first_fit(ridge, self._sizes(errors))
        return ridge, turn.T @ gram @ self._turn @ start / len(errors)

    def _shrunken_squares(self, turn: Array, shares: Array) -> Array:
        scores, linear = self._continuum.scores, self._linear
        root = (turn * np.sqrt(shares)).astype(self._kind).T
        # The leverage of the curved terms is replaced by its mean where it cannot matter.
        rough = shares[linear:].sum() * self._weights.max() < _NEGLIGIBLE_BIAS * np.sqrt(
            len(scores)
        )
        squares = np.empty(len(scores), self._kind)
        for rows in row_blocks(len(scores), len(turn)):
            if rough:
                axes = root[:linear, :1] + root[:linear, 1:linear] @ scores[rows].T
            else:
                axes = root @ self._continuum.design(rows, self._kind).T
            squares[rows] = np.einsum("ij,ij->j", axes, axes)
        return squares + float(rough * shares[linear:].sum())

    def variances(self, errors: Array, penalty: float) -> tuple[Array, Variances]:
        """Each call starts from the fit of the one before."""
        # A large sample starts from the fit to its tuning rows, and needs fewer steps.
        steps = 1 if self._ridge is None else 2
        if self._ridge is None:
            self._ridge, self._coefficients = self._on_all_rows(errors, penalty)
        if isinstance(self._rows, slice) or _has_rare_rows(self._ridge):
            steps = _STEPS
        sizes = self._sizes(errors)
        self._coefficients, logs, apart, surprises = self._ridge.fit(
            sizes, self._coefficients, steps
        )
        ratios = sizes * np.exp(-logs)
        moving = (ratios < 1 + self._ridge.cap) & (np.abs(errors) > 0)
        responses = np.divide(self._power * ratios, errors, out=np.zeros_like(ratios), where=moving)
        fitted = np.exp(2 / self._power * apart)
        values = fitted + _FLOOR * np.median(fitted[self._rows])
        slopes = -2 / self._power * fitted / values
        return values.astype(float), Variances(self._ridge, surprises, slopes, responses)
