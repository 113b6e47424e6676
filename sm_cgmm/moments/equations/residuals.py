"""The residuals of regression-style equations, before any instrument is applied."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, as_columns, drop_single_column
from sm_cgmm.core.search.parameters import Parameter


class Equations(ABC):
    """Residuals u_t(θ) of one or several equations."""

    linear = False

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

    def fitted(self, params: Array) -> Array:
        return self.predict(params, self.exog)


class LinearEquations(Equations):
    """y − Xβ, where parameter j multiplies column `layout[j, 0]` in equation `layout[j, 1]`."""

    linear = True

    def __init__(
        self, endog: Array, exog: Array, parameters: tuple[Parameter, ...], layout: Array
    ) -> None:
        super().__init__(endog, exog, parameters, np.zeros(len(parameters)))
        self._places = tuple(layout.T)
        self._shape = exog.shape[1], endog.shape[1]

    def coefficients(self, params: Array) -> Array:
        matrix = np.zeros(self._shape)
        matrix[self._places] = params
        return matrix

    def predict(self, params: Array, exog: Array | None) -> Array:
        assert exog is not None
        return exog @ self.coefficients(params)

    def residuals(self, params: Array) -> Array:
        return self.endog - self.predict(params, self.exog)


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
        return as_columns(values.astype(float, copy=False))

    def predict(self, params: Array, exog: Array | None) -> Array:
        right_side = getattr(self._function, "right_side", None)
        if right_side is None:
            raise NotImplementedError
        return right_side(params, exog)
