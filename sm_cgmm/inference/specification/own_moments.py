"""The overidentification tests of an augmented fit, which have their own moments and α."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.smoothing import Smoother
from sm_cgmm.core.search.multiplier import MultiplierSolver
from sm_cgmm.estimation.gel import DIVERGENCES
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.inference.leverage import effect_leverage, restoring
from sm_cgmm.inference.overidentification import (
    HypothesisTest,
    no_tests,
    standardized,
    weighted_chi2,
)
from sm_cgmm.inference.specification.contrast import Contrast
from sm_cgmm.inference.specification.goodness_of_fit import continuum_contrast
from sm_cgmm.inference.specification.misfit import Influence, Misfit, Residuals
from sm_cgmm.moments.equations.conditional import ConditionalMoments


def fit_misfit(problem: Problem, linear: Linearization, detailed: bool = False) -> Misfit:
    """The residuals of a regression against the whole continuum, controls included."""
    estimate, dependence = linear.estimate, linear.row_dependence
    moments = estimate.moments
    assert isinstance(moments, ConditionalMoments)
    errors = moments.equations.residuals(linear.params)
    slopes = moments.equations.regressors(estimate.space, estimate.point)
    assert problem.regression is not None
    index = problem.regression.means.equations
    fitted = index.fitted(linear.params).T if index.has_response else [None] * moments.count
    equations = [
        Residuals(errors[:, place], slopes[:, place], rows, variables, fitted[place])
        for place, (rows, variables) in enumerate(zip(moments.maps, problem.variables))
    ]
    leverage = effect_leverage(moments)
    restored = None if dependence.across_rows or not np.ndim(leverage) else restoring(leverage, 0.5)
    features = partial(moments.products.expand, moments.residuals(linear.params))
    root = linear.projection.inverse
    influence = Influence(features, -linear.scores.T, root @ root.T)
    return Misfit(equations, influence, dependence, moments.dates, restored, detailed)


def _multiplier_tests(
    whole: Contrast, linear: Linearization, method: str, rows: Callable[[], Array]
) -> dict[str, HypothesisTest]:
    weights, moments, dependence = whole.weights, linear.estimate.moments, linear.row_dependence
    multiplier, second = -weights.apply(whole.mean), weights.second_order()
    ratio = whole._replace(weights=second).statistic
    if method != "cue" and dependence.second is None and dependence.times is None:
        smoother = Smoother(dependence, moments.nobs, moments.dates, moments.inflation)
        solver = MultiplierSolver(DIVERGENCES[method], weights.alpha, smoother.gain * multiplier)
        tilt = solver.solve(smoother.rows(rows()))
        # With zero outside the hull of the moments there is no solution, and the quadratic stands.
        if tilt is not None:
            ratio = 2 * moments.nobs * tilt.value / smoother.gain**2
            multiplier = tilt.multiplier / smoother.gain
    length, spread = (
        moments.nobs * multiplier @ multiplier,
        np.diag(weights.shares * weights.inverse),
    )
    return {
        "lm": standardized("Lagrange multiplier test", length, spread, whole.shares.sum()),
        "lr": weighted_chi2("Likelihood-ratio test", ratio, second.shares[second.shares > 1e-9]),
    }


def own_tests(
    problem: Problem, linear: Linearization, method: str
) -> tuple[dict[str, HypothesisTest], Misfit | None]:
    misfit = None
    if problem.regression is None:
        whole, tested_rows = continuum_contrast(linear)
    else:
        misfit = fit_misfit(problem, linear)
        whole = misfit.whole

    def rows() -> Array:
        if misfit is None:
            return tested_rows()
        return misfit.rows(slice(None))[:, misfit.parts[()][0]]

    if whole is None:
        tests = no_tests()
        more = () if linear.estimate.multiplier is None else ("lm", "lr")
        return tests | dict.fromkeys(more, tests["weighted-chi2"]), None
    chi2 = weighted_chi2("Weighted chi-square test", whole.statistic, whole.shares)
    if misfit is not None:
        chi2 = misfit.test(chi2.name, chi2.null)
    normal = standardized("Carrasco-Florens test", whole.statistic, np.diag(whole.shares), chi2.df)
    tests = {"carrasco-florens": normal, "weighted-chi2": chi2}
    if linear.estimate.multiplier is not None:
        tests |= _multiplier_tests(whole, linear, method, rows)
    if misfit is not None:
        misfit.release()
    return tests, misfit
