"""Long-run covariances of serially dependent or clustered rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.scaling import whitener


class _Kernel(NamedTuple):
    order: int
    constant: float
    pilot_rate: float


# The constants of the optimal bandwidth: Andrews (1991), Newey and West (1994).
KERNELS = {
    "bartlett": _Kernel(1, 1.1447, 2 / 9),
    "parzen": _Kernel(2, 2.6614, 4 / 25),
    "tukey-hanning": _Kernel(2, 1.7462, 4 / 25),
    "quadratic-spectral": _Kernel(2, 1.3221, 2 / 25),
}


def kernel_weights(kernel: str, maxlag: int, length: int) -> Array:
    """The weights of the autocovariances from lag 0 on."""
    if maxlag == 0:
        return np.ones(1)
    if kernel == "quadratic-spectral":
        angle = 6 * np.pi / 5 * np.arange(1, length) / maxlag
        return np.r_[1.0, 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2]
    x = np.arange(min(maxlag + 1, length)) / (maxlag + 1)
    if kernel == "bartlett":
        return 1 - x
    if kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    return (1 + np.cos(np.pi * x)) / 2


def _spread_over(rows: Array, dates: Array | None) -> Array:
    """Rows at their dates, with zeros in the gaps so that no lag spans one wrongly."""
    if dates is None:
        return rows
    spread = np.zeros((dates[-1] - dates[0] + 1, rows.shape[1]))
    spread[dates - dates[0]] = rows
    return spread


def convolve_rows(rows: Array, window: Array, middle: int, dates: Array | None) -> Array:
    """Σ_j window[j] × the row dated t + middle − j, for each row t."""
    spread = _spread_over(rows, dates)
    size = fft.next_fast_len(len(spread) + len(window), real=True)
    transform = fft.rfft(spread, size, axis=0) * fft.rfft(window, size)[:, None]
    result = fft.irfft(transform, size, axis=0)[middle : middle + len(spread)]
    return result if dates is None else result[dates - dates[0]]


def automatic_maxlag(series: Array, kernel: str, dates: Array | None, overlap: int = 0) -> int:
    """A bandwidth for the most persistent linear combination of the columns.

    It is the larger of the rules of Andrews (1991) and Newey and West (1994): the first
    misses weak but long memory and the second strong short memory. Rows that `overlap`
    by so many dates look far more persistent to the first than they are, so it is left out.
    """
    series = series - series.mean(axis=0)
    series = _spread_over(series @ whitener(series), dates)
    count = len(series)
    if not series.shape[1]:
        return 0
    order, constant, pilot_rate = KERNELS[kernel]
    pilot = min(max(int(4 * (count / 100) ** pilot_rate), overlap) + 1, count - 1)
    near = series.T @ convolve_rows(series, np.ones(2 * pilot + 1), pilot, None)
    values, axes = np.linalg.eigh((near + near.T) / (2 * count))
    leading = series @ axes[:, np.abs(values - 1).argmax()]
    power = np.abs(fft.rfft(leading, 2 * count)) ** 2
    correlations = fft.irfft(power)[1:count] / (leading @ leading)
    # Carry the pilot on for as long as the next stretch of lags is clearly correlated.
    while 4 * pilot < count / 4:
        noise = (1 + 2 * correlations[:pilot].clip(0).sum()) * np.sqrt(pilot / count)
        if correlations[pilot : 2 * pilot].sum() < 1.5 * noise:
            break
        pilot *= 2
    rho = 0.0 if overlap else float(np.clip(correlations[0], -0.97, 0.97))
    andrews = 2 * rho / ((1 - rho) * (1 + rho if order == 1 else 1 - rho))
    level = max(1 + 2 * correlations[:pilot].sum(), 0.25)
    powers = 2 * np.arange(1.0, pilot + 1) ** order / level
    # Only what stands out from sampling noise counts, or white noise would get many lags.
    noise = powers @ powers * (1 + 2 * np.sum(correlations[:pilot] ** 2)) / count
    ratio = max(andrews**2, (powers @ correlations[:pilot]) ** 2 - 3 * noise)
    best = np.ceil(constant * (ratio * count) ** (1 / (2 * order + 1)))
    return int(min(max(best, 4 * overlap), count // 4))


def cluster_indicator(groups: Array) -> Any:
    """The sparse matrix that sums the rows of each cluster."""
    count = len(groups)
    return sparse.csr_array((np.ones(count), (groups, np.arange(count))))


@dataclass(frozen=True)
class Dependence:
    """How the covariance of the features is estimated.

    `kind` is "model", "cov", "hac" or "cluster". `groups` are codes from zero.
    """

    kind: str
    kernel: str = "bartlett"
    maxlag: int | None = None
    groups: Array | None = None
    centered: bool = False
    correction: bool = False
    #: Whether the rows are overlapping windows, whose bandwidth is a sizeable share of n.
    overlapping: bool = False

    @property
    def across_rows(self) -> bool:
        """Whether it allows for correlation between rows."""
        return self.kind in ("hac", "cluster")

    @property
    def clusters(self) -> int:
        assert self.groups is not None
        return int(self.groups.max()) + 1

    def with_maxlag(self, series: Array, dates: Array | None, overlap: int) -> "Dependence":
        """A copy with the automatic bandwidth for `series`."""
        return replace(self, maxlag=automatic_maxlag(series, self.kernel, dates, overlap))

    def long_run(self, rows: Array, dates: Array | None) -> Array:
        """The HAC or cluster covariance of the rows, with divisor n."""
        if self.centered:
            rows = rows - rows.mean(axis=0)
        if self.groups is not None:
            sums = cluster_indicator(self.groups) @ rows
            return sums.T @ sums / len(rows)
        assert self.maxlag is not None
        span = len(rows) if dates is None else int(dates[-1] - dates[0]) + 1
        weights = kernel_weights(self.kernel, self.maxlag, span)
        window = np.r_[weights[:0:-1], weights]
        covariance = rows.T @ convolve_rows(rows, window, len(weights) - 1, dates)
        covariance = (covariance + covariance.T) / (2 * len(rows))
        if self.kernel == "tukey-hanning":
            # The only one of the four whose spectral window dips below zero.
            values, vectors = np.linalg.eigh(covariance)
            covariance = (vectors * values.clip(0)) @ vectors.T
        return covariance

    def small_sample_factor(self, nobs: int, k_params: int) -> float:
        """statsmodels' correction, if it was asked for, and one for a long bandwidth."""
        factor = 1.0
        if self.overlapping and self.maxlag:
            # The scores add up to zero, which takes the mass of the kernel over n away.
            mass = 2 * kernel_weights(self.kernel, self.maxlag, nobs).sum() - 1
            factor = 1 / (1 - min(mass / nobs, 0.5))
        if not self.correction:
            return factor
        if self.groups is None:
            return factor * nobs / (nobs - k_params)
        return self.clusters / (self.clusters - 1) * (nobs - 1) / (nobs - k_params)

    def describe(self) -> str:
        if self.kind == "hac":
            return f"HAC ({self.kernel} kernel, maxlag {self.maxlag})"
        if self.kind == "cluster":
            return f"cluster ({self.clusters} groups)"
        return "model" if self.kind == "model" else "sample"
