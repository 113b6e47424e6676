"""Models that can only be simulated: by steps, by paths, or from a differential equation.

Their moments take the characteristic function from draws with common random numbers.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.stats import qmc
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.families.custom import UserFamily, UserProcess
from sm_cgmm.families.data import Transitions
from sm_cgmm.families.latent.base import Stationary, WindowMoments, windows
from sm_cgmm.families.moments import FamilyMoments, Request
from sm_cgmm.families.processes.moments import MarkovMoments
from sm_cgmm.numerics import checks, fourier
from sm_cgmm.numerics.arrays import Array, Seed, as_columns, drop_single_column, row_blocks
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Space

_DRAWS_FOR_OPERATOR = 2000
# A smooth simulator is nearly linear over a step of 1%; a tenth of the change is a jump.
_PROBE_STEP, _BENDING = 0.01, 0.1
_WIDE_STEP = 0.15
# A search gains nothing below the noise of a simulation, which jumps make far larger.
_SMOOTH_TOL, _ROUGH_TOL = 1e-7, 1e-2
# A cloud of starts reaches from a quarter of each value to four times it.
_CLOUD_PER_PARAMETER, _CLOUD_REACH, _CLOUD_KEPT = 8, 4.0, 2


class Simulator(UserFamily):
    """A family whose characteristic function is an average over simulated values."""

    _has_four_moments = False

    def __init__(
        self, parameters: Any, bounds: Any, multiple: int, rng: Seed, **given: Any
    ) -> None:
        self._multiple, self._seed = checks.whole_number("multiple", multiple), checks.as_seed(rng)
        super().__init__(parameters, bounds, multiple=multiple, rng=self._seed, **given)


class ConditionalSimulator(Simulator, UserProcess):
    r"""A Markov process with an observed state, given by a function that draws one step.

    The conditional characteristic function is replaced by an average over M = `multiple` draws
    from each observed state,

    .. math::

        \tilde\psi(\tau; \theta, x_t) = \frac{1}{M} \sum_{m=1}^M e^{i\tau' \tilde x_{t+1}^m},

    which multiplies the variance of the estimates by about 1 + 1 / M.

    Parameters
    ----------
    step : callable
        ``step(params, state, rng)`` returns the next value for each of n states, shape
        (n,) or (n, d). `state` is as for `CustomMarkov`. It must take all its random
        numbers from `rng`, and should be smooth in `params` for given draws.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound. They must contain the starts.
    multiple : int, default 10
        The number of draws for each observation.
    rng : int or numpy.random.Generator, default 0
        Seeds the random numbers, which are the same at every value of the parameters.
    order : int, default 1
        How many past values make up the state.
    initial : array_like, optional
        A state from which `simulate` starts, 500 steps before its first row. The fit
        does not need it.

    See Also
    --------
    PathSimulator, sde_simulator

    References
    ----------
    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> def step(params, state, rng):
    ...     return params[0] * state + rng.standard_normal(len(state))
    >>> family = cg.families.ConditionalSimulator(step, {"slope": 0.5}, initial=0)
    >>> family.simulate([0.8], 100, rng=0).shape
    (100,)
    """

    def __init__(
        self,
        step: Callable[..., Any],
        parameters: Any,
        bounds: Any = None,
        multiple: int = 10,
        rng: Seed = 0,
        *,
        order: int = 1,
        initial: Any = None,
    ) -> None:
        checks.check_function("step", step)
        checks.whole_number("order", order)
        self._initial = None if initial is None else np.array(initial, dtype=float, ndmin=1)
        super().__init__(
            parameters, bounds, multiple, rng, step=step, order=order, initial=self._initial
        )

    def moments(self, request: Request) -> FamilyMoments:
        return ConditionalSimulation(self, request)

    def step(self, params: Array, state: Array, dt: float, rng: Generator) -> Array:
        given = drop_single_column(state).copy()
        values = np.asarray(self._call("step", params, params.copy(), given, rng), dtype=float)
        shape = len(state), state.shape[1] // self.order
        if values.ndim not in (1, 2) or as_columns(values).shape != shape:
            raise ValueError(
                f"step(params, state, rng) must return one value for each state, shape "
                f"{shape if shape[1] > 1 else shape[:1]}; it returned {values.shape}."
            )
        return as_columns(values)

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        raise ValueError(f"{self.label} has no cumulants in closed form. Use CGMM.")

    def _first_state(self, params: Array, rng: Generator) -> Array:
        if self._initial is None:
            return super()._first_state(params, rng)
        return self._path(params, self._initial, np.ones(500), rng)[::-1][: self.order].ravel()


class PathSimulator(Simulator, Stationary):
    r"""Any stationary series, given by a function that simulates a path.

    The joint characteristic function of L + 1 dates, where L is the model's `lags`,

    .. math::

        \psi(\tau_0, \dots, \tau_L) = E \exp\left(i \sum_{j=0}^L \tau_j' y_{t+j}\right),

    is replaced by its average along one long path. That multiplies the variance of the
    estimates by 1 + 1 / `multiple`.

    Parameters
    ----------
    simulate : callable
        ``simulate(params, nobs, rng)`` returns one path, shape (nobs,) or (nobs, d). It
        must take all its random numbers from `rng`, and should be smooth in `params` for
        given draws.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound. They must contain the starts.
    multiple : int, default 10
        The length of the path over that of the data.
    rng : int or numpy.random.Generator, default 0
        Seeds the random numbers, which are the same at every value of the parameters.
    burn : int, default 500
        The first values of each path, which are thrown away.

    See Also
    --------
    ConditionalSimulator, sde_simulator

    References
    ----------
    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> def path(params, nobs, rng):
    ...     errors = rng.standard_normal(nobs + 1)
    ...     return errors[1:] + params[0] * errors[:-1]
    >>> family = cg.families.PathSimulator(path, {"slope": 0.2}, {"slope": (-1, 1)})
    >>> family.simulate([0.5], 100, rng=0).shape
    (100,)
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        parameters: Any,
        bounds: Any = None,
        multiple: int = 10,
        rng: Seed = 0,
        *,
        burn: int = 500,
    ) -> None:
        checks.check_function("simulate", simulate)
        self._burn = checks.whole_number("burn", burn, 0)
        super().__init__(parameters, bounds, multiple, rng, simulate=simulate, burn=burn)

    def moments(self, request: Request) -> FamilyMoments:
        return PathSimulation(self, request)

    def characteristic(self, tau: Array, params: Array) -> Array:
        raise NotImplementedError(f"{self.label} has no characteristic function in closed form.")

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        return self._user_path(params, nobs + self._burn, rng)[self._burn :]

    def _paths(self, params: Array, windows: int, lags: int, rng: Generator) -> Array:
        """Stationary paths (paths, length, d) with at least so many windows in all."""
        return as_columns(self.draw(params, windows + lags, rng))[None]


class _EulerStep:
    """One sampling interval, for many states at once."""

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        dt: float,
        substeps: int,
        lower: Any,
    ) -> None:
        self._drift, self._diffusion = drift, diffusion
        self._piece, self._substeps = dt / substeps, substeps
        self._lower = np.array(
            [-np.inf if v is None else v for v in np.ravel(np.array(lower, object))], float
        )

    def __call__(self, params: Array, state: Array, rng: Generator) -> Array:
        for _ in range(self._substeps):
            inside = np.maximum(state, self._lower)
            size = np.asarray(self._diffusion(params, inside))
            if state.ndim == 2 and size.ndim == 3:
                noise = np.einsum(
                    "tij,tj->ti", size, rng.standard_normal((len(state), size.shape[2]))
                )
            else:
                noise = size * rng.standard_normal(state.shape)
            state = state + self._drift(params, inside) * self._piece + noise * self._piece**0.5
        return np.maximum(state, self._lower)


class _Equation(Simulator):
    """A family that `sde_simulator` made, with the arguments of that call."""

    _saved_arguments: dict[str, Any]

    def saved_as(self) -> tuple[str, dict[str, Any]]:
        return "sde_simulator", self._saved_arguments


class _ConditionalEquation(_Equation, ConditionalSimulator):
    label = "SDE, by conditional simulation"


class _PathEquation(_Equation, PathSimulator):
    """Many short paths side by side, which NumPy runs far faster than one long one."""

    label = "SDE, by path simulation"

    def _side_by_side(self, params: Array, count: int, length: int, rng: Generator) -> Array:
        state = drop_single_column(np.tile(self._saved_arguments["initial"], (count, 1)))
        rows = []
        for _ in range(self._burn + length):
            state = self._call("simulate", params, params, state, rng)
            rows.append(state.reshape(count, -1)[:, list(self._saved_arguments["observed"])])
        return np.stack(rows[self._burn :], axis=1)

    def draw(self, params: Array, nobs: int, rng: Generator) -> Array:
        return drop_single_column(self._side_by_side(params, 1, nobs, rng)[0])

    def _paths(self, params: Array, windows: int, lags: int, rng: Generator) -> Array:
        count = -(-windows // max(self._burn // 2, 100))
        return self._side_by_side(params, count, -(-windows // count) + lags, rng)


def sde_simulator(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    parameters: Any,
    bounds: Any = None,
    *,
    dt: float,
    substeps: int = 20,
    lower: Any = None,
    observed: Sequence[int] | None = None,
    initial: Any = None,
    multiple: int = 10,
    burn: int = 500,
    rng: Seed = 0,
) -> ConditionalSimulator | PathSimulator:
    r"""A family for a stochastic differential equation, simulated by Euler's scheme.

    With a = `drift`, b = `diffusion`, δ = `dt` / `substeps` and Z standard normal, a step is

    .. math::

        x_{t+\delta} = x_t + a(\theta, x_t)\, \delta + b(\theta, x_t) \sqrt{\delta}\, Z.

    Parameters
    ----------
    drift, diffusion : callable
        Functions ``f(params, x)`` of n states, shape (n,) or (n, d). The drift has the
        shape of x. So has the diffusion if the components have independent noise;
        otherwise it is (n, d, m) for m Brownian motions.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound. They must contain the starts.
    dt : float
        The time between rows.
    substeps : int, default 20
        Euler steps for each row. The estimates are biased in proportion to
        `dt` / `substeps`; double it to see whether that matters.
    lower : float or sequence, optional
        A floor for each component, such as 0 for a rate or a variance; None for no floor.
    observed : sequence of int, optional
        If given, the data are these components only and whole paths are simulated. They
        must be stationary. By default all are observed and single steps are simulated.
    initial : float or array_like, optional
        The state from which paths start. It is needed with `observed`.
    multiple : int, default 10
        Simulated values for each observation.
    burn : int, default 500
        With `observed`, the first rows of each path, which are thrown away.
    rng : int or numpy.random.Generator, default 0
        Seeds the random numbers.

    Returns
    -------
    ConditionalSimulator or PathSimulator

    See Also
    --------
    ConditionalSimulator, PathSimulator, CKLS

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.sde_simulator(
    ...     lambda p, x: p[0] * (p[1] - x),
    ...     lambda p, x: p[2] * x ** p[3],
    ...     {"kappa": 0.5, "mean": 0.05, "sigma": 0.1, "gamma": 0.5},
    ...     dt=1 / 12,
    ...     lower=0,
    ... )
    >>> family.param_names
    ['kappa', 'mean', 'sigma', 'gamma']
    """
    checks.check_function("drift", drift)
    checks.check_function("diffusion", diffusion)
    dt, substeps = (checks.positive_number("dt", dt), checks.whole_number("substeps", substeps))
    step = _EulerStep(drift, diffusion, dt, substeps, lower)
    family: _ConditionalEquation | _PathEquation
    if observed is None:
        family = _ConditionalEquation(step, parameters, bounds, multiple, rng, initial=initial)
    else:
        observed = tuple(checks.whole_number("observed", j, 0) for j in np.ravel(observed))
        if initial is None or max(observed) >= np.size(initial):
            raise ValueError(
                f"With observed={observed} paths are simulated, so initial must give a value "
                f"for every component; got {initial!r}."
            )
        family = _PathEquation(step, parameters, bounds, multiple, rng, burn=burn)
    own = {name: family._arguments[name] for name in ("parameters", "bounds", "multiple", "rng")}
    start = None if initial is None else np.array(initial, dtype=float, ndmin=1)
    scheme = {"dt": dt, "substeps": substeps, "lower": lower, "burn": burn}
    functions = {"drift": drift, "diffusion": diffusion}
    family._saved_arguments = {**functions, **own, **scheme, "observed": observed, "initial": start}
    return family


class SimulatedMoments(FamilyMoments):
    """Common random numbers, and a wide derivative step if the draws are `rough`."""

    #: In a bootstrap sample, a seed in place of the family's.
    seed: int | None = None
    rough = False

    def generator(self, stream: int = 0) -> Generator:
        """A fresh copy of the random numbers. The key keeps them apart from a user's own."""
        seed = self.family._seed if self.seed is None else self.seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[7919, stream]))

    @abstractmethod
    def draws(self, params: Array, stream: int = 0) -> Array:
        """The simulated values, with the columns of the data last."""

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        if self.rough:
            return space.derivative(self.mean, point, _WIDE_STEP)
        return super().jacobian(space, point, mean)

    def simulated(self, params: Array, rng: Generator) -> Any:
        drawn = super().simulated(params, rng)  # type: ignore[safe-super]
        drawn.seed = checks.as_seed(rng)  # type: ignore[attr-defined]
        return drawn

    def notes(self, params: Array) -> list[Note]:
        text = (
            "The simulated values jump as the parameters move, as those of rng.gamma, "
            "rng.poisson and other rejection samplers do, so the estimates and standard "
            "errors are rough. Transform rng.random() or rng.standard_normal() instead."
        )
        return [Note(text, EstimationWarning)] if self.rough else []

    @np.errstate(all="ignore")
    def _check_simulator(self, columns: int) -> None:
        """Refuse unusable draws at the starting values, and see whether they are `rough`."""
        start = self.family._start
        first = self.draws(start)
        at = f"at the starting values {checks.format_params(self.names, start)}"
        if first.shape[-1] != columns:
            raise ValueError(
                f"The simulator returns {first.shape[-1]} columns, but the data have {columns}. "
                "Return the observed components only, in the shape of the data."
            )
        if not np.isfinite(first).all():
            raise ValueError(
                f"The simulator returned {int(np.sum(~np.isfinite(first)))} NaN or infinite "
                f"values {at}. Keep its state in range, or change those values."
            )
        same, other = (np.array_equal(first, self.draws(start, stream)) for stream in (0, 1))
        if other or not same:
            raise ValueError(
                "The simulator ignores the generator that it is handed: it must return the "
                "same values for the same rng and others for another. Draw everything from "
                "its rng argument, not from np.random or a generator of its own."
            )
        self.rough = self.request.choices.settle("rough", lambda: self._is_rough(start, first))

    def _is_rough(self, start: Array, first: Array) -> bool:
        """Whether a small step in the parameters bends the draws, as a rejection sampler does."""
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters]).T
        room = np.where(upper - start >= start - lower, upper - start, lower - start)
        size = np.minimum(np.abs(room), np.abs(start) + 1e-3 * (start == 0))
        step = _PROBE_STEP * np.sign(room) * size
        near, far = self.draws(start + step) - first, self.draws(start + 2 * step) - first
        return bool(np.sum((far - 2 * near) ** 2) > _BENDING * np.sum(far**2))

    def _prepare_search(self) -> None:
        self.defaults = replace(self.defaults, tol=_ROUGH_TOL if self.rough else _SMOOTH_TOL)
        if self.request.choices.frozen().augment and len(self.starts) == 1:
            self.starts += self._scattered(self.starts[0])
        count = f"{self.family._multiple} draws for each observation, rng {self.family._seed}"
        self.lines.append(("Simulation", count))

    @np.errstate(all="ignore")
    def _scattered(self, start: Array) -> list[Array]:
        """The best points of a cloud around the user's start, of those that fit better."""
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters]).T
        cloud = 2 * qmc.Halton(len(start), seed=0).random(_CLOUD_PER_PARAMETER * len(start)) - 1
        points = np.where(start == 0, cloud, start * _CLOUD_REACH**cloud)
        points = points.clip((start + 3 * lower) / 4, (start + 3 * upper) / 4)

        def criterion(params: Array) -> float:
            try:
                return float(np.nan_to_num(np.sum(self.mean(params) ** 2), nan=np.inf))
            except Exception:  # a user's function may refuse values that the user never gave
                return np.inf

        values, own = np.array([criterion(point) for point in points]), criterion(start)
        return [points[j] for j in np.argsort(values)[:_CLOUD_KEPT] if values[j] < own]


class ConditionalSimulation(SimulatedMoments, MarkovMoments):
    """Each transition against simulated ones from its own state."""

    def __init__(self, family: Simulator, request: Request, *data: Any) -> None:
        super().__init__(family, request, *data)
        # High frequencies make the simulated derivative noisy, which would shrink the errors.
        rule = replace(self.defaults.alpha, floor=1 / family._multiple, steps=0)
        self.defaults = replace(self.defaults, alpha=rule)
        self._prepare_search()

    def _check_model(self) -> None:
        size = 4 * self.data.state.size * self.family._multiple
        checks.check_memory("The simulation", size, "Lower multiple=.")
        self._check_simulator(self.data.outcome.shape[1])

    def draws(self, params: Array, stream: int = 0) -> Array:
        states = np.tile(self.data.state, (self.family._multiple, 1))
        values = self.family.step(params, states, 1.0, self.generator(stream))
        return values.reshape(self.family._multiple, self.nobs, -1)

    def conditional_cf(self, params: Array, points: Array, rows: slice = slice(None)) -> Array:
        total = np.zeros((self.nobs, 2 * len(points)))
        for values in self.draws(params):
            total += fourier.polar(1.0, self.phases(values - self.centre, points))
        real, imaginary = np.split(total[rows] / self.family._multiple, 2, axis=1)
        return real + 1j * imaginary

    def covariances(self, params: Array, rows: list[int]) -> Iterator[Array]:
        """K + U/J, in which U is K again: a simulated value varies as an observed one does."""
        states = np.repeat(self.data.state[rows], _DRAWS_FOR_OPERATOR, axis=0)
        values = self.family.step(params, states, 1.0, self.generator(2))
        for row, own in zip(rows, np.split(values, len(rows))):
            innovations = (own - self.row_centre(row)) / self.spread[row]
            waves = fourier.polar(1.0, innovations @ self.nodes.points.T)
            yield (1 + 1 / self.family._multiple) * np.cov(waves, rowvar=False)


class PathSimulation(SimulatedMoments, WindowMoments):
    """The windows of the data against those of a long simulated path."""

    def __init__(self, family: PathSimulator, request: Request) -> None:
        super().__init__(family, request)
        size = self.values.size * family._multiple * (2 + len(self.parameters))
        checks.check_memory("The simulation", size, "Lower multiple=.")
        self._check_simulator(len(request.sample.endog.names))
        self.inflation = 1 + 1 / family._multiple
        self._prepare_search()

    def draws(self, params: Array, stream: int = 0) -> Array:
        count = self.nobs * self.family._multiple
        return self.family._paths(params, count, self.overlap, self.generator(stream))

    def _windows(self, params: Array) -> Array:
        return windows(self.draws(params), self.overlap) - self.centre

    def cf(self, tau: Array, params: Array) -> Array:
        unweighted = self.nodes._replace(points=tau, weights=np.ones(len(tau)))
        real, imaginary = np.split(fourier.mean_wave_features(self._windows(params), unweighted), 2)
        return (real + 1j * imaginary) * np.exp(1j * (tau @ self.centre))

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        """Differences of the path and the chain rule: one pass of cosines for all parameters."""
        if self.rough:
            return super().jacobian(space, point, mean)
        values, (points, weights) = self._windows(space.params(point)), self.nodes
        slopes = space.derivative(self._windows, point, 1e-6, values)
        totals = np.zeros((self.size, slopes[0].size))
        for rows in row_blocks(len(values), self.size):
            waves = fourier.wave_features(values[rows], self.nodes)
            totals += waves.T @ slopes[rows].reshape(len(waves), -1)
        cosine, sine = np.einsum(
            "skdp,kd->skp", totals.reshape(2, len(weights), *slopes.shape[1:]), points
        )
        return np.vstack([sine, -cosine]) / len(values)
