"""Figures drawn from plain arrays. Only this module needs matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_cgmm.numerics.arrays import Array

_Z = 1.959964
_DATA, _MODEL, _QUIET = "C0", "C3", "0.45"
_MOST_POINTS = 5000


def axes(count: int, ax: Any = None, fig: Any = None) -> list[Any]:
    """So many panels, in `fig` or a new figure; `ax` is one panel or several."""
    if ax is not None:
        if fig is not None:
            raise ValueError("Give either ax or fig, not both.")
        return list(np.ravel(ax))[:count]
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    if fig is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError(
                "Plots need matplotlib. Install it with: pip install matplotlib"
            ) from None
        size = (6.0, 4.0) if count == 1 else (3.9 * columns, 3.2 * rows)
        fig = pyplot.figure(figsize=size, layout="constrained")
    return [fig.add_subplot(rows, columns, place + 1) for place in range(count)]


def _text(name: str) -> str:
    # Between two dollar signs matplotlib would read a name as mathematics.
    return name.replace("$", r"\$")


def _band(ax: Any, x: Array, middle: Array, errors: Array) -> None:
    reach = _Z * errors
    ax.fill_between(x, middle - reach, middle + reach, color=_DATA, alpha=0.2, linewidth=0)


def characteristic_function(
    ax: Any, positions: Array, empirical: Array, fitted: Array, errors: Array
) -> None:
    for part, style, name in ((np.real, "-", "real"), (np.imag, "--", "imaginary")):
        _band(ax, positions, part(empirical), part(errors))
        ax.plot(positions, part(empirical), style, color=_DATA, label=f"sample, {name}")
        ax.plot(positions, part(fitted), style, color=_MODEL, linewidth=1, label=f"fitted, {name}")
    ax.set(xlabel="frequency τ", title="Characteristic function, 95% band")
    ax.legend(frameon=False, fontsize="small")


def density(ax: Any, values: Array, grid: Array, fitted: Array, name: str) -> None:
    edges = np.linspace(grid[0], grid[-1], int(np.clip(np.sqrt(len(values)), 10, 60)) + 1)
    heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=_DATA, alpha=0.4, label="sample")
    ax.plot(grid, fitted, color=_MODEL, label="fitted")
    ax.set(xlabel=_text(name), title="Density")
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False, fontsize="small")


def quantiles(ax: Any, fitted: Array, observed: Array) -> None:
    ax.plot(fitted, observed, "o", color=_DATA, markersize=3)
    ax.plot(fitted[[0, -1]], fitted[[0, -1]], color=_MODEL, linewidth=1)
    ax.set(xlabel="fitted quantile", ylabel="sample quantile", title="QQ plot")
    ax.locator_params(axis="x", nbins=5)


def along_quantiles(ax: Any, levels: Array, values: Array, errors: Array, name: str) -> None:
    _band(ax, levels, values, errors)
    ax.plot(levels, values, "o-", color=_DATA, markersize=3)
    ax.set(xlabel="quantile", title=_text(name))


def residuals(ax: Any, variable: Array, errors: Array, name: str, label: str) -> None:
    """The residuals, and their means in bins, which the model says are zero."""
    step = -(-len(variable) // _MOST_POINTS)
    ax.plot(variable[::step], errors[::step], ".", color=_DATA, markersize=3, alpha=0.5)
    count = int(np.clip(len(errors) ** 0.4, 2, 15))
    bins = (count * (stats.rankdata(variable) - 0.5) / len(errors)).astype(int)
    groups = pd.DataFrame({"x": variable, "y": errors}).groupby(bins)
    means = groups.mean().assign(reach=_Z * groups["y"].sem()).dropna().to_numpy()
    ax.errorbar(*means.T, fmt="o", color=_MODEL, markersize=4, label="mean in a bin, 95%")
    ax.axhline(0, color=_QUIET, linewidth=0.8)
    ax.set(xlabel=_text(name), ylabel=_text(label))


def spectrum(ax: Any, eigenvalues: Array, shares: Array | None, alpha: float | None) -> None:
    shown = len(eigenvalues) if shares is None else max(int(1.5 * np.sum(shares > 0.01)), 10)
    numbers = np.arange(1, len(eigenvalues) + 1)[:shown]
    ax.semilogy(numbers, eigenvalues[:shown], "o", color=_DATA, markersize=3)
    ax.set(xlabel="number of the eigenvalue", title="Spectrum of the covariance operator")
    ax.set_ylabel("eigenvalue", color=_DATA)
    ax.locator_params(axis="x", integer=True)
    if alpha:
        ax.axhline(np.sqrt(alpha), color=_QUIET, linestyle=":", label="√α")
        ax.legend(frameon=False)
    if shares is not None:
        twin = ax.twinx()
        twin.plot(numbers, shares[:shown], color=_MODEL)
        twin.set_ylim(-0.03, 1.03)
        twin.set_ylabel("share let through by the filter", color=_MODEL)


def moments(
    ax: Any, positions: Array, curves: Mapping[str, Array], label: str, discrete: bool
) -> None:
    ax.axhspan(-_Z, _Z, color="0.9", label="95% pointwise band")
    ax.axhline(0, color=_QUIET, linewidth=0.8)
    for name, curve in curves.items():
        ax.plot(positions, curve, "o" if discrete else "-", label=_text(name))
    ax.locator_params(axis="x", integer=discrete)
    ax.set(xlabel=label, ylabel="mean over its standard error", title="Where the moments fail")
    ax.legend(frameon=False, fontsize="small")


def sensitivity(
    ax: Any, alphas: Array, params: Array, bse: Array, chosen: float | None, name: str
) -> None:
    _band(ax, alphas, params, bse)
    ax.semilogx(alphas, params, "o-", color=_DATA, markersize=3)
    if chosen:
        ax.axvline(chosen, color=_QUIET, linestyle=":")
    ax.set(xlabel="α", title=_text(name))


def selection(ax: Any, alphas: Array, errors: Array, chosen: float, method: str) -> None:
    ax.semilogx(alphas, errors, "o-", color=_DATA, markersize=4)
    ax.plot(chosen, errors.min(), "o", color=_MODEL, markersize=8, label=f"α = {chosen:.3g}")
    if errors.max() > 10 * errors.min():
        ax.set_yscale("log")
    ax.set(xlabel="α", ylabel="estimated mean squared error", title=f"Choice of α by {method!r}")
    ax.legend(frameon=False)


def probabilities(ax: Any, values: Array) -> None:
    ax.plot(len(values) * values, ".", color=_DATA, markersize=3)
    ax.axhline(1, color=_MODEL, linewidth=1)
    ax.set(xlabel="observation", ylabel="probability times n", title="Implied probabilities")


def draws(
    panels: Sequence[Any], values: Array, params: Array, bse: Array, names: Sequence[str]
) -> None:
    for ax, column, centre, error, name in zip(panels, values.T, params, bse, names):
        finite, bins = column[np.isfinite(column)], int(np.clip(np.sqrt(len(column)), 5, 40))
        ax.hist(finite, bins, density=True, color=_DATA, alpha=0.4, label="draws")
        if error > 0:
            grid = centre + error * np.linspace(-3.5, 3.5, 100)
            ax.plot(grid, stats.norm.pdf(grid, centre, error), color=_MODEL, label="normal")
        ax.axvline(centre, color=_QUIET, linestyle=":")
        ax.locator_params(axis="x", nbins=5)
        ax.set(title=_text(name), yticks=[])
    panels[0].legend(frameon=False, fontsize="small")


def binned_residuals(ax: Any, curve: Array, name: str, pvalue: float) -> None:
    centres, means, errors = curve
    ax.axhline(0, color=_QUIET, linewidth=0.8)
    ax.errorbar(centres, means, _Z * errors, fmt="o-", color=_DATA, markersize=4, linewidth=1)
    ax.set(xlabel=_text(name), ylabel="mean residual", title=f"p = {pvalue:.2g}")


def _times(labels: pd.Index) -> Any:
    return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels


def _time_axis(ax: Any, times: Any) -> None:
    from matplotlib import dates

    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(frameon=False, fontsize="small")


def normal_quantiles(ax: Any, scores: Array, name: str) -> None:
    """With a pointwise 95% band, from the beta distribution of each order statistic."""
    count = len(scores)
    reach = special.ndtri(1 - 0.5 / count)
    ranks = np.unique((special.ndtr(np.linspace(-reach, reach, _MOST_POINTS)) * count).astype(int))
    expected = special.ndtri((ranks + 0.5) / count)
    band = [special.ndtri(special.betaincinv(ranks + 1, count - ranks, p)) for p in (0.025, 0.975)]
    ax.fill_between(expected, *band, color=_QUIET, alpha=0.25, linewidth=0)
    ax.plot(expected, np.sort(scores)[ranks], "o", color=_DATA, markersize=2.5)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=_MODEL, linewidth=1)
    ax.set(xlabel="normal quantile", ylabel=_text(name), title="QQ plot, 95% band")


def autocorrelations(ax: Any, values: Array, lags: int, title: str) -> None:
    """`values` have NaN in the gaps, which no lag then spans wrongly."""
    present = np.isfinite(values)
    centred, places = np.where(present, values - values[present].mean(), 0), np.arange(1, lags + 1)
    found = np.array([centred[k:] @ centred[:-k] for k in places]) / (centred @ centred)
    reach = _Z / np.sqrt(present.sum())
    ax.axhspan(-reach, reach, color=_QUIET, alpha=0.25, linewidth=0)
    ax.axhline(0, color=_QUIET, linewidth=0.8)
    ax.vlines(places, 0, found, color=_DATA)
    ax.plot(places, found, "o", color=_DATA, markersize=3)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag", ylabel="autocorrelation", title=title)


def fan(
    ax: Any, history: pd.Series, middle: pd.Series, bands: Sequence[tuple[float, Array]], name: str
) -> None:
    """`bands` are coverages with their ends, the widest first."""
    past, last = _times(history.index), history.iloc[-1]
    times = past[-1:].append(_times(middle.index))
    ax.plot(past, history.to_numpy(), color="0.2", linewidth=1, label="observed")
    for place, (coverage, ends) in enumerate(bands, 1):
        shade = np.array([0.12, 0.47, 0.71]) * (share := 0.6 * place / len(bands)) + 1 - share
        low, high = np.vstack([[last, last], ends]).T
        ax.fill_between(times, low, high, color=shade, linewidth=0, label=f"{100 * coverage:g}%")
    ax.plot(times, np.r_[last, middle], color=_MODEL, linewidth=1.2, label=middle.name)
    ax.set(ylabel=_text(name), title="Forecast")
    _time_axis(ax, past)


def volatility(ax: Any, table: pd.DataFrame, coverage: float) -> None:
    times = _times(table.index)
    ax.plot(times, table["size"], ".", color="0.7", markersize=2, label="absolute return")
    shading = {"color": _DATA, "alpha": 0.3, "linewidth": 0, "zorder": 2}
    ax.fill_between(
        times, table["low"], table["high"], label=f"{100 * coverage:g}% band", **shading
    )
    ax.plot(times, table["filtered"], color=_MODEL, linewidth=0.6, label="filtered")
    ax.plot(times, table["smoothed"], color=_DATA, linewidth=1.3, label="smoothed")
    ax.set(ylabel="standard deviation per unit of time", title="Volatility", ylim=(0, None))
    _time_axis(ax, times)


def yield_curves(ax: Any, fitted: pd.DataFrame, maturities: Array, observed: Array) -> None:
    for (date, curve), values in zip(fitted.iterrows(), observed):
        (line,) = ax.plot(curve, label=str(date).removesuffix(" 00:00:00"))
        ax.plot(maturities, values, "o", color=line.get_color(), markersize=4)
    ax.set(xlabel="maturity, years", ylabel="yield", title="Fitted curve")
    ax.legend(frameon=False, fontsize="small")


def loadings(ax: Any, maturities: Array, slopes: Array) -> None:
    for number, column in enumerate(slopes.T, 1):
        ax.plot(maturities, column, label=f"factor {number}")
    ax.set(xlabel="maturity, years", title="Loadings")
    ax.legend(frameon=False, fontsize="small")


def premium(ax: Any, values: pd.Series, maturity: float) -> None:
    ax.axhline(0, color=_QUIET, linewidth=0.8)
    ax.plot(times := _times(values.index), values.to_numpy(), label=f"{maturity:g} years")
    ax.set(title="Term premium")
    ax.tick_params(axis="x", labelrotation=45)
    _time_axis(ax, times)
