"""The unit and the period of each row of a panel."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_cgmm.core.arrays import Array
from sm_cgmm.inputs.columns import as_floats, holds_numbers
from sm_cgmm.inputs.rows.effects import coded
from sm_cgmm.inputs.rows.table import Table


class Panel(NamedTuple):
    """`units` number the units from 0. `times` count periods from 0, with gaps left as gaps.

    Both are -1 in a row whose label is missing, which no sample keeps.
    """

    names: tuple[str, str]
    units: Array
    times: Array

    def on_rows(self, rows: Array) -> "Panel":
        units, times = self.units[rows], self.times[rows]
        numbers = np.cumsum(np.bincount(units) > 0) - 1
        return Panel(self.names, numbers[units], times - times.min())


def _periods(labels: pd.Index) -> Array | None:
    """The period of each of the distinct labels, if they can be times."""
    if isinstance(labels, pd.PeriodIndex):
        counts = labels.asi8
    elif isinstance(labels, pd.DatetimeIndex):
        months = (12 * labels.year + labels.month).to_numpy()
        counts = months if len(set(months)) == len(labels) else np.arange(len(labels))
    elif holds_numbers(labels.to_series()):
        counts = np.round(as_floats(labels.to_series(), "time") * 1200).astype(np.int64)
    else:
        return None
    counts = counts - counts.min()
    return counts // max(np.gcd.reduce(counts), 1)


def _panel(unit: pd.Series, time: pd.Series) -> Panel:
    names = str(unit.name or "unit"), str(time.name or "time")
    (units, _), (places, labels) = coded(unit), coded(time)
    periods = _periods(labels) if len(labels) else None
    if periods is None:
        raise ValueError(
            f"The time of the panel, {names[1]!r}, must hold numbers or dates, but it has "
            f"values such as {time.iloc[0]!r}. Convert it, or give the unit first."
        )
    known = (units >= 0) & (places >= 0)
    panel = Panel(names, np.where(known, units, -1), np.where(known, periods[places], -1))
    rows = np.flatnonzero(known)
    repeated = pd.Index(units[rows] * len(labels) + places[rows]).duplicated()
    if repeated.any():
        row = rows[repeated.argmax()]
        raise ValueError(
            f"A panel has one row for each unit and time, but {int(repeated.sum())} pairs are "
            f"repeated, first {names[0]} = {unit.iloc[row]}, {names[1]} = {time.iloc[row]}. "
            "Remove the duplicates, or name a finer unit or time in panel=."
        )
    return panel


def read_panel(panel: Any, table: Table) -> Panel | None:
    """The panel that the argument, or else a two-level index, declares, on all the rows."""
    if panel is None:
        if table.frame.index.nlevels != 2:
            return None
        try:
            index = table.frame.index
            return _panel(*(index.get_level_values(j).to_series() for j in (0, 1)))
        except ValueError:
            return None
    parts = panel if isinstance(panel, list | tuple) and len(panel) < 4 else [panel]
    columns = [column for part in parts for column in table.columns(part, "panel")]
    if len(columns) != 2:
        raise ValueError(
            f"panel needs the unit and the time, as in panel=('firm', 'year'); got "
            f"{len(columns)} column{'s' * (len(columns) != 1)}."
        )
    return _panel(*columns)
