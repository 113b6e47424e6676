"""Gaussian ARMA processes, and moving averages of errors from any law."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator
from scipy import linalg, stats

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.data import mean_notes
from sm_cgmm.families.latent.base import Stationary
from sm_cgmm.families.laws.base import Distribution, check_scalar_law
from sm_cgmm.families.laws.normal import Normal
from sm_cgmm.families.predictive import Conditional, Forecast
from sm_cgmm.families.processes.regression import LocationRegression
from sm_cgmm.numerics import checks, scaling
from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.notes import Note, silenced
from sm_cgmm.numerics.parameters import Parameter, positive

# After so many times the slowest decay, an autocovariance is rounding error.
_FORGOTTEN = 30


def _largest_root(polynomial: Array) -> float:
    return float(np.abs(np.roots(polynomial)).max(initial=0))


def _inside_unit_circle(polynomial: Array) -> Array:
    """A lag polynomial whose inverse roots are shrunk to at most 0.95."""
    shrink = min(0.95 / max(_largest_root(polynomial), 0.5), 1)
    return polynomial * shrink ** np.arange(len(polynomial))


def _arma_start(series: Array, p: int, q: int) -> tuple[Array, Array]:
    """Stationary and invertible lag polynomials by Hannan and Rissanen's regressions."""
    from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen

    ar, ma = np.eye(p + 1)[0], np.eye(q + 1)[0]
    if p + q and len(series) > 40 + 6 * (p + q):
        with silenced():
            found = hannan_rissanen(series / series.std(), p, q, unbiased=False)[0]
        ar[1:], ma[1:] = -found.ar_params, found.ma_params
    return _inside_unit_circle(ar), _inside_unit_circle(ma)


def _coefficients(prefix: str, order: int, bounded: bool) -> list[Parameter]:
    limits = (-1.0, 1.0, True) if bounded and order == 1 else ()
    return [Parameter(f"{prefix}.L{lag}", *limits) for lag in range(1, order + 1)]


def _real(plain: Array, conjugate: Array) -> Array:
    """From half of Σ Cov(w_j(0), w_l(k)) over all lags k, and the same with conj w_l."""
    plain, conjugate = plain + plain.T, conjugate + conjugate.conj().T
    across = (plain - conjugate).imag
    return np.block([[(conjugate + plain).real, across], [across.T, (conjugate - plain).real]]) / 2


def _lag_weights(count: int, nobs: int) -> Array:
    """The share of the rows that have a partner at each lag, with a half for lag zero."""
    return np.r_[0.5, 1 - np.arange(1, count) / nobs]


class LinearSeries(Stationary):
    """A linear filter of independent errors."""

    _short_memory = _has_operator = True

    def _centred_cf(self, tau: Array, params: Array, centre: float) -> Array:
        return self.characteristic(tau, params) * np.exp(-1j * centre * tau.sum(axis=1))

    @abstractmethod
    def _gaussian_parts(self, params: Array) -> tuple[float, Array, Array, float]:
        """With normal errors: the mean, the two lag polynomials and the variance of the errors."""

    def _kalman_filter(self, params: Array, series: Array) -> tuple[float, Any]:
        """The mean, and statsmodels' filter of the rest."""
        from statsmodels.tsa.statespace.sarimax import SARIMAX

        mean, ar, ma, variance = self._gaussian_parts(params)
        # Its test for a steady state has an absolute tolerance, which small units pass at once.
        model = SARIMAX(series[:, 0] - mean, order=(len(ar) - 1, 0, len(ma) - 1), tolerance=0)
        return mean, model.filter(np.r_[-ar[1:], ma[1:], variance], cov_type="none")

    def one_step(self, params: Array, data: Array) -> list[Conditional]:
        if not self._gaussian:
            return super().one_step(params, data)
        found, present = self._kalman_filter(params, data)[1], ~np.isnan(data[:, 0])
        scales = np.sqrt(found.forecasts_error_cov[0, 0, present])
        return [(stats.norm(0, scales), found.forecasts_error[0, present])]

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        if not self._gaussian:
            return super().forecast(params, past, steps, rng)
        mean, found = self._kalman_filter(params, past)
        ahead = found.get_forecast(len(steps))
        return Forecast.normal(mean + ahead.predicted_mean[:, None], ahead.var_pred_mean[:, None])


@dataclass(frozen=True)
class ARMA(LinearSeries):
    r"""A Gaussian ARMA process, with the parameter names of statsmodels.

    .. math::

        x_t - \mu = \sum_{j=1}^p \phi_j (x_{t-j} - \mu) + \varepsilon_t
        + \sum_{j=1}^q \theta_j \varepsilon_{t-j},

    with μ = ``const``, φ = ``ar.L1``, ..., θ = ``ma.L1``, ... and the error variance
    ``sigma2``. The estimate is stationary and invertible. It serves as a check on the method,
    and comes close to exact maximum likelihood in statsmodels' ARIMA.

    Parameters
    ----------
    p, q : int
        The autoregressive and moving-average orders.
    trend : {"n", "c"}, default "n"
        With "c" the mean ``const`` is estimated and comes first; otherwise it is zero.

    See Also
    --------
    Autoregression, MovingAverage

    References
    ----------
    Knight, J. L. and Yu, J. (2002). Empirical characteristic function in time series
    estimation.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.ARMA(1, 1)
    >>> family.param_names
    ['ar.L1', 'ma.L1', 'sigma2']
    >>> family.simulate([0.5, 0.3, 1], 100, rng=0).shape
    (100,)
    """

    p: int
    q: int
    trend: str = "n"
    _gaussian = True

    def __post_init__(self) -> None:
        checks.whole_number("p", self.p, 0)
        checks.whole_number("q", self.q, 0)
        object.__setattr__(self, "trend", checks.choose("trend", self.trend, ("n", "c")))

    @property
    def label(self) -> str:
        return f"ARMA({self.p}, {self.q})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        lags = *_coefficients("ar", self.p, True), *_coefficients("ma", self.q, True)
        return *[Parameter("const")] * (self.trend == "c"), *lags, positive("sigma2")

    def _check_data(self, sample: Sample) -> list[Note]:
        notes = super()._check_data(sample)
        return notes + mean_notes(*sample.endog) if self.trend == "n" else notes

    @property
    def _least_lags(self) -> int:
        return self.p + self.q

    @property
    def _default_lags(self) -> int:
        return self.p + self.q + (2 if self.q else 0)

    def _gaussian_parts(self, params: Array) -> tuple[float, Array, Array, float]:
        mean, rest = (params[0], params[1:]) if self.trend == "c" else (0.0, params)
        return mean, np.r_[1, -rest[: self.p]], np.r_[1, rest[self.p : -1]], rest[-1]

    def _packed(self, mean: float, ar: Array, ma: Array, variance: float) -> Array:
        return np.r_[[mean] * (self.trend == "c"), -ar[1:], ma[1:], variance]

    def _checked(self, params: Any) -> Array:
        params = super()._checked(params)
        if _largest_root(self._gaussian_parts(params)[1]) >= 1:
            raise ValueError("The autoregressive coefficients in params are not stationary.")
        return params

    def _long_run_covariance(self, params: Array, points: Array, centre: float, nobs: int) -> Array:
        from statsmodels.tsa.arima_process import arma_acovf

        (_, ar, ma, variance), dates = self._gaussian_parts(params), np.arange(points.shape[1])
        count = min(int(_FORGOTTEN / (1 - _largest_root(ar))) + self.q, nobs + dates[-1])
        autocovariances = np.pad(variance * arma_acovf(ar, ma, count), (0, 2 * dates[-1]))
        weights = _lag_weights(min(count + dates[-1], nobs), nobs)
        plain, conjugate = np.zeros((2, len(points), len(points)))
        for part in row_blocks(len(weights), plain.size, 1):
            lags = np.arange(part.start, part.stop)[:, None, None] + dates - dates[:, None]
            covariances = points @ autocovariances[np.abs(lags)] @ points.T
            plain += np.tensordot(weights[part], np.expm1(-covariances), 1)
            conjugate += np.tensordot(weights[part], np.expm1(covariances), 1)
        values = self._centred_cf(points, params, centre)
        return _real(plain * np.outer(values, values), conjugate * np.outer(values, values.conj()))

    def characteristic(self, tau: Array, params: Array) -> Array:
        from statsmodels.tsa.arima_process import arma_acovf

        mean, ar, ma, variance = self._gaussian_parts(params)
        if _largest_root(ar) >= 1:
            return np.full(len(tau), np.nan + 0j)
        covariance = variance * linalg.toeplitz(arma_acovf(ar, ma, tau.shape[1]))
        return np.exp(1j * mean * tau.sum(axis=1) - np.sum(tau @ covariance * tau, axis=1) / 2)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        mean, ar, ma, variance = self._gaussian_parts(params)
        burn = int(min(30 / (1 - _largest_root(ar)), 1e6)) + self.q
        return (
            mean
            + scipy.signal.lfilter(ma, ar, rng.normal(0, np.sqrt(variance), nobs + burn))[burn:]
        )

    def starts(self, series: Array) -> list[Array]:
        mean = series.mean()
        ar, ma = _arma_start(series[:, 0], self.p, self.q)
        return [self._packed(mean, ar, ma, scipy.signal.lfilter(ar, ma, series[:, 0] - mean).var())]

    def canonical(self, params: Array) -> Array:
        mean, ar, ma, variance = self._gaussian_parts(params)
        roots = np.roots(ma)
        outside = np.abs(roots) > 1
        if not outside.any():
            return params
        flipped = np.poly(np.where(outside, 1 / roots.conj(), roots)).real
        return self._packed(mean, ar, flipped, variance * np.prod(np.abs(roots[outside]) ** 2))


@dataclass(frozen=True, eq=False)
class MovingAverage(LinearSeries):
    r"""A moving average with independent errors from any distribution.

    .. math::

        x_t = c + \varepsilon_t + \sum_{j=1}^q \theta_j \varepsilon_{t-j},

    with c = ``const`` and θ = ``ma.L1``, ... The search starts from invertible coefficients.
    With errors that are not normal a non-invertible average is a different model; reach it
    through `start_params`.

    Parameters
    ----------
    order : int, default 1
        The number of lagged errors, at least 1.
    errors : distribution from sm_cgmm.families, default Normal()
        Of one variable. Its parameters follow the coefficients, and ``const`` replaces its ``loc``.

    See Also
    --------
    ARMA, Autoregression

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.MovingAverage(1, errors=cg.families.Laplace())
    >>> family.param_names
    ['const', 'ma.L1', 'scale']
    >>> family.simulate([0, 0.5, 1], 100, rng=0).shape
    (100,)
    """

    order: int = 1
    errors: Distribution = field(default_factory=Normal)

    def __post_init__(self) -> None:
        checks.whole_number("order", self.order)
        check_scalar_law("errors", self.errors)

    @cached_property
    def _shifted_errors(self) -> LocationRegression:
        """The constant and the law, which behave as in a regression."""
        return LocationRegression(self.errors, ["const"], 0)

    @property
    def label(self) -> str:
        return f"MA({self.order}) with {self.errors.label} errors"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        const, *own = self._shifted_errors.parameters
        return const, *_coefficients("ma", self.order, False), *own

    @property
    def _ingredients(self) -> list[Distribution]:
        return [self.errors]

    def _long_run_covariance(self, params: Array, points: Array, centre: float, nobs: int) -> Array:
        """Dates more than `order` apart are independent. Two windows lie in one longer window."""
        (count, dates), values = points.shape, self._centred_cf(points, params, centre)
        totals = np.zeros((2, count, count), dtype=complex)
        for lag, weight in enumerate(_lag_weights(dates + self.order, nobs)):
            early, late = np.pad(points, ((0, 0), (0, lag))), np.pad(points, ((0, 0), (lag, 0)))
            for total, sign, means in zip(totals, (1, -1), (values, values.conj())):
                both = (early[:, None] + sign * late).reshape(count**2, -1)
                joint = self._centred_cf(both, params, centre).reshape(count, count)
                total += weight * (joint - np.outer(values, means))
        return _real(*totals)

    @property
    def _gaussian(self) -> bool:  # type: ignore[override]
        return isinstance(self.errors, Normal)

    @property
    def _least_lags(self) -> int:
        return self.order

    @property
    def _default_lags(self) -> int:
        return self.order + 2

    def _parts(self, params: Array) -> tuple[float, Array, Array]:
        law = self._shifted_errors._split(np.r_[params[0], params[self.order + 1 :]])[1]
        return params[0], np.r_[1, params[1 : self.order + 1]], law

    def _gaussian_parts(self, params: Array) -> tuple[float, Array, Array, float]:
        const, ma, law = self._parts(params)
        return const, np.ones(1), ma, law[1] ** 2

    def characteristic(self, tau: Array, params: Array) -> Array:
        const, ma, law = self._parts(params)
        loadings = tau @ linalg.convolution_matrix(ma[::-1], tau.shape[1]).T
        values = self.errors.characteristic(loadings.ravel(), law).reshape(loadings.shape)
        return np.exp(1j * const * tau.sum(axis=1)) * values.prod(axis=1)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        const, ma, law = self._parts(params)
        return const + np.convolve(self.errors.draw(law, nobs + self.order, rng), ma, "valid")

    def starts(self, series: Array) -> list[Array]:
        _, ma = _arma_start(scaling.normal_scores(series)[:, 0], 0, self.order)
        centre = np.median(series)
        errors = scipy.signal.lfilter(np.ones(1), ma, series[:, 0] - centre)
        floor = errors.min() if self.errors.non_negative else 0.0
        starts = []
        for law in self.errors.starts(scaling.thinned(errors - floor)):
            shift, *own = self._shifted_errors._join(np.array([floor]), law, np.ones(1))
            starts.append(np.r_[centre + shift * ma.sum(), ma[1:], own])
        return starts

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        return self.errors.notes(self._parts(params)[2], self._parts(bse)[2], nobs)
