"""One-step, two-step and iterated CGMM."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sm_cgmm.gmm.alpha import AlphaRule, automatic_alpha
from sm_cgmm.gmm.bandwidth import with_bandwidth
from sm_cgmm.gmm.dependence import Clustered, Dependence, Independent, Serial
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Options
from sm_cgmm.numerics import checks, solvers
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space, inside
from sm_cgmm.numerics.regularization import Weights
from sm_cgmm.numerics.solvers import Solution, Stopping

Minimizer = Callable[[Space, Array, Stopping], Solution]


class Smooth(Protocol):
    """A criterion that is a smooth function of the rows."""

    def gradient(self, space: Space, point: Array) -> Array:
        """The derivative of the criterion."""

    def row_values(self, params: Array) -> Array:
        """The influence of each row on the criterion over n."""


@dataclass(frozen=True)
class Minimum:
    """A minimum of a criterion, with what inference needs of the way there.

    `value` is the criterion, n g'Wg or its like, and `weights` its quadratic form (None
    in the first step). `minimizer` finds the minimum of the same criterion in any space.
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
    #: −ρ′ on the smoothed rows, of which the `probabilities` are the shares.
    masses: Array | None = None
    #: If the estimate is a root of G(θ)'W(θ)g(θ), that function of a point.
    equations: Callable[[Array], Array] | None = None
    #: The parameters of another root, and by how much its log-likelihood is lower.
    rival: tuple[Array, float] | None = None
    #: The estimate at which the operator behind the `weights` was taken.
    before: "Minimum | None" = None
    #: That of continuous updating or empirical likelihood.
    criterion: "Smooth | None" = None
    #: H⁻¹G'WG, if the usual covariance has another matrix H in place of G'WG, as LIML's has.
    stretch: Array | None = None
    #: Half the Hessian of the `minimizer`'s criterion over n, if that is not G'WG.
    curvature: Array | None = None

    @property
    def params(self) -> Array:
        return self.space.params(self.point)

    @property
    def is_classical(self) -> bool:
        """Whether finitely many moments are weighed by the plain inverse of their covariance."""
        weights = self.weights
        return self.moments.finite and weights is not None and bool(weights.shares.min() > 1 - 1e-9)


def weighting_root(moments: Moments, weights: Weights | None) -> Array | None:
    """R with R'R = W, of the first step if there are no `weights`; None for the identity."""
    if weights is not None:
        return weights.root
    root = moments.first_root
    return np.diag(root) if root is not None and root.ndim == 1 else root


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


_FIRST_STEP_TOL = 1e-6
_ROUNDS_TOL, _ROOT_TOL = 1e-6, 1e-2  # in standard errors
# How far further starts lie from the first, in units of each parameter's scale.
_REACHES = np.geomspace(0.2, 3, 24)


def quadratic_minimizer(moments: Moments, weights: Weights | None) -> Minimizer:
    """The minimiser of n g'Wg."""
    root = weighting_root(moments, weights)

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
                stopping,
                root,
            )
        return found._replace(value=moments.nobs * found.value)

    return minimizer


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


def _least_step(moments: Moments, space: Space, start: Array, end: Array) -> float:
    """That of differences of a user's function. One that gave the search no slope is refused."""
    steps = space.resolution(moments.residuals, end)
    stuck = np.isinf(steps) & (np.abs(end - start) < 1e-3 * space.scale)
    if stuck.any():
        raise ValueError(
            f"The moments are flat or jump in {moments.names[space.free[stuck.argmax()]]} at "
            f"{checks.format_params(moments.names, space.params(end))}, so a search has no slope "
            "to follow. An indicator or coarse rounding does that. For a conditional quantile "
            "write the regression and give quantile=; otherwise smooth the jump, hold the "
            "parameter with fit(fixed=...), or start where the function is not flat."
        )
    return float(steps[np.isfinite(steps)].max(initial=0))


def misses_root(moments: Moments, space: Space, point: Array) -> bool:
    """Whether exactly as many moments as parameters are not zero, with no bound to stop them."""
    if moments.linear or moments.size != len(point) or space.on_bound(point).any():
        return False
    params = space.params(point)
    error = moments.magnitude(params) / np.sqrt(moments.nobs)
    return bool(np.linalg.norm(moments.mean(params)) > _ROOT_TOL * error)


def _with_further_starts(
    moments: Moments,
    minimizer: Minimizer,
    space: Space,
    start: Array,
    found: Solution,
    stopping: Stopping,
) -> Solution:
    """If a search that ran its course `misses_root`, the first root from ever farther starts."""
    if found.iterations >= stopping.maxiter or not misses_root(moments, space, found.point):
        return found
    shifts = np.random.default_rng(0).standard_normal((len(_REACHES), len(start)))
    for shift in _REACHES[:, None] * shifts * np.maximum(space.scale, np.abs(start)):
        # A user's function may refuse values that only we have thought of.
        with suppress(RuntimeError):
            other = minimizer(space, inside(space, start + shift), stopping)
            if other.value < found.value and not misses_root(moments, space, other.point):
                if not space.on_bound(other.point).any():
                    return other
    return found


def first_step(
    moments: Moments, origin: Minimum | list[tuple[Space, Array]], options: Options
) -> Minimum:
    """The estimate with fixed weights, from an earlier one or from the best of some starts."""
    stopping, warm = options.stopping, isinstance(origin, Minimum)
    if options.rounds > 1 or options.method != "cgmm":
        stopping = replace(stopping, tol=max(stopping.tol, _FIRST_STEP_TOL))
    if options.first_root is not None:
        moments = moments.with_first_weights(options.first_root)
    minimizer = quadratic_minimizer(moments, None)
    if isinstance(origin, Minimum):
        starts = [(origin.space, origin.point)]
    else:
        starts = [(calibrated(moments, space, point), point) for space, point in origin]
    tries = [(minimizer(space, point, stopping), space, point) for space, point in starts]
    found, space, start = min(tries, key=lambda attempt: attempt[0].value)
    if not warm:
        if moments.unchecked and (least := _least_step(moments, space, start, found.point)):
            space = replace(space, least_step=least)
            found = minimizer(space, found.point, stopping)
        found = _with_further_starts(moments, minimizer, space, start, found, stopping)
    iterations = found.iterations
    for _ in range(100):
        rescaled = moments.rescaled(space.params(found.point))
        if rescaled is None:
            break
        moments, minimizer = rescaled, quadratic_minimizer(rescaled, None)
        found = minimizer(space, found.point, options.stopping)
        iterations += found.iterations
    if not warm and (moments.linear or np.any(abs(found.point - start) > space.scale)):
        if not space.on_bound(found.point).any():
            # Near an open end the measured scale shrinks with the distance to it.
            scale = calibrated(moments, space, found.point).scale
            space = space.scaled(np.maximum(scale, space.open * space.scale / 10))
    return Minimum(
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


def first_weights(first: Minimum, options: Options, rule: AlphaRule) -> tuple[Weights, Dependence]:
    """The weights from the operator at the first step, with α and bandwidth settled."""
    moments, params, operator = first.moments, first.params, first.operator
    jacobian = np.empty(0)
    automatic_bandwidth = isinstance(operator, Serial) and operator.maxlag is None
    if (options.alpha is None and rule.given is None) or automatic_bandwidth:
        jacobian = moments.jacobian(first.space, first.point, moments.mean(params))
        jacobian = np.nan_to_num(jacobian) * first.space.scale
    if automatic_bandwidth:
        plain = moments.spectrum(params, Independent())
        alpha = automatic_alpha(rule, moments, Independent(), plain, jacobian)
        scores = plain.weights(alpha, "tikhonov").apply(jacobian)
        operator = with_bandwidth(operator, moments, params, scores)
    spectrum = moments.spectrum(params, operator)
    if options.alpha is None:
        alpha = automatic_alpha(rule, moments, operator, spectrum, jacobian)
    else:
        alpha = spectrum.absolute(options.alpha)
    return usable(spectrum.weights(alpha, options.regularization), first), operator


def usable(weights: Weights, first: Minimum) -> Weights:
    """Refuse weights that leave fewer directions than there are parameters."""
    kept, needed = int(np.sum(weights.inverse > 0)), len(first.point)
    rank = len(weights.inverse)
    if kept < needed <= rank:
        raise ValueError(
            f"alpha={weights.alpha:.3g} cuts off all but {kept} moments, too few for "
            f"{needed} parameters. Use an alpha below "
            f"{weights.spectrum.values[needed - 1] ** 2:.3g}."
        )
    if rank < needed and isinstance(first.operator, Clustered):
        raise ValueError(
            f"{first.operator.count} groups cannot weigh the moments of {needed} "
            "parameters. Use more groups."
        )
    return weights


def next_round(at: Minimum, weights: Weights, minimizer: Minimizer, stopping: Stopping) -> Minimum:
    """What the `minimizer` of the criterion with these weights finds from `at`."""
    found = minimizer(at.space, at.point, stopping)
    return replace(
        at,
        point=found.point,
        value=found.value,
        weights=weights,
        minimizer=minimizer,
        iterations=at.iterations + found.iterations,
        rounds=at.rounds + 1,
        failure=search_failure(found, stopping),
    )


def weighted_step(before: Minimum, weights: Weights, stopping: Stopping) -> Minimum:
    """One more round from `before`, with these weights."""
    found = next_round(before, weights, quadratic_minimizer(before.moments, weights), stopping)
    return replace(found, before=replace(before, before=None))


def iterate(estimate: Minimum, rounds: int, step: Callable[[Minimum, Weights], Minimum]) -> Minimum:
    """Repeat `step` with the operator at the latest estimate until it stops moving."""
    if rounds <= 2:
        return estimate
    moments = estimate.moments
    for _ in range(max(rounds, 100)):
        assert estimate.weights is not None
        spectrum = moments.spectrum(estimate.params, estimate.operator)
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


def from_weights(first: Minimum, weights: Weights, options: Options) -> Minimum:
    def step(before: Minimum, weights: Weights) -> Minimum:
        return weighted_step(before, weights, options.stopping)

    return iterate(step(first, weights), options.rounds, step)


def from_first_step(first: Minimum, rule: AlphaRule, options: Options) -> Minimum:
    if options.rounds == 1:
        return first
    weights, operator = first_weights(first, options, rule)
    return from_weights(replace(first, operator=operator), weights, options)
