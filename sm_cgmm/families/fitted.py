"""A family at its estimate: its distribution, likelihood, forecasts and volatility."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.data.dates import past_and_future
from sm_cgmm.data.sample import Sample
from sm_cgmm.families.base import Family
from sm_cgmm.families.data import unit_notes, with_gaps
from sm_cgmm.families.latent.base import Stationary
from sm_cgmm.families.laws.base import Distribution
from sm_cgmm.families.predictive import PATHS, Conditional, Filter, Forecast
from sm_cgmm.families.processes.base import Process
from sm_cgmm.families.processes.regression import LocationRegression
from sm_cgmm.families.yields.term_structure import TermStructure, checked_maturities
from sm_cgmm.numerics import checks, inversion
from sm_cgmm.numerics.arrays import Array, Seed
from sm_cgmm.numerics.notes import Note

# Further out, the absolute error of the inversion would show in the mean of the tail.
_SMALLEST_SHORTFALL = 1e-6

#: The standard errors of a function of the parameters, by steps of this share of theirs.
DeltaMethod = Callable[[Callable[[Array], Array], float], Array]


class DataRemoved(ValueError, NotImplementedError):
    """What was asked for needs data that the results no longer hold."""


def _log_densities(columns: list[Conditional]) -> Array:
    """That of each observation, given its past."""
    logs = [np.where(np.isnan(x), 0, inversion.log_density(law, x)) for law, x in columns]
    return np.sum(logs, axis=0)


@dataclass
class FittedFamily:
    """What results offer for a family. Where a method does not apply it says why."""

    family: Family
    params: Array
    bse: Array
    #: The names of the regressors, and the number of columns of the data.
    regressors: list[str]
    columns: int
    #: None once the data are removed.
    sample: Sample | None

    @cached_property
    def _model(self) -> Family:
        """The family, or the regression whose errors it describes."""
        if isinstance(self.family, Distribution) and self.regressors:
            return LocationRegression(self.family, self.regressors, None)
        return self.family if self.sample is None else self.family._on(self.sample)

    @property
    def _data(self) -> Sample:
        if self.sample is None:
            raise DataRemoved("This needs the data, which remove_data() dropped.")
        return self.sample

    def _own(self, params: Array) -> Array:
        """The parameters of the `family`, without the coefficients of a regression."""
        model: Any = self._model
        return model._split(params)[1] if isinstance(model, LocationRegression) else params

    def simulate(self, nobs: int, rng: Seed, initial: Any) -> Array:
        if isinstance(initial, str) and isinstance(self.family, Process | TermStructure):
            checks.choose("initial", initial, ("last",))
            # A process goes on from its state, and a yield curve from the last of its rows.
            initial = np.atleast_2d(self.family._past(self._data))[-1]
        more = {} if initial is None else {"initial": initial}
        return self.family.simulate(self._own(self.params), nobs, rng, **more)

    @property
    def is_scalar(self) -> bool:
        """Whether the family is a distribution of one variable."""
        return isinstance(self.family, Distribution) and self.columns == 1

    @property
    def _law(self) -> Any:
        if not self.is_scalar:
            raise NotImplementedError(
                "pdf, cdf, ppf and expected_shortfall need a distribution of one variable, "
                f"which {self.family.label} is not. Use get_forecast or simulate."
            )
        return self.family

    @property
    def has_density(self) -> bool:
        return self._law._has_density

    def distribution(self, params: Array | None = None) -> inversion.Mixed:
        """That of a draw, or of the error of a regression."""
        return self._law._distribution(self._own(self.params if params is None else params))

    def pdf(self, x: Array) -> Array:
        if not self.has_density:
            raise NotImplementedError(f"{self._law.label} has an atom and so no density. Use cdf.")
        return self.distribution().pdf(x)

    def ppf(self, levels: Array) -> Array:
        least = inversion.SMALLEST_TAIL
        for level in levels[~((levels >= least) & (levels <= 1 - least))]:
            raise ValueError(
                f"q must be a probability between {least:g} and 1 - {least:g}; got "
                f"{level:g}. Write 1% as 0.01."
            )
        return self.distribution().ppf(levels)

    def ppf_interval(self, levels: Array, reach: float, errors: DeltaMethod) -> Array:
        """The quantiles less and plus `reach` standard errors, shape (levels, 2)."""
        quantiles = self.ppf(levels)
        spread = reach * errors(lambda params: self.distribution(params).cdf(quantiles), 1e-4)
        return quantiles[:, None] + np.outer(spread / self.distribution().pdf(quantiles), [-1, 1])

    def shortfall(self, levels: Array) -> Callable[[Array], Array]:
        """The means below these quantiles, as a function of parameters near the estimate."""
        for level in levels[~((levels >= _SMALLEST_SHORTFALL) & (levels <= 1 - 1e-9))]:
            raise ValueError(
                f"p must be a probability of at least {_SMALLEST_SHORTFALL:g} and below 1; got "
                f"{level:g}. Write 2.5% as 0.025."
            )
        # The derivative in the quantile is zero, so the fitted one serves parameters nearby.
        tails = [(inversion.LowerTail.of(self.distribution(), p), p) for p in levels]

        def means(params: Array) -> Array:
            distribution = self.distribution(params)
            return np.array([tail.quantile - tail.integral(distribution) / p for tail, p in tails])

        return means

    def shortfall_interval(self, levels: Array, reach: float, errors: DeltaMethod) -> Array:
        means = self.shortfall(levels)
        with np.errstate(invalid="ignore"):
            values, spread = means(self.params), reach * errors(means, 1e-2)
            lower, upper = values - spread, values + spread
        margins = reach * np.nan_to_num(self._own(self.bse))
        has_mean = np.isfinite(values) & self._law._surely_has_mean(self._own(self.params), margins)
        if self.has_density:
            upper = np.fmin(upper, self.ppf_interval(levels, reach, errors)[:, 1])
        return np.column_stack([np.where(has_mean, lower, -np.inf), upper])

    @cached_property
    def _observations(self) -> tuple[Any, Array]:
        return self._model._observations(self._data)

    @cached_property
    def _filter(self) -> Filter | None:
        return self._model.filter(self.params, with_gaps(self._data))

    @cached_property
    def _one_step(self) -> list[Conditional]:
        """At the estimate. The default of a stationary series would run its filter again."""
        if type(self._model).one_step is Stationary.one_step and self._filter is not None:
            return self._filter.one_step()
        return self._model.one_step(self.params, self._observations[0])

    def _marginal(self, column: int) -> Conditional:
        """The distribution of one column at each date, given the past alone."""
        own = self._model._marginal(self.params, self._observations[0], column)
        if own is None and column < len(self._one_step) - 1:
            raise NotImplementedError(
                f"{self._model.label} has the distribution of its last column only."
            )
        return own or self._one_step[column]

    def log_likelihood(self, params: Array) -> float:
        return float(_log_densities(self._model.one_step(params, self._observations[0])).sum())

    @cached_property
    def likelihood(self) -> tuple[float, int]:
        """Its logarithm at the estimate, and its number of terms."""
        values = _log_densities(self._one_step)
        return float(values.sum()), len(values)

    def information_criterion(self, free: int, bayesian: bool) -> float:
        (value, count), free = self.likelihood, free + self.family._unlisted
        return float(free * (np.log(count) if bayesian else 2) - 2 * value)

    @cached_property
    def quantile_residuals(self) -> tuple[Array, Array]:
        """With a column for each of the data, and the positions of their rows in the sample."""
        scores = [inversion.normal_scores(*column) for column in self._one_step]
        return np.column_stack(scores), self._observations[1]

    def checked(self) -> tuple[list[Note], int]:
        """Remarks on data that were not fitted, and the number of their observations."""
        return self._model._check_data(self._data), len(self._observations[1])

    def unit_notes(self, new: Array) -> list[Note]:
        """A warning if these rows seem to have other units than the fitted data."""
        if self.sample is None:
            return []
        old = self.sample
        return unit_notes(new, with_gaps(old), old.endog.names, self._model._integrated)

    def probabilities(self, column: int) -> tuple[Array, Array]:
        """That of a lower value at each date, given the past alone, and the dates' positions."""
        positions, (distribution, values) = self._observations[1], self._marginal(column)
        scores = inversion.normal_scores(distribution, np.nan_to_num(values))
        return special.ndtr(scores[~np.isnan(values)]), positions[~np.isnan(values)]

    def value_at_risk(self, level: float) -> tuple[Array, Array]:
        positions, sample = self._observations[1], self._data
        places = np.searchsorted(sample.kept, positions)
        values, integrated = sample.endog.values[places], list(self._model._integrated)
        values[:, integrated] -= sample.endog.values[places - 1][:, integrated]
        for column, own in enumerate(values.T):
            distribution, shifted = self._marginal(column)
            own += inversion.quantiles(distribution, np.nan_to_num(shifted), level) - shifted
        return values, positions

    def forecast(self, count: int, dt: Any, rng: Seed) -> tuple[Forecast, pd.DataFrame, pd.Index]:
        """The forecast, the series before it and its dates."""
        if isinstance(self.family, Distribution):
            raise NotImplementedError(
                "get_forecast needs a family that is a process. For a regression use "
                "get_prediction, and for independent draws ppf."
            )
        checks.check_memory("The forecast", PATHS * count, "Lower steps.")
        sample, own = self._data, getattr(self.family, "dt", None)
        past, future = past_and_future(sample, count, own)
        origin, steps = self.family._past(sample), self.family._future_steps(past, future, dt)
        if dt is not None:
            past, future = past_and_future(sample, count, own, steps)
        found = self._model.forecast(self.params, origin, steps, checks.as_generator(rng))
        history = pd.DataFrame(with_gaps(sample)[: len(past)], past, sample.endog.names)
        return Forecast(*found), history, future

    @property
    def state(self) -> Array:
        revealed = self.family._states(self.params, with_gaps(self._data))
        return self.filter.state if revealed is None else revealed

    def loadings(self, maturities: Any, premium: bool) -> tuple[tuple[float, ...], Array]:
        """The maturities, by default those of the data, and the terms in (1, state) at each."""
        if not isinstance(model := self.family, TermStructure):
            raise NotImplementedError(f"{model.label} has no yield curve; TermStructure has.")
        given = model.maturities if maturities is None else maturities
        years = checked_maturities("maturities", given)
        return years, model._curve(self.params, years, premium)

    @property
    def filter(self) -> Filter:
        if self._filter is None:
            raise NotImplementedError(
                f"{self.family.label} has no filter. StochasticVolatility has one, and so has "
                "Latent of a process with one hidden variance, such as Heston."
            )
        return self._filter

    def volatility_table(self, tail: float) -> pd.DataFrame:
        """By date: the size of the return, and the volatility with a band that leaves `tail`."""
        found, past = self.filter, past_and_future(self._data, 1)[0]
        means = found.volatility(False), found.volatility(True)
        sizes = np.abs(found.returns) / np.sqrt(found.dt)
        values = np.column_stack([sizes, *means, found.band(np.array([tail, 1 - tail]))])
        return pd.DataFrame(values[: len(past)], past, "size filtered smoothed low high".split())
