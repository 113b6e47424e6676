"""Conditional moment restrictions E[u(θ) | z] = 0, as residuals times instruments."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from sm_cgmm.gmm.dependence import Dependence
from sm_cgmm.gmm.indexed import Indexed
from sm_cgmm.gmm.moments import Kronecker, Moments, Stacked
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import (
    Array,
    chosen_columns,
    combined_columns,
    row_blocks,
    side_by_side,
)
from sm_cgmm.numerics.bases import Instruments
from sm_cgmm.numerics.parameters import Space
from sm_cgmm.numerics.regularization import Classical
from sm_cgmm.numerics.scaling import orthonormal, whitener
from sm_cgmm.regression.design import Regression
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.equations import Equations, FunctionEquations, LinearEquations
from sm_cgmm.regression.quantiles import QuantileEquations

_SMALL_RESIDUAL = 1e-2
_WHOLE = 1 - 1e-8
# A resample all but never misses the rows of a dummy that has more than ten.
_RARE_LEVERAGE = 0.09


# Some rows alone determine a coefficient, as the one row of a dummy does. Their residuals are zero
# whatever their errors are, so the sample shows no variance in their direction.


def leverages(basis: Array) -> Array:
    """Of `orthonormal` columns."""
    return np.einsum("ij,ij->i", basis, basis) / len(basis)


def alone(basis: Array) -> Array:
    """The rows with a leverage of one."""
    count, width = basis.shape
    if width * max(basis.max(initial=0), -basis.min(initial=0)) ** 2 < _WHOLE * count:
        return np.zeros(count, dtype=bool)
    return leverages(basis) > _WHOLE


def _filling(basis: Array, candidates: Array) -> Array:
    """The candidates that enter a direction which no other row has."""
    flags = np.zeros(len(basis), dtype=bool)
    part = basis[np.flatnonzero(candidates)] / np.sqrt(len(basis))
    if np.vdot(part, part) >= _WHOLE:
        axes, singular, _ = np.linalg.svd(part, full_matrices=False)
        flags[candidates] = np.sum(axes[:, singular**2 >= _WHOLE] ** 2, axis=1) > 1e-8
    return flags


def fitted_exactly(columns: Array, errors: Array, is_orthonormal: bool = False) -> Array:
    """The rows with no residual to speak of, in a direction that the others leave open."""
    small = np.abs(errors) < _SMALL_RESIDUAL * np.sqrt(errors @ errors / len(errors))
    if not small.any():
        return small
    return _filling(columns if is_orthonormal else orthonormal(columns), small)


def thinly_drawn(basis: Array, rows: Array) -> Array:
    """The rows of a direction of which the resample `rows` has one at most."""
    rare = leverages(basis) > _RARE_LEVERAGE
    if not rare.any():
        return rare
    drawn = np.bincount(rows, minlength=len(basis)) > 0
    axes, singular, _ = np.linalg.svd(basis[drawn], full_matrices=False)
    alone = np.zeros(len(basis), dtype=bool)
    alone[drawn] = np.sum(axes[:, singular > 1e-8 * singular[0]] ** 2, axis=1) >= _WHOLE
    return _filling(basis, rare & (alone | ~drawn))


def _largest(columns: Array) -> Array:
    return np.maximum(columns.max(axis=0), -columns.min(axis=0))


class EquationMoments(Moments, Indexed):
    """Moments built on the residuals of equations, which `mixing` puts on one scale."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.parameters = equations.parameters
        self.nobs, self.count = equations.shape
        self.mixing: Array | None = None

    def mixed(self, params: Array) -> Array:
        errors = self.equations.residuals(params)
        if self.mixing is None:
            return errors
        return errors * self.mixing[0, 0] if self.count == 1 else errors @ self.mixing

    def whitened(self, errors: Array, jointly: bool = True) -> Self | None:
        """A copy that gives these `errors` unit variance and, if `jointly`, no correlation.

        It is None if they are so already.
        """
        errors = errors if self.mixing is None else errors @ self.mixing
        covariance = errors.T @ errors / self.nobs
        gaps = covariance - np.eye(self.count)
        if self.mixing is not None and np.abs(gaps if jointly else np.diag(gaps)).max() < 1e-7:
            return None
        spreads = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
        if variances[0] < 1e-10:
            raise ValueError(
                "The residuals of the equations are linearly dependent, as those of shares "
                "that add up to one are. Drop one equation."
            )
        turn = (axes / np.sqrt(variances)) @ axes.T if jointly else np.eye(self.count)
        change = turn / spreads[:, None]
        result = copy.copy(self)
        result.mixing = change if self.mixing is None else self.mixing @ change
        return result

    def refuse_exact_fit(self, errors: Array) -> None:
        endog = self.equations.endog
        floor = 1e-12 * _largest(endog) if endog.shape == errors.shape else 0.0
        if (_largest(errors) <= floor).any():
            raise ValueError(
                "The model fits every observation exactly, so there are no errors to base "
                "standard errors on. Check that endog is not among the regressors and that "
                "no parameter value makes the residual vanish."
            )


class ConditionalMoments(EquationMoments):
    """The residuals times the instruments that a basis makes of the conditioning set.

    Every instrument serves every equation, unless `owners` gives each to one. `maps` are the
    weights and effects that the residuals and the instruments have been through.
    """

    products: Kronecker
    of_errors = True
    #: Whether the user gave the weights of the first step.
    _given = False
    #: The equations of a quantile, once the search has left the mean.
    smoothed: QuantileEquations | None = None

    def __init__(
        self,
        regression: Regression,
        equations: Equations,
        basis: Instruments,
        owners: Array | None = None,
        maps: Sequence[RowMap] = (),
    ) -> None:
        super().__init__(equations)
        self.regression, self.positions = regression, regression.positions
        self.basis, self.instruments = basis, basis.matrix
        self.maps = list(maps) or [regression.rows] * self.count
        self.products = (
            Kronecker(self.instruments, self.count)
            if owners is None
            else Stacked(self.instruments, self.count, owners)
        )
        self.unchecked = isinstance(regression.equations, FunctionEquations)
        self.finite, self.index_dimension = basis.finite, basis.dimension
        #: The rows that have `imagined_rows`; None until the first step has shown them.
        self.lone: Array | None = None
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

    def conditioned(self, space: Space) -> Space:
        triangle = self.equations.triangle
        return space if triangle is None else space.orthonormal(triangle)

    def mix(self, values: Array) -> Array:
        """`mixing` along the second axis."""
        if self.mixing is None:
            return values
        if np.count_nonzero(self.mixing) > self.count:
            return np.einsum("te...,ef->tf...", values, self.mixing, optimize=True)
        # Equations that are only scaled need no sum over the others.
        return (values.swapaxes(1, -1) * np.diag(self.mixing)).swapaxes(1, -1)

    def regressors(self, space: Space, point: Array) -> Array:
        """Minus the derivative of `residuals`, shape (n, equations, coordinates)."""
        return self.mix(self.equations.regressors(space, point))

    def mean(self, params: Array) -> Array:
        if not isinstance(self.equations, LinearEquations):
            return super().mean(params)
        means = self._with_endog - self._with_exog @ self.equations.coefficients(params)
        return self.products.selected(self.mix(means))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        if not self.equations.has_index:
            return super().jacobian(space, point, mean)
        equations = self.regression.mapped if self.smoothed else self.equations
        if not isinstance(equations, LinearEquations):
            return self.weighted_jacobian(space, point, np.ones(self.nobs))
        products = self._with_exog
        if self.smoothed and equations.exog is not None:
            near, heights = self.smoothed.kernel(space.params(point))
            products = (self.instruments[near].T * heights) @ equations.exog[near] / self.nobs
        columns, owners = equations.places
        mixing = np.eye(self.count) if self.mixing is None else self.mixing
        slopes = products[np.ix_(self.products.places, columns)]
        return -(slopes * mixing.T[np.ix_(self.products.owners, owners)]) @ space.embedding

    def row_gradients(self, space: Space, point: Array, direction: Array) -> Array:
        pulls = self.products.pulls(-direction[:, None])[:, :, 0]
        if self.count == 1:
            return self.mix(pulls) * self.equations.regressors(space, point)[:, 0]
        return np.einsum("te,tep->tp", pulls, self.regressors(space, point))

    def weighted_jacobian(self, space: Space, point: Array, weights: Array) -> Array:
        regressors, total = self.equations.regressors(space, point), np.zeros(1)
        for rows in row_blocks(self.nobs, 4 * regressors[0].size, 2048):
            weighted = regressors[rows] * weights[rows, None, None]
            total = total + np.tensordot(self.instruments[rows].T, weighted, 1)
        return -self.mix(total / self.nobs)[self.products.places, self.products.owners]

    @property
    def as_listed(self) -> bool:
        """Whether the instruments are the user's own columns, made orthonormal."""
        return self.finite and not self.basis.dimension

    @property
    def listed(self) -> list[str]:
        regression = self.regression
        if not self.as_listed:
            return super().listed
        names = [[regression.names[j] for j in role.instruments] for role in regression.roles]
        return [
            f"{name} in equation {equation}" if self.count > 1 else name
            for equation, own in enumerate(names, 1)
            for name in own
        ]

    def with_first_weights(self, root: Array) -> Moments:
        if self.as_listed:
            regression, products = self.regression, []
            for equation, role in enumerate(regression.roles):
                own = self.products.owners == equation
                columns = regression.rows(regression.columns(role.instruments))
                products.append(np.zeros((columns.shape[1], self.size)))
                products[-1][:, own] = columns.T @ self.instruments[:, self.products.places[own]]
            root = root @ np.vstack(products) / self.nobs
        return self.weighted_first(root)

    def weighted_first(self, root: Array) -> Self:
        """With this root of the first step's weights, for the features as they are."""
        result = copy.copy(self)
        result.first_root, result.mixing, result._given = root, None, True
        return result

    def implied_rows(self, params: Array, left: Array, right: Array) -> Array:
        return self.products.pooled_rows(self.residuals(params), left, right)

    def first_step_rows(self, left: Array, right: Array) -> Array | float:
        # Orthonormal instruments make it two-stage least squares, whose weights are (Z'Z)⁻¹.
        if self._given or (self.classical is None and not self.as_listed):
            return 0.0
        pulls = self.products.pulls(np.column_stack([right, left]))
        return -np.einsum("te,tep->tp", pulls[:, :, 0], pulls[:, :, 1:])

    def narrowed(self, params: Array) -> Self | None:
        """For a quantile, a copy with the next bandwidth; None once it is narrow enough."""
        regression, last = self.regression, self.smoothed.bandwidth if self.smoothed else np.inf
        if regression.quantile is None:
            return None
        inner, weights = regression.equations, regression.rows.weights
        if not self.smoothed:
            self.refuse_exact_fit(inner.residuals(params))
        smoothed = QuantileEquations.narrower(inner, regression.quantile, params, weights, last)
        return self._with(smoothed) if smoothed else None

    def widened(self, params: Array) -> Self:
        return self._with(self.smoothed.widened(params)) if self.smoothed else self

    def _with(self, smoothed: QuantileEquations) -> Self:
        result = copy.copy(self)
        result.smoothed, result.equations = smoothed, smoothed.mapped(self.maps)
        result.linear, result.smooth, result.step = False, False, Moments.step
        return result

    def rescaled(self, params: Array) -> Moments | None:
        return self.narrowed(params) or self._standardized(params)

    def _standardized(self, params: Array) -> Moments | None:
        errors, result = self.equations.residuals(params), None
        self.refuse_exact_fit(errors)
        # Classical moments are scaled once and apart, so that the first step is 2SLS by equation.
        if self.count > 1 and not (self._given or (self.as_listed and self.mixing is not None)):
            apart = self.as_listed or isinstance(self.products, Stacked)
            result = self.whitened(errors, jointly=not apart)
        if result is None and self.lone is None and self.equations.exog is not None:
            lone = np.column_stack([fitted_exactly(self.equations.exog, e) for e in errors.T])
            result = self.padded(params, lone) if lone.any() else None
        return result

    def padded(self, params: Array, lone: Array) -> Self:
        """A copy in which these residuals, a flag for each, count as of typical size."""
        result = copy.copy(self)
        result.lone, result.imagined_rows = lone, self._imagined(params, lone)
        return result

    def _imagined(self, params: Array, flags: Array) -> Array | None:
        if not flags.any():
            return None
        rows, equations = np.nonzero(flags)
        sizes = np.sqrt(np.mean(self.equations.residuals(params) ** 2, axis=0))
        return self.products.take(rows).expand(self.mix(np.diag(sizes)[equations]))

    @cached_property
    def _spanning(self) -> Array:
        exog = self.equations.exog
        return orthonormal(exog) if exog is not None else np.empty((self.nobs, 0))

    def imagined_rows_for(self, params: Array, rows: Array) -> Array | None:
        thin = thinly_drawn(self._spanning, rows)
        if not thin.any():
            return self.imagined_rows
        flags = np.repeat(thin[:, None], self.count, axis=1)
        return self._imagined(params, flags if self.lone is None else flags | self.lone)

    def flipped(self, params: Array) -> Array:
        """A row that is fitted exactly gets a residual of typical size."""
        errors = self.residuals(params)
        typical = np.sqrt(np.mean(errors**2, axis=0))
        return errors if self.lone is None else np.where(self.lone, typical, errors)

    def absorbed(self, dependence: Dependence) -> int:
        return self.maps[0].absorbed(dependence.ways)

    def _regressor_leverage(self, params: Array, scores: Array) -> Array:
        working, pulls = self.equations.working(params), self.products.pulls(scores.T)
        if working is not None:
            pulls *= np.sqrt(working)[:, None, None]
        stacked = pulls.reshape(-1, len(scores), order="F")
        return leverages(orthonormal(stacked)).reshape(-1, self.nobs).mean(axis=0)

    def leverage(self, params: Array, scores: Array) -> Array:
        """That of the regressors and the effects, but zero for a row that is fitted exactly."""
        leverage = self._regressor_leverage(params, scores) + self.maps[0].leverage
        return np.where(leverage < _WHOLE, leverage, 0.0)

    def leverage_factors(self, params: Array, scores: Array, dependence: Dependence) -> Array:
        factors = (1 - self.leverage(params, scores)) ** -dependence.leverage
        rows, groups = self.maps[0], self.regression.variables[0].groups
        if dependence.corrected and (rows.effects or groups is not None):
            # For fixed effects the whole power would double the variance in a panel of two dates.
            own = (
                rows if rows.effects or groups is None else RowMap(rows.weights, [groups])
            ).leverage
            factors *= np.where(own < _WHOLE, 1 - own, 1.0) ** 0.5
        return factors[:, None]

    def evaluate(self, params: Array, tau: Array) -> Array:
        errors = np.column_stack([r.scaled(e) for r, e in zip(self.maps, self.mixed(params).T)])
        values = self.basis.at(tau)[:, :, None] * errors[:, None, :]
        return values[:, :, 0] if self.count == 1 else values

    def as_multiplier(self, values: Array) -> Array:
        if not self.index_dimension:
            # The features are those of the orthonormalised columns.
            transform = whitener(self.basis.at(values))
            values = transform @ transform.T @ values
        if self.mixing is None:
            return values
        return values * self.mixing[0, 0] if self.count == 1 else values @ self.mixing.T

    def index_path(self, count: int) -> tuple[Array, Array]:
        values = self.regression.conditioning[:, self.regression.varying]
        if self.basis.at(values[:1]).dtype == bool:
            levels = np.linspace(0.05, 1, count)
            return levels, np.quantile(values, levels, axis=0)
        positions = np.linspace(0, 3, count)
        direction = 1 / values.std(axis=0) / np.sqrt(values.shape[1])
        return positions, np.outer(positions, direction)


class AugmentedMoments(ConditionalMoments):
    """Each equation's residual times its orthonormal `blocks` and then its `added` columns.

    `equations` have been through `maps` already. `first` weighs the added columns in the
    first step, in which the blocks alone give two-stage least squares.
    """

    products: Stacked
    #: What each row does to the mean of the features through the fitted variances, the slope of
    #: that mean in the estimate that they were fitted at, and how often they were fitted.
    _nuisance: tuple[list[tuple[Array, Array]], Array, int] | None = None

    def __init__(
        self,
        regression: Regression,
        equations: Equations,
        maps: Sequence[RowMap],
        blocks: Sequence[Array],
        added: Sequence[Array] = (),
        first: Array | None = None,
    ) -> None:
        parts = [*blocks, *added]
        widths = [part.shape[1] for part in parts]
        owners = np.repeat(np.arange(len(parts)) % len(blocks), widths)
        matrix = parts[0] if widths[0] == sum(widths) else side_by_side(parts)
        basis = Instruments(matrix, regression.at, regression.dimension, not regression.dimension)
        super().__init__(regression, equations, basis, owners, maps)
        self.classical = Classical(sum(widths[: len(blocks)]), standardized=True)
        self.blocks = np.split(matrix, np.cumsum(widths[: len(blocks)]), axis=1)[:-1]
        if first is not None and len(first):
            self.first_root = np.r_[np.ones(self.classical.size), first]

    def with_added(self, added: Sequence[Array], first: Array) -> "AugmentedMoments":
        if not len(first):
            return self
        # Other instruments have another root, so the search for a quantile starts wide again.
        equations = self.regression.mapped if self.smoothed else self.equations
        return AugmentedMoments(self.regression, equations, self.maps, self.blocks, added, first)

    def reweighted_by(
        self, variances: Sequence[Any], space: Space, point: Array, rounds: int
    ) -> "AugmentedMoments":
        """A copy that knows its weights for those of these fitted `variances`."""
        params, result = space.params(point), copy.copy(self)
        errors, working = self.equations.residuals(params), self.equations.working(params)
        regressors = self.equations.regressors(space, point)
        parts, slope = [], np.zeros((self.size, len(point)))
        for equation, fitted in enumerate(variances):
            own, scale = np.flatnonzero(self.products.owners == equation), self.maps[equation].scale
            if fitted is not None:
                moved = fitted.sensitivities(
                    chosen_columns(self.instruments, own), errors[:, equation]
                )
                factors = fitted.responses / (
                    scale if working is None else scale * np.sqrt(working)
                )
                slope[own] = [
                    -(each * factors) @ regressors[:, equation] / self.nobs for each in moved.T
                ]
                parts.append((own, np.multiply(moved.T, fitted.surprises, out=moved.T).T))
        result._nuisance = parts, slope, rounds
        return result

    def through_nuisance(self, rows: Array, scores: Array) -> Array:
        if self._nuisance is None:
            return rows
        parts, slope, rounds = self._nuisance
        assert self.mixing is not None
        scores = scores * np.diag(self.mixing)[self.products.owners]
        carried = np.sum(
            [np.linalg.matrix_power(-slope.T @ scores.T, k) for k in range(rounds + 1)], 0
        )
        for block in row_blocks(*rows.shape):
            for own, part in parts:
                rows[block] -= combined_columns(part[block], scores[:, own].T)
            rows[block] = combined_columns(rows[block], carried)
        return rows

    def _standardized(self, params: Array) -> Moments | None:
        if self.mixing is not None:
            return None
        errors = self.equations.residuals(params)
        self.refuse_exact_fit(errors)
        result = self.whitened(errors, jointly=False)
        assert result is not None
        lone = [
            fitted_exactly(block, column, is_orthonormal=True) | alone(block)
            for block, column in zip(self.blocks, errors.T)
        ]
        return result.padded(params, np.column_stack(lone))

    def magnitude(self, params: Array) -> float:
        if self.count > 1 or self.blocks[0].shape[1] < self.size:
            return super().magnitude(params)
        # The rows of orthonormal columns have a known mean square length.
        errors = self.residuals(params)
        return float(np.sqrt(self.size * np.vdot(errors, errors) / self.nobs))

    def _regressor_leverage(self, params: Array, scores: Array) -> Array:
        exact = self.count == 1 and self.blocks[0].shape[1] == self.size == np.linalg.matrix_rank(
            scores
        )
        if exact and self.equations.working(params) is None:
            return leverages(self.blocks[0])
        return super()._regressor_leverage(params, scores)

    @cached_property
    def _spanning(self) -> Array:
        return self.blocks[0] if self.count == 1 else orthonormal(np.hstack(self.blocks))
