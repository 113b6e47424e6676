"""The problem of independent draws from a distribution."""

import numpy as np

from sm_cgmm.core.arrays import Array, as_columns, drop_single_column
from sm_cgmm.core.continuum.measures import Measure
from sm_cgmm.core.search.parameters import narrowed
from sm_cgmm.diagnostics.levels import level_notes
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.families.base import Law
from sm_cgmm.inputs.problems.family_checks import check_cf, check_support
from sm_cgmm.inputs.problems.family_parts import family_lines, family_problem, finer_choices
from sm_cgmm.inputs.specification import Specification
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic.unconditional import IndependentMoments
from sm_cgmm.tuning.defaults import FOR_FAMILIES
from sm_cgmm.tuning.nodes import default_measure, frequency_grid, scale_sample
from sm_cgmm.tuning.settings import Choices
from sm_cgmm.tuning.starts import family_starts


def _simulated(like: IndependentMoments, params: Array, rng: np.random.Generator) -> Moments:
    return like.on_values(as_columns(like.family._draw(params, like.nobs, rng)))


def _problem(spec: Specification, family: Law, measure: Measure, choices: Choices) -> Problem:
    endog = spec.data.endog
    sample, dimension = scale_sample(endog.values), len(endog.names)
    grid = frequency_grid(sample, measure, choices)
    moments = IndependentMoments(
        family, narrowed(family._parameters, spec.bounds), endog.values, grid
    )
    moments.positions = spec.data.kept
    starts = family_starts(family, drop_single_column(sample), choices)
    with np.errstate(all="ignore"):
        probe = moments.cf(np.vstack([np.zeros(dimension), grid.nodes.points]), starts[0])
    check_cf(family, probe, starts[0])
    return family_problem(
        family,
        moments,
        starts,
        drop_single_column(sample),
        choices,
        defaults=FOR_FAMILIES,
        simulate=_simulated,
        refine=lambda: _problem(spec, family, measure._doubled(dimension), finer_choices(choices)),
        lines=family_lines(family._label, measure),
        notes=level_notes(*endog, "independent draws"),
    )


def law_problem(spec: Specification, family: Law, choices: Choices) -> Problem:
    spec.refuse("independent draws", "basis", "lags")
    check_support(family, spec.data, family._non_negative)
    return _problem(spec, family, default_measure(spec.measure), choices)
