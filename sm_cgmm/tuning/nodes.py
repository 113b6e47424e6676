"""The frequencies at which an unconditional characteristic function is looked at."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from sm_cgmm.core import scaling
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.measures import Measure, Nodes, StudentT
from sm_cgmm.families.stationary import Stationary
from sm_cgmm.moments.characteristic.unconditional import Grid
from sm_cgmm.tuning.settings import Choices

# So many order statistics give a median and a robust scale to three digits.
_ROWS_FOR_SCALE = 20_000
# Within this many standard deviations of zero the function of a Gaussian series is its
# autocovariances, which say everything about it.
_NARROW_RADIUS = 0.4
# Beyond five dates, nodes that cover the whole space are too sparse to see anything.
_MOST_JOINT_LAGS = 4
# In robust units: from the variance of one date to the shape of its peak.
_MARGINAL_FREQUENCIES = (0.3, 0.8, 1.6, 2.6, 4.0)
_PAIR_FREQUENCIES, _FINER_PAIR_FREQUENCIES = (1.0,), (0.7, 1.5)


def default_measure(measure: Measure | None) -> Measure:
    """Peaked, skewed and mixed distributions have information at high frequencies."""
    return measure or StudentT()


def scale_sample(values: Array) -> Array:
    """The rows from which centres, scales and starts are taken."""
    if values.shape[1] > 1:
        return values
    return scaling.thinned(values[:, 0], _ROWS_FOR_SCALE)[:, None]


def settled_nodes(choices: Choices, rule: Callable[[], Nodes]) -> Nodes:
    chosen = cache(rule)
    return Nodes(
        choices.settle("nodes", lambda: chosen().points),
        choices.settle("node_weights", lambda: chosen().weights),
    )


def window_layout(family: Stationary, measure: Measure | None, lags: int, columns: int) -> str:
    """Whether a window is seen in "pairs" of dates, at "narrow" frequencies or "whole"."""
    if measure is not None:
        return "whole"
    if lags > _MOST_JOINT_LAGS and not family._short_memory and columns == 1:
        return "pairs"
    return "narrow" if family._gaussian else "whole"


def lattice_step(values: Array, spread: float) -> float:
    """The spacing of a coarse grid that holds all the values, or zero."""
    levels = np.unique(values[:200])
    if len(levels) < 2 or len(levels) > 0.8 * min(len(values), 200):
        return 0.0
    levels = np.unique(values)
    gaps = np.diff(levels)
    step = gaps[gaps > 1e-9 * spread].min()
    multiples = gaps / step
    return float(step) if np.abs(multiples - np.round(multiples)).max() < 1e-6 else 0.0


def _pair_points(lags: int, frequencies: tuple[float, ...], singles: bool) -> Array:
    """Frequencies that look at one date, or at the first date and one other.

    Nodes spread over dozens of dimensions would be small in each, and would see little more
    than autocovariances. A few in each pair of dates see the shape of the law too.
    """
    axes = np.eye(lags + 1)
    directions = np.vstack([axes[: None if singles else 0], axes[0] + axes[1:], axes[0] - axes[1:]])
    return np.vstack(
        [np.outer(_MARGINAL_FREQUENCIES, axes[0]), *(size * directions for size in frequencies)]
    )


def augmented_layout(layout: str) -> str:
    """The model's operator weighs pairs well without each single date, which they repeat."""
    return "spare pairs" if layout in ("pairs", "narrow") else layout


def _scaled_nodes(sample: Array, measure: Measure, layout: str) -> Nodes:
    dimension = sample.shape[1]
    if layout.endswith("pairs"):
        # Only a refinement sets a number of nodes here.
        sizes = _PAIR_FREQUENCIES if measure == StudentT() else _FINER_PAIR_FREQUENCIES
        points = _pair_points(dimension - 1, sizes, layout == "pairs") / scaling.robust_spread(
            sample[:, 0]
        )
        return Nodes(points, np.full(len(points), 1 / len(points)))
    nodes = measure._nodes(dimension, mirrored=True)
    if not measure._follows_data:
        return nodes
    whitener = scaling.robust_whitener(sample)
    points = nodes.mapped(whitener).points
    if dimension == 1:
        # On a lattice the function is periodic, and half a period holds all of it.
        step = lattice_step(sample[:, 0], 1 / whitener[0, 0])
        points = points / max(step * points.max() / np.pi, 1)
    if layout == "narrow":
        radii = np.linalg.norm(points * sample.std(axis=0), axis=1, keepdims=True)
        points = points * _NARROW_RADIUS / radii
    return nodes._replace(points=points)


def frequency_grid(
    sample: Array, measure: Measure, choices: Choices, layout: str = "whole"
) -> Grid:
    """The nodes of `measure` in units of one over a robust scale of `sample`."""
    nodes = settled_nodes(choices, lambda: _scaled_nodes(sample, measure, layout))
    centre = np.array([scaling.median(column) for column in sample.T])
    return Grid(nodes, centre, partial(scaling.robust_whitener, sample), measure._finite)
