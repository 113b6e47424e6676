"""Classical moments in front of a continuum."""

from typing import Any

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.regularization import Classical
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.indexed import Indexed, as_indexed
from sm_cgmm.moments.products import Products

# In one step with fixed weights, a classical moment counts as ten times the largest wave.
_FIRST_WEIGHT = 10.0
_SHARED = "nobs parameters positions overlap inflation step has_model_operator".split()


class AfterBlock(Products):
    """The first `width` residuals as they are, and then the `inner` products of the rest."""

    def __init__(self, width: int, inner: Products) -> None:
        self.width, self.inner, self.size = width, inner, width + inner.size

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        rest = self.inner.expand(residuals[:, self.width :], rows)
        return np.hstack([residuals[rows, : self.width], rest])

    def average(self, residuals: Array) -> Array:
        block, rest = np.hsplit(residuals, [self.width])
        return np.r_[block.mean(axis=0), self.inner.average(rest)]

    def squares(self, residuals: Array) -> Array:
        block, rest = np.hsplit(residuals, [self.width])
        return np.sum(block**2, axis=1) + self.inner.squares(rest)

    def adjoint(self, weights: Array) -> Array:
        block, rest = np.hsplit(weights, [self.width])
        return np.hstack([block, self.inner.adjoint(rest)])

    def take(self, rows: Array) -> Products:
        return AfterBlock(self.width, self.inner.take(rows))


class WithClassical(Moments, Indexed):
    """`width` moments of about unit variance, and then those of the `continuum`."""

    def __init__(self, continuum: Moments, width: int) -> None:
        self.continuum, self.width, self.classical = continuum, width, Classical(width)
        for name in _SHARED:
            setattr(self, name, getattr(continuum, name))
        self.products = AfterBlock(width, continuum.products)
        self.first_root = np.r_[np.full(width, _FIRST_WEIGHT), np.ones(continuum.size)]
        self.index_dimension = as_indexed(continuum).index_dimension

    def evaluate(self, params: Array, tau: Array) -> Array:
        return as_indexed(self.continuum).evaluate(params, tau)

    def index_path(self, count: int) -> tuple[Array, Array]:
        return as_indexed(self.continuum).index_path(count)

    def indices(self, tau: Any) -> Array:
        return as_indexed(self.continuum).indices(tau)


def continuum_of(moments: Moments) -> Any:
    """The moments without their classical block, if they have one."""
    return moments.continuum if isinstance(moments, WithClassical) else moments
