"""Affine jump-diffusions declared by their coefficients."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core import checks, riccati
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.core.parameters import Parameter
from sm_cgmm.families.custom import UserFamily
from sm_cgmm.families.process import DT_PARAMETER, AffineProcess, Sampled, Transitions

_SUBSTEPS = 40


class ContinuousAffine(AffineProcess):
    """A process whose transform, cumulants and paths all follow from its coefficients."""

    _closed_form = False

    @abstractmethod
    def _coefficients(self, params: Array) -> riccati.Coefficients:
        """The drift, the variance and the jumps."""

    def _checked(self, params: Any) -> Array:
        params = super()._checked(params)
        violation = self._coefficients(params).violation()
        if violation is not None:
            raise ValueError(
                f"{self._label} is not admissible at "
                f"{checks.format_params(self.param_names, params)}: {violation}. Change the "
                "coefficients or these values."
            )
        return params

    def _remarks(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        violation = self._coefficients(params).violation()
        text = f"The estimates are not admissible: {violation}. Rule that out with bounds=."
        return [] if violation is None else [Note(text, EstimationWarning)]

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        return riccati.exponent(self._coefficients(params), tau, dt)

    def _cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        spreads = (data.outcome - data.state).std(axis=0)
        coefficients = self._coefficients(params)
        return riccati.cumulant_tensors(coefficients, data.state, data.dt, spreads, order)

    def _path(self, params: Array, first: Array, steps: Array, rng: np.random.Generator) -> Array:
        """Sub-steps that split each interval into exact drift, noise and jumps."""
        coefficients = self._coefficients(params)
        generator = np.column_stack([np.zeros(len(first) + 1), coefficients.drift])
        variances, axes = np.linalg.eigh(coefficients.variance)
        owners, columns = np.nonzero(variances > 0)
        loadings = np.zeros((len(owners), len(first) + 1))
        loadings[:, 1:] = axes[owners, :, columns] * np.sqrt(variances[owners, columns])[:, None]
        point, values = np.r_[1.0, first], np.empty((len(steps), len(first)))
        flows = {dt: linalg.expm(generator * dt / (2 * _SUBSTEPS)) for dt in np.unique(steps)}
        for row, dt in enumerate(steps):
            flow, piece = flows[dt], dt / _SUBSTEPS
            for noise in np.sqrt(piece) * rng.standard_normal((_SUBSTEPS, len(owners))):
                point = point @ flow
                point = point + (np.sqrt(np.maximum(point[owners], 0)) * noise) @ loadings
                for jump in coefficients.jumps:
                    for _ in range(rng.poisson(max(jump.intensity @ point, 0) * piece)):
                        point[1:] += rng.multivariate_normal(jump.mean, jump.cov)
                        point[1:] += jump.exponential * rng.standard_exponential()
                point = point @ flow
            values[row] = point[1:]
        positive = coefficients.non_negative()
        values[:, positive] = values[:, positive].clip(0)
        return values

    def _slowest_rate(self, params: Array) -> float:
        """How fast the stationary components forget their start."""
        own = [j for j in range(self._dimension or 1) if j not in self._integrated]
        slopes = self._mean_drift(params)[1:][np.ix_(own, own)]
        return float(-np.linalg.eigvals(slopes).real.max(initial=-np.inf))

    def _mean_drift(self, params: Array) -> Array:
        coefficients = self._coefficients(params)
        jumps = [np.outer(j.intensity, j.mean + j.exponential) for j in coefficients.jumps]
        return np.sum([coefficients.drift, *jumps], axis=0)

    def _first_state(self, params: Array, rng: np.random.Generator) -> Array:
        rate, drift = self._slowest_rate(params), self._mean_drift(params)
        if rate <= 0:
            raise ValueError(
                f"{self._label} is not stationary at these parameters: a component does not "
                "revert. List a trending level in integrated=."
            )
        own = [j for j in range(len(drift) - 1) if j not in self._integrated]
        state = np.zeros(len(drift) - 1)
        if own:
            state[own] = -np.linalg.solve(drift[1:][np.ix_(own, own)].T, drift[0, own])
            state[own] = self._path(params, state, np.full(30, 0.25 / rate), rng)[-1, own]
        return state


def _part(given: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    values = np.asarray(given.get(name, np.zeros(shape)), dtype=float)
    if values.shape != shape and (values.size != 1 or np.prod(shape) != 1):
        raise ValueError(f"{name} must have shape {shape}; got {values.shape}.")
    return values.reshape(shape)


def _read_coefficients(given: Any) -> riccati.Coefficients:
    if not isinstance(given, Mapping) or "drift_const" not in given:
        raise ValueError(
            f"coefficients(params) must return a dict with 'drift_const'; got {given!r}."
        )
    keys = ("drift_const", "drift_slope", "variance_const", "variance_slope", "jumps")
    checks.check_names("The dict of coefficients", given, keys)
    d = np.size(given["drift_const"])
    jumps = []
    for jump in given.get("jumps", []):
        keys = ("intensity", "intensity_slope", "mean", "cov", "exponential")
        checks.check_names("A jump", jump, keys)
        rates = np.r_[_part(jump, "intensity", ()), _part(jump, "intensity_slope", (d,))]
        sizes = (_part(jump, key, (d, d) if key == "cov" else (d,)) for key in keys[2:])
        jumps.append(riccati.Jump(rates, *sizes))
    drift = _part(given, "drift_const", (d,)), _part(given, "drift_slope", (d, d)).T
    variance = ([_part(given, "variance_const", (d, d))], _part(given, "variance_slope", (d, d, d)))
    return riccati.Coefficients(np.vstack(drift), np.concatenate(variance), jumps)


class AffineJumpDiffusion(Sampled, UserFamily, ContinuousAffine):
    """Any affine jump-diffusion, with its Riccati equations solved numerically.

    Parameters
    ----------
    coefficients : callable
        ``coefficients(params)`` returns a dict. The drift is ``drift_const`` (d,) +
        ``drift_slope`` (d, d) @ x. The covariance of dx per unit of time is
        ``variance_const`` (d, d) + Σ_j x[j] ``variance_slope[j]`` (d, d). ``jumps`` is a
        list of dicts: each kind arrives at the rate ``intensity`` + ``intensity_slope`` @
        x, and its size is normal with ``mean`` and ``cov``, plus the vector
        ``exponential`` times a standard exponential draw. What is left out is zero, and
        in one dimension numbers will do.
    parameters : dict
        ``{name: start}``, in the order of `params`.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.
    dt : float, array_like or "dates"
        The time between rows, as for `CIR`.
    integrated : sequence of int, optional
        Columns, such as a log price, that are not stationary. They enter through their
        increments, and no coefficient may depend on them.
    """

    def __init__(
        self,
        coefficients: Callable[..., Any],
        parameters: Any,
        bounds: Any = None,
        *,
        dt: Any,
        integrated: Sequence[int] = (),
    ) -> None:
        Sampled.__init__(self, dt)
        checks.check_function("coefficients", coefficients)
        columns = tuple(checks.whole_number("integrated", j, 0) for j in integrated)
        UserFamily.__init__(
            self, parameters, bounds, coefficients=coefficients, dt=self.dt, integrated=columns
        )

    def __repr__(self) -> str:
        return UserFamily.__repr__(self)

    @property
    def _dimension(self) -> int:
        return self._coefficients(self._start).dimension

    @property
    def _integrated(self) -> tuple[int, ...]:
        return self._arguments["integrated"]

    @property
    def _non_negative(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self._coefficients(self._start).non_negative()))

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        result = _read_coefficients(self._call("coefficients", params, params.copy()))
        for j in self._integrated:
            if j >= result.dimension or result.drift[j + 1].any() or result.non_negative()[j]:
                raise ValueError(
                    f"integrated lists column {j}, which must be one of the "
                    f"{result.dimension} components and one on which no coefficient depends."
                )
        return result

    def _starts(self, data: Transitions) -> list[Array]:
        return [self._checked(self._start)]

    def _latent_starts(self, observed: Array, columns: tuple[int, ...]) -> list[Array]:
        return [self._checked(self._start)]

    def _without_data(self) -> Any:
        if not isinstance(self.dt, np.ndarray):
            return self
        return type(self)(**{**self._arguments, "dt": "dates"})


@dataclass(frozen=True, eq=False)
class ThreeFactor(Sampled, ContinuousAffine):
    __doc__ = f"""The three-factor term-structure model of Duffee (2002).

    dx = (c − K x) dt + diag(√x₁, √x₂, √(1 + x₂)) dW, with c = (0, ``c2``, ``c3``) and
    ``k11`` to ``k33`` the entries of K, of which k13 and k23 are zero. The factors have
    no free scale: they must be in the model's own units.
    {DT_PARAMETER}"""

    _parameters = (
        Parameter("c2", 0.0),
        Parameter("c3"),
        Parameter("k11"),
        Parameter("k12", upper=0.0),
        Parameter("k21", upper=0.0),
        *map(Parameter, ("k22", "k31", "k32", "k33")),
    )
    _dimension = 3
    _non_negative = (0, 1)

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        c2, c3, k11, k12, k21, k22, k31, k32, k33 = params
        drift = np.array([[0, c2, c3], [-k11, -k21, -k31], [-k12, -k22, -k32], [0, 0, -k33]])
        diagonals = [[0, 0, 1], [1, 0, 0], [0, 1, 1], [0, 0, 0]]
        return riccati.Coefficients(drift, np.array([np.diag(d) for d in diagonals], float))

    def _starts(self, data: Transitions) -> list[Array]:
        # The conditional mean is linear, and the logarithm of its matrix is the drift.
        design = np.column_stack([np.ones(len(data.state)), data.state])
        flow = np.eye(4)
        for j, variance in enumerate([design[:, 1], design[:, 2], 1 + design[:, 2]]):
            weights, used = 1 / np.sqrt(variance + data.dt), slice(3 if j < 2 else 4)
            flow[used, j + 1] = np.linalg.lstsq(
                design[:, used] * weights[:, None], data.outcome[:, j] * weights, rcond=None
            )[0]
        flow[3, 3] = max(flow[3, 3], 0.02)
        drift = linalg.logm(flow).real / data.dt.mean()
        small = 1e-2 / data.dt.mean()
        k = -drift[1:, 1:].T
        pulls = [k[0, 0], min(k[0, 1], -small), min(k[1, 0], -small), k[1, 1]]
        return [np.r_[max(drift[0, 2], small), drift[0, 3], pulls, k[2]]]
