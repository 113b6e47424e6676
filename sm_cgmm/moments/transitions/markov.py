"""Double-index moments: instruments times exp(iτ'x′) less its conditional mean."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core import checks, scaling
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum import bases, fourier
from sm_cgmm.core.continuum.kernel_factor import principal_axes
from sm_cgmm.core.continuum.measures import Measure
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Weights
from sm_cgmm.core.search.parameters import Parameter
from sm_cgmm.core.search.space import Space
from sm_cgmm.families.process import Process, Transitions
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.transitions.base import TransitionMoments
from sm_cgmm.moments.transitions.frequencies import Frequencies, cells, representative

# Products whose variance is below this share of the largest get no weight at any
# sensible α. A measure with a stated scale is kept exact to rounding error.
_NEGLIGIBLE = 1e-5
_ROUNDING = 1e-13
_MAX_PRODUCTS = 800
_BATCH_ENTRIES = 1 << 13


class MarkovMoments(TransitionMoments):
    """The conditional characteristic function of each transition, times instruments."""

    instruments: Array
    has_model_operator = True
    default_operator = "model"

    def __init__(
        self,
        family: Process,
        data: Transitions,
        parameters: tuple[Parameter, ...],
        measure: Measure | None,
        basis: bases.Basis,
        time_series: bool = True,
    ) -> None:
        super().__init__(family, data, parameters, measure, time_series)
        self.basis = basis
        self._single_index = isinstance(basis, bases.SingleIndex)
        self._by_date = self.measure._follows_data and not (
            self._single_index or isinstance(basis, bases.Constant)
        )
        with np.errstate(all="ignore"):
            self.frequencies = Frequencies.of(
                family, self._starts[0], data, self.measure, self._by_date
            )
            self.nodes = self.frequencies.nodes
            self.allow_for_rounding(np.median(data.outcome, axis=0), self.nodes)
            checks.check_memory(
                "The moments", 8 * self.nobs * len(self.nodes.weights), "Use fewer nodes."
            )
            self._check_family()
            self._conditioning = self._instrument_set()
            self.finite = self.measure._finite and self._conditioning.finite
            self.index_dimension = data.outcome.shape[1] + self._conditioning.dimension
            self._centre_phase = self.frequencies.phases(self.frequencies.centre, self.nodes.points)
            innovations = data.outcome - self.frequencies.centre
            self._waves = self.turned(
                fourier.polar(1.0, self.frequencies.phases(innovations, self.nodes.points))
            )
            self._reduce()

    def _check_family(self) -> None:
        tau = np.vstack([np.zeros_like(self.nodes.points[:1]), self.nodes.points[:8]])
        values = self.family._cf(tau, self._starts[0], self.data.state[:3], self.data.dt[0])
        self.check_cf(values, self._starts[0])

    @cached_property
    def _scores(self) -> Array:
        state = self.data.state
        return scaling.normal_scores(state[:, scaling.varying_columns(state)])

    def _instrument_set(self) -> bases.Instruments:
        state, basis = self.data.state, self.basis
        if self._single_index:
            return bases.Constant()._build(state, None)
        if isinstance(basis, bases.Linear):
            return basis._build(
                np.column_stack([np.ones(self.nobs), state - state.mean(axis=0)]), None
            )
        if not isinstance(basis, bases.Exponential):
            return basis._build(self._scores, None)
        if self.measure._follows_data:
            return self._with_precisions(basis._build(self._scores, None))
        # A measure with a stated scale serves both indices, as in the papers.
        stated = basis.bandwidth is None and not self.measure._finite
        return basis._build(state, self.measure) if stated else basis._build(self._scores, None)

    def _with_precisions(self, instruments: bases.Instruments) -> bases.Instruments:
        """Add one over each row's spread, and its square.

        The best instruments for a drift grow like these near a boundary, too steeply for a
        smooth kernel on the ranks of the state.
        """
        spread = self.frequencies.exact_spread
        if np.ptp(spread) < 1e-6:
            return instruments
        extra = spread[:, None] ** [-1.0, -2.0]
        extra = (extra - extra.mean(axis=0)) / np.sqrt(np.mean(extra**2, axis=0))
        matrix = np.hstack([instruments.matrix, extra])
        return replace(instruments, matrix=matrix @ principal_axes(matrix, 1e-6))

    def turned(self, parts: Array) -> Array:
        """Real and imaginary parts (n, 2k) times the single-index instrument, if any."""
        if not self._single_index:
            return parts
        real, imaginary = np.split(parts, 2, axis=1)
        values = (real + 1j * imaginary) * self._single_instrument(self.nodes.points)
        return np.hstack([values.real, values.imag])

    def _single_instrument(self, tau: Array) -> Array:
        latest = self.data.state[:, : tau.shape[1]]
        return np.exp(1j * (latest - np.median(latest, axis=0)) @ tau.T)

    def _reduce(self) -> None:
        """Rotate the residuals to their principal axes and keep the products that matter."""
        root = np.sqrt(np.tile(self.nodes.weights, 2))
        self.instruments, self.projection = self._conditioning.matrix, np.diag(root)
        self.width = len(root)
        if self.finite:
            self.check_size("Use fewer points or instruments.")
            return
        variances, axes = np.linalg.eigh(self._typical_covariance(root))
        if not np.isfinite(variances).all():
            raise ValueError("The moments are not finite at the starting values. Change them.")
        variances, axes = variances[::-1], axes[:, ::-1]
        sizes = np.outer(np.sum(self.instruments**2, axis=0), variances)
        floor = sizes.max() * (_NEGLIGIBLE if self.measure._follows_data else _ROUNDING)
        most = _MAX_PRODUCTS * (1 if self.measure._follows_data else 2) + 20 * len(self.parameters)
        floor = max(floor, np.sort(sizes, axis=None)[::-1][:most][-1] * (1 - 1e-6))
        depths = np.sum(sizes >= floor, axis=1)
        if depths.min() == 0:
            self.instruments = np.ascontiguousarray(self.instruments[:, depths > 0])
        self.depths, self.width = depths[depths > 0], int(depths.max())
        self.projection = root[:, None] * axes[:, : self.width]
        self.check_size("Use fewer nodes or instruments.")

    def _typical_covariance(self, root: Array) -> Array:
        """A covariance with every direction in which the data or the model vary."""
        residuals = (self._waves - self.conditional_mean(self._starts[0])) * root
        covariance = residuals.T @ residuals / self.nobs
        if self._by_date:
            middle = representative(self._coordinates, np.arange(self.nobs))
            covariance += next(self.covariances(self._starts[0], [middle])) * np.outer(root, root)
        return covariance

    def describe(self) -> list[tuple[str, str]]:
        return [*super().describe(), ("Basis", self.basis._name)]

    def remarks(
        self, space: Space, point: Array, bse: Array, weights: Weights | None
    ) -> list[Note]:
        notes = super().remarks(space, point, bse, weights)
        if not (self.time_series and isinstance(self.basis, bases.Constant)):
            return notes
        text = (
            "Without instruments the moments only say that the stationary law is right, which "
            "does not identify how fast the process moves. Hold that rate with fixed=, or use "
            "the default basis."
        )
        return [*notes, Note(text, EstimationWarning if not space.held.any() else None)]

    def _conditional_cf(self, params: Array, points: Array) -> Array:
        """E[exp(iτ'(x′ − centre) / spread) | state], shape (n, k)."""
        frequencies = self.frequencies
        values = np.empty((self.nobs, len(points)), dtype=complex)
        for group, tau in enumerate(frequencies.by_group(points)):
            rows = frequencies.group == group
            dt = frequencies.group_dt[group]
            values[rows] = self.family._cf(tau, params, self.data.state[rows], dt)
        return values * np.exp(-1j * frequencies.phases(frequencies.centre, points))

    def conditional_mean(self, params: Array) -> Array:
        """The conditional mean of the waves, shape (n, 2k)."""
        values = self._conditional_cf(params, self.nodes.points)
        return self.turned(np.hstack([values.real, values.imag]))

    def residuals(self, params: Array) -> Array:
        return (self._waves - self.conditional_mean(params)) @ self.projection

    def averaged(self, parts: Array, instruments: Array) -> Array:
        """The mean features of unrotated residuals (n, 2k)."""
        return self.selected(instruments.T @ parts @ self.projection) / self.nobs

    @cached_property
    def _empirical(self) -> Array:
        return self.averaged(self._waves, self.instruments)

    def mean(self, params: Array) -> Array:
        return self._empirical - self.averaged(self.conditional_mean(params), self.instruments)

    @cached_property
    def _coordinates(self) -> Array:
        """What the law of a transition depends on, in comparable units."""
        return np.column_stack(
            [self._scores, np.log(self.frequencies.exact_spread), np.log(self.data.dt)]
        )

    @cached_property
    def _cells(self) -> tuple[list[int], Array]:
        """A representative row of each cell, and the second moments of its instruments."""
        count = 24 if self._scores.shape[1] <= 1 else 64
        parts = cells(self._coordinates, count if self._by_date else 300)
        moments = [self.instruments[rows].T @ self.instruments[rows] for rows in parts]
        rows = [representative(self._coordinates, rows) for rows in parts]
        return rows, np.array(moments) / self.nobs

    def row_cf(self, params: Array, tau: Array, row: int) -> Array:
        """The conditional function of one row, at frequencies in the units of the data."""
        return self.family._cf(tau, params, self.data.state[[row]], self.data.dt[row])[0]

    def row_centre(self, row: int) -> Array:
        """What a row's outcome is measured from, the single-index instrument included."""
        centre = self.frequencies.centre[row]
        if not self._single_index:
            return centre
        latest = self.data.state[:, : len(centre)]
        return centre - latest[row] + np.median(latest, axis=0)

    def covariances(self, params: Array, rows: list[int]) -> Iterator[Array]:
        """The conditional covariance of the unweighted waves of each of these rows."""
        unweighted = self.nodes._replace(weights=np.ones(len(self.nodes.weights)))

        def cf(points: Array, row: int) -> Array:
            tau = points / self.frequencies.exact_spread[row]
            return self.row_cf(params, tau, row) * np.exp(-1j * (tau @ self.row_centre(row)))

        def stacked(batch: list[int], points: Array) -> Array:
            return np.array([cf(points, row) for row in batch])

        size = max(_BATCH_ENTRIES // len(unweighted.weights) ** 2, 1)
        for start in range(0, len(rows), size):
            yield from fourier.wave_covariance(
                partial(stacked, rows[start : start + size]), unweighted
            )

    def model_operator(self, params: Array) -> Array:
        rows, moments = self._cells
        rotated = np.array(
            [self.projection.T @ c @ self.projection for c in self.covariances(params, rows)]
        )
        count = moments.shape[1]
        depths = np.full(count, self.width) if self.depths is None else self.depths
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

    def _rebuilt(self, data: Transitions, measure: Measure) -> Self:
        return type(self)(self.family, data, self.parameters, measure, self.basis, self.time_series)

    def simulated(self, params: Array, rng: np.random.Generator) -> Moments:
        return self._rebuilt(self.family._resample(params, self.data, rng), self.measure)

    def refined(self) -> Moments:
        result = self._rebuilt(self.data, self.measure._doubled(self.data.outcome.shape[1]))
        result.positions = self.positions
        return result

    def evaluate(self, params: Array, tau: Array) -> Array:
        """The first columns of `tau` index the instruments and the last the outcome."""
        split = self._conditioning.dimension
        points, innovations = tau[:, split:], self.data.outcome - self.frequencies.centre
        waves = np.exp(1j * self.frequencies.phases(innovations, points))
        values = waves - self._conditional_cf(params, points)
        if self._single_index:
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
        innovations = self.data.outcome - self.frequencies.centre
        whitener = scaling.robust_whitener(innovations / self.frequencies.exact_spread[:, None])
        positions = np.linspace(0, 5, count + 1)[1:]
        outcome = np.outer(positions, whitener.sum(axis=1) / np.sqrt(len(whitener)))
        tau = np.hstack([np.zeros((count, self._conditioning.dimension)), outcome])
        return (outcome[:, 0] if len(whitener) == 1 else positions), tau
