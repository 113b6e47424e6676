"""Mixtures and sums of any distributions, and the EM algorithm that starts a mixture."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.families.laws.base import Distribution, check_scalar_law
from sm_cgmm.families.laws.normal import Normal
from sm_cgmm.numerics import checks, cumulants
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.inversion import Strip
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, positive
from sm_cgmm.numerics.scaling import robust_spread

_MOST_STEPS, _LEAST_GAIN = 200, 1e-2
# The likelihood is infinite where a component sits on one value, so each keeps this share of
# the robust scale and the weight of this many observations.
_LEAST_SCALE, _LEAST_COUNT = 0.02, 3


class NormalFit(NamedTuple):
    log_likelihood: float
    weights: Array
    #: A row of mean and standard deviation for each component.
    components: Array
    #: The most probable component of each observation.
    labels: Array


def _climbed(data: Array, shares: Array, least_scale: float) -> NormalFit | None:
    """From the `shares` (components, n) that the components have in each observation."""
    value = -np.inf
    for _ in range(_MOST_STEPS):
        counts = shares.sum(axis=1)
        if counts.min() < _LEAST_COUNT:
            return None
        means = shares @ data / counts
        squares = (data - means[:, None]) ** 2
        variances = np.sum(shares * squares, axis=1) / counts + least_scale**2
        logs = np.log(counts / np.sqrt(variances))[:, None] - squares / (2 * variances[:, None])
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        totals = shares.sum(axis=0)
        shares /= totals
        before, value = value, float(np.sum(top + np.log(totals)))
        if value - before < _LEAST_GAIN:
            break
    components = np.column_stack([means, np.sqrt(variances)])
    return NormalFit(value, counts / len(data), components, shares.argmax(axis=0))


def _same(first: NormalFit, second: NormalFit) -> bool:
    ours, theirs = (np.sort(fit.components, axis=0) for fit in (first, second))
    return bool((np.abs(ours - theirs) < 0.25 * ours[:, 1].min()).all())


def normal_mixtures(data: Array, partitions: list[Array], count: int) -> list[NormalFit]:
    """The distinct maxima that these partitions of the data lead to, the highest first."""
    least, fits = _LEAST_SCALE * robust_spread(data), list[NormalFit]()
    for labels in partitions:
        fit = _climbed(data, np.eye(count)[:, labels], least)
        if fit and not any(_same(fit, other) for other in fits):
            fits.append(fit)
    return sorted(fits, key=lambda fit: -fit.log_likelihood)


class Combination(Distribution):
    """Several laws, whose parameters carry the number of their law as a suffix."""

    def __init__(self, argument: str, laws: Sequence[Distribution]) -> None:
        if not isinstance(laws, list | tuple) or len(laws) < 2:
            raise ValueError(f"{argument} must be a list of two or more families; got {laws!r}.")
        for law in laws:
            check_scalar_law(f"Each of {argument}", law)
        self._laws = list(laws)
        self._numbered = [
            [p._replace(name=f"{p.name}{'_' * p.name[-1].isdigit()}{j}") for p in law.parameters]
            for j, law in enumerate(laws, 1)
        ]
        edges = np.cumsum([0, *map(len, self._numbered)])
        self._slices = [slice(a, b) for a, b in zip(edges, edges[1:])]
        self._arguments: dict[str, Any] = {argument: self._laws}

    def __repr__(self) -> str:
        return self.label

    @property
    def _ingredients(self) -> list[Distribution]:
        return self._laws

    @property
    def non_negative(self) -> tuple[int, ...]:
        return (0,) if all(law.non_negative for law in self._laws) else ()

    def _location_names(self) -> list[str | None]:
        return [
            law._location and own[law.param_names.index(law._location)].name
            for law, own in zip(self._laws, self._numbered)
        ]


class Mixture(Combination):
    r"""A finite mixture of any distributions.

    Its characteristic function is

    .. math::

        \psi(\tau) = \sum_{j=1}^m w_j \psi_j(\tau), \qquad w_m = 1 - \sum_{j<m} w_j.

    The parameters are ``weight1``, ... for all the components but the last, and then those of
    each component with its number as a suffix. Components of the same family are reported in
    order of location. The fit tries several starting values.

    Parameters
    ----------
    components : list of distributions from sm_cgmm.families
        Two or more distributions of one variable.

    See Also
    --------
    NormalMixture, Sum

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Mixture([cg.families.Normal(), cg.families.Laplace()])
    >>> family.param_names
    ['weight1', 'loc1', 'scale1', 'loc2', 'scale2']
    >>> family.simulate([0.6, -3, 1, 3, 1], 100, rng=0).shape
    (100,)
    """

    def __init__(self, components: Sequence[Distribution]) -> None:
        super().__init__("components", components)
        self._free_weights = len(self._laws) - 1

    @property
    def label(self) -> str:
        return f"Mixture of {', '.join(law.label for law in self._laws)}"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        weights = (positive(f"weight{j + 1}", 1.0) for j in range(self._free_weights))
        return *weights, *(parameter for own in self._numbered for parameter in own)

    def _components(self, params: Array) -> list[tuple[float, Distribution, Array]]:
        weights, rest = params[: self._free_weights], params[self._free_weights :]
        last = 1 - weights.sum() if weights.sum() <= 1 else np.nan
        return list(zip([*weights, last], self._laws, (rest[part] for part in self._slices)))

    def _assembled(self, weights: Sequence[float], parts: Sequence[Array]) -> Array:
        return np.concatenate([weights[:-1], *parts])

    def _checked(self, params: Any) -> Array:
        params = super()._checked(params)
        if params[: self._free_weights].sum() >= 1:
            raise ValueError(
                f"The weights {params[: self._free_weights]} must add up to less than one; the "
                "last component takes the rest."
            )
        return params

    def _mixture(self, params: Array) -> list[tuple[float, Distribution, Array]]:
        return [
            (weight * inner, part, values)
            for weight, law, own in self._components(params)
            for inner, part, values in law._mixture(own)
        ]

    def characteristic(self, tau: Array, params: Array) -> Array:
        return np.sum(
            [w * law.characteristic(tau, own) for w, law, own in self._components(params)], axis=0
        )

    def cumulants(self, params: Array) -> list[float] | None:
        weights, laws, values = zip(*self._components(params))
        parts = [own for law, part in zip(laws, values) if (own := law.cumulants(part))]
        return cumulants.of_mixture(weights, parts) if len(parts) == len(laws) else None

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        components = self._components(params)
        labels = rng.choice(len(components), nobs, p=[weight for weight, _, _ in components])
        values = np.empty(nobs)
        for label, (_, law, own) in enumerate(components):
            values[labels == label] = law.draw(own, int(np.sum(labels == label)), rng)
        return values

    def _partitions(self, data: Array) -> list[Array]:
        """Ways to share the sorted data out: by k-means, by quantiles and by distance."""
        from scipy.cluster import vq

        count, levels = len(self._laws), (np.arange(len(data)) + 0.5) / len(data)
        standard = ((data - np.median(data)) / robust_spread(data)).clip(-10, 10)
        guesses = np.linspace(np.quantile(standard, 0.02), np.quantile(standard, 0.98), count)
        clusters = vq.vq(standard, np.sort(vq.kmeans(standard, guesses)[0]))[0]
        by_distance = np.argsort(np.argsort(np.abs(standard), kind="stable")) / len(data)
        shares = [levels, levels**3, 1 - (1 - levels) ** 3, by_distance**3]
        partitions = [clusters, *((count * share).astype(int) for share in shares)]
        if len({repr(law) for law in self._laws}) > 1:
            partitions += [count - 1 - labels for labels in partitions]
        return partitions

    def starts(self, data: Array) -> list[Array]:
        data = np.sort(data)
        starts = self._from_partitions(data, self._partitions(data))
        if not starts:
            raise ValueError(
                f"The data have only {len(np.unique(data))} distinct values, too few for a "
                f"mixture of {len(self._laws)} components. Use fewer components."
            )
        return starts

    def _further_starts(self, data: Array) -> list[Array]:
        """The two most likely normal mixtures that EM finds, or else their partitions."""
        data = np.sort(data)
        # A small group far from the rest is set off by the widest gaps.
        gaps = np.argsort(np.diff(data)[2:-2])[::-1][: len(self._laws) - 1] + 2
        by_gaps = np.searchsorted(np.sort(gaps), np.arange(len(data)))
        fits = normal_mixtures(data, [*self._partitions(data), by_gaps], len(self._laws))[:2]
        if all(type(law) is Normal for law in self._laws):
            return [self._assembled(list(fit.weights), list(fit.components)) for fit in fits]
        return self._from_partitions(data, [fit.labels for fit in fits])

    def _from_partitions(self, data: Array, partitions: list[Array]) -> list[Array]:
        starts = []
        for labels in partitions:
            groups = [data[labels == label] for label in range(len(self._laws))]
            groups = [g[g > 0] if law.non_negative else g for g, law in zip(groups, self._laws)]
            if all(len(np.unique(group)) > 2 for group in groups):
                sizes = np.array([len(group) for group in groups])
                parts = [law.starts(group)[0] for law, group in zip(self._laws, groups)]
                starts.append(self._assembled(sizes / sizes.sum(), parts))
        return starts

    def _chart(self, data: Array) -> Chart | None:
        """Each weight as a share of what the earlier ones leave, and the laws' own charts."""
        count = self._free_weights
        inner = [
            (chart, slice(count + part.start, count + part.stop))
            for law, part in zip(self._laws, self._slices)
            if (chart := law._chart(data)) is not None
        ]
        changed = [part.start + j for chart, part in inner for j in chart.changed]
        changed += range(count) if count > 1 else []

        def moved(values: Array, to_public: bool) -> Array:
            result, weights = values.copy(), values[: count - 1]
            result[1:count] *= (
                np.cumprod(1 - weights) if to_public else 1 / (1 - np.cumsum(weights))
            )
            for chart, part in inner:
                result[part] = (chart.to_public if to_public else chart.to_working)(values[part])
            return result

        if not changed:
            return None
        return Chart(lambda p: moved(p, False), lambda p: moved(p, True), tuple(changed))

    def canonical(self, params: Array) -> Array:
        weights, laws, parts = zip(*self._components(params))
        parts = tuple(law.canonical(own) for law, own in zip(laws, parts))
        order = np.arange(len(laws))
        for kind in {repr(law) for law in laws}:
            alike = [j for j, law in enumerate(laws) if repr(law) == kind]
            order[alike] = sorted(alike, key=lambda j: _position(laws[j], parts[j]))
        return self._assembled([weights[j] for j in order], [parts[j] for j in order])

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        errors = bse[: self._free_weights]
        weights = [weight for weight, _, _ in self._components(params)]
        return [
            Note(
                f"Component {number} may not exist: weight{number} = {weight:.3g} is within two "
                "standard errors of zero, so its parameters are barely identified and no interval "
                "is reliable. Try fewer components.",
                EstimationWarning,
            )
            for number, (weight, error) in enumerate(zip(weights, [*errors, errors.max()]), 1)
            if weight < 2 * error
        ]

    @property
    def _location(self) -> str | None:
        names = self._location_names()
        return names[0] if all(names) else None

    def _shifted(self, params: Array, by: float) -> Array:
        parts = [law._shifted(own, by) for _, law, own in self._components(params)]
        return np.concatenate([params[: self._free_weights], *parts])


def _position(law: Distribution, params: Array) -> float:
    """The location of a law, or its mean if it has no such parameter."""
    if law._location is not None:
        return params[law.param_names.index(law._location)]
    return float(np.angle(law.characteristic(np.array([1e-12]), params))[0])


class NormalMixture(Mixture):
    r"""A mixture of normal distributions, ordered by location.

    Its characteristic function is

    .. math::

        \psi(\tau) = \sum_{j=1}^m w_j \exp(i\mu_j\tau - \sigma_j^2\tau^2 / 2).

    Two components have ``weight1``, ``loc1``, ``scale1``, ``loc2`` and ``scale2``. The last
    weight is one less the others.

    Parameters
    ----------
    components : int, default 2
        The number of components, at least 2.

    See Also
    --------
    Mixture

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.NormalMixture(2)
    >>> family.param_names
    ['weight1', 'loc1', 'scale1', 'loc2', 'scale2']
    >>> family.simulate([0.6, -3, 1, 3, 1], 100, rng=0).shape
    (100,)
    """

    def __init__(self, components: int = 2) -> None:
        super().__init__([Normal()] * checks.whole_number("components", components, 2))
        self._arguments = {"components": components}

    @property
    def label(self) -> str:
        return f"NormalMixture({len(self._laws)})"


class Sum(Combination):
    r"""A sum of independent terms, some of whose parameters may be known.

    Its characteristic function is the product of theirs,

    .. math::

        \psi(\tau) = \prod_j \psi_j(\tau).

    Each term's parameters have its number as a suffix. Only the sum of the locations is
    identified, so all unknown locations but the first are zero.

    Parameters
    ----------
    terms : list of distributions from sm_cgmm.families
        Two or more distributions of one variable.
    known : dict, optional
        ``{name: value}`` of parameters that are not estimated, as in a deconvolution.

    See Also
    --------
    Mixture, NormalLaplace

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> terms = [cg.families.Normal(), cg.families.Laplace()]
    >>> cg.families.Sum(terms, known={"scale2": 0.5}).param_names
    ['loc1', 'scale1']
    """

    def __init__(
        self, terms: Sequence[Distribution], known: Mapping[str, float] | None = None
    ) -> None:
        super().__init__("terms", terms)
        every = {p.name: p for own in self._numbered for p in own}
        values = dict(known or {})
        checks.check_names("known", values, every)
        for name, value in values.items():
            every[name].check(checks.finite_number(f"known[{name!r}]", value), "known")
        self._arguments["known"] = dict(values)
        unknown = [name for name in self._location_names() if name and name not in values]
        self._loc = unknown[0] if unknown else None
        values.update(dict.fromkeys(unknown[1:], 0.0))
        self._template = np.array([values.get(name, np.nan) for name in every])
        self._free = np.isnan(self._template)
        self._estimated = tuple(p for name, p in every.items() if name not in values)

    @property
    def label(self) -> str:
        known = ", ".join(f"{k} = {v:g}" for k, v in self._arguments["known"].items())
        return " + ".join(law.label for law in self._laws) + f" ({known})" * bool(known)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self._estimated

    @property
    def _location(self) -> str | None:
        return self._loc

    def _terms(self, params: Array) -> list[tuple[Distribution, Array]]:
        every = self._template.copy()
        every[self._free] = params
        return [(law, every[part]) for law, part in zip(self._laws, self._slices)]

    @property
    def _has_density(self) -> bool:
        return any(law._has_density for law in self._laws)

    def characteristic(self, tau: Array, params: Array) -> Array:
        return np.prod([law.characteristic(tau, own) for law, own in self._terms(params)], axis=0)

    def cumulants(self, params: Array) -> list[float] | None:
        parts = [own for law, term in self._terms(params) if (own := law.cumulants(term))]
        return list(np.sum(parts, axis=0)) if len(parts) == len(self._laws) else None

    def strip(self, params: Array) -> Strip | None:
        strips = [found for law, own in self._terms(params) if (found := law.strip(own))]
        if len(strips) < len(self._laws):
            return None
        return max(low for low, _ in strips), min(high for _, high in strips)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        return np.sum([law.draw(own, nobs, rng) for law, own in self._terms(params)], axis=0)

    def starts(self, data: Array) -> list[Array]:
        count, centre, starts = len(self._laws), np.median(data), []
        size = robust_spread(data) + np.abs(np.nan_to_num(self._template)).max()
        tau = np.array([1e-2 / size])
        empirical = np.mean(np.exp(1j * tau * (data - centre)))
        for shares in np.vstack([np.ones(count), 1 + 3 * np.eye(count)]):
            parts = []
            for law, share in zip(self._laws, shares / shares.sum()):
                term = (data - centre) * np.sqrt(share)
                parts.append(law.starts(term - term.min() if law.non_negative else term)[0])
            start = np.concatenate(parts)[self._free]
            # Move the location so that the phase near zero is that of the data.
            gap = np.angle(empirical / self.characteristic(tau, start))
            starts.append(self._shifted(start, centre + gap[0] / tau[0]))
        return starts
