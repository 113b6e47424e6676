"""Affine processes with a state that is not observed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.data import complete_runs, with_gaps
from sm_cgmm.families.latent.affine_filter import AffineFilter
from sm_cgmm.families.latent.base import Stationary
from sm_cgmm.families.latent.filtered import FilteredMoments
from sm_cgmm.families.moments import FamilyMoments, Request
from sm_cgmm.families.predictive import Filter
from sm_cgmm.families.processes.affine import AffineProcess, ContinuousAffine
from sm_cgmm.families.processes.base import Sampled
from sm_cgmm.families.processes.heston import LevelAndVariance
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, drop_single_column
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Parameter, as_params

# A simulated operator sums over batches of so many times the memory of the series, which leaves
# out under a tenth of its long-run variance, and has some hundreds of batches at the least.
_BATCH_MEMORIES, _LONGEST_BATCH, _SIMULATED_DATES, _SEED = 12, 1500, 400_000, 20030101
_BATCH_STEPS = 4
_UNFILTERED = Note(
    "No filter serves this model, so the fit matches the joint characteristic function of a few "
    "dates. Its errors can be two or three times those of the likelihood, its test has little "
    "power, and it has no likelihood, filtered state or forecasts."
)


def _batch_covariance(points: Array, paths: Array, batch: int) -> Array:
    """That of the waves, from overlapping sums of `batch` windows, on `paths` (dates, paths)."""
    stride = -(-batch // _BATCH_STEPS)
    length = (len(paths) - points.shape[1] + 1) // stride * stride
    sums = np.empty((2, len(points), length // stride, paths.shape[1]))
    for place, point in enumerate(points):
        phases = sum(point[date] * paths[date : date + length] for date in np.flatnonzero(point))
        # Single precision is several times faster, but would lose the curvature of a low wave.
        phases = np.asarray(phases, np.float32 if np.std(phases) > 0.1 else np.float64)
        for total, wave in zip(sums, (np.cos, np.sin)):
            total[place] = wave(phases).reshape(-1, stride, paths.shape[1]).sum(axis=1)
    sums -= sums.mean(axis=(2, 3), keepdims=True)
    running = np.cumsum(np.pad(sums, ((0, 0), (0, 0), (1, 0), (0, 0))), axis=2)
    batches = running[:, :, _BATCH_STEPS:] - running[:, :, :-_BATCH_STEPS]
    batches = batches.reshape(2 * len(points), -1)
    return batches @ batches.T / (batches.shape[1] * stride * _BATCH_STEPS)


@dataclass(frozen=True, eq=False)
class Latent(Stationary):
    r"""An affine process of which only some components are observed.

    ``Latent(Heston(dt))`` is Heston's model from log prices alone. The parameters are those of
    the process, and a component that is not stationary is passed in levels. If one of two
    components is observed and the other is a variance or an intensity, the fit solves the score
    of the characteristic-function filter of Bates (2006). Otherwise, and with `lags` or
    ``augment=False``, it matches the joint characteristic function of L + 1 dates,

    .. math::

        \psi(\tau_0, \dots, \tau_L) = E \exp\left(i \sum_{j=0}^L \tau_j' y_{t+j}\right),

    where y holds the observed components, or their increments.

    Parameters
    ----------
    process : family
        `Heston`, `Bates`, `Subordinated`, `DoubleOU`, `ThreeFactor` or an `AffineJumpDiffusion`.
        Only the filter takes a `dt` that varies.
    observed : sequence of int, default (0,)
        The components that are the columns of the data.
    start : dict, optional
        Starting values. The families that are filtered have their own.

    Raises
    ------
    TypeError
        If `process` is not affine, or has only one component.
    ValueError
        If `observed` does not list distinct components of the process.

    See Also
    --------
    StochasticVolatility, PathSimulator

    References
    ----------
    Bates, D. S. (2006). Maximum likelihood estimation of latent affine processes. Review of
    Financial Studies 19.

    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Latent(cg.families.Heston(dt=1 / 252))
    >>> family.param_names
    ['mu', 'kappa', 'mean', 'sigma', 'rho']
    >>> family.simulate([0.05, 3, 0.04, 0.3, -0.6], 100, rng=0).shape
    (100,)
    """

    process: Any
    observed: Sequence[int] = (0,)
    start: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        process = self.process
        affine = isinstance(process, AffineProcess) and isinstance(process, Sampled)
        if not affine or process.dimension == 1:
            raise TypeError(
                "process must be an affine family with several components, such as "
                f"Heston(dt=1/252); got {process!r}."
            )
        observed = tuple(checks.whole_number("observed", j, 0) for j in np.ravel(self.observed))
        if not observed or len(set(observed)) < len(observed) or max(observed) >= process.dimension:
            raise ValueError(
                f"observed={self.observed!r} must list distinct components below "
                f"{process.dimension}."
            )
        object.__setattr__(self, "observed", observed)
        if not self._is_filtered:
            process._interval()
        if self.start is not None:
            start = as_params("start", self.start, self.param_names)
            object.__setattr__(self, "start", dict(zip(self.param_names, start.tolist())))

    @property
    def dt(self) -> Any:
        """The time between rows."""
        return self.process.dt

    @property
    def _is_filtered(self) -> bool:
        process, hidden = self.process, (1 - self.observed[0],)
        two = isinstance(process, ContinuousAffine) and process.dimension == 2
        return two and len(self.observed) == 1 and process.non_negative == hidden

    @property
    def _default_lags(self) -> int:
        # Each date costs one solution of the Riccati equations, unless they have a closed form.
        return 30 if self.process._closed_form and self.dimension == 1 else 4

    @property
    def label(self) -> str:
        if isinstance(self.process, LevelAndVariance) and self.observed == (0,):
            return f"{self.process.label} with hidden volatility"
        return f"{self.process.label} with components {list(self.observed)} observed"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.process.parameters

    @property
    def dimension(self) -> int:
        return len(self.observed)

    @property
    def _integrated(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.isin(self.observed, self.process._integrated)))

    def _transform(self, series: Array) -> Array:
        levels = np.isin(self.observed, self.process._integrated)
        return np.where(levels, np.diff(series, axis=0, prepend=np.nan), series)

    def characteristic(self, tau: Array, params: Array) -> Array:
        """Take expectations date by date, from the last back to the stationary law."""
        process, integrated = self.process, list(self.process._integrated)
        rate = process._slowest_rate(params)
        if not rate > 0:
            return np.full(len(tau), np.nan + 0j)
        dt, total = process._interval(), np.zeros(len(tau), dtype=complex)
        carried = np.zeros((len(tau), process.dimension), dtype=complex)
        for own in tau.reshape(len(tau), -1, self.dimension).swapaxes(0, 1)[::-1]:
            carried[:, list(self.observed)] += own
            constant, slope = process._exponent(carried, params, dt)
            total, carried = total + constant, -1j * slope
            carried[:, integrated] = 0
        horizon = min(40 / rate, np.inf if process._closed_form else 1e4 * dt)
        return np.exp(total + process._exponent(carried, params, horizon)[0])

    def moments(self, request: Request) -> FamilyMoments:
        # Results that were saved with lags are fitted again with them.
        lags = request.choices.frozen().lags if request.lags is None else request.lags
        if not (self._is_filtered and request.augmented and lags is None):
            self.process._interval()
            moments = super().moments(request)
            moments.data_notes = [_UNFILTERED] * (not self._is_filtered and request.augmented)
            return moments
        complete_runs(request.sample, 2, self.label)
        series, positions = self._observations(request.sample)
        changes = self._transform(series)
        changes = changes[~np.isnan(changes[:, 0])]
        moments = FilteredMoments(self._on(request.sample), request, series, changes, positions)
        moments.units = self.process._clock_units
        return moments

    def _on(self, sample: Sample) -> "Latent":
        if not isinstance(self.dt, str):
            return self
        return replace(self, process=self.process._every(self.process._sample_steps(sample)))

    def without_data(self) -> "Latent":
        return replace(self, process=self.process.without_data())

    def _observations(self, sample: Sample) -> tuple[Array, Array]:
        """A return may span a gap."""
        return with_gaps(sample), sample.kept[1:]

    def _past(self, sample: Sample) -> Array:
        return with_gaps(sample)

    def _future_steps(self, past: pd.Index, future: pd.Index, dt: Any) -> Array:
        return self.process._future_steps(past, future, dt)

    def _filters(self, params: Array, series: Array, near: Any, finer: bool) -> Filter:
        times = np.r_[0, self.process._steps(len(series) - 1).cumsum()]
        (observed,) = self.observed
        return AffineFilter(self.process, observed, params, series[:, 0], times, near, finer)

    def filter(self, params: Array, series: Array) -> Filter | None:
        if not self._is_filtered:
            return None
        found = self._filters(params[None], series, None, False)
        if not found.succeeded:
            at = checks.format_params(self.param_names, params)
            raise ValueError(
                f"{self.label} cannot be filtered at {at}: it is not stationary there, or a return "
                "is too far from anything that it allows. Check that a price is given as its "
                "logarithm throughout, or use values nearer to the data."
            )
        return found

    @property
    def _normal_jumps(self) -> bool:  # type: ignore[override]
        return self.process._normal_jumps

    def _nested(self, start: Array) -> dict[str, float]:
        return {} if self.start else self.process._nested(start)

    def _beyond_nested(self, params: Array) -> list[Array]:
        return self.process._beyond_nested(params)

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        return self.process.notes(params, bse, nobs)

    @property
    def _has_operator(self) -> bool:
        return isinstance(self.process, LevelAndVariance) and self.observed == (0,)

    def _long_run_covariance(self, params: Array, points: Array, centre: float, nobs: int) -> Array:
        memory, lags = 1 / (self.process._slowest_rate(params) * self.dt), points.shape[1] - 1
        batch = int(min(_BATCH_MEMORIES * memory + 4 * lags, nobs, _LONGEST_BATCH))
        shape = 3 * batch + lags + 12, _SIMULATED_DATES // (3 * batch)
        paths = self.process._increments(params, shape, np.random.default_rng(_SEED))
        return _batch_covariance(points, paths - centre, batch)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        return drop_single_column(self.process.draw(params, nobs, rng)[:, list(self.observed)])

    def starts(self, series: Array) -> list[Array]:
        if self.start is not None:
            return [self.process._checked(self.start)]
        starts = self.process._latent_starts(series, tuple(self.observed), np.nanmean(self.dt))
        if not starts:
            raise ValueError(
                f"There is no rule for starting {self.label}. Give Latent(..., start={{...}}) "
                f"with values for {', '.join(self.param_names)}."
            )
        return starts

    def unidentified(self, on_bound: Collection[str]) -> dict[str, str]:
        return self.process.unidentified(on_bound)
