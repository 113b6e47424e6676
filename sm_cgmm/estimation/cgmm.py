"""One-step, two-step and iterated CGMM."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.regularization import Spectrum, Weights
from sm_cgmm.core.search import solvers
from sm_cgmm.core.search.solvers import Solution, Stopping
from sm_cgmm.core.search.space import Space
from sm_cgmm.estimation.options import Options
from sm_cgmm.estimation.weighting import automatic_alpha, operator_matrix, with_bandwidth
from sm_cgmm.moments.base import Moments

Minimizer = Callable[[Space, Array, Stopping], Solution]

_FIRST_STEP_TOL = 1e-6
_ROUNDS_TOL = 1e-6  # in standard errors


@dataclass(frozen=True)
class Estimate:
    """A minimum of a criterion, with what inference needs of the way there.

    `value` is the criterion, n g'Wg or its like, and `weights` its quadratic form (None
    for the identity). `minimizer` finds the minimum of the same criterion in any space.
    `failure` says why the point is not to be trusted, if it is not.
    """

    moments: Moments
    space: Space
    point: Array
    value: float
    weights: Weights | None
    operator: Dependence
    minimizer: Minimizer
    iterations: int
    rounds: int = 1
    failure: str | None = None
    #: Whether the weights come from the operator at `point` itself.
    weights_are_current: bool = False
    multiplier: Array | None = None
    probabilities: Array | None = None
    likelihood_ratio: float | None = None
    notes: tuple[Note, ...] = ()

    @property
    def params(self) -> Array:
        return self.space.params(self.point)


def search_failure(solution: Solution, stopping: Stopping) -> str | None:
    if solution.converged:
        return None
    if solution.iterations >= stopping.maxiter:
        return (
            f"the optimiser stopped at its limit of {stopping.maxiter} iterations. Raise "
            "optim_args={'maxiter': ...} or give better start_params"
        )
    return (
        "the optimiser could not lower the criterion further, although it is not at a "
        "minimum. Check that the moments are finite and smooth in the parameters, or give "
        "other start_params"
    )


def quadratic_minimizer(moments: Moments, weights: Weights | None) -> Minimizer:
    """The minimiser of n g'Wg."""
    root = None if weights is None else weights.root

    def minimizer(space: Space, point: Array, stopping: Stopping) -> Solution:
        if moments.linear and len(point):
            origin = np.zeros(len(point))
            offset, matrix = (moments.mean(space.params(origin)), moments.jacobian(space, point))
            if root is not None:
                offset, matrix = root @ offset, root @ matrix
            found = solvers.linear_least_squares(offset, matrix, space)
        else:
            found = solvers.least_squares(
                lambda point: moments.mean(space.params(point)),
                lambda point, mean: moments.jacobian(space, point, mean),
                point,
                space,
                moments.stopping(stopping),
                root,
            )
        return found._replace(value=moments.nobs * found.value)

    return minimizer


def _inside(space: Space, point: Array) -> Array:
    """A default start moved within bounds that the user may have narrowed."""
    outside = (point < space.lower) | (point > space.upper)
    outside |= space.open & ((point == space.lower) | (point == space.upper))
    if not outside.any():
        return point
    nearest = np.clip(point, space.lower, space.upper)
    width = space.upper - space.lower
    inward = 0.1 * np.where(np.isfinite(width), width, np.abs(nearest) + (nearest == 0))
    return np.where(outside, nearest + np.where(point <= space.lower, inward, -inward), point)


def calibrated(moments: Moments, space: Space, point: Array) -> Space:
    """The space with scales measured at `point`, where the moments must be finite."""
    params = space.params(point)
    magnitude = moments.magnitude(params)
    if not np.isfinite(magnitude):
        bad = int(np.sum(~np.isfinite(moments.residuals(params)).all(axis=1)))
        raise ValueError(
            f"The moments are not finite for {bad} of {moments.nobs} observations at the "
            f"starting values {checks.format_params(moments.names, params)}. Give other "
            "values in parameters or start_params, or remove the rows that the model "
            "cannot take."
        )
    return space.calibrated(moments.mean, point, magnitude or 1.0)


def starting_points(moments: Moments, options: Options) -> list[tuple[Space, Array]]:
    """The user's start or the model's own, each with the space to move in."""
    space = Space.of(moments.parameters, moments.chart, options.restrictions)
    starts = moments.starts()
    if options.start is not None:
        starts = [np.where(np.isnan(options.start), starts[0], options.start)]
    return [(space, _inside(space, space.point(start))) for start in starts]


def first_step(moments: Moments, options: Options, warm: Estimate | None = None) -> Estimate:
    """The estimate with identity weights; `warm` lends its point and scales."""
    stopping = options.stopping
    if options.rounds > 1 or options.method != "cgmm":
        stopping = replace(stopping, tol=max(stopping.tol, _FIRST_STEP_TOL))
    minimizer = quadratic_minimizer(moments, None)
    if warm is None:
        starts = [(calibrated(moments, *at), at[1]) for at in starting_points(moments, options)]
    else:
        starts = [(warm.space, warm.point)]
    tries = [(minimizer(space, point, stopping), space, point) for space, point in starts]
    found, space, start = min(tries, key=lambda attempt: attempt[0].value)
    iterations = found.iterations
    for _ in range(100):
        rescaled = moments.recalibrated(space.params(found.point))
        if rescaled is None:
            break
        moments, minimizer = rescaled, quadratic_minimizer(rescaled, None)
        found = minimizer(space, found.point, options.stopping)
        iterations += found.iterations
    if warm is None and (moments.linear or np.any(abs(found.point - start) > space.scale)):
        if not space.on_bound(found.point).any():
            # Near an open end the measured scale shrinks with the distance to it.
            scale = calibrated(moments, space, found.point).scale
            space = space.scaled(np.maximum(scale, space.open * space.scale / 10))
    return Estimate(
        moments,
        space,
        found.point,
        found.value,
        None,
        options.operator,
        minimizer,
        iterations,
        failure=search_failure(found, stopping),
    )


def first_weights(first: Estimate, options: Options) -> tuple[Weights, Dependence]:
    """The weights from the operator at the first step, with α and bandwidth settled."""
    moments, params, operator = first.moments, first.params, first.operator
    jacobian = np.empty(0)
    automatic_bandwidth = operator.kind == "hac" and operator.maxlag is None
    if options.alpha is None or automatic_bandwidth:
        jacobian = moments.jacobian(first.space, first.point, moments.mean(params))
        jacobian = np.nan_to_num(jacobian) * first.space.scale
    if automatic_bandwidth:
        plain = Spectrum.of(operator_matrix(moments, params, Dependence("cov")))
        alpha = automatic_alpha(moments, Dependence("cov"), plain, jacobian)
        scores = plain.weights(alpha, "tikhonov").apply(jacobian)
        operator = with_bandwidth(operator, moments, params, scores)
    spectrum = Spectrum.of(operator_matrix(moments, params, operator))
    if options.alpha is None:
        alpha = automatic_alpha(moments, operator, spectrum, jacobian)
    else:
        alpha = spectrum.absolute(options.alpha)
    return usable(spectrum.weights(alpha, options.regularization), first), operator


def usable(weights: Weights, first: Estimate) -> Weights:
    """Refuse weights that leave fewer directions than there are parameters."""
    kept, needed = int(np.sum(weights.inverse > 0)), len(first.point)
    rank = len(weights.inverse)
    if kept < needed <= rank:
        raise ValueError(
            f"alpha={weights.alpha:.3g} cuts off all but {kept} moments, too few for "
            f"{needed} parameters. Use an alpha below "
            f"{weights.spectrum.values[needed - 1] ** 2:.3g}."
        )
    if rank < needed and first.operator.kind == "cluster":
        raise ValueError(
            f"{first.operator.clusters} groups cannot weigh the moments of {needed} "
            "parameters. Use more groups."
        )
    return weights


def weighted_step(before: Estimate, weights: Weights, stopping: Stopping) -> Estimate:
    """One more round from `before`, with these weights."""
    minimizer = quadratic_minimizer(before.moments, weights)
    found = minimizer(before.space, before.point, stopping)
    return replace(
        before,
        point=found.point,
        value=found.value,
        weights=weights,
        minimizer=minimizer,
        iterations=before.iterations + found.iterations,
        rounds=before.rounds + 1,
        failure=search_failure(found, stopping),
    )


def iterate(
    estimate: Estimate, rounds: int, step: Callable[[Estimate, Weights], Estimate]
) -> Estimate:
    """Repeat `step` with the operator at the latest estimate until it stops moving."""
    if rounds <= 2:
        return estimate
    moments = estimate.moments
    for _ in range(max(rounds, 100)):
        assert estimate.weights is not None
        spectrum = Spectrum.of(operator_matrix(moments, estimate.params, estimate.operator))
        weights = spectrum.weights(estimate.weights.alpha, estimate.weights.regularization)
        before, estimate = estimate, step(estimate, weights)
        moved = weights.root @ (moments.mean(estimate.params) - moments.mean(before.params))
        tolerance = _ROUNDS_TOL if moments.linear else 30 * _ROUNDS_TOL
        if np.sqrt(moments.nobs) * np.linalg.norm(moved) < tolerance:
            return estimate
    failure = (
        f"the estimates were still moving after {estimate.rounds} weighting rounds. Use "
        "the default two steps, a larger alpha or CCUE"
    )
    return replace(estimate, failure=estimate.failure or failure)


def in_canonical_form(estimate: Estimate) -> Estimate:
    """Relabel the estimate, unless that would break a restriction or a bound."""
    params, space = estimate.params, estimate.space
    canonical = estimate.moments.canonical(params)
    if canonical is params:
        return estimate
    point = space.point(canonical)
    allowed = ((point >= space.lower) & (point <= space.upper)).all()
    if allowed and np.allclose(space.params(point), canonical, rtol=1e-10, atol=0):
        return replace(estimate, point=point)
    return estimate


def cgmm(moments: Moments, options: Options, warm: Estimate | None = None) -> Estimate:
    """The CGMM estimate after `options.rounds` weighting rounds."""
    estimate = first_step(moments, options, warm)
    if options.rounds == 1:
        return estimate

    def step(before: Estimate, weights: Weights) -> Estimate:
        return weighted_step(before, weights, options.stopping)

    weights, operator = first_weights(estimate, options)
    return iterate(step(replace(estimate, operator=operator), weights), options.rounds, step)
