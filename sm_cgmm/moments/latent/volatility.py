"""Moments of stochastic volatility: bounded functions of a return times those of its past."""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from sm_cgmm.core.arrays import Array, row_products
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.families.latent.volatility import StochasticVolatility
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.indexed import Indexed
from sm_cgmm.moments.latent import hidden_chain
from sm_cgmm.moments.products import Products

# The weights of longer lags add up to less than this.
_NEGLIGIBLE = 1e-7


class LagSums(NamedTuple):
    """Which functions of the returns are used, and how their lags are summed."""

    #: The function with width s is exp(−s²r²/2), the mean of cos τr over τ ~ N(0, s²).
    widths: Array
    #: The places of the widths whose functions enter the products.
    paired: Array
    decays: Array
    #: The dates that a HAC covariance of the rows must span at the least.
    overlap: int


class VolatilityMoments(Moments, Indexed):
    """Each function g_a(r_t), and its products with geometric averages of past g_b(r).

    `returns` has a place for every date, and NaN where a return is not to be used. Such a
    date has g = 0, and the model's means allow for it.
    """

    has_model_operator = True
    index_dimension = 1

    def __init__(
        self,
        family: StochasticVolatility,
        parameters: tuple[Parameter, ...],
        returns: Array,
        layout: LagSums,
        start: Array,
    ) -> None:
        self.family, self.parameters, self.layout = family, parameters, layout
        self.overlap = layout.overlap
        self._centre = hidden_chain.hermite_coefficients(self._given_state(start))[:, 0]
        self._past = np.tile(layout.paired, len(layout.decays))
        self._decays = np.repeat(layout.decays, len(layout.paired))
        self.products = Products(len(layout.widths) + len(layout.paired) * len(self._past))
        # A sample holds few independent values of a long sum, whose mean is then far from normal.
        by_decay = np.tile(np.sqrt(1 - self._decays), len(layout.paired))
        self.test_root = np.r_[np.ones(len(layout.widths)), by_decay]
        self._scale = np.ones(self.size)
        self._take(returns)
        self._scale = np.diag(self.model_operator(start)) ** -0.5

    def _take(self, returns: Array) -> None:
        from scipy import signal

        widths, paired, decays, _ = self.layout
        self._used = used = ~np.isnan(returns)
        self.values, self.nobs = returns[used], int(used.sum())
        self.positions = np.flatnonzero(used)
        waves = np.zeros((len(returns), len(widths)))
        waves[used] = np.exp(-(np.outer(self.values, widths) ** 2) / 2) - self._centre
        past = [signal.lfilter([0, 1 - d], [1, -d], waves[:, paired], axis=0) for d in decays]
        self._rows = np.hstack([waves, row_products(waves[:, paired], np.hstack(past))])[used]
        self._empirical = self._rows.mean(axis=0)
        reach = min(int(np.log(_NEGLIGIBLE) / np.log(decays.max())), len(used) - 1)
        self._lags = np.arange(1, reach + 1)
        counts = fft.irfft(np.abs(fft.rfft(used, 2 * len(used))) ** 2)[self._lags].round()
        weights = (1 - decays[:, None]) * decays[:, None] ** (self._lags - 1)
        self._lag_weights = np.repeat(weights * counts / self.nobs, len(paired), axis=0)

    def on_returns(self, returns: Array) -> Self:
        """A copy on another series with as many dates, and the same ones left out."""
        result = copy.copy(self)
        result._take(np.where(self._used, returns, np.nan))
        return result

    @property
    def length(self) -> int:
        """The number of dates, used or not."""
        return len(self._used)

    def _given_state(self, params: Array, widths: Array | None = None) -> Array:
        widths = self.layout.widths if widths is None else widths
        variances, weights = self.family._variances(params, hidden_chain.STATES)
        return (1 + np.multiply.outer(widths**2, variances)) ** -0.5 @ weights

    def expected(self, params: Array) -> Array:
        now = hidden_chain.hermite_coefficients(self._given_state(params) - self._centre[:, None])
        rho = hidden_chain.eigenvalues(params[1])
        powers = np.cumprod(np.broadcast_to(rho, (len(self._lags), len(rho))), axis=0)
        sums = (self._lag_weights @ powers) * now[self._past]
        return np.r_[now[:, 0], (now[self.layout.paired] @ sums.T).ravel()]

    def residuals(self, params: Array) -> Array:
        return (self._rows - self.expected(params)) * self._scale

    def mean(self, params: Array) -> Array:
        return (self._empirical - self.expected(params)) * self._scale

    def model_operator(self, params: Array) -> Array:
        widths, centre, share = self.layout.widths, self._centre, self.nobs / self.length
        raw = self._given_state(params)
        squares = self._given_state(params, np.hypot.outer(widths, widths))
        crossed = centre[:, None, None] * raw
        squares += np.outer(centre, centre)[..., None] - crossed - crossed.swapaxes(0, 1)
        # A function alone is its product with the average of a constant, which comes last.
        single = np.vstack([share * (raw - centre[:, None]), np.ones(raw.shape[1])])
        double = np.empty((len(single), *single.shape))
        double[:-1, :-1], double[-1], double[:, -1] = share * squares, single, single
        covariance = hidden_chain.long_run_covariance(
            single,
            double,
            params[1],
            np.r_[self._past, len(widths)],
            np.r_[self._decays, 0.5],
            self.length,
        )
        places = np.arange(covariance[0, 0].size).reshape(covariance.shape[:2])
        order = np.r_[places[:-1, -1], places[self.layout.paired, :-1].ravel()]
        operator = covariance.reshape(places.size, -1)[np.ix_(order, order)] / share
        return operator * np.outer(self._scale, self._scale)

    def error_factors(self, params: Array) -> Array:
        """That of the mean is proportional to 1 / (1 − persistence), whose estimate is too low.

        The bias of the persistence is that of an autoregression (Kendall 1954).
        """
        reversion, factors = 1 - params[1], np.ones(len(params))
        factors[0] = reversion / max(reversion - (1 + 3 * params[1]) / self.length, reversion / 2)
        return factors

    def cf(self, tau: Array, params: Array) -> Array:
        """The characteristic function of one return, at (k, 1) frequencies."""
        variances, weights = self.family._variances(params, hidden_chain.STATES)
        given_state = np.exp(-np.multiply.outer(tau[:, 0] ** 2, variances) / 2) @ weights
        return hidden_chain.hermite_coefficients(given_state)[:, 0] + 0j

    def evaluate(self, params: Array, tau: Array) -> Array:
        return np.exp(1j * np.outer(self.values, tau)) - self.cf(tau, params)

    def index_path(self, count: int) -> tuple[Array, Array]:
        tau = np.linspace(0, self.layout.widths.max(), count + 1)[1:]
        return tau, tau[:, None]
