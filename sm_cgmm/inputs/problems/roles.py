"""Which columns each equation conditions on, and which regressors it does not."""

import numpy as np

from sm_cgmm.core import scaling
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.scaling import spans_constant
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.sample import Sample
from sm_cgmm.moments.equations.regression import Role


def outside_span(columns: Array, others: Array) -> list[int]:
    """The columns that vary and are no combination of the others and a constant."""
    # A column that is one of the others needs no regression.
    heads = {column[:16].tobytes(): column for column in others.T}
    places = [
        place
        for place, column in enumerate(columns.T)
        if not np.array_equal(column, heads.get(column[:16].tobytes(), ()))
    ]
    columns, others = columns.T[places].T, others.T[scaling.varying_columns(others)].T
    basis = scaling.orthonormal(scaling.centred(others))
    moving = scaling.centred(columns)
    explained = np.sum((basis.T @ moving) ** 2, axis=0) / len(basis)
    outside = explained < (1 - 1e-10) * np.sum(moving**2, axis=0)
    return [
        place for place, flag in zip(places, outside & scaling.varying_columns(columns)) if flag
    ]


def conditioning_set(sample: Sample) -> Block:
    constant = Block(np.ones((len(sample.kept), 1)), ["const"])
    return sample.instrument or sample.exog or constant


def with_constant(block: Block, roles: list[Role]) -> tuple[Block, list[Role]]:
    """The conditioning set of a model with a level, which has mean zero whatever is listed."""
    if all(spans_constant(block.values[:, role.instruments]) for role in roles):
        return block, roles
    values = np.column_stack([block.values, np.ones(len(block.values))])
    roles = [role._replace(instruments=[*role.instruments, len(block.names)]) for role in roles]
    return Block(values, [*block.names, "const"]), roles


def read_roles(sample: Sample, count: int) -> list[Role]:
    """A formula names them; for arrays they are read from the spans of the columns."""
    if sample.roles is not None:
        return [Role(**role) for role in sample.roles]
    exog, instrument = sample.exog, sample.instrument
    everything = list(range(len(conditioning_set(sample).names)))
    if instrument is None:
        return [Role(everything, [], [])] * count
    if exog is None:
        return [Role(everything, everything, [])] * count
    endogenous = outside_span(exog.values, instrument.values)
    controls = np.delete(exog.values, endogenous, axis=1)
    return [Role(everything, outside_span(instrument.values, controls), endogenous)] * count
