"""Moments for a family: independent draws, regressions and processes."""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum import bases
from sm_cgmm.core.notes import Note
from sm_cgmm.core.search.parameters import narrowed
from sm_cgmm.families.base import Family, Law
from sm_cgmm.families.process import AffineProcess, Process, Transitions
from sm_cgmm.families.processes.regression import Regression
from sm_cgmm.families.simulated.simulators import ConditionalSimulator, PathSimulator
from sm_cgmm.families.stationary import Stationary
from sm_cgmm.inputs import series
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.problems.equations import refuse_collinear, refuse_constant
from sm_cgmm.inputs.sample import Sample
from sm_cgmm.inputs.specification import Specification
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.characteristic.joint import JointMoments
from sm_cgmm.moments.characteristic.simulated import ConditionalSimulation, PathSimulation
from sm_cgmm.moments.characteristic.unconditional import IndependentMoments
from sm_cgmm.moments.transitions.affine import AffineMoments
from sm_cgmm.moments.transitions.markov import MarkovMoments
from sm_cgmm.moments.transitions.scores import ApproximateScores


def check_columns(family: Family, endog: Block) -> None:
    given, needed = len(endog.names), family._dimension
    if needed is not None and given != needed:
        raise ValueError(
            f"{family._label} takes data with {needed} column{'s' * (needed > 1)}, but endog "
            f"has {given}: {', '.join(endog.names[:5])}. Select the columns, or use a family "
            "of that dimension."
        )
    refuse_constant(endog)


def level_notes(endog: Block, expected: str) -> list[Note]:
    """A warning for a column that wanders like a price."""
    for name, column in zip(endog.names, endog.values[:2000].T):
        steps = np.diff(column)
        if len(steps) < 20 or (steps >= 0).all() or (steps <= 0).all():
            continue
        ranks = stats.rankdata(column) - (len(column) + 1) / 2
        correlation = ranks[1:] @ ranks[:-1] / (ranks @ ranks)
        if correlation > max(0.6, 4 / np.sqrt(len(steps))):
            text = (
                f"{name!r} is strongly autocorrelated (rank correlation {correlation:.2f} "
                f"with its last value), like prices or levels, but the model expects "
                f"{expected}. Pass returns, such as np.log(prices).diff().dropna(), or use "
                "a process."
            )
            return [Note(text, SpecificationWarning)]
    return []


def check_support(family: Family, sample: Sample, columns: Sequence[int]) -> None:
    for column in columns:
        values = sample.endog.values[:, column]
        if (values < 0).any():
            first = int((values < 0).argmax())
            raise ValueError(
                f"{sample.endog.names[column]!r} is negative in {int((values < 0).sum())} rows, "
                f"first in {sample.label(first)} ({values[first]:g}), but under "
                f"{family._label} it cannot be. Mark those values as missing and pass "
                "missing='drop', or use a family that allows them."
            )


def has_regressors(spec: Specification) -> bool:
    """Whether there is an exog, other than the bare intercept of 'x ~ 1' for a process."""
    exog = spec.data.exog
    if exog is None or not exog.names:
        return False
    return isinstance(spec.family, Law) or exog.names != ["Intercept"]


def conditional_model(spec: Specification) -> tuple[Process, Transitions, Array, list[Note]]:
    """A process or regression, its rows, their positions in the data, and notes."""
    family, sample = spec.family, spec.data
    assert family is not None
    if isinstance(family, Process):
        check_support(family, sample, family._non_negative)
        return family, *series.transitions(sample, family)
    assert isinstance(family, Law)
    outcome = sample.endog.values
    if outcome.shape[1] > 1:
        raise ValueError(
            f"A regression with a family, like CAMLE on independent draws, takes one response; got "
            f"{sample.endog.names}. Fit a law in several dimensions by CGMM, without regressors."
        )
    exog = sample.exog or Block(np.empty((len(outcome), 0)), [])
    if exog.names:
        refuse_collinear(exog)
    data = Transitions(outcome, exog.values, np.ones(len(outcome)), np.zeros_like(outcome))
    ones = np.flatnonzero((exog.values == 1).all(axis=0))
    return (
        Regression(family, exog.names, int(ones[0]) if len(ones) else None),
        data,
        sample.kept,
        [],
    )


def check_family(spec: Specification) -> Family:
    family = spec.family
    assert family is not None
    spec.refuse("a family, which has its own starting values (see start_params)", "parameters")
    spec.refuse("a family, whose errors are independent of the regressors", "instrument")
    check_columns(family, spec.data.endog)
    if has_regressors(spec) and not isinstance(family, Law):
        raise ValueError(
            f"{family._label} is a process and takes no regressors. Pass the series alone."
        )
    return family


def _conditional_moments(spec: Specification) -> tuple[Moments, list[Note]]:
    spec.refuse("a Markov process or a regression, whose state is observed", "lags")
    family, data, positions, notes = conditional_model(spec)
    regression = isinstance(family, Regression)
    kind = AffineMoments if isinstance(family, AffineProcess) else MarkovMoments
    if isinstance(family, ConditionalSimulator):
        kind = ConditionalSimulation
    elif not family._has_cf:
        raise ValueError(
            f"{family._label} has no characteristic function, only cumulants. Fit it by CAMLE."
        )
    basis = spec.basis or (bases.Linear() if regression else bases.Exponential())
    parameters = narrowed(family._parameters, spec.bounds)
    moments = kind(family, data, parameters, spec.measure, basis, not regression)
    moments.positions = positions
    return moments, notes


def score_moments(spec: Specification) -> tuple[Moments, list[Note]]:
    """The estimating equations of C-AMLE."""
    if spec.family is None:
        raise ValueError(
            "CAMLE needs family=, such as families.CIR(dt=1/12). For moments alone use CGMM."
        )
    family, sample = check_family(spec), spec.data
    if isinstance(family, Stationary):
        raise ValueError(
            f"{family._label} has a latent state, so it has no conditional cumulants. Use CGMM."
        )
    notes = []
    if isinstance(family, Law):
        family._check_moments(4)
        if not has_regressors(spec):
            check_support(family, sample, family._non_negative)
            notes = level_notes(sample.endog, "independent draws")
    process, data, positions, more = conditional_model(spec)
    parameters = narrowed(process._parameters, spec.bounds)
    moments = ApproximateScores(process, data, parameters, process is family)
    moments.positions = positions
    return moments, notes + more


def _joint_moments(spec: Specification, family: Stationary) -> tuple[Moments, list[Note]]:
    spec.refuse("the joint characteristic function, which uses no instruments", "basis")
    sample, lags = spec.data, spec.lags
    if lags is None:
        # Long windows leave a short series too few independent stretches for its errors.
        lags = min(family._default_lags, max(len(sample.kept) // 60, 5, family._least_lags))
    if lags < family._least_lags:
        raise ValueError(
            f"lags={lags} cannot identify {family._label}. Use at least {family._least_lags}."
        )
    notes = series.check_calendar(sample, family, getattr(family, "dt", None))
    series.complete_runs(sample, lags + 2, family._label)
    if family._expects is not None:
        notes += level_notes(sample.endog, family._expects)
    kind = PathSimulation if isinstance(family, PathSimulator) else JointMoments
    values = family._transform(series.with_gaps(sample))
    moments = kind(family, values, lags, narrowed(family._parameters, spec.bounds), spec.measure)
    if isinstance(moments, PathSimulation):
        moments.prepare(values.shape[1])
    return moments, notes


def family_moments(spec: Specification) -> tuple[Moments, list[Note]]:
    family, sample = check_family(spec), spec.data
    if isinstance(family, Stationary):
        return _joint_moments(spec, family)
    if not isinstance(family, Law) or has_regressors(spec):
        return _conditional_moments(spec)
    spec.refuse("independent draws", "basis", "lags")
    check_support(family, sample, family._non_negative)
    parameters = narrowed(family._parameters, spec.bounds)
    moments = IndependentMoments(family, sample.endog.values, parameters, spec.measure)
    return moments, level_notes(sample.endog, "independent draws")
