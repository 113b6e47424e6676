"""The continuum of the excluded instruments, given the controls, and how far it enters a fit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.gmm.alpha import NO_CONTINUUM
from sm_cgmm.gmm.bandwidth import rough_maxlag
from sm_cgmm.gmm.dependence import Dependence, Independent, PanelSerial, Serial
from sm_cgmm.numerics.arrays import (
    Array,
    RowSource,
    chosen_columns,
    collected,
    combined_columns,
    mean_products,
    side_by_side,
)
from sm_cgmm.numerics.bases import Exponential
from sm_cgmm.numerics.scaling import (
    centred,
    column_lengths,
    is_dummy,
    orthonormal,
    partialled,
    spans_constant,
)
from sm_cgmm.regression.design import Regression, distinct_places, mapped_basis
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.variables import ScoreContinuum, written_effects

_GRID = 10.0 ** np.arange(-1, -9.1, -0.5)
# A smaller gain in information is not worth an estimate that differs from the classical one.
_LEAST_GAIN = 0.05
# The sum over the directions of the kernel is exact to this share of the largest.
_LEAST_VARIANCE = 1e-7
# The functions of a discrete control repeat each other.
_RIDGE = 1e-10
# How many functions there are of each control, and the highest power that is told for a power.
_FUNCTIONS, _DEGREE = 6, 5


def shares(variances: Array, alpha: float | Array) -> Array:
    return variances**2 / (variances**2 + alpha)


class Candidates:
    """The principal components of what the instruments and other columns leave of a kernel.

    `source` has those columns, then the `size` of the kernel. The `slopes` are the regression of
    the `targets` on the components, whose `variances` in the kernel fall.
    """

    def __init__(self, source: RowSource, size: int, targets: Array) -> None:
        self._source, self._count, width = source, len(targets), source(slice(1)).shape[1]
        gram = mean_products(lambda rows: side_by_side([source(rows), targets[rows]]), len(targets))
        given = width - size
        slopes = np.linalg.solve(
            gram[:given, :given] + _RIDGE * np.eye(given), gram[:given, given:width]
        )
        left = np.vstack([-slopes, np.eye(size)])
        variances, axes = np.linalg.eigh(left.T @ gram[:width, :width] @ left)
        order = np.flatnonzero(variances > _LEAST_VARIANCE)[::-1]
        self.variances = variances[order]
        self._turn = left @ axes[:, order] / np.sqrt(self.variances)
        self.slopes = self._turn.T @ gram[:width, width:]

    @classmethod
    def of(
        cls,
        continuum: ScoreContinuum | None,
        rows: RowMap,
        basis: Array,
        given: Sequence[ScoreContinuum] = (),
        targets: Array | None = None,
    ) -> "Candidates":
        """Beyond the instruments' `basis` and the continua that are `given`, after the `rows`."""
        targets = basis[:, :0] if targets is None else targets
        if continuum is None:
            return cls(basis[:, :0].__getitem__, 0, targets)
        continua = [*given, continuum]
        width = sum(each.size for each in continua)

        def plain(part: Any) -> Array:
            return side_by_side([each.columns(part) for each in continua])

        left = rows.demeaned(plain, width)
        return cls(
            lambda part: side_by_side([basis[part], rows.scaled(left(part), part)]),
            continuum.size,
            targets,
        )

    def columns(self, count: int | None = None) -> Array:
        """The first so many components, which are orthonormal."""
        turn = self._turn[:, :count]
        if not turn.size:
            return np.empty((self._count, 0))
        return collected(lambda rows: combined_columns(self._source(rows), turn), self._count)

    def gains(self, targets: Array, dependence: Dependence) -> Array:
        """For each α of the grid, the fit that it adds to the targets, less Schwarz's charge."""
        (count, width), used = targets.shape, shares(self.variances, _GRID[:, None])
        if not width or not len(self.variances):
            return np.zeros(len(_GRID))
        if isinstance(dependence, Serial) and dependence.maxlag is None:
            dependence = replace(
                dependence,
                maxlag=rough_maxlag(
                    dependence.span(count) if isinstance(dependence, PanelSerial) else count
                ),
            )
        columns = self.columns()
        noise = sum(np.diag(dependence.of_products(columns, each)) for each in targets.T)
        squared_t = width * count * np.sum(self.slopes**2, axis=1) / np.maximum(noise, 1e-300)
        return (2 * used - used**2) @ squared_t - width * np.log(count) * used.sum(axis=1)


def _base_controls(controls: Array) -> list[int]:
    """Those that are no dummy and no polynomial in another, whose centring must not matter."""
    places = [j for j, column in enumerate(controls.T) if not is_dummy(column)]
    for place in list(places) if len(places) > 1 else ():
        if place not in places:
            continue
        # Any rows show that a column is no polynomial, so the first few settle most.
        others = [j for j in places if j != place]
        for rows in (slice(200), slice(None)):
            if others:
                own, values = controls[rows, place], centred(controls[rows][:, others])
                powers = np.vander((own - own.mean()) / (np.ptp(own) or 1), _DEGREE + 1)
                left = column_lengths(partialled(values, orthonormal(powers)))
                others = list(compress(others, left <= 1e-6 * column_lengths(values)))
        places = [j for j in places if j not in others]
    return places


def _predictions(regression: Regression, equation: int, instruments: Array) -> Array:
    """Uncorrelated linear predictions of the instruments from the controls and the effects."""
    rows, whitened = regression.rows, orthonormal(centred(instruments))
    left = partialled(rows(whitened), regression.control_bases[equation])
    predicted = centred(whitened - (left if rows.scale is None else left / rows.scale[:, None]))
    variances, axes = np.linalg.eigh(predicted.T @ predicted / len(predicted))
    kept = variances > 1e-10
    # Rows with the same controls must stay tied.
    return (predicted @ (axes[:, kept] / np.sqrt(variances[kept]))).round(8)


def _functions_of_controls(
    regression: Regression, equation: int, instruments: Array
) -> list[ScoreContinuum]:
    """Smooth functions of the `_predictions`, and of each control alone."""
    controls = regression.controls(equation)
    predicted = _predictions(regression, equation, instruments)
    written = {place for places in written_effects(controls) for place in places}
    controls = chosen_columns(controls, [j for j in range(controls.shape[1]) if j not in written])
    each = [
        ScoreContinuum(controls[:, j : j + 1], most=_FUNCTIONS) for j in _base_controls(controls)
    ]
    return [ScoreContinuum(predicted), *each] if predicted.shape[1] else each


def spanned_instruments(regression: Regression, equation: int) -> list[int]:
    """The instruments that are no controls, but of which the controls and effects leave nothing."""
    listed = [j for j in regression.roles[equation].instruments if regression.varying[j]]
    new = distinct_places(regression.columns(listed), regression.controls(equation))
    places = [listed[j] for j in new]
    return list(compress(places, ~regression.beyond_controls(equation, places)[1]))


def excluded_continuum(
    regression: Regression, equation: int, targets: Array | None = None
) -> tuple[Candidates, float | None]:
    """What it has beyond the instruments and the functions of the controls, and its bandwidth.

    An instrument is often valid only given the controls. Its square then stands in for the square
    of a control, so each feature is taken less its prediction from them (Robinson 1988).
    """
    role, basis, rows = regression.roles[equation], regression.basis, regression.rows
    effects = written_effects(regression.conditioning, role.factors)
    places = sorted(
        set(role.excluded).difference(*effects, spanned_instruments(regression, equation))
    )
    values, own = regression.columns(places), regression.bases[equation]
    if not places or (len(places) == 1 and is_dummy(values[:, 0])):
        return Candidates.of(None, rows, own, targets=targets), None
    if not rows.effects and not spans_constant(listed := regression.columns(role.instruments)):
        own = mapped_basis(rows, np.c_[listed, np.ones(len(listed))])
    # A narrow kernel needs a longer series.
    most = basis.max_rank if basis.bandwidth or basis.max_rank < Exponential.max_rank else None
    continuum = ScoreContinuum(values, basis.bandwidth, most)
    given = _functions_of_controls(regression, equation, values)
    return Candidates.of(continuum, rows, own, given, targets), continuum.bandwidth


class Stage(NamedTuple):
    """The first stage of one equation, whose regressors are over the size of its errors."""

    #: The regression of the regressors on the instruments.
    fitted: Array
    #: What that leaves is orthonormal `targets` times these `loadings`.
    targets: Array
    loadings: Array

    @classmethod
    def of(cls, regressors: Array, basis: Array) -> "Stage":
        fitted = basis.T @ regressors / len(basis)
        left = regressors - combined_columns(basis, fitted)
        variances, axes = np.linalg.eigh(left.T @ left / len(left))
        moving = variances > 1e-10 * (np.sum(fitted**2) + variances[-1])
        roots, axes = np.sqrt(variances[moving]), axes[:, moving]
        return cls(fitted, combined_columns(left, axes / roots), (axes * roots).T)


def first_stage_alpha(
    stages: Sequence[Stage],
    found: Sequence[Candidates],
    lacking: int,
    dependence: Dependence | None,
) -> float:
    """The default α: the continuum enters as far as it helps to predict the regressors.

    The classical moments are `lacking` so many of identifying the model. Correlated rows make a
    chance fit look real, so under a `dependence` the gain must stand that too.
    """
    classical = np.sum([stage.fitted.T @ stage.fitted for stage in stages], axis=0)
    classical += (1e-13 * np.trace(classical) + 1e-300) * np.eye(len(classical))

    def is_worthwhile(alpha: float) -> bool:
        slopes = np.vstack(
            [
                np.sqrt(shares(c.variances, alpha))[:, None] * c.slopes @ s.loadings
                for s, c in zip(stages, found)
            ]
        )
        return np.trace(np.linalg.solve(classical, slopes.T @ slopes)) > _LEAST_GAIN

    def gains(dependence: Dependence) -> Array:
        return np.sum([c.gains(s.targets, dependence) for s, c in zip(stages, found)], axis=0)

    if not is_worthwhile(_GRID[-1]):
        return NO_CONTINUUM
    plain = gains(Independent())
    if lacking:
        counts = np.sum([shares(c.variances, _GRID[:, None]).sum(axis=1) for c in found], axis=0)
        allowed = (counts >= lacking - 0.1) | (_GRID == _GRID[-1])
    else:
        allowed = (plain > 0) & (dependence is None or gains(dependence) > 0)
    alpha = float(_GRID[np.where(allowed, plain, -np.inf).argmax()])
    return alpha if allowed.any() and is_worthwhile(alpha) else NO_CONTINUUM
