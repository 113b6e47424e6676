"""The double-index moments of an affine process, with their derivatives in closed form."""

from functools import cached_property

import numpy as np

from sm_cgmm.core import fourier
from sm_cgmm.core.arrays import Array, row_blocks
from sm_cgmm.core.parameters import Space
from sm_cgmm.families.process import AffineProcess
from sm_cgmm.moments.markov import MarkovMoments


class AffineMoments(MarkovMoments):
    """log ψ = A + B'state, so A and B are needed once for each group and not for each row."""

    family: AffineProcess
    _latest: tuple[bytes, Array] | None = None
    _shared: tuple[tuple[bytes, bytes, float], tuple[Array, Array]] | None = None

    @cached_property
    def _origin(self) -> Array:
        return self.data.state.mean(axis=0)

    @cached_property
    def _state(self) -> Array:
        return self.data.state - self._origin

    def _exponents(self, params: Array) -> Array:
        """A at the average state, then B: shape (1 + p, groups, k)."""
        tau = self.frequencies.by_group(self.nodes.points)
        constant, slope = self.family._exponent(tau, params, self.frequencies.group_dt[:, None])
        return np.concatenate([[constant + slope @ self._origin], np.moveaxis(slope, -1, 0)])

    def _by_row(self, terms: Array, rows: slice) -> Array:
        """A + B'state on these rows, for real or complex `terms`."""
        if terms.shape[1] == 1:
            return terms[0] + self._state[rows] @ terms[1:, 0]
        group = self.frequencies.group[rows]
        total = terms[0][group]
        for column, slope in zip(self._state[rows].T, terms[1:]):
            total += column[:, None] * slope[group]
        return total

    def conditional_mean(self, params: Array) -> Array:
        # The derivative is nearly always wanted where the mean was last taken.
        key, latest = params.tobytes(), self._latest
        if latest is None or latest[0] != key:
            terms, parts = self._exponents(params), np.empty_like(self._waves)
            real, imaginary = terms.real.copy(), terms.imag.copy()
            for rows in row_blocks(self.nobs, 8 * parts.shape[1]):
                phase = self._by_row(imaginary, rows) - self._centre_phase[rows]
                parts[rows] = fourier.polar(np.exp(self._by_row(real, rows)), phase)
            self._latest = latest = key, self.turned(parts)
        return latest[1]

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        parts = self.conditional_mean(space.params(point))
        step = self.step if self.family._closed_form else 1e-6
        here = None if mean is None else self._exponents(space.params(point))
        changes = []
        for first, second, size in space.differences(
            point, step ** (2 / 3) if here is None else step, here is None
        ):
            below = self._exponents(space.params(first)) if here is None else here
            change = self._exponents(space.params(second)) - below
            # A logarithm taken numerically may cross its branch cut between the two.
            change[0].imag -= 2 * np.pi * np.rint(change[0].imag / (2 * np.pi))
            changes.append(change / size)
        count = len(self.nodes.weights)
        totals = np.zeros((len(changes), self.instruments.shape[1], count), dtype=complex)
        for rows in row_blocks(self.nobs, 16 * count):
            values = parts[rows, :count] + 1j * parts[rows, count:]
            for total, change in zip(totals, changes):
                moved = self._by_row(change, rows) * values
                total += (self.instruments[rows].T @ moved.view(float)).view(complex)
        products = np.concatenate([totals.real, totals.imag], axis=-1) @ self.projection
        return -self.selected(products).T / self.nobs

    def row_cf(self, params: Array, tau: Array, row: int) -> Array:
        # Rows on one scale share their frequencies, which saves solving the equations again.
        key, shared = (params.tobytes(), tau.tobytes(), self.data.dt[row]), self._shared
        if shared is None or shared[0] != key:
            self._shared = shared = key, self.family._exponent(tau, params, key[2])
        constant, slope = shared[1]
        return np.exp(constant + slope @ self.data.state[row])
