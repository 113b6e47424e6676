"""From an estimate to its covariance, its tests and the settings that gave them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.estimation.estimate import Estimate
from sm_cgmm.estimation.options import Options
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.inference.instruments.first_stage import first_stages
from sm_cgmm.inference.overidentification import HypothesisTest, no_tests, overidentification_tests
from sm_cgmm.inference.serial import allowing_for_time
from sm_cgmm.inference.specification.misfit import Misfit
from sm_cgmm.inference.specification.own_moments import own_tests
from sm_cgmm.tuning.bandwidth import block_length
from sm_cgmm.tuning.covariance import (
    CLEAR_REJECTION,
    REJECTION_LEVEL,
    cannot_disagree,
    disagreement,
)
from sm_cgmm.tuning.settings import Settings

_COV_TYPES = {"model": "sandwich", "cov": "sandwich", "hac": "HAC", "cluster": "cluster"}


class Inference(NamedTuple):
    linear: Linearization
    tests: dict[str, HypothesisTest]
    settings: Settings
    #: Where the moments of an augmented regression fail.
    misfit: Misfit | None
    first_stage: dict[str, dict[str, float]]


def _details(dependence: Dependence | None, prefix: str) -> dict[str, Any]:
    kind = dependence and dependence.kind
    details = dict.fromkeys(("kernel", "maxlag", "clusters"))
    if dependence is not None and kind == "hac":
        details.update(kernel=dependence.kernel, maxlag=dependence.maxlag)
    elif dependence is not None and kind == "cluster":
        details.update(clusters=dependence.clusters)
    return {prefix + name: value for name, value in details.items()}


def _groups_label(dependence: Dependence | None) -> str | None:
    if dependence is None:
        return None
    return dependence.label or (None if dependence.second is None else "two sets of labels")


def _settings(
    problem: Problem, options: Options, linear: Linearization, reason: str | None
) -> Settings:
    estimate, dependence = linear.estimate, linear.dependence
    weights = estimate.weights
    return replace(
        problem.settings,
        alpha=float(weights.alpha) if weights else None,
        relative_alpha=float(weights.relative_alpha) if weights else None,
        regularization=weights.regularization if weights else None,
        operator=estimate.operator.kind,
        **_details(estimate.operator if weights else None, ""),
        cov_type="matrix" if dependence is None else dependence.name or _COV_TYPES[dependence.kind],
        cov_reason=reason,
        cov_groups=_groups_label(dependence),
        **_details(dependence, "cov_"),
        block_length=block_length(estimate.moments.nobs, linear.row_dependence.maxlag),
        order=options.order if options.method == "root" else None,
    )


def _tests(
    problem: Problem, options: Options, linear: Linearization
) -> tuple[dict[str, HypothesisTest], Misfit | None]:
    if options.method == "root":
        return no_tests(), None
    if problem.augmented:
        return own_tests(problem, linear, options.method)
    return overidentification_tests(linear), None


def _rejected(test: HypothesisTest, misfit: Misfit | None) -> bool:
    if misfit is None or misfit.whole is None:
        return test.pvalue < REJECTION_LEVEL
    return misfit.whole.pvalue < REJECTION_LEVEL or test.pvalue < CLEAR_REJECTION


def _automatic(
    problem: Problem, linear: Linearization, covariance: Dependence, rejected: bool
) -> tuple[Linearization, str]:
    """The matrix formula `linear`, unless the data speak against it."""
    regression = problem.regression
    if regression is None and linear.estimate.weights is not None and not rejected:
        # A family that passes its test has a better operator than the sample can give.
        return linear, "the data agree with it"
    robust = linear.under(allowing_for_time(problem, linear, covariance))
    if linear.estimate.weights is None:
        return robust, "a one-step fit has no matrix formula"
    if regression is not None and regression.rows.effects:
        return robust, "the matrix formula ignores the absorbed effects"
    if rejected:
        return robust, "the overidentification test speaks against the model"
    reason, estimate = None, linear.estimate
    same_rows = not (covariance.across_rows or estimate.operator.across_rows)
    if not (same_rows and cannot_disagree(estimate.moments, len(estimate.point))):
        reason = disagreement(linear.covariance, robust.covariance)
    return (robust, reason) if reason else (linear, "the data agree with it")


def infer(problem: Problem, options: Options, estimate: Estimate) -> Inference:
    reason = None
    with np.errstate(all="ignore"):
        linear = Linearization(estimate, None if options.automatic else options.covariance)
        tests, misfit = _tests(problem, options, linear)
        if not options.automatic and linear.dependence is not None:
            timed = allowing_for_time(problem, linear, linear.dependence)
            linear = linear if timed is linear.dependence else linear.under(timed)
        if options.automatic and options.covariance is not None:
            rejected = _rejected(tests["weighted-chi2"], misfit)
            linear, reason = _automatic(problem, linear, options.covariance, rejected)
        stages = first_stages(problem, linear)
    return Inference(linear, tests, _settings(problem, options, linear, reason), misfit, stages)
