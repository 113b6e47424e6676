"""Reasons to doubt a fit, and the parameters whose standard errors are withheld."""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.estimation.weighting import independent_rows, overstatement
from sm_cgmm.inference.covariance import Linearization

_FEW_ROWS = 30
_FEW_CLUSTERS = 20
_FEW_STRETCHES = 10


def _parameter_notes(linear: Linearization, names: list[str]) -> tuple[Array, list[Note]]:
    estimate, params = linear.estimate, linear.params
    space, moments = estimate.space, estimate.moments
    errors = np.sqrt(np.diag(linear.covariance).clip(0))
    on_bound = np.zeros(len(params), dtype=bool)
    on_bound[space.free] = linear.on_bound
    withheld = space.held
    room = np.array([min(v - p.lower, p.upper - v) for v, p in zip(params, space.parameters)])
    vague = np.array([p.open for p in space.parameters]) & (errors > 2 * room)
    reasons = moments.undefined([n for n, hit in zip(moments.names, on_bound | vague) if hit])
    texts = []
    for index in np.flatnonzero(~withheld):
        name, parameter, value = names[index], space.parameters[index], params[index]
        width = parameter.upper - parameter.lower
        nearest = room[index]
        problems = []
        if on_bound[index]:
            bound = parameter.lower if value - parameter.lower <= nearest else parameter.upper
            problems.append(f"is on the boundary of its range, at {bound:g}")
        if parameter.name in reasons:
            problems.append(f"is not identified ({reasons[parameter.name]})")
        elif linear.unidentified[index] or errors[index] > width / 2:
            problems.append("is not identified by these data and moments")
        if problems:
            withheld[index] = True
            texts.append(
                f"{name} {' and '.join(problems)}, so it has no standard error. Hold it "
                "with fit(fixed=...) or use a simpler model."
            )
        elif vague[index]:
            texts.append(
                f"{name} is poorly identified: its standard error is "
                f"{errors[index] / nearest:.1f} times its distance from the end of its "
                "range, so its interval is only a rough guide."
            )
    return withheld, [Note(text, EstimationWarning) for text in texts]


def _sample_notes(linear: Linearization) -> list[Note]:
    estimate, notes = linear.estimate, []
    moments, free = estimate.moments, len(estimate.point)
    dependence = linear.dependence or estimate.operator
    if moments.nobs < max(_FEW_ROWS, 3 * free):
        text = (
            f"There are only {moments.nobs} observations for {free} parameters. The "
            "standard errors and tests hold in large samples and are unreliable here."
        )
        notes.append(Note(text, EstimationWarning))
    elif dependence.kind == "cluster" and dependence.clusters < _FEW_CLUSTERS:
        text = (
            f"There are only {dependence.clusters} clusters; with fewer than "
            f"{_FEW_CLUSTERS} the standard errors tend to be too small."
        )
        notes.append(Note(text, EstimationWarning))
    elif dependence.kind == "hac" and independent_rows(moments, dependence) < _FEW_STRETCHES:
        text = (
            f"The HAC bandwidth, {dependence.maxlag}, is long for {moments.nobs} observations, so "
            "the standard errors are noisy and tend to be too small. Use a longer sample."
        )
        notes.append(Note(text, EstimationWarning))
    weights = estimate.weights
    if weights is None:
        return notes
    rows, used = independent_rows(moments, estimate.operator), weights.plain().shares.sum()
    if estimate.operator.kind != "model" and used - free > rows / 5:
        text = (
            f"{used:.0f} effective moments are weighed by about {rows:.0f} independent "
            "observations, so the standard errors are likely to be too small. Use a larger "
            "alpha or fewer instruments."
        )
        notes.append(Note(text, EstimationWarning))
    if linear.dependence is None:
        factor = overstatement(weights, linear.jacobian * estimate.space.scale)
        if factor > 1.3:
            text = (
                f"At this alpha the matrix formula overstates a standard error by up to "
                f"{factor:.1f} times. cov_type='sandwich' allows for the regularisation."
            )
            notes.append(Note(text, EstimationWarning if factor > 2 else None))
    return notes


def diagnose(linear: Linearization, names: list[str]) -> tuple[Array, list[Note]]:
    """The covariance with NaN for each parameter that has none, and the notes on the fit."""
    estimate = linear.estimate
    withheld, notes = _parameter_notes(linear, names)
    covariance = linear.covariance.copy()
    covariance[withheld] = covariance[:, withheld] = np.nan
    if estimate.failure is not None:
        text = f"The fit did not converge: {estimate.failure}."
        notes.insert(0, Note(text, ConvergenceWarning))
    notes += _sample_notes(linear)
    errors = np.sqrt(np.diag(covariance).clip(0))
    notes += estimate.moments.remarks(estimate.space, estimate.point, errors, estimate.weights)
    return covariance, notes
