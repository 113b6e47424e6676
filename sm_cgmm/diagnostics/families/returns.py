"""Returns that a volatility model cannot have produced: exact zeros and isolated crashes."""

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence
from sm_cgmm.moments.latent.volatility import VolatilityMoments

# If rounding made so many zeros, leaving them out raises the variance by over a tenth.
_MANY_ZEROS = 0.1
# The returns on each side that measure the volatility of a date, and the chance of a false note.
_NEIGHBOURS, _LEVEL = 10, 0.01


def zero_notes(zeros: int, count: int) -> list[Note]:
    if not zeros:
        return []
    text = (
        f"{zeros} of the {count} returns ({zeros / count:.1%}) are exactly zero, as on holidays "
        "or with stale prices. The model cannot produce them, so they count as missing."
    )
    if zeros <= _MANY_ZEROS * count:
        return [Note(text)]
    text += " If prices are rounded, that overstates the variance; use longer intervals."
    return [Note(text, EstimationWarning)]


def check(fit: Evidence) -> list[Note]:
    """Whether normal errors can explain the return that stands out most from its neighbours."""
    moments = fit.estimate.moments
    if not isinstance(moments, VolatilityMoments) or moments.family.errors != "normal":
        return []
    squares, (_, persistence, sigma) = moments.values**2, fit.linear.params
    if len(squares) < 10 * _NEIGHBOURS:
        return []
    window = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    local = np.convolve(squares, window, "same") / np.convolve(squares > -1, window, "same")
    ratio = float(np.sqrt(np.max(squares / local)))
    # The ratio is Student's t, times the volatility of the date over that of its neighbours.
    lags = np.flatnonzero(window) - _NEIGHBOURS
    among = np.mean(persistence ** np.abs(lags[:, None] - lags))
    gap = (1 - 2 * np.mean(persistence ** np.abs(lags)) + among) * sigma**2 / (1 - persistence**2)
    nodes, weights = special.roots_hermitenorm(30)
    tails = special.stdtr(2 * _NEIGHBOURS, -ratio * np.exp(-np.sqrt(max(gap, 0)) * nodes / 2))
    if 2 * len(squares) * (weights @ tails) / weights.sum() > _LEVEL:
        return []
    text = (
        f"One return is {ratio:.1f} times the size of those around it, too far for normal errors. "
        "The likelihood explains such a return by a burst of volatility and these bounded moments "
        "hardly see it, so the two can differ in persistence and sigma. Use "
        "StochasticVolatility(errors='t')."
    )
    return [Note(text)]
