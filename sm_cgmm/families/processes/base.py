"""The base classes of Markov processes, known by the law of the next value given the state."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from sm_cgmm.data import dates
from sm_cgmm.data.sample import Sample
from sm_cgmm.families.base import Family
from sm_cgmm.families.data import Transitions, complete_runs, with_gaps
from sm_cgmm.families.moments import FamilyMoments, Request
from sm_cgmm.families.predictive import PATHS, Conditional, Forecast
from sm_cgmm.families.processes.moments import MarkovMoments
from sm_cgmm.numerics import checks, cumulants, scaling
from sm_cgmm.numerics.arrays import Array, as_columns, drop_single_column, lag_matrix
from sm_cgmm.numerics.inversion import ByRow, mean_of


class Process(Family):
    """The base class of Markov processes with an observed state.

    A subclass defines `parameters`, `starts` and `characteristic`, which give the fit, the
    likelihood and a forecast of the next date. `step` adds simulation and longer forecasts.
    The `data` of a hook have the arrays ``outcome`` (n, d), ``state`` (n, d × order) and
    ``dt`` (n,), with a row for each transition.

    See Also
    --------
    CustomMarkov : The same from a function, without a class.

    Examples
    --------
    >>> import numpy as np
    >>> from sm_cgmm.families import Parameter, Process
    >>> class AR(Process):
    ...     parameters = (Parameter("slope"),)
    ...     def starts(self, data):
    ...         return [[0.0]]
    ...     def characteristic(self, tau, params, state, dt):
    ...         return np.exp(1j * params[0] * state * tau.T - tau.T**2 / 2)
    >>> AR().cf([0.5, 1.0, 2.0], [0.9], state=[0.0, 1.0]).shape
    (2, 3)
    """

    #: Whether it has no jumps, so that two conditional moments hold most of the information.
    _nearly_normal = False
    #: Whether it is cheap to evaluate at each date's own frequencies, in several dimensions too.
    _closed_form = False
    #: False for a regression, whose rows have no order.
    _is_series = True

    @property
    def order(self) -> int:
        """How many past values make up the state."""
        return 1

    def cf(self, tau: Any, params: Any, state: Any) -> Array:
        """The conditional characteristic function E[exp(iτ'x_{t+1}) | state].

        Parameters
        ----------
        tau : array_like
            Frequencies: shape (k,), or (k, d) for a vector process. An affine diffusion, with any
            jumps that are declared, takes complex ones where the function is finite.
        params : array_like, dict or Series
            In the order of `param_names`, or by name.
        state : array_like
            The current value, or n of them along the first axis. For a process of
            higher order each state lists the past values, the latest first.

        Returns
        -------
        ndarray
            Complex: shape (k,) for one state and (n, k) for several.

        Raises
        ------
        ValueError
            If a parameter is out of bounds, `state` has the wrong shape, or a complex `tau` is
            not allowed.
        NotImplementedError
            If the family has no characteristic function.
        """
        if not self._has_cf:
            raise NotImplementedError(f"{self.label} has no characteristic function.")
        params = self._checked(params)
        tau, state = self._frequencies(tau, params), np.asarray(state, dtype=float)
        dimension = self.dimension or (tau.shape[1] if tau.ndim == 2 else 1)
        width = dimension * self.order
        if width > 1 and state.shape[-1:] != (width,):
            raise ValueError(
                f"state must have shape ({width},) or (n, {width}); got {state.shape}."
            )
        points, states = tau.reshape(-1, dimension), state.reshape(-1, width)
        values = self.characteristic(points, params, states, self._interval())
        values = values[0] if state.ndim == (width > 1) else values
        return values[..., 0] if tau.ndim == (dimension > 1) else values

    def characteristic(self, tau: Array, params: Array, state: Array, dt: float) -> Array:
        """E[exp(iτ'x) | state] after the time `dt`: (n, k), for `tau` (k, d) and `state` (n, p)."""
        raise NotImplementedError(f"{self.label} has no characteristic function.")

    def step(self, params: Array, state: Array, dt: float, rng: Generator) -> Array:
        """A draw of the next value (n, d) from each state (n, p)."""
        raise NotImplementedError

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        """The conditional cumulants up to `order`; that of order k has shape (n,) + (d,) * k."""
        dt = float(data.dt[0])
        centre, _ = Process._location_scale(self, params, data)
        return cumulants.from_cf(
            lambda tau: self.characteristic(tau, params, data.state, dt),
            centre,
            np.array([scaling.robust_spread(c) for c in (data.outcome - centre).T]),
            order,
        )

    def moments(self, request: Request) -> FamilyMoments:
        if not self._has_cf:
            raise ValueError(
                f"{self.label} has no characteristic function, only cumulants. Fit it by CAMLE."
            )
        return MarkovMoments(self, request)

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        if (columns := data.outcome.shape[1]) > 1 or not self._has_cf:
            why = f"would need a Fourier inversion in {columns} dimensions at each date"
            why = why if self._has_cf else "has no characteristic function to invert"
            raise NotImplementedError(
                f"{self.label} {why}, so its density is unknown. Check it by its "
                "overidentification test and by simulate."
            )
        return [(self._inverted(params, data, np.ones(1)), data.outcome[:, 0])]

    def _inverted(self, params: Array, data: Transitions, axis: Array) -> ByRow:
        """The distribution of each outcome along an `axis`."""

        def cf(tau: Array, rows: Array) -> Array:
            if not len(rows):
                return np.empty((0, len(tau)))
            return self.characteristic(
                np.outer(tau, axis), params, data.state[rows], data.dt[rows[0]]
            )

        return ByRow(cf, data.dt, float(np.std((data.outcome - data.state[:, : len(axis)]) @ axis)))

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        if self._defines("step"):
            draws = self._paths(params, np.tile(past, (PATHS, 1)), steps, rng)
            return Forecast(
                draws.mean(axis=1), lambda q: np.moveaxis(np.quantile(draws, q, axis=1), 0, -1)
            )
        if len(steps) > 1 or len(past) > self.order or not self._has_cf:
            raise NotImplementedError(
                f"{self.label} cannot be simulated from a given state, so it has no forecasts but "
                "that of one column at the next date. Write it as a ConditionalSimulator, an "
                "AffineJumpDiffusion or a Process with a step."
            )
        level = past[None, :1] * len(self._integrated)

        def cf(step: int, column: int, tau: Array) -> Array:
            return self.characteristic(tau[:, None], params, past - level, steps[0])[0]

        return Forecast.inverted(level + mean_of(partial(cf, 0, 0)), level, cf)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        steps = self._steps(nobs - 1)
        first = self._first_state(params, rng)
        rest = self._path(params, first, steps, rng)
        return drop_single_column(np.vstack([first[: rest.shape[1]], rest]))

    def _defines(self, *hooks: str) -> bool:
        """Whether a subclass has replaced any of these."""
        return any(getattr(type(self), hook) is not getattr(Process, hook) for hook in hooks)

    @property
    def _has_cf(self) -> bool:
        return self._defines("characteristic")

    @property
    def _can_simulate(self) -> bool:
        return self._defines("step", "_path", "draw") and super()._can_simulate

    def _paths(self, params: Array, states: Array, steps: Array, rng: Generator) -> Array:
        """By `step`, from each of the `states`: shape (steps, paths, d)."""
        values = np.empty((len(steps), len(states), states.shape[1] // self.order))
        for after, dt in zip(values, steps):
            after[:] = np.reshape(self.step(params, states, dt, rng), after.shape)
            states = np.hstack([after, states])[:, : states.shape[1]]
        return values

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        """The rows that follow the state `first`, one for each step, shape (n, d)."""
        return self._paths(params, first[None], steps, rng)[:, 0]

    def _first_state(self, params: Array, rng: Generator) -> Array:
        """A state from the stationary law."""
        raise ValueError(f"To simulate a path, give {self.label} a state: initial=.")

    def _resample(self, params: Array, data: Transitions, rng: Generator) -> Transitions:
        """New transitions like these, from the first observed state if a path can start there."""
        steps = np.r_[np.ones(self.order - 1), data.dt]
        if not self._defines("step", "_path"):
            return self._transitions(as_columns(self.draw(params, len(steps) + 1, rng)), steps)
        past = data.state[0].reshape(self.order, -1)[::-1]
        series = np.vstack([past, self._path(params, data.state[0], data.dt, rng)])
        return self._transitions(series, steps)

    def _interval(self) -> float:
        """The time from one row to the next, where it is one number."""
        return 1.0

    def _steps(self, count: int) -> Array:
        """The times between `count` + 1 rows."""
        return np.full(count, self._interval())

    def _transitions(self, series: Array, steps: Array) -> Transitions:
        order, integrated = self.order, list(self._integrated)
        level = np.zeros_like(series[order:])
        level[:, integrated] = series[order - 1 : -1, integrated]
        state = lag_matrix(series, order) - np.tile(level, order)
        return Transitions(series[order:] - level, state, steps[order - 1 :], level)

    def _observations(self, sample: Sample) -> tuple[Transitions, Array]:
        """The transitions that touch no missing value, and the positions of their last rows."""
        ends = complete_runs(sample, self.order + 1, self.label)
        every = self._transitions(with_gaps(sample), self._sample_steps(sample))
        return every.take(ends - self.order), ends

    def _sample_steps(self, sample: Sample) -> Array:
        return self._steps(len(sample.index) - 1)

    def _past(self, sample: Sample) -> Array:
        """The last observations, the latest first."""
        order = self.order
        if np.ptp(sample.kept[-order:]) != order - 1:
            raise ValueError(
                f"{self.label} goes on from its last {order} values, and one of them is missing. "
                "End the sample before the gap."
            )
        return sample.endog.values[: -order - 1 : -1].ravel()

    def _draw_from(self, initial: Any, params: Array, nobs: int, rng: Generator) -> Array:
        if not self._defines("step", "_path"):
            return super()._draw_from(initial, params, nobs, rng)
        first = np.ravel(initial)
        width = (self.dimension or len(first) // self.order) * self.order
        if first.dtype.kind not in "fiu" or len(first) != width or not np.isfinite(first).all():
            raise ValueError(
                f"initial must be a state of {self.label}: {width or self.order} finite "
                f"number(s), with the latest date first; got {initial!r}."
            )
        if (first[list(self.non_negative)] < 0).any():
            raise ValueError(f"initial={initial!r} is negative where {self.label} cannot be.")
        return drop_single_column(self._path(params, first.astype(float), self._steps(nobs), rng))

    def _location_scale(self, params: Array, data: Transitions) -> tuple[Array, Array]:
        """A rough centre (n, d) and relative spread (n,) of each outcome given its state.

        They only set the frequencies, so they need not be exact. These use no parameter.
        """
        count = len(data.state)
        design = np.column_stack([np.ones(count), data.state])
        centre = design @ np.column_stack(
            [scaling.robust_regression(column, design) for column in data.outcome.T]
        )
        errors = (data.outcome - centre) @ scaling.robust_whitener(data.outcome - centre)
        size = np.log(np.linalg.norm(errors, axis=1) + 0.2)
        scores = scaling.normal_scores(data.state)
        scores -= scores.mean(axis=0)
        scores = scores @ scaling.whitener(scores)
        slopes = scores.T @ size / count
        if count * slopes @ slopes < (10 + 2 * len(slopes)) * size.var():
            return centre, np.ones(count)
        return centre, np.exp(scores @ slopes)

    def _mean(self, params: Array, data: Transitions) -> Array:
        """The conditional mean of each outcome."""
        try:
            return self.cumulants(params, data, 2)[0]
        except ValueError:
            raise NotImplementedError from None

    def _highest_cumulant(self, params: Array, data: Transitions) -> int:
        """The highest order, up to 4, that `cumulants` may be asked for."""
        return 4


@dataclass(frozen=True, eq=False)
class Sampled(Process):
    """A process in continuous time, with the interval at which it is sampled."""

    dt: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", _checked_interval(self.dt))

    def _interval(self) -> float:
        if not isinstance(self.dt, float):
            raise ValueError(
                "This needs one sampling interval, but dt varies or comes from the dates. "
                f"Make a family with one, such as {type(self).__name__}(dt=1/12)."
            )
        return self.dt

    def _steps(self, count: int) -> Array:
        if not isinstance(self.dt, np.ndarray):
            return np.full(count, self._interval())
        if len(self.dt) not in (count, count + 1):
            raise ValueError(
                f"dt has {len(self.dt)} values, but {count + 1} rows have {count} intervals. "
                "Give the time from each row to the next."
            )
        steps = self.dt[len(self.dt) - count :]
        if np.isnan(steps).any():
            raise ValueError(f"dt is missing (NaN) in {int(np.isnan(steps).sum())} places.")
        return steps

    def _sample_steps(self, sample: Sample) -> Array:
        if isinstance(self.dt, str):
            return _years(sample.calendar)
        return super()._sample_steps(sample)

    def _future_steps(self, past: pd.Index, future: pd.Index, dt: Any) -> Array:
        count = len(future)
        if dt is not None:
            steps = [checks.positive_number("dt", step) for step in np.ravel(dt).tolist()]
            if len(steps) not in (1, count):
                raise ValueError(f"dt has {len(steps)} values for {count} steps. Give one each.")
            return np.broadcast_to(steps, count)
        if isinstance(self.dt, np.ndarray):
            raise ValueError("The intervals of the fit vary, so give those of the forecast as dt=.")
        return _years(past.append(future))[-count:] if self.dt == "dates" else self._steps(count)

    def _title(self, data: Transitions) -> str:
        low, high = data.dt.min(), data.dt.max()
        return f"{self.label}, dt = {low:.4g}" + f" to {high:.4g}" * bool(high > low)

    def _every(self, dt: Any) -> Any:
        """The same process at other intervals."""
        return replace(self, dt=dt)

    def without_data(self) -> Any:
        return self._every("dates") if isinstance(self.dt, np.ndarray) else self


def _checked_interval(dt: Any) -> Any:
    if isinstance(dt, str):
        return checks.choose("dt", dt, ("dates",))
    if np.ndim(dt) == 0:
        return checks.positive_number("dt", dt.item() if isinstance(dt, np.ndarray) else dt)
    if np.asarray(dt).dtype.kind not in "fiu" or np.ndim(dt) != 1:
        raise ValueError(
            f"An array dt must be a vector of numbers; got dtype {np.asarray(dt).dtype} and "
            f"shape {np.shape(dt)}. For calendar time pass dt='dates'."
        )
    steps = np.array(dt, dtype=float)
    bad = (steps <= 0) | np.isinf(steps)
    if bad.any():
        raise ValueError(
            f"dt must be finite and above zero, but dt[{bad.argmax()}] is {steps[bad][0]}."
        )
    return steps


def _years(labels: pd.Index) -> Array:
    calendar = dates.as_dates(labels)
    if calendar is None:
        raise ValueError(
            "dt='dates' needs data indexed by dates, but the index starts with "
            f"{labels[0]!r}. Set the dates as the index, or give dt a number."
        )
    return dates.years_between(calendar)
