"""What the results of a yield curve offer: yields and premia at any maturity, and their plots."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.data.dates import past_and_future
from sm_cgmm.estimators.results.family import as_attribute
from sm_cgmm.estimators.results.out_of_sample import OutOfSampleResults
from sm_cgmm.reporting import plots


class Curves(pd.DataFrame):
    """A frame with a column for each maturity of the data. Call it for others, in years."""

    _metadata = ["_at"]
    _at: Callable[[Any], pd.DataFrame]

    def __call__(self, maturities: Any = None) -> pd.DataFrame:
        # pandas passes its own frame to an argument that is callable, as in `where`.
        own = maturities is None or isinstance(maturities, pd.DataFrame)
        return pd.DataFrame(self) if own else self._at(maturities)

    def __reduce__(self) -> Any:
        return pd.DataFrame, (self(),)


class YieldResults(OutOfSampleResults):
    """The face of a fitted `TermStructure`."""

    def _curves(self, premium: bool) -> Curves:
        family, sample = self._family, self.model._spec.data

        def at(maturities: Any) -> pd.DataFrame:
            years, terms = family.loadings(maturities, premium)
            return pd.DataFrame(terms[:, 0] + family.state @ terms[:, 1:].T, sample.index, years)

        found = Curves(at(None).set_axis(sample.endog.names, axis=1))
        found._at = at
        return found

    @property
    @as_attribute()
    def fitted_yields(self) -> Curves:
        """The yields of a `TermStructure` at each date's factors, with a column for each maturity.

        ``fitted_yields([2, 7])`` gives them at other maturities, in years.
        """
        return self._curves(False)

    @property
    @as_attribute()
    def term_premium(self) -> Curves:
        """Each of the `fitted_yields` less the mean short rate that is expected until it matures.

        It includes convexity. ``term_premium([2, 7])`` gives it at other maturities, in years.
        """
        return self._curves(True)

    def _yield_panels(self) -> list[tuple]:
        """The curve at three dates, its loadings, and the longest maturity's premium."""
        family, sample = self._family, self.model._spec.data
        years = np.array(family.loadings(None, False)[0])
        grid = np.linspace(years.min() / 2, years.max(), 80)
        rows, fitted = np.linspace(0, len(sample.kept) - 1, 3).astype(int), self.fitted_yields(grid)
        past = past_and_future(sample, 1)[0]
        premium = pd.Series(self.term_premium(years.max()).to_numpy()[: len(past), 0], past)
        curves = fitted.iloc[sample.kept[rows]].set_axis(past[sample.kept[rows]])
        slopes = family.loadings(grid, False)[1][:, 1:] / (100 if self.model.family.percent else 1)
        return [
            (plots.yield_curves, curves, years, sample.endog.values[rows]),
            (plots.loadings, grid, slopes),
            (plots.premium, premium, years.max()),
        ]
