"""The search for the maximum of a family's likelihood, and the estimators that go on from it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.families.likelihood import LikelihoodMoments, WithScores, room_of
from sm_cgmm.families.moments import continuum_of
from sm_cgmm.families.scoring import FamilyProblem
from sm_cgmm.gmm import cgmm
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Implied
from sm_cgmm.gmm.options import Options
from sm_cgmm.gmm.problem import Problem
from sm_cgmm.numerics import checks, solvers
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space
from sm_cgmm.numerics.regularization import Weights
from sm_cgmm.numerics.solvers import Solution, Stopping

# The deviance that a search may leave: that of a rival start, and that of the estimate.
_ROUGH, _FINE = 0.3, 1e-3
# A start that ends within this deviance of the best is followed to its own maximum.
_CLOSE = 6.0
# Steps with the outer product of the scores, which is slow under a wrong model, before BFGS.
_FIRST_STEPS = 3


def _measured(own: LikelihoodMoments, space: Space, point: Array) -> Space:
    """The space in whose scales each row has unit information."""
    sizes = np.sqrt(np.mean(own.scored(space, point)[1] ** 2, axis=0))
    scale = np.minimum(1 / sizes, 10 * room_of(space, point))
    return space.scaled(np.where(sizes > 0, scale, space.scale))


def _maximum(
    own: LikelihoodMoments, space: Space, point: Array, stopping: Stopping, tol: float = _FINE
) -> Solution:
    """Its value is the deviance. The search is in the logarithm of the way to an open end."""
    upward = point - space.lower <= space.upper - point
    end, sign = np.where(upward, space.lower, space.upper), np.where(upward, 1, -1)
    logged, limits = space.open & np.isfinite(end), np.array(space.limits())
    point = np.clip(point, *limits)

    def inward(point: Array) -> Array:
        return np.where(logged, sign * np.log(sign * (point - end)), point)

    def outward(moved: Array) -> Array:
        back = np.where(logged, end + sign * np.exp(sign * moved), moved)
        return np.where(moved == start, point, back)

    def deviance(moved: Array) -> float:
        return own.scored(space, outward(moved))[0]

    def scores(moved: Array) -> Array:
        return own.scored(space, outward(moved))[1] * np.where(logged, np.exp(sign * moved), 1)

    start, (lower, upper), ones = inward(point), inward(limits), np.ones(own.nobs)
    scale = np.where(logged, 0.5, space.scale / 10)
    box = replace(space, lower=lower, upper=upper, open=space.open & ~logged, scale=scale)
    # A high floor turns the relative tolerance into an absolute one.
    stopping = replace(stopping, tol=tol / 1e9, floor=1e9)
    brief = replace(stopping, maxiter=min(_FIRST_STEPS, stopping.maxiter))
    found = solvers.descend(deviance, lambda at: (-ones, scores(at)), start, box, brief)
    if np.isfinite(found.value) and not found.converged and stopping.maxiter > _FIRST_STEPS:
        root, at = scores(found.point), found.point
        found = solvers.minimize(deviance, lambda x: -2 * ones @ scores(x), root, at, box, stopping)
    return found._replace(point=outward(found.point))


def _rise(own: LikelihoodMoments, least: float, *arguments: Any) -> Solution:
    """The minimiser of the deviance above its `least` value, for likelihood-ratio tests."""
    found = _maximum(own, *arguments)
    return found._replace(value=found.value - least)


class _End(NamedTuple):
    """Where a start led."""

    space: Space
    found: Solution
    charge: float
    polished: bool

    @classmethod
    def of(
        cls, own: LikelihoodMoments, space: Space, point: Array, stopping: Stopping, tol: float
    ) -> "_End":
        found = _maximum(own, space, point, stopping, tol)
        return cls(space, found, own.charge(space.params(found.point)), tol == _FINE)

    @property
    def params(self) -> Array:
        return self.space.params(self.found.point)

    @property
    def cost(self) -> float:
        return self.found.value + self.charge


def _polished(own: LikelihoodMoments, ends: list[_End], stopping: Stopping) -> list[_End]:
    """The best first, once each that may be the best is followed to its maximum."""
    ends = sorted(ends, key=lambda end: end.cost)
    for place, end in enumerate(ends):
        if not end.polished and end.cost <= ends[0].cost + _CLOSE:
            ends[place] = _End.of(own, end.space, end.found.point, stopping, _FINE)
            return _polished(own, ends, stopping)
    return ends


@dataclass(frozen=True)
class LikelihoodProblem(FamilyProblem):
    """The first step is maximum likelihood. A resample of the rows has no likelihood."""

    def _climbed(self, own: LikelihoodMoments, options: Options) -> list[_End]:
        ends = []
        for space, point in self.starting_points(options):
            space = _measured(own, space.scaled(np.where(point == 0, 1.0, np.abs(point))), point)
            ends.append(_End.of(own, space, point, options.stopping, _ROUGH))
        return ends

    def _searched(self, own: LikelihoodMoments, options: Options) -> list[_End]:
        """The best end first. A model that nests another starts from its fit, and may end there."""
        stopping, simpler = options.stopping, own.nested(options)
        if simpler is None:
            ends = _polished(own, self._climbed(own, options), stopping)
            if options.start is None and (start := own.mirrored(ends[0].params)) is not None:
                ends += self._climbed(own, replace(options, start=start))
            return _polished(own, ends, stopping)
        [simple] = self._climbed(own, replace(options, restrictions=simpler))
        starts = own.family._beyond_nested(simple.params)
        ends = [self._climbed(own, replace(options, start=start))[0] for start in starts]
        best, *others = _polished(own, ends, stopping)
        if not best.found.value < simple.found.value - _CLOSE:
            [simple] = _polished(own, [simple], stopping)
        best = best if best.found.value < simple.found.value else simple
        return [best, *(end for end in others if end.found.value < simple.found.value - _CLOSE)]

    def first_step(self, options: Options, warm: Minimum | None = None) -> Minimum:
        own, stopping = continuum_of(self.moments), options.stopping
        if not isinstance(own, LikelihoodMoments):
            return Problem.first_step(self, options, warm)
        if warm:
            ends = [_End.of(own, warm.space, warm.point, stopping, _FINE)]
        else:
            ends = self._searched(own, options)
        space, found, charge, _ = ends[0]
        params, canonical = ends[0].params, own.family.canonical
        if not np.isfinite(found.value):
            raise ValueError(
                f"The {own.name} cannot be computed at the starting values "
                f"{checks.format_params(own.names, params)}. Give start_params at which "
                "the model is stationary and admissible, and nearer to the data."
            )
        # An end that bears a higher charge is worth a mention only if it is far more likely.
        rivals = [
            (canonical(end.params), gap / 2)
            for end in ends[1:]
            if (gap := end.found.value - found.value) < -_CLOSE
            or (gap > 2 * _ROUGH and end.charge <= charge)
        ]
        if options.restrictions is None and (ordered := canonical(params)) is not params:
            found = found._replace(point=space.point(ordered))
        if (sharper := own.sharpened(params)) is not own:
            own, found = sharper, _maximum(sharper, space, found.point, stopping)
        # Near an open end the measured scale shrinks with the distance to it.
        scale = _measured(own, space, found.point).scale
        space = space.scaled(np.maximum(scale, space.open * space.scale / 10))
        return Minimum(
            WithScores(own, space, found.point, isinstance(options.operator, Implied)),
            space,
            found.point,
            0.0,
            None,
            options.operator,
            partial(_rise, own, found.value),
            found.iterations,
            failure=cgmm.search_failure(found, stopping),
            rival=next(iter(rivals), None),
        )

    def canonical(self, found: Minimum) -> Minimum:
        """The first step was put in order before the rows were made linear around it."""
        return found

    def by_cgmm(self, options: Options, warm: Minimum | None = None) -> Minimum:
        first = self.first_step(options, warm)
        if not _is_maximum(first):
            return cgmm.from_first_step(first, self.alpha, options)
        spectrum = first.moments.spectrum(first.params, first.operator)
        return self.weighted(first, spectrum.weights(0.0, "tikhonov"), options)

    def weighted(self, first: Minimum, weights: Weights, options: Options) -> Minimum:
        if not _is_maximum(first):
            return Problem.weighted(self, first, weights, options)
        moments: Any = first.moments
        curvature = moments.information * np.outer(moments.units, moments.units)
        return replace(first, weights=weights, weights_are_current=True, curvature=curvature)


def _is_maximum(first: Minimum) -> bool:
    return isinstance(first.moments, WithScores) and first.moments.alone
