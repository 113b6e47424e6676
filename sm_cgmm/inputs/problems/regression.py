"""The problem of equations whose residuals have mean zero given some variables."""

from dataclasses import replace

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.continuum import bases
from sm_cgmm.core.continuum.bases import Instruments
from sm_cgmm.core.continuum.kernel_factor import principal_axes
from sm_cgmm.core.operators.row_map import RowMap
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inputs.problems.roles import (
    conditioning_set,
    read_roles,
    spans_constant,
    with_constant,
)
from sm_cgmm.inputs.specification import Specification
from sm_cgmm.moments.equations.augmented import AugmentedMoments
from sm_cgmm.moments.equations.conditional import ConditionalMoments
from sm_cgmm.moments.equations.regression import Regression, Role, mapped_basis
from sm_cgmm.moments.equations.residuals import Equations
from sm_cgmm.tuning.defaults import FOR_INSTRUMENTS
from sm_cgmm.tuning.instruments import build_instruments
from sm_cgmm.tuning.settings import Choices
from sm_cgmm.tuning.variables import Variables, by_term

# The kernel must have room for this many columns beyond the coefficients.
_SPARE_RANK = 40


def _described(spec: Specification, equations: Equations) -> Regression:
    sample = spec.data
    with np.errstate(all="ignore"):
        count = equations.residuals(equations.start).shape[1]
    conditioning, roles = conditioning_set(sample), read_roles(sample, count)
    exog = sample.exog
    if spec.augmented and (not equations.linear or exog is None or spans_constant(exog.values)):
        conditioning, roles = with_constant(conditioning, roles)
    return Regression(
        equations,
        conditioning.values,
        conditioning.names,
        [] if exog is None else exog.names,
        sample.endog.names,
        roles,
        RowMap(),
        spec.basis if isinstance(spec.basis, bases.Exponential) else bases.Exponential(),
        exog is not None and not any(role.endogenous for role in roles),
    )


def _classical_moments(regression: Regression) -> AugmentedMoments:
    maps = [regression.rows] * len(regression.roles)
    blocks = [
        mapped_basis(regression.rows, regression.columns(role.instruments))
        for role in regression.roles
    ]
    return AugmentedMoments(regression, regression.equations.mapped(maps), maps, blocks)


def _instruments(
    spec: Specification, regression: Regression, places: list[int], choices: Choices
) -> Instruments:
    basis, values = spec.basis or bases.Exponential(), regression.columns(places)
    needed = len(regression.equations.parameters) // len(regression.roles) + _SPARE_RANK
    if basis == bases.Exponential() and needed > regression.basis.max_rank + _SPARE_RANK:
        basis = bases.Exponential(max_rank=min(needed, checks.MAX_FEATURES))
    built = build_instruments(basis, values, spec.measure, choices)
    rows = regression.rows
    if rows.scale is None and not rows.effects:
        return built
    if isinstance(basis, bases.Linear):
        return replace(built, matrix=mapped_basis(rows, values))
    matrix = rows(built.matrix)
    return replace(built, matrix=matrix @ principal_axes(matrix, 1e-12))


def _continuum_moments(
    spec: Specification, regression: Regression, choices: Choices
) -> ConditionalMoments:
    """Those of the papers: the continuum of all the conditioning variables, and nothing else."""
    maps = [regression.rows] * len(regression.roles)
    equations, sets = regression.equations.mapped(maps), [r.instruments for r in regression.roles]
    if all(places == sets[0] for places in sets):
        instruments = _instruments(spec, regression, sets[0], choices)
        return ConditionalMoments(equations, instruments, regression.conditioning, None, maps)
    parts = [_instruments(spec, regression, places, Choices()) for places in sets]
    owners = np.repeat(range(len(parts)), [part.matrix.shape[1] for part in parts])
    instruments = Instruments(
        np.hstack([part.matrix for part in parts]),
        regression.at,
        regression.dimension,
        parts[0].finite,
        max(part.error for part in parts),
    )
    return ConditionalMoments(equations, instruments, regression.conditioning, owners, maps)


def _endogenous(spec: Specification, regression: Regression) -> list[str]:
    if spec.formula is not None:
        return list(dict.fromkeys(spec.formula.endogenous))
    return [regression.exog_names[place] for place in regression.roles[0].endogenous]


def _conditioning_lines(spec: Specification, regression: Regression) -> list[tuple[str, str]]:
    def listed(role: Role) -> str:
        used = [regression.names[j] for j in role.instruments if regression.varying[j]]
        constant = isinstance(spec.basis, bases.Constant) or not used
        return "a constant" if constant else ", ".join(by_term(used))

    texts = [listed(role) for role in regression.roles]
    if len(set(texts)) == 1:
        return [("Conditioning on", texts[0])]
    return [(f"Conditioning {name} on", text) for name, text in zip(regression.endog_names, texts)]


def regression_problem(spec: Specification, equations: Equations, choices: Choices) -> Problem:
    basis = spec.basis or bases.Exponential()
    if isinstance(basis, bases.Linear | bases.Constant):
        spec.refuse(f"basis={basis._name!r}, which has no frequencies", "measure")
    regression = _described(spec, equations)
    lines, endogenous = _conditioning_lines(spec, regression), _endogenous(spec, regression)
    if endogenous:
        lines.append(("Endogenous", ", ".join(endogenous)))
    moments: ConditionalMoments
    if spec.augmented:
        choices.settle("augment", lambda: True)
        moments = _classical_moments(regression)
    else:
        moments = _continuum_moments(spec, regression, choices)
        lines.append(("Basis", basis._name))
        if spec.measure is not None:
            lines.append(("Measure", repr(spec.measure)))
        if moments.basis.error >= 1e-4:
            rank = moments.instruments.shape[1]
            lines.append(("Kernel", f"rank {rank}, {moments.basis.error:.2%} left out"))
    variables = [
        Variables(
            regression.columns(role.instruments),
            [regression.names[place] for place in role.instruments],
            regression.rows.effects,
            [regression.names[place] for place in role.excluded],
        )
        for role in regression.roles
    ]
    moments.groups = variables[0].groups
    return Problem(
        moments,
        [equations.start],
        choices.frozen(),
        FOR_INSTRUMENTS,
        predictor=equations,
        lines=lines,
        endogenous=endogenous,
        regression=regression,
        variables=variables,
        provisional=spec.augmented,
    )
