"""The moments and the α of a test, which differ from those that estimate best."""

from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array, RowSource, working_type
from sm_cgmm.core.continuum.scores import (
    ScoreContinuum,
    TabulatedContinuum,
    joint_scores,
    marginal_scores,
)
from sm_cgmm.core.scaling import is_dummy
from sm_cgmm.tuning.instruments import default_bandwidth
from sm_cgmm.tuning.variables import Variables, kernel_rank

#: A test's α over the square of the largest eigenvalue, once the estimate's influence is gone.
#: Smooth departures lie in the first few directions, and further ones cost power.
TEST_ALPHA = 1e-2
#: The weights in the Cauchy combination of the whole, the variables alone, and their pairs.
PART_WEIGHTS = np.array([0.2, 0.4, 0.4])
# At that α the kernel of one variable has no use for more columns.
_RANK_PER_VARIABLE = 6
# Each further part would get too little weight to matter; the whole still covers it.
_MOST_SINGLES, _MOST_PAIRED = 20, 10


class Part(NamedTuple):
    """Instruments that are tested together, and the variables that they are made of."""

    names: tuple[str, ...]
    width: int
    columns: RowSource
    #: Whether it enters the combined p-value.
    counted: bool = True


def _distinct_scores(variables: Variables, places: list[int]) -> dict[str, Array]:
    """The normal scores, without those that repeat another's, as a square's may."""
    found: dict[str, Array] = {}
    # Dummies come last, because alone they say nothing that a regression has not used.
    for place in sorted(places, key=lambda place: is_dummy(variables.column(place))):
        scores = marginal_scores(variables.column(place))
        scores = ((scores - scores.mean()) / scores.std()).astype(working_type(len(scores)))
        if not any(_repeats(scores, other[:, 0]) for other in found.values()):
            found[variables.names[place]] = scores[:, None]
        if len(found) == _MOST_SINGLES:
            break
    return found


def _repeats(scores: Array, other: Array) -> bool:
    return bool(abs(scores @ other) > (1 - 1e-5) * len(scores))


def _of_continuum(names: tuple[str, ...], continuum: ScoreContinuum) -> Part:
    kind = working_type(len(continuum.scores))
    return Part(names, continuum.size, partial(continuum.columns, kind=kind))


def _alone(name: str, scores: Array, counted: bool = True) -> Part:
    dimension = scores.shape[1]
    bandwidth, rank = default_bandwidth(dimension), _RANK_PER_VARIABLE * dimension
    if dimension > 1:
        return _of_continuum(
            (name,), ScoreContinuum(scores, bandwidth, min(rank, kernel_rank(dimension)))
        )
    table = TabulatedContinuum(scores[:, 0], bandwidth, rank)
    return Part((name,), rank, table.columns, counted)


def _product(left: Array, right: Array, rows: Any) -> Array:
    return (left[rows].T * right[rows].T).T


def tested_parts(variables: Variables, detailed: bool) -> list[Part]:
    """The whole continuum, which has no names, then each variable and each pair.

    If `detailed`, each of several excluded instruments is also shown alone.
    """
    whole = variables.continuum
    if whole is None:
        return []
    parts = [_of_continuum((), whole)]
    together = variables.together if len(variables.together) > 1 else []
    if detailed:
        parts += [_alone(*each, False) for each in _distinct_scores(variables, together).items()]
    if whole.scores.shape[1] == 1 or len(together) == len(variables.names):
        return parts
    scores = {"(instruments)": joint_scores(variables.columns(together))} if together else {}
    scores |= _distinct_scores(
        variables, [j for j in range(len(variables.names)) if j not in together]
    )
    parts += [_alone(name, columns) for name, columns in scores.items()]
    for pair in combinations(list(scores)[:_MOST_PAIRED], 2):
        left, right = (scores[name] for name in pair)
        parts.append(Part(pair, left.shape[1], partial(_product, left, right)))
    return parts
