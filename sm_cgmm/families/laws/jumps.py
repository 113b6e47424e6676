"""Laws with a finite number of jumps: Merton's, Kou's and compound Poisson."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from sm_cgmm.families.base import unidentified_jumps, without_jumps
from sm_cgmm.families.laws.base import Distribution, check_scalar_law
from sm_cgmm.families.laws.gamma import clipped_moments
from sm_cgmm.families.laws.normal import Normal
from sm_cgmm.numerics import checks, cumulants
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import Strip
from sm_cgmm.numerics.parameters import Parameter, positive
from sm_cgmm.numerics.scaling import robust_spread

# The intensity of a start, and the share of the robust scale that it gives to the diffusion.
_Regimes = tuple[tuple[float, float], ...]
_RARE_AND_COMMON: _Regimes = (0.1, 0.9), (0.6, 0.6)
_VERY_RARE_AND_FREQUENT: _Regimes = (0.01, 0.95), (2.0, 0.35)


class JumpDistribution(Distribution):
    """A law whose parameters after `intensity` describe the jumps."""

    def _nested(self, start: Array) -> dict[str, float]:
        return {} if self._has_atom else without_jumps(self.param_names, start)

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        return unidentified_jumps(self.param_names, on_bound)


def _diffusion_and_jumps(data: Array, regimes: _Regimes) -> list[tuple[float, float, float, float]]:
    """A location, a scale, an intensity and a root mean square jump for each regime."""
    variance, starts = clipped_moments(data)[1], []
    for intensity, share in regimes:
        scale = share * min(robust_spread(data), np.sqrt(variance))
        jump = np.sqrt((variance - scale**2) / intensity)
        starts.append((float(np.median(data)), scale, intensity, jump))
    return starts


@dataclass(frozen=True)
class Merton(JumpDistribution):
    r"""A normal return plus normal jumps.

    Its characteristic function is

    .. math::

        \psi(\tau) = \exp\left(i\mu\tau - \sigma^2\tau^2 / 2
        + \lambda \left[e^{im\tau - s^2\tau^2 / 2} - 1\right]\right),

    with μ = ``loc``, σ = ``scale``, λ = ``intensity``, m = ``jump_loc`` and s = ``jump_scale``,
    all per observation. With Bernoulli jumps the factor exp(λ[...]) is 1 + λ[...].

    Parameters
    ----------
    jumps : {"poisson", "bernoulli"}, default "poisson"
        The number of jumps is Poisson with mean ``intensity``, or there is one jump with
        that probability.

    See Also
    --------
    Kou, CompoundPoisson, Bates

    References
    ----------
    Merton, R. C. (1976). Option pricing when underlying stock returns are discontinuous.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Merton()
    >>> family.param_names
    ['loc', 'scale', 'intensity', 'jump_loc', 'jump_scale']
    >>> family.simulate([0, 1, 0.1, -1, 3], 100, rng=0).shape
    (100,)
    """

    jumps: str = "poisson"
    _normal_jumps = True

    def __post_init__(self) -> None:
        name = checks.choose("jumps", self.jumps, ("poisson", "bernoulli"))
        object.__setattr__(self, "jumps", name)

    @property
    def label(self) -> str:
        return f"Merton ({self.jumps.title()} jumps)"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        intensity = positive("intensity", 1.0 if self.jumps == "bernoulli" else np.inf)
        return *Normal.parameters, intensity, Parameter("jump_loc"), positive("jump_scale")

    def characteristic(self, tau: Array, params: Array) -> Array:
        change = params[2] * (Normal().characteristic(tau, params[3:]) - 1)
        return Normal().characteristic(tau, params[:2]) * (
            1 + change if self.jumps == "bernoulli" else np.exp(change)
        )

    def cumulants(self, params: Array) -> list[float]:
        jump = Normal().cumulants(params[3:])
        if self.jumps == "bernoulli":
            added = cumulants.of_mixture([params[2], 1 - params[2]], [jump, [0.0] * 4])
        else:
            added = [params[2] * moment for moment in cumulants.to_raw_moments(jump)]
        return list(np.add(Normal().cumulants(params[:2]), added))

    def strip(self, params: Array) -> Strip:
        return -np.inf, np.inf

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        loc, scale, intensity, jump_loc, jump_scale = params
        bernoulli = self.jumps == "bernoulli"
        count = rng.binomial(1, intensity, nobs) if bernoulli else rng.poisson(intensity, nobs)
        return rng.normal(loc + count * jump_loc, np.sqrt(scale**2 + count * jump_scale**2))

    def _further_starts(self, data: Array) -> list[Array]:
        """With large and frequent jumps, the rows without one lie at one end of the data."""
        starts = self.starts(data, _VERY_RARE_AND_FREQUENT[: 1 + (self.jumps == "poisson")])
        intensity = 0.8 if self.jumps == "bernoulli" else 1.6
        for values in (np.sort(data), np.sort(data)[::-1]):
            calm = values[: max(len(data) // 5, 2)]
            scale = max(calm.std(), 0.1 * data.std())
            jump = (data.mean() - calm.mean()) / intensity
            starts.append(np.array([calm.mean(), scale, intensity, jump, scale]))
        return starts

    def starts(self, data: Array, regimes: _Regimes = _RARE_AND_COMMON) -> list[Array]:
        gap = clipped_moments(data)[0] - np.median(data)
        return [
            np.array([loc, scale, intensity, gap / intensity, jump])
            for loc, scale, intensity, jump in _diffusion_and_jumps(data, regimes)
        ]


@dataclass(frozen=True)
class Kou(JumpDistribution):
    r"""A normal return plus double exponential jumps.

    Its characteristic function is

    .. math::

        \log\psi(\tau) = i\mu\tau - \frac{\sigma^2\tau^2}{2}
        + \lambda \left[\frac{p}{1 - iu\tau} + \frac{1 - p}{1 + id\tau} - 1\right],

    with μ = ``loc``, σ = ``scale`` and λ = ``intensity``, all per observation. A jump goes up
    with probability p = ``up_probability``. Its mean size is u = ``up_scale`` upwards and d =
    ``down_scale`` downwards; Kou's rates η are their inverses.

    See Also
    --------
    Merton

    References
    ----------
    Kou, S. G. (2002). A jump-diffusion model for option pricing.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Kou()
    >>> family.param_names
    ['loc', 'scale', 'intensity', 'up_probability', 'up_scale', 'down_scale']
    >>> family.simulate([0, 1, 0.2, 0.4, 2, 3], 100, rng=0).shape
    (100,)
    """

    parameters = (
        *Normal.parameters,
        positive("intensity"),
        positive("up_probability", 1.0),
        *map(positive, ("up_scale", "down_scale")),
    )

    def characteristic(self, tau: Array, params: Array) -> Array:
        intensity, up, up_scale, down_scale = params[2:]
        jump = up / (1 - 1j * up_scale * tau) + (1 - up) / (1 + 1j * down_scale * tau)
        return Normal().characteristic(tau, params[:2]) * np.exp(intensity * (jump - 1))

    def cumulants(self, params: Array) -> list[float]:
        intensity, up, up_scale, down_scale = params[2:]
        orders = np.arange(1, 5)
        sides = up * up_scale**orders + (1 - up) * (-down_scale) ** orders
        return list(Normal().cumulants(params[:2]) + intensity * orders.cumprod() * sides)

    def strip(self, params: Array) -> Strip:
        return -1 / params[5], 1 / params[4]

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        loc, scale, intensity, up, up_scale, down_scale = params
        rises = rng.gamma(rng.poisson(intensity * up, nobs), up_scale)
        falls = rng.gamma(rng.poisson(intensity * (1 - up), nobs), down_scale)
        return rng.normal(loc, scale, nobs) + rises - falls

    def _further_starts(self, data: Array) -> list[Array]:
        return self.starts(data, _VERY_RARE_AND_FREQUENT)

    def starts(self, data: Array, regimes: _Regimes = _RARE_AND_COMMON) -> list[Array]:
        return [
            np.array([loc, scale, intensity, 0.5, jump / 2**0.5, jump / 2**0.5])
            for loc, scale, intensity, jump in _diffusion_and_jumps(data, regimes)
        ]


@dataclass(frozen=True, eq=False)
class CompoundPoisson(JumpDistribution):
    r"""The sum of a Poisson number of independent jumps.

    With λ = ``intensity`` and φ the characteristic function of a jump,

    .. math::

        \psi(\tau) = \exp\left(\lambda [\varphi(\tau) - 1]\right).

    The sum is exactly zero with probability exp(−λ).

    Parameters
    ----------
    jumps : distribution from sm_cgmm.families, default Normal()
        That of a jump, which is one variable. Its parameters get the prefix ``jump_``.

    See Also
    --------
    Merton, Kou

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.CompoundPoisson(cg.families.Gamma())
    >>> family.param_names
    ['intensity', 'jump_shape', 'jump_scale']
    >>> family.simulate([1, 2, 0.5], 100, rng=0).shape
    (100,)
    """

    jumps: Distribution = field(default_factory=Normal)
    _has_density = False

    def __post_init__(self) -> None:
        check_scalar_law("jumps", self.jumps)

    @property
    def label(self) -> str:
        return f"CompoundPoisson of {self.jumps.label}"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (p._replace(name=f"jump_{p.name}") for p in self.jumps.parameters)
        return positive("intensity"), *own

    @property
    def non_negative(self) -> tuple[int, ...]:
        return self.jumps.non_negative

    @property
    def _ingredients(self) -> list[Distribution]:
        return [self.jumps]

    def characteristic(self, tau: Array, params: Array) -> Array:
        return np.exp(params[0] * (self.jumps.characteristic(tau, params[1:]) - 1))

    def cumulants(self, params: Array) -> list[float] | None:
        jump = self.jumps.cumulants(params[1:])
        return jump and [params[0] * moment for moment in cumulants.to_raw_moments(jump)]

    @property
    def _has_atom(self) -> bool:
        # A user's own jumps may be zero, or add up to it.
        return self.jumps.characteristic.__module__.startswith("sm_cgmm.families.laws")

    def _atom(self, params: Array) -> float:
        return float(np.exp(params[0] * (self.jumps._atom(params[1:]) - 1)))

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        owners = np.repeat(np.arange(nobs), rng.poisson(params[0], nobs))
        return np.bincount(owners, self.jumps.draw(params[1:], len(owners), rng), nobs)

    def starts(self, data: Array) -> list[Array]:
        intensity = -np.log(np.clip(np.mean(data == 0), 0.5 / len(data), 0.999))
        sums, count = data[data != 0], intensity / -np.expm1(-intensity)
        mean = sums.mean() / count
        spread = np.sqrt(max(np.mean(data**2) / intensity - mean**2, 0.05 * mean**2))
        like_jumps = mean + (sums - sums.mean()) * spread / (sums.std() or 1.0)
        if self.non_negative:
            like_jumps = like_jumps.clip(1e-3 * mean)
        return [np.r_[intensity, start] for start in self.jumps.starts(like_jumps)]
