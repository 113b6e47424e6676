"""The residuals and the fitted means of a regression, before any instrument is applied."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.numerics import checks, scaling
from sm_cgmm.numerics.arrays import Array, as_columns, chosen_columns, drop_single_column
from sm_cgmm.numerics.parameters import Parameter, Space
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.links import Link, quasi_fit, working_model

# For central differences, as a share of each parameter's scale.
_STEP = 2e-5


class Equations(ABC):
    """Residuals u_t(θ) of one or several equations."""

    linear = False
    #: Whether the coefficients multiply the columns of `exog`, inside a link or not.
    has_index = False
    #: Whether the classical moments are free of spurious roots.
    has_one_root = False
    #: Whether exogenous regressors are their own best instruments, given the weights.
    instruments_are_slopes = False
    #: Whether the weights are not to be improved on by a variance model.
    known_variance = False

    def __init__(
        self, endog: Array, exog: Array | None, parameters: tuple[Parameter, ...], start: Array
    ) -> None:
        self.endog, self.exog, self.parameters = endog, exog, parameters
        self.start = np.clip(start, [p.lower for p in parameters], [p.upper for p in parameters])

    @abstractmethod
    def residuals(self, params: Array) -> Array:
        """Shape (n, equations)."""

    @abstractmethod
    def predict(self, params: Array, exog: Array | None) -> Array:
        """The right-hand sides, shape (len(exog), equations)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the residuals."""
        with np.errstate(all="ignore"):
            return self.residuals(self.start).shape

    @property
    def has_response(self) -> bool:
        """Whether the residuals are `endog` less a right-hand side."""
        return True

    def fitted(self, params: Array) -> Array:
        return self.predict(params, self.exog)

    def regressors(self, space: Space, point: Array) -> Array:
        """Minus the derivative of the residuals, shape (n, equations, coordinates)."""
        return -space.derivative(self.residuals, point, _STEP)

    def columns_of(self, equation: int) -> list[int]:
        """Those of `exog` that the equation may use."""
        return [] if self.exog is None else list(range(self.exog.shape[1]))

    @property
    def triangle(self) -> Array | None:
        """The factor R of the design QR, if the coefficients multiply one."""
        return None

    def working(self, params: Array) -> Array | None:
        """The variance that the model expects of each residual, up to a factor, if it varies."""
        return None

    def mapped(self, maps: Sequence[RowMap]) -> "Equations":
        """The equations after each one's weights and effects."""
        plain = all(rows.scale is None and not rows.effects for rows in maps)
        return self if plain else self._mapped(maps)

    def _mapped(self, maps: Sequence[RowMap]) -> "Equations":
        return MappedEquations(self, maps)

    def has_exogenous_slopes(self, space: Space, point: Array) -> bool:
        """Whether the derivatives of the residuals depend on the same row of `exog` alone."""
        if self.exog is None:
            return False
        moved = copy.copy(self)
        moved.exog = np.roll(self.exog, 1, axis=0)
        expected = np.roll(self.regressors(space, point), 1, axis=0)
        try:
            gaps = np.abs(moved.regressors(space, point) - expected).max(axis=(0, 1))
        except RuntimeError:
            return False
        tolerance = 0.05 if space.least_step else 1e-5
        return bool((gaps <= tolerance * np.abs(expected).max(axis=(0, 1))).all())


class MappedEquations(Equations):
    """Nonlinear equations whose residuals pass through a `RowMap` each."""

    def __init__(self, inner: Equations, maps: Sequence[RowMap]) -> None:
        super().__init__(inner.endog, inner.exog, inner.parameters, inner.start)
        self._inner, self._maps, self.has_index = inner, maps, inner.has_index

    def regressors(self, space: Space, point: Array) -> Array:
        slopes = self._inner.regressors(space, point)
        return np.stack([rows(slopes[:, e]) for e, rows in enumerate(self._maps)], axis=1)

    def working(self, params: Array) -> Array | None:
        return self._inner.working(params)

    @property
    def triangle(self) -> Array | None:
        return self._inner.triangle

    def residuals(self, params: Array) -> Array:
        errors = self._inner.residuals(params)
        if not np.isfinite(errors).all():
            return errors
        return np.column_stack([rows(column) for rows, column in zip(self._maps, errors.T)])

    def predict(self, params: Array, exog: Array | None) -> Array:
        return self._inner.predict(params, exog)


class LinearEquations(Equations):
    """y − Xβ, where parameter j multiplies column `layout[j, 0]` in equation `layout[j, 1]`."""

    linear = has_index = has_one_root = instruments_are_slopes = True

    def __init__(
        self, endog: Array, exog: Array, parameters: tuple[Parameter, ...], layout: Array
    ) -> None:
        super().__init__(endog, exog, parameters, np.zeros(len(parameters)))
        #: The column of `exog` and the equation of each parameter.
        self.places = tuple(layout.T)
        self._shape = exog.shape[1], endog.shape[1]

    def columns_of(self, equation: int) -> list[int]:
        return self.places[0][self.places[1] == equation].tolist()

    @cached_property
    def triangle(self) -> Array:
        assert self.exog is not None
        result = np.zeros((len(self.parameters),) * 2)
        for equation in range(self._shape[1]):
            own, columns = self.places[1] == equation, self.columns_of(equation)
            result[np.ix_(own, own)] = scaling.triangle(chosen_columns(self.exog, columns))
        return result / np.sqrt(len(self.exog))

    def coefficients(self, params: Array) -> Array:
        matrix = np.zeros(self._shape)
        matrix[self.places] = params
        return matrix

    def predict(self, params: Array, exog: Array | None) -> Array:
        assert exog is not None
        return exog @ self.coefficients(params)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.endog.shape

    def residuals(self, params: Array) -> Array:
        fitted = self.predict(params, self.exog)
        return np.subtract(self.endog, fitted, out=fitted)

    def regressors(self, space: Space, point: Array) -> Array:
        assert self.exog is not None
        slopes = np.empty((self._shape[1], len(point), len(self.exog)))
        for equation, own in enumerate(slopes):
            columns = chosen_columns(self.exog, self.columns_of(equation))
            np.matmul(space.embedding[self.places[1] == equation].T, columns.T, out=own)
        return slopes.transpose(2, 0, 1)

    def _mapped(self, maps: Sequence[RowMap]) -> Equations:
        assert self.exog is not None
        columns, equations = self.places
        if len(maps) == 1:
            both = maps[0](self.endog), maps[0](self.exog)
            return LinearEquations(*both, self.parameters, np.c_[self.places])
        endog = np.column_stack([rows(column) for rows, column in zip(maps, self.endog.T)])
        exog = np.empty((len(endog), len(columns)))
        for equation, rows in enumerate(maps):
            exog[:, equations == equation] = rows(self.exog[:, columns[equations == equation]])
        return LinearEquations(endog, exog, self.parameters, np.c_[: len(columns), equations])


class FunctionEquations(Equations):
    """The residuals that `function(params, endog, exog)` returns."""

    def __init__(
        self,
        function: Callable[..., Any],
        endog: Array,
        exog: Array | None,
        parameters: tuple[Parameter, ...],
        start: Array,
    ) -> None:
        super().__init__(endog, exog, parameters, start)
        self._function = function
        self._names = [parameter.name for parameter in parameters]

    def residuals(self, params: Array) -> Array:
        arguments = params.copy(), drop_single_column(self.endog), self.exog
        values = np.asarray(
            checks.call_user("The residual", self._function, self._names, params, *arguments)
        )
        count = len(self.endog)
        square = values.shape == (count, count)
        if values.ndim not in (1, 2) or len(values) != count or square:
            raise ValueError(
                f"residual(params, endog, exog) must return shape ({count},) or "
                f"({count}, equations); it returned {values.shape}. A single endog arrives "
                "as a vector and exog always as a matrix, so write exog[:, 0]."
            )
        if values.dtype.kind not in "fiub":
            raise ValueError(
                f"residual must return real numbers; it returned dtype {values.dtype}. "
                "Return the real and imaginary parts as two columns, or use moments=."
            )
        # A copy, since the function may fill the same buffer at its next call.
        return as_columns(values.astype(float))

    @property
    def has_response(self) -> bool:
        return hasattr(self._function, "right_side") and bool(np.ptp(self.endog) > 0)

    def predict(self, params: Array, exog: Array | None) -> Array:
        right_side = getattr(self._function, "right_side", None)
        if right_side is None:
            raise NotImplementedError
        return right_side(params, exog)


_INDEX_STEP = 1e-5


class LinkEquations(Equations):
    """y − μ(x'β). With exogenous regressors it is weighted to be the quasi-likelihood's score."""

    has_index = True

    def __init__(self, linear: LinearEquations, link: Link, start: Array, exogenous: bool) -> None:
        super().__init__(linear.endog, linear.exog, linear.parameters, start)
        self._linear, self.link = linear, link
        self.has_one_root = self.instruments_are_slopes = exogenous
        self.known_variance = link.is_share and bool(np.isin(self.endog, (0, 1)).all())

    @property
    def triangle(self) -> Array:
        return self._linear.triangle

    def _of_index(self, index: Array) -> Array:
        mean = self.link.mean(index)
        factor = self.link.score_factor(index, mean) if self.instruments_are_slopes else 1.0
        return (self.endog - mean) * factor

    def residuals(self, params: Array) -> Array:
        return self._of_index(self._linear.fitted(params))

    def predict(self, params: Array, exog: Array | None) -> Array:
        return self.link.mean(self._linear.predict(params, exog))

    def regressors(self, space: Space, point: Array) -> Array:
        index = self._linear.fitted(space.params(point))
        if self.link.name in ("log", "logit") or not self.instruments_are_slopes:
            slopes = self.link.slope(index)
        else:
            step = _INDEX_STEP * (np.abs(index) if self.link.name.startswith("power") else 1.0)
            slopes = (self._of_index(index - step) - self._of_index(index + step)) / (2 * step)
        return slopes[:, :, None] * self._linear.regressors(space, point)

    def working(self, params: Array) -> Array | None:
        if not self.instruments_are_slopes:
            return None
        return working_model(self.link, self.endog[:, 0], self._linear.fitted(params)[:, 0])[1]


class Means(NamedTuple):
    """`equations` give the index, without the link; `rows` have the sampling weights."""

    equations: Equations
    rows: RowMap
    link: Link | None = None

    def effects(self, params: Array) -> list[Array]:
        """The values of each effect given the coefficients, shape (levels, equations).

        The first effect carries the level, and each of the others is zero at its first value.
        """
        if not self.rows.effects:
            return []
        left = self.equations.residuals(params)
        if self.link is not None:
            response, own = self.equations.endog[:, 0], self.equations.fitted(params)
            left = (
                quasi_fit(self.link, response, own[:, :0], self.rows, own[:, 0]).indexes[:, None]
                - own
            )
        values = [np.column_stack(part) for part in zip(*map(self.rows.coefficients, left.T))]
        shift = sum(part[0] for part in values[1:])
        return [values[0] + shift, *(part - part[0] for part in values[1:])]

    def absorbed(self, effects: list[Array]) -> Array | float:
        """The sum of each row's effects."""
        return sum((values[codes] for codes, values in zip(self.rows.effects, effects)), 0.0)

    def indexes(self, params: Array, effects: list[Array] | None = None) -> Array:
        effects = self.effects(params) if effects is None else effects
        return self.equations.fitted(params) + self.absorbed(effects)

    def fitted(self, params: Array) -> Array:
        return self.indexes(params) if self.link is None else self.link.mean(self.indexes(params))

    def residuals(self, params: Array, effects: list[Array] | None = None) -> Array:
        effects = self.effects(params) if effects is None else effects
        if self.link is None:
            return self.equations.residuals(params) - self.absorbed(effects)
        return self.equations.endog - self.link.mean(self.indexes(params, effects))
