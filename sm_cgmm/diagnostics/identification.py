"""Parameters on a bound or not identified, whose standard errors are withheld."""

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.families.base import Family
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.tuning.variables import by_term

# No estimate is this much more precise than its own moments, whatever the model.
_ROUNDING = 1e-6


def _collapsed(linear: Linearization, errors: Array) -> Array:
    moments = linear.estimate.moments
    slopes = np.linalg.norm(linear.jacobian, axis=0)
    with np.errstate(all="ignore"):
        least = moments.magnitude(linear.params) / np.sqrt(moments.nobs * moments.size) / slopes
        return errors < _ROUNDING * np.abs(linear.derivative * np.nan_to_num(least, posinf=0)).max(
            axis=1
        )


def withheld_errors(
    linear: Linearization, family: Family | None, names: list[str]
) -> tuple[Array, list[Note]]:
    estimate, params = linear.estimate, linear.params
    space, moments = estimate.space, estimate.moments
    errors = np.sqrt(np.diag(linear.covariance).clip(0))
    on_bound = np.zeros(len(params), dtype=bool)
    on_bound[space.free] = linear.on_bound
    withheld = space.held
    room = np.array([min(v - p.lower, p.upper - v) for v, p in zip(params, space.parameters)])
    vague = np.array([p.open for p in space.parameters]) & (errors > 2 * room)
    near = [name for name, hit in zip(moments.names, on_bound | vague) if hit]
    reasons = {} if family is None else family._undefined(near)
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
    collapsed = _collapsed(linear, errors) & ~withheld
    if collapsed.any():
        withheld |= collapsed
        texts.append(
            f"The standard error of {', '.join(by_term(np.array(names)[collapsed].tolist()))} is "
            "zero to rounding, so it is left out. The data show no variation in that direction: "
            "the residuals may be linearly dependent, or a dummy may coincide with a cluster."
        )
    return withheld, [Note(text, EstimationWarning) for text in texts]
