"""A linear location plus errors from any law: regressions and autoregressions."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.data import Transitions
from sm_cgmm.families.laws.base import Distribution, check_scalar_law
from sm_cgmm.families.laws.normal import Normal
from sm_cgmm.families.predictive import Conditional, Forecast
from sm_cgmm.families.processes.affine import AffineProcess
from sm_cgmm.families.processes.gaussian import unit_root_notes
from sm_cgmm.numerics import checks, scaling
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter


class LinearLocation(AffineProcess):
    """outcome = coefficients'regressors + error. The coefficients replace the law's `loc`."""

    errors: Distribution
    #: The place of the coefficient of the constant, if there is one.
    _intercept: int | None

    @property
    @abstractmethod
    def _coefficient_names(self) -> list[str]:
        """Those of the regressors, the constant included."""

    @abstractmethod
    def _location(self, coefficients: Array) -> tuple[float, Array]:
        """The constant and the slopes on the state."""

    @abstractmethod
    def _design(self, state: Array) -> Array:
        """The regressors."""

    @cached_property
    def _own(self) -> Array:
        """The places of the law's parameters that remain."""
        replaced = self.errors._location if self._coefficient_names else None
        return np.flatnonzero([name != replaced for name in self.errors.param_names])

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (self.errors.parameters[place] for place in self._own)
        return *map(Parameter, self._coefficient_names), *own

    @property
    def _ingredients(self) -> list[Distribution]:
        return [self.errors]

    def _split(self, params: Array) -> tuple[Array, Array]:
        """The coefficients, and all the parameters of the law."""
        count, law = len(params) - len(self._own), np.zeros(len(self.errors.parameters))
        law[self._own] = params[count:]
        return params[:count], law

    def _join(self, coefficients: Array, law: Array, constant: Array) -> Array:
        """The inverse of `_split`; the law's location moves along `constant`."""
        if len(self._own) < len(law):
            location = law[self.errors.param_names.index(self.errors._location or "")]
            coefficients = coefficients + location * constant
            law = self.errors._shifted(law, -location)
        return np.r_[coefficients, law[self._own]]

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        coefficients, law = self._split(params)
        constant, slopes = self._location(coefficients)
        s = tau[..., 0]
        values = self.errors.characteristic(s.ravel(), law).reshape(s.shape)
        return np.log(values + 1e-300) + 1j * s * constant, 1j * tau * slopes

    def _centre(self, params: Array, state: Array) -> Array:
        return (self._design(state) @ self._split(params)[0])[:, None]

    def _location_scale(self, params: Array, data: Transitions) -> tuple[Array, Array]:
        centre = self._centre(params, data.state)
        return centre + np.median(data.outcome - centre), np.ones(len(centre))

    def _mean(self, params: Array, data: Transitions) -> Array:
        return self._centre(params, data.state)

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        shift, law = self.errors._centred(self._split(params)[1])
        centre = self._centre(params, data.state) + shift

        def rough() -> tuple[Array, Array]:
            errors = data.outcome - centre
            return errors.mean(axis=0)[None], errors.std(axis=0)

        tensors = self.errors._cumulant_tensors(law, order, rough)
        return [centre + tensors[0], *(np.repeat(t, len(centre), axis=0) for t in tensors[1:])]

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        errors = (data.outcome - self._centre(params, data.state))[:, 0]
        return self.errors.one_step(self._split(params)[1], errors)

    def starts(self, data: Transitions) -> list[Array]:
        return self._with_coefficients(data, self.errors.starts)

    def _further_starts(self, data: Transitions) -> list[Array]:
        if type(self.errors)._further_starts is Distribution._further_starts:
            return []
        return self._with_coefficients(data, self.errors._further_starts)

    def _with_coefficients(
        self, data: Transitions, rule: Callable[[Array], list[Array]]
    ) -> list[Array]:
        design, outcome = self._design(data.state), data.outcome[:, 0]
        ones, transform = np.ones(len(outcome)), scaling.whitener(design)
        constant = transform @ (design @ transform).mean(axis=0)
        if np.allclose(design @ constant, 1):
            coefficients = scaling.robust_regression(outcome, design)
        else:
            constant = np.zeros(design.shape[1])
            coefficients = scaling.robust_regression(outcome, np.c_[design, ones])[:-1]
        errors = outcome - design @ coefficients
        if self.errors.non_negative:
            coefficients = coefficients + errors.min() * constant
            errors = (outcome - design @ coefficients).clip(0)
        return [self._join(coefficients, law, constant) for law in rule(scaling.thinned(errors))]

    def _chart(self, data: Transitions) -> Chart | None:
        """The intercept gives way to the location at the average regressors."""
        place = self._intercept
        if place is None or len(self._own) == len(self.errors.parameters):
            return None
        inner = self.errors._chart(data.outcome[:, 0])
        where = self.errors.param_names.index(self.errors._location or "")
        means = self._design(data.state).mean(axis=0)
        unit, means[place] = means[place], 0.0

        def moved(params: Array, sign: int) -> Array:
            coefficients, law = self._split(params)
            shift = means @ coefficients + (inner.to_working(law)[where] if inner else 0.0)
            result = params.copy()
            result[place] += sign * shift / unit
            return result

        return Chart(lambda p: moved(p, 1), lambda p: moved(p, -1), (place,))

    def canonical(self, params: Array) -> Array:
        coefficients, law = self._split(params)
        canonical = self.errors.canonical(law)
        if canonical is law or self._intercept is None:
            return params
        return self._join(coefficients, canonical, np.eye(len(coefficients))[self._intercept])

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        return self.errors.unidentified(on_bound)

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        return self.errors.notes(self._split(params)[1], self._split(bse)[1], nobs)


class LocationRegression(LinearLocation):
    """What `family=` means beside regressors: the state is the row of regressors."""

    _is_series = False

    def __init__(self, errors: Distribution, names: list[str], intercept: int | None) -> None:
        check_scalar_law("family", errors)
        self.errors, self._names, self._intercept = errors, names, intercept

    def _check_data(self, sample: Sample) -> list[Note]:
        return [] if self._names else self.errors._check_data(sample)

    def _observations(self, sample: Sample) -> tuple[Transitions, Array]:
        outcome = sample.endog.values
        state = sample.exog.values if sample.exog else outcome[:, :0]
        return Transitions(outcome, state, np.ones(len(outcome)), 0 * outcome), sample.kept

    @property
    def label(self) -> str:
        return f"{self.errors.label} errors" if self._names else self.errors.label

    @property
    def _coefficient_names(self) -> list[str]:
        return self._names

    def _location(self, coefficients: Array) -> tuple[float, Array]:
        return 0.0, coefficients

    def _design(self, state: Array) -> Array:
        return state

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        return self.errors.draw(self._split(params)[1], len(steps), rng)[:, None]

    def _resample(self, params: Array, data: Transitions, rng: Generator) -> Transitions:
        errors = self._path(params, data.state[0], data.dt, rng)
        return data._replace(outcome=self._centre(params, data.state) + errors)


@dataclass(frozen=True, eq=False)
class Autoregression(LinearLocation):
    r"""An autoregression with independent errors from any distribution.

    .. math::

        x_t = c + \phi_1 x_{t-1} + \dots + \phi_p x_{t-p} + \varepsilon_t,

    with c = ``const``, which is the intercept and not the mean, and the coefficients ``ar.L1``,
    ``ar.L2``, ...

    Parameters
    ----------
    order : int, default 1
        The number of lags, at least 1.
    errors : distribution from sm_cgmm.families, default Normal()
        Of one variable. Its parameters follow the coefficients, and ``const`` replaces its ``loc``.

    See Also
    --------
    ARMA, MovingAverage

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Autoregression(1, errors=cg.families.Laplace())
    >>> family.param_names
    ['const', 'ar.L1', 'scale']
    >>> family.simulate([0, 0.5, 1], 100, rng=0).shape
    (100,)
    """

    order: int = 1
    errors: Distribution = field(default_factory=Normal)
    _intercept = 0

    def __post_init__(self) -> None:
        checks.whole_number("order", self.order)
        check_scalar_law("errors", self.errors)

    @property
    def label(self) -> str:
        return f"AR({self.order}) with {self.errors.label} errors"

    @property
    def _coefficient_names(self) -> list[str]:
        return ["const", *(f"ar.L{lag}" for lag in range(1, self.order + 1))]

    def _location(self, coefficients: Array) -> tuple[float, Array]:
        return coefficients[0], coefficients[1:]

    def _design(self, state: Array) -> Array:
        return np.column_stack([np.ones(len(state)), state])

    def _recursion(self, params: Array, first: Array, shocks: Array) -> Array:
        """The values (n, 1) that follow the state `first`, if these are added to the lags."""
        polynomial = np.r_[1.0, -params[1 : self.order + 1]]
        memory = scipy.signal.lfiltic([1.0], polynomial, first)
        return scipy.signal.lfilter([1.0], polynomial, shocks, zi=memory)[0][:, None]

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        errors = self.errors.draw(self._split(params)[1], len(steps), rng)
        return self._recursion(params, first, params[0] + errors)

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        law, centres = self._split(params)[1], self._recursion(params, past, params[0] * steps)
        responses = self._recursion(params, 0 * past, np.eye(1, len(steps))[0])

        def cf(step: int, column: int, tau: Array) -> Array:
            scaled = responses[: step + 1] * tau
            values = self.errors.characteristic(scaled.ravel(), law)
            return values.reshape(scaled.shape).prod(axis=0)

        mean = centres + self.errors._mean(law) * responses.cumsum(axis=0)
        if isinstance(self.errors, Normal):
            return Forecast.normal(mean, law[1] ** 2 * np.cumsum(responses**2, axis=0))
        return Forecast.inverted(mean, centres, cf)

    def _largest_root(self, params: Array) -> float:
        return float(np.abs(np.roots(np.r_[1.0, -params[1 : self.order + 1]])).max(initial=0))

    def _first_state(self, params: Array, rng: Generator) -> Array:
        root = self._largest_root(params)
        if root >= 1:
            raise ValueError(
                f"The autoregression has a root of modulus {root:.4g}, so it has no "
                "stationary distribution to start from."
            )
        burn = np.ones(int(min(30 / (1 - root), 1e6)) + self.order)
        return self._path(params, np.zeros(self.order), burn, rng)[::-1, 0][: self.order]

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        reversion = 1 - self._largest_root(params)
        return super().notes(params, bse, nobs) + unit_root_notes(reversion, nobs)
