"""The rows of an affine process, and a few that stand for many in any smooth average."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sm_cgmm.core.arrays import Array
from sm_cgmm.moments.transitions.frequencies import Frequencies

_POINTS = 16
_TOLERANCE = 1e-14


class Rows(NamedTuple):
    """States, their groups of frequencies, the phases of their centres, and instruments."""

    state: Array
    group: Array
    phase: Array
    instruments: Array

    def affine(self, terms: Array, rows: slice) -> Array:
        """A + B'state on these rows, for real or complex `terms` (1 + p, groups, k)."""
        if terms.shape[1] == 1:
            return terms[0] + self.state[rows] @ terms[1:, 0]
        group = self.group[rows]
        total = terms[0][group]
        for column, slope in zip(self.state[rows].T, terms[1:]):
            total += column[:, None] * slope[group]
        return total


class Interpolation(NamedTuple):
    """Chebyshev points in the state for each group, with the instruments gathered on them.

    Within a group ψ is the exponential of a linear function of a scalar state, so near the
    estimate these few `rows` give the same averages as all of them, to rounding error.
    """

    rows: Rows
    middle: Array
    radius: Array
    phase_slope: Array

    @classmethod
    def of(cls, full: Rows, frequencies: Frequencies) -> "Interpolation | None":
        groups = len(frequencies.group_dt)
        if full.state.shape[1] != 1 or 2 * groups * _POINTS > len(full.state):
            return None
        points = chebyshev.chebpts1(_POINTS)
        to_points = np.linalg.inv(chebyshev.chebvander(points, _POINTS - 1))
        parts, shapes = [], []
        for group in range(groups):
            members = np.flatnonzero(full.group == group)
            state = full.state[members, 0]
            ends = members[[state.argmin(), state.argmax()]]
            middle, radius = (state.max() + state.min()) / 2, np.ptp(state) / 2
            # The centre of a transition is linear in its state, and so is its phase.
            slope = np.diff(full.phase[ends], axis=0)[0] / (2 * radius or 1.0)
            shares = (
                chebyshev.chebvander((state - middle) / (radius or 1.0), _POINTS - 1) @ to_points
            )
            phase = full.phase[ends].mean(axis=0) + np.outer(radius * points, slope)
            parts.append(
                Rows(
                    (middle + radius * points)[:, None],
                    np.full(_POINTS, group),
                    phase,
                    shares.T @ full.instruments[members],
                )
            )
            shapes.append(([middle], [radius], slope))
        return cls(Rows(*map(np.concatenate, zip(*parts))), *map(np.array, zip(*shapes)))

    def is_exact(self, terms: Array) -> bool:
        """Whether the remainder is negligible for ψ and for ψ times the state."""
        constant, slope = terms
        log_size = constant.real + slope.real * self.middle + np.abs(slope.real) * self.radius
        reach, degree = np.abs(slope - 1j * self.phase_slope) * self.radius, _POINTS - 1
        remainder = log_size + degree * np.log(reach / 2 + 1e-300) - math.lgamma(degree + 1)
        return bool(remainder.max() < np.log(_TOLERANCE))
