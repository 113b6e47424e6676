"""How many lags a joint characteristic function or a spectrum takes."""

from sm_cgmm.families.stationary import Stationary

# Long windows leave a short series too few independent stretches for its errors.
_ROWS_PER_LAG, _FEWEST_LAGS = 60, 5
# Autocovariances beyond a quarter of the sample rest on too few products.
_ROWS_PER_AUTOCOVARIANCE = 4


def window_lags(family: Stationary, nobs: int) -> int:
    return min(family._default_lags, max(nobs // _ROWS_PER_LAG, _FEWEST_LAGS, family._least_lags))


def spectral_lags(maxlag: int, nobs: int) -> int:
    return min(maxlag, max(nobs // _ROWS_PER_AUTOCOVARIANCE, 1))
