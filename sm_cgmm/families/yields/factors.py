"""The factors of a yield curve: how they price bonds, how they move, and where a search starts."""

import functools
import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, optimize

from sm_cgmm.families.processes.square_root import CIR
from sm_cgmm.numerics import riccati
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Parameter, positive

# Speeds of reversion under the pricing measure, with half-lives from 70 years to a month.
_SPEEDS = (0.01, 0.08, 0.25, 0.6, 1.5, 3.5, 8.0)
# So many of their combinations, those that price best, are followed.
_FOLLOWED = 3
# The shares of the way to zero by which a start lifts the lowest value of each fast factor.
_LIFTS = (0.1, 0.5, 0.9, 1.2, 1.6, 2.2, 3.0)
_UNIT = CIR(1.0)
_NO_REVERSION = (
    "The factors do not revert at these parameters, so give a row of yields as initial=."
)


def averages(model: riccati.Coefficients, rate: Array, maturities: Array) -> Array:
    """The terms in (1, x) of the mean of `rate` @ (1, x) over each of the coming maturities."""
    count = model.dimension + 1
    generator = np.zeros((count + 1, count + 1))
    generator[:count, 1:] = np.column_stack([model.drift, rate])
    return linalg.expm(maturities[:, None, None] * generator)[:, :count, -1] / maturities[:, None]


@dataclass(frozen=True)
class Factors(ABC):
    """As many as there are `exact` places among the `maturities`. Yields are in decimals."""

    maturities: tuple[float, ...]
    exact: tuple[int, ...]

    @property
    def count(self) -> int:
        return len(self.exact)

    def _numbered(self, name: str, *places: int) -> str:
        return name + "".join(str(place + 1) for place in places) * (self.count > 1)

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]: ...

    @abstractmethod
    def loadings(self, params: Array, maturities: tuple[float, ...]) -> Array:
        """The terms in (1, x) of the yield at each maturity."""

    @abstractmethod
    def dynamics(self, params: Array) -> riccati.Coefficients:
        """Under the real measure."""

    @abstractmethod
    def transition(
        self, params: Array, before: Array, dt: Array, shift: Any
    ) -> tuple[Array, Array]:
        """The mean (n, factors) and the covariance (n, factors, factors) of the next state."""

    @abstractmethod
    def exponent(self, params: Array, tau: Array, before: Array, dt: Array, shift: Any) -> Array:
        """log E exp(iτ'(x − mean)), for frequencies (n or 1, k, factors)."""

    @abstractmethod
    def path(self, params: Array, first: Array | None, steps: Array, rng: Generator) -> Array:
        """The `first` state, by default a stationary one, and those after each step."""

    @abstractmethod
    def starts(self, yields: Array, steps: Array) -> list[Array]: ...

    @abstractmethod
    def canonical(self, params: Array) -> Array:
        """In the order of the speeds under the pricing measure."""

    def shift(self, states: Array) -> Array:
        """What the variance of a transition adds to its state, in a sample of these `states`."""
        return np.zeros(self.count)

    def inverted(self, params: Array, yields: Array) -> tuple[Array, Array, float]:
        """The factors, the pricing errors, and the logarithm of the inversion's Jacobian."""
        terms, exact = self.loadings(params, self.maturities), list(self.exact)
        sign, size = np.linalg.slogdet(terms[exact, 1:])
        inverse = np.linalg.inv(terms[exact, 1:]) if abs(sign) == 1 else terms[exact, 1:] * np.nan
        states = (yields[:, exact] - terms[exact, 0]) @ inverse.T
        return states, yields - terms[:, 0] - states @ terms[:, 1:].T, -size

    def _error(self, params: Array, yields: Array) -> float:
        errors = np.delete(self.inverted(params, yields)[1], self.exact, axis=1)
        return float(np.sqrt(np.nanmean(errors**2)))


@functools.lru_cache(maxsize=32)
def _chain(speeds: tuple[float, ...], maturities: tuple[float, ...]) -> tuple[Array, Array]:
    """A short rate reverts to the next factor, and so on to the slowest, whose drift is 1.

    Unlike a sum of factors, this stays well posed as speeds meet or reach zero. It returns the
    terms in (1, x), and for each maturity the matrix whose product with the variance is convexity.
    """
    count, times = len(speeds), np.array(maturities)
    # The loadings b of a log price solve b′ = e₁ + M b, and so do their products.
    pull = np.diag(speeds[:0:-1], -1) - np.diag(speeds[::-1])
    linear = np.zeros((count + 1, count + 1))
    linear[1, 0], linear[1:, 1:] = 1, pull
    size, identity = (count + 1) ** 2, np.eye(count + 1)
    generator = np.zeros((size + 1, size + 1))
    generator[:-1, :-1], generator[0, -1] = np.kron(linear, identity) + np.kron(identity, linear), 1
    flows = linalg.expm(times[:, None, None] * generator) / times[:, None, None]
    now, summed = (flows[:, :-1, j].reshape(len(times), count + 1, -1) for j in (0, -1))
    return np.column_stack([summed[:, 0, -1], now[:, 0, 1:]]), summed[:, 1:, 1:] / 2


class GaussianFactors(Factors):
    """The canonical form of Joslin, Singleton and Zhu (2011), whose state is the exact yields."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        name, each = self._numbered, range(self.count)
        return (
            *((positive if i else Parameter)(name("kappa_q", i)) for i in each),
            Parameter("const_q"),
            *(Parameter(name("const", i)) for i in each),
            *(Parameter(name("kappa", i, j)) for i in each for j in each),
            *(
                (Parameter if j < i else positive)(name("sigma", i, j))
                for i in each
                for j in each[: i + 1]
            ),
        )

    def _variance(self, params: Array) -> Array:
        root = np.zeros((self.count, self.count))
        root[np.tri(self.count, dtype=bool)] = params[(self.count + 1) ** 2 : -1]
        return root @ root.T

    def loadings(self, params: Array, maturities: tuple[float, ...]) -> Array:
        count, own = self.count, tuple(self.maturities[place] for place in self.exact)
        terms, convexity = _chain(tuple(params[:count]), own + maturities)
        if not (np.isfinite(terms).all() and np.linalg.det(terms[:count, 1:])):
            return np.full((len(maturities), count + 1), np.nan)
        inverse = np.linalg.inv(terms[:count, 1:])
        variance = inverse @ self._variance(params) @ inverse.T
        constants = params[count] * terms[:, 0] - np.sum(convexity * variance, axis=(1, 2))
        slopes = terms[count:, 1:] @ inverse
        return np.column_stack([constants[count:] - slopes @ constants[:count], slopes])

    def dynamics(self, params: Array) -> riccati.Coefficients:
        count = self.count
        drift = params[count + 1 : (count + 1) ** 2].reshape(count + 1, count)
        variance = np.zeros((count + 1, count, count))
        variance[0] = self._variance(params)
        return riccati.Coefficients(np.vstack([drift[0], -drift[1:].T]), variance)

    def transition(
        self, params: Array, before: Array, dt: Array, shift: Any
    ) -> tuple[Array, Array]:
        mean, covariance = riccati.mean_and_covariance(
            self.dynamics(params), before, dt, np.ones(self.count)
        )
        return mean, covariance[:1] if np.ptp(dt) == 0 else covariance

    def exponent(self, params: Array, tau: Array, before: Array, dt: Array, shift: Any) -> Array:
        return -np.sum(tau @ self.transition(params, before, dt, shift)[1] * tau, axis=-1) / 2 + 0j

    def path(self, params: Array, first: Array | None, steps: Array, rng: Generator) -> Array:
        model, count = self.dynamics(params), self.count
        if first is None:
            if np.linalg.eigvals(model.drift[1:]).real.max() >= 0:
                raise ValueError(_NO_REVERSION)
            spread = linalg.solve_continuous_lyapunov(model.drift[1:].T, -model.variance[0])
            mean = -np.linalg.solve(model.drift[1:].T, model.drift[0])
            first = rng.multivariate_normal(mean, spread)
        states, laws = [first], {}
        for dt in np.unique(steps):
            mean, covariance = self.transition(
                params, np.eye(count + 1, count, -1), np.full(count + 1, dt), 0.0
            )
            laws[dt] = mean[0], mean[1:] - mean[0], np.linalg.cholesky(covariance[0])
        for dt, noise in zip(steps, rng.standard_normal((len(steps), count))):
            constant, slopes, root = laws[dt]
            states.append(constant + states[-1] @ slopes + root @ noise)
        return np.array(states)

    def starts(self, yields: Array, steps: Array) -> list[Array]:
        """A vector autoregression, and the pricing parameters that fit the other yields best."""
        count, exact, dt = self.count, yields[:, self.exact], np.median(steps)
        design = np.column_stack([np.ones(len(steps)), exact[:-1]])
        flow = np.eye(count + 1)
        flow[:, 1:] = np.linalg.lstsq(design, exact[1:], rcond=None)[0]
        shocks, drift = exact[1:] - design @ flow[:, 1:], linalg.logm(flow).real[:, 1:] / dt
        half = linalg.expm(-drift[1:] * dt / 2)
        root = np.linalg.cholesky(half.T @ shocks.T @ shocks @ half / len(steps) / dt)
        rest = np.r_[drift[0], -drift[1:].T.ravel(), root[np.tril_indices(count)], 0.0]

        def errors(speeds: Array) -> tuple[Array, float]:
            """With the best drift, in which they are linear."""
            low, high = (self.inverted(np.r_[speeds, c, rest], yields)[1] for c in (0.0, 1.0))
            low, slope = low[~np.isnan(yields)], (high - low)[~np.isnan(yields)]
            best = -(low @ slope) / (slope @ slope)
            return np.nan_to_num(low + best * slope, nan=1.0) * 1e4, best

        grid = sorted(
            itertools.combinations(_SPEEDS, count),
            key=lambda s: np.sum(errors(np.array(s))[0] ** 2),
        )
        bounds = np.r_[-0.3, np.full(count - 1, 1e-3)], 100.0
        found = [
            optimize.least_squares(
                lambda s: errors(s)[0], start, bounds=bounds, x_scale="jac", ftol=1e-5
            )
            for start in grid[:_FOLLOWED]
        ]
        speeds = np.sort(min(found, key=lambda each: each.cost).x)
        start = np.r_[speeds, errors(speeds)[1], rest]
        return [np.r_[start[:-1], self._error(start, yields)]]

    def canonical(self, params: Array) -> Array:
        speeds = params[: self.count]
        if (np.diff(speeds) >= 0).all():
            return params
        drift = params[self.count] * speeds.min() / speeds[0]
        return np.r_[np.sort(speeds), drift, params[self.count + 1 :]]


@functools.lru_cache(maxsize=32)
def _square_root_bond(
    drift: float, speed: float, sigma: float, maturities: tuple[float, ...]
) -> Array:
    """The yield's two terms, from the transform of the factor's integral at the frequency i."""
    variance, times = np.zeros((3, 2, 2)), np.array(maturities)
    variance[2, 1, 1] = sigma**2
    model = riccati.Coefficients(np.array([[0, drift], [0, 0], [1, -speed]]), variance)
    constant, slope = riccati.level_exponent(model, np.tile([1j, 0], (len(times), 1)), times)
    return -np.column_stack([constant.real, slope[:, 1].real]) / times[:, None]


class SquareRootFactors(Factors):
    """Independent CIR processes that add up to the short rate (Chen and Scott 1993)."""

    def shift(self, states: Array) -> Array:
        """Nothing, unless a factor is negative. A variance near zero would then trap the search."""
        return -2 * np.minimum(states.min(axis=0), 0)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = Parameter("kappa"), positive("const"), positive("sigma"), Parameter("kappa_q")
        each = range(self.count)
        return tuple(p._replace(name=self._numbered(p.name, i)) for i in each for p in own)

    @staticmethod
    def each(params: Array) -> Array:
        return params[:-1].reshape(-1, 4)

    def processes(self, params: Array) -> Array:
        """The parameters of each factor as a `CIR`."""
        kappa, const, sigma, _ = self.each(params).T
        return np.column_stack([kappa, const / kappa, sigma])

    def loadings(self, params: Array, maturities: tuple[float, ...]) -> Array:
        terms = np.array(
            [_square_root_bond(c, q, s, maturities) for _, c, s, q in self.each(params)]
        )
        return np.column_stack([terms[..., 0].sum(axis=0), *terms[..., 1]])

    def dynamics(self, params: Array) -> riccati.Coefficients:
        kappa, const, sigma, _ = self.each(params).T
        variance = np.array([0 * np.diag(sigma), *map(np.diag, np.diag(sigma**2))])
        return riccati.Coefficients(np.vstack([const, -np.diag(kappa)]), variance)

    def _law(self, params: Array, dt: Array) -> tuple[Any, ...]:
        return _UNIT._law(self.processes(params).T, dt[: 1 if np.ptp(dt) == 0 else None, None])

    def transition(
        self, params: Array, before: Array, dt: Array, shift: Any
    ) -> tuple[Array, Array]:
        slope, shape, scale = self._law(params, dt)
        variances = scale * (shape * scale + 2 * slope * (before + shift))
        return shape * scale + slope * before, variances[..., None] * np.eye(self.count)

    def exponent(self, params: Array, tau: Array, before: Array, dt: Array, shift: Any) -> Array:
        slope, shape, scale = self._law(params, dt)
        z, carried = 1j * tau * scale[:, None], (slope * (before + shift) / scale)[:, None]
        return np.sum(carried * z**2 / (1 - z) - shape * (np.log1p(-z) + z), axis=-1)

    def path(self, params: Array, first: Array | None, steps: Array, rng: Generator) -> Array:
        each = self.processes(params)
        if first is None:
            if each[:, 0].min() <= 0:
                raise ValueError(_NO_REVERSION)
            first = np.concatenate([_UNIT._first_state(own, rng) for own in each])
        paths = [_UNIT._path(own, np.maximum([x], 0), steps, rng) for own, x in zip(each, first)]
        return np.vstack([first, np.hstack(paths)])

    def starts(self, yields: Array, steps: Array) -> list[Array]:
        """The speeds of Gaussian factors, with the fast factors lifted less or more above zero."""
        gaussian = GaussianFactors(self.maturities, self.exact).starts(yields, steps)[0]
        speeds, drift, starts = gaussian[: self.count], gaussian[self.count], []
        if self.count > 2:
            # Independent factors of one speed cannot be told apart.
            middle = np.sqrt(speeds[1] * speeds[2])
            speeds[1:] = min(speeds[1], middle / 2), max(speeds[2], 2 * middle)
        for share in _LIFTS if self.count > 1 else _LIFTS[:1]:
            start = np.r_[np.ravel([(0.1, drift * (q == speeds[0]), 0.01, q) for q in speeds]), 0.0]
            each = self.each(start)
            lifts = -share * np.minimum(self.inverted(start, yields)[0][:, 1:].min(axis=0), 0)
            drifts = np.r_[drift - speeds[0] * lifts.sum(), speeds[1:] * lifts]
            each[:, 1] = np.maximum(drifts, 1e-4)
            starts.append(self._completed(start, yields, steps))
        return starts

    def lifted(self, params: Array, yields: Array, steps: Array) -> Array:
        """A start with each negative factor raised by its shift, at the cost of the highest."""
        states, start = self.inverted(params, yields)[0], params.copy()
        lifts, each = self.shift(states), self.each(start)
        lifts[states.min(axis=0).argmax()] -= lifts.sum()
        each[:, 1] = np.maximum(each[:, 1] + each[:, 3] * lifts, 1e-4)
        return self._completed(start, yields, steps)

    def _completed(self, start: Array, yields: Array, steps: Array) -> Array:
        """With the real speeds and the volatilities by least squares, and the pricing error."""
        states, each = self.inverted(start, yields)[0], self.each(start)
        changes = np.diff(states, axis=0) - each[:, 1] * steps[:, None]
        pulls = states[:-1] * steps[:, None]
        sizes = pulls + (self.shift(states) + 0.01 * states.std(axis=0)) * steps[:, None]
        each[:, 0] = -np.sum(pulls * changes / sizes, axis=0) / np.sum(pulls**2 / sizes, axis=0)
        each[:, 2] = np.sqrt(np.mean((changes + each[:, 0] * pulls) ** 2 / sizes, axis=0))
        return np.r_[start[:-1], self._error(start, yields)]

    def canonical(self, params: Array) -> Array:
        each = self.each(params)
        if (np.diff(each[:, 3]) >= 0).all():
            return params
        return np.r_[each[each[:, 3].argsort()].ravel(), params[-1]]
