"""What processes with a linear drift share: a chart, a start and a caution."""

from typing import Any

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.core.search.parameters import Chart


def decay_integral(rate: Any, dt: Any) -> Any:
    """∫₀^dt exp(−rate s) ds, accurate as the rate goes to zero."""
    return -np.expm1(-rate * dt) / rate


def drift_chart(kappa: int, mean: int, origin: float = 0.0) -> Chart:
    """κ (mean − origin) in place of the mean, which runs off as κ goes to zero."""

    def to_working(params: Array) -> Array:
        point = params.copy()
        point[mean] = params[kappa] * (params[mean] - origin)
        return point

    def to_public(point: Array) -> Array:
        params = point.copy()
        params[mean] = origin + point[mean] / point[kappa]
        return params

    return Chart(to_working, to_public, (mean,))


def mean_reversion_start(
    before: Array, after: Array, dt: Array, square_root: bool = False
) -> tuple[float, float, Array]:
    """κ, the mean, and innovations per unit of time and of √state, by least squares."""
    step, centre = float(dt.mean()), float(before.mean())
    size = np.sqrt(dt * (before + 0.1 * centre if square_root else 1.0))
    design = np.column_stack([dt, (centre - before) * dt]) / size[:, None]
    level, pull = np.linalg.lstsq(design, (after - before) / size, rcond=None)[0]
    reversion = float(np.clip(pull * step, 1 / len(dt), 0.95))
    kappa, mean = -np.log1p(-reversion) / step, centre + level * step / reversion
    if square_root:
        mean = max(mean, 0.1 * centre)
    weight = decay_integral(kappa, dt)
    errors = after - before - kappa * (mean - before) * weight
    variance = decay_integral(2 * kappa, dt)
    if square_root:
        variance = weight * (before * np.exp(-kappa * dt) + kappa * mean * weight / 2)
    return kappa, mean, errors / np.sqrt(variance)


def unit_root_notes(reversion: float, nobs: int) -> list[Note]:
    """A caution when the sample spans few half-lives; `reversion` is per step."""
    if reversion * nobs > 10:
        return []
    text = (
        "The process is close to a unit root: the sample spans only "
        f"{max(reversion, 0) * nobs / np.log(2):.1f} half-lives. Like maximum likelihood, the "
        "fit then overstates the speed of reversion, and the intervals for that speed and "
        "the mean cover less often than they claim."
    )
    return [Note(text)]
