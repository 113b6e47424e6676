"""A family's estimates on other data, and its value-at-risk with a backtest."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.data.columns import Block, as_block, as_new_frame
from sm_cgmm.data.sample import Sample, sample_from_arrays
from sm_cgmm.estimators.results.family import FamilyResults
from sm_cgmm.families.backtest import Backtest, backtest
from sm_cgmm.families.data import with_gaps
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import issue_warnings
from sm_cgmm.regression import prediction

_ELSEWHERE = "the parameters were estimated on other data"


def _probability(p: Any) -> float:
    if not 1e-9 <= checks.finite_number("p", p) <= 1 - 1e-9:
        raise ValueError(f"p must be a probability between 0 and 1; got {p!r}. Write 1% as 0.01.")
    return float(p)


class OutOfSampleResults(FamilyResults):
    """What needs only the parameters and each observation's distribution given its past."""

    def _new_rows(self, data: Any, exog: Any) -> tuple[Array, Array | None, pd.Index | None]:
        """The responses and regressors, in the columns of the fit, and any labels."""
        spec, labels = self.model._spec, self.model._labels
        names, regressors = labels["endog_names"], self._family.regressors
        if spec.formula is not None and exog is None and np.ndim(data) != 1:
            exog = data = as_new_frame(data)
        if isinstance(data, pd.DataFrame) and {*names} <= {*map(str, data.columns)}:
            data = data.rename(columns=str)[names]
        block, index = as_block(data, "data", "y")
        renamed = isinstance(data, pd.DataFrame) and labels["labelled"] and len(names) > 1
        if len(block.names) != len(names) or (renamed and block.names != names):
            raise ValueError(
                f"data must have the columns of the fit, {', '.join(names[:6])}; got "
                f"{', '.join(block.names[:6])}. Pass those alone, and any regressors as exog."
            )
        if regressors in (None, [], ["Intercept"]) and exog is None:
            return block.values, np.ones((len(block.values), 1)) if regressors else None, index
        if exog is None or not regressors:
            raise ValueError("Give exog if, and only if, the fit has regressors.")
        matrix, rows, _ = prediction.regressors(spec, labels, exog, True)
        whole = np.full((len(exog), matrix.shape[1]), np.nan)
        whole[rows] = matrix
        return block.values, whole, index

    def _on_rows(
        self, endog: Array, exog: Array | None, index: pd.Index | None, first_new: int = 0
    ) -> Any:
        model, record, family = self.model, self._record, self._family
        if isinstance(getattr(family.family, "dt", None), np.ndarray):
            raise ValueError(
                "The intervals of the fit are an array, so those of other data are unknown. Fit "
                "with dt='dates', and index the data by dates."
            )
        labels = model._labels
        given = endog if index is None else pd.DataFrame(endog, index, labels["endog_names"])
        sample = sample_from_arrays(
            {"endog": given, "exog": exog}, "drop", family.family.may_be_missing
        )
        sample = replace(
            sample,
            endog=Block(sample.endog.values, labels["endog_names"]),
            exog=sample.exog and Block(sample.exog.values, labels["exog_names"]),
        )
        held = family.family if family.sample is None else family.family.held(family.sample)
        notes, nobs = replace(family, family=held, sample=sample).checked()
        notes = notes + family.unit_notes(endog[first_new:])
        spec = replace(model._spec, sample=sample, family=held)
        labels = {**labels, "nobs": nobs, "labelled": labels["labelled"] or sample.labelled}
        first = (
            f"The estimates and their errors are from a fit to {record.nobs} other observations."
        )
        tests = {
            key: replace(test, statistic=np.nan, pvalue=np.nan, reason=_ELSEWHERE)
            for key, test in record.tests.items()
        }
        texts = [*[first] * (not record.applied), *record.notes, *(note.text for note in notes)]
        record = replace(
            record, nobs=nobs, tests=tests, notes=texts, applied=True, probabilities=None
        )
        issue_warnings(notes)
        other = model._of(spec, labels, record.settings)
        return type(self)(other, record, self._arguments)._wrapped()

    def apply(self, data: Any, exog: Any = None) -> Any:
        """The same parameters on other data, as in statsmodels' time series.

        Nothing is estimated again, not even the mean of the returns in `StochasticVolatility`.
        A filter starts afresh; to carry its state on, use `append`.

        Parameters
        ----------
        data : array_like, Series or DataFrame
            In the form of the fitted data; for a formula, a frame. Missing values are gaps.
        exog : array_like, optional
            The regressors, if the family describes the errors of a regression on arrays.

        Returns
        -------
        results
            With the likelihood, residuals, filter, forecasts and value-at-risk of these data.

        Raises
        ------
        NotImplementedError
            If the model has no family.

        See Also
        --------
        append, backtest
        """
        return self._on_rows(*self._new_rows(data, exog))

    def append(self, data: Any, exog: Any = None) -> Any:
        """The same parameters on the fitted data followed by `data`. Otherwise as `apply`.

        Raises
        ------
        ValueError
            If the labels of `data` do not come after those of the fit.

        Examples
        --------
        >>> import sm_cgmm as cg
        >>> family = cg.families.CIR(dt=1 / 12)
        >>> rate = family.simulate([1.5, 0.05, 0.1], 600, rng=3)
        >>> results = cg.CGMM(rate[:400], family=family).fit()
        >>> results.append(rate[400:]).backtest(0.05, start=400).nobs
        200
        """
        (endog, regressors, index), old = self._new_rows(data, exog), self.model._spec.data
        if regressors is not None:
            regressors = np.vstack([with_gaps(old, old.exog), regressors])
        labels = _joined(old, index, len(endog))
        return self._on_rows(np.vstack([with_gaps(old), endog]), regressors, labels, len(old.index))

    def value_at_risk(self, p: float) -> Any:
        """For each date, the `p`-quantile given the past.

        It has the sign of the data, so the loss that is exceeded once in a hundred dates is
        ``-value_at_risk(0.01)``. For a log price it is the quantile of the return.

        Parameters
        ----------
        p : float
            The probability of a lower value.

        Returns
        -------
        Series, DataFrame or ndarray
            With the rows of `resid_quantile`, and a column for each column of the data.

        Raises
        ------
        NotImplementedError
            If the distribution of an observation given its past is unknown.

        See Also
        --------
        backtest, get_forecast
        """
        return self._by_observation(*self._family.value_at_risk(_probability(p)))

    def backtest(self, p: float, start: Any = None, *, column: int = 0) -> Backtest:
        """Count and test the dates on which the data crossed `value_at_risk`.

        A breach is a value below it or, if `p` is above one half, above it. The tests take the
        parameters as known, and so suit dates that were not fitted.

        Parameters
        ----------
        p : float
            As for `value_at_risk`.
        start : int or label, optional
            The first row to count, by its position or, if it is not a whole number, its label.
        column : int, default 0
            Which column of the data.

        Returns
        -------
        Backtest

        See Also
        --------
        append, apply
        """
        p, index = _probability(p), self.model._spec.data.index
        if checks.whole_number("column", column, 0) >= self._family.columns:
            raise ValueError(
                f"column={column} must be below the {self._family.columns} of the data."
            )
        first = start if isinstance(start, int | np.integer) else index.slice_locs(start)[0]
        below, positions = self._family.probabilities(column)
        counted = positions >= checks.whole_number("start", first, 0)
        if not counted.any():
            raise ValueError(
                f"start={start!r} is past the last row, {index[-1]!r}. Give an earlier one."
            )
        hits = below < p if p <= 0.5 else below > p
        return backtest(hits[counted], positions[counted], min(p, 1 - p))


def _joined(old: Sample, index: pd.Index | None, count: int) -> pd.Index | None:
    """The labels of both sets of rows. Row numbers simply go on."""
    if not old.labelled:
        return None
    own = old.index
    if isinstance(own, pd.RangeIndex) and (index is None or isinstance(index, pd.RangeIndex)):
        return pd.RangeIndex(own.start, own.stop + count * own.step, own.step)
    if index is None or own.isin(index).any() or index.inferred_type != own.inferred_type:
        got = "none" if index is None else f"labels from {index[0]!r}"
        raise ValueError(
            f"The rows to append need labels that follow the last of the fit, {own[-1]!r}; "
            f"they have {got}. Pass the later rows alone, or all of them to apply."
        )
    return own.append(index)
