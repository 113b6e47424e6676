"""Moments whose classical block is the score of a likelihood.

With its efficient instruments the continuum of a process integrates to the score. So under the
model's operator CGMM solves the score alone, and under the sample's the continuum joins it.
"""

import copy
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from sm_cgmm.families.moments import FamilyDefaults, FamilyMoments, WithClassical
from sm_cgmm.gmm.alpha import FREQUENCIES
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.indexed import Indexed
from sm_cgmm.gmm.moments import Moments, Products
from sm_cgmm.gmm.overidentification import Contrast
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Space

# As a share of a parameter's scale, and of a standard error.
_SCORE_STEP, _HESSIAN_STEP = 1e-6, 0.05
_SINGULAR = 1e-8


class Terms(NamedTuple):
    """Each row's log density, and its change toward each of some nearby parameters."""

    logs: Array
    changes: Array


def room_of(space: Space, point: Array) -> Array:
    """The distance of each coordinate from an open end."""
    return np.where(space.open, np.minimum(point - space.lower, space.upper - point), np.inf)


class LikelihoodMoments(FamilyMoments, Indexed):
    """A continuum of martingale differences, in a model with a likelihood to maximise."""

    has_model_operator, index_dimension = True, 1
    # Beside the score the continuum brings only noise, or the pull of a wrong model.
    defaults = FamilyDefaults(replace(FREQUENCIES, share=0.1), tol=1e-4)
    step = 1e-5
    #: What the summary calls the likelihood.
    name = "likelihood"
    #: The scores of what was estimated beforehand, and each row's influence on those estimates.
    nuisance: tuple[Array, Array] | None = None
    #: Whether the likelihood is not that of the model, so that its Hessian is no variance.
    quasi = False
    _latest: Any = None

    @abstractmethod
    def terms(self, params: Array) -> Terms | None:
        """At the first row of `params`, toward the others. None if there is no likelihood."""

    @abstractmethod
    def contrast(self, params: Array, scores: Array) -> tuple[Contrast | None, Array]:
        """What is tested and its rows, which an error in the estimate does not move."""

    def sharpened(self, params: Array) -> Self:
        """Those with a better likelihood, if this maximum shows that there is one."""
        return self

    def charge(self, params: Array) -> float:
        """What counts against these parameters beside their deviance, among several maxima."""
        return 0.0

    def mirrored(self, params: Array) -> Array | None:
        """A further start that the best maximum so far suggests."""
        return None

    def scored(self, space: Space, point: Array) -> tuple[float, Array]:
        """The deviance, and the scores of the coordinates."""
        if self._latest and self._latest[0] is space.embedding and (self._latest[1] == point).all():
            return self._latest[2]
        near = space.scaled(np.minimum(space.scale, room_of(space, point)))
        _, ends, sizes = near.stencil(point, _SCORE_STEP, False)
        found = self.terms(np.array([space.params(each) for each in (point, *ends)]))
        if found is None or not np.isfinite(found.changes).all():
            return np.inf, np.full((self.nobs, len(point)), np.nan)
        self._latest = space.embedding, point, (-2 * found.logs.sum(), found.changes / sizes)
        return self._latest[2]

    def index_path(self, count: int) -> tuple[Array, Array]:
        tau = np.linspace(0, 4, count + 1)[1:]
        return tau, tau[:, None]

    def described(self, estimate: Minimum) -> list[tuple[str, str]]:
        alone = estimate.moments.size == len(estimate.point)
        return [("Moments", f"the score of the {self.name}" + ", and the continuum" * (not alone))]


class WithScores(WithClassical):
    """The scores of the coordinates of `space`, `alone` or before the continuum.

    The rows are linear around `point`, the maximum of the likelihood, unless they are `exact`.
    Far from it a score is small beside its own variance, which gives C-CUE and C-EL false minima.
    Resampling linear rows is the score bootstrap of Kline and Santos (2012).
    """

    continuum: LikelihoodMoments
    exact = False

    def __init__(
        self, continuum: LikelihoodMoments, space: Space, point: Array, alone: bool
    ) -> None:
        super().__init__(continuum, len(point))
        self.space, self.point, self.alone, self.first_root = space, point, alone, None
        if alone:
            self.products, self.finite = Products(len(point)), True
        sizes = np.sqrt(np.mean(continuum.scored(space, point)[1] ** 2, axis=0))
        self.units = np.where(sizes > 0, sizes, 1.0)
        self._rows, self._carried = self._rows_at(point), np.zeros((1, self.size))
        # At the edge of its range a filter that has moved on may not find this point again.
        self._at_point = copy.copy(continuum)
        if continuum.nuisance is not None:
            # The slope of a martingale difference is minus its covariance with the score.
            scores, influence = continuum.nuisance
            self._carried = -influence @ (scores.T @ self._rows) / self.nobs

    def _scores_at(self, point: Array) -> Array:
        return self.continuum.scored(self.space, point)[1] / self.units

    def _rows_at(self, point: Array) -> Array:
        rows = self._scores_at(point)
        if self.alone:
            return rows
        return np.hstack([rows, self.continuum.residuals(self.space.params(point))])

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian in the `units`, with each curvature taken by its size.

        It takes a coordinate at an end of its range as known, and gives that the outer product.
        """
        space, scores, root = self.space, self._rows[:, : self.width], np.sqrt(self.nobs)
        room = np.minimum(self.point - space.lower, space.upper - self.point) * self.units
        # Of parameters that coincide the first moves for all.
        same = np.isin(self.names, list(self.continuum.unidentified(space.params(self.point))))
        inner = (room * root > _HESSIAN_STEP) & ~np.r_[False, same[1:] & same[:-1]][space.free]
        outer = scores.T @ scores / self.nobs
        values, axes = np.linalg.eigh(outer * np.outer(inner, inner))
        values, axes = values[values > _SINGULAR], axes[:, values > _SINGULAR]
        # Along these axes each step is the same share of a standard error, however collinear.
        axes, back = axes / np.sqrt(values), axes * np.sqrt(values)
        reach = (room[:, None] / np.abs(axes))[inner].min(axis=0, initial=1)
        sizes = _HESSIAN_STEP * np.minimum(1 / root, reach)
        moved = [self._scores_at(self.point + step / self.units) for step in (axes * sizes).T]
        falls = np.reshape([(scores - each).mean(axis=0) for each in moved], axes.T.shape)
        falls = falls @ axes / sizes[:, None]
        # Along an axis on which the likelihood cannot be computed, the outer product stands in.
        known = np.isfinite(falls).all(axis=1)
        falls = np.where(np.outer(known, known), falls, np.eye(len(known)))
        curvatures, turn = np.linalg.eigh((falls + falls.T) / 2)
        return back @ turn * np.abs(curvatures) @ (back @ turn).T + np.diag(np.diag(outer) * ~inner)

    @cached_property
    def _slopes(self) -> Array:
        """The continuum moves as its regression on the scores does, so it adds nothing to them."""
        scores, rest = np.hsplit(self._rows, [self.width])
        shares = np.vstack([np.eye(self.width), np.linalg.lstsq(scores, rest, None)[0].T])
        return -shares @ self.information * self.units

    def residuals(self, params: Array) -> Array:
        point = self.space.point(params)
        if self.exact:
            return self._rows_at(point) + self._carried
        return self._rows + self._carried + self._slopes @ (point - self.point)

    def model_operator(self, params: Array) -> Array:
        own = self._rows.T @ self._rows / self.nobs if self.continuum.quasi else self.information
        return own + self._carried.T @ self._carried / self.nobs

    def contrast(self) -> tuple[Contrast | None, Array]:
        """At the maximum of the likelihood, whichever estimator goes on from there."""
        return self._at_point.contrast(self.space.params(self.point), self._rows[:, : self.width])

    def simulated(self, params: Array, rng: Generator) -> Moments:
        drawn: Any = self.continuum.simulated(params, rng)
        return WithScores(drawn, self.space, self.space.point(params), self.alone)
