"""Conditional moment restrictions E[u(θ) | z] = 0."""

import copy
from abc import abstractmethod

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.bases import Instruments
from sm_cgmm.core.scaling import varying_columns, whitener
from sm_cgmm.core.search.space import Space
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.equations.residuals import Equations, LinearEquations
from sm_cgmm.moments.indexed import Indexed
from sm_cgmm.moments.products import Kronecker


class EquationMoments(Moments, Indexed):
    """Moments built on the residuals of equations, which `mixing` puts on one scale."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.parameters = equations.parameters
        with np.errstate(all="ignore"):
            self.nobs, self.count = equations.residuals(equations.start).shape
        self.mixing: Array | None = None

    def mixed(self, params: Array) -> Array:
        errors = self.equations.residuals(params)
        return errors if self.mixing is None else errors @ self.mixing

    @abstractmethod
    def recalibrated(self, params: Array) -> Moments | None:
        """A copy scaled for these estimates, or None if the scaling suits them."""

    def whitened(self, params: Array) -> "Moments | None":
        """A copy whose residuals are uncorrelated with unit variance, unless they are."""
        errors = self.mixed(params)
        covariance = errors.T @ errors / self.nobs
        if self.mixing is not None and np.abs(covariance - np.eye(self.count)).max() < 1e-7:
            return None
        spreads = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
        if variances[0] < 1e-10:
            raise ValueError(
                "The residuals of the equations are linearly dependent, as those of shares "
                "that add up to one are. Drop one equation."
            )
        change = (axes / np.sqrt(variances)) @ axes.T / spreads[:, None]
        result = copy.copy(self)
        result.mixing = change if self.mixing is None else self.mixing @ change
        return result

    def refuse_exact_fit(self, params: Array) -> None:
        endog, errors = self.equations.endog, self.equations.residuals(params)
        floor = 1e-12 * np.abs(endog).max(axis=0) if endog.shape == errors.shape else 0.0
        if (np.abs(errors).max(axis=0) <= floor).any():
            raise ValueError(
                "The model fits every observation exactly, so there are no errors to base "
                "standard errors on. Check that endog is not among the regressors and that "
                "no parameter value makes the residual vanish."
            )


class ConditionalMoments(EquationMoments):
    """The residuals times every instrument that a basis makes of the conditioning set."""

    def __init__(self, equations: Equations, basis: Instruments, conditioning: Array) -> None:
        super().__init__(equations)
        self.basis, self.conditioning, self.instruments = basis, conditioning, basis.matrix
        self.products = Kronecker(self.instruments, self.count)
        self.finite, self.index_dimension = basis.finite, basis.dimension
        checks.check_features(
            self.size, "Use fewer equations or basis=bases.Exponential(max_rank=...)."
        )
        if isinstance(equations, LinearEquations):
            assert equations.exog is not None
            self.linear, self.step = True, 1.0
            self._with_endog = self.instruments.T @ equations.endog / self.nobs
            self._with_exog = self.instruments.T @ equations.exog / self.nobs

    def residuals(self, params: Array) -> Array:
        return self.mixed(params)

    def mean(self, params: Array) -> Array:
        if not isinstance(self.equations, LinearEquations):
            return super().mean(params)
        means = self._with_endog - self._with_exog @ self.equations.coefficients(params)
        return (means if self.mixing is None else means @ self.mixing).ravel()

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        if not isinstance(self.equations, LinearEquations):
            return super().jacobian(space, point, mean)
        mixing = np.eye(self.count) if self.mixing is None else self.mixing
        columns = [
            -(self._with_exog @ self.equations.coefficients(direction) @ mixing).ravel()
            for direction in space.embedding.T
        ]
        return np.column_stack(columns)

    def recalibrated(self, params: Array) -> Moments | None:
        self.refuse_exact_fit(params)
        return self.whitened(params) if self.count > 1 else None

    def evaluate(self, params: Array, tau: Array) -> Array:
        values = self.basis.at(tau)[:, :, None] * self.mixed(params)[:, None, :]
        return values[:, :, 0] if self.count == 1 else values

    def as_multiplier(self, values: Array) -> Array:
        if not self.index_dimension:
            # The features are those of the orthonormalised columns.
            transform = whitener(self.basis.at(values))
            values = transform @ transform.T @ values
        return values if self.mixing is None else values @ self.mixing.T

    def index_path(self, count: int) -> tuple[Array, Array]:
        values = self.conditioning[:, varying_columns(self.conditioning)]
        if self.basis.at(values[:1]).dtype == bool:
            levels = np.linspace(0.05, 1, count)
            return levels, np.quantile(values, levels, axis=0)
        positions = np.linspace(0, 3, count)
        direction = 1 / values.std(axis=0) / np.sqrt(values.shape[1])
        return positions, np.outer(positions, direction)
