"""The augmented fit of a family: the root of G(θ)'W(θ)g(θ), found by scoring.

With the model's operator that function approximates the score of the likelihood, on any data.
The minimum of g'Wg with fixed weights does so only if the model is right. Otherwise it moves
to wherever the moments with the least variance are met.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sm_cgmm.families.moments import FamilyMoments, continuum_of
from sm_cgmm.families.processes.classical import QuasiLikelihood
from sm_cgmm.families.processes.moments import MarkovMoments
from sm_cgmm.gmm import cgmm
from sm_cgmm.gmm.alpha import FREQUENCIES, automatic_alpha
from sm_cgmm.gmm.cgmm import Minimizer, Minimum
from sm_cgmm.gmm.dependence import Implied
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Options
from sm_cgmm.gmm.problem import Problem
from sm_cgmm.numerics import solvers
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space
from sm_cgmm.numerics.regularization import Weights
from sm_cgmm.numerics.solvers import Solution, Stopping

_MOST_ROUNDS, _HELD_ITERATIONS = 60, 8
# An extrapolation draws on so many earlier rounds, and goes at most so many moves further.
_REMEMBERED, _FURTHEST = 2, 2.0
# A simulated operator is kept after these, or its noise would keep the estimate moving.
_SIMULATED_ROUNDS = 2
# With the whole weight on the rest, a round can leap from beside a root to a distant minimum.
_STEADYING = 0.2
# The square of a distance from the root, in standard errors.
_SEARCH_TOL = 1e-6
# In standard errors, for a fit that was asked to iterate.
_ITERATED_TOL = 1e-3
# Of several starts, so many of the most likely are followed to their roots.
_FOLLOWED = 2
# Points are the same within this share of each scale, and rivals within this log likelihood.
_SAME, AS_LIKELY = 0.05, 3.0
# Their first steps only have to come near a root.
_FIRST_ITERATIONS, _FIRST_TOL = 20, 1e-3


@dataclass(frozen=True)
class FamilyProblem(Problem):
    """`own` are the family's moments on the sample, which stay when a bootstrap draws others."""

    own: FamilyMoments = field(kw_only=True)

    @property
    def can_simulate(self) -> bool:
        return self.own.family._can_simulate

    def simulated(self, at: Minimum, rng: np.random.Generator) -> Moments:
        like: Any = at.moments
        return like.simulated(at.params, rng)

    def first_step(self, options: Options, warm: Minimum | None = None) -> Minimum:
        """With the moments that the fit goes on with."""
        if not self.own.defaults.scoring:
            return super().first_step(options, warm)
        return _augmented(self, _candidates(self, options, warm)[0])

    def by_cgmm(self, options: Options, warm: Minimum | None = None) -> Minimum:
        """A family that nests another ends no less likely than that one."""
        if not self.own.defaults.scoring:
            return super().by_cgmm(options, warm)
        found, log_likelihood = _by_scoring(self, options, warm), self.own.log_likelihood
        if warm or log_likelihood is None or (simpler := self.own.nested(options)) is None:
            return found
        one_start = replace(self, starts=self.starts[:1])
        simple = _by_scoring(one_start, replace(options, restrictions=simpler), None)
        gain = log_likelihood(simple.params) - log_likelihood(found.params)
        return simple if gain > 0 and not simple.failure else found

    def weighted(self, first: Minimum, weights: Weights, options: Options) -> Minimum:
        if _applies(self, first):
            return scored(self, first, replace(options, alpha=weights.alpha))
        return super().weighted(first, weights, options)

    def finished(self, start: Minimum, options: Options) -> Minimum:
        return self.canonical(super().finished(start, options))

    def canonical(self, found: Minimum) -> Minimum:
        """The estimate as the family labels it, unless that breaks a restriction or a bound."""
        params, space = found.params, found.space
        canonical = self.own.family.canonical(params)
        if canonical is params:
            return found
        point = space.point(canonical)
        allowed = ((point >= space.lower) & (point <= space.upper)).all()
        if allowed and np.allclose(space.params(point), canonical, rtol=1e-10, atol=0):
            return replace(found, point=point)
        return found


def _at(moments: Moments, options: Options, space: Space, point: Array, steps: int = 0) -> Minimum:
    """A preliminary estimate that minimises no criterion of these moments."""
    minimizer = cgmm.quadratic_minimizer(moments, None)
    return Minimum(moments, space, point, np.nan, None, options.operator, minimizer, steps)


def _quasi_ml(problem: FamilyProblem, options: Options, warm: Minimum | None) -> Minimum | None:
    """Gaussian quasi-ML, if it identifies a process. One with several starts has jumps."""
    moments = continuum_of(problem.moments)
    if not isinstance(moments, MarkovMoments) or len(problem.starts) > 1 or not problem.own.augment:
        return None
    likelihood = QuasiLikelihood(moments.family, moments.data)
    start = (warm.space, warm.point) if warm else problem.starting_points(options)[0]
    space = likelihood.calibrated(*start)
    if space is None:
        return None
    found = likelihood.maximum(space, start[1], options.stopping)
    return _at(moments, options, space, found.point, found.iterations)


def _by_likelihood(problem: FamilyProblem, candidates: list[Minimum]) -> list[Minimum]:
    """The distinct candidates, the most likely first."""
    log_likelihood, distinct = problem.own.log_likelihood, list[Minimum]()
    assert log_likelihood is not None
    for found in (problem.canonical(each) for each in candidates):
        near = (np.abs(found.point - other.point) < _SAME * found.space.scale for other in distinct)
        if not any(each.all() for each in near):
            distinct.append(found)
    if len(distinct) == 1:
        return distinct
    return sorted(distinct, key=lambda found: -log_likelihood(found.params))


def _candidates(problem: FamilyProblem, options: Options, warm: Minimum | None) -> list[Minimum]:
    quasi = _quasi_ml(problem, options, warm)
    if quasi is not None:
        return [quasi]
    problem = replace(problem, moments=continuum_of(problem.moments))
    if problem.own.defaults.starts_suffice:
        space, point = (warm.space, warm.point) if warm else problem.starting_points(options)[0]
        moments = _augmented(problem, _at(problem.moments, options, space, point)).moments
        return [_at(moments, options, cgmm.calibrated(moments, space, point), point)]
    if warm is not None or problem.own.log_likelihood is None:
        return [Problem.first_step(problem, options, warm)]
    # The first criterion can prefer a poor minimum, so the starts themselves compete too.
    moments, starts = problem.moments, problem.starts[: None if options.start is None else 1]
    brief = replace(options.stopping, maxiter=min(options.stopping.maxiter, _FIRST_ITERATIONS))
    options = replace(options, stopping=replace(brief, tol=max(brief.tol, _FIRST_TOL)))
    found = [Problem.first_step(replace(problem, starts=[start]), options) for start in starts]
    for space, point in problem.starting_points(options):
        found.append(_at(moments, options, cgmm.calibrated(moments, space, point), point))
    return _by_likelihood(problem, found)[:_FOLLOWED]


def _augmented(problem: FamilyProblem, estimate: Minimum) -> Minimum:
    if problem.own.augment is None:
        return estimate
    moments = problem.own.augment(estimate.moments, estimate.space, estimate.point)
    return replace(estimate, moments=moments)


def _applies(problem: FamilyProblem, first: Minimum) -> bool:
    """Whether the fit is by scoring, which needs the model's operator."""
    kept = problem.own.augment is None or first.moments.classical is not None
    return bool(problem.own.defaults.scoring) and kept and isinstance(first.operator, Implied)


def _minimizer(at: Minimum, weights: Weights, mean: Array, jacobian: Array) -> Minimizer:
    """That of g'Wg, with less weight on what no parameter can move as the data reject it.

    Every such criterion has the gradient 2G'Wg at `at`. With no weight on the rest, its minimum
    solves the equations with G and W held. Some weight steadies a weakly identified search.
    """
    moments, root = at.moments, weights.root
    weighed = root @ jacobian
    axes, singular, _ = np.linalg.svd(weighed, full_matrices=False)
    axes = axes[:, singular > 1e-9 * singular[0]]
    here = root @ mean
    misfit = moments.nobs * float(np.sum((here - axes @ (axes.T @ here)) ** 2))
    expected = max(weights.shares.sum() - axes.shape[1], 0.0)
    steadying = _STEADYING * min(expected / max(misfit, 1e-300), 1.0)
    if weights.spectrum.undamped == len(at.point):
        steadying, root = 0.0, axes.T @ root
    else:
        root = steadying**0.5 * root + (1 - steadying**0.5) * axes @ (axes.T @ root)

    def minimizer(space: Space, point: Array, stopping: Stopping) -> Solution:
        def residuals(point: Array) -> Array:
            return moments.mean(space.params(point))

        # The criterion may end at zero, so its fall is measured against a standard error.
        stopping = replace(stopping, tol=max(stopping.tol, _SEARCH_TOL), floor=1 / moments.nobs)
        found = Solution(point, np.inf, False, 0)
        if space is at.space and not steadying:
            # A root is usually so near that the Jacobian in hand leads to it.
            brief = replace(stopping, maxiter=min(stopping.maxiter, _HELD_ITERATIONS))
            held = jacobian / space.scale
            found = solvers.least_squares(residuals, lambda *_: held, point, space, brief, root)
        if not (found.converged and moments.nobs * found.value < stopping.tol):
            slopes = partial(moments.jacobian, space)
            found = solvers.least_squares(residuals, slopes, found.point, space, stopping, root)
        return found._replace(value=moments.nobs * found.value)

    return minimizer


def _equations(problem: FamilyProblem, estimate: Minimum, point: Array) -> Array:
    at = _augmented(problem, replace(estimate, point=point))
    moments, weights = at.moments, estimate.weights
    assert weights is not None
    if not moments.noisy_operator:
        spectrum = moments.spectrum(at.params, at.operator)
        weights = spectrum.weights(weights.alpha, weights.regularization)
    mean = moments.mean(at.params)
    return weights.apply(mean) @ moments.jacobian(at.space, point, mean)


def _finished(problem: FamilyProblem, estimate: Minimum) -> Minimum:
    """The estimate with n g'Wg as its value, and a minimiser that measures rises from there."""
    assert estimate.weights is not None
    mean, inner = estimate.weights.root @ estimate.moments.mean(estimate.params), estimate.minimizer
    value = estimate.moments.nobs * float(mean @ mean)
    offset = value - estimate.value

    def minimizer(space: Space, point: Array, stopping: Stopping) -> Solution:
        found = inner(space, point, stopping)
        return found._replace(value=found.value + offset)

    equations = partial(_equations, problem, estimate)
    return replace(
        estimate, value=value, minimizer=minimizer, weights_are_current=True, equations=equations
    )


def _extrapolated(history: list[tuple[Array, Array]], metric: Array, space: Space) -> Array:
    """Where the latest points and their moves say that a round would not move (Anderson 1965).

    Under a wrong model the plain rounds can overshoot without end, or crawl.
    """
    points, moves = (np.array(part) for part in zip(*history))
    plain, changes = points[-1] + moves[-1], np.diff(moves, axis=0)
    if not len(changes):
        return plain
    shares = np.linalg.lstsq(metric @ changes.T, metric @ moves[-1], rcond=1e-2)[0]
    further = -shares @ (np.diff(points, axis=0) + changes)
    now, added = metric @ moves[-1], metric @ further
    if now @ (now + added) <= 0:
        # Going against the move would lead to a saddle of the likelihood.
        return plain
    further *= min(1.0, _FURTHEST * np.linalg.norm(now) / (np.linalg.norm(added) + 1e-300))
    lower, upper = space.limits()
    return np.clip(plain + further, (plain + lower) / 2, (plain + upper) / 2)


def scored(problem: FamilyProblem, first: Minimum, options: Options) -> Minimum:
    """Rounds with G and W at the latest estimate, until one moves it by little."""
    tolerance = problem.own.defaults.scoring if options.rounds == 2 else _ITERATED_TOL
    at, alpha, history = first, options.alpha, list[tuple[Array, Array]]()
    for _ in range(max(options.rounds, _MOST_ROUNDS)):
        moments, space = at.moments, at.space
        mean = moments.mean(at.params)
        jacobian = np.nan_to_num(moments.jacobian(space, at.point, mean)) * space.scale
        if at.weights is not None and moments.noisy_operator and at.rounds > _SIMULATED_ROUNDS:
            spectrum = at.weights.spectrum
        else:
            spectrum = moments.spectrum(at.params, at.operator)
        if alpha is None:
            alpha = automatic_alpha(problem.alpha, moments, at.operator, spectrum, jacobian)
        alpha = spectrum.absolute(alpha)
        weights = cgmm.usable(spectrum.weights(alpha, options.regularization), at)
        minimizer = _minimizer(at, weights, mean, jacobian)
        estimate = cgmm.next_round(at, weights, minimizer, options.stopping)
        moved = weights.root @ (moments.mean(estimate.params) - mean)
        if np.sqrt(moments.nobs) * np.linalg.norm(moved) < tolerance:
            return _finished(problem, estimate)
        history = [*history[-_REMEMBERED:], (at.point, estimate.point - at.point)]
        point = _extrapolated(history, weights.root @ jacobian / space.scale, space)
        if not np.isfinite(moments.mean(space.params(point))).all():
            point = estimate.point
        at = _augmented(problem, replace(estimate, point=point))
    failure = (
        f"the estimates were still moving after {estimate.rounds} weighting rounds. Hold a "
        "parameter with fixed=, use a simpler model, or pass augment=False"
    )
    return _finished(problem, replace(estimate, failure=failure))


def _by_scoring(problem: FamilyProblem, options: Options, warm: Minimum | None) -> Minimum:
    first, *others = (_augmented(problem, each) for each in _candidates(problem, options, warm))
    if options.rounds == 1:
        return cgmm.first_step(first.moments, first, options)
    if not _applies(problem, first):
        if problem.own.augment and first.moments.classical is None:
            # A user's function has turned out to lack four moments.
            problem = replace(problem, alpha=FREQUENCIES)
        return cgmm.from_first_step(first, problem.alpha, options)
    best = scored(problem, first, options)
    if not others:
        return best
    assert best.weights is not None
    same_alpha = replace(options, alpha=best.weights.alpha)
    found = [best] + [scored(problem, at, same_alpha) for at in others if _applies(problem, at)]
    best, *others = _by_likelihood(problem, [each for each in found if not each.failure] or found)
    assert problem.own.log_likelihood is not None
    if others:
        gap = problem.own.log_likelihood(best.params) - problem.own.log_likelihood(others[0].params)
        if gap * best.moments.nobs < AS_LIKELY:
            return replace(best, rival=(others[0].params, gap * best.moments.nobs))
    return best
