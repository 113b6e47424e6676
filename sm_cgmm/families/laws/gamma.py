"""Laws built from gamma variables: gamma, Laplace, normal-Laplace and variance gamma."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.scaling import robust_spread
from sm_cgmm.core.search.parameters import Chart, Parameter, positive
from sm_cgmm.families.base import Law

#: A mixing law this concentrated leaves a normal one, so the search stops there.
NEARLY_NORMAL = 500.0


def clipped_moments(data: Array) -> tuple[float, float, float, float]:
    """The mean, variance, skewness and excess kurtosis, with wild values pulled in."""
    centre, reach = np.median(data), 12 * robust_spread(data)
    data = data.clip(centre - reach, centre + reach)
    standard = (data - data.mean()) / data.std()
    return data.mean(), data.var(), np.mean(standard**3), np.mean(standard**4) - 3


@dataclass(frozen=True)
class Gamma(Law):
    """The gamma law, with mean ``shape`` × ``scale``."""

    _parameters = positive("shape"), positive("scale")
    _non_negative = (0,)

    def _cf(self, tau: Array, params: Array) -> Array:
        return np.exp(-params[0] * special.log1p(-1j * params[1] * tau))

    def _cumulants(self, params: Array) -> list[float]:
        return [factor * params[0] * params[1] ** k for k, factor in enumerate((1, 1, 2, 6), 1)]

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        return rng.gamma(params[0], params[1], nobs)

    def _starts(self, data: Array) -> list[Array]:
        return [np.array([data.mean() ** 2 / data.var(), data.var() / data.mean()])]

    def _chart(self, data: Array) -> Chart:
        return Chart(lambda p: p * [1, p[0]], lambda p: p / [1, p[0]], (1,))


@dataclass(frozen=True)
class Laplace(Law):
    """The Laplace law, with density exp(−abs(x − ``loc``) / ``scale``) / (2 ``scale``)."""

    _parameters = Parameter("loc"), positive("scale")

    def _cf(self, tau: Array, params: Array) -> Array:
        return np.exp(1j * params[0] * tau) / (1 + (params[1] * tau) ** 2)

    def _cumulants(self, params: Array) -> list[float]:
        return [params[0], 2 * params[1] ** 2, 0.0, 12 * params[1] ** 4]

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        return rng.laplace(params[0], params[1], nobs)

    def _starts(self, data: Array) -> list[Array]:
        return [np.array([np.median(data), robust_spread(data)])]


@dataclass(frozen=True)
class NormalLaplace(Law):
    """A normal variable (``loc``, ``scale``) plus a Laplace one of scale ``laplace_scale``."""

    _parameters = Parameter("loc"), positive("scale"), positive("laplace_scale")

    def _cf(self, tau: Array, params: Array) -> Array:
        loc, scale, laplace_scale = params
        return np.exp(1j * loc * tau - (scale * tau) ** 2 / 2) / (1 + (laplace_scale * tau) ** 2)

    def _cumulants(self, params: Array) -> list[float]:
        return [params[0], params[1] ** 2 + 2 * params[2] ** 2, 0.0, 12 * params[2] ** 4]

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        return rng.normal(params[0], params[1], nobs) + rng.laplace(0, params[2], nobs)

    def _starts(self, data: Array) -> list[Array]:
        mean, variance, _, kurtosis = clipped_moments(data)
        share = np.sqrt(np.clip(kurtosis / 3, 0.1, 0.7))
        return [np.array([mean, np.sqrt(variance * (1 - share)), np.sqrt(variance * share / 2)])]


@dataclass(frozen=True)
class VarianceGamma(Law):
    """``loc`` + ``skew`` G + √G Z, with G gamma(``shape``, ``scale``) and Z standard normal.

    Parameters
    ----------
    symmetric : bool, default True
        Whether to leave out ``skew``. The variance is then ``shape`` × ``scale``.
    """

    symmetric: bool = True

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        names = Parameter("loc"), positive("shape", NEARLY_NORMAL), positive("scale")
        return names if self.symmetric else (*names, Parameter("skew"))

    def _cf(self, tau: Array, params: Array) -> Array:
        loc, shape, scale, skew = (*params, 0.0)[:4]
        return np.exp(1j * loc * tau - shape * special.log1p(scale * tau * (tau / 2 - 1j * skew)))

    def _cumulants(self, params: Array) -> list[float]:
        loc, shape, scale, skew = (*params, 0.0)[:4]
        first, second, third, fourth = Gamma()._cumulants(np.array([shape, scale]))
        return [
            loc + skew * first,
            first + skew**2 * second,
            3 * skew * second + skew**3 * third,
            3 * second + 6 * skew**2 * third + skew**4 * fourth,
        ]

    def _draw(self, params: Array, nobs: int, rng: np.random.Generator) -> Array:
        loc, shape, scale, skew = (*params, 0.0)[:4]
        variance = rng.gamma(shape, scale, nobs)
        return loc + skew * variance + np.sqrt(variance) * rng.standard_normal(nobs)

    def _starts(self, data: Array) -> list[Array]:
        mean, variance, skewness, kurtosis = clipped_moments(data)
        shape = 3 / np.clip(kurtosis, 0.3, 6)
        if self.symmetric:
            return [np.array([np.median(data), shape, variance / shape])]
        tilt = np.clip(skewness * shape / 3, -0.5, 0.5) * np.sqrt(variance)
        return [np.array([mean - tilt, shape, variance / shape, tilt / variance])]

    def _chart(self, data: Array) -> Chart:
        """The mean of G in place of its scale."""

        def rescaled(params: Array, power: int) -> Array:
            result = params.copy()
            result[2] *= params[1] ** power
            return result

        return Chart(lambda p: rescaled(p, 1), lambda p: rescaled(p, -1), (2,))
