"""What a family predicts: each observation given its past, the next dates, a hidden volatility."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import Inverted, Mixed, smooth_quantiles

#: A 2.5% quantile of so many paths has a standard error of 0.013 standard deviations.
PATHS = 40_000

#: For one column: the distribution at each date, given the past and the later columns, and the
#: values to take it at. Those are the data, less any shift that the distribution leaves out.
Conditional = tuple[Any, Array]


def gaussian_conditionals(errors: Array, covariance: Array) -> list[Conditional]:
    """For errors (n, d) of mean zero, with one covariance or one for each row."""
    root = np.linalg.cholesky(covariance[..., ::-1, ::-1])
    scales = np.diagonal(root, axis1=-2, axis2=-1) * np.ones_like(errors)
    own = np.linalg.solve(root, errors[:, ::-1, None])[..., 0] * scales
    return [(stats.norm(0, s), e) for s, e in zip(scales.T[::-1], own.T[::-1])]


class Forecast(NamedTuple):
    """The `mean` has shape (steps, columns), and `ppf(levels)` has the levels after those."""

    mean: Array
    ppf: Callable[[Array], Array]

    @classmethod
    def normal(cls, mean: Array, variance: Array) -> "Forecast":
        return cls(mean, stats.norm(mean[..., None], np.sqrt(variance)[..., None]).ppf)

    @classmethod
    def inverted(
        cls, mean: Array, centres: Array, cf: Callable, variance: Any = None, taper: bool = False
    ) -> "Forecast":
        """`cf(step, column, tau)` is that of the value less its centre."""

        def quantiles(place: tuple[int, ...], levels: Array) -> Array:
            own, centre, found = partial(cf, *place), float(centres[place]), None
            if variance is not None:
                shift, deviation = float(mean[place]) - centre, variance[place] ** 0.5
                found = smooth_quantiles(own, shift, deviation, levels, taper)
            return centre + (Mixed([(1.0, Inverted(own))]).ppf(levels) if found is None else found)

        def ppf(levels: Array) -> Array:
            values = [quantiles(place, levels) for place in np.ndindex(mean.shape)]
            return np.reshape(values, (*mean.shape, -1))

        return cls(mean, ppf)


class Filter(ABC):
    """What the returns up to each date say of a hidden volatility, and of the next return."""

    #: One for each row, NaN where it is unknown. Its variance is the volatility squared × `dt`.
    returns: Array
    dt: Any = 1.0
    #: Whether it could be computed accurately at these parameters.
    succeeded: bool
    #: The scores of what was estimated beforehand, and each return's influence on that.
    nuisance: Any = None

    @property
    @abstractmethod
    def state(self) -> Array:
        """The mean of the hidden state at each date, given the data up to it."""

    @abstractmethod
    def volatility(self, smoothed: bool) -> Array:
        """Its mean at each date, given the data up to it or else all of them."""

    @abstractmethod
    def band(self, levels: Array) -> Array:
        """Quantiles of the smoothed volatility, shape (dates, levels)."""

    @abstractmethod
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        """As in `inversion`, for the returns that are known, each given those before it."""

    @abstractmethod
    def forecast(self, steps: Array) -> Forecast:
        """That of the series after these intervals."""

    def one_step(self) -> list[Conditional]:
        return [(self, self.returns[~np.isnan(self.returns)])]
