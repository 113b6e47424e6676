"""Stochastic volatility in discrete time, from returns alone."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
from numpy.random import Generator
from scipy import fft, linalg, special
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.data import complete_runs, level_notes, with_gaps
from sm_cgmm.families.latent.base import Stationary
from sm_cgmm.families.latent.filtered import FilteredMoments
from sm_cgmm.families.latent.linear_series import ARMA
from sm_cgmm.families.latent.volatility_filter import LogVariance, LogVarianceFilter, normal_score
from sm_cgmm.families.moments import FamilyDefaults, FamilyMoments, Request
from sm_cgmm.families.predictive import Filter
from sm_cgmm.families.processes.observed_volatility import LOG_VARIANCE_PARAMETERS
from sm_cgmm.gmm.alpha import FREQUENCIES
from sm_cgmm.gmm.indexed import Indexed
from sm_cgmm.gmm.moments import Products
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, row_products
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter

_LOG_CHI2_MEAN = special.digamma(0.5) + np.log(2)
# No sample tells more degrees of freedom than the upper end from normal errors.
_DF = Parameter("df", 2.0, 200.0, open=True)
_START_DF = 10.0
_RHO = Parameter("rho", -1.0, 1.0, open=True)
# For the log of a χ² variable, in standard deviations. The trapezoid rule has six digits on it.
_MIXING_GRID = np.arange(-14.0, 5.5, 0.65)

_FEWEST_RETURNS = 20
# In one over the median absolute return. The lowest sees the tails, which t errors need, and a
# higher one than the last would see the rounding of prices.
_WIDTHS = (0.1, 0.21, 0.48, 1.08, 2.4)
# Half-lives from under one date to a month and a half, for any persistence up to 0.99.
_DECAYS = (0.3, 0.75, 0.92, 0.98)
# The weights of longer lags add up to less than this.
_NEGLIGIBLE = 1e-7
# If rounding made so many zeros, leaving them out raises the variance by over a tenth.
_MANY_ZEROS = 0.1
# The returns on each side that measure the volatility of a date, and the chance of a false note.
_NEIGHBOURS, _LEVEL = 10, 0.01

_DEGREES = 40
# Gauss-Hermite nodes, and the orthonormal polynomials (rows) times the roots of the weights.
_STATES, _POLYNOMIALS = linalg.eigh_tridiagonal(np.zeros(_DEGREES), np.sqrt(np.arange(1, _DEGREES)))


@dataclass(frozen=True)
class StochasticVolatility(Stationary):
    r"""Log-normal stochastic volatility, from returns alone.

    .. math::

        r_t = e^{h_t / 2} \varepsilon_t, \qquad
        h_t = \mu + \phi (h_{t-1} - \mu) + \sigma u_t,

    with μ = ``mean``, φ = ``persistence`` and σ = ``sigma``. u is standard normal, and ε has
    unit variance. The returns are demeaned, and exact zeros count as
    missing in the fit. `cf` is the joint characteristic function of log r².

    Parameters
    ----------
    errors : {"normal", "t"}, default "normal"
        The distribution of ε. Student's t, scaled to unit variance, adds the parameter ``df``.
    leverage : bool, default False
        Whether to add ``rho``, the correlation of ε_t with the next shock u_{t+1}; for t errors,
        of its normal score. The fit then solves the score of the filter's likelihood.
    centre : float, optional
        The mean of the returns, if it is known. By default it is that of the sample.

    See Also
    --------
    Latent : Heston's model from prices alone.

    References
    ----------
    Taylor, S. J. (1986). Modelling Financial Time Series.

    Harvey, A. C. and Shephard, N. (1996). Estimation of an asymmetric stochastic volatility
    model for asset returns. Journal of Business and Economic Statistics 14.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.StochasticVolatility(errors="t")
    >>> family.param_names
    ['mean', 'persistence', 'sigma', 'df']
    >>> family.simulate([-7.4, 0.95, 0.26, 6], 100, rng=0).shape
    (100,)
    """

    errors: str = "normal"
    leverage: bool = False
    centre: float | None = None
    _default_lags = 40
    _least_lags = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "errors", checks.choose("errors", self.errors, ("normal", "t")))
        object.__setattr__(self, "leverage", checks.flag("leverage", self.leverage))
        if self.centre is not None:
            object.__setattr__(self, "centre", checks.finite_number("centre", self.centre))

    @property
    def label(self) -> str:
        added = ["t errors"] * (self.errors == "t") + ["leverage"] * self.leverage
        return " with ".join(filter(None, ["StochasticVolatility", " and ".join(added)]))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *LOG_VARIANCE_PARAMETERS, *[_DF] * (self.errors == "t"), *[_RHO] * self.leverage

    @property
    def _unlisted(self) -> int:  # type: ignore[override]
        return int(self.centre is None)

    def _centre_of(self, returns: Array) -> float:
        return float(np.nanmean(returns)) if self.centre is None else self.centre

    def held(self, sample: Sample) -> Self:
        return replace(self, centre=self._centre_of(sample.endog.values))

    def _transform(self, series: Array) -> Array:
        squares = (series - self._centre_of(series)) ** 2
        return np.log(np.maximum(squares, 1e-16 * np.nanmean(squares)))

    def moments(self, request: Request) -> FamilyMoments:
        if not request.augmented or request.lags is not None:
            return super().moments(request)
        complete_runs(request.sample, 3, self.label)
        returns = with_gaps(request.sample)
        notes = _zero_notes(int(np.sum(returns == 0)), len(request.sample.kept), self.label)
        returns[returns == 0] = np.nan
        known = np.flatnonzero(~np.isnan(returns))
        kind = FilteredMoments if self.leverage else VolatilityMoments
        moments = kind(self, request, returns, self._transform(returns[known]), known)
        moments.data_notes = notes
        return moments

    def _model(self, params: Array, centre: float) -> LogVariance:
        df, rho = params[3] if self.errors == "t" else np.inf, params[-1] * self.leverage
        return LogVariance(params[0], params[1], params[2], df, rho, centre)

    def filter(self, params: Array, series: Array) -> Filter:
        return LogVarianceFilter([self._model(params, self._centre_of(series))], series[:, 0])

    def _filters(self, params: Array, series: Array, near: Any, finer: bool) -> Filter:
        models = [self._model(each, self._centre_of(series)) for each in params]
        return LogVarianceFilter(models, series[:, 0], self.centre is None, finer)

    def _check_data(self, sample: Sample) -> list[Note]:
        return super()._check_data(sample) + level_notes(*sample.endog, "returns")

    def characteristic(self, tau: Array, params: Array) -> Array:
        if self.leverage:
            raise NotImplementedError(
                "With leverage the joint characteristic function of log r² has no closed form, so "
                "there is no cf, and no fit with augment=False, lags or a measure. Leave those out."
            )
        mean, persistence, sigma = params[:3]
        correlation = linalg.toeplitz(persistence ** np.arange(tau.shape[1]))
        spread = np.sum(tau @ correlation * tau, axis=1) * sigma**2 / (1 - persistence**2)
        noise = special.loggamma(0.5 + 1j * tau) - special.gammaln(0.5)
        if self.errors == "t":
            half = params[3] / 2
            noise += special.loggamma(half - 1j * tau) - special.gammaln(half)
            mean = mean + np.log(half - 1)
        return np.exp(1j * (mean + np.log(2)) * tau.sum(axis=1) - spread / 2 + noise.sum(axis=1))

    def _variances(self, params: Array, states: Array) -> tuple[Array, Array]:
        """Given standardised h, a return is normal with these variances (states, k), by weights."""
        mean, persistence, sigma = params[:3]
        logs = mean + states[:, None] * sigma / np.sqrt(1 - persistence**2)
        if self.errors == "normal":
            return np.exp(logs.clip(max=600)), np.ones(1)
        half = params[3] / 2
        mixing = _MIXING_GRID / np.sqrt(half)
        weights = np.exp(half * (mixing - np.expm1(mixing)))
        return np.exp((logs - mixing).clip(max=600)) * (1 - 1 / half), weights / weights.sum()

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        mean, persistence, sigma, df, rho, centre = self._model(params, self.centre or 0.0)
        logs = ARMA(1, 0, "c").draw(params[:3] ** [1, 1, 2], nobs, rng)
        errors = rng.standard_normal(nobs) if np.isinf(df) else rng.standard_t(df, nobs)
        errors *= np.sqrt(1 - 2 / df)
        if rho:
            own = logs[1:] - mean - persistence * (logs[:-1] - mean)
            shocks = np.sqrt(1 - rho**2) * own + sigma * rho * normal_score(df)(errors[:-1])
            shocks = np.r_[logs[0] - mean, shocks]
            logs = mean + scipy.signal.lfilter([1], [1, -persistence], shocks)
        return centre + np.exp(logs / 2) * errors

    def starts(self, series: Array) -> list[Array]:
        mean = series.mean()
        centred, lags = series[:, 0] - mean, np.arange(1, min(30, len(series) // 4) + 1)
        covariances = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / len(centred)
        grid = np.array([0.3, 0.6, 0.8, 0.9, 0.95, 0.98])
        shapes = grid[:, None] ** lags
        best = np.argmax(shapes @ covariances / np.linalg.norm(shapes, axis=1))
        variance = max(shapes[best] @ covariances / (shapes[best] @ shapes[best]), 0.05)
        start = mean - _LOG_CHI2_MEAN, grid[best], np.sqrt(variance * (1 - grid[best] ** 2))
        return [np.array([*start, *[_START_DF] * (self.errors == "t"), *[0.0] * self.leverage])]

    def _chart(self, data: Array) -> Chart:
        """The standard deviation of h for that of its innovation, and a multiple of 1 / df."""

        def rescaled(params: Array, power: float) -> Array:
            result = params.copy()
            result[2] *= (1 - params[1] ** 2) ** power
            result[df] = _DF.lower * _DF.upper / params[df]
            return result

        df = [3] * (self.errors == "t")
        return Chart(lambda p: rescaled(p, -0.5), lambda p: rescaled(p, 0.5), (2, *df))


class VolatilityMoments(FamilyMoments, Indexed):
    """Bounded functions g_a(r_t), and their products with geometric averages of past g_b(r).

    The function with width s is exp(−s²r²/2), the mean of cos τr over τ ~ N(0, s²). A return of
    exactly zero has probability zero, so it counts as missing. Such a date has g = 0, and the
    model's means allow for it.
    """

    has_model_operator, index_dimension = True, 1
    # The rows stay correlated for about as long as volatility takes to revert.
    overlap = 20
    defaults = FamilyDefaults(
        replace(FREQUENCIES, factor=1e-3), "model", "parzen", scoring=0.1, starts_suffice=True
    )

    def __init__(
        self, family: Any, request: Request, series: Array, data: Array, positions: Array
    ) -> None:
        request.refuse("stochastic volatility, which uses no instruments", "basis")
        super().__init__(family, request, data)
        returns = series[:, 0] - family._centre_of(series)

        def default_widths() -> Array:
            places = np.arange(0, len(_WIDTHS) - 0.9, 0.5 if request.finer else 1)
            logs = np.interp(places, np.arange(len(_WIDTHS)), np.log(_WIDTHS))
            return np.exp(logs)[:, None] / np.nanmedian(np.abs(returns))

        self._widths = widths = request.choices.settle("nodes", default_widths)[:, 0]
        self._rates = rates = request.choices.settle("decays", lambda: np.array(_DECAYS))
        #: The functions that enter the products, and for each average its function and decay.
        self._paired = paired = np.arange(1, len(widths))
        self._past, self._decays = np.tile(paired, len(rates)), np.repeat(rates, len(paired))
        self._centre = _hermite(self._given_state(self.starts[0]))[:, 0]
        self.products = Products(len(widths) + len(paired) * len(self._past))
        # A sample holds few independent values of a long sum, whose mean is then far from normal.
        by_decay = np.tile(np.sqrt(1 - self._decays), len(paired))
        self.test_root, self._scale = np.r_[np.ones(len(widths)), by_decay], np.ones(self.size)
        self._take(returns)
        self._scale = np.diag(self.model_operator(self.starts[0])) ** -0.5
        used = f"{len(widths)} functions of the return, with {len(rates)} sums of lags"
        self.lines.append(("Moments", used))

    def simulated(self, params: Array, rng: Generator) -> Self:
        result = copy.copy(self)
        drawn = self.family.draw(params, len(self._used), rng) - (self.family.centre or 0.0)
        result._take(np.where(self._used, drawn, np.nan))
        return result

    def _take(self, returns: Array) -> None:
        widths, paired, decays = self._widths, self._paired, self._rates
        self._used = used = ~np.isnan(returns)
        self.values, self.nobs = returns[used], int(used.sum())
        self.positions = np.flatnonzero(used)
        waves = np.zeros((len(returns), len(widths)))
        waves[used] = np.exp(-(np.outer(self.values, widths) ** 2) / 2) - self._centre
        now = waves[:, paired]
        past = [scipy.signal.lfilter([0, 1 - d], [1, -d], now, axis=0) for d in decays]
        self._rows = np.hstack([waves, row_products(now, np.hstack(past))])[used]
        self._empirical = self._rows.mean(axis=0)
        reach = min(int(np.log(_NEGLIGIBLE) / np.log(decays.max())), len(used) - 1)
        self._lags = np.arange(1, reach + 1)
        counts = fft.irfft(np.abs(fft.rfft(used, 2 * len(used))) ** 2)[self._lags].round()
        weights = (1 - decays[:, None]) * decays[:, None] ** (self._lags - 1)
        self._lag_weights = np.repeat(weights * counts / self.nobs, len(paired), axis=0)

    def _given_state(self, params: Array, widths: Array | None = None) -> Array:
        widths = self._widths if widths is None else widths
        variances, weights = self.family._variances(params, _STATES)
        return (1 + np.multiply.outer(widths**2, variances)) ** -0.5 @ weights

    def expected(self, params: Array) -> Array:
        now = _hermite(self._given_state(params) - self._centre[:, None])
        rho = params[1] ** np.arange(_DEGREES)
        powers = np.cumprod(np.broadcast_to(rho, (len(self._lags), len(rho))), axis=0)
        sums = (self._lag_weights @ powers) * now[self._past]
        return np.r_[now[:, 0], (now[self._paired] @ sums.T).ravel()]

    def residuals(self, params: Array) -> Array:
        return (self._rows - self.expected(params)) * self._scale

    def mean(self, params: Array) -> Array:
        return (self._empirical - self.expected(params)) * self._scale

    def model_operator(self, params: Array) -> Array:
        widths, centre, share = self._widths, self._centre, self.nobs / len(self._used)
        raw = self._given_state(params)
        squares = self._given_state(params, np.hypot.outer(widths, widths))
        crossed = centre[:, None, None] * raw
        squares += np.outer(centre, centre)[..., None] - crossed - crossed.swapaxes(0, 1)
        # A function alone is its product with the average of a constant, which comes last.
        single = np.vstack([share * (raw - centre[:, None]), np.ones(raw.shape[1])])
        double = np.empty((len(single), *single.shape))
        double[:-1, :-1], double[-1], double[:, -1] = share * squares, single, single
        past, decays = np.r_[self._past, len(widths)], np.r_[self._decays, 0.5]
        covariance = _product_covariance(single, double, params[1], past, decays, len(self._used))
        places = np.arange(covariance[0, 0].size).reshape(covariance.shape[:2])
        order = np.r_[places[:-1, -1], places[self._paired, :-1].ravel()]
        operator = covariance.reshape(places.size, -1)[np.ix_(order, order)] / share
        return operator * np.outer(self._scale, self._scale)

    def error_factors(self, params: Array) -> Array:
        """That of the mean is proportional to 1 / (1 − persistence), whose estimate is too low.

        The bias of the persistence is that of an autoregression (Kendall 1954).
        """
        reversion, factors = 1 - params[1], np.ones(len(params))
        bias = (1 + 3 * params[1]) / len(self._used)
        factors[0] = reversion / max(reversion - bias, reversion / 2)
        return factors

    def cf(self, tau: Array, params: Array) -> Array:
        """The characteristic function of one return, at (k, 1) frequencies."""
        variances, weights = self.family._variances(params, _STATES)
        given_state = np.exp(-np.multiply.outer(tau[:, 0] ** 2, variances) / 2) @ weights
        return _hermite(given_state)[:, 0] + 0j

    def evaluate(self, params: Array, tau: Array) -> Array:
        return np.exp(1j * np.outer(self.values, tau)) - self.cf(tau, params)

    def index_path(self, count: int) -> tuple[Array, Array]:
        tau = np.linspace(0, self._widths.max(), count + 1)[1:]
        return tau, tau[:, None]

    def notes(self, params: Array) -> list[Note]:
        """Whether normal errors explain the return that stands out most from its neighbours."""
        squares, (persistence, sigma) = self.values**2, params[1:3]
        if self.family.errors != "normal" or len(squares) < 10 * _NEIGHBOURS:
            return []
        window = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
        local = np.convolve(squares, window, "same") / np.convolve(squares > -1, window, "same")
        ratio = float(np.sqrt(np.max(squares / local)))
        # The ratio is Student's t, times the volatility of the date over that of its neighbours.
        lags = np.flatnonzero(window) - _NEIGHBOURS
        among = np.mean(persistence ** np.abs(lags[:, None] - lags))
        across = np.mean(persistence ** np.abs(lags))
        gap = (1 - 2 * across + among) * sigma**2 / (1 - persistence**2)
        nodes, weights = special.roots_hermitenorm(30)
        relative = np.exp(-np.sqrt(max(gap, 0)) * nodes / 2)
        tails = special.stdtr(2 * _NEIGHBOURS, -ratio * relative)
        if 2 * len(squares) * (weights @ tails) / weights.sum() > _LEVEL:
            return []
        text = (
            f"One return is {ratio:.1f} times the size of those around it, too far for normal "
            "errors. The likelihood explains such a return by a burst of volatility and these "
            "bounded moments hardly see it, so the two can differ in persistence and sigma. Use "
            "StochasticVolatility(errors='t')."
        )
        return [Note(text)]


def _zero_notes(zeros: int, count: int, label: str) -> list[Note]:
    if count - zeros < _FEWEST_RETURNS:
        raise ValueError(
            f"Only {count - zeros} of the {count} returns differ from zero, too few for "
            f"{label}. It needs some hundreds; use a longer sample or longer intervals."
        )
    if not zeros:
        return []
    text = (
        f"{zeros} of the {count} returns ({zeros / count:.1%}) are exactly zero, as on holidays "
        "or with stale prices. The model cannot produce them, so they count as missing."
    )
    if zeros <= _MANY_ZEROS * count:
        return [Note(text)]
    text += " If prices are rounded, that overstates the variance; use longer intervals."
    return [Note(text, EstimationWarning)]


def _hermite(values: Array) -> Array:
    """The expansions of functions given at `_STATES`, along the last axis."""
    return (values * _POLYNOMIALS[0]) @ _POLYNOMIALS.T


def _times(values: Array, expansion: Array) -> Array:
    """The expansion of a function given at `_STATES` times one given by its expansion."""
    product = values * (expansion @ _POLYNOMIALS)
    return (product.reshape(-1, _DEGREES) @ _POLYNOMIALS.T).reshape(product.shape)


def _geometric(ratio: Array) -> Array:
    return ratio / (1 - ratio)


def _product_covariance(
    single: Array, double: Array, persistence: float, past: Array, decays: Array, nobs: int
) -> Array:
    """The long-run covariance of the products g_a(t) S_i(t), with axes (a, i, a, i).

    S_i(t) = (1 − d) Σ_k d^(k−1) g_b(t − k), with d = `decays[i]` and b = `past[i]`.

    Given the state the returns are independent, so every moment is an integral of functions of
    the state at up to four dates. The Hermite polynomial of degree j has autocorrelation ρ^(jk)
    at lag k (Mehler's formula), so each sum over dates is a geometric series.

    `single` (a, states) is the mean of each g_a given the state, and `double`
    (a, a, states) that of each product of two at one date.
    """
    rho, gain = persistence ** np.arange(_DEGREES), (1 - decays) / decays
    now, both = _hermite(single), _hermite(double)
    carried = _geometric(np.outer(decays, rho))
    # The means of S_i(t), and of S_i(t) S_j(t), given the state at t.
    sums = gain[:, None] * carried * now[past]
    mixed = gain[:, None] * _times(single[past], sums[:, None])
    tied = np.outer(gain, gain)[..., None] * both[np.ix_(past, past)]
    pairs = _geometric(np.outer(decays, decays)[..., None] * rho)
    pairs = pairs * (tied + mixed + mixed.swapaxes(0, 1))
    means = now @ sums.T
    same_date = np.einsum("ack,ijk->aicj", both, pairs, optimize=True)
    same_date -= np.multiply.outer(means, means)
    # No memory outlasts the sample, which keeps the sum finite at a unit root.
    forgetting = np.r_[0.0, _geometric(rho[1:] * (1 - 2 / nobs))]
    # A later product's own past date lies before, at or after the date of the earlier one.
    before = _times(single[:, None, None], pairs)
    at = _times(double[:, None, past], sums[:, None])
    after = _times(single[past], (forgetting * _times(single[:, None], sums))[:, :, None])
    later = (carried * (before + gain[:, None] * (at + after))) @ now.T
    overlap = now @ (sums * (1 + carried)).T
    later = later.swapaxes(2, 3) - np.multiply.outer(means, overlap)
    return same_date + later + later.transpose(2, 3, 0, 1)
