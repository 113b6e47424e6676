"""Stationary series: their base class, and the joint characteristic function of their dates."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.base import Family
from sm_cgmm.families.data import complete_runs, with_gaps
from sm_cgmm.families.laws.base import UnconditionalMoments, scale_sample
from sm_cgmm.families.moments import FamilyDefaults, FamilyMoments, Request, WithClassical
from sm_cgmm.families.predictive import Conditional, Filter, Forecast
from sm_cgmm.gmm.alpha import FREQUENCIES
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.numerics import checks, scaling
from sm_cgmm.numerics.arrays import Array, as_columns
from sm_cgmm.numerics.measures import Measure, Nodes
from sm_cgmm.numerics.parameters import Space

_MOST_LAGS = 200
# Long windows leave a short series too few independent stretches for its errors.
_ROWS_PER_LAG, _FEWEST_LAGS = 60, 5
# The model weighs these, so they cost only the rows that a longer window loses.
_ROWS_PER_GAUSSIAN_LAG, _MOST_GAUSSIAN_LAGS = 20, 6
# Within this many standard deviations of zero the function of a Gaussian series is its
# autocovariances, which say everything about it.
_NARROW_RADIUS = 0.4
# Beyond five dates, nodes that cover the whole space are too sparse to see anything.
_MOST_JOINT_LAGS = 4
# In robust units: from the variance of one date to the shape of its peak.
_MARGINAL_FREQUENCIES = (0.3, 0.8, 1.6, 2.6, 4.0)
_PAIR_FREQUENCIES, _FINER_PAIR_FREQUENCIES = (1.0,), (0.7, 1.5)
# A Gaussian series has its information in curvature near zero, and a long window in many
# small autocovariances. Both lie in small eigenvalues.
_ALPHA_FACTORS = {"narrow": 1e-3, "pairs": 1e-2, "whole": 1.0}
# In one over a standard deviation. A sine is then the value and a cosine its square, to about
# four digits, and the operator of the waves serves the block as well.
_LOW = 0.03


class Stationary(Family):
    """The base class of stationary series that need not be Markov.

    A subclass defines `parameters`, `starts` and `characteristic`, which give the fit. The
    likelihood needs `one_step`, and forecasts `forecast`. Both take the series as (n, d), with
    NaN in its gaps, and `starts` takes it without the gaps.

    See Also
    --------
    PathSimulator : The same from a simulator, without a class.

    Examples
    --------
    >>> import numpy as np
    >>> from sm_cgmm.families import Parameter, Stationary
    >>> class Noise(Stationary):
    ...     parameters = (Parameter("variance", 0, open=True),)
    ...     def starts(self, data):
    ...         return [[data.var()]]
    ...     def characteristic(self, tau, params):
    ...         return np.exp(-params[0] * np.sum(tau**2, axis=1) / 2)
    >>> Noise().cf([[1.0, 1.0]], [1.0]).round(3).tolist()
    [0.368]
    """

    #: Long memory leaves too few independent stretches to estimate the optimal operator.
    _short_memory = False
    #: Whether two moments say everything, so that only low frequencies are of use.
    _gaussian = False

    @property
    def _has_operator(self) -> bool:
        """Whether there is a `_long_run_covariance`."""
        return False

    def _long_run_covariance(self, params: Array, points: Array, centre: float, nobs: int) -> Array:
        """That of cos and then sin τ'(x − centre), over `nobs` windows x, for τ in `points`."""
        raise NotImplementedError

    @property
    def _default_lags(self) -> int:
        return 2

    @property
    def _least_lags(self) -> int:
        """The fewest lags that can identify the parameters."""
        return 0

    def cf(self, tau: Any, params: Any) -> Array:
        """The joint characteristic function of consecutive observations.

        Parameters
        ----------
        tau : array_like
            Shape (k, dates), or (k, dates × d) for d columns, the oldest date first. A
            vector gives the function of one date.
        params : array_like, dict or Series
            In the order of `param_names`, or by name.

        Returns
        -------
        ndarray
            Complex, shape (k,).
        """
        params = self._checked(params)
        tau, width = np.atleast_1d(self._complex_or_real(tau, params)), self.dimension or 1
        tau = tau.reshape(len(tau), -1)
        if tau.shape[1] % width:
            raise ValueError(f"tau must have a multiple of {width} columns; got {tau.shape}.")
        return self.characteristic(tau, params)

    @abstractmethod
    def characteristic(self, tau: Array, params: Array) -> Array:
        """The joint function of consecutive dates, for `tau` (k, dates × d), the oldest first."""

    def moments(self, request: Request) -> FamilyMoments:
        return WindowMoments(self, request)

    def one_step(self, params: Array, data: Array) -> list[Conditional]:
        return self._required_filter(params, data).one_step()

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        return self._required_filter(params, past).forecast(steps)

    def _required_filter(self, params: Array, series: Array) -> Filter:
        found = self.filter(params, series)
        if found is None:
            raise NotImplementedError(
                f"{self.label} is not Markov in the data, and there is no filter for its hidden "
                "state, so the distribution of an observation given its past is unknown. ARMA, "
                "StochasticVolatility and Latent(Heston) have one. Use the overidentification test."
            )
        return found

    def _observations(self, sample: Sample) -> tuple[Array, Array]:
        return with_gaps(sample), sample.kept

    def _transform(self, series: Array) -> Array:
        """The series (n, d) whose joint law is known; NaN marks a gap."""
        return series


def windows(series: Array, lags: int) -> Array:
    """Each run of `lags` + 1 rows of (..., n, d) as one row, the oldest first."""
    runs = sliding_window_view(series, lags + 1, axis=-2).swapaxes(-1, -2)
    return runs.reshape(-1, (lags + 1) * series.shape[-1])


def _lags(family: Stationary, request: Request, augmented: bool) -> int:
    """Those that were asked for, or as many of the family's default as the sample can bear."""
    nobs, usual, least = len(request.sample.kept), family._default_lags, family._least_lags

    def chosen() -> int:
        if request.lags is not None:
            return request.lags
        if not (augmented and family._gaussian):
            return min(usual, max(nobs // _ROWS_PER_LAG, _FEWEST_LAGS, least))
        # Each lag adds an autocovariance, and with a moving average all of them are informative.
        most = min(nobs // _ROWS_PER_GAUSSIAN_LAG, _MOST_GAUSSIAN_LAGS)
        return usual if usual == least else max(usual, most)

    lags = request.choices.settle("lags", chosen)
    if lags < least:
        raise ValueError(f"lags={lags} cannot identify {family.label}. Use at least {least}.")
    complete_runs(request.sample, lags + 2, family.label)
    checks.check_count("lags", lags, _MOST_LAGS, "Use fewer lags.", 6)
    return lags


class WindowMoments(UnconditionalMoments):
    """Overlapping windows of a series, so the rows are correlated whatever the model.

    The `layout` of the nodes is in "pairs" of dates, at "narrow" frequencies or "whole".
    """

    overlap: int

    def __init__(self, family: Stationary, request: Request) -> None:
        request.refuse("the joint characteristic function, which uses no instruments", "basis")
        self.has_model_operator = family._has_operator
        self.noisy_operator = not family._short_memory
        # A sample cannot weigh undamped moments of a series well, so the model must.
        if request.augmented and family._has_four_moments and family._has_operator:
            self.augment = augmented_windows
        self.overlap = lags = _lags(family, request, self.augment is not None)
        values = family._transform(with_gaps(request.sample))
        checks.check_memory("The windows", values.size * (lags + 1), "Use fewer lags.")
        rows = windows(values, lags)
        complete = ~np.isnan(rows).any(axis=1)
        rows, self.positions = rows[complete], np.flatnonzero(complete) + lags

        self.layout = "whole"
        if request.measure is None:
            if lags > _MOST_JOINT_LAGS and not family._short_memory and values.shape[1] == 1:
                self.layout = "pairs"
            elif family._gaussian:
                self.layout = "narrow" if self.augment is None else "pairs"
        present = values[~np.isnan(values).any(axis=1)]
        super().__init__(family, request, present, rows, scale_sample(rows))
        pairs = " in pairs" * (self.layout == "pairs")
        self.lines.append(("Window", f"{lags + 1} dates{pairs}, on {self.size // 2} nodes"))

        if self.augment is None:
            # Long memory leaves too few independent stretches to weigh the moments by HAC.
            rule = replace(FREQUENCIES, factor=_ALPHA_FACTORS[self.layout])
            self.defaults = FamilyDefaults(rule, "hac" if family._short_memory else "cov", "parzen")
        else:
            # A simulated operator is costly and noisy, so its rounds stop early.
            scoring, suffice = 0.02 if family._gaussian else 1.0, family._gaussian
            self.defaults = FamilyDefaults(FREQUENCIES, "model", "parzen", 0.0, scoring, suffice)

    def _default_nodes(self, measure: Measure) -> Nodes:
        if self.layout == "pairs":
            return self._pair_nodes()
        points, weights = super()._default_nodes(measure)
        if self.layout == "narrow":
            radii = np.linalg.norm(points * self._sample.std(axis=0), axis=1, keepdims=True)
            points = points * _NARROW_RADIUS / radii
        return Nodes(points, weights)

    def _pair_nodes(self) -> Nodes:
        """Frequencies that look at one date, or at the first date and one other.

        Nodes spread over dozens of dimensions would be small in each, and would see little more
        than autocovariances. A few in each pair of dates see the shape of the law too.
        """
        axes = np.eye(self.index_dimension)
        # The model's operator weighs pairs well without each single date, which they repeat.
        singles = axes if self.augment is None else axes[:0]
        directions = np.vstack([singles, axes[0] + axes[1:], axes[0] - axes[1:]])
        sizes = _FINER_PAIR_FREQUENCIES if self.request.finer else _PAIR_FREQUENCIES
        points = [np.outer(_MARGINAL_FREQUENCIES, axes[0]), *(s * directions for s in sizes)]
        scaled = np.vstack(points) / scaling.robust_spread(self._sample[:, 0])
        return Nodes(scaled, np.full(len(scaled), 1 / len(scaled)))

    def cf(self, tau: Array, params: Array) -> Array:
        return self.family.characteristic(tau, params)

    def simulated(self, params: Array, rng: Generator) -> Self:
        path = as_columns(self.family.draw(params, self.nobs + self.overlap + 1, rng))
        result = self.on(windows(self.family._transform(path)[1:], self.overlap))
        result.positions = None
        return result

    def model_operator(self, params: Array) -> Array:
        """The long-run covariance of the features, from that of the family's waves."""
        (points, weights), centre = self.nodes, self.centre[0]
        operator = self.family._long_run_covariance(params, points, centre, self.nobs)
        # Those waves are measured from one centre, and the features from that of each date.
        angles = points @ (centre - self.centre)
        cosine, sine = (np.diag(np.sqrt(weights) * wave(angles)) for wave in (np.cos, np.sin))
        turn = np.block([[cosine, -sine], [sine, cosine]])
        return turn @ operator @ turn.T


class AugmentedWindows(WithClassical):
    """The last value and its square, and for a linear series its squared change over each lag."""

    def __init__(self, continuum: WindowMoments) -> None:
        values, nodes, linear = continuum.values, continuum.nodes, continuum.family._short_memory
        axes = np.eye(values.shape[1])
        directions = np.vstack([axes[-1], *(axes[-1] - axes[:-1])[: None if linear else 0]])
        low = _LOW * directions / (values @ directions.T).std(axis=0)[:, None]
        both = Nodes(np.vstack([low, nodes.points]), np.r_[np.ones(len(low)), nodes.weights])
        self._waves = continuum.on(values + continuum.centre, both)
        cosines, sines = np.arange(2 * len(both.weights)).reshape(2, -1)
        self._order = np.r_[sines[0], cosines, sines[len(low) :]]
        self._factors = np.ones(len(self._order))
        self._factors[: len(low) + 1] = np.r_[1 / _LOW, np.full(len(low), -2 / _LOW**2)]
        super().__init__(continuum, len(low) + 1)
        # The cosines lose three digits to their leading one.
        self.step = max(continuum.step, 1e-5)

    def simulated(self, params: Array, rng: Generator) -> Moments:
        return AugmentedWindows(self.continuum.simulated(params, rng))

    def residuals(self, params: Array) -> Array:
        return self._waves.residuals(params)[:, self._order] * self._factors

    def mean(self, params: Array) -> Array:
        return self._waves.mean(params)[self._order] * self._factors

    def model_operator(self, params: Array) -> Array:
        operator = self._waves.model_operator(params)[np.ix_(self._order, self._order)]
        return operator * np.outer(self._factors, self._factors)


def augmented_windows(moments: Moments, space: Space, point: Array) -> Moments:
    return AugmentedWindows(moments) if isinstance(moments, WindowMoments) else moments
