"""What every family offers to its user, and the hooks by which it describes itself."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.data import check_support, series_notes
from sm_cgmm.families.moments import FamilyMoments, Request
from sm_cgmm.families.predictive import Conditional, Filter, Forecast
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, Seed
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, as_params


class Family(ABC):
    """A parametric model known by its characteristic function or by a simulator.

    The public members after `simulate` are hooks, which get `params` as an array and check
    nothing. What starts with an underscore is shared among the modules of `families` alone.
    """

    #: How many parameters a fit estimates beside `parameters`, for the information criteria.
    _unlisted = 0
    #: Whether its jumps have a `jump_loc` and a `jump_scale`.
    _normal_jumps = False

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in the order in which they are passed."""
        return [parameter.name for parameter in self.parameters]

    def simulate(self, params: Any, nobs: int, rng: Seed = None, *, initial: Any = None) -> Array:
        """Draw a sample, or a path of a process from its stationary distribution.

        Parameters
        ----------
        params : array_like, dict or Series
            In the order of `param_names`, or by name.
        nobs : int
            The number of observations.
        rng : int or numpy.random.Generator, optional
            The source of random numbers.
        initial : float or array_like, optional
            For a Markov process, the state from which the path goes on; it is not among the
            rows returned. With several lags, the latest comes first.

        Returns
        -------
        ndarray
            Shape (nobs,), or (nobs, d) in several dimensions.

        Raises
        ------
        ValueError
            If a parameter is missing or out of bounds.
        NotImplementedError
            If a family of your own has no simulator.
        """
        nobs = checks.whole_number("nobs", nobs)
        checks.check_memory("The simulation", nobs * (self.dimension or 1), "Lower nobs.")
        if not self._can_simulate:
            raise NotImplementedError(
                f"{self.label} has no simulator. Give it one with simulate=, or in a class of "
                "your own define draw or step."
            )
        if initial is not None:
            return self._draw_from(initial, self._checked(params), nobs, checks.as_generator(rng))
        return self.draw(self._checked(params), nobs, checks.as_generator(rng))

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The name and range of each parameter."""

    @property
    def label(self) -> str:
        """The name of the family in summaries and messages."""
        return type(self).__name__

    @property
    def dimension(self) -> int | None:
        """The number of columns of the data, or None if any will do."""
        return 1

    @property
    def non_negative(self) -> tuple[int, ...]:
        """The columns that cannot be below zero."""
        return ()

    @property
    def may_be_missing(self) -> tuple[int, ...]:
        """The columns in which a missing value costs only itself, and not its row."""
        return ()

    @abstractmethod
    def starts(self, data: Any) -> list[Array]:
        """One or more arrays of starting values."""

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        """A sample, for `simulate` and the parametric bootstrap."""
        raise NotImplementedError(f"{self.label} has no simulator.")

    @abstractmethod
    def moments(self, request: Request) -> FamilyMoments:
        """The moments that are fitted. Each base class builds them from `characteristic`."""

    @abstractmethod
    def one_step(self, params: Array, data: Any) -> list[Conditional]:
        """For each column, its distribution at each date given the past, and its values.

        A distribution has `logpdf`, `logcdf` and `logsf`, like a frozen one of SciPy's. With
        several columns each is also given the later ones, so that their densities multiply.
        """

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        """The means (steps, columns) after these intervals, and a function for the quantiles.

        That function maps k levels to shape (steps, columns, k). `past` is the last state of a
        Markov process, and otherwise the whole series.
        """
        raise NotImplementedError(f"{self.label} has no forecasts.")

    def filter(self, params: Array, series: Array) -> Filter | None:
        """The filter of a hidden volatility, for a series (n, d) with NaN in its gaps."""
        return None

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        """What a reader of the estimates should know. A note with a category also warns."""
        return []

    def canonical(self, params: Array) -> Array:
        """The one to report among parameters that give the same distribution."""
        return params

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        """Parameters that lose their meaning when these are on or near a bound, and why."""
        return {}

    def without_data(self) -> "Family":
        """The family less anything that it holds for each row of a sample."""
        return self

    def held(self, sample: Sample) -> "Family":
        """The family for other data, with whatever a fit to `sample` took from it."""
        return self

    def saved_as(self) -> tuple[str, dict[str, Any]] | None:
        """The public name and arguments that build it again; None for a class of the user's."""
        if not type(self).__module__.startswith("sm_cgmm."):
            return None
        arguments = getattr(self, "_arguments", None) or {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
        }
        return type(self).__name__, arguments

    @property
    def _integrated(self) -> tuple[int, ...]:
        """Columns, such as a log price, that only enter through their increments."""
        return ()

    @property
    def _ingredients(self) -> Collection[Any]:
        """The distributions that it is made of."""
        return ()

    @property
    def _can_simulate(self) -> bool:
        own = type(self).draw is not Family.draw
        return own and all(law._can_simulate for law in self._ingredients)

    @property
    def _has_four_moments(self) -> bool:
        """Whether they may exist; a user's own function is examined at the first step."""
        return all(law._has_four_moments for law in self._ingredients)

    @property
    def _has_atom(self) -> bool:
        """Whether zero has a positive probability, `_atom`."""
        return False

    def _further_starts(self, data: Any) -> list[Array]:
        """Starting values that the default fit tries as well as those of the papers' fit."""
        return []

    def _nested(self, start: Array) -> dict[str, float]:
        """Values, on the scale of `start`, that make it the simpler family that it nests."""
        return {}

    def _beyond_nested(self, params: Array) -> list[Array]:
        """Starting values from the fit of that family."""
        return []

    def _on(self, sample: Sample) -> "Family":
        """The family with the intervals of this sample, if its hooks are not given them."""
        return self

    def _chart(self, data: Any) -> Chart | None:
        """Coordinates for the solver, if the reported ones do not suit it."""
        return None

    def _title(self, data: Any) -> str:
        """The `label`, with what a fit to these data adds to it."""
        return self.label

    def _check_data(self, sample: Sample) -> list[Note]:
        """Refuse data that the family cannot have produced, and warn of the wrong kind."""
        check_support(sample, self.non_negative, self.label)
        return series_notes(sample, getattr(self, "dt", None), self._integrated, self.label)

    @abstractmethod
    def _observations(self, sample: Sample) -> tuple[Any, Array]:
        """The data that `one_step` takes, and the positions in the sample of its values."""

    def _past(self, sample: Sample) -> Array:
        """What `forecast` goes on from."""
        return self._observations(sample)[0][: sample.kept[-1] + 1]

    def _future_steps(self, past: pd.Index, future: pd.Index, dt: Any) -> Array:
        """The time to each future date from the one before."""
        if dt is not None:
            raise ValueError(f"{self.label} has a fixed step, so it takes no dt.")
        return np.ones(len(future))

    def _draw_from(self, initial: Any, params: Array, nobs: int, rng: Generator) -> Array:
        raise ValueError(
            f"{self.label} cannot be started from given values: initial needs a Markov process "
            "whose simulator takes a state. Leave it out."
        )

    def _checked(self, params: Any) -> Array:
        params = as_params("params", params, self.param_names)
        for parameter, value in zip(self.parameters, params):
            parameter.check(value, "params")
        return params

    def _marginal(self, params: Array, data: Any, column: int) -> Conditional | None:
        """As `one_step`, for one column given no other of its date; None to take it from there."""
        return None

    def _states(self, params: Array, series: Array) -> Array | None:
        """The hidden state in each row, if the data reveal it without a filter."""
        return None

    def _is_finite(self, tilts: Array, params: Array) -> bool | None:
        """Whether E exp(θ'x) is, for each θ; None if `characteristic` needs real frequencies."""
        return None

    def _complex_or_real(self, tau: Any, params: Array) -> Array:
        tau = np.asarray(tau, dtype=complex)
        if not tau.imag.any():
            return tau.real.copy()
        with np.errstate(all="ignore"):
            finite = self._is_finite(-tau.imag, params)
        if not finite:
            why, nearer = "is infinite at", ", or nearer to it"
            if finite is None:
                why, nearer = "has a formula for real tau only, not for", ""
            raise ValueError(
                f"The characteristic function of {self.label} {why} an imaginary part such as "
                f"{tau.imag.flat[np.abs(tau.imag).argmax()]:g}. Bring tau to the real "
                f"line{nearer}."
            )
        return tau

    def _frequencies(self, tau: Any, params: Array) -> Array:
        dimension = self.dimension or 1
        if dimension > 1 and np.shape(tau)[-1:] != (dimension,):
            raise ValueError(
                f"tau must have shape (k, {dimension}) for {self.label}; got {np.shape(tau)}."
            )
        return self._complex_or_real(tau, params)


def without_jumps(names: list[str], start: Array) -> dict[str, float]:
    """An intensity of next to nothing, and any values for the parameters after it."""
    first = names.index("intensity")
    return dict(zip(names[first:], [1e-9 * start[first], *start[first + 1 :]]))


def unidentified_jumps(names: list[str], on_bound: Collection[str]) -> dict[str, str]:
    """The parameters after the intensity, if that is among those `on_bound`."""
    after = names[names.index("intensity") + 1 :] if "intensity" in on_bound else []
    return dict.fromkeys(after, "the intensity is at or near its bound")
