"""Families that the user declares by functions: distributions, Markov and affine processes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from sm_cgmm.families.base import Family
from sm_cgmm.families.data import Transitions
from sm_cgmm.families.laws.base import Distribution
from sm_cgmm.families.processes.affine import ContinuousAffine
from sm_cgmm.families.processes.base import Process, Sampled
from sm_cgmm.numerics import checks, riccati
from sm_cgmm.numerics.arrays import Array, drop_single_column
from sm_cgmm.numerics.cumulants import as_tensors
from sm_cgmm.numerics.parameters import Parameter, declared, narrowed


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
        return f"{self.label}({', '.join(self.param_names)})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self._declared

    @property
    def dimension(self) -> int | None:
        return None

    def starts(self, data: Any) -> list[Array]:
        return [self._start]

    @property
    def _can_simulate(self) -> bool:
        """Unless it has an argument `simulate`, which was left out."""
        return self._arguments.get("simulate", True) is not None

    def _call(self, name: str, params: Array, *args: Any) -> Any:
        what = f"The {name} function of {self.label}"
        return checks.call_user(what, self._arguments[name], self.param_names, params, *args)

    def _user_path(self, params: Array, nobs: int, rng: Generator) -> Array:
        path = np.asarray(self._call("simulate", params, params.copy(), nobs, rng), float)
        if path.ndim not in (1, 2) or len(path) != nobs:
            raise ValueError(
                f"simulate(params, nobs, rng) must return shape ({nobs},) or ({nobs}, d) "
                f"for nobs={nobs}; it returned {path.shape}."
            )
        return path


class UserProcess(UserFamily, Process):
    """A Markov process that is declared so."""

    @property
    def order(self) -> int:
        return int(self._arguments.get("order", 1))

    @property
    def _integrated(self) -> tuple[int, ...]:
        return self._arguments.get("integrated", ())


class Custom(UserFamily, Distribution):
    r"""A distribution given by your own characteristic function.

    The observations are independent, and the moments are

    .. math::

        h_t(\tau; \theta) = e^{i\tau' x_t} - \psi(\tau; \theta).

    Parameters
    ----------
    cf : callable
        ``cf(tau, params)`` returns E exp(iτ'x), shape (k,). `tau` has shape (k,), or
        (k, d) for data with d columns; `params` is an array.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound. They must contain the starts.
    simulate : callable, optional
        ``simulate(params, nobs, rng)`` returns a sample. The parametric bootstrap
        needs it.

    See Also
    --------
    CustomMarkov

    References
    ----------
    Carrasco, M. and Florens, J.-P. (2002). Efficient GMM estimation using the empirical
    characteristic function.

    Examples
    --------
    >>> import numpy as np
    >>> import sm_cgmm as cg
    >>> def cauchy(tau, params):
    ...     return np.exp(1j * params[0] * tau - params[1] * np.abs(tau))
    >>> family = cg.families.Custom(cauchy, {"loc": 0.0, "scale": 1.0}, {"scale": (0, None)})
    >>> x = 5 + 2 * np.random.default_rng(0).standard_cauchy(2000)
    >>> cg.CGMM(x, family=family).fit().params.round().tolist()
    [5.0, 2.0]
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

    draw = UserFamily._user_path

    def _centred(self, params: Array) -> tuple[float, Array]:
        # Outside a regression, nothing says that a parameter named loc shifts the law.
        return 0.0, params

    def characteristic(self, tau: Array, params: Array) -> Array:
        points = np.array(tau, ndmin=1)
        values = np.asarray(self._call("cf", params, points, params.copy()), dtype=complex)
        if values.shape != points.shape[:1]:
            raise ValueError(
                f"cf(tau, params) must return one value for each frequency, shape "
                f"{points.shape[:1]}; for tau of shape {points.shape} it returned "
                f"{values.shape}."
            )
        return values if tau.ndim else values[0]


class CustomMarkov(UserProcess):
    r"""A Markov process given by your own conditional characteristic function or cumulants.

    The fit sets to zero the covariances of functions of the state with

    .. math::

        e^{i\tau' x_{t+1}} - \psi(\tau; \theta, x_t).

    Parameters
    ----------
    cf : callable or None
        ``cf(tau, params, state)`` returns E[exp(iτ'x_{t+1}) | state], shape (n, k). `tau`
        has shape (k,), or (k, d) for a vector process. `state` has shape (n,) for a
        scalar process of order 1, and otherwise (n, d × order) with the latest values
        first. It may be None if only `CAMLE` is used.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound. They must contain the starts.
    simulate : callable, optional
        ``simulate(params, nobs, rng)`` returns a path. The parametric bootstrap needs it.
    order : int, default 1
        How many past values make up the state.
    cumulants : callable, optional
        For `CAMLE`: ``cumulants(params, state)`` returns a list of the conditional
        cumulants of orders 1, 2 and so on, each of shape (n,), or (n, d), (n, d, d) and
        so on for a vector process. By default they are taken from `cf`.
    integrated : sequence of int, optional
        Columns that are not stationary. They are no instruments, and the functions see
        them measured from their latest value.

    See Also
    --------
    AffineJumpDiffusion, ConditionalSimulator

    References
    ----------
    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import numpy as np
    >>> import sm_cgmm as cg
    >>> def arch(tau, params, state):
    ...     return np.exp(-np.outer(params[0] + params[1] * state**2, tau**2) / 2)
    >>> family = cg.families.CustomMarkov(arch, {"omega": 1.0, "alpha": 0.1})
    >>> family.cf([0.5, 1.0, 2.0], [0.5, 0.4], state=[0.0, 1.0]).shape
    (2, 3)
    """

    def __init__(
        self,
        cf: Callable[..., Any] | None,
        parameters: Any,
        bounds: Any = None,
        simulate: Callable[..., Any] | None = None,
        *,
        order: int = 1,
        cumulants: Callable[..., Any] | None = None,
        integrated: Sequence[int] = (),
    ) -> None:
        if cf is None and cumulants is None:
            raise ValueError("CustomMarkov needs cf, or cumulants for CAMLE; both are None.")
        checks.whole_number("order", order)
        columns = tuple(checks.whole_number("integrated", j, 0) for j in integrated)
        given = {"cf": cf, "simulate": simulate, "cumulants": cumulants}
        super().__init__(parameters, bounds, **given, order=order, integrated=columns)

    draw = UserFamily._user_path

    @property
    def _has_cf(self) -> bool:
        return self._arguments["cf"] is not None

    def characteristic(self, tau: Array, params: Array, state: Array, dt: float) -> Array:
        points, states = drop_single_column(tau).copy(), drop_single_column(state).copy()
        values = np.asarray(self._call("cf", params, points, params.copy(), states), dtype=complex)
        if values.shape != (len(state), len(tau)):
            raise ValueError(
                f"cf(tau, params, state) must return shape (len(state), len(tau)) = "
                f"{(len(state), len(tau))}; it returned {values.shape}. Write state[:, None] "
                "to broadcast."
            )
        return values

    def _given_cumulants(self, params: Array, data: Transitions) -> Sequence[Any]:
        return self._call("cumulants", params, params.copy(), drop_single_column(data.state).copy())

    def _highest_cumulant(self, params: Array, data: Transitions) -> int:
        if self._arguments["cumulants"] is None:
            return 4
        return min(len(self._given_cumulants(params, data)), 4)

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        if self._arguments["cumulants"] is None:
            return super().cumulants(params, data, order)
        given = self._given_cumulants(params, data)
        if len(given) < order:
            raise ValueError(
                f"cumulants(params, state) returned {len(given)} cumulants, but order={order} "
                f"needs {order}. Return more, or fit with a lower order."
            )
        count, dimension = data.outcome.shape
        tensors = []
        for k, values in enumerate(given[:order], 1):
            shape = (count, *[dimension] * k) if dimension > 1 else (count,)
            try:
                tensors.append(np.broadcast_to(np.asarray(values, float), shape))
            except ValueError:
                raise ValueError(
                    f"The cumulant of order {k} must have shape {shape}; got {np.shape(values)}."
                ) from None
        return tensors if dimension > 1 else as_tensors(tensors)


def _part(given: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    values = np.asarray(given.get(name, np.zeros(shape)), dtype=float)
    if values.shape != shape and (values.size != 1 or np.prod(shape) != 1):
        raise ValueError(f"{name} must have shape {shape}; got {values.shape}.")
    return values.reshape(shape)


def _read_coefficients(given: Any) -> riccati.Coefficients:
    if not isinstance(given, Mapping) or "drift_const" not in given:
        raise ValueError(
            f"coefficients(params) must return a dict with 'drift_const'; got {given!r}."
        )
    keys = ("drift_const", "drift_slope", "variance_const", "variance_slope", "jumps")
    checks.check_names("The dict of coefficients", given, keys)
    d = np.size(given["drift_const"])
    jumps = []
    for jump in given.get("jumps", []):
        keys = ("intensity", "intensity_slope", "mean", "cov", "exponential")
        checks.check_names("A jump", jump, keys)
        rates = np.r_[_part(jump, "intensity", ()), _part(jump, "intensity_slope", (d,))]
        sizes = (_part(jump, key, (d, d) if key == "cov" else (d,)) for key in keys[2:])
        jumps.append(riccati.Jump(rates, *sizes))
    drift = _part(given, "drift_const", (d,)), _part(given, "drift_slope", (d, d)).T
    variance = ([_part(given, "variance_const", (d, d))], _part(given, "variance_slope", (d, d, d)))
    return riccati.Coefficients(np.vstack(drift), np.concatenate(variance), jumps)


class AffineJumpDiffusion(Sampled, UserProcess, ContinuousAffine):
    r"""Any affine jump-diffusion.

    The drift, the variance and the jump intensities are affine in the state x. Then

    .. math::

        E\left[e^{i\tau' x_{t+\Delta}} \mid x_t\right] = \exp\left(A(\tau) + B(\tau)' x_t\right),

    where A and B solve Riccati equations, which are integrated numerically over Δ = `dt`.

    Parameters
    ----------
    coefficients : callable
        ``coefficients(params)`` returns a dict. The drift is ``drift_const`` (d,) +
        ``drift_slope`` (d, d) @ x. The covariance of dx per unit of time is
        ``variance_const`` (d, d) + Σ_j x[j] ``variance_slope[j]`` (d, d). ``jumps`` is a
        list of dicts: each kind arrives at the rate ``intensity`` + ``intensity_slope`` @
        x, and its size is normal with ``mean`` and ``cov``, plus the vector
        ``exponential`` times a standard exponential draw. Only ``drift_const`` is
        required; what is left out is zero. In one dimension numbers will do.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound. They must contain the starts.
    dt : float, array_like or "dates"
        The time between rows, as for `CIR`.
    integrated : sequence of int, optional
        Columns, such as a log price, that are not stationary. They enter through their
        increments, and no coefficient may depend on them.

    See Also
    --------
    CustomMarkov, Latent

    References
    ----------
    Duffie, D., Pan, J. and Singleton, K. (2000). Transform analysis and asset pricing for
    affine jump-diffusions.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> def vasicek(params):
    ...     kappa, sigma = params
    ...     return {"drift_const": 0, "drift_slope": -kappa, "variance_const": sigma**2}
    >>> start = {"kappa": 1.0, "sigma": 0.2}
    >>> family = cg.families.AffineJumpDiffusion(vasicek, start, dt=1 / 12)
    >>> round(float(family.cf(5.0, start, state=0.0).real), 3)
    0.962
    """

    def __init__(
        self,
        coefficients: Callable[..., Any],
        parameters: Any,
        bounds: Any = None,
        *,
        dt: Any,
        integrated: Sequence[int] = (),
    ) -> None:
        Sampled.__init__(self, dt)
        checks.check_function("coefficients", coefficients)
        columns = tuple(checks.whole_number("integrated", j, 0) for j in integrated)
        UserFamily.__init__(
            self, parameters, bounds, coefficients=coefficients, dt=self.dt, integrated=columns
        )

    def __repr__(self) -> str:
        return UserFamily.__repr__(self)

    @property
    def dimension(self) -> int:
        return self._coefficients(self._start).dimension

    @property
    def non_negative(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self._coefficients(self._start).non_negative()))

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        result = _read_coefficients(self._call("coefficients", params, params.copy()))
        for j in self._integrated:
            if j >= result.dimension or result.drift[j + 1].any() or result.non_negative()[j]:
                raise ValueError(
                    f"integrated lists column {j}, which must be one of the "
                    f"{result.dimension} components and one on which no coefficient depends."
                )
        return result

    def starts(self, data: Transitions) -> list[Array]:
        return [self._checked(self._start)]

    def _latent_starts(self, observed: Array, columns: tuple[int, ...], dt: float) -> list[Array]:
        return [self._checked(self._start)]

    def _every(self, dt: Any) -> Any:
        return type(self)(**{**self._arguments, "dt": dt})
