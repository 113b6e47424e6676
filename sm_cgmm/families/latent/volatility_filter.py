"""The filter of a lognormal volatility, on a grid of the log variance."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, sparse, special, stats
from scipy.optimize import elementwise

from sm_cgmm.families.predictive import Filter, Forecast
from sm_cgmm.numerics.arrays import Array, row_blocks

# The grid, in standard deviations of the log variance, and a move, in its own.
_REACH, _MOST_STATES, _LONGEST_MOVE = 8.0, 1500, 6.3
# For the derivative in the mean of the returns, as a share of their standard deviation.
_CENTRE_STEP = 1e-7


class LogVariance(NamedTuple):
    """The parameters, with infinite `df` for normal errors, and the mean of the returns."""

    mean: float
    persistence: float
    sigma: float
    df: float
    rho: float
    centre: float

    @property
    def innovation(self) -> float:
        """The standard deviation of a shock to h, over that of h."""
        return float(np.sqrt(1 - self.persistence**2))

    def scales(self, grid: Array) -> Array:
        return np.exp((self.mean + grid * self.sigma / self.innovation).clip(-600, 600) / 2)

    def log_density(self, errors: Array) -> Array:
        if np.isinf(self.df):
            return -(errors**2 + np.log(2 * np.pi)) / 2
        height = -special.betaln(self.df / 2, 0.5) - np.log(self.df - 2) / 2
        return height - (self.df + 1) / 2 * np.log1p(errors**2 / (self.df - 2))


def normal_score(df: float) -> Callable[[Array], Array]:
    """Φ⁻¹(F(e)) for an error of unit variance. A spline has nine digits, and is far quicker."""
    if np.isinf(df):
        return lambda errors: errors
    knots = np.linspace(0, 12, 1000)
    tails = stats.t.logsf(np.sinh(knots) / np.sqrt(1 - 2 / df), df)
    knots, tails = knots[tails > -700], tails[tails > -700]
    spline = interpolate.CubicSpline(knots, -special.ndtri_exp(tails))
    return lambda errors: np.sign(errors) * spline(np.arcsinh(np.abs(errors)).clip(max=knots[-1]))


class LogVarianceFilter(Filter):
    """The recursion of Kitagawa (1987) and of Fridman and Harris (1998).

    The densities are smooth, so the error of the grid is far below that of any particle filter.
    The first of the `models` is filtered, and `changes` are toward the others. If the centre is
    `estimated`, it is the `nuisance`.
    """

    def __init__(
        self,
        models: list[LogVariance],
        returns: Array,
        estimated: bool = False,
        finer: bool = False,
    ) -> None:
        self._model = model = models[0]
        self._step = _CENTRE_STEP * np.nanstd(returns) * estimated
        self._models = [*models, *[model._replace(centre=model.centre + self._step)] * estimated]
        self._raw, self.returns = returns, returns - model.centre
        self._known, innovation = ~np.isnan(returns), model.innovation
        step = min(
            0.9 * innovation * np.sqrt(1 - model.rho**2), 0.4 * innovation / model.sigma, 0.25
        )
        count = min(int(2 * _REACH / step), _MOST_STATES) * (1 + finer)
        self._grid = grid = np.linspace(-_REACH, _REACH, count)
        self.scales, self.succeeded = model.scales(grid), 2 * _REACH / step < _MOST_STATES
        self._score = {df: normal_score(df) for df in {each.df for each in models}}
        gaps = (grid[:, None] - model.persistence * grid) / innovation
        #: From the state of each column, if the return is unknown or there is no leverage.
        self._moves = special.softmax(-(gaps**2) / 2, axis=0)

    def _given_state(self, model: LogVariance, dates: slice) -> tuple[Array, Array, Array]:
        """The log density of each return, and the centre and width of the move that follows."""
        known, scales = self._known[dates, None], model.scales(self._grid)
        errors = np.nan_to_num(self._raw[dates, None] - model.centre) / scales
        centres, rho = model.persistence * self._grid + 0 * errors, model.rho * known
        if model.rho:
            centres += model.innovation * rho * self._score[model.df](errors)
        logs = (model.log_density(errors) - np.log(scales)) * known
        return logs, centres.clip(-_REACH, _REACH), model.innovation * np.sqrt(1 - rho**2)

    def _kernels(
        self, dates: slice, centres: Array, widths: Array, order: int = 1
    ) -> Iterator[Any]:
        """The matrix of the moves after each date. With leverage it is a band, which is reused."""
        if not self._model.rho:
            yield from [self._moves] * len(centres)
            return
        count, step = len(self._grid), self._grid[1] - self._grid[0]
        reach = int(np.ceil(_LONGEST_MOVE * widths.min() / step))
        places, offsets = (centres + _REACH) / step, np.arange(-reach, reach + 1, dtype=np.int32)
        nearest = np.rint(places).astype(np.int32)
        weights = ((nearest - places)[..., None] + offsets) ** 2
        weights *= -((step / widths[..., None]) ** 2) / 2
        weights += np.log(step / widths[..., None] / np.sqrt(2 * np.pi))
        weights = np.exp(weights, out=weights).reshape(len(centres), -1)
        targets = (nearest[..., None] + offsets).clip(0, count - 1).reshape(len(centres), -1)
        edges = np.arange(count + 1, dtype=np.int32) * len(offsets)
        band = sparse.csc_array((weights[0], targets[0], edges), (count, count))
        for known, *parts in list(zip(self._known[dates], weights, targets))[::order]:
            band.data, band.indices = parts
            yield band if known else self._moves

    @cached_property
    @np.errstate(all="ignore")
    def _forward(self) -> tuple[Array, Array, Array]:
        """The probabilities before and after each return, and its log density with its changes."""
        grid, count = self._grid[:, None], len(self._models)
        before, after = np.empty((2, len(self.returns), len(grid)))
        totals, belief = np.empty((len(before), count)), np.zeros((len(grid), count))
        belief[:, 0] = special.softmax(-(self._grid**2) / 2)
        for block in row_blocks(len(before), 16 * len(grid), 16):
            given = zip(*(self._given_state(model, block) for model in self._models))
            logs, centres, widths = (np.stack(part, axis=2) for part in given)
            for part in (logs, centres, widths):
                part[..., 1:] -= part[..., :1]
            # A move's derivative is its density times a parabola in where it ends. These are the
            # coefficients of its three powers.
            centre, wider = centres[..., :1], widths[..., 1:] / widths[..., :1]
            square = np.broadcast_to(wider / widths[..., :1] ** 2, centres[..., 1:].shape)
            linear = centres[..., 1:] / widths[..., :1] ** 2 - 2 * centre * square
            constant = logs[..., 1:] - wider - centre * (linear + centre * square)
            factors = np.concatenate([np.ones_like(centre), constant, linear], axis=2)
            largest = logs[..., 0].max(axis=1)
            densities = np.exp(logs[..., :1] - largest[:, None, None])
            kernels = self._kernels(block, centre[..., 0], widths[..., 0])
            for row, kernel in enumerate(kernels):
                date, joint = block.start + row, belief * densities[row]
                before[date], after[date] = belief[:, 0], joint[:, 0]
                terms = joint[:, :1] * factors[row]
                terms[:, 1:count] += joint[:, 1:]
                terms = kernel @ terms
                belief = terms[:, :count]
                belief[:, 1:] += grid * (terms[:, count:] + terms[:, :1] * grid * square[row, 0])
                totals[date] = total = belief.sum(axis=0)
                # The floor keeps every state possible, however wild the next return.
                belief = belief / total[0] + 1e-200
            totals[block, 1:] /= totals[block, :1]
            totals[block, 0] = np.log(totals[block, 0]) + largest
        totals[:, 1:] = np.diff(totals[:, 1:], axis=0, prepend=0)
        self._last = belief[:, 0]
        return before, after / after.sum(axis=1, keepdims=True), totals[self._known]

    @property
    def log_densities(self) -> Array:
        return self._forward[2][:, 0]

    @property
    def changes(self) -> Array:
        return self._forward[2][:, 1 : -1 if self._step else None]

    @property
    def nuisance(self) -> tuple[Array, Array] | None:
        if not self._step:
            return None
        return self._forward[2][:, -1:] / self._step, self.returns[self._known, None]

    @property
    def predicted(self) -> Array:
        return self._forward[0][self._known] @ np.log(self.scales)

    @cached_property
    def _smoothed(self) -> Array:
        before, after = self._forward[:2]
        result, later = after.copy(), np.ones(len(self._grid))
        for block in reversed(list(row_blocks(len(after), 16 * len(later), 16))):
            kernels = self._kernels(block, *self._given_state(self._model, block)[1:], -1)
            for date, kernel in zip(range(block.stop - 1, -1, -1), kernels):
                result[date] *= kernel.T @ later
                later = result[date] / before[date]
        return result / result.sum(axis=1, keepdims=True)

    @property
    def state(self) -> Array:
        return self._forward[1] @ np.log(self.scales) * 2

    def volatility(self, smoothed: bool) -> Array:
        return (self._smoothed if smoothed else self._forward[1]) @ self.scales

    def band(self, levels: Array) -> Array:
        below = special.ndtri(self._smoothed.cumsum(axis=1)[:, :-1].clip(1e-15, 1 - 1e-15))
        edges, scores = (self.scales[1:] + self.scales[:-1]) / 2, special.ndtri(levels)
        return np.array([np.interp(scores, row, edges) for row in below])

    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        beliefs, result, model = self._forward[0][self._known], np.empty(len(x)), self._model
        for block in row_blocks(*beliefs.shape):
            errors = x[block, None] / self.scales
            if side:
                terms = special.log_ndtr(-side * self._score[model.df](errors))
            else:
                terms = model.log_density(errors) - np.log(self.scales)
            result[block] = special.logsumexp(terms + np.log(beliefs[block]), axis=1)
        return result, np.zeros(len(x), dtype=bool)

    def forecast(self, steps: Array) -> Forecast:
        count, model, unit = len(steps), self._model, np.median(self.scales)
        beliefs = np.empty((count, len(self._forward[0][0])))
        beliefs[0] = self._last
        for before, belief in zip(beliefs, beliefs[1:]):
            belief[:] = self._moves @ before

        def excess(position: Array, step: Array, level: Array) -> Array:
            scores = self._score[model.df](np.sinh(position)[..., None] * unit / self.scales)
            return np.sum(special.ndtr(scores) * beliefs[step.astype(int)], -1) - level

        def ppf(levels: Array) -> Array:
            arguments = np.arange(count)[:, None, None], levels
            root = elementwise.find_root(excess, (-40.0, 40.0), args=arguments).x
            return model.centre + np.sinh(root) * unit

        return Forecast(np.full((count, 1), model.centre), ppf)
