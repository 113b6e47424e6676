"""Stable distributions: of one variable, and elliptical ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.families.laws.base import Distribution
from sm_cgmm.families.laws.normal import MultivariateNormal
from sm_cgmm.families.predictive import Conditional
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.fourier import unit_waves
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, positive
from sm_cgmm.numerics.scaling import median, robust_spread

_INDEX = Parameter("alpha", 0.05, 2.0)


def _tangent(index: float) -> float:
    """tan(π index / 2), accurate near its pole at 1 and exactly zero at 2."""
    return 0.0 if index == 2 else 1 / math.tan(math.pi * (1 - index) / 2)


def _s0_less_s1(index: float, skew: float, scale: float) -> float:
    if index == 1:
        return skew * scale * 2 / math.pi * math.log(scale)
    return skew * scale * _tangent(index)


def _shift_location(params: Array, sign: int) -> Array:
    index, skew, loc, scale = params.tolist()
    return np.array([index, skew, loc + sign * _s0_less_s1(index, skew, scale), scale])


def _s0_function(tau: Array, index: Any, tilt: Any, loc: Any, scale: Any) -> Array:
    """ψ in S0, where `tilt` is β tan(πα / 2). The parameters are numbers or columns."""
    scaled = scale * tau
    log_size = np.log(np.abs(scaled) + 1e-300)
    drift = tilt * np.expm1((index - 1) * log_size)
    return np.exp(1j * (loc * tau + drift * scaled) - np.exp(index * log_size))


def _standard_stable(index: float, skew: float, nobs: int, rng: Generator) -> Array:
    """Draws in S1 with unit scale, by the method of Chambers, Mallows and Stuck (1976)."""
    angle, waiting = np.pi * (rng.random(nobs) - 0.5), rng.standard_exponential(nobs)
    if index == 1:
        lever = np.pi / 2 + skew * angle
        logarithm = np.log(np.pi / 2 * waiting * np.cos(angle) / lever)
        return 2 / np.pi * (lever * np.tan(angle) - skew * logarithm)
    tilt = skew * _tangent(index)
    turned = index * angle + math.atan(tilt)
    ratio = np.cos(angle - turned) / waiting
    size = (math.hypot(1, tilt) / np.cos(angle)) ** (1 / index)
    return size * np.sin(turned) * ratio ** (1 / index - 1)


def _index_and_scale(centred: Array) -> tuple[float, float]:
    """Rough estimates from the modulus of the empirical function at two frequencies."""
    spread = robust_spread(centred)
    phases = np.outer([0.3 / spread, 1.1 / spread], centred)
    moduli = np.abs(unit_waves(phases).mean(axis=1))
    low, high = -np.log(moduli.clip(0.01, 0.999))
    index = min(max(math.log(high / low) / math.log(1.1 / 0.3), 0.2), 1.95)
    return index, spread * high ** (1 / index) / 1.1


@dataclass(frozen=True)
class Stable(Distribution):
    r"""The stable distribution.

    In the S1 parameterisation its characteristic function is

    .. math::

        \log\psi(\tau) = i\mu\tau - |c\tau|^\alpha
        \left[1 - i\beta \operatorname{sign}(\tau)\, \Phi\right], \qquad
        \Phi = \begin{cases} \tan(\pi\alpha / 2), & \alpha \ne 1, \\
        -(2 / \pi) \log|\tau|, & \alpha = 1, \end{cases}

    with the index α = ``alpha``, the skewness β = ``beta``, μ = ``loc`` and c = ``scale``. The
    ``loc`` of S0 is μ + βc tan(πα / 2), or μ + (2 / π) βc log c at α = 1.

    Parameters
    ----------
    parameterization : {"S1", "S0"}, default "S1"
        S1 is SciPy's default. Its ``loc`` is the mean when ``alpha`` > 1 and jumps at
        ``alpha`` = 1 unless ``beta`` = 0. S0 is continuous in all four parameters. The
        search runs in S0 either way.

    See Also
    --------
    EllipticalStable, TemperedStable

    Notes
    -----
    At ``alpha`` = 2 the distribution is normal with variance 2 ``scale``², whatever ``beta`` is.

    References
    ----------
    Nolan, J. P. (2020). Univariate Stable Distributions.

    Carrasco, M. and Florens, J.-P. (2002). Efficient GMM estimation using the empirical
    characteristic function.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Stable("S0")
    >>> family.param_names
    ['alpha', 'beta', 'loc', 'scale']
    >>> family.simulate([1.7, 0, 0, 1], 100, rng=0).shape
    (100,)
    """

    parameterization: str = "S1"
    parameters = (_INDEX, Parameter("beta", -1.0, 1.0), Parameter("loc"), positive("scale"))
    _has_four_moments = False

    def __post_init__(self) -> None:
        name = checks.choose("parameterization", self.parameterization, ("S1", "S0"))
        object.__setattr__(self, "parameterization", name)

    @property
    def label(self) -> str:
        return f"Stable ({self.parameterization})"

    def _terms(self, params: Array) -> tuple[float, float, float, float]:
        """The arguments of `_s0_function`."""
        index, skew, loc, scale = params.tolist()
        if self.parameterization == "S1":
            loc += _s0_less_s1(index, skew, scale)
        # S0 is continuous at an index of 1, where its formula is 0 × ∞.
        index = math.nextafter(1, 2) if index == 1 else index
        return index, skew * _tangent(index), loc, scale

    def characteristic(self, tau: Array, params: Array) -> Array:
        return _s0_function(tau, *self._terms(params))

    def _characteristics(self, tau: Array, params: Array) -> Array:
        if type(self).characteristic is not Stable.characteristic:
            return super()._characteristics(tau, params)
        return _s0_function(tau, *np.array([self._terms(each) for each in params]).T[..., None])

    def frozen(self, params: Array) -> Any:
        return stats.norm(params[2], np.sqrt(2) * params[3]) if params[0] == 2 else None

    def _surely_has_mean(self, params: Array, margins: Array) -> bool:
        return bool(params[1] == 1 or params[0] - margins[0] > 1)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        if self.parameterization == "S0":
            params = _shift_location(params, -1)
        index, skew, loc, scale = params.tolist()
        if index == 1:
            loc += _s0_less_s1(index, skew, scale)
        return loc + scale * _standard_stable(index, skew, nobs, rng)

    def starts(self, data: Array) -> list[Array]:
        centre = median(data)
        index, scale = _index_and_scale(data - centre)
        return [np.array([index, 0.0, centre, scale])]

    def _chart(self, data: Array) -> Chart | None:
        if self.parameterization == "S0":
            return None
        return Chart(lambda p: _shift_location(p, 1), lambda p: _shift_location(p, -1), (2,))

    def canonical(self, params: Array) -> Array:
        return params * [1, 0, 1, 1] + 0.0 if params[0] == 2 else params

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        near_pole = abs(params[0] - 1) < 3 * bse[0]
        skewed = params[1] != 0 or bse[1] > 0
        if self.parameterization == "S1" and near_pole and skewed:
            text = (
                "alpha is within three standard errors of 1, where the S1 location jumps, "
                "so the location and its standard error are unreliable. Use "
                "Stable(parameterization='S0')."
            )
            return [Note(text, EstimationWarning)]
        return []


@dataclass(frozen=True)
class EllipticalStable(MultivariateNormal):
    r"""The elliptical stable distribution.

    Its characteristic function is

    .. math::

        \psi(\tau) = \exp\left(i\tau'\mu - (\tau'\Sigma\tau)^{\alpha / 2}\right), \qquad
        \Sigma_{jk} = \sigma_j \sigma_k \rho_{jk}.

    The index ``alpha`` comes first, and the other parameters are named as in
    `MultivariateNormal`. Column j is symmetric `Stable` with the scale :math:`\sigma_j`.

    Parameters
    ----------
    dimension : int, default 2
        The number of columns of the data, from 2 to 10.

    See Also
    --------
    Stable, MultivariateNormal

    References
    ----------
    Nolan, J. P. (2013). Multivariate elliptically contoured stable distributions: theory and
    estimation.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.EllipticalStable(2)
    >>> family.param_names
    ['alpha', 'loc1', 'loc2', 'scale1', 'scale2', 'corr1_2']
    >>> family.simulate([1.7, 0, 0, 1, 2, 0.5], 100, rng=0).shape
    (100, 2)
    """

    _has_four_moments = False
    one_step = Distribution.one_step

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _INDEX, *super().parameters

    def _decay(self, square: Array, params: Array) -> Array:
        return square ** (params[0] / 2)

    def _radius(self, params: Array, nobs: int, rng: Generator) -> Array:
        half = params[0] / 2
        if half == 1:
            return np.full(nobs, np.sqrt(2))
        size = np.cos(np.pi * half / 2) ** (1 / half)
        return np.sqrt(2 * size * _standard_stable(half, 1.0, nobs, rng))

    def starts(self, data: Array) -> list[Array]:
        start, d = super().starts(data)[0], self.dimension
        indices, start[d : 2 * d] = np.array([_index_and_scale(c) for c in (data - start[:d]).T]).T
        return [np.r_[indices.mean(), start]]

    def cumulants(self, params: Array) -> None:
        return None

    def _marginal(self, params: Array, data: Array, column: int) -> Conditional:
        loc, scale, _ = self._parts(params)
        own = np.array([params[0], 0.0, loc[column], scale[column]])
        return Stable().one_step(own, data[:, column])[0]
