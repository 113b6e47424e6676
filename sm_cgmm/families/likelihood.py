"""Moments whose classical block is the score of a likelihood, and the search for its maximum.

With its efficient instruments the continuum of a process integrates to the score. So under the
model's operator CGMM solves the score alone, and under the sample's the continuum joins it.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sm_cgmm.families.moments import FamilyDefaults, FamilyMoments, WithClassical, continuum_of
from sm_cgmm.families.scoring import FamilyProblem
from sm_cgmm.gmm import cgmm
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Implied
from sm_cgmm.gmm.moments import Moments, Products
from sm_cgmm.gmm.options import Options
from sm_cgmm.gmm.overidentification import Contrast
from sm_cgmm.gmm.problem import Problem
from sm_cgmm.numerics import checks, solvers
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space, inside
from sm_cgmm.numerics.regularization import Weights
from sm_cgmm.numerics.solvers import Solution, Stopping

# The deviance that a search may leave: that of a rival start, and that of the estimate.
_ROUGH, _FINE = 0.3, 1e-3
# A start that ends within this deviance of the best is followed to its own maximum.
_CLOSE = 6.0
# Steps with the outer product of the scores, which is slow under a wrong model, before BFGS.
_FIRST_STEPS = 3
# As a share of a parameter's scale, and of a standard error.
_SCORE_STEP, _HESSIAN_STEP = 1e-6, 0.05
_SINGULAR = 1e-8


class Terms(NamedTuple):
    """Each row's log density, and its change toward each of some nearby parameters."""

    logs: Array
    changes: Array


def _room(space: Space, point: Array) -> Array:
    """The distance of each coordinate from an open end."""
    return np.where(space.open, np.minimum(point - space.lower, space.upper - point), np.inf)


class LikelihoodMoments(FamilyMoments):
    """A continuum of martingale differences, in a model with a likelihood to maximise."""

    has_model_operator = True
    defaults = FamilyDefaults(tol=1e-4)
    step = 1e-5
    #: What the summary calls the likelihood.
    name = "likelihood"
    #: The scores of what was estimated beforehand, and each row's influence on those estimates.
    nuisance: tuple[Array, Array] | None = None
    _latest: Any = None

    @abstractmethod
    def terms(self, params: Array) -> Terms | None:
        """At the first row of `params`, toward the others. None if there is no likelihood."""

    @abstractmethod
    def contrast(self, params: Array, scores: Array) -> tuple[Contrast | None, Array]:
        """What is tested and its rows, which an error in the estimate does not move."""

    def scored(self, space: Space, point: Array) -> tuple[float, Array]:
        """The deviance, and the scores of the coordinates."""
        if self._latest and self._latest[0] is space.embedding and (self._latest[1] == point).all():
            return self._latest[2]
        near = space.scaled(np.minimum(space.scale, _room(space, point)))
        _, ends, sizes = (
            zip(*near.differences(point, _SCORE_STEP, False)) if len(point) else [()] * 3
        )
        found = self.terms(np.array([space.params(each) for each in (point, *ends)]))
        if found is None or not np.isfinite(found.changes).all():
            return np.inf, np.full((self.nobs, len(point)), np.nan)
        self._latest = space.embedding, point, (-2 * found.logs.sum(), found.changes / sizes)
        return self._latest[2]

    def measured(self, space: Space, point: Array) -> Space:
        """The space in whose scales each row has unit information."""
        room = _room(space, point)
        sizes = np.sqrt(np.mean(self.scored(space, point)[1] ** 2, axis=0))
        return space.scaled(np.where(sizes > 0, np.minimum(1 / sizes, 10 * room), space.scale))

    def maximum(
        self, space: Space, point: Array, stopping: Stopping, tol: float = _FINE
    ) -> Solution:
        """Its value is the deviance. The search is in the logarithm of the way to an open end."""
        upward = point - space.lower <= space.upper - point
        end, sign = np.where(upward, space.lower, space.upper), np.where(upward, 1, -1)
        logged, limits = space.open & np.isfinite(end), np.array(space.limits())
        point = np.clip(point, *limits)

        def inward(point: Array) -> Array:
            return np.where(logged, sign * np.log(sign * (point - end)), point)

        def outward(moved: Array) -> Array:
            return np.where(
                moved == start, point, np.where(logged, end + sign * np.exp(sign * moved), moved)
            )

        def deviance(moved: Array) -> float:
            return self.scored(space, outward(moved))[0]

        def scores(moved: Array) -> Array:
            return self.scored(space, outward(moved))[1] * np.where(logged, np.exp(sign * moved), 1)

        start, (lower, upper), ones = inward(point), inward(limits), np.ones(self.nobs)
        scale = np.where(logged, 0.5, space.scale / 10)
        box = replace(space, lower=lower, upper=upper, open=space.open & ~logged, scale=scale)
        # A high floor turns the relative tolerance into an absolute one.
        stopping = replace(stopping, tol=tol / 1e9, floor=1e9)
        brief = replace(stopping, maxiter=min(_FIRST_STEPS, stopping.maxiter))
        found = solvers.descend(deviance, lambda at: (-ones, scores(at)), start, box, brief)
        if np.isfinite(found.value) and not found.converged and stopping.maxiter > _FIRST_STEPS:
            at = found.point
            found = solvers.minimize(
                deviance, lambda at: -2 * ones @ scores(at), scores(at), at, box, stopping
            )
        return found._replace(point=outward(found.point))

    def described(self, estimate: Minimum) -> list[tuple[str, str]]:
        alone = estimate.moments.size == len(estimate.point)
        return [("Moments", f"the score of the {self.name}" + ", and the continuum" * (not alone))]


class WithScores(WithClassical):
    """The scores of the coordinates of `space`, `alone` or before the continuum.

    The rows are linear around `point`, the maximum of the likelihood, unless they are `exact`.
    Far from it a score is small beside its own variance, which gives C-CUE and C-EL false minima.
    Resampling linear rows is the score bootstrap of Kline and Santos (2012).
    """

    continuum: LikelihoodMoments
    exact = False

    def __init__(
        self, continuum: LikelihoodMoments, space: Space, point: Array, alone: bool
    ) -> None:
        super().__init__(continuum, len(point))
        self.space, self.point, self.alone, self.first_root = space, point, alone, None
        if alone:
            self.products, self.finite = Products(len(point)), True
        sizes = np.sqrt(np.mean(continuum.scored(space, point)[1] ** 2, axis=0))
        self.units = np.where(sizes > 0, sizes, 1.0)
        self._rows, self._carried = self._rows_at(point), np.zeros((1, self.size))
        if continuum.nuisance is not None:
            # The slope of a martingale difference is minus its covariance with the score.
            scores, influence = continuum.nuisance
            self._carried = -influence @ (scores.T @ self._rows) / self.nobs

    def _scores_at(self, point: Array) -> Array:
        return self.continuum.scored(self.space, point)[1] / self.units

    def _rows_at(self, point: Array) -> Array:
        rows = self._scores_at(point)
        if self.alone:
            return rows
        return np.hstack([rows, self.continuum.residuals(self.space.params(point))])

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian in the `units` or, if that is not definite, the outer product."""
        space, scores = self.space, self._rows[:, : self.width]
        outer = scores.T @ scores / self.nobs
        values, axes = np.linalg.eigh(outer)
        if not values[0] > _SINGULAR or space.on_bound(self.point).any():
            return outer
        # Along these axes each step is the same share of a standard error, however collinear.
        steps = axes * _HESSIAN_STEP / np.sqrt(self.nobs * values)
        room = np.minimum(self.point - space.lower, space.upper - self.point) * self.units
        steps *= np.minimum(1, (_HESSIAN_STEP * room[:, None] / np.abs(steps)).min(axis=0))
        falls = [
            (scores - self._scores_at(self.point + s / self.units)).mean(axis=0) for s in steps.T
        ]
        hessian, back = falls @ steps, np.linalg.inv(steps)
        hessian = back.T @ (hessian + hessian.T) @ back / 2
        definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > _SINGULAR
        return hessian if definite else outer

    @cached_property
    def _slopes(self) -> Array:
        """The continuum moves as its regression on the scores does, so it adds nothing to them."""
        scores, rest = np.hsplit(self._rows, [self.width])
        shares = np.vstack([np.eye(self.width), np.linalg.lstsq(scores, rest, None)[0].T])
        return -shares @ self.information * self.units

    def residuals(self, params: Array) -> Array:
        point = self.space.point(params)
        if self.exact:
            return self._rows_at(point) + self._carried
        return self._rows + self._carried + self._slopes @ (point - self.point)

    def model_operator(self, params: Array) -> Array:
        return self.information + self._carried.T @ self._carried / self.nobs

    def contrast(self) -> tuple[Contrast | None, Array]:
        """At the maximum of the likelihood, whichever estimator goes on from there."""
        return self.continuum.contrast(self.space.params(self.point), self._rows[:, : self.width])

    def simulated(self, params: Array, rng: Generator) -> Moments:
        drawn: Any = self.continuum.simulated(params, rng)
        return WithScores(drawn, self.space, self.space.point(params), self.alone)


@dataclass(frozen=True)
class LikelihoodProblem(FamilyProblem):
    """The first step is maximum likelihood. A resample of the rows has no likelihood."""

    def _searched(self, own: LikelihoodMoments, options: Options) -> list[tuple[Space, Solution]]:
        """The maxima that were found, the best first.

        A model that nests another starts from that one's fit, and may end there.
        """

        def climbed(options: Options) -> tuple[Space, Solution]:
            space, point = self.starting_points(options)[0]
            space = own.measured(space.scaled(np.where(point == 0, 1.0, np.abs(point))), point)
            return space, own.maximum(space, point, options.stopping, _ROUGH)

        def polished(space: Space, rough: Solution) -> tuple[Space, Solution]:
            return space, own.maximum(space, rough.point, options.stopping)

        if (simpler := own.nested(options)) is None:
            return [polished(*climbed(options))]
        inner, simple = climbed(replace(options, restrictions=simpler))
        starts = own.family._beyond_nested(inner.params(simple.point))
        found = [climbed(replace(options, start=start)) for start in starts]
        least = min(each.value for _, each in found)
        found = [polished(*each) if each[1].value <= least + _CLOSE else each for each in found]
        (space, best), *others = sorted(found, key=lambda each: each[1].value)
        if not best.value < simple.value - _CLOSE:
            simple = polished(inner, simple)[1]
        if not best.value < simple.value:
            best = simple._replace(point=inside(space, space.point(inner.params(simple.point))))
        return [(space, best), *(each for each in others if each[1].value < simple.value - _CLOSE)]

    def first_step(self, options: Options, warm: Minimum | None = None) -> Minimum:
        own = continuum_of(self.moments)
        if not isinstance(own, LikelihoodMoments):
            return Problem.first_step(self, options, warm)
        if warm is None:
            (space, found), *others = self._searched(own, options)
        else:
            space, found, others = (
                warm.space,
                own.maximum(warm.space, warm.point, options.stopping),
                [],
            )
        if not np.isfinite(found.value):
            raise ValueError(
                f"The {own.name} cannot be computed at the starting values "
                f"{checks.format_params(own.names, space.params(found.point))}. Give start_params "
                "at which the model is stationary and admissible, and nearer to the data."
            )
        # Near an open end the measured scale shrinks with the distance to it.
        scale = own.measured(space, found.point).scale
        space = space.scaled(np.maximum(scale, space.open * space.scale / 10))
        moments = WithScores(own, space, found.point, isinstance(options.operator, Implied))
        rise = partial(_rise, own, found.value)
        failure = cgmm.search_failure(found, options.stopping)
        rivals = [(s.params(each.point), (each.value - found.value) / 2) for s, each in others]
        first = Minimum(
            moments, space, found.point, 0.0, None, options.operator, rise, found.iterations
        )
        return replace(first, failure=failure, rival=next(iter(rivals), None))

    def by_cgmm(self, options: Options, warm: Minimum | None = None) -> Minimum:
        first = self.first_step(options, warm)
        if not _is_maximum(first):
            return cgmm.from_first_step(first, self.alpha, options)
        return self.weighted(
            first,
            first.moments.spectrum(first.params, first.operator).weights(0.0, "tikhonov"),
            options,
        )

    def weighted(self, first: Minimum, weights: Weights, options: Options) -> Minimum:
        if not _is_maximum(first):
            return Problem.weighted(self, first, weights, options)
        moments: Any = first.moments
        curvature = moments.information * np.outer(moments.units, moments.units)
        return replace(first, weights=weights, weights_are_current=True, curvature=curvature)


def _is_maximum(first: Minimum) -> bool:
    return isinstance(first.moments, WithScores) and first.moments.alone


def _rise(
    own: LikelihoodMoments, least: float, space: Space, point: Array, stopping: Stopping
) -> Solution:
    """The minimiser of the deviance above its `least` value, for likelihood-ratio tests."""
    found = own.maximum(space, point, stopping)
    return found._replace(value=found.value - least)
