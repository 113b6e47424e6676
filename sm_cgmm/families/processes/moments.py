"""Double-index moments of a process: instruments times exp(iτ'x′) less its conditional mean."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from sm_cgmm.families.data import Transitions
from sm_cgmm.families.moments import (
    DEFAULT_MEASURE,
    FamilyDefaults,
    FamilyMoments,
    Request,
    check_cf,
)
from sm_cgmm.families.processes.classical import augmented_transitions
from sm_cgmm.gmm.alpha import FREQUENCIES
from sm_cgmm.gmm.indexed import Indexed
from sm_cgmm.gmm.moments import Kronecker, Truncated
from sm_cgmm.gmm.options import Choices, build_instruments
from sm_cgmm.numerics import bases, checks, cumulants, fourier, scaling
from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.bases import principal_axes
from sm_cgmm.numerics.inversion import log_density
from sm_cgmm.numerics.measures import Measure, Nodes, Normal, StudentT
from sm_cgmm.numerics.notes import silenced

# Scales this close share their frequencies at no visible cost in efficiency.
_SPREAD_RATIO = 1.12
# A state next to a boundary would otherwise get frequencies at which everything is noise.
_MAX_SPREAD = 100.0
# Products whose variance is below this share of the largest get no weight at any
# sensible α. A measure with a stated scale is kept exact to rounding error.
_NEGLIGIBLE, _ROUNDING = 1e-5, 1e-13
# An operator of this size, with some more for each parameter, is decomposed in a tenth of a second.
_MAX_PRODUCTS, _PRODUCTS_PER_PARAMETER = 800, 20
# Once each date is centred and scaled its distribution changes slowly with the state.
_CELLS_ON_A_LINE, _CELLS_IN_SPACE, _CELLS_UNSCALED = 24, 64, 300
# Beside the first two conditional moments a diffusion needs a coarser continuum: so many nodes
# in one, two and more dimensions, half the cells, and fewer products.
_COARSE_NODES = (14, 32, 40)
_COARSE_NEGLIGIBLE, _COARSE_PRODUCTS = 3e-4, 150
# A round of scoring costs as much as a fit, and the next would move the estimate by a small part
# of the last move.
_AUGMENTED = FamilyDefaults(scoring=1.0, alpha=replace(FREQUENCIES, factor=0.1))
_BATCH_ENTRIES = 1 << 13


class ConditionalMean(NamedTuple):
    """The predictions of a process, or of a regression with errors from a family."""

    family: Any
    data: Transitions

    def fitted(self, params: Array) -> Array:
        return self.family._mean(params, self.data) + self.data.level

    def residuals(self, params: Array) -> Array:
        return self.data.outcome + self.data.level - self.fitted(params)


class TransitionMoments(FamilyMoments):
    """Moments of the transitions of the sample, or of simulated `data`."""

    def __init__(self, family: Any, request: Request, data: Transitions | None = None) -> None:
        if data is None:
            data, self.positions = family._observations(request.sample)
        super().__init__(family, request, data)
        self.data, self.nobs, self.predictor = data, len(data.dt), ConditionalMean(family, data)
        self.time_series = family._is_series


class MarkovMoments(TransitionMoments, Indexed):
    """The conditional characteristic function of each transition, times instruments.

    Row t is observed through exp(i τ'(outcome − centre) / spread), τ on the `nodes`. Spreads are
    rounded to a geometric grid, so that the rows of a `group` share their frequencies and time
    step and the model is evaluated once for all of them.
    """

    products: Kronecker
    has_model_operator = True

    @np.errstate(all="ignore")
    def __init__(self, family: Any, request: Request, data: Transitions | None = None) -> None:
        request.refuse("a Markov process or a regression, whose state is observed", "lags")
        super().__init__(family, request, data)
        data, dimension = self.data, self.data.outcome.shape[1]
        if request.augmented and family._has_four_moments:
            self.defaults, self.augment = _AUGMENTED, augmented_transitions
            if family._nested(self.starts[0]):
                self.log_likelihood = self._log_likelihood
        coarse = self.augment is not None and family._nearly_normal
        default = _coarse_measure(dimension) if coarse else DEFAULT_MEASURE
        measure = request.measure_in(dimension, default)
        basis = request.basis or (bases.Exponential() if self.time_series else bases.Linear())
        self.lines.append(("Basis", basis._name))
        self.single_index = isinstance(basis, bases.SingleIndex)
        # Centring and scaling by date is itself an instrument, so bases without any do not.
        without = self.single_index or isinstance(basis, bases.Constant)
        by_date = measure._follows_data and not without
        self._choose_frequencies(measure, by_date)

        # Normal scores, so that a few far states do not take up the instruments.
        scores = scaling.normal_scores(data.state[:, scaling.varying_columns(data.state)])
        self._conditioning = conditioning = self._state_instruments(basis, measure, scores)
        self.index_dimension = dimension + conditioning.dimension
        self.products = Kronecker(conditioning.matrix, len(self.projection))
        self.finite = measure._finite and conditioning.finite

        # The model's operator takes the rows of a cell to be like its representative.
        coordinates = np.column_stack([scores, np.log(self.spread), np.log(data.dt)])
        cells = (_CELLS_ON_A_LINE if scores.shape[1] <= 1 else _CELLS_IN_SPACE) // (1 + coarse)
        cells = request.choices.settle("cells", lambda: cells if by_date else _CELLS_UNSCALED)
        self._cells = _boxes(coordinates, cells)
        self._representatives = [_representative(coordinates, rows) for rows in self._cells]
        self._check_model()
        if not self.finite:
            middle = _representative(coordinates, np.arange(self.nobs)) if by_date else None
            if coarse:
                self._truncate(middle, _COARSE_NEGLIGIBLE, _COARSE_PRODUCTS)
            elif measure._follows_data:
                self._truncate(middle, _NEGLIGIBLE, _MAX_PRODUCTS)
            else:
                self._truncate(middle, _ROUNDING, 2 * _MAX_PRODUCTS)
        checks.check_features(self.size, "Use fewer nodes or instruments.")

    def _log_likelihood(self, params: Array) -> float:
        try:
            with silenced():
                parts = [log_density(*column) for column in self.family.one_step(params, self.data)]
        except ValueError:
            return -np.inf
        return float(np.nan_to_num(np.sum(parts) / self.nobs, nan=-np.inf))

    def _choose_frequencies(self, measure: Measure, by_date: bool) -> None:
        """τ in units of one over the scale of each date's innovation, and the waves there."""
        data, dimension = self.data, self.data.outcome.shape[1]
        median = np.median(data.outcome, axis=0)
        self.centre, self.spread = np.tile(median, (self.nobs, 1)), np.ones(self.nobs)
        if by_date:
            self.centre, varying = self.family._location_scale(self.starts[0], data)
            if dimension == 1 or self.family._closed_form:
                self.spread = (varying / np.median(varying)).clip(1 / _MAX_SPREAD, _MAX_SPREAD)
        innovations = data.outcome - self.centre

        def scaled() -> Nodes:
            nodes = measure._nodes(dimension, mirrored=True)
            if not measure._follows_data:
                return nodes
            return nodes.mapped(scaling.robust_whitener(innovations / self.spread[:, None]))

        ratio = self.request.choices.settle("spread_ratio", lambda: _SPREAD_RATIO)
        levels = np.rint(np.log(self.spread) / np.log(ratio))
        keys, self.group = np.unique(levels + 1j * data.dt, return_inverse=True)
        self.group_spread, self.group_dt = ratio**keys.real, keys.imag
        self.nodes = points, weights = self.request.nodes(scaled)
        checks.check_memory("The moments", 8 * self.nobs * len(points), "Use fewer nodes.")
        self.step = fourier.step_for_phases(self.step, median, self.nodes)
        self._waves = self.turned(fourier.polar(1.0, self.phases(innovations, points)))
        self.projection = np.diag(np.sqrt(np.tile(weights, 2)))

    def _state_instruments(
        self, basis: bases.Basis, measure: Measure, scores: Array
    ) -> bases.Instruments:
        state, choices = self.data.state, self.request.choices
        if self.single_index:
            return build_instruments(bases.Constant(), state, None, choices)
        if isinstance(basis, bases.Linear):
            columns = np.column_stack([np.ones(len(state)), state - state.mean(axis=0)])
            return build_instruments(basis, columns, None, choices)
        if isinstance(basis, bases.Exponential):
            if measure._follows_data:
                smooth = build_instruments(basis, scores, None, choices)
                return _with_precisions(smooth, self.spread)
            if basis.bandwidth is None and not measure._finite:
                # A measure with a stated scale serves both indices, as in the papers.
                return build_instruments(basis, state, measure, choices)
        return build_instruments(basis, scores, None, choices)

    def _check_model(self) -> None:
        """Try the family at its starting values."""
        tau = np.vstack([np.zeros_like(self.nodes.points[:1]), self.nodes.points[:8]])
        start, states, dt = self.starts[0], self.data.state[:3], self.data.dt[0]
        check_cf(self.family, self.family.characteristic(tau, start, states, dt), start)

    def _truncate(self, middle: int | None, floor: float, most: int) -> None:
        """Rotate the residuals to their principal axes, and keep the products that vary most.

        The model's covariance at the row `middle` adds directions in which the data do not vary.
        """
        root, start, instruments = np.diag(self.projection), self.starts[0], self.instruments
        residuals = (self._waves - self.conditional_mean(start)) * root
        covariance = residuals.T @ residuals / self.nobs
        if middle is not None:
            covariance += next(self.covariances(start, [middle])) * np.outer(root, root)
        variances, axes = np.linalg.eigh(covariance)
        if not np.isfinite(variances).all():
            raise ValueError("The moments are not finite at the starting values. Change them.")
        sizes = np.outer(np.sum(instruments**2, axis=0), variances[::-1])
        sizes /= sizes.max()
        most += _PRODUCTS_PER_PARAMETER * len(self.parameters)
        least = max(floor, float(np.sort(sizes, axis=None)[::-1][:most][-1]) * (1 - 1e-6))
        least = self.request.choices.settle("least_variance", lambda: least)
        depths = np.sum(sizes >= least, axis=1)
        if depths.min() == 0:
            instruments = np.ascontiguousarray(instruments[:, depths > 0])
        self.products = Truncated(instruments, depths[depths > 0])
        self.projection = root[:, None] * axes[:, ::-1][:, : self.products.width]

    def simulated(self, params: Array, rng: Generator) -> Self:
        """A new path has states of its own, so its nodes and instruments are chosen afresh."""
        data = self.family._resample(params, self.data, rng)
        return type(self)(self.family, replace(self.request, choices=Choices()), data)

    def by_group(self, points: Array) -> Array:
        """The frequencies of each group, shape (groups, k, d)."""
        return points / self.group_spread[:, None, None]

    def phases(self, values: Array, points: Array, rows: slice = slice(None)) -> Array:
        """Each row's frequencies times its row of `values`, shape (n, k)."""
        return (values[rows] / self.group_spread[self.group[rows], None]) @ points.T

    @cached_property
    def _cell_moments(self) -> Array:
        """The second moments of the instruments in each cell."""
        moments = [self.instruments[rows].T @ self.instruments[rows] for rows in self._cells]
        return np.array(moments) / self.nobs

    @property
    def instruments(self) -> Array:
        return self.products.instruments

    @property
    def depths(self) -> Array:
        """How many of the residuals each instrument multiplies."""
        whole = np.full(self.instruments.shape[1], self.products.width)
        return getattr(self.products, "depths", whole)

    def turned(self, parts: Array) -> Array:
        """Real and imaginary parts (n, 2k) times the single-index instrument, if any."""
        if not self.single_index:
            return parts
        real, imaginary = np.split(parts, 2, axis=1)
        values = (real + 1j * imaginary) * self._single_instrument(self.nodes.points)
        return np.hstack([values.real, values.imag])

    def _single_instrument(self, tau: Array) -> Array:
        latest = self.data.state[:, : tau.shape[1]]
        return np.exp(1j * (latest - np.median(latest, axis=0)) @ tau.T)

    def conditional_cf(self, params: Array, points: Array, rows: slice = slice(None)) -> Array:
        """E[exp(iτ'(x′ − centre) / spread) | state], shape (rows, k)."""
        state, groups, tau = self.data.state[rows], self.group[rows], self.by_group(points)
        values = np.empty((len(state), len(points)), dtype=complex)
        for group in np.unique(groups):
            members, dt = groups == group, float(self.group_dt[group])
            values[members] = self.family.characteristic(tau[group], params, state[members], dt)
        return values * fourier.unit_waves(-self.phases(self.centre, points, rows))

    def power_covariance(self, params: Array, unit: Array, means: Array) -> Array:
        """Of the powers of each innovation over `unit` with the residuals: (n, powers, width).

        `means` are those of the powers.
        """
        result = np.empty((*means.shape, self.projection.shape[1]))
        for rows in row_blocks(len(means), 8 * means.shape[1] * len(self.projection)):
            cf = partial(self.conditional_cf, params, rows=rows)
            result[rows] = self._rotated(
                cumulants.wave_power_covariance(cf, self.nodes.points, unit, means[rows], self.step)
            )
        return result

    def _rotated(self, across: Array) -> Array:
        return np.tensordot(across, self.projection, (1, 0))

    def conditional_mean(self, params: Array) -> Array:
        """The conditional mean of the waves, shape (n, 2k)."""
        values = self.conditional_cf(params, self.nodes.points)
        return self.turned(np.hstack([values.real, values.imag]))

    def residuals(self, params: Array) -> Array:
        return (self._waves - self.conditional_mean(params)) @ self.projection

    def averaged(self, parts: Array, instruments: Array) -> Array:
        """The mean features of unrotated residuals (n, 2k)."""
        return self.products.selected(instruments.T @ parts @ self.projection) / self.nobs

    @cached_property
    def _empirical(self) -> Array:
        return self.averaged(self._waves, self.instruments)

    def mean(self, params: Array) -> Array:
        return self._empirical - self.averaged(self.conditional_mean(params), self.instruments)

    def row_cf(self, params: Array, tau: Array, row: int) -> Array:
        """The conditional function of one row, at frequencies in the units of the data."""
        return self.family.characteristic(tau, params, self.data.state[[row]], self.data.dt[row])[0]

    def row_centre(self, row: int) -> Array:
        """What a row's outcome is measured from, the single-index instrument included."""
        centre = self.centre[row]
        if not self.single_index:
            return centre
        latest = self.data.state[:, : len(centre)]
        return centre - latest[row] + np.median(latest, axis=0)

    def scaled_cf(self, params: Array, rows: list[int], points: Array) -> Array:
        """The function of each row's innovation over its exact scale, shape (rows, k)."""
        values = []
        for row in rows:
            tau = points / self.spread[row]
            turn = fourier.unit_waves(tau @ -self.row_centre(row))
            values.append(self.row_cf(params, tau, row) * turn)
        return np.array(values)

    def covariances(self, params: Array, rows: list[int]) -> Iterator[Array]:
        """The conditional covariance of the unweighted waves of each of these rows."""
        unweighted = self.nodes._replace(weights=np.ones(len(self.nodes.weights)))
        size = max(_BATCH_ENTRIES // len(unweighted.weights) ** 2, 1)
        for start in range(0, len(rows), size):
            cf = partial(self.scaled_cf, params, rows[start : start + size])
            yield from fourier.wave_covariance(cf, unweighted)

    def model_operator(self, params: Array) -> Array:
        return self.averaged_operator(partial(self.covariances, params))

    def averaged_operator(self, covariances: Callable[[list[int]], Iterator[Array]]) -> Array:
        """The operator of residuals that have these conditional covariances in given rows."""
        rows, moments = self._representatives, self._cell_moments
        rotated = np.array([self.projection.T @ c @ self.projection for c in covariances(rows)])
        count, depths = moments.shape[1], self.depths
        edges = np.r_[0, np.cumsum(depths)]
        operator = np.empty((self.size, self.size))
        for i in range(count):
            # Instruments i and later, against the residuals that instrument i multiplies.
            blocks = np.tensordot(
                moments[:, i, i:], rotated[:, : depths[i], : depths[i:].max()], (0, 0)
            )
            strip = np.hstack([block[:, :depth] for block, depth in zip(blocks, depths[i:])])
            operator[edges[i] : edges[i + 1], edges[i] :] = strip
            operator[edges[i] :, edges[i] : edges[i + 1]] = strip.T
        return operator

    def evaluate(self, params: Array, tau: Array) -> Array:
        """The first columns of `tau` index the instruments and the last the outcome."""
        split = self._conditioning.dimension
        points, innovations = tau[:, split:], self.data.outcome - self.centre
        waves = np.exp(1j * self.phases(innovations, points))
        values = waves - self.conditional_cf(params, points)
        if self.single_index:
            return values * self._single_instrument(points)
        return values * self._conditioning.at(tau[:, :split]) if split else values

    def indices(self, tau: Any) -> Array:
        own = self.data.outcome.shape[1]
        if np.ndim(tau) < 2 and own == 1 and tau is not None:
            tau = np.reshape(tau, (-1, 1))
        if np.ndim(tau) == 2 and np.shape(tau)[1] == own:
            tau = np.hstack([np.zeros((len(tau), self.index_dimension - own)), tau])
        return super().indices(tau)

    def index_path(self, count: int) -> tuple[Array, Array]:
        innovations = self.data.outcome - self.centre
        whitener = scaling.robust_whitener(innovations / self.spread[:, None])
        positions = np.linspace(0, 5, count + 1)[1:]
        outcome = np.outer(positions, whitener.sum(axis=1) / np.sqrt(len(whitener)))
        tau = np.hstack([np.zeros((count, self._conditioning.dimension)), outcome])
        return (outcome[:, 0] if len(whitener) == 1 else positions), tau


def _coarse_measure(dimension: int) -> Measure:
    """In three dimensions a few far nodes see nothing, and make the Riccati equations stiff."""
    if dimension >= len(_COARSE_NODES):
        return Normal(nodes=_COARSE_NODES[-1])
    return StudentT(nodes=_COARSE_NODES[dimension - 1])


def _with_precisions(instruments: bases.Instruments, spread: Array) -> bases.Instruments:
    """Add one over each row's spread, and its square.

    The best instruments for a drift grow like these near a boundary, too steeply for a
    smooth kernel on the ranks of the state.
    """
    if np.ptp(spread) < 1e-6:
        return instruments
    extra = spread[:, None] ** [-1.0, -2.0]
    extra = (extra - extra.mean(axis=0)) / np.sqrt(np.mean(extra**2, axis=0))
    matrix = np.hstack([instruments.matrix, extra])
    return replace(instruments, matrix=matrix @ principal_axes(matrix, 1e-6))


def _squared_deviations(coordinates: Array, rows: Array) -> Array:
    """From the mean of these rows, with a row for each coordinate, which is quicker to sum."""
    values = coordinates.take(rows, axis=0).T.copy()
    return (values - values.sum(axis=1, keepdims=True) / len(rows)) ** 2


def _boxes(coordinates: Array, count: int) -> list[Array]:
    """The rows split into boxes, each time halving the one that is summarised worst."""

    def entry(rows: Array) -> tuple[float, int, Array, Array]:
        variances = _squared_deviations(coordinates, rows).sum(axis=1) / len(rows)
        return -float(variances.sum()) * len(rows), int(rows[0]), rows, variances

    heap = [entry(np.arange(len(coordinates)))]
    while len(heap) < count and heap[0][0] < -1e-9:
        rows, variances = heapq.heappop(heap)[2:]
        # Rounding keeps the choice among equally wide columns free of rounding error.
        column = coordinates[rows, variances.round(9).argmax()]
        lower = column < column.mean() + 1e-9
        heapq.heappush(heap, entry(rows[lower]))
        heapq.heappush(heap, entry(rows[~lower]))
    return [rows for _, _, rows, _ in heap]


def _representative(coordinates: Array, rows: Array) -> int:
    """The row of a cell that is nearest to its middle."""
    distances = _squared_deviations(coordinates, rows).sum(axis=0)
    return int(rows[distances.round(9).argmin()])
