"""The robust covariance of a family, which takes lags if the scores are correlated in time."""

from dataclasses import replace

import numpy as np

from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.inference.influence import mean_influence
from sm_cgmm.tuning.bandwidth import needed_maxlag


def allowing_for_time(problem: Problem, linear: Linearization, asked: Dependence) -> Dependence:
    """`asked`, or its HAC form if it is the robust covariance and the scores call for that."""
    if problem.family is None or not asked.corrected or asked.across_rows or problem.is_sorted:
        return asked
    moments = linear.estimate.moments
    rows = mean_influence(linear.estimate, linear.scores)
    maxlag = needed_maxlag(rows, moments.dates) if np.isfinite(rows).all() else None
    return asked if maxlag is None else replace(asked, kind="hac", kernel="bartlett", maxlag=maxlag)
