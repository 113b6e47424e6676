"""The dates of a series: their order and their spacing."""

import re

import numpy as np
import pandas as pd
from pandas.api import types
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.inputs.sample import Sample

_DATE_NAMES = {"date", "datetime", "observation_date", "day", "week", "month", "quarter"}
_DATE_NAMES |= {"period", "time", "timestamp"}
_FORMATS = {
    r"\d{4}-\d\d(-\d\d.*)?": ("ISO8601",),
    r"\d{4}/\d\d?/\d\d?": ("%Y/%m/%d",),
    r"\d\d?\.\d\d?\.\d{4}": ("%d.%m.%Y",),
    r"\d\d?/\d\d?/\d{4}": ("%m/%d/%Y", "%d/%m/%Y"),
    r"\d{8}": ("%Y%m%d",),
    r"\d{6}": ("%Y%m",),
}
_DAYS_IN_YEAR = 365.25


def calendar_of(frame: pd.DataFrame) -> pd.Index:
    """What may hold the dates of a frame: its index, or else a column named like dates."""
    if types.is_integer_dtype(frame.index.dtype):
        for place, name in enumerate(frame.columns):
            if str(name).strip().lower() in _DATE_NAMES:
                return pd.Index(frame.iloc[:, place], copy=True)
    return frame.index.copy()


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as dates, if that is what they are."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.MultiIndex):
        return None
    if labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(pd.to_datetime(labels))
    if types.is_numeric_dtype(labels.dtype):
        name = str(labels.name).lower()
        if name == "year" and labels.min() > 1700 and labels.max() < 2200:
            return pd.DatetimeIndex(pd.to_datetime(labels.astype(int), format="%Y"))
        if name not in _DATE_NAMES:
            return None
    texts = labels.astype(str).str.strip()
    if re.fullmatch(r"\d{4}-?Q[1-4]", str(texts[0])):
        return pd.PeriodIndex(texts, freq="Q").to_timestamp()
    for pattern, formats in _FORMATS.items():
        if re.fullmatch(pattern, str(texts[0])):
            readings = [pd.to_datetime(texts, format=f, errors="coerce") for f in formats]
            complete = [dates for dates in readings if not dates.hasnans]
            # Day and month may be ambiguous; a reading that is in order is the right one.
            complete.sort(key=lambda dates: not dates.is_monotonic_increasing)
            return complete[0] if complete else None
    return None


def _spacing_in_days(dates: pd.DatetimeIndex) -> Array:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1), dtype=float)


def check_order(sample: Sample, needed_by: str) -> pd.DatetimeIndex | None:
    """The dates of all the rows, which must rise strictly; None if there are none."""
    dates = as_dates(sample.calendar)
    if dates is None:
        return None
    steps = _spacing_in_days(dates)
    if (steps > 0).all():
        return dates
    start = f"{needed_by} needs one row for each date, oldest first, but"
    if dates.hasnans:
        raise ValueError(f"{start} {int(dates.isna().sum())} dates are missing. Drop them.")
    if dates.has_duplicates:
        raise ValueError(
            f"{start} the date {dates[dates.duplicated()][0].date()} is repeated. Remove the "
            "duplicate rows, or fit each unit of a panel by itself."
        )
    first = int((steps < 0).argmax())
    fault = "run newest first" if (steps < 0).all() else "are out of order"
    raise ValueError(
        f"{start} the dates {fault}: {dates[first].date()} is followed by "
        f"{dates[first + 1].date()}. Sort the data with sort_index() or sort_values()."
    )


def years_between(dates: pd.DatetimeIndex) -> Array:
    """The time from each row to the next, in years."""
    return _spacing_in_days(dates) / _DAYS_IN_YEAR


def spacing_notes(dates: pd.DatetimeIndex | None, dt: float | None) -> list[Note]:
    """Warnings if the dates contradict one fixed step, of `dt` years if that is given."""
    if dates is None or len(dates) < 3:
        return []
    days = _spacing_in_days(dates)
    usual = float(np.median(days))
    daily = 0.9 < usual < 1.1
    notes = []
    # dt = 1 is the convention for "one period", whatever its length.
    if dt is not None and dt != 1 and usual > 0.9:
        implied = 1 / 300 if daily else usual / _DAYS_IN_YEAR
        if not 0.75 < dt / implied < 1.33:
            text = (
                f"dt={dt:.4g} contradicts the spacing of the dates, which are {usual:g} days "
                f"apart (about {1 / 252 if daily else implied:.4g} years). The rates are "
                "per unit of dt; correct it, or pass dt='dates'."
            )
            notes.append(Note(text, ValueWarning))
    uneven = days > 10 if daily else (days > 1.8 * usual) | (days < 0.25 * usual)
    if usual > 0.9 and uneven.any():
        first = int(uneven.argmax())
        text = (
            f"The spacing of the dates is uneven in {int(uneven.sum())} places, such as the "
            f"{days[first]:g} days after {dates[first].date()}, and each counts as one step. "
            "Mark absent dates with NaN rows and missing='drop', or pass dt='dates' to a "
            "process in continuous time."
        )
        notes.append(Note(text, ValueWarning))
    return notes
