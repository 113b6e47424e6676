"""Stochastic volatility in discrete time, with the log variance observed."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from sm_cgmm.families.data import Transitions
from sm_cgmm.families.predictive import Conditional
from sm_cgmm.families.processes.base import Process
from sm_cgmm.families.processes.gaussian import unit_root_notes
from sm_cgmm.families.processes.regression import Autoregression
from sm_cgmm.numerics import cumulants
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import Mixed
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Parameter, positive

LOG_VARIANCE_PARAMETERS = (
    Parameter("mean"),
    Parameter("persistence", -1.0, 1.0, True),
    positive("sigma"),
)
_LOG_VARIANCE = Autoregression()
_HERMITE, _SHOCKS = special.roots_hermitenorm(3), special.roots_hermitenorm(60)


def _mixed_moment(sigma: float, rho: float, a: int, b: int) -> float:
    """E[(exp(sigma u / 2) e)^a (sigma u)^b].

    The exponential shifts the mean of u, and three Hermite nodes are exact for the rest.
    """
    nodes, weights = _HERMITE
    u = nodes[:, None] + a * sigma / 2
    values = (rho * u + np.sqrt(1 - rho**2) * nodes) ** a * (sigma * u) ** b
    return float(np.exp((a * sigma) ** 2 / 8) * (weights @ values @ weights) / (2 * np.pi))


@dataclass(frozen=True)
class ObservedVolatility(Process):
    r"""Stochastic volatility with leverage, for data with the columns return and log variance.

    .. math::

        r_t = e^{h_t / 2} \varepsilon_t, \qquad
        h_t = \mu + \phi (h_{t-1} - \mu) + \sigma u_t,

    with μ = ``mean``, φ = ``persistence`` and σ = ``sigma``. The standard normal ε and u of the
    same date have the correlation ``rho``. The model has no characteristic function in closed
    form, so it is fitted by `CAMLE`. Jiang and Knight (2010) write α for μ(1 − φ) and β for φ.

    See Also
    --------
    StochasticVolatility : From returns alone.

    References
    ----------
    Jiang, G. J. and Knight, J. L. (2010). ECF estimation of Markov models where the transition
    density is unknown.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.ObservedVolatility()
    >>> family.param_names
    ['mean', 'persistence', 'sigma', 'rho']
    >>> family.simulate([-7, 0.9, 0.3, -0.5], 100, rng=0).shape
    (100, 2)
    """

    parameters = *LOG_VARIANCE_PARAMETERS, Parameter("rho", -1.0, 1.0, open=True)
    dimension = 2

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        mean, persistence, sigma, rho = params
        expected = mean + persistence * (data.state[:, 1] - mean)
        raw = []
        for k in range(1, order + 1):
            own = np.array([_mixed_moment(sigma, rho, k - b, b) for b in range(k + 1)])
            raw.append(own[np.indices([2] * k).sum(axis=0)])
        tensors = [
            tensor * np.exp(np.multiply.outer(expected / 2, k - np.indices([2] * k).sum(axis=0)))
            for k, tensor in enumerate(cumulants.from_moments(raw), 1)
        ]
        tensors[0][:, 1] += expected
        return tensors

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        mean, persistence, sigma, rho = params
        returns, logs = data.outcome.T
        shocks, size = logs - mean - persistence * (data.state[:, 1] - mean), np.exp(logs / 2)
        given = stats.norm(size * rho * shocks / sigma, size * np.sqrt(1 - rho**2))
        return [(given, returns), (stats.norm(0, sigma), shocks)]

    def _marginal(self, params: Array, data: Transitions, column: int) -> Conditional | None:
        if column:
            return None
        mean, persistence, sigma, rho = params
        expected, (shocks, weights) = mean + persistence * (data.state[:, 1] - mean), _SHOCKS
        sizes = np.exp((expected + sigma * shocks[:, None]) / 2)
        parts = map(stats.norm, sizes * rho * shocks[:, None], sizes * np.sqrt(1 - rho**2))
        return Mixed(list(zip(weights / weights.sum(), parts))), data.outcome[:, 0]

    def step(self, params: Array, state: Array, dt: float, rng: Generator) -> Array:
        mean, persistence, sigma, rho = params
        shock, other = rng.standard_normal((2, len(state)))
        logs = mean + persistence * (state[:, 1] - mean) + sigma * shock
        return np.c_[np.exp(logs / 2) * (rho * shock + np.sqrt(1 - rho**2) * other), logs]

    @staticmethod
    def _autoregression(params: Array) -> Array:
        return np.array([params[0] * (1 - params[1]), params[1], params[2]])

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        (const, persistence, sigma), rho = self._autoregression(params), params[3]
        h = _LOG_VARIANCE._path(self._autoregression(params), first[1:], steps, rng)[:, 0]
        shocks = (h - const - persistence * np.r_[first[1], h[:-1]]) / sigma
        noise = rho * shocks + np.sqrt(1 - rho**2) * rng.standard_normal(len(h))
        return np.column_stack([np.exp(h / 2) * noise, h])

    def _first_state(self, params: Array, rng: Generator) -> Array:
        before = rng.normal(params[0], params[2] / np.sqrt(1 - params[1] ** 2))
        return self._path(params, np.array([0.0, before]), np.ones(1), rng)[0]

    def starts(self, data: Transitions) -> list[Array]:
        before, (returns, after) = data.state[:, 1], data.outcome.T
        persistence = np.clip(np.polyfit(before, after, 1)[0], -0.99, 1 - 1 / len(after))
        shocks = after - persistence * before
        rho = np.corrcoef(shocks, returns * np.exp(-after / 2))[0, 1]
        return [np.array([after.mean(), persistence, shocks.std(), np.clip(rho, -0.95, 0.95)])]

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        return unit_root_notes(1 - params[1], nobs)
