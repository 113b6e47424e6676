"""Independent draws: the base class of distributions, and their moments exp(iτ'x) − ψ(τ)."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy import special

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.base import Family
from sm_cgmm.families.data import check_support, level_notes
from sm_cgmm.families.moments import (
    FamilyDefaults,
    FamilyMoments,
    Request,
    WithClassical,
    check_cf,
    remembered,
)
from sm_cgmm.families.predictive import Conditional
from sm_cgmm.gmm.alpha import FREQUENCIES
from sm_cgmm.gmm.indexed import Indexed
from sm_cgmm.gmm.moments import Moments, Products
from sm_cgmm.numerics import checks, cumulants, fourier, scaling
from sm_cgmm.numerics.arrays import Array, as_columns, drop_single_column, row_blocks
from sm_cgmm.numerics.inversion import Inverted, Mixed, Strip, mean_of
from sm_cgmm.numerics.measures import Measure, Nodes
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Space

# So many order statistics give a median and a robust scale to three digits.
_ROWS_FOR_SCALE = 20_000
_DENSITY_POINTS = 60
# A round of scoring costs little, so the rounds go on until they hardly move.
_AUGMENTED = FamilyDefaults(scoring=0.02, alpha=replace(FREQUENCIES, factor=0.01))


class Distribution(Family):
    """The base class of distributions of independent draws.

    A subclass defines `parameters`, `starts` and `characteristic`. The fit, the density and the
    likelihood follow from those, and each further hook adds to them or replaces a default.

    See Also
    --------
    Custom : The same from a function, without a class.

    Examples
    --------
    >>> from sm_cgmm.families import Distribution, Parameter
    >>> class Exponential(Distribution):
    ...     parameters = (Parameter("scale", 0, open=True),)
    ...     def starts(self, data):
    ...         return [[data.mean()]]
    ...     def characteristic(self, tau, params):
    ...         return 1 / (1 - 1j * params[0] * tau)
    >>> complex(Exponential().cf(1.0, [1.0]))
    (0.5+0.5j)
    """

    def cf(self, tau: Any, params: Any) -> Array:
        """The characteristic function E exp(iτ'x).

        Parameters
        ----------
        tau : array_like
            Frequencies: shape (k,), or (k, d) in several dimensions. They may be complex within
            the `strip`, where ``cf(-1j)`` is E exp(x).
        params : array_like, dict or Series
            In the order of `param_names`, or by name.

        Returns
        -------
        ndarray
            Complex, shape (k,).

        Raises
        ------
        ValueError
            If a parameter is missing or out of bounds, or a complex `tau` is not in the strip.
        """
        params = self._checked(params)
        return self.characteristic(self._frequencies(tau, params), params)

    @abstractmethod
    def characteristic(self, tau: Array, params: Array) -> Array:
        """E exp(iτ'x), shape (k,), for frequencies (k,) or (k, d)."""

    def cumulants(self, params: Array) -> list[Any] | None:
        """The first four, tensors in several dimensions. None derives them numerically."""
        return None

    def frozen(self, params: Array) -> Any:
        """A frozen distribution of SciPy's for the likelihood. None inverts `characteristic`."""
        return None

    def strip(self, params: Array) -> Strip | None:
        """The range of θ with E exp(θx) finite, if `characteristic` takes complex frequencies.

        With it, the likelihood is accurate however far an observation lies in a thin tail.
        """
        return None

    def moments(self, request: Request) -> FamilyMoments:
        return IndependentMoments(self, request)

    def one_step(self, params: Array, data: Array) -> list[Conditional]:
        if data.ndim > 1:
            raise NotImplementedError(
                f"{self.label} would need a Fourier inversion in {data.shape[1]} dimensions, "
                "so its density is unknown. Check it by its overidentification test."
            )
        if not self._has_density:
            raise NotImplementedError(
                f"{self.label} has an atom, so it has no density, and its likelihood could not "
                "be compared with that of a continuous distribution. Use cdf or the "
                "overidentification test."
            )
        parts = self._mixture(params)
        return [(Mixed([(w, law.frozen(p) or law._inverted(p)) for w, law, p in parts]), data)]

    def _characteristics(self, tau: Array, params: Array) -> Array:
        """`characteristic` for each row of `params`. A law overrides it only for speed."""
        return np.array([self.characteristic(tau, each) for each in params])

    def _is_finite(self, tilts: Array, params: Array) -> bool | None:
        strip = self.strip(params)
        return strip and bool(strip[0] < tilts.min() and tilts.max() < strip[1])

    def _check_data(self, sample: Sample) -> list[Note]:
        check_support(sample, self.non_negative, self.label)
        return level_notes(*sample.endog, "independent draws")

    def _observations(self, sample: Sample) -> tuple[Array, Array]:
        return drop_single_column(sample.endog.values), sample.kept

    @property
    def _location(self) -> str | None:
        """The name of the parameter that shifts the law, if one does."""
        return "loc" if "loc" in self.param_names else None

    def _shifted(self, params: Array, by: float) -> Array:
        """The parameters of the law of x + `by`."""
        return params + by * np.array([name == self._location for name in self.param_names])

    def _centred(self, params: Array) -> tuple[float, Array]:
        """The location, and the parameters without it, whose function keeps all its digits."""
        shift = params[self.param_names.index(self._location)] if self._location else 0.0
        return shift, self._shifted(params, -shift)

    def _mixture(self, params: Array) -> "list[tuple[float, Distribution, Array]]":
        """Weights, laws and parameters of the parts that are best inverted one by one."""
        return [(1.0, self, params)]

    def _inverted(self, params: Array) -> Inverted:
        shift, centred = self._centred(params)
        return Inverted(lambda tau: self.characteristic(tau, centred), shift, self.strip(params))

    def _distribution(self, params: Array) -> Mixed:
        """For the density, probabilities and quantiles, by Fourier inversion."""
        return Mixed([(w, law._inverted(own)) for w, law, own in self._mixture(params)])

    @property
    def _has_density(self) -> bool:
        return all(law._has_density for law in self._ingredients)

    def _atom(self, params: Array) -> float:
        """The probability of zero."""
        return 0.0

    def _mean(self, params: Array) -> float:
        """From the two tails if there is no formula; NaN or infinite if it does not exist."""
        closed, (shift, centred) = self.cumulants(params), self._centred(params)
        if closed is not None:
            return float(closed[0])
        return shift + mean_of(lambda tau: self.characteristic(tau, centred))

    def _cumulant_tensors(self, params: Array, order: int, rough: Callable) -> list[Array]:
        """With a leading axis of one. Without a formula, `rough()` gives a centre and spreads."""
        closed = self.cumulants(params)
        if closed is not None:
            return [np.array(v, ndmin=k + 1) for k, v in enumerate(closed[:order], 1)]
        if not self._has_four_moments:
            raise ValueError(
                f"{self.label} has no finite variance below index 2, so it lacks the "
                "cumulants that C-AMLE needs. Use CGMM, which needs only the characteristic "
                "function."
            )

        def cf(tau: Array) -> Array:
            return self.characteristic(drop_single_column(tau), params)[None]

        centre, spreads = rough()
        return cumulants.from_cf(cf, centre, spreads, order)

    def _surely_has_mean(self, params: Array, margins: Array) -> bool:
        """Whether the lower tail has a mean at all parameters within these margins."""
        return True


def check_scalar_law(argument: str, given: Any) -> None:
    if not isinstance(given, Distribution) or given.dimension not in (1, None):
        raise TypeError(
            f"{argument} must be a distribution of one variable, such as "
            f"sm_cgmm.families.Stable(); got {given!r}."
        )


def scale_sample(values: Array) -> Array:
    """The rows from which centres, scales and starts are taken."""
    if values.shape[1] > 1:
        return values
    return scaling.thinned(values[:, 0], _ROWS_FOR_SCALE)[:, None]


def _lattice_step(values: Array, spread: float) -> float:
    """The spacing of a coarse grid that holds all the values, or zero."""
    levels = np.unique(values[:200])
    if len(levels) < 2 or len(levels) > 0.8 * min(len(values), 200):
        return 0.0
    levels = np.unique(values)
    gaps = np.diff(levels)
    step = gaps[gaps > 1e-9 * spread].min()
    multiples = gaps / step
    return float(step) if np.abs(multiples - np.round(multiples)).max() < 1e-6 else 0.0


class UnconditionalMoments(FamilyMoments, Indexed):
    """The empirical characteristic function of some rows, less the model's.

    The rows are centred on their median: that turns each moment by a constant phase,
    which changes no inner product and keeps the angles small.
    """

    def __init__(
        self, family: Family, request: Request, data: Array, rows: Array, sample: Array
    ) -> None:
        """`sample` is the `scale_sample` of the `rows`."""
        super().__init__(family, request, data)
        self.nobs, self.index_dimension = rows.shape
        self._sample, measure = sample, request.measure_in(rows.shape[1])
        self.centre = np.array([scaling.median(column) for column in sample.T])
        self.finite = measure._finite
        self._take(rows, request.nodes(lambda: self._default_nodes(measure)))
        self.step = fourier.step_for_phases(self.step, self.centre, self.nodes)

    def _default_nodes(self, measure: Measure) -> Nodes:
        """Those of `measure`, in units of one over a robust scale of the rows."""
        nodes = measure._nodes(self.index_dimension, mirrored=True)
        if not measure._follows_data:
            return nodes
        whitener = scaling.robust_whitener(self._sample)
        points = nodes.mapped(whitener).points
        if self.index_dimension == 1:
            # On a lattice the function is periodic, and half a period holds all of it.
            step = _lattice_step(self._sample[:, 0], 1 / whitener[0, 0])
            points = points / max(step * points.max() / np.pi, 1)
        return nodes._replace(points=points)

    def _take(self, rows: Array, nodes: Nodes) -> None:
        self.values, self.nodes = rows - self.centre, nodes
        self.products = Products(2 * len(nodes.weights))
        checks.check_features(self.size, "Use fewer nodes.")
        vars(self).pop("_waves", None)
        self._turn = np.exp(-1j * (nodes.points @ self.centre)) * np.sqrt(nodes.weights)
        self._empirical = fourier.mean_wave_features(self.values, nodes)

    def on(self, rows: Array, nodes: Nodes | None = None) -> Self:
        """A copy on other rows, and perhaps other nodes, with the same centre."""
        result = copy.copy(self)
        result._take(rows, nodes or self.nodes)
        return result

    def centred_cf(self, tau: Array, params: Array) -> Array:
        return self.cf(tau, params) * fourier.unit_waves(tau @ -self.centre)

    def expected(self, params: Array) -> Array:
        values = self.cf(self.nodes.points, params) * self._turn
        return np.concatenate([values.real, values.imag])

    @cached_property
    def _waves(self) -> Array:
        checks.check_memory(
            "The features of every row", self.nobs * self.size, "Use CGMM's defaults."
        )
        return fourier.wave_features(self.values, self.nodes)

    def residuals(self, params: Array) -> Array:
        return self._waves - self.expected(params)

    def mean(self, params: Array) -> Array:
        return self._empirical - self.expected(params)

    def magnitude(self, params: Array) -> float:
        # Each row has length one, so no pass over the rows is needed.
        mean = self.mean(params)
        return float(np.sqrt(1 - self._empirical @ self._empirical + mean @ mean))

    def sample_operator(self, params: Array, centered: bool) -> Array:
        total = np.zeros((self.size, self.size))
        for rows in row_blocks(self.nobs, self.size):
            small = rows.stop - rows.start == self.nobs
            waves = self._waves if small else fourier.wave_features(self.values[rows], self.nodes)
            block = waves - self._empirical
            total += block.T @ block
        mean = self.mean(params)
        return total / self.nobs + (0 if centered else np.outer(mean, mean))

    def contraction(self, cotangent: Array) -> Callable[[Array], float]:
        total = cotangent.sum(axis=0)
        return lambda params: -float(total @ self.expected(params))

    def features_times(self, params: Array, matrix: Array) -> Array:
        return self._waves @ matrix - self.expected(params) @ matrix

    def row_gradients(self, space: Space, point: Array, direction: Array) -> Array:
        # The parameters move every row alike.
        return np.tile(direction @ self.jacobian(space, point), (self.nobs, 1))

    def evaluate(self, params: Array, tau: Array) -> Array:
        return np.exp(1j * (self.values + self.centre) @ tau.T) - self.cf(tau, params)

    def index_path(self, count: int) -> tuple[Array, Array]:
        positions = np.linspace(0, 5, count + 1)[1:]
        direction = scaling.robust_whitener(self._sample).sum(axis=1)
        tau = np.outer(positions, direction / np.sqrt(self.index_dimension))
        return (tau[:, 0] if self.index_dimension == 1 else positions), tau


class IndependentMoments(UnconditionalMoments):
    """Independent draws from a distribution."""

    has_model_operator, time_series = True, False
    expected = remembered(UnconditionalMoments.expected)

    def __init__(self, family: Distribution, request: Request) -> None:
        request.refuse("independent draws", "basis", "lags")
        rows = request.sample.endog.values
        sample = scale_sample(rows)
        super().__init__(family, request, drop_single_column(sample), rows, sample)
        self.positions = request.sample.kept
        with np.errstate(all="ignore"):
            tau = np.vstack([np.zeros(rows.shape[1]), self.nodes.points])
            check_cf(family, self.cf(tau, self.starts[0]), self.starts[0])
        if request.augmented and family._has_four_moments:
            self.defaults, self.augment = _AUGMENTED, augmented_draws
            if family._has_atom or len(self.starts) > 1:
                self.log_likelihood = _rough_log_likelihood(family, sample[:, 0])

    def cf(self, tau: Array, params: Array) -> Array:
        return self.family.characteristic(drop_single_column(tau), params)

    def simulated(self, params: Array, rng: Generator) -> Self:
        return self.on(as_columns(self.family.draw(params, self.nobs, rng)))

    @remembered
    def _slopes(self, space: Space, point: Array, mean: Array | None) -> Array:
        """As `Space.derivative`, with the model's function at all the points in one call."""
        central, count = mean is None, len(point)
        step = self.step ** (2 / 3) if central else self.step
        firsts, seconds, sizes = space.stencil(point, step, central)
        params = space.each_params(np.concatenate([seconds, firsts]) if central else seconds)
        values = self.family._characteristics(drop_single_column(self.nodes.points), params)
        values = values * self._turn
        means = self._empirical - np.concatenate([values.real, values.imag], axis=1)
        return (means[:count] - (means[count:] if central else mean)).T / sizes

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        return self._slopes(space, point, mean).copy()

    def model_operator(self, params: Array) -> Array:
        return fourier.wave_covariance(lambda tau: self.centred_cf(tau, params), self.nodes)


def _rough_log_likelihood(family: Distribution, sample: Array) -> Callable[[Array], float]:
    """With the density interpolated between a few points; that of the zeros, for an atom."""
    grid, zeros = np.unique(sample), np.mean(sample == 0)
    if len(grid) > 2 * _DENSITY_POINTS:
        scores = np.linspace(-1, 1, _DENSITY_POINTS) * special.ndtri(1 - 0.5 / len(sample))
        grid = np.unique(np.quantile(sample, special.ndtr(scores), method="nearest"))

    def log_likelihood(params: Array) -> float:
        if family._has_atom:
            chance = family._atom(params)
            return -float(special.rel_entr([zeros, 1 - zeros], [chance, 1 - chance]).sum())
        try:
            density = family._distribution(params).pdf(grid)
        except ValueError:
            return -np.inf
        # Inversion cannot tell a smaller density from zero.
        logs = np.log(density + 1e-11 / np.ptp(grid))
        return float(np.nan_to_num(np.interp(sample, grid, logs).mean(), nan=-np.inf))

    return log_likelihood


class AugmentedDraws(WithClassical):
    """The powers u and uu', then the share of zeros if the distribution has an atom there."""

    continuum: IndependentMoments

    def __init__(self, continuum: IndependentMoments) -> None:
        self.family, values = continuum.family, continuum.values
        self._scale = values.std(axis=0)
        self._block = cumulants.powers(values / self._scale)
        self._powers = self._block.shape[1]
        if self.family._has_atom:
            self._block = np.column_stack([self._block, values[:, 0] == -continuum.centre[0]])
        self._empirical = self._block.mean(axis=0)
        super().__init__(continuum, self._block.shape[1])

    def _cumulants(self, params: Array, order: int) -> list[Array]:
        """Those of u; NaN where a search has strayed to a distribution that has none."""
        centre = self.continuum.centre[None]
        try:
            tensors = self.family._cumulant_tensors(params, order, lambda: (centre, self._scale))
        except cumulants.NoCumulants:
            tensors = [np.full((1, *[centre.size] * k), np.nan) for k in range(1, order + 1)]
        return cumulants.standardized(tensors, centre, self._scale[None])

    def _expected(self, params: Array) -> Array:
        means = cumulants.power_means(self._cumulants(params, 2))[0]
        return np.append(means, self.family._atom(params)) if self.family._has_atom else means

    def simulated(self, params: Array, rng: Generator) -> Moments:
        return AugmentedDraws(self.continuum.simulated(params, rng))

    def residuals(self, params: Array) -> Array:
        return np.hstack([self._block - self._expected(params), self.continuum.residuals(params)])

    def features_times(self, params: Array, matrix: Array) -> Array:
        own = (self._block - self._expected(params)) @ matrix[: self.width]
        return own + self.continuum.features_times(params, matrix[self.width :])

    def mean(self, params: Array) -> Array:
        own = self._empirical - self._expected(params)
        return np.concatenate([own, self.continuum.mean(params)])

    def magnitude(self, params: Array) -> float:
        return float(np.hypot(self.continuum.magnitude(params), np.sqrt(self.width)))

    @cached_property
    def _at_zero(self) -> Array:
        """The features that an observation of zero has, before their means are taken away."""
        zero = self.continuum.on(np.zeros((1, 1)))
        powers = cumulants.powers(zero.values / self._scale)[0]
        return np.r_[powers, 1.0, zero._empirical]

    def model_operator(self, params: Array) -> Array:
        continuum, count = self.continuum, self._powers
        tensors = self._cumulants(params, 4)
        # The powers of the model's standard deviations of u, which set the step in τ.
        deviations = np.sqrt(np.diag(tensors[1][0]))
        units = cumulants.powers(deviations[None])
        across = cumulants.wave_power_covariance(
            lambda tau: continuum.centred_cf(tau, params)[None],
            continuum.nodes.points,
            deviations * self._scale,
            cumulants.power_means(tensors) / units,
            continuum.step,
        )[0]
        across *= np.sqrt(np.tile(continuum.nodes.weights, 2))[:, None] * units
        operator = np.zeros((self.size, self.size))
        operator[:count, :count] = cumulants.power_covariance(tensors)[0]
        operator[self.width :, :count], operator[:count, self.width :] = across, across.T
        operator[self.width :, self.width :] = continuum.model_operator(params)
        if self.family._has_atom:
            means = np.r_[self._expected(params), continuum.expected(params)]
            operator[count] = operator[:, count] = means[count] * (self._at_zero - means)
        return operator


def augmented_draws(moments: Moments, space: Space, point: Array) -> Moments:
    """The moments with their classical block, if the distribution has four moments there."""
    if not isinstance(moments, IndependentMoments):
        return moments
    result = AugmentedDraws(moments)
    usable = all(np.isfinite(t).all() for t in result._cumulants(space.params(point), 4))
    return result if usable else moments
