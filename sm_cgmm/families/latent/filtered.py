"""The moments of a series whose filter gives the distribution of each return, given its past."""

import copy
from typing import Any, Self

import numpy as np
from numpy.polynomial import hermite_e
from numpy.random import Generator

from sm_cgmm.families.likelihood import LikelihoodMoments, Terms
from sm_cgmm.families.moments import Request, remembered
from sm_cgmm.gmm.moments import Products
from sm_cgmm.gmm.overidentification import Contrast
from sm_cgmm.numerics import fourier, inversion, scaling
from sm_cgmm.numerics.arrays import Array, as_columns, row_products
from sm_cgmm.numerics.measures import Normal

_MEASURE, _INSTRUMENTS = Normal(scale=1.0, nodes=8), 3

# A leverage beyond this has run to its limit.
_PERFECT = 0.98


class FilteredMoments(LikelihoodMoments):
    """exp(i s z) − exp(−s²/2), for the normal score z of each return, times instruments."""

    name, uncorrelated = "filter's likelihood", True

    def __init__(
        self, family: Any, request: Request, series: Array, data: Array, positions: Array
    ) -> None:
        """`series` (n, 1) has NaN in its gaps, and `data` are what the `starts` take."""
        request.refuse("a filter, whose instruments are its own state", "basis")
        super().__init__(family, request, data)
        del self.starts[1:]
        self.series, self.positions, self.nobs = series, positions, len(positions)
        self._nodes = request.line_nodes(_MEASURE)
        self.products, self._filter = Products(_INSTRUMENTS * 2 * len(self._nodes.points)), None

    def terms(self, params: Array) -> Terms | None:
        found = self.family._filters(params, self.series, self._filter, self.request.finer)
        if not found.succeeded:
            return None
        self._filter, self._params, self.nuisance = found, params[0], found.nuisance
        return Terms(found.log_densities, found.changes)

    def charge(self, params: Array) -> float:
        """Frequent jumps can take over all the return's own noise, which is another model."""
        return 1e6 * (abs(dict(zip(self.names, params)).get("rho", 0.0)) > _PERFECT)

    @remembered
    def _scores(self, params: Array) -> tuple[Array, Array]:
        """The normal scores, and orthonormal instruments: one, the state and the last score."""
        if self._filter is None or not np.array_equal(params, self._params):
            if self.terms(params[None]) is None:
                return np.full(self.nobs, np.nan), np.full((self.nobs, _INSTRUMENTS), np.nan)
        found: Any = self._filter
        scores = inversion.normal_scores(found, found.returns[self.positions])
        last = np.tanh(np.r_[0, scores[:-1]])
        columns = np.column_stack([np.ones(self.nobs), found.predicted, last])
        axes, triangle = np.linalg.qr(columns)
        return scores, axes * np.copysign(np.sqrt(self.nobs), np.diag(triangle))

    def residuals(self, params: Array) -> Array:
        instruments, (tau, weights) = self._scores(params)[1], self._nodes
        return row_products(instruments, fourier.real_features(self.evaluate(params, tau), weights))

    def contrast(self, params: Array, scores: Array) -> tuple[Contrast | None, Array]:
        """The first terms of the continuum's series in s, which are Hermite polynomials.

        Waves are bounded, and hardly see a few jumps. The polynomials have unit variance under
        the model (Bontemps and Meddahi 2005), and the sample gives the share that the scores take.
        """
        values, instruments = self._scores(params)
        powers = hermite_e.hermevander(values, 4)[:, 1:] / np.sqrt([1, 2, 6, 24])
        rows = np.hstack([powers, row_products(instruments[:, 1:], powers[:, :2])])
        scores = scores if self.nuisance is None else np.hstack([scores, self.nuisance[0]])
        axes = scaling.orthonormal(scores)
        rest, leverages = scaling.partialled(rows, axes), np.sum(axes**2, axis=1) / self.nobs
        sizes, turn = np.linalg.eigh(rows.T @ rows)
        shares = rest / np.maximum(1 - leverages, 0.01)[:, None] @ (turn / np.sqrt(sizes)) @ turn.T
        return Contrast.of(rest.mean(axis=0), shares.T @ shares, 1e-9, self.nobs), rest

    def simulated(self, params: Array, rng: Generator) -> Self:
        result = copy.copy(self)
        drawn = as_columns(self.family.draw(params, len(self.series), rng))
        result.series, result._filter = np.where(np.isnan(self.series), np.nan, drawn), None
        vars(result).update(_latest=None, _latest__scores=None)
        return result

    def cf(self, tau: Array, params: Array) -> Array:
        return np.exp(-(tau[:, 0] ** 2) / 2) + 0j

    def evaluate(self, params: Array, tau: Array) -> Array:
        return np.exp(1j * np.outer(self._scores(params)[0], tau)) - self.cf(tau, params)
