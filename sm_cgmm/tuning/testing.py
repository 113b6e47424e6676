"""The moments and the α of a test, which differ from those that estimate best."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.core.arrays import Array, RowSource, cross_products, working_type
from sm_cgmm.core.continuum.scores import (
    ScoreContinuum,
    TabulatedContinuum,
    joint_scores,
    standard_scores,
)
from sm_cgmm.core.scaling import centred, is_dummy
from sm_cgmm.tuning.instruments import default_bandwidth
from sm_cgmm.tuning.variables import Variables, kernel_rank

#: A test's α over the square of the largest eigenvalue, once the estimate's influence is gone.
#: Smooth departures lie in the first few directions, and further ones cost power.
TEST_ALPHA = 1e-2
#: The weights of the kinds of part in the Cauchy combination.
PART_WEIGHTS = {"whole": 0.1, "single": 0.42, "pair": 0.24, "square": 0.24}
# With one variable its continuum has this many times the weight of its square.
_ONE_VARIABLE = 2.0
#: With fewer independent rows or clusters than this, the tail of a part is corrected for them.
FEW_UNITS = 3000
#: The share of that correction which is made. The whole is right for symmetric errors at known
#: parameters, and rejects too often with skewed or estimated ones.
TAIL_CORRECTION = 0.4
# At that α the kernel of one variable has no use for more columns.
_RANK_PER_VARIABLE = 6
# Each further part would get too little weight to matter; the whole still covers it.
_MOST_SINGLES, _MOST_PAIRED = 20, 10


SQUARE = ("(square of the fit)",)


class Part(NamedTuple):
    """Instruments that are tested together, and the variables that they are made of."""

    names: tuple[str, ...]
    width: int
    columns: RowSource
    #: A key of `PART_WEIGHTS`, or None if it is only shown.
    kind: str | None


def _distinct_scores(variables: Variables, places: list[int]) -> dict[str, Array]:
    """The normal scores, without those that repeat another's, as a square's may."""
    found: dict[str, Array] = {}
    # Dummies come last, because alone they say nothing that a regression has not used.
    for place in sorted(places, key=lambda place: is_dummy(variables.column(place))):
        scores = standard_scores(variables.column(place))
        if not any(_repeats(scores, other[:, 0]) for other in found.values()):
            found[variables.names[place]] = scores[:, None]
        if len(found) == _MOST_SINGLES:
            break
    return found


def _repeats(scores: Array, other: Array) -> bool:
    return bool(abs(scores @ other) > (1 - 1e-5) * len(scores))


def _of_continuum(names: tuple[str, ...], continuum: ScoreContinuum, kind: str | None) -> Part:
    columns = partial(continuum.columns, kind=working_type(len(continuum.scores)))
    return Part(names, continuum.size, columns, kind)


def _alone(name: str, scores: Array, kind: str | None = "single") -> Part:
    dimension = scores.shape[1]
    bandwidth, rank = default_bandwidth(dimension), _RANK_PER_VARIABLE * dimension
    if dimension > 1:
        continuum = ScoreContinuum(scores, bandwidth, min(rank, kernel_rank(dimension)))
        return _of_continuum((name,), continuum, kind)
    return Part((name,), rank, TabulatedContinuum(scores[:, 0], bandwidth, rank).columns, kind)


def _square(scores: Array, fitted: Array | None) -> list[Part]:
    """That of the best linear prediction, as in Ramsey's RESET. A bounded kernel is weak there."""
    if fitted is None and scores.shape[1] > 1:
        return []
    slopes = np.ones(1)
    if fitted is not None and scores.shape[1] > 1:
        # The level of the fit would magnify the rounding of the scores.
        slopes = cross_products(centred(fitted[:, None]), scores)[0]
    if not np.linalg.norm(slopes) > 0:
        return []
    index = (scores @ (slopes / np.linalg.norm(slopes)).astype(scores.dtype))[:, None]
    return [Part(SQUARE, 1, partial(_product, index, index), "square")]


def _product(left: Array, right: Array, rows: Any) -> Array:
    return (left[rows].T * right[rows].T).T


def tested_parts(variables: Variables, fitted: Array | None, detailed: bool) -> list[Part]:
    """The whole continuum, which has no names, then each variable and each pair.

    If `detailed`, each of several excluded instruments is also shown alone.
    """
    whole = variables.continuum
    if whole is None:
        return []
    parts = [_of_continuum((), whole, "whole"), *_square(whole.scores, fitted)]
    together = variables.together if len(variables.together) > 1 else []
    if detailed:
        parts += [_alone(*each, None) for each in _distinct_scores(variables, together).items()]
    if whole.scores.shape[1] == 1 or len(together) == len(variables.names):
        return parts
    scores = {}
    if together:
        scores["(instruments)"] = joint_scores(variables.columns(together)).astype(
            whole.scores.dtype
        )
    scores |= _distinct_scores(
        variables, [j for j in range(len(variables.names)) if j not in together]
    )
    parts += [_alone(name, columns) for name, columns in scores.items()]
    for pair in combinations(list(scores)[:_MOST_PAIRED], 2):
        left, right = (scores[name] for name in pair)
        parts.append(Part(pair, left.shape[1], partial(_product, left, right), "pair"))
    return parts


def part_weights(kinds: Sequence[str | None]) -> Array:
    """The parts of a kind share its weight equally. With one variable, the whole is that one."""
    shares = dict(PART_WEIGHTS)
    if "single" not in kinds:
        shares["whole"] = _ONE_VARIABLE * shares["square"]
    counts = Counter(kinds)
    return np.array([0.0 if kind is None else shares[kind] / counts[kind] for kind in kinds])
