"""The starting values that a fit tries, and whether a simulator lets a search be fine."""

from typing import Any

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.search.space import Space
from sm_cgmm.moments.simulated import SimulatedMoments
from sm_cgmm.tuning.settings import Choices

# A smooth simulator is nearly linear over a step of 1%; a tenth of the change is a jump.
_PROBE_STEP, _BENDING = 0.01, 0.1


def family_starts(family: Any, data: Any, choices: Choices) -> list[Array]:
    """Each family knows its own: they are moment or regression estimates of its parameters."""
    return list(choices.settle("starts", lambda: np.array(family._starts(data))).copy())


def inside(space: Space, point: Array) -> Array:
    """A default start moved within bounds that the user may have narrowed."""
    outside = (point < space.lower) | (point > space.upper)
    outside |= space.open & ((point == space.lower) | (point == space.upper))
    if not outside.any():
        return point
    nearest = np.clip(point, space.lower, space.upper)
    width = space.upper - space.lower
    inward = 0.1 * np.where(np.isfinite(width), width, np.abs(nearest) + (nearest == 0))
    return np.where(outside, nearest + np.where(point <= space.lower, inward, -inward), point)


def is_rough(moments: SimulatedMoments, start: Array, first: Array) -> bool:
    """Whether a small step in the parameters bends the draws, as a rejection sampler does."""
    lower, upper = np.array([(p.lower, p.upper) for p in moments.parameters]).T
    room = np.where(upper - start >= start - lower, upper - start, lower - start)
    step = (
        _PROBE_STEP * np.sign(room) * np.minimum(np.abs(room), np.abs(start) + 1e-3 * (start == 0))
    )
    near, far = moments.draws(start + step) - first, moments.draws(start + 2 * step) - first
    return bool(np.sum((far - 2 * near) ** 2) > _BENDING * np.sum(far**2))
