"""The variables of which a variance model and a specification test are functions."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sm_cgmm.core.arrays import Array, chosen_columns
from sm_cgmm.core.continuum.scores import ScoreContinuum, joint_scores
from sm_cgmm.core.scaling import varying_columns
from sm_cgmm.tuning.instruments import default_bandwidth

# A factor with more levels is a fixed effect: each has too few rows to say anything of its own.
_MOST_LEVELS = 12


def kernel_rank(dimension: int) -> int:
    """The first d + 1 columns are nearly linear; 24 reach the cubic terms of three variables."""
    return 24 if dimension <= 3 else dimension + 35


def term_of(name: str) -> str:
    """The term of a formula that a column belongs to: C(g) for C(g)[T.b]."""
    return re.sub(r"(?<=[\w)])\[(T\.|S\.)?[^\]]*\](?=:|$)", "", name)


def by_term(names: Sequence[str]) -> list[str]:
    """The names, with one for all the dummies of a factor that has many."""
    counts = Counter(map(term_of, names))
    many = {term for term, count in counts.items() if count >= _MOST_LEVELS}
    return list(dict.fromkeys(term_of(n) if term_of(n) in many else n for n in names))


def _effect_columns(values: Array, names: Sequence[str]) -> list[list[int]]:
    """The columns of each factor with many levels, from a formula or from loose dummies."""
    if len(names) < _MOST_LEVELS:
        return []
    terms = defaultdict(list)
    for place, name in enumerate(names):
        terms[term_of(name)].append(place)
    found = [places for places in terms.values() if len(places) >= _MOST_LEVELS]
    loose = [
        places[0]
        for places in terms.values()
        if len(places) == 1 and _is_rare_dummy(values[:, places[0]])
    ]
    return found + [loose] * (len(loose) >= _MOST_LEVELS)


def _is_rare_dummy(column: Array) -> bool:
    if not np.isin(column[:100], (0, 1)).all():
        return False
    return bool(np.count_nonzero(column) == column.sum() < len(column) / _MOST_LEVELS)


class Variables:
    """The columns that vary, less fixed effects, plus the dummies of small absorbed effects.

    `groups` are the levels of the largest fixed effect, absorbed or written out, if any.
    """

    def __init__(
        self,
        values: Array,
        names: Sequence[str],
        effects: Sequence[Array] = (),
        excluded: Sequence[str] = (),
    ) -> None:
        factors, used = _effect_columns(values, names), varying_columns(values)
        small = [codes for codes in effects if codes.max() < _MOST_LEVELS]
        self.groups = max(
            (codes for codes in effects if codes.max() >= _MOST_LEVELS), key=np.max, default=None
        )
        for places in factors:
            used[places] = False
        if factors and self.groups is None:
            places = max(factors, key=len)
            keys = (values[:, places] != 0) @ np.sqrt(np.arange(2.0, len(places) + 2))
            self.groups = np.unique(keys.round(9), return_inverse=True)[1]
        self._values, self._used, self._small = values, np.flatnonzero(used).tolist(), small
        self.names = [names[place] for place in self._used]
        #: Several excluded instruments are tested as one, so that their coding does not matter.
        self.together = [place for place, name in enumerate(self.names) if name in excluded]

    def column(self, place: int) -> Array:
        return self._values[:, self._used[place]]

    def columns(self, places: Sequence[int]) -> Array:
        return chosen_columns(self._values, [self._used[place] for place in places])

    @cached_property
    def continuum(self) -> ScoreContinuum | None:
        dummies = [codes[:, None] == np.arange(1, codes.max() + 1) for codes in self._small]
        values = self.columns(range(len(self._used)))
        values = np.hstack([values, *dummies]) if dummies else values
        if not values.shape[1]:
            return None
        scores = joint_scores(values)
        dimension = scores.shape[1]
        return ScoreContinuum(scores, default_bandwidth(dimension), kernel_rank(dimension))
