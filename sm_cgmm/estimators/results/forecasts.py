"""The forecast of a fitted process, with its intervals and its fan chart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.families.predictive import Forecast
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, drop_single_column
from sm_cgmm.reporting import plots


class ForecastResults:
    """The distribution of the next values of a series. `get_forecast` returns it.

    Results are labelled if the data were, and have a column for each column of the data.

    Attributes
    ----------
    predicted_mean : Series, DataFrame or ndarray
        The conditional mean at each date; NaN if the errors have no mean.
    row_labels : Index
        The dates.

    See Also
    --------
    CGMMResults.get_forecast

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.CIR(dt=1 / 12)
    >>> rate = family.simulate([1.5, 0.05, 0.1], 400, rng=3)
    >>> list(cg.CGMM(rate, family=family).fit().get_forecast(12).summary_frame())
    ['mean', 'mean_ci_lower', 'mean_ci_upper']
    """

    def __init__(
        self, ahead: Forecast, history: pd.DataFrame, future: pd.Index, labelled: bool
    ) -> None:
        self._ahead, self._history, self._labelled = ahead, history, labelled
        self.row_labels, self._names = future, [str(name) for name in history]
        self.predicted_mean = self._by_date(ahead.mean, "predicted_mean")

    def _by_date(self, values: Array, name: Any) -> Any:
        if not self._labelled:
            return drop_single_column(values)
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], self.row_labels, name=name)
        return pd.DataFrame(values, self.row_labels, self._names)

    def _ends(self, alpha: float) -> Array:
        tail = checks.significance_level(alpha) / 2
        return self._ahead.ppf(np.array([tail, 1 - tail]))

    def ppf(self, q: float) -> Any:
        """The quantile at level `q` of each date's value."""
        if not 0 < checks.finite_number("q", q) < 1:
            raise ValueError(f"q must lie between 0 and 1; got {q!r}. Write 1% as 0.01.")
        return self._by_date(self._ahead.ppf(np.array([q]))[..., 0], q)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Intervals for the values themselves, with probability `alpha` / 2 in each tail."""
        ends = self._ends(alpha).swapaxes(1, 2).reshape(len(self.row_labels), -1)
        columns = [f"{side} {name}" for side in ("lower", "upper") for name in self._names]
        return pd.DataFrame(ends, self.row_labels, columns) if self._labelled else ends

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means and the intervals as a DataFrame; with several columns, a block for each."""
        values = np.concatenate([self._ahead.mean[..., None], self._ends(alpha)], axis=-1)
        labels = ["mean", "mean_ci_lower", "mean_ci_upper"]
        frames = [pd.DataFrame(part, self.row_labels, labels) for part in values.swapaxes(0, 1)]
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=self._names)

    def plot(
        self,
        alpha: float | Sequence[float] = (0.05, 0.2, 0.5),
        history: int | None = None,
        ax: Any = None,
        fig: Any = None,
    ) -> Any:
        """A fan chart, with a band for each `alpha`, after the last `history` observations."""
        alphas = np.sort([checks.significance_level(a) for a in np.ravel(alpha).tolist()])
        count = max(4 * len(self.row_labels), 40) if history is None else history
        shown = self._history.iloc[-checks.whole_number("history", count) :]
        ends = self._ahead.ppf(np.r_[alphas / 2, 1 - alphas / 2, 0.5])
        axes = plots.axes(len(self._names), ax, fig)
        for column, target in enumerate(axes):
            own, mean = ends[:, column], self._ahead.mean[:, column]
            middle = pd.Series(mean, self.row_labels, name="mean")
            if not np.isfinite(mean).all():
                middle = pd.Series(own[:, -1], self.row_labels, name="median")
            bands = [(1 - a, own[:, [j, j + len(alphas)]]) for j, a in enumerate(alphas)]
            plots.fan(target, shown.iloc[:, column], middle, bands, self._names[column])
        return axes[0].figure

    def __repr__(self) -> str:
        return "<forecast: call summary_frame() for the table, or plot()>"
