"""Affine processes: their base classes, and a three-factor model of the term structure."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.data.sample import Sample
from sm_cgmm.families.data import Transitions
from sm_cgmm.families.moments import FamilyMoments, Request
from sm_cgmm.families.predictive import Conditional, Forecast, gaussian_conditionals
from sm_cgmm.families.processes.affine_moments import AffineMoments
from sm_cgmm.families.processes.base import Process, Sampled
from sm_cgmm.numerics import checks, riccati
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Parameter

_SUBSTEPS = 40


class AffineProcess(Process):
    """A process whose log characteristic function is A(τ) + B(τ)'state."""

    _closed_form = True
    #: Whether the transitions are normal.
    _gaussian = False
    #: Whether `_exponent` takes complex frequencies, and is not real where it should be infinite.
    _analytic = False
    #: Parameters that only the unit of the second component separates.
    _clock_units: tuple[str, ...] = ()

    @abstractmethod
    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        """A (...) and B (..., p), for frequencies (..., d) and times that broadcast to A."""

    def _exponents(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        """`_exponent` for each row of `params`. A process overrides it only for speed."""
        constants, slopes = zip(*(self._exponent(tau, each, dt) for each in params))
        return np.array(constants), np.array(slopes)

    def characteristic(self, tau: Array, params: Array, state: Array, dt: float) -> Array:
        constant, slope = self._exponent(tau, params, dt)
        return np.exp(constant + state @ slope.T)

    def moments(self, request: Request) -> FamilyMoments:
        return AffineMoments(self, request)

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        if not self._gaussian:
            return super().one_step(params, data)
        mean, covariance = self.cumulants(params, data, 2)
        return gaussian_conditionals(data.outcome - mean, covariance)

    def _marginal(self, params: Array, data: Transitions, column: int) -> Conditional | None:
        values, axis = data.outcome[:, column], np.eye(data.outcome.shape[1])[column]
        if axis[-1]:
            return None
        if self._gaussian:
            mean, covariance = self.cumulants(params, data, 2)[:2]
            return stats.norm(mean[:, column], covariance[:, column, column] ** 0.5), values
        return self._inverted(params, data, axis), values

    def _is_finite(self, tilts: Array, params: Array) -> bool | None:
        if not self._analytic:
            return None
        tau = -1j * tilts.reshape(-1, self.dimension or 1)
        # Past an explosion a formula goes on, but its logarithm is no longer real.
        constant = self._exponent(tau, params, self._interval())[0]
        return bool((np.abs(constant - constant.real) < 1e-9).all())

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        """In continuous time, several steps are one long step."""
        times, level = steps.cumsum(), np.isin(range(len(past)), self._integrated) * past
        mean, variance = self._mean_and_variance(params, past - level, times)
        if self._gaussian:
            return Forecast.normal(mean + level, variance)

        def cf(step: int, column: int, tau: Array) -> Array:
            frequencies = np.outer(tau, np.eye(len(past))[column])
            return self.characteristic(frequencies, params, (past - level)[None], times[step])[0]

        # Riccati equations that are solved numerically turn stiff at high frequencies.
        centres = np.broadcast_to(level, mean.shape)
        return Forecast.inverted(mean + level, centres, cf, variance, not self._closed_form)

    def _mean_and_variance(self, params: Array, state: Array, times: Array) -> tuple[Array, Array]:
        """Those of each column after these `times`, from one state."""
        # Two outcomes for each time, whose spread only sets the units of the computation.
        states = np.tile(state, (2 * len(times), 1))
        outcomes = states + np.outer(np.arange(len(states)) % 2, np.abs(state) + 1e-3)
        data = Transitions(outcomes, states, np.repeat(times, 2), 0 * states)
        mean, covariance = self.cumulants(params, data, 2)[:2]
        return mean[::2], np.diagonal(covariance[::2], axis1=1, axis2=2)

    def _latent_starts(self, observed: Array, columns: tuple[int, ...], dt: float) -> list[Array]:
        """Starting values from some of the columns alone; none if there is no rule."""
        return []

    def _location_scale(self, params: Array, data: Transitions) -> tuple[Array, Array]:
        dimension = data.outcome.shape[1]
        changes = data.outcome - data.state[:, :dimension]
        probe = 1e-2 / (np.abs(changes).max(axis=0) + 1e-300)
        times, which = np.unique(data.dt, return_inverse=True)
        tau = np.broadcast_to(np.diag(probe), (len(times), dimension, dimension))
        constant, slope = self._exponent(tau, params, times[:, None])
        logarithm = constant[which] + np.einsum("tdp,tp->td", slope[which], data.state)
        variances = -2 * logarithm.real / probe**2
        variances = np.maximum(variances, 1e-8 * np.abs(variances).mean(axis=0) + 1e-300)
        return logarithm.imag / probe, np.exp(np.log(variances).mean(axis=1) / 2)


class ContinuousAffine(AffineProcess):
    """A process whose transform, cumulants and paths all follow from its coefficients."""

    _closed_form, _analytic = False, True

    @abstractmethod
    def _coefficients(self, params: Array) -> riccati.Coefficients:
        """The drift, the variance and the jumps."""

    def _checked(self, params: Any) -> Array:
        params = super()._checked(params)
        violation = self._coefficients(params).violation()
        if violation is not None:
            raise ValueError(
                f"{self.label} is not admissible at "
                f"{checks.format_params(self.param_names, params)}: {violation}. Change the "
                "coefficients or these values."
            )
        return params

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        violation = self._coefficients(params).violation()
        text = f"The estimates are not admissible: {violation}. Rule that out with bounds=."
        return [] if violation is None else [Note(text, EstimationWarning)]

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        (constant,), (slope,) = riccati.exponents([self._coefficients(params)], tau, dt)
        return constant, slope

    def _exponents(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        if self._closed_form:
            return super()._exponents(tau, params, dt)
        return riccati.exponents([self._coefficients(each) for each in params], tau, dt)

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        spreads = (data.outcome - data.state).T.copy().std(axis=1)
        coefficients = self._coefficients(params)
        return riccati.cumulant_tensors(coefficients, data.state, data.dt, spreads, order)

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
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
        own = [j for j in range(self.dimension or 1) if j not in self._integrated]
        slopes = self._coefficients(params).with_jumps()[0][1:][np.ix_(own, own)]
        return float(-np.linalg.eigvals(slopes).real.max(initial=-np.inf))

    def _first_state(self, params: Array, rng: Generator) -> Array:
        rate, drift = self._slowest_rate(params), self._coefficients(params).with_jumps()[0]
        if rate <= 0:
            raise ValueError(
                f"{self.label} is not stationary at these parameters: a component does not "
                "revert. List a trending level in integrated=."
            )
        own = [j for j in range(len(drift) - 1) if j not in self._integrated]
        state = np.zeros(len(drift) - 1)
        if own:
            state[own] = -np.linalg.solve(drift[1:][np.ix_(own, own)].T, drift[0, own])
            state[own] = self._path(params, state, np.full(30, 0.25 / rate), rng)[-1, own]
        return state


@dataclass(frozen=True, eq=False)
class ThreeFactor(Sampled, ContinuousAffine):
    r"""The three-factor affine term-structure model.

    .. math::

        dx_t = (c - K x_t)\, dt + \operatorname{diag}
        \left(\sqrt{x_{1t}}, \sqrt{x_{2t}}, \sqrt{1 + x_{2t}}\right) dW_t,

    with c = (0, ``c2``, ``c3``). ``k11`` to ``k33`` are the entries of K, of which k13 and k23
    are zero. The factors have no free scale, so the data must be in the model's own units.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit of the rates. See `CIR` for irregular dates.

    See Also
    --------
    TermStructure : For yields, whose factors are not observed.
    AffineJumpDiffusion

    References
    ----------
    Duffee, G. R. (2002). Term premia and interest rate forecasts in affine models.

    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> cg.families.ThreeFactor(dt=1 / 52).param_names
    ['c2', 'c3', 'k11', 'k12', 'k21', 'k22', 'k31', 'k32', 'k33']
    """

    parameters = (
        Parameter("c2", 0.0),
        Parameter("c3"),
        Parameter("k11"),
        Parameter("k12", upper=0.0),
        Parameter("k21", upper=0.0),
        *map(Parameter, ("k22", "k31", "k32", "k33")),
    )
    dimension = 3
    _nearly_normal = True
    non_negative = (0, 1)

    def _coefficients(self, params: Array) -> riccati.Coefficients:
        c2, c3, k11, k12, k21, k22, k31, k32, k33 = params
        drift = np.array([[0, c2, c3], [-k11, -k21, -k31], [-k12, -k22, -k32], [0, 0, -k33]])
        diagonals = [[0, 0, 1], [1, 0, 0], [0, 1, 1], [0, 0, 0]]
        return riccati.Coefficients(drift, np.array([np.diag(d) for d in diagonals], float))

    def _check_data(self, sample: Sample) -> list[Note]:
        """The model's shocks are independent, and those of yields far from it."""
        values = sample.endog.values
        levels, changes = (np.corrcoef(x.T).min() for x in (values, np.diff(values, axis=0)))
        if len(values) > 20 and levels > 0.7 and changes > 0.4:
            raise ValueError(
                f"The columns move together like yields: their changes have correlations of "
                f"{changes:.2f} or more, where ThreeFactor wants the factors themselves, with "
                "independent shocks. For yields use TermStructure('gaussian', maturities, dt)."
            )
        return super()._check_data(sample)

    def starts(self, data: Transitions) -> list[Array]:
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
