"""The rows of an affine process, and a few that stand for many in any smooth average."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sm_cgmm.core.arrays import Array
from sm_cgmm.moments.transitions.frequencies import Frequencies

_POINTS = 16
_TOLERANCE = 1e-14
_CHEBYSHEV = chebyshev.chebpts1(_POINTS)
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _POINTS - 1))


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
    #: The centres of these rows, over the spreads of their groups.
    centre: Array
    #: Which of all the rows are in each group, and the Chebyshev polynomials on each row.
    members: list[Array]
    terms: Array

    @classmethod
    def of(cls, full: Rows, frequencies: Frequencies) -> "Interpolation | None":
        groups = len(frequencies.group_dt)
        if full.state.shape[1] != 1 or 2 * groups * _POINTS > len(full.state):
            return None
        order = np.argsort(full.group, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(full.group))[:-1])
        state = full.state[:, 0]
        low, high = np.array([(m[state[m].argmin()], m[state[m].argmax()]) for m in members]).T
        middle, radius = (state[high] + state[low]) / 2, (state[high] - state[low]) / 2
        reach = np.where(radius > 0, radius, 1.0)
        terms = chebyshev.chebvander((state - middle[full.group]) / reach[full.group], _POINTS - 1)
        terms = np.ascontiguousarray(terms)
        # The centre of a transition is linear in its state, and so is its phase.
        ends = frequencies.centre[[low, high]] / frequencies.group_spread[:, None]
        slope, offsets = (ends[1] - ends[0]) / (2 * reach[:, None]), np.outer(radius, _CHEBYSHEV)
        centre = np.vstack(ends.mean(axis=0)[:, None] + offsets[..., None] * slope[:, None])
        rows = Rows(
            (middle[:, None] + offsets).reshape(-1, 1),
            np.repeat(np.arange(groups), _POINTS),
            centre @ frequencies.nodes.points.T,
            np.vstack([_TO_TERMS.T @ (terms[m].T @ full.instruments[m]) for m in members]),
        )
        phase_slope = slope @ frequencies.nodes.points.T
        return cls(rows, middle[:, None], radius[:, None], phase_slope, centre, members, terms)

    def on_every_row(self, values: Array) -> Array:
        """A smooth function of the state on all the rows, from its `values` on these few."""
        coefficients = _TO_TERMS @ values.reshape(len(self.members), _POINTS, -1)
        result = np.empty((len(self.terms), coefficients.shape[2]))
        for members, own in zip(self.members, coefficients):
            result[members] = self.terms[members] @ own
        return result.reshape(-1, *values.shape[1:])

    def is_exact(self, terms: Array) -> bool:
        """Whether the remainder is negligible for ψ and for ψ times the state."""
        constant, slope = terms
        log_size = constant.real + slope.real * self.middle + np.abs(slope.real) * self.radius
        reach, degree = np.abs(slope - 1j * self.phase_slope) * self.radius, _POINTS - 1
        remainder = log_size + degree * np.log(reach / 2 + 1e-300) - math.lgamma(degree + 1)
        return bool(remainder.max() < np.log(_TOLERANCE))
