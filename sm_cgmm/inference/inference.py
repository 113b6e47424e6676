"""From an estimate to its covariance, its tests and the settings that gave them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.estimation.estimate import Estimate
from sm_cgmm.estimation.options import Options
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.inference.overidentification import HypothesisTest, no_tests, overidentification_tests
from sm_cgmm.tuning.bandwidth import block_length
from sm_cgmm.tuning.settings import Settings

_COV_TYPES = {"model": "sandwich", "cov": "sandwich", "hac": "HAC", "cluster": "cluster"}


class Inference(NamedTuple):
    linear: Linearization
    tests: dict[str, HypothesisTest]
    settings: Settings


def _details(dependence: Dependence | None, prefix: str) -> dict[str, Any]:
    kind = dependence and dependence.kind
    details = dict.fromkeys(("kernel", "maxlag", "clusters"))
    if dependence is not None and kind == "hac":
        details.update(kernel=dependence.kernel, maxlag=dependence.maxlag)
    elif dependence is not None and kind == "cluster":
        details.update(clusters=dependence.clusters)
    return {prefix + name: value for name, value in details.items()}


def _settings(problem: Problem, options: Options, linear: Linearization) -> Settings:
    estimate, dependence = linear.estimate, linear.dependence
    weights = estimate.weights
    return replace(
        problem.settings,
        alpha=float(weights.alpha) if weights else None,
        relative_alpha=float(weights.relative_alpha) if weights else None,
        regularization=weights.regularization if weights else None,
        operator=estimate.operator.kind,
        **_details(estimate.operator if weights else None, ""),
        cov_type="matrix" if dependence is None else _COV_TYPES[dependence.kind],
        **_details(dependence, "cov_"),
        block_length=block_length(estimate.moments.nobs, linear.row_dependence.maxlag),
        order=options.order if options.method == "root" else None,
    )


def infer(problem: Problem, options: Options, estimate: Estimate) -> Inference:
    with np.errstate(all="ignore"):
        linear = Linearization(estimate, options.covariance)
    tests = no_tests() if options.method == "root" else overidentification_tests(linear)
    return Inference(linear, tests, _settings(problem, options, linear))
