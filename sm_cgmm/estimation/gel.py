"""C-CUE, C-EL and C-ET, started from CGMM, which also settles α."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Weights
from sm_cgmm.core.search import multiplier
from sm_cgmm.core.search.multiplier import Tilt
from sm_cgmm.estimation import cgmm as estimation
from sm_cgmm.estimation.cgmm import Estimate
from sm_cgmm.estimation.gel_criteria import ContinuousUpdating, Criterion, GaussNewton, Taylor
from sm_cgmm.estimation.options import Options
from sm_cgmm.moments.base import Moments

_DIVERGENCES = {
    "cue": multiplier.quadratic,
    "el": multiplier.empirical_likelihood,
    "et": multiplier.exponential_tilting,
}
_OUTSIDE_HULL = (
    "zero is outside the convex hull of the moments, or so near its edge that the inner "
    "problem has no solution: no reweighting of the sample makes the model true. Check the "
    "model with CGMM's overidentification test, or use fewer moments or a larger alpha"
)


def _probabilities(tilt: Tilt, method: str) -> tuple[Array, list[Note]]:
    masses, notes = -tilt.rho[1], []
    count, total = len(masses), masses.sum()
    if (masses < 0).any():
        text = (
            f"{int(np.sum(masses < 0))} implied probabilities were negative, as continuous "
            "updating allows. All are shrunk towards 1/n until the smallest is zero."
        )
        notes.append(Note(text))
        masses = masses - masses.min()
    if method == "el" and masses.max() > count:
        text = (
            "The multiplier leaves the domain of the logarithm at "
            f"{int(np.sum(masses > count))} observations, where a parabola stands in for it. "
            "The implied probabilities and the likelihood ratio are unreliable; use "
            "solver='gauss-newton' or a larger alpha."
        )
        notes.append(Note(text, EstimationWarning))
    elif method != "cue" and total < 0.5 * count:
        text = (
            f"The reweighting that comes closest to the moments loses {1 - total / count:.0%} "
            "of its mass, so zero is near the edge of their convex hull or outside it. The "
            "model is far from the data."
        )
        notes.append(Note(text, EstimationWarning))
    return masses / masses.sum(), notes


def _minimized(start: Estimate, criterion: Criterion, options: Options) -> Estimate:
    found = criterion.minimizer(start.space, start.point, options.stopping)
    params = start.space.params(found.point)
    tilt = criterion.tilt(params)
    if tilt is None or not np.isfinite(found.value):
        at = checks.format_params(start.moments.names, params)
        raise ValueError(f"At the CGMM estimate ({at}) {_OUTSIDE_HULL}.")
    failure = estimation.search_failure(found, options.stopping)
    fitted = tilt.rows @ tilt.multiplier
    # Such a multiplier is a plane that has every row on one side.
    if options.method != "cue" and fitted.max() < 0 and found.value > 1e-6:
        failure = _OUTSIDE_HULL
    probabilities, notes = _probabilities(tilt, options.method)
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
        probabilities=criterion.smoother.by_observation(probabilities),
        likelihood_ratio=ratio,
        notes=tuple(notes),
    )


def from_cgmm(start: Estimate, options: Options) -> Estimate:
    """The estimator `options.method`, from a CGMM estimate with weights."""
    divergence = _DIVERGENCES[options.method]
    if options.method == "cue":
        return _minimized(start, ContinuousUpdating(start, divergence), options)
    if options.solver == "gauss-newton":
        return _minimized(start, GaussNewton(start, divergence), options)
    if options.continuous:
        return _minimized(start, Taylor(start, divergence, True), options)

    def step(before: Estimate, weights: Weights) -> Estimate:
        before = replace(before, weights=weights, rounds=before.rounds + 1)
        return _minimized(before, Taylor(before, divergence, False), options)

    start = replace(start, rounds=1)
    weights = Taylor(start, divergence, False).weights_at(start.params)
    return estimation.iterate(step(start, weights), options.rounds, step)


def gel(moments: Moments, options: Options, warm: Estimate | None = None) -> Estimate:
    return from_cgmm(estimation.cgmm(moments, replace(options, rounds=2), warm), options)
