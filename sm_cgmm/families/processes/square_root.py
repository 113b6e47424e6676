"""Square-root processes: CIR and its discrete-time twin, the autoregressive gamma."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from sm_cgmm.families.data import Transitions
from sm_cgmm.families.predictive import Conditional, Forecast
from sm_cgmm.families.processes.affine import AffineProcess
from sm_cgmm.families.processes.base import Sampled
from sm_cgmm.families.processes.gaussian import (
    MeanReverting,
    decay_integral,
    drift_chart,
    mean_reversion_start,
)
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.cumulants import as_tensors
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, Parameter, positive


class NoncentralGamma(AffineProcess):
    """The next value is scale × Gamma(shape + Poisson(slope × state / scale))."""

    non_negative = (0,)
    _nearly_normal = _analytic = True

    @abstractmethod
    def _law(self, params: Array, dt: Any) -> tuple[Any, float, Any]:
        """The slope, the shape and the scale."""

    def _exponent(self, tau: Array, params: Array, dt: Any) -> tuple[Array, Array]:
        slope, shape, scale = self._law(params, dt)
        z = 1j * tau[..., 0]
        return -shape * special.log1p(-scale * z), (slope * z / (1 - scale * z))[..., None]

    def cumulants(self, params: Array, data: Transitions, order: int) -> list[Array]:
        regular = (data.dt == data.dt[0]).all()
        slope, shape, scale = self._law(params, data.dt[0] if regular else data.dt)
        carried = slope * data.state[:, 0]
        return as_tensors(
            math.factorial(k) * scale**k * (shape * scale + (k + 1) * carried) for k in range(order)
        )

    def _transition(self, params: Array, state: Array, dt: Any) -> Any:
        """The frozen distribution of SciPy's after the time `dt`."""
        slope, shape, scale = self._law(params, dt)
        return stats.ncx2(2 * shape, 2 * slope * state / scale, scale=scale / 2)

    def one_step(self, params: Array, data: Transitions) -> list[Conditional]:
        return [(self._transition(params, data.state[:, 0], data.dt), data.outcome[:, 0])]

    def forecast(self, params: Array, past: Array, steps: Array, rng: Generator) -> Forecast:
        law = self._transition(params, past[0], steps.cumsum()[:, None, None])
        return Forecast(law.mean()[..., 0], law.ppf)

    def _path(self, params: Array, first: Array, steps: Array, rng: Generator) -> Array:
        slope, shape, scale = self._law(params, steps)
        value, values = float(first[0]), []
        for half, rate in zip((scale / 2).tolist(), (2 * slope / scale).tolist()):
            value = half * rng.noncentral_chisquare(2 * shape, rate * value)
            values.append(value)
        return np.array(values).reshape(-1, 1)

    def _first_state(self, params: Array, rng: Generator) -> Array:
        slope, shape, scale = self._law(params, 1.0)
        return rng.gamma(shape, scale / (1 - slope), 1)


def feller_notes(kappa: float, mean: float, sigma: float) -> list[Note]:
    if 2 * kappa * mean >= sigma**2:
        return []
    text = (
        f"The estimates violate the Feller condition (2 kappa mean = {2 * kappa * mean:.3g} "
        f"is below sigma squared = {sigma**2:.3g}), so the fitted process touches zero. The "
        "estimator does not need the condition."
    )
    return [Note(text)]


def square_root_start(before: Array, after: Array, dt: Array) -> tuple[Array, Array]:
    """κ, the mean and σ, and the standardised innovations."""
    kappa, mean, errors = mean_reversion_start(before, after, dt, square_root=True)
    sigma = np.sqrt(np.mean(errors**2))
    return np.array([kappa, mean, sigma]), errors / sigma


@dataclass(frozen=True, eq=False)
class CIR(Sampled, NoncentralGamma, MeanReverting):
    r"""The Cox-Ingersoll-Ross, or square-root, process.

    .. math::

        dx_t = \kappa (\theta - x_t)\, dt + \sigma \sqrt{x_t}\, dW_t,

    with κ = ``kappa``, θ = ``mean`` and σ = ``sigma``. Feller's condition, 2κθ ≥ σ², is not
    imposed.

    Parameters
    ----------
    dt : float, array_like or "dates"
        The time between rows, in the unit in which the rates are wanted: 1/12 gives
        yearly rates from monthly data. An array has the time since the row before, by
        the calendar or by an observed clock such as trading volume, with or without an
        entry for the first row. "dates" takes it in years from the index of the data.

    See Also
    --------
    Vasicek, CKLS, AutoregressiveGamma

    References
    ----------
    Cox, J. C., Ingersoll, J. E. and Ross, S. A. (1985). A theory of the term structure of
    interest rates.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.CIR(dt=1 / 12)
    >>> family.param_names
    ['kappa', 'mean', 'sigma']
    >>> family.simulate([0.5, 0.05, 0.1], 100, rng=0).shape
    (100,)
    """

    parameters = positive("kappa"), positive("mean"), positive("sigma")

    def _law(self, params: Array, dt: Any) -> tuple[Any, float, Any]:
        kappa, mean, sigma = params
        scale = sigma**2 * decay_integral(kappa, dt) / 2
        return np.exp(-kappa * dt), 2 * kappa * mean / sigma**2, scale

    def starts(self, data: Transitions) -> list[Array]:
        return [square_root_start(data.state[:, 0], data.outcome[:, 0], data.dt)[0]]

    def _chart(self, data: Transitions) -> Chart:
        return drift_chart(0, 1)

    def notes(self, params: Array, bse: Array, nobs: int) -> list[Note]:
        return super().notes(params, bse, nobs) + feller_notes(*params)


@dataclass(frozen=True)
class AutoregressiveGamma(NoncentralGamma):
    r"""The autoregressive gamma process: `CIR` in discrete time.

    .. math::

        x_{t+1} / c \sim \operatorname{Gamma}(\delta + N_t), \qquad
        N_t \sim \operatorname{Poisson}(\rho x_t / c),

    with ρ = ``persistence``, δ = ``shape`` and c = ``scale``. The conditional mean is cδ + ρx.
    Jiang and Knight (2010) hold c at 1.

    See Also
    --------
    CIR

    References
    ----------
    Gouriéroux, C. and Jasiak, J. (2006). Autoregressive gamma processes.

    Jiang, G. J. and Knight, J. L. (2010). ECF estimation of Markov models where the transition
    density is unknown.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.AutoregressiveGamma()
    >>> family.param_names
    ['persistence', 'shape', 'scale']
    >>> family.simulate([0.8, 2, 1], 100, rng=0).shape
    (100,)
    """

    parameters = (
        Parameter("persistence", 0.0, 1.0, open=True),
        positive("shape"),
        positive("scale"),
    )

    def _law(self, params: Array, dt: Any) -> tuple[Any, float, Any]:
        persistence, shape, scale = params
        return persistence**dt, shape, scale * ((1 - persistence**dt) / (1 - persistence))

    def starts(self, data: Transitions) -> list[Array]:
        start, _ = square_root_start(data.state[:, 0], data.outcome[:, 0], data.dt)
        return [np.array(CIR(1.0)._law(start, 1.0))]
