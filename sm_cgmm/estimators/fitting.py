"""The one path of a fit: estimate, infer, diagnose, report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sm_cgmm.core.notes import Note
from sm_cgmm.core.progress import tick
from sm_cgmm.diagnostics.diagnosis import Diagnosis, diagnose
from sm_cgmm.estimation.augmenting import settled
from sm_cgmm.estimation.estimate import Estimate
from sm_cgmm.estimation.estimators import estimate
from sm_cgmm.estimation.few_clusters import weighable
from sm_cgmm.estimation.options import Options
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.inference.inference import Inference, infer
from sm_cgmm.reporting.record import Record, make_record


class Fit(NamedTuple):
    """The working state behind results, which is never saved."""

    problem: Problem
    #: As the user gave them; `inference.settings` has what they left open.
    options: Options
    inference: Inference

    @classmethod
    def of(cls, problem: Problem, options: Options, found: Estimate | None = None) -> "Fit":
        problem, options = weighable(problem, options)
        tick("Estimating")
        problem = settled(problem, options)
        found = found or estimate(problem, options)
        tick("Standard errors and tests")
        return cls(problem, options, infer(problem, options, found))

    @property
    def linear(self) -> Linearization:
        return self.inference.linear

    @property
    def estimate(self) -> Estimate:
        return self.linear.estimate

    def diagnosed(self, names: list[str]) -> Diagnosis:
        return diagnose(*self, names)

    def report(self, estimator: str, names: list[str]) -> tuple[Record, list[Note]]:
        tick("Diagnostics")
        diagnosis = self.diagnosed(names)
        return make_record(estimator, *self, diagnosis), diagnosis.notes


def repeated(problem: Problem, options: Options, record: Record) -> Fit:
    """The working state of loaded results, with the choices that their fit made."""
    problem, options = weighable(problem, options)
    chosen = options.under(record.settings)
    penalty = record.settings.variance_penalty
    problem = replace(problem, settings=replace(problem.settings, variance_penalty=penalty))
    problem = settled(problem, chosen)
    found = estimate(problem, chosen)
    if np.any(np.abs(found.params - record.params) > 1e-3 * record.bse):
        found = estimate(problem, replace(chosen, start=record.params))
    inference = infer(problem, chosen, found)
    return Fit(problem, options, inference._replace(settings=record.settings))
