"""The normal distribution, of one variable and of several."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from sm_cgmm.families.laws.base import Distribution
from sm_cgmm.families.predictive import Conditional, gaussian_conditionals
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import Strip
from sm_cgmm.numerics.parameters import Chart, Parameter, positive
from sm_cgmm.numerics.scaling import robust_spread


@dataclass(frozen=True)
class Normal(Distribution):
    r"""The normal distribution.

    Its characteristic function is

    .. math::

        \psi(\tau) = \exp(i\mu\tau - \sigma^2\tau^2 / 2),

    with the mean μ = ``loc`` and the standard deviation σ = ``scale``. The default fit gives
    the sample's mean and standard deviation.

    See Also
    --------
    MultivariateNormal, NormalMixture

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> cg.families.Normal().cf([0.0, 1.0], {"loc": 0, "scale": 1}).real.round(3).tolist()
    [1.0, 0.607]
    """

    parameters = (Parameter("loc"), positive("scale"))

    def characteristic(self, tau: Array, params: Array) -> Array:
        loc, scale = params
        return np.exp(1j * loc * tau - (scale * tau) ** 2 / 2)

    def cumulants(self, params: Array) -> list[float]:
        return [params[0], params[1] ** 2, 0.0, 0.0]

    def frozen(self, params: Array) -> Any:
        return stats.norm(*params)

    def strip(self, params: Array) -> Strip:
        return -np.inf, np.inf

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        return params[0] + params[1] * rng.standard_normal(nobs)

    def starts(self, data: Array) -> list[Array]:
        return [np.array([np.median(data), robust_spread(data)])]


@dataclass(frozen=True)
class MultivariateNormal(Distribution):
    r"""The multivariate normal distribution.

    Its characteristic function is

    .. math::

        \psi(\tau) = \exp(i\tau'\mu - \tau'\Sigma\tau / 2), \qquad
        \Sigma_{jk} = \sigma_j \sigma_k \rho_{jk}.

    The parameters are the means ``loc1``, ``loc2``, ..., then the standard deviations
    ``scale1``, ..., then the correlations ``corr1_2``, ``corr1_3``, ..., ``corr2_3``, ...

    Parameters
    ----------
    dimension : int, default 2
        The number of columns of the data, from 2 to 10.

    See Also
    --------
    Normal, EllipticalStable

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.MultivariateNormal(2)
    >>> family.param_names
    ['loc1', 'loc2', 'scale1', 'scale2', 'corr1_2']
    >>> family.simulate([0, 0, 1, 2, 0.5], 100, rng=0).shape
    (100, 2)
    """

    dimension: int = 2

    def __post_init__(self) -> None:
        if checks.whole_number("dimension", self.dimension, 2) > 10:
            count = self.dimension * (self.dimension + 3) // 2
            raise ValueError(
                f"dimension={self.dimension} has {count} parameters, too many for the nodes to "
                "determine; the limit is 10 columns. Fit groups of columns."
            )

    @property
    def _pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(self.dimension, 1)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        numbers = range(1, self.dimension + 1)
        return (
            *(Parameter(f"loc{j}") for j in numbers),
            *(positive(f"scale{j}") for j in numbers),
            *(Parameter(f"corr{i + 1}_{j + 1}", -1, 1, True) for i, j in zip(*self._pairs)),
        )

    def _parts(self, params: Array) -> tuple[Array, Array, Array]:
        """The locations, the scales and the matrix of correlations."""
        d, count = self.dimension, len(self._pairs[0])
        upper = np.zeros((d, d))
        upper[self._pairs] = params[-count:]
        loc, scale = params[-count - 2 * d : -count].reshape(2, d)
        return loc, scale, np.eye(d) + upper + upper.T

    def _checked(self, params: Any) -> Array:
        params = super()._checked(params)
        if np.linalg.eigvalsh(self._parts(params)[2])[0] <= 0:
            raise ValueError("The correlations in params do not form a positive definite matrix.")
        return params

    def _decay(self, square: Array, params: Array) -> Array:
        return square / 2

    def _radius(self, params: Array, nobs: int, rng: Generator) -> Array:
        return np.ones(nobs)

    def characteristic(self, tau: Array, params: Array) -> Array:
        loc, scale, correlation = self._parts(params)
        square = np.sum((tau * scale) @ correlation * (tau * scale), axis=-1)
        return np.exp(1j * (tau @ loc) - self._decay(square, params))

    def cumulants(self, params: Array) -> list[Any] | None:
        loc, scale, correlation = self._parts(params)
        higher = [np.zeros([self.dimension] * order) for order in (3, 4)]
        return [loc, correlation * np.outer(scale, scale), *higher]

    def one_step(self, params: Array, data: Array) -> list[Conditional]:
        loc, scale, correlation = self._parts(params)
        return gaussian_conditionals(data - loc, correlation * np.outer(scale, scale))

    def _marginal(self, params: Array, data: Array, column: int) -> Conditional:
        loc, scale, _ = self._parts(params)
        return stats.norm(loc[column], scale[column]), data[:, column]

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        loc, scale, correlation = self._parts(params)
        normals = rng.standard_normal((nobs, self.dimension)) @ np.linalg.cholesky(correlation).T
        return loc + scale * normals * self._radius(params, nobs, rng)[:, None]

    def starts(self, data: Array) -> list[Array]:
        ranks = np.corrcoef(stats.rankdata(data, axis=0), rowvar=False)
        spreads = [robust_spread(column) for column in data.T]
        return [np.r_[np.median(data, axis=0), spreads, ranks[self._pairs]]]

    def _chart(self, data: Array) -> Chart | None:
        """Partial correlations, any values of which give a valid matrix."""
        count, total = len(self._pairs[0]), len(self.parameters)
        if count == 1:
            return None

        def to_working(params: Array) -> Array:
            root = np.linalg.cholesky(self._parts(params)[2]).T
            left = 1 - np.cumsum(root**2, axis=0) + root**2
            return np.r_[params[:-count], root[self._pairs] / np.sqrt(left[self._pairs])]

        def to_public(point: Array) -> Array:
            root = np.triu(self._parts(point)[2])
            root[1:] *= np.sqrt(np.cumprod(1 - root**2, axis=0))[:-1]
            return np.r_[point[:-count], (root.T @ root)[self._pairs]]

        return Chart(to_working, to_public, tuple(range(total - count, total)))
