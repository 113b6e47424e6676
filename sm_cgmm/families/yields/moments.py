"""The moments of a panel of yields: the score of their likelihood, and the factors' continuum."""

import copy
import itertools
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy import stats

from sm_cgmm.families.likelihood import LikelihoodMoments, Terms
from sm_cgmm.families.moments import Request
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.moments import Products
from sm_cgmm.gmm.overidentification import Contrast
from sm_cgmm.numerics import fourier, scaling
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.measures import Normal
from sm_cgmm.numerics.notes import Note

_MEASURE = Normal(scale=1.0, nodes=4)
# The test's frequencies, in one over a standard deviation: the skewness, the tails and the peak.
_TESTED = np.array([1.0, 2.0])
# The test sees the level, slope and curvature of the pricing errors, however many there are.
_SHAPES = 3
_SAME = 0.02


class Pricing(NamedTuple):
    """The fitted yields of some rows, and their errors."""

    family: Any
    yields: Array

    def fitted(self, params: Array) -> Array:
        terms = self.family._curve(params, self.family.maturities, False)
        return terms[:, 0] + self.family._states(params, self.yields) @ terms[:, 1:].T

    def residuals(self, params: Array) -> Array:
        return self.yields - self.fitted(params)


class YieldMoments(LikelihoodMoments):
    """exp(i s u) − ψ(s; past), for the standardised innovation u of each factor."""

    def __init__(self, family: Any, request: Request) -> None:
        request.refuse("a yield curve, whose moments are fixed", "basis", "lags", "measure")
        if not request.augmented:
            raise ValueError(
                f"{family.label} needs the score of its pricing errors. Leave augment out."
            )
        series, self.positions = family._observations(request.sample)
        super().__init__(family, request, series)
        self.factors, self.nobs = family._factors, len(self.positions)
        self.yields, self.steps = family._rows(series)
        self.quasi, self.predictor = family.model == "cir", Pricing(family, series[self.positions])
        self._nodes = request.line_nodes(_MEASURE)
        self.products = Products(2 * len(self._nodes.points) * self.factors.count)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "Gaussian quasi-likelihood" if self.quasi else "likelihood"

    def _states(self, params: Array) -> Array:
        return self.factors.inverted(params, self.yields)[0]

    def _innovations(self, params: Array, states: Array) -> tuple[Array, Array]:
        """The standardised innovations, and the matrices that standardise them."""
        shift = self.factors.shift(states)
        mean, covariance = self.factors.transition(params, states[:-1], self.steps, shift)
        if self.family.model == "cir":
            roots = np.einsum("tii->ti", covariance)[..., None] ** -0.5 * np.eye(len(mean.T))
        else:
            roots = np.linalg.inv(np.linalg.cholesky(covariance))
        return np.sum(roots * (states[1:] - mean)[:, None], axis=2), roots

    def _logs(self, params: Array) -> Array:
        states, errors, jacobian = self.factors.inverted(params, self.yields)
        errors = np.delete(errors[1:], self.factors.exact, axis=1) / params[-1]
        height = np.log(np.sqrt(2 * np.pi) * params[-1])
        total = jacobian - np.nansum(errors**2 / 2 + height, axis=1)
        if self.family.model == "cir" and not self.quasi:
            slope, shape, scale = self.factors._law(params, self.steps)
            arguments = 2 * shape, 2 * slope * states[:-1] / scale, 0, scale / 2
            return total + stats.ncx2.logpdf(states[1:], *arguments).sum(axis=1)
        shocks, roots = self._innovations(params, states)
        heights = np.log(np.einsum("tii->ti", roots) / np.sqrt(2 * np.pi))
        return total + np.sum(heights - shocks**2 / 2, axis=1)

    def terms(self, params: Array) -> Terms | None:
        try:
            logs = np.column_stack([self._logs(each) for each in params])
        except np.linalg.LinAlgError:
            return None
        return Terms(logs[:, 0], logs[:, 1:] - logs[:, :1]) if np.isfinite(logs).all() else None

    def charge(self, params: Array) -> float:
        """Schwarz's, for each factor whose variance needs a shift, which is one more parameter."""
        shifts = self.factors.shift(self._states(params))
        return float(np.log(self.nobs) * np.count_nonzero(shifts))

    def mirrored(self, params: Array) -> Array | None:
        """A shifted variance imitates that of a positive factor, which may be the better fit."""
        return self.factors.lifted(params, self.yields, self.steps) if self.charge(params) else None

    def sharpened(self, params: Array) -> Self:
        """With its efficient instruments the continuum turns the quasi-score into the exact one.

        That has a finite variance only if the factors keep away from zero.
        """
        if not self.quasi or self._states(params).min() <= 0:
            return self
        if self.factors._law(params, self.steps)[1].min() <= 1:
            return self
        result = copy.copy(self)
        result.quasi, result._latest = False, None
        return result

    def evaluate(self, params: Array, tau: Array) -> Array:
        states = self._states(params)
        shocks, roots = self._innovations(params, states)
        frequencies = (tau[:, None] * roots[:, None]).reshape(len(roots), -1, len(states.T))
        shift = self.factors.shift(states)
        expected = np.exp(
            self.factors.exponent(params, frequencies, states[:-1], self.steps, shift)
        )
        return np.exp(1j * tau * shocks[:, None]) - expected.reshape(len(roots), len(tau), -1)

    def residuals(self, params: Array) -> Array:
        values = self.evaluate(params, self._nodes.points).swapaxes(1, 2)
        return fourier.real_features(values, self._nodes.weights).reshape(self.nobs, -1)

    def contrast(self, params: Array, scores: Array) -> tuple[Contrast | None, Array]:
        """The continuum, and the mean, variance and autocorrelation of the pricing errors."""
        waves = np.ascontiguousarray(self.evaluate(params, _TESTED[:, None])).view(float)
        others = np.delete(np.arange(len(self.factors.maturities)), self.factors.exact)
        others = others[np.argsort(np.take(self.factors.maturities, others))]
        errors = self.factors.inverted(params, self.yields)[1][:, others] / params[-1]
        shapes = np.linalg.qr(np.vander(np.arange(len(others)), min(_SHAPES, len(others)), True))[0]
        squares, errors = np.nan_to_num(errors[1:] ** 2 - 1), np.nan_to_num(errors) @ shapes
        rows = np.hstack(
            [waves.reshape(self.nobs, -1), errors[1:], squares @ shapes, errors[1:] * errors[:-1]]
        )
        axes = scaling.orthonormal(scores)
        rest = scaling.partialled(rows, axes)
        sizes = np.sqrt(np.mean(rest**2, axis=0))
        # The scores span some of these, to the rounding of their differences.
        kept = sizes > 1e-3 * rows.std(axis=0)
        rest = rest[:, kept] / sizes[kept]
        covariance = rest.T @ rest / (self.nobs - axes.shape[1])
        return Contrast.of(rest.mean(axis=0), covariance, 1e-9, self.nobs), rest

    def simulated(self, params: Array, rng: Generator) -> Self:
        result, first = copy.copy(self), self._states(params)[0]
        drawn = self.family._priced(params, self.factors.path(params, first, self.steps, rng), rng)
        result.yields, result._latest = np.where(np.isnan(self.yields), np.nan, drawn), None
        return result

    def described(self, estimate: Minimum) -> list[tuple[str, str]]:
        errors = self.factors.inverted(estimate.params, self.yields)[1][1:]
        sizes = 1e4 * np.sqrt(np.nanmean(errors**2, axis=0))
        shown = [
            f"{name} {'exact' if place in self.factors.exact else f'{size:.1f}'}"
            for place, (name, size) in enumerate(zip(self.request.sample.endog.names, sizes))
        ]
        return [*super().described(estimate), ("Pricing errors, basis points", ", ".join(shown))]

    def unidentified(self, params: Array) -> dict[str, str]:
        """Speeds meet where the data ask for complex ones, which is an edge of the model."""
        speeds = [(n, value) for n, value in zip(self.names, params) if n.startswith("kappa_q")]
        pairs = itertools.permutations(speeds, 2) if self.family.model == "gaussian" else ()
        return {
            a: f"it coincides with {b}" for (a, x), (b, y) in pairs if abs(x - y) < _SAME * abs(x)
        }

    def notes(self, params: Array) -> list[Note]:
        count = np.sum(self._states(params).min(axis=1) <= 0)
        text = (
            f"An implied factor is below zero on {count} dates, which a square-root process cannot "
            "be, so there is no likelihood. Its variance is taken as that of the factor raised by "
            "twice its deepest fall. Gaussian factors may suit these data better."
        )
        return [Note(text)] * bool(count and self.quasi)
