"""The filter of an affine process that needs only its characteristic function (Bates 2006).

The belief about the hidden factor v is a gamma distribution. Under it the next return y and the
next v have a joint transform in closed form, and Fourier integrals of that give the density of y
and the mean and variance of the next belief.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from sm_cgmm.families.predictive import Filter, Forecast
from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.fourier import unit_waves
from sm_cgmm.numerics.progress import tick

# The exponential tilts that are tried on each side, in one over the standard deviation of y.
# Dates share every fourth, unless a neighbour makes their integrand smaller by this logarithm.
_TILTS, _SHARED, _WORTH = 0.05 * 1.125 ** np.arange(64), 4, 2.0
# Each contour is a hyperbola through its tilt, bent by an angle toward the side on which the
# integrand dies out, with a trapezoid rule in its parameter (Boyarchenko and Levendorskii 2019).
# A date takes the first rule that every second node confirms. On a bent contour the error is about
# the square of that gap, but jumps of nearly one size need an upright one. At a wider angle the
# transform of rare jumps oscillates, too faintly for the gap but enough to spoil the Hessian.
_RULES = [
    # The nodes, their reach, the angle and the gap.
    (64, 6.3, 0.2, 3e-3),
    (128, 9.0, 0.2, 1e-3),
    (160, 7.0, 0.0, 1e-5),
    (384, 10.0, 0.39, 1e-4),
    (768, 8.0, 0.0, 1e-5),
    (3072, 11.0, 0.0, 1e-3),
]
# The share of an integral that the last nodes may hold, and the logarithm of a negligible term.
_DIED_OUT, _DEAD = 1e-6, -17.0
# Riccati equations that are solved numerically turn stiff where σ τ dt passes this.
_STIFF = 100.0
# For derivatives in the next v, as a share of one over the scale of its exponential tail.
_STEP_IN_V = 0.02
# A change of the logarithm of a belief's shape or scale whose square is negligible.
_SETTLED, _MOST_PASSES = 1e-4, 30
_NORMAL_SCORES, _NORMAL_WEIGHTS = special.roots_hermitenorm(12)


class _Update(NamedTuple):
    """For each date: the log density, and the next belief's log shape and log scale."""

    values: Array
    #: Their derivatives (3, directions) in the belief's two, in y and along each parameter.
    slopes: Array
    #: The log probability of the tail on the `side` of the tilt.
    tail: Array
    side: Array
    #: Given y too: the mean and variance of the earlier v, and its covariance with the next.
    revised: Array


def _recursion(slopes: Array, shocks: Array) -> Array:
    """x[0] = shocks[0] and x[t + 1] = slopes[t] @ x[t] + shocks[t + 1], for x[t] of (2, k)."""
    if not shocks.size:
        # SciPy's wrapper writes out of bounds without a right-hand side.
        return shocks
    band = np.zeros((4, len(shocks), 2))
    for row, column in np.ndindex(2, 2):
        band[2 + row - column, :-1, column] = -slopes[:, row, column]
    flat = lapack.dtbtrs(band.reshape(4, -1), shocks.reshape(2 * len(shocks), -1), "L", diag="U")[0]
    return flat.reshape(shocks.shape)


class AffineFilter(Filter):
    """For a `series` of the `observed` one of two components, with NaN in its gaps, at `times`.

    The first row of `params` is the model, and `changes` are toward each further row. `near` is
    a filter of the same series, from whose beliefs the search for these starts.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        process: Any,
        observed: int,
        params: Array,
        series: Array,
        times: Array,
        near: "AffineFilter | None" = None,
        finer: bool = False,
    ) -> None:
        self._process, self._observed, self._params = process, observed, params
        self._times, self._rows, self._finer = times, np.flatnonzero(~np.isnan(series)), finer
        self._values, hidden = series[self._rows], 1 - observed
        # Intervals that differ by rounding error share their transform.
        steps = np.diff(times[self._rows])
        rounded = np.round(np.log(steps), 8)
        first, self._interval = np.unique(rounded, return_index=True, return_inverse=True)[1:]
        self._intervals = steps[first]

        models = [process._coefficients(each) for each in params]
        drift, shocks = map(np.array, zip(*(model.with_jumps() for model in models)))
        drift, shocks = drift[:, [0, 1 + hidden, 1 + observed]], shocks[:, [0, 1 + hidden]]
        rate, noise = -drift[:, 1, hidden], shocks[:, :, hidden, hidden]
        mean = drift[:, 0, hidden] / rate
        variance = (noise[:, 0] + noise[:, 1] * mean) / (2 * rate)
        self._stationary, self._noise = (rate[0], mean[0], variance[0]), noise[0, 1]
        self._solved = not models[0].is_level_and_variance
        self._jump = sum((j.mean + j.exponential)[hidden] for j in models[0].jumps)
        self._diffusion = models[0].variance[[0, 1 + hidden], observed, observed]
        self._deviation = np.sqrt(shocks[0, :, observed, observed] @ [1, mean[0]])
        self._first = np.log([mean**2 / variance, variance / mean])
        #: Each value less what the one before carries over: shape (dates, rows of `params`).
        carried = np.exp(np.outer(steps, drift[:, 2, observed]))
        self._y = self._values[1:, None] - carried * self._values[:-1, None]
        self.returns, self.dt = np.full((2, len(series)), np.nan)
        self.returns[self._rows[1:]], self.dt[self._rows[1:]] = self._y[:, 0], steps
        self._tables: dict[tuple[int, ...], tuple[Array, ...]] = {}
        self.beliefs = np.full((len(self._rows), 2), np.nan)
        #: Whether the model is admissible and every integral was confirmed.
        self.succeeded = bool(np.isfinite(self._first).all() and models[0].violation() is None)
        if self.succeeded:
            self._settle(near._beliefs_at(params[0]) if near else self._rough_beliefs(steps))

    def _rough_beliefs(self, steps: Array) -> Array:
        """A first guess, in proportion to a moving average of the squared returns."""
        sizes = np.r_[1.0, (self._y[:, 0] / self._deviation) ** 2 / steps].clip(max=30)
        weights = 0.9 ** np.arange(60)
        ratios = 1 + 0.8 * np.convolve(sizes - 1, weights / weights.sum())[: len(sizes)]
        shape = np.log(np.exp(self._first[0, 0]) + 3)
        return np.column_stack([0 * ratios + shape, np.log(self._stationary[1] * ratios) - shape])

    def _exponents(self, params: Array, z: Array, w: Any, dt: Array) -> tuple[Array, Array]:
        """C and D, where E[exp(z y + w v′) | v] = exp(C + D v), for each row of `params`."""
        tau = -1j * np.stack(np.broadcast_arrays(*(z, w)[:: 1 - 2 * self._observed]), axis=-1)
        constant, slope = self._process._exponents(tau, params, dt)
        return constant, slope[..., 1 - self._observed]

    @cached_property
    def _ladder(self) -> Array:
        """The tilts, C and D, each (intervals, tilts); C is NaN where the transform is infinite."""
        tilts = np.multiply.outer(self._intervals**-0.5 / self._deviation, [-_TILTS, _TILTS])
        both = np.full((2, *tilts.shape), np.nan)
        for side in range(2):
            finite = np.arange(len(tilts))
            for rungs in np.arange(len(_TILTS)).reshape(-1, _SHARED):
                places = finite[:, None], side, rungs
                at = tilts[places], 0.0, self._intervals[finite, None]
                values = np.concatenate(self._exponents(self._params[:1], *at))
                # Past an explosion a formula goes on, but is no longer real.
                real = (np.abs(values.imag) < 1e-9).all(axis=0) & (values[0].real < 700)
                both[:, *places] = np.where(real.cumprod(axis=1), values.real, np.nan)
                if not len(finite := finite[real.all(axis=1)]):
                    break
        return np.reshape([tilts, *both], (3, len(tilts), -1))

    def _tabulate(self, keys: Array, rule: int) -> None:
        """For each interval and tilt, what multiplies each power of v at each node."""
        count, reach, angle, _ = _RULES[rule]
        count *= 1 + self._finer
        tilts, dt = self._ladder[0][keys[:, 0], keys[:, 1], None], self._intervals[keys[:, :1]]
        stiff = _STIFF / (np.sqrt(self._noise) * dt) if self._solved else np.inf
        x = np.linspace(0, 1, count) * np.minimum(reach, np.arcsinh(2 * stiff / np.abs(tilts)))
        turn = np.sign(tilts) * np.sin(angle), 1j * np.cos(angle)
        z = tilts + np.abs(tilts) / 2 * (turn[0] * (np.cosh(x) - 1) + turn[1] * np.sinh(x))
        weights = np.abs(tilts) * (turn[0] * np.sinh(x) + turn[1] * np.cosh(x)) / (2j * np.pi)
        weights *= x[:, 1:2] * np.where(x == 0, 0.5, 1)
        step = 1j * _STEP_IN_V / (2 * self._noise * dt + self._jump)
        at = z, step * np.array([-1, 0, 1])[:, None, None], dt
        below, here, above = np.stack(self._exponents(self._params, *at)).transpose(2, 0, 1, 3, 4)
        (C1, D1), (C2, D2) = (above - below) / (2 * step), (above - 2 * here + below) / step**2
        # E[v′^k exp(z y) | v] is exp(C + D v) times a polynomial in v.
        terms = np.zeros((4, 3, *C1.shape), dtype=complex)
        terms[0, 0], terms[:2, 1] = 1, (C1, D1)
        terms[:3, 2] = C2 + C1**2, D2 + 2 * C1 * D1, D1**2
        own, times_v = terms[:, :, :1], np.roll(terms[:, :, :1], 1, axis=0)
        moved = here[:, 1:] - here[:, :1]
        changes = terms[:, :, 1:] - own + moved[0] * own + moved[1] * times_v
        # Every second node less all of them, for the density, its slope in y and the mean of v′.
        signs = (-1) ** np.arange(count)
        gaps = np.concatenate([own[:, :2], own[:, :1] * z / tilts], axis=1) * signs
        others = np.roll(own, 2, axis=0)[:, :1], own[:, :1] / z, own[:, :1] * (x >= x[:, -2:-1])
        columns = [own, times_v, -z * own, changes, gaps, np.concatenate(others, axis=1)]
        table = np.concatenate(columns, axis=2).swapaxes(1, 2) * weights
        table = table.reshape(4, -1, *z.shape).transpose(2, 0, 3, 1)
        # A real product with these gives the real part of the complex one.
        table = np.stack([table.real, -table.imag], axis=3).reshape(len(z), 4, 2 * count, -1)
        for key, *parts in zip(keys.tolist(), z, here[0, 0], here[1, 0], table):
            self._tables[rule, *key] = tuple(parts)

    @staticmethod
    def _integrals(table: tuple[Array, ...], y: Array, beliefs: Array, bound: Array) -> Array:
        """Shape (dates, columns, 3). The first is the derivative of the second in the log shape."""
        (z, C, D, terms), (shape, scale) = table, np.exp(beliefs.T)[..., None]
        real, imaginary = 1 - scale * D.real, -scale * D.imag
        squares = real**2 + imaginary**2
        lengths = np.log(squares) / -2
        sizes = C.real + shape * lengths - y[:, None] * z.real - bound[:, None]
        # The far nodes matter only to a vague belief, and the angles are most of the work.
        count = len(z) - np.argmax(~(sizes.max(axis=0) + np.log(np.abs(z / z[0])) < _DEAD)[::-1])
        real, imaginary = real[:, :count], imaginary[:, :count]
        logs = lengths[:, :count] - 1j * np.arctan2(imaginary, real)
        waves = unit_waves(C.imag[:count] + shape * logs.imag - y[:, None] * z.imag[:count])
        waves *= np.exp(np.maximum(sizes[:, :count], 4 * _DEAD))
        inverse = (real - 1j * imaginary) * (1 / squares[:, :count])
        factor, harmonic, terms = np.ones_like(shape), np.zeros_like(shape), terms[:, : 2 * count]
        sums = np.zeros((len(y), 3 + terms.shape[2]))
        for power, own in enumerate(terms):
            part = waves.view(float) @ own
            sums[:, 3:] += factor * part
            if power < 3:
                part = (waves * logs).view(float) @ own[:, :3] + harmonic * part[:, :3]
                sums[:, :3] += factor * shape * part
                factor, harmonic = factor * scale * (shape + power), harmonic + 1 / (shape + power)
                waves *= inverse
        return sums.reshape(len(y), -1, 3)

    def _tilts(self, interval: Array, y: Array, shape: Array, scale: Array) -> tuple[Array, Array]:
        """Each date's place on the ladder, and the logarithm of its integrand there.

        The tilt makes the integrand of v² in the tail least at its peak (Lord and Kahl 2007).
        """

        def least(places: Array, charges: Any) -> tuple[Array, Array]:
            tilts, C, D = self._ladder[:, interval[:, None] if interval.any() else 0, places]
            poles = np.log(1 - scale * D)
            bounds = C - shape * poles - tilts * y[:, None]
            sizes = np.fmin(bounds - 2 * poles - np.log(np.abs(tilts)) + charges, np.inf)
            chosen = np.arange(len(y)), sizes.argmin(axis=1)
            return np.broadcast_to(places, sizes.shape)[chosen], bounds[chosen]

        shared = least(np.arange(0, 2 * len(_TILTS), _SHARED), 0.0)[0]
        offsets = np.arange(1 - _SHARED, _SHARED)
        return least(shared[:, None] + offsets, _WORTH * (offsets != 0))

    def _update(self, dates: Array, y: Array, beliefs: Array) -> _Update:
        """What these returns make of these beliefs; NaN where no rule is confirmed."""
        interval, (shape, scale) = self._interval[dates], np.exp(beliefs.T)[..., None]
        best, bound = self._tilts(interval, y, shape, scale)
        sums = np.full((len(y), len(self._params) + 5, 3), np.nan)
        waiting = np.flatnonzero(np.isfinite(bound))
        waiting = waiting[np.lexsort((best[waiting], interval[waiting]))]
        for rule, (count, _, _, gap) in enumerate(_RULES):
            if not len(waiting):
                break
            keys = np.column_stack([interval[waiting], best[waiting]])
            edges = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))
            keys = keys[edges].tolist()
            absent = np.array([key for key in keys if (rule, *key) not in self._tables])
            for block in row_blocks(len(absent), 200 * count * len(self._params), 1):
                self._tabulate(absent[block], rule)
            for key, members in zip(keys, np.split(waiting, edges[1:])):
                for block in row_blocks(len(members), 32 * count, 8):
                    rows, table = members[block], self._tables[rule, *key]
                    sums[rows] = self._integrals(table, y[rows], beliefs[rows], bound[rows])
            own, last = sums[waiting, 1], sums[waiting, -1, 2]
            confirmed = (np.abs(sums[waiting, -2]) < gap * own[:, [0, 1, 0]]).all(axis=1)
            waiting = waiting[~(confirmed & (np.abs(last) < _DIED_OUT * own[:, 0]))]
        sums[waiting] = np.nan
        logs, side = np.log(sums[:, 1, 0]) + bound, np.sign(self._ladder[0][interval, best])
        sums /= sums[:, 1:2, :1]
        own, times_v, (squared, tail, _) = sums[:, 1], sums[:, 2], sums[:, -1].T
        by_scale = times_v / scale - shape * own
        slopes = np.concatenate([sums[:, :1], by_scale[:, None], sums[:, 3:-2]], axis=1)
        mass, first, second = np.moveaxis(slopes, 2, 0)
        mean, variance = own[:, 1:2], own[:, 2:] - own[:, 1:2] ** 2
        of_mean = first / mean - mass
        of_variance = (second - own[:, 2:] * mass - 2 * mean**2 * of_mean) / variance
        earlier = times_v[:, 0]
        return _Update(
            np.column_stack([logs, np.log(mean**2 / variance), np.log(variance / mean)]),
            np.stack([mass, 2 * of_mean - of_variance, of_variance - of_mean], axis=1),
            logs + np.log(side * tail),
            side,
            np.column_stack([earlier, squared - earlier**2, times_v[:, 1] - earlier * own[:, 1]]),
        )

    def _settle(self, guess: Array) -> None:
        """Solve the recursion for all dates at once by Newton's method, which arrays make quick."""
        at, y, first = guess.copy(), self._y[:, 0], self._first[:, 0]
        at[0], found = first, None
        stale = np.arange(len(y))
        for _ in range(_MOST_PASSES):
            tick()
            update = self._update(stale, y[stale], at[stale])
            found = found or update
            for whole, part in zip(found, update):
                whole[stale] = part
            failed: Any = ~np.isfinite(found.values).all(axis=1)
            # A guess may be one that no data lead to, so a failure counts only at the end.
            gaps = np.where(failed[:, None], first, found.values[:, 1:]) - at[1:]
            slopes = np.where(failed[:, None, None], 0, found.slopes[:, 1:, :2])
            moves = _recursion(slopes, np.vstack([[0, 0], gaps]))
            stale = np.flatnonzero(~(np.abs(moves[:-1]).max(axis=1) < _SETTLED))
            if not len(stale):
                break
            at[stale] += np.nan_to_num(moves[stale]).clip(-1, 1)
        assert found is not None
        self.succeeded = not (len(stale) or failed.any())
        self.beliefs, self._found = at + moves, found
        self.log_densities = found.values[:, 0] + np.sum(found.slopes[:, 0, :2] * moves[:-1], 1)

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        """To first order, those of the log densities and of the beliefs."""
        slopes = self._found.slopes
        direct = slopes[..., 3:] + slopes[..., 2:3] * (self._y[:, 1:] - self._y[:, :1])[:, None]
        shocks = np.concatenate([[self._first[:, 1:] - self._first[:, :1]], direct[:, 1:]])
        beliefs = _recursion(slopes[:, 1:, :2], shocks)
        return direct[:, 0] + np.einsum("tb,tbk->tk", slopes[:, 0, :2], beliefs[:-1]), beliefs

    @property
    def changes(self) -> Array:
        return self._changes[0]

    @property
    def predicted(self) -> Array:
        return self.beliefs[:-1].sum(axis=1)

    def _beliefs_at(self, params: Array) -> Array:
        """A guess at those of nearby parameters."""
        directions = self._params[1:] - self._params[0]
        if not len(directions):
            return self.beliefs
        units = np.abs(directions).max(axis=0) + 1e-300
        shares = np.linalg.lstsq((directions / units).T, (params - self._params[0]) / units, None)
        return self.beliefs + (self._changes[1] @ shares[0]).clip(-1, 1)

    @np.errstate(all="ignore")
    def logs(self, x: Array, side: int) -> tuple[Array, Array]:
        found, densities = self._found, self.log_densities
        if not np.array_equal(x, self._y[:, 0]):
            found = self._update(np.arange(len(x)), x, self.beliefs[:-1])
            densities = found.values[:, 0]
        tails = np.where(found.side == side, found.tail, np.log(-np.expm1(found.tail)))
        return tails if side else densities, np.zeros(len(x), dtype=bool)

    @property
    def _moments(self) -> Array:
        """The mean and variance of the belief at each date with a value."""
        return np.exp(self.beliefs @ [[1, 1], [1, 2]])

    @cached_property
    def _filtered(self) -> Array:
        """The same on every row. In a gap the belief drifts toward the stationary distribution."""
        last = (np.searchsorted(self._rows, np.arange(len(self._times)), "right") - 1).clip(0)
        (rate, mean, variance), own = self._stationary, self._moments[last].T
        kept = np.exp(-rate * np.abs(self._times - self._times[self._rows[last]]))
        gap = own[0] - mean
        added = self._noise * gap * kept * (1 - kept) / rate
        return np.array([mean + kept * gap, variance + kept**2 * (own[1] - variance) + added])

    @cached_property
    def _smoothed(self) -> Array:
        """By the regression of each v on the next, as in Rauch, Tung and Striebel (1965)."""
        after, revised = self._moments[1:], self._found.revised
        gains = (revised[:, 2:] / after[:, 1:]) ** [1, 2]
        shocks = np.vstack([revised[:, :2] - gains * after, after[-1]])
        values = _recursion(gains[::-1, None] * np.eye(2), shocks[::-1])[::-1]
        result, inner = self._filtered.copy(), slice(self._rows[-1] + 1)
        for whole, own in zip(result, values.T):
            whole[inner] = np.interp(self._times[inner], self._times[self._rows], own)
        return result

    def _quantiles(self, moments: Array, levels: Array) -> Array:
        mean, variance = moments[..., None]
        factor = special.gammaincinv(mean**2 / variance, levels) * variance / mean
        return np.sqrt(self._diffusion[0] + self._diffusion[1] * factor)

    @property
    def state(self) -> Array:
        return self._filtered[0]

    def volatility(self, smoothed: bool) -> Array:
        moments = self._smoothed if smoothed else self._filtered
        values = self._quantiles(moments, special.ndtr(_NORMAL_SCORES))
        return values @ _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()

    def band(self, levels: Array) -> Array:
        return self._quantiles(self._smoothed, levels)

    def forecast(self, steps: Array) -> Forecast:
        process, params, own = self._process, self._params[0], [self._observed]
        (shape, scale), times = np.exp(self.beliefs[-1]), steps.cumsum()
        state = np.full(2, shape * scale)
        state[own] = self._values[-1]
        centres = np.exp(times[:, None] * process._coefficients(params).drift[1:][own, own])
        centres *= self._values[-1]

        def cf(step: int, column: int, tau: Array) -> Array:
            (C,), (D,) = self._exponents(params[None], 1j * tau, 0.0, times[step])
            return np.exp(C - shape * special.log1p(-scale * D))

        mean, variance = process._mean_and_variance(params, state, times)
        return Forecast.inverted(mean[:, own], centres, cf, variance[:, own], self._solved)
