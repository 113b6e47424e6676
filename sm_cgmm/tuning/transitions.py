"""The frequencies, instruments and representative states of a process."""

import heapq
from dataclasses import replace

import numpy as np

from sm_cgmm.core import scaling
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum import bases
from sm_cgmm.core.continuum.bases import Basis, Instruments
from sm_cgmm.core.continuum.kernel_factor import principal_axes
from sm_cgmm.core.continuum.measures import Measure, Nodes, Normal, StudentT
from sm_cgmm.families.process import Process, Transitions
from sm_cgmm.moments.transitions.frequencies import Frequencies
from sm_cgmm.moments.transitions.markov import MarkovMoments
from sm_cgmm.tuning.instruments import build_instruments
from sm_cgmm.tuning.nodes import settled_nodes
from sm_cgmm.tuning.settings import Choices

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


def coarse_measure(dimension: int) -> Measure:
    """In three dimensions a few far nodes see nothing, and make the Riccati equations stiff."""
    if dimension >= len(_COARSE_NODES):
        return Normal(nodes=_COARSE_NODES[-1])
    return StudentT(nodes=_COARSE_NODES[dimension - 1])


def scales_by_date(measure: Measure, basis: Basis) -> bool:
    """Centring and scaling by date is itself an instrument, so bases without any do not."""
    return measure._follows_data and not isinstance(basis, bases.SingleIndex | bases.Constant)


def transition_frequencies(
    family: Process,
    start: Array,
    data: Transitions,
    measure: Measure,
    by_date: bool,
    choices: Choices,
) -> Frequencies:
    """τ in units of one over the scale of each date's innovation."""
    count, dimension = data.outcome.shape
    centre = np.tile(np.median(data.outcome, axis=0), (count, 1))
    spread = np.ones(count)
    if by_date:
        centre, varying = family._location_scale(start, data)
        if dimension == 1 or getattr(family, "_closed_form", False):
            spread = (varying / np.median(varying)).clip(1 / _MAX_SPREAD, _MAX_SPREAD)

    def scaled() -> Nodes:
        nodes = measure._nodes(dimension, mirrored=True)
        if not measure._follows_data:
            return nodes
        return nodes.mapped(scaling.robust_whitener((data.outcome - centre) / spread[:, None]))

    ratio = choices.settle("spread_ratio", lambda: _SPREAD_RATIO)
    levels = np.rint(np.log(spread) / np.log(ratio))
    keys, group = np.unique(levels + 1j * data.dt, return_inverse=True)
    nodes = settled_nodes(choices, scaled)
    return Frequencies(nodes, centre, spread, group, ratio**keys.real, keys.imag)


def state_scores(state: Array) -> Array:
    """Normal scores, so that a few far states do not take up the instruments."""
    return scaling.normal_scores(state[:, scaling.varying_columns(state)])


def _with_precisions(instruments: Instruments, spread: Array) -> Instruments:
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


def state_instruments(
    basis: Basis, measure: Measure, state: Array, scores: Array, spread: Array, choices: Choices
) -> Instruments:
    if isinstance(basis, bases.SingleIndex):
        return build_instruments(bases.Constant(), state, None, choices)
    if isinstance(basis, bases.Linear):
        columns = np.column_stack([np.ones(len(state)), state - state.mean(axis=0)])
        return build_instruments(basis, columns, None, choices)
    if isinstance(basis, bases.Exponential):
        if measure._follows_data:
            return _with_precisions(build_instruments(basis, scores, None, choices), spread)
        if basis.bandwidth is None and not measure._finite:
            # A measure with a stated scale serves both indices, as in the papers.
            return build_instruments(basis, state, measure, choices)
    return build_instruments(basis, scores, None, choices)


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


def representative(coordinates: Array, rows: Array) -> int:
    """The row of a cell that is nearest to its middle."""
    distances = _squared_deviations(coordinates, rows).sum(axis=0)
    return int(rows[distances.round(9).argmin()])


def state_cells(
    coordinates: Array, states: int, by_date: bool, coarse: bool, choices: Choices
) -> list[tuple[int, Array]]:
    """A representative and the rows of each cell of the `coordinates` of the transitions."""
    scaled = _CELLS_ON_A_LINE if states <= 1 else _CELLS_IN_SPACE
    count = choices.settle("cells", lambda: scaled // (1 + coarse) if by_date else _CELLS_UNSCALED)
    return [(representative(coordinates, rows), rows) for rows in _boxes(coordinates, count)]


def leading_products(
    moments: MarkovMoments,
    start: Array,
    middle: int | None,
    measure: Measure,
    coarse: bool,
    choices: Choices,
) -> tuple[Array, Array]:
    """The principal axes of the residuals, and how many of them each instrument multiplies.

    The model's covariance at the row `middle` adds directions in which the data do not vary.
    """
    root = np.diag(moments.projection)
    residuals = moments.unrotated(start) * root
    covariance = residuals.T @ residuals / moments.nobs
    if middle is not None:
        covariance += next(moments.covariances(start, [middle])) * np.outer(root, root)
    variances, axes = np.linalg.eigh(covariance)
    if not np.isfinite(variances).all():
        raise ValueError("The moments are not finite at the starting values. Change them.")
    sizes = np.outer(np.sum(moments.instruments**2, axis=0), variances[::-1])
    sizes /= sizes.max()

    def least() -> float:
        floor, most = (
            (_NEGLIGIBLE, _MAX_PRODUCTS)
            if measure._follows_data
            else (_ROUNDING, 2 * _MAX_PRODUCTS)
        )
        if coarse:
            floor, most = _COARSE_NEGLIGIBLE, _COARSE_PRODUCTS
        most += _PRODUCTS_PER_PARAMETER * len(moments.parameters)
        return max(floor, float(np.sort(sizes, axis=None)[::-1][:most][-1]) * (1 - 1e-6))

    return axes[:, ::-1], np.sum(sizes >= choices.settle("least_variance", least), axis=1)
