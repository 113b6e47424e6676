"""The double-index moments of an affine process, with their derivatives in closed form."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sm_cgmm.families.moments import remembered
from sm_cgmm.families.processes.moments import MarkovMoments
from sm_cgmm.numerics import cumulants, fourier
from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.measures import Measure
from sm_cgmm.numerics.parameters import Space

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


class Interpolation:
    """Chebyshev points in the state for each group, with the instruments gathered on them.

    Within a group ψ is the exponential of a linear function of a scalar state, so near the
    estimate these few `rows` give the same averages as all of them, to rounding error.
    """

    def __init__(self, full: Rows, moments: MarkovMoments) -> None:
        order, state = np.argsort(full.group, kind="stable"), full.state[:, 0]
        #: Which of all the rows are in each group.
        self.members = members = np.split(order, np.cumsum(np.bincount(full.group))[:-1])
        low, high = np.array([(m[state[m].argmin()], m[state[m].argmax()]) for m in members]).T
        middle, radius = (state[high] + state[low]) / 2, (state[high] - state[low]) / 2
        self.middle, self.radius = middle[:, None], radius[:, None]
        reach = np.where(radius > 0, radius, 1.0)
        terms = chebyshev.chebvander((state - middle[full.group]) / reach[full.group], _POINTS - 1)
        #: The Chebyshev polynomials on each row.
        self.terms = np.ascontiguousarray(terms)
        # The centre of a transition is linear in its state, and so is its phase.
        ends = moments.centre[[low, high]] / moments.group_spread[:, None]
        slope, offsets = (ends[1] - ends[0]) / (2 * reach[:, None]), np.outer(radius, _CHEBYSHEV)
        #: The centres of the few rows, over the spreads of their groups.
        self.centre = np.vstack(ends.mean(axis=0)[:, None] + offsets[..., None] * slope[:, None])
        self.phase_slope = slope @ moments.nodes.points.T
        self.rows = Rows(
            (self.middle + offsets).reshape(-1, 1),
            np.repeat(np.arange(len(members)), _POINTS),
            self.centre @ moments.nodes.points.T,
            np.vstack([_TO_TERMS.T @ (self.terms[m].T @ full.instruments[m]) for m in members]),
        )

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


class AffineMoments(MarkovMoments):
    """log ψ = A + B'state, so A and B are needed once for each group and not for each row."""

    def _choose_frequencies(self, measure: Measure, by_date: bool) -> None:
        super()._choose_frequencies(measure, by_date)
        self._origin = self.data.state.mean(axis=0)
        self._state = self.data.state - self._origin
        self._phase = self.phases(self.centre, self.nodes.points)

    @property
    def _rows(self) -> Rows:
        return Rows(self._state, self.group, self._phase, self.instruments)

    @cached_property
    def _interpolation(self) -> Interpolation | None:
        pays = self._state.shape[1] == 1 and 2 * len(self.group_dt) * _POINTS <= self.nobs
        return Interpolation(self._rows, self) if pays and not self.single_index else None

    @remembered
    def _exponents(self, params: Array, points: Array) -> Array:
        """A at the average state, then B: shape (1 + p, groups, k)."""
        tau, times = self.by_group(points), self.group_dt[:, None]
        return self._at_origin(*self.family._exponent(tau, params, times))

    def _at_origin(self, constant: Array, slope: Array) -> Array:
        return np.concatenate([[constant + slope @ self._origin], np.moveaxis(slope, -1, 0)])

    def _parts(self, terms: Array, source: Rows) -> Array:
        """Real and imaginary parts of the centred ψ, shape (rows, 2k)."""
        parts = np.empty((len(source.state), self._waves.shape[1]))
        real, imaginary = terms.real.copy(), terms.imag.copy()
        for rows in row_blocks(len(parts), 8 * parts.shape[1]):
            phase = source.affine(imaginary, rows) - source.phase[rows]
            parts[rows] = fourier.polar(np.exp(source.affine(real, rows)), phase)
        return self.turned(parts)

    def conditional_cf(self, params: Array, points: Array, rows: slice = slice(None)) -> Array:
        logarithm = self._rows.affine(self._exponents(params, points), rows)
        logarithm.imag -= self.phases(self.centre, points, rows)
        return np.exp(logarithm)

    def power_covariance(self, params: Array, unit: Array, means: Array) -> Array:
        few = self._interpolation
        if few is None or self._evaluated(params)[1] is not few.rows:
            return super().power_covariance(params, unit, means)

        def cf(points: Array) -> Array:
            logarithm = few.rows.affine(self._exponents(params, points), slice(None))
            return np.exp(logarithm - 1j * (few.centre @ points.T))

        zeros = np.zeros((len(few.centre), means.shape[1]))
        products = cumulants.wave_power_covariance(cf, self.nodes.points, unit, zeros, self.step)
        result = few.on_every_row(self._rotated(products))
        waves = few.on_every_row(self._evaluated(params)[2] @ self.projection)
        for place, mean in enumerate(means.T):
            result[:, place] -= mean[:, None] * waves
        return result

    def conditional_mean(self, params: Array) -> Array:
        return self._parts(self._exponents(params, self.nodes.points), self._rows)

    @remembered
    def _evaluated(self, params: Array) -> tuple[Array, Rows, Array]:
        """The exponents, the fewest rows that give exact averages, and ψ on those."""
        terms, few = self._exponents(params, self.nodes.points), self._interpolation
        source = few.rows if few is not None and few.is_exact(terms) else self._rows
        return terms, source, self._parts(terms, source)

    def mean(self, params: Array) -> Array:
        _, source, parts = self._evaluated(params)
        return self._empirical - self.averaged(parts, source.instruments)

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        terms, source, parts = self._evaluated(space.params(point))
        step = self.step if self.family._closed_form else 1e-6
        central = mean is None
        step = step ** (2 / 3) if central else step
        firsts, seconds, sizes = space.stencil(point, step, central)
        # Solved together, the two ends of a difference share their steps and so their errors.
        starts = firsts if central else firsts[: 0 if self.family._closed_form else 1]
        tau, times = self.by_group(self.nodes.points), self.group_dt[:, None]
        params = space.each_params(np.vstack([seconds, starts]))
        constants, slopes = self.family._exponents(tau, params, times)
        ends = self._at_origin(constants, slopes).swapaxes(0, 1)
        below = ends[len(sizes) :] if len(starts) else terms
        changes = np.ascontiguousarray(ends[: len(sizes)] - below)
        # A logarithm taken numerically may cross its branch cut between the two.
        changes[:, 0].imag -= 2 * np.pi * np.rint(changes[:, 0].imag / (2 * np.pi))
        changes /= np.reshape(sizes, (-1, 1, 1, 1))
        count = len(self.nodes.weights)
        totals = np.zeros((len(changes), self.instruments.shape[1], count), dtype=complex)
        for rows in row_blocks(len(parts), 16 * count):
            values = parts[rows, :count] + 1j * parts[rows, count:]
            for total, change in zip(totals, changes):
                moved = source.affine(change, rows) * values
                total += (source.instruments[rows].T @ moved.view(float)).view(complex)
        products = np.concatenate([totals.real, totals.imag], axis=-1) @ self.projection
        return -self.products.selected(products).T / self.nobs

    @remembered
    def _shared_exponent(self, params: Array, tau: Array, dt: float) -> tuple[Array, Array]:
        """Rows on one scale share their frequencies, which saves solving the equations again."""
        return self.family._exponent(tau, params, dt)

    def row_cf(self, params: Array, tau: Array, row: int) -> Array:
        constant, slope = self._shared_exponent(params, tau, self.data.dt[row])
        return np.exp(constant + slope @ self.data.state[row])
