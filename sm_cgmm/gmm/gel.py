"""C-CUE, C-EL and C-ET: their criteria, and the search from the CGMM fit that settles α."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from sm_cgmm.gmm import cgmm
from sm_cgmm.gmm.cgmm import Minimum, search_failure
from sm_cgmm.gmm.dependence import Homoskedastic, Implied
from sm_cgmm.gmm.multiplier import (
    Divergence,
    MultiplierSolver,
    Smoother,
    Tilt,
    empirical_likelihood,
    exponential_tilting,
    quadratic,
)
from sm_cgmm.gmm.options import Options
from sm_cgmm.numerics import checks, solvers
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space, inside
from sm_cgmm.numerics.regularization import Spectrum, Weights
from sm_cgmm.numerics.solvers import Solution, Stopping

Differential = Callable[[Array], float]

# A variance of this many times √α lets all but a millionth of a moment through.
_HEAVY = 1e3
_NEGLIGIBLE_SHARE = 1e-12
_RATIO_STEP = 1e-5


class Criterion(ABC):
    """A smooth criterion that is about n g'Wg near the CGMM estimate `start`."""

    def __init__(self, start: Minimum, divergence: Divergence) -> None:
        assert start.weights is not None
        self.moments, self.operator, self.weights = (start.moments, start.operator, start.weights)
        self.divergence, self._form = divergence, start.weights
        moments = self.moments
        self.smoother = Smoother(self.operator, moments.nobs, moments.inflation)
        #: Turns the mean of ρ into a statistic on the scale of n g'Wg.
        self.factor = 2 * moments.nobs / self.smoother.gain**2
        if moments.imagined_rows is not None:
            self.factor *= 1 + 2 * len(moments.imagined_rows) / self.smoother.count

    @abstractmethod
    def value(self, params: Array) -> float:
        """The criterion; infinite where it is not defined."""

    @abstractmethod
    def differential(self, params: Array) -> Differential:
        """A cheap function with the same gradient as the criterion at `params`."""

    @abstractmethod
    def tilt(self, params: Array) -> Tilt | None:
        """The multiplier on the smoothed rows."""

    def rows(self, params: Array) -> Array:
        rows, padding = (
            self.smoother.rows(self.moments.features(params)),
            self.moments.imagined_rows,
        )
        if padding is None:
            return rows
        # With both signs they add to the variance and not to the mean.
        padding = padding * np.sqrt(len(rows) / (2 * self.moments.nobs))
        return np.vstack([rows, padding, -padding])

    def spectrum(self, params: Array) -> Spectrum:
        return self.moments.spectrum(params, self.operator)

    def weights_at(self, params: Array) -> Weights:
        """W(θ), for the α of the start. A cut-off keeps its number of directions."""
        spectrum = self.spectrum(params)
        alpha, kept = self.weights.alpha, int(np.sum(self.weights.inverse > 0))
        if self.weights.regularization == "tikhonov":
            return spectrum.weights(alpha, "tikhonov")
        inverse = np.where(np.arange(len(spectrum.values)) < kept, 1 / spectrum.values, 0.0)
        return Weights(spectrum, inverse, alpha, "cutoff")

    def through_weights(self, weights: Weights, left: Array, right: Array) -> Differential:
        """A function with the gradient of left'W(θ) right, through the operator alone."""
        effect = weights.slopes(left, right)
        return lambda params: float(np.vdot(effect, self.moments.operator(params, self.operator)))

    def through_rows(self, row_weights: Array, directions: Array) -> Differential:
        """A function with the gradient of the sum of (row_weights @ directions) × rows."""
        return self.moments.contraction(
            self.smoother.adjoint(row_weights[: self.smoother.count]) @ directions
        )

    def gradient(self, space: Space, point: Array) -> Array:
        # These functions are at most quadratic in the features, so the step can be wide.
        step = 1e-2 if self.moments.linear else self.moments.step ** (2 / 3)
        return space.derivative(self.differential(space.params(point)), point, step)

    def row_values(self, params: Array) -> Array:
        """Each row's influence on the criterion over n: by its ρ, and by moving the multiplier."""
        tilt, smoother = self.tilt(params), self.smoother
        if tilt is None:
            return np.full(self.moments.nobs, np.nan)
        values = tilt.rho[0] + tilt.rho[1] * (tilt.rows @ self.weights.apply(tilt.gradient))
        return smoother.by_observation(values[: smoother.count]) * self.factor / len(values)

    def minimizer(self, space: Space, point: Array, stopping: Stopping) -> Solution:
        moments = self.moments
        if not len(point):
            value = self.value(space.params(point))
            return Solution(point, value, bool(np.isfinite(value)), 0)
        jacobian = moments.jacobian(space, point, moments.mean(space.params(point)))
        return solvers.minimize(
            lambda point: self.value(space.params(point)),
            lambda point: self.gradient(space, point),
            np.sqrt(moments.nobs) * self._form.root @ jacobian,
            point,
            space,
            replace(stopping, floor=1e-3),
        )


class _Updated(Criterion):
    """Remembers W(θ) for the gradient that follows a value."""

    _latest: tuple[bytes, Weights | None] | None = None

    def current(self, params: Array) -> Weights | None:
        if self._latest is None or self._latest[0] != params.tobytes():
            try:
                self._latest = params.tobytes(), self.weights_at(params)
            except np.linalg.LinAlgError:
                self._latest = params.tobytes(), None
        return self._latest[1]


class ContinuousUpdating(_Updated):
    """n g(θ)'W(θ)g(θ)."""

    def value(self, params: Array) -> float:
        weights = self.current(params)
        if weights is None:
            return np.inf
        return self.moments.nobs * float(np.sum((weights.root @ self.moments.mean(params)) ** 2))

    def differential(self, params: Array) -> Differential:
        weights, mean = self.current(params), self.moments.mean(params)
        assert weights is not None
        direction, indirect = weights.apply(mean), self.through_weights(weights, mean, mean)
        return lambda p: self.moments.nobs * (2 * direction @ self.moments.mean(p) + indirect(p))

    def _resolved(self, params: Array) -> tuple[Array, Array, Array]:
        """R g for the resolvent R, its product with each row, and that of the row's neighbours."""
        weights, moments = self.current(params), self.moments
        if weights is None:
            raise np.linalg.LinAlgError("The covariance operator is not finite.")
        direction = weights.resolved(moments.mean(params))
        own = moments.features_times(params, direction[:, None])
        return direction, own[:, 0], self.operator.partners(own)[1][:, 0]

    def gradient(self, space: Space, point: Array) -> Array:
        moments, params = self.moments, space.params(point)
        simple = (
            not isinstance(self.operator, Implied) and self.weights.regularization == "tikhonov"
        )
        if not (simple and moments.of_errors and moments.classical):
            return super().gradient(space, point)
        direction, _, near = self._resolved(params)
        slopes = moments.weighted_jacobian(space, point, 1 - near)
        return 2 * moments.nobs * (direction @ slopes).real

    def row_values(self, params: Array) -> Array:
        direction, own, near = self._resolved(params)
        if isinstance(self.operator, Implied):
            rows = self.moments.implied_rows(params, direction[:, None], direction)
            return 2 * own.real - np.ravel(rows)
        centred = own - own.mean() * self.operator.centered
        return (2 * own - self.moments.inflation * centred * near).real

    def tilt(self, params: Array) -> Tilt | None:
        weights = self.current(params)
        if weights is None:
            return None
        multiplier = -self.smoother.gain * weights.apply(self.moments.mean(params))
        return Tilt.at(self.rows(params), multiplier, self.divergence)


class VarianceRatio(ContinuousUpdating):
    """Continuous updating under a constant variance: LIML, n u'Pu / u'u.

    α acts on residuals of the size that they have at the start, so that P stays as it is
    (Carrasco and Tchuente 2015).
    """

    def __init__(self, start: Minimum, divergence: Divergence) -> None:
        super().__init__(start, divergence)
        self._at_start = self._sizes((start.before or start).params)

    def _sizes(self, params: Array) -> Array:
        squares = np.mean(self.moments.residuals(params) ** 2, axis=0)
        return self.moments.products.by_feature(np.sqrt(squares))

    def spectrum(self, params: Array) -> Spectrum:
        factors = self._at_start / self._sizes(params)
        operator = self.moments.operator(params, self.operator) * np.outer(factors, factors)
        spectrum = Spectrum.of(operator, self.moments.classical)
        return replace(spectrum, vectors=factors[:, None] * spectrum.vectors)

    def gradient(self, space: Space, point: Array) -> Array:
        moments, params = self.moments, space.params(point)
        weights, mean, here = self.current(params), moments.mean(params), self._sizes(params)
        assert weights is not None
        direction, effect = 2 * weights.apply(mean), weights.slopes(mean, mean)

        def near(params: Array) -> float:
            ratio, operator = here / self._sizes(params), moments.operator(params, self.operator)
            return direction @ (ratio * moments.mean(params)) + ratio @ (effect * operator) @ ratio

        return moments.nobs * space.derivative(near, point, _RATIO_STEP)

    def _forms(self, space: Space, point: Array, weights: Weights) -> tuple[Array, Array] | None:
        """The ratio's two quadratic forms in (1, step), if there is one equation."""
        moments, params = self.moments, space.params(point)
        errors = moments.residuals(params)
        if errors.shape[1] > 1 or not len(point):
            return None
        slopes = space.derivative(moments.residuals, point, moments.step ** (2 / 3))[:, 0]
        means = np.column_stack([moments.mean(params), moments.jacobian(space, point)])
        top, bottom = weights.root @ means, np.hstack([errors, slopes]) / np.linalg.norm(errors)
        return top.T @ top, bottom.T @ bottom

    def minimizer(self, space: Space, point: Array, stopping: Stopping) -> Solution:
        # With weak instruments a descent may leave for infinity, where an eigenvector does not.
        forms = self._forms(space, point, self.weights) if self.moments.linear else None
        if forms is not None:
            vector = linalg.eigh(*forms, subset_by_index=(0, 0))[1][:, 0]
            point = inside(space, point + vector[1:] / vector[0])
        return super().minimizer(space, point, stopping)

    def stretch(self, space: Space, point: Array, weights: Weights) -> Array | None:
        """That of the k-class formula, with X'(I − κM)X in place of X'PX."""
        if (forms := self._forms(space, point, weights)) is None:
            return None
        (top, bottom), ratio = forms, forms[0][0, 0]
        return (1 - ratio) * np.linalg.solve((top - ratio * bottom)[1:, 1:], top[1:, 1:])


class Taylor(_Updated):
    """The criterion at λ = −W g(θ), with W held or, if `continuous`, taken at θ."""

    def __init__(self, start: Minimum, divergence: Divergence, continuous: bool) -> None:
        super().__init__(start, divergence)
        self.continuous, self._form = continuous, self.weights.second_order()

    def current(self, params: Array) -> Weights | None:
        return super().current(params) if self.continuous else self.weights

    def tilt(self, params: Array) -> Tilt | None:
        weights, rows = self.current(params), self.rows(params)
        if weights is None:
            return None
        return Tilt.at(rows, -weights.apply(rows.mean(axis=0)), self.divergence)

    def value(self, params: Array) -> float:
        tilt = self.tilt(params)
        # Far from the estimate λ overshoots and the value turns negative: no true minimum.
        usable = tilt is not None and tilt.value > -1e-12
        return self.factor * tilt.value if tilt is not None and usable else np.inf

    def differential(self, params: Array) -> Differential:
        tilt, weights = self.tilt(params), self.current(params)
        assert tilt is not None and weights is not None
        count = len(tilt.rows)
        direct = self.through_rows(
            np.column_stack([tilt.rho[1], np.ones(count)]) / count,
            np.array([tilt.multiplier, -weights.apply(tilt.gradient)]),
        )
        if not self.continuous:
            return lambda p: self.factor * direct(p)
        indirect = self.through_weights(weights, tilt.gradient, tilt.rows.mean(axis=0))
        return lambda p: self.factor * (direct(p) - indirect(p))


def with_heavy_block(weights: Weights) -> tuple[Array, float]:
    """Axes on which the classical moments are too large for α to matter, and that α."""
    spectrum, size = weights.spectrum, weights.spectrum.undamped
    used = weights.shares > _NEGLIGIBLE_SHARE
    if weights.alpha == 0 or not used[size:].any():
        return spectrum.vectors[:, used] / np.sqrt(spectrum.values[used]), 0.0
    factors = np.ones(len(used))
    factors[:size] = np.sqrt(_HEAVY * np.sqrt(weights.alpha) / spectrum.values[:size])
    return (spectrum.vectors * factors)[:, used], weights.alpha


class GaussNewton(Criterion):
    """The criterion at the multiplier that the regularised Gauss-Newton iteration finds.

    A spectral cut-off solves the classical problem on the directions kept at the start.
    """

    def __init__(self, start: Minimum, divergence: Divergence) -> None:
        super().__init__(start, divergence)
        weights = self.weights
        self._form, self._axes = weights.second_order(), None
        first = -self.smoother.gain * weights.apply(self.moments.mean(start.params))
        alpha = weights.alpha
        if weights.regularization == "cutoff":
            self._axes = weights.spectrum.vectors[:, weights.inverse > 0]
            alpha = 0.0
        elif weights.spectrum.undamped:
            self._axes, alpha = with_heavy_block(weights)
        if self._axes is not None:
            first = np.linalg.lstsq(self._axes, first, rcond=None)[0]
        self._solver = MultiplierSolver(divergence, alpha, first)
        self._latest: tuple[bytes, Tilt | None] | None = None

    def _solved(self, params: Array) -> Tilt | None:
        if self._latest is None or self._latest[0] != params.tobytes():
            rows = self.rows(params)
            rows = rows if self._axes is None else rows @ self._axes
            self._latest = params.tobytes(), self._solver.solve(rows)
        return self._latest[1]

    def tilt(self, params: Array) -> Tilt | None:
        tilt = self._solved(params)
        if tilt is None or self._axes is None:
            return tilt
        return Tilt.at(self.rows(params), self._axes @ tilt.multiplier, self.divergence)

    def value(self, params: Array) -> float:
        tilt = self._solved(params)
        return np.inf if tilt is None else self.factor * tilt.value

    def differential(self, params: Array) -> Differential:
        tilt = self._solved(params)
        if tilt is None:
            return lambda params: np.nan
        row_weights, directions = self._solver.cotangent(tilt)
        if self._axes is not None:
            directions = directions @ self._axes.T
        return self.through_rows(row_weights * (self.factor / len(row_weights)), directions)


DIVERGENCES = {"cue": quadratic, "el": empirical_likelihood, "et": exponential_tilting}
_OUTSIDE_HULL = (
    "zero is outside the convex hull of the moments, or so near its edge that the inner "
    "problem has no solution: no reweighting of the sample makes the model true. Check the "
    "model with CGMM's overidentification test, or use fewer moments or a larger alpha"
)


def _probabilities(masses: Array) -> Array:
    """Continuous updating allows negative masses; all then shrink until the least is zero."""
    masses = masses - min(masses.min(), 0)
    return masses / masses.sum()


def _minimized(start: Minimum, criterion: Criterion, options: Options) -> Minimum:
    found = criterion.minimizer(start.space, start.point, options.stopping)
    params = start.space.params(found.point)
    tilt = criterion.tilt(params)
    if tilt is None or not np.isfinite(found.value):
        at = checks.format_params(start.moments.names, params)
        raise ValueError(f"At the CGMM estimate ({at}) {_OUTSIDE_HULL}.")
    failure = search_failure(found, options.stopping)
    fitted = tilt.rows @ tilt.multiplier
    # Such a multiplier is a plane that has every row on one side.
    if options.method != "cue" and fitted.max() < 0 and found.value > 1e-6:
        failure = _OUTSIDE_HULL
    masses = -tilt.rho[1][: criterion.smoother.count]
    weights, ratio = criterion.weights_at(params), found.value
    if options.method == "cue":
        second = weights.second_order().root @ start.moments.mean(params)
        ratio = start.moments.nobs * float(second @ second)
    return replace(
        start,
        point=found.point,
        value=found.value,
        weights=weights if options.method == "cue" else weights.second_order(),
        minimizer=criterion.minimizer,
        iterations=start.iterations + found.iterations,
        failure=failure,
        weights_are_current=True,
        multiplier=tilt.multiplier / criterion.smoother.gain,
        probabilities=criterion.smoother.by_observation(_probabilities(masses)),
        likelihood_ratio=ratio,
        masses=masses,
        equations=None,
        curvature=None,
        criterion=criterion,
    )


def from_cgmm(start: Minimum, options: Options) -> Minimum:
    """The estimator `options.method`, from a CGMM estimate with weights."""
    divergence = DIVERGENCES[options.method]
    if isinstance(start.operator, Homoskedastic):
        ratio = VarianceRatio(start, divergence)
        found = _minimized(start, ratio, options)
        assert found.weights is not None
        return replace(found, stretch=ratio.stretch(found.space, found.point, found.weights))
    if options.method == "cue":
        return _minimized(start, ContinuousUpdating(start, divergence), options)
    if options.solver == "gauss-newton":
        return _minimized(start, GaussNewton(start, divergence), options)
    if options.continuous:
        return _minimized(start, Taylor(start, divergence, True), options)

    def step(before: Minimum, weights: Weights) -> Minimum:
        before = replace(before, weights=weights, rounds=before.rounds + 1)
        return _minimized(before, Taylor(before, divergence, False), options)

    start = replace(start, rounds=1)
    weights = Taylor(start, divergence, False).weights_at(start.params)
    return cgmm.iterate(step(start, weights), options.rounds, step)
