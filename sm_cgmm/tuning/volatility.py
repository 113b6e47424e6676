"""The functions of the returns, and the weights on their lags, for stochastic volatility."""

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.moments.latent.volatility import LagSums
from sm_cgmm.tuning.settings import Choices

# In one over the median absolute return. The lowest sees the tails, which t errors need, and a
# higher one than the last would see the rounding of prices.
_WIDTHS = (0.1, 0.21, 0.48, 1.08, 2.4)
_PAIRED = slice(1, None)
# Half-lives from under one date to a month and a half, for any persistence up to 0.99.
_DECAYS = (0.3, 0.75, 0.92, 0.98)
# The rows stay correlated for about as long as volatility takes to revert.
_OVERLAP = 20


def lag_sums(returns: Array, choices: Choices, finer: bool = False) -> LagSums:
    """With `finer`, a further width between each two."""

    def widths() -> Array:
        places = np.arange(0, len(_WIDTHS) - 0.9, 0.5 if finer else 1)
        logs = np.interp(places, np.arange(len(_WIDTHS)), np.log(_WIDTHS))
        return np.exp(logs)[:, None] / np.nanmedian(np.abs(returns))

    chosen = choices.settle("nodes", widths)[:, 0]
    decays = choices.settle("decays", lambda: np.array(_DECAYS))
    return LagSums(chosen, np.arange(len(chosen))[_PAIRED], decays, _OVERLAP)
