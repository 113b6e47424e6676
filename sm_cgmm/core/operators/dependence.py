"""Long-run covariances of serially dependent or clustered rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse

from sm_cgmm.core.arrays import Array

KERNELS = ("bartlett", "parzen", "tukey-hanning", "quadratic-spectral")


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


def spread_over(rows: Array, dates: Array | None) -> Array:
    """Rows at their dates, with zeros in the gaps so that no lag spans one wrongly."""
    if dates is None:
        return rows
    spread = np.zeros((dates[-1] - dates[0] + 1, rows.shape[1]))
    spread[dates - dates[0]] = rows
    return spread


def convolve_rows(rows: Array, window: Array, middle: int, dates: Array | None) -> Array:
    """Σ_j window[j] × the row dated t + middle − j, for each row t."""
    spread = spread_over(rows, dates)
    size = fft.next_fast_len(len(spread) + len(window), real=True)
    transform = fft.rfft(spread, size, axis=0) * fft.rfft(window, size)[:, None]
    result = fft.irfft(transform, size, axis=0)[middle : middle + len(spread)]
    return result if dates is None else result[dates - dates[0]]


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
