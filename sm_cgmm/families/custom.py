"""A law given by the user's own characteristic function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.parameters import Parameter, declared, narrowed
from sm_cgmm.families.base import Family, Law


class UserFamily(Family):
    """The part that families declared by `parameters` and `bounds` have in common."""

    def __init__(self, parameters: Any, bounds: Any, **arguments: Any) -> None:
        names, self._start = declared(parameters)
        self._declared = narrowed(names, bounds)
        for parameter, value in zip(self._declared, self._start):
            parameter.check(value, "parameters")
        for name in ("cf", "simulate", "step", "cumulants", "coefficients"):
            if arguments.get(name) is not None:
                checks.check_function(name, arguments[name])
        self._arguments = {
            **arguments,
            "parameters": dict(zip(self.param_names, self._start.tolist())),
            "bounds": None if bounds is None else dict(bounds),
        }

    def __repr__(self) -> str:
        return f"{self._label}({', '.join(self.param_names)})"

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self._declared

    @property
    def _dimension(self) -> int | None:
        return None

    def _call(self, name: str, params: Array, *args: Any) -> Any:
        what = f"The {name} function of {self._label}"
        return checks.call_user(
            what, self._arguments[name], self.param_names, params, *args
        )

    def _user_path(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        path = np.asarray(self._call("simulate", params, params.copy(), nobs, rng), float)
        if path.ndim not in (1, 2) or len(path) != nobs:
            raise ValueError(
                f"simulate(params, nobs, rng) must return shape ({nobs},) or ({nobs}, d) "
                f"for nobs={nobs}; it returned {path.shape}."
            )
        return path


class Custom(UserFamily, Law):
    """Independent draws from a law given by its characteristic function.

    Parameters
    ----------
    cf : callable
        ``cf(tau, params)`` returns E exp(iτ'x), shape (k,). `tau` has shape (k,), or
        (k, d) for data with d columns; `params` is an array.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.
    simulate : callable, optional
        ``simulate(params, nobs, rng)`` returns a sample. The parametric bootstrap
        needs it.

    Examples
    --------
    >>> def cauchy(tau, params):
    ...     return np.exp(1j * params[0] * tau - params[1] * np.abs(tau))
    >>> family = Custom(cauchy, {"loc": 0.0, "scale": 1.0}, {"scale": (0, None)})
    """

    def __init__(
        self,
        cf: Callable[..., Any],
        parameters: Any,
        bounds: Any = None,
        simulate: Callable[..., Any] | None = None,
    ) -> None:
        checks.check_function("cf", cf)
        super().__init__(parameters, bounds, cf=cf, simulate=simulate)

    @property
    def _can_simulate(self) -> bool:
        return self._arguments["simulate"] is not None

    def _cf(self, tau: Array, params: Array) -> Array:
        points = np.array(tau, ndmin=1)
        values = np.asarray(self._call("cf", params, points, params.copy()), dtype=complex)
        if values.shape != points.shape[:1]:
            raise ValueError(
                f"cf(tau, params) must return one value for each frequency, shape "
                f"{points.shape[:1]}; for tau of shape {points.shape} it returned "
                f"{values.shape}."
            )
        return values if tau.ndim else values[0]

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        return self._user_path(params, nobs, rng)

    def _starts(self, data: Array) -> list[Array]:
        return [self._start]
