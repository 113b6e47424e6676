"""How many lags a joint characteristic function or a spectrum takes."""

from sm_cgmm.families.stationary import Stationary

# Long windows leave a short series too few independent stretches for its errors.
_ROWS_PER_LAG, _FEWEST_LAGS = 60, 5
# The model weighs these, so they cost only the rows that a longer window loses.
_ROWS_PER_GAUSSIAN_LAG, _MOST_GAUSSIAN_LAGS = 20, 6
# Autocovariances beyond a quarter of the sample rest on too few products.
_ROWS_PER_AUTOCOVARIANCE = 4


def window_lags(family: Stationary, nobs: int) -> int:
    return min(family._default_lags, max(nobs // _ROWS_PER_LAG, _FEWEST_LAGS, family._least_lags))


def gaussian_lags(family: Stationary, nobs: int) -> int:
    """Each lag adds an autocovariance, and with a moving average all of them are informative."""
    if family._default_lags == family._least_lags:
        return family._default_lags
    return max(family._default_lags, min(nobs // _ROWS_PER_GAUSSIAN_LAG, _MOST_GAUSSIAN_LAGS))


def spectral_lags(maxlag: int, nobs: int) -> int:
    return min(maxlag, max(nobs // _ROWS_PER_AUTOCOVARIANCE, 1))
