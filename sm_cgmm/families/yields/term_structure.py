"""The family of affine yield curves, and its checks of the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.base import Family
from sm_cgmm.families.data import complete_runs, with_gaps
from sm_cgmm.families.moments import FamilyMoments, Request
from sm_cgmm.families.predictive import Conditional, Forecast, gaussian_conditionals
from sm_cgmm.families.processes.gaussian import unit_root_notes
from sm_cgmm.families.processes.square_root import CIR
from sm_cgmm.families.yields.factors import Factors, GaussianFactors, SquareRootFactors, averages
from sm_cgmm.families.yields.moments import YieldMoments
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import ByRow
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Parameter, positive

_KINDS: dict[str, tuple[Any, int]] = {
    "gaussian": (GaussianFactors, 4),
    "cir": (SquareRootFactors, 3),
}
_LONGEST = 50
# Years, quarters, months, weeks and days, in which the name of a column may give its maturity.
_UNITS = np.array([1, 4, 12, 52, 360])
# The maturity of the short rate, in years.
_INSTANT = 1e-7


def checked_maturities(name: str, given: Any) -> tuple[float, ...]:
    values = tuple(checks.positive_number(name, value) for value in np.ravel(given).tolist())
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must list distinct numbers of years; got {given!r}.")
    return values


@dataclass(frozen=True, eq=False)
class TermStructure(Family):
    r"""An affine model of the yield curve, for a frame of zero-coupon yields.

    Each continuously compounded yield is a(τ) + b(τ)'x for factors x, with a and b such that
    there is no arbitrage. The `exact` yields reveal the factors, and the others have independent
    normal errors with the standard deviation ``error``. Parameters are in decimals and years.

    With Gaussian factors, x is the exact yields, and

    .. math::

        dx_t = (c - K x_t)\, dt + \Sigma\, dW_t,

    with c = ``const``, K = ``kappa`` and the lower triangle Σ = ``sigma``. Under the pricing
    measure the drift has the eigenvalues ``kappa_q``, in rising order, and the short rate has the
    long-run mean ``const_q`` / ``kappa_q1``.

    Square-root factors are independent `CIR` processes that add up to the short rate. Each has
    the drift ``const`` − ``kappa`` × x, and under the pricing measure ``const`` − ``kappa_q`` × x.

    Parameters
    ----------
    model : {"gaussian", "cir"}
        The kind of factor.
    maturities : sequence of float
        Those of the columns, in years.
    dt : float, array_like or "dates"
        The time between rows, in years, as for `CIR`.
    factors : int, default 1
        Up to four Gaussian factors, or three square-root ones.
    exact : sequence of float, optional
        The maturities that are priced without error, one for each factor. By default they are
        spread from the shortest to the longest. The other columns may have missing values.
    percent : bool, default False
        Whether the yields are in percent. Fitted values, forecasts and draws then are too. The
        likelihood is always that of decimals.

    Raises
    ------
    ValueError
        If the maturities look like months, or there are not more of them than factors.

    See Also
    --------
    Vasicek, CIR : For the short rate alone.

    References
    ----------
    Chen, R.-R. and Scott, L. (1993). Maximum likelihood estimation for a multifactor equilibrium
    model of the term structure of interest rates. Journal of Fixed Income 3.

    Joslin, S., Singleton, K. J. and Zhu, H. (2011). A new perspective on Gaussian dynamic term
    structure models. Review of Financial Studies 24.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.TermStructure("cir", [0.25, 1, 5, 10], dt=1 / 12)
    >>> family.param_names
    ['kappa', 'const', 'sigma', 'kappa_q', 'error']
    >>> family.simulate([0.3, 0.015, 0.08, 0.2, 0.001], 100, rng=0).shape
    (100, 4)
    """

    model: str
    maturities: Sequence[float]
    dt: Any
    factors: int = 1
    exact: Sequence[float] | None = None
    percent: bool = False

    def __post_init__(self) -> None:
        model, count = checks.choose("model", self.model, _KINDS), self.factors
        years = checked_maturities("maturities", self.maturities)
        usual = all(value in (1, 2, 3, 9) or value % 6 == 0 for value in years)
        if max(years) > _LONGEST or (usual and {6, 12} <= {*years}):
            raise ValueError(
                f"maturities={list(years)} look like months. Give years: divide by 12."
            )
        if checks.whole_number("factors", count) > _KINDS[model][1]:
            raise ValueError(
                f"factors={count} is too many; a {model} model has up to {_KINDS[model][1]}."
            )
        if count >= len(years):
            raise ValueError(
                f"factors={count} needs more yields than the {len(years)} given: those beyond the "
                "factors identify the price of risk. Add maturities, or use fewer factors."
            )
        spread = np.sort(years)[(np.linspace(0, len(years) - 1, count) + 0.5).astype(int)]
        exact = checked_maturities("exact", spread if self.exact is None else self.exact)
        matches = np.isclose(np.array(exact)[:, None], years, rtol=1e-3)
        if len(exact) != count or not matches.any(axis=1).all():
            raise ValueError(
                f"exact={list(exact)} must list {count} of the maturities {list(years)}."
            )
        exact = tuple(sorted(years[place] for place in matches.argmax(axis=1)))
        checked = {"model": model, "maturities": years, "exact": exact, "dt": CIR(self.dt).dt}
        vars(self).update(checked, percent=checks.flag("percent", self.percent))

    @cached_property
    def _factors(self) -> Factors:
        years: Any = self.maturities
        return _KINDS[self.model][0](years, tuple(map(years.index, self.exact or ())))

    @property
    def _unit(self) -> float:
        return 100.0 if self.percent else 1.0

    @property
    def label(self) -> str:
        kind = "Gaussian" if self.model == "gaussian" else "square-root"
        return f"TermStructure, {self.factors} {kind} factor{'s' * (self.factors > 1)}"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self._factors.parameters, positive("error")

    @property
    def dimension(self) -> int:
        return len(self.maturities)

    @property
    def may_be_missing(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.dimension) if j not in self._factors.exact)

    def _check_data(self, sample: Sample) -> list[Note]:
        values, names = sample.endog
        _check_names(names, np.array(self.maturities))
        for name in np.compress(np.isnan(values[1:]).all(axis=0), names):
            raise ValueError(f"{str(name)!r} has no values. Drop it, and its maturity.")
        if np.linalg.matrix_rank(np.diff(values[:, self._factors.exact], axis=0)) < self.factors:
            raise ValueError(
                f"The yields at exact={list(self.exact or ())} are collinear, so they cannot "
                f"reveal {self.factors} factors. Choose other maturities, or fewer factors."
            )
        largest, usual = np.nanmax(np.abs(values)), np.nanmedian(np.abs(values)) / self._unit
        if largest > self._unit:
            remedy = (
                "Basis points must be divided by 100."
                if self.percent
                else "For yields in percent, pass percent=True."
            )
            raise ValueError(f"A yield of {largest:g} would be over 100% a year. {remedy}")
        if self.model == "cir" and (least := np.nanmin(values)) < 0:
            raise ValueError(
                f"The yields fall to {least:g}, but under square-root factors none is negative. "
                "Use model='gaussian'."
            )
        text = (
            f"The median yield is {100 * usual:.2g}% a year. Check that percent={self.percent} is "
            "right: the prices of bonds depend on it."
        )
        return super()._check_data(sample) + [Note(text, ValueWarning)] * (not 1e-3 < usual < 0.2)

    def _on(self, sample: Sample) -> "TermStructure":
        if not isinstance(self.dt, str):
            return self
        return replace(self, dt=CIR(self.dt)._sample_steps(sample))

    def without_data(self) -> "TermStructure":
        return replace(self, dt=CIR(self.dt).without_data().dt)

    def _future_steps(self, past: pd.Index, future: pd.Index, dt: Any) -> Array:
        return CIR(self.dt)._future_steps(past, future, dt)

    def _observations(self, sample: Sample) -> tuple[Array, Array]:
        """A transition may span a gap."""
        complete_runs(sample, 2, self.label)
        return with_gaps(sample), sample.kept[1:]

    def _past(self, sample: Sample) -> Array:
        return sample.endog.values

    def _rows(self, series: Array) -> tuple[Array, Array]:
        """Those with their exact yields, in decimals, and the times between them."""
        kept = np.flatnonzero(~np.isnan(series[:, self._factors.exact]).any(axis=1))
        steps = np.add.reduceat(CIR(self.dt)._steps(len(series) - 1)[: kept[-1]], kept[:-1])
        return series[kept] / self._unit, steps

    def moments(self, request: Request) -> FamilyMoments:
        return YieldMoments(self._on(request.sample), request)

    def starts(self, data: Array) -> list[Array]:
        return self._factors.starts(*self._rows(data))

    def canonical(self, params: Array) -> Array:
        return self._factors.canonical(params)

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        slowest = -np.linalg.eigvals(self._factors.dynamics(params).drift[1:]).real.max()
        return unit_root_notes(slowest * np.nanmean(self.dt), nobs)

    def _states(self, params: Array, series: Array) -> Array:
        """The factors in each row of yields, in decimals."""
        return self._factors.inverted(params, np.atleast_2d(series) / self._unit)[0]

    def _curve(self, params: Array, maturities: tuple[float, ...], premium: bool) -> Array:
        """The terms in (1, x) of the yields, perhaps less the mean of the coming short rates."""
        terms = self._factors.loadings(params, maturities)
        if premium:
            rate = self._factors.loadings(params, (_INSTANT,))[0]
            terms = terms - averages(self._factors.dynamics(params), rate, np.array(maturities))
        return terms * self._unit

    def _priced(self, params: Array, states: Array, rng: Generator) -> Array:
        terms = self._factors.loadings(params, self._factors.maturities)
        errors = rng.standard_normal((len(states), len(terms))) * self._errors(params)
        return terms[:, 0] + states @ terms[:, 1:].T + errors

    def _errors(self, params: Array) -> Array:
        """The standard deviation of each column's pricing error."""
        return params[-1] * np.isin(range(self.dimension), self.may_be_missing)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        states = self._factors.path(params, None, CIR(self.dt)._steps(nobs - 1), rng)
        return self._unit * self._priced(params, states, rng)

    def _draw_from(self, initial: Any, params: Array, nobs: int, rng: Generator) -> Array:
        row = np.asarray(initial, dtype=float)
        if row.shape != (self.dimension,) or not np.isfinite(row[list(self._factors.exact)]).all():
            raise ValueError(f"initial must be a row of {self.dimension} yields; got {initial!r}.")
        first, steps = self._states(params, row)[0], CIR(self.dt)._steps(nobs)
        states = self._factors.path(params, first, steps, rng)[1:]
        return self._unit * self._priced(params, states, rng)

    def one_step(self, params: Array, data: Array) -> list[Conditional]:
        """An exact yield stands for its factor, and any other for its pricing error."""
        (yields, steps), factors = self._rows(data), self._factors
        states, errors, jacobian = factors.inverted(params, yields)
        columns: list[Conditional] = [(stats.norm(0, params[-1]), own) for own in errors[1:].T]
        if isinstance(factors, SquareRootFactors):
            if states.min() <= 0:
                raise NotImplementedError(
                    f"An implied factor falls to {states.min():.2g}, where a square-root process "
                    "has no density. Compare models by their pricing errors."
                )
            # In these units the densities of the factors multiply to that of the yields.
            unit = np.exp(-jacobian / self.factors)
            each = factors.processes(params) * [1, unit, np.sqrt(unit)]
            laws = [
                (CIR(1.0)._transition(p, x[:-1], steps), x[1:])
                for p, x in zip(each, unit * states.T)
            ]
        else:
            mean, covariance = factors.transition(params, states[:-1], steps, 0.0)
            laws = gaussian_conditionals(states[1:] - mean, covariance)
        for place, law in zip(factors.exact, laws):
            columns[place] = law
        return columns

    def _ahead(
        self, params: Array, states: Array, times: Array, shift: Array
    ) -> tuple[Array, Array, Any]:
        """The means and variances of the yields, and the function of a column less its mean."""
        terms = self._curve(params, self._factors.maturities, False)
        mean, covariance = self._factors.transition(params, states, times, shift)
        noise, slopes = (self._unit * self._errors(params)) ** 2, terms[:, 1:]

        def cf(rows: Any, column: int, tau: Array) -> Array:
            frequencies = np.outer(tau, slopes[column])[None]
            own = self._factors.exponent(params, frequencies, states[rows], times[rows], shift)
            return np.exp(own - noise[column] * tau**2 / 2)

        variance = np.sum(slopes @ covariance * slopes, axis=2) + noise
        return terms[:, 0] + mean @ slopes.T, variance + 0 * times[:, None], cf

    def _marginal(self, params: Array, data: Array, column: int) -> Conditional:
        yields, steps = self._rows(data)
        states = self._factors.inverted(params, yields)[0]
        mean, variance, cf = self._ahead(params, states[:-1], steps, self._factors.shift(states))
        errors = self._unit * yields[1:, column] - mean[:, column]
        spread = variance[:, column] ** 0.5
        if self.model == "gaussian":
            return stats.norm(0, spread), errors
        return ByRow(lambda tau, rows: cf(rows, column, tau), 0 * steps, spread.mean()), errors

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        states = self._states(params, past)
        last, shift = np.tile(states[-1], (len(steps), 1)), self._factors.shift(states)
        mean, variance, cf = self._ahead(params, last, steps.cumsum(), shift)
        if self.model == "gaussian":
            return Forecast.normal(mean, variance)
        return Forecast.inverted(mean, mean, lambda step, *at: cf([step], *at)[0], variance)


def _check_names(names: list[str], maturities: Array) -> None:
    """Refuse columns whose names give maturities, but other ones or in another order."""
    found = [re.findall(r"\d+\.?\d*", name) for name in names]
    if any(len(numbers) != 1 for numbers in found):
        return
    numbers = np.array(found, dtype=float)[:, 0]
    if (np.diff(numbers) == 1).all() and numbers[0] <= 1:
        return

    def matches(numbers: Array, maturities: Array) -> Array:
        return np.isclose(numbers[:, None], maturities[:, None] * _UNITS, rtol=0.03).any(axis=1)

    own = matches(numbers, maturities)
    shuffled = matches(np.sort(numbers), np.sort(maturities)).all()
    if not own.all() and (own.mean() >= 0.5 or shuffled):
        raise ValueError(
            f"The column {names[own.argmin()]!r} is given {maturities[own.argmin()]:g} years to "
            "maturity. List the maturities in the order of the columns, or rename those."
        )
