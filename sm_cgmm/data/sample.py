"""The rows that a model is fitted to: which are kept, and what may be wrong with their numbers."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_cgmm.data.calendar import calendar_of
from sm_cgmm.data.columns import (
    Block,
    DataTable,
    as_block,
    as_floats,
    check_same_index,
    from_polars,
    row_label,
    spelling_notes,
)
from sm_cgmm.data.panels import Effect, History, Panel, read_effects, read_panel, without_singletons
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, side_by_side
from sm_cgmm.numerics.notes import warn


@dataclass(frozen=True)
class Sample:
    """Read-only copies of the user's columns, on the rows that are `kept`.

    `index` labels all the rows that the user passed. `labelled` says whether results should
    be pandas objects. The formula `needs_series` if it takes the row before for the period
    before. `rounded` are the columns of `exog` that came in single precision, and `notes` are
    warnings about the data.

    A formula gives `roles`, a dict of column numbers for each column of `endog`.
    "instruments" are the columns of the conditioning block (`instrument`, or else `exog`)
    that the equation conditions on, and "excluded" those of them that share no variable
    with its exogenous regressors. "endogenous" are the columns of `exog` that it uses and
    does not condition on. "factors" has the instruments of each term with a categorical factor.

    `weights` are positive and on the user's scale. With `effects`, a formula's `exog` has
    no intercept. The fields from `incomplete` to `separated` count the rows left out, for the
    reasons that `dropped_line` gives.
    """

    endog: Block
    exog: Block | None
    instrument: Block | None
    kept: Array
    index: pd.Index
    labelled: bool
    uses_lags: bool = False
    roles: list[dict[str, list[Any]]] | None = None
    table: DataTable | None = None
    weights: Array | None = None
    weights_name: str | None = None
    effects: tuple[Effect, ...] = ()
    #: The factors of `fe(...)` among the instruments.
    instrument_effects: tuple[Effect, ...] = ()
    histories: tuple[History, ...] = ()
    panel: Panel | None = None
    incomplete: int = 0
    unreached: int = 0
    zero_weights: int = 0
    singletons: int = 0
    separated: int = 0
    needs_series: bool = False
    rounded: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: A loaded sample has these, since its table lacks the other columns.
    saved_calendar: pd.Index | None = None
    #: Whether an earlier release accepted the order of the rows, so that its results stay whole.
    order_accepted: bool = False

    def __post_init__(self) -> None:
        for block in (self.endog, self.exog, self.instrument):
            if block is not None:
                block.values.setflags(write=False)

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(index=self.index) if self.table is None else self.table.frame

    @cached_property
    def calendar(self) -> pd.Index:
        """Whatever holds the dates of all the rows, or else their index."""
        return calendar_of(self.frame) if self.saved_calendar is None else self.saved_calendar

    def full_column(self, name: Hashable, argument: str) -> pd.Series:
        """The labels in the column or index level that `argument` names, on all the user's rows."""
        table = self.table or DataTable(pd.DataFrame(index=self.index), partial=True)
        labels = table.column(name, argument)
        for note in spelling_notes(labels, name):
            if note not in self.notes:
                warn(note, ValueWarning)
        return labels

    def column(self, name: Hashable, argument: str) -> pd.Series:
        """The column or index level that `argument` names, on the rows that are kept."""
        return self.full_column(name, argument).iloc[self.kept]

    def label(self, row: int) -> str:
        """How a message refers to one of the kept rows."""
        return row_label(self.calendar, int(self.kept[row]))


def dropped_line(sample: Sample) -> list[tuple[str, str]]:
    """The summary's line on the rows that are not fitted, if there are any."""
    counts = {
        "with missing values": sample.incomplete,
        "lost to lags": sample.unreached,
        "singletons": sample.singletons,
        "with zero weight": sample.zero_weights,
        "in levels whose responses are all zero": sample.separated,
    }
    text = ", ".join(f"{count} {reason}" for reason, count in counts.items() if count)
    return [("Rows dropped", text)] if text else []


def refuse_non_finite(block: Block, kept: Array, index: pd.Index) -> None:
    if not np.isfinite(block.values).all():
        bad = ~np.isfinite(block.values)
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{block.names[column]!r} is not finite in {int(bad[:, column].sum())} rows: it "
            f"is {block.values[row, column]} in {row_label(index, kept[row])}. Infinite "
            "values cannot be fitted; a logarithm of zero or less and a division by zero "
            "are the usual causes. Correct or remove those rows."
        )


def sample_from_arrays(
    arrays: Mapping[str, Any], missing: str, optional: Collection[int] = (), **of_rows: Any
) -> Sample:
    """A sample from `endog` and, unless they are None, `exog` and `instrument`.

    The `optional` columns of `endog` keep their gaps. `of_rows` are the arguments of `Structure`.
    """
    if arrays["endog"] is None:
        raise ValueError("endog is None. Pass the data as the first argument.")
    stems = {"endog": "y", "exog": "x", "instrument": "z"}
    blocks: dict[str, Block] = {}
    index, owner = None, ""
    for argument, data in arrays.items():
        if data is None:
            continue
        blocks[argument], labels = as_block(data, argument, stems[argument])
        count, expected = len(blocks[argument].values), len(blocks["endog"].values)
        if count != expected:
            raise ValueError(
                f"{argument} has {count} rows but endog has {expected}. Pass the same rows in both."
            )
        if labels is None and argument == "exog":
            blocks[argument] = _with_named_constant(blocks[argument])
        elif labels is not None and index is None:
            index, owner = labels.copy(), argument
        elif labels is not None:
            check_same_index(argument, labels, index, owner)
    labelled = index is not None
    if index is None:
        index = pd.RangeIndex(expected)
    endog = blocks["endog"]
    if optional:
        spared = np.isnan(endog.values) & np.isin(range(len(endog.names)), list(optional))
        blocks["endog"] = endog._replace(values=np.where(spared, 0.0, endog.values))
    gaps = (
        (f"{name} in {argument}" if name != argument else name, np.isnan(column))
        for argument, block in blocks.items()
        for name, column in zip(block.names, block.values.T)
    )
    structure = Structure(DataTable(pd.DataFrame(index=index), labelled), **of_rows)
    kept, fields = structure.select(gaps, missing)
    named = (pair for block in blocks.values() for pair in zip(block.names, block.values.T))
    fields["notes"] += totals_notes(named, kept, index)
    if "exog" in blocks:
        flags = map(is_single_precision, blocks["exog"].values.T)
        fields["rounded"] = [j for j, flag in enumerate(flags) if flag]
    for argument, block in blocks.items():
        if len(kept) < len(index):
            block = blocks[argument] = block._replace(values=block.values[kept])
        labels = [f"{name} in {argument}" for name in block.names]
        refuse_non_finite(block._replace(names=labels), kept, index)
    return Sample(
        endog._replace(values=endog.values[kept]) if optional else blocks["endog"],
        blocks.get("exog"),
        blocks.get("instrument"),
        index=index,
        labelled=labelled,
        **fields,
    )


def _with_named_constant(block: Block) -> Block:
    """statsmodels' names for the columns of an array: const, x1, x2, ..."""
    if block.names[0] != "x1":
        return block
    constant = np.all((block.values == block.values[0]) | np.isnan(block.values), axis=0)
    if not constant.any():
        return block
    names = block.names[:-1]
    names.insert(int(constant.argmax()), "const")
    return block._replace(names=names)


ROW_ARGUMENTS = ("absorb", "weights", "panel")


class Structure:
    """The effects, weights and panel of all the rows that the user passed."""

    def __init__(
        self, table: DataTable, absorb: Any = None, weights: Any = None, panel: Any = None
    ) -> None:
        self.table = table
        self.effects = read_effects(absorb, table)
        self.panel, self.notes = read_panel(panel, table)
        for effect in self.effects:
            for levels in getattr(effect.levels, "levels", [effect.levels]):
                self.notes += spelling_notes(levels, levels.name)
        self.weights, self.weights_name = None, None
        if weights is not None:
            column, *others = table.columns(weights, "weights")
            if others:
                raise ValueError(f"weights must be one column; got {len(others) + 1}.")
            self.weights_name = str(column.name or "weights")
            self.weights = as_floats(column, self.weights_name)

    def _with_weight(self, weights: Array, rows: Array) -> Array:
        weights = weights[rows]
        faults = {"missing": np.isnan(weights), "negative": weights < 0}
        for fault, bad in {**faults, "infinite": np.isinf(weights)}.items():
            if bad.any():
                first = int(bad.argmax())
                raise ValueError(
                    f"The weight {self.weights_name!r} is {fault} in {int(bad.sum())} rows: it "
                    f"is {weights[first]:g} in {row_label(self.table.frame.index, rows[first])}. "
                    "Correct the weights, or give those rows a weight of 0 to leave them out."
                )
        if not weights.any():
            raise ValueError(f"The weight {self.weights_name!r} is zero in every row that is used.")
        return rows[weights > 0]

    def select(
        self, gaps: Iterable[tuple[str, Array]], missing: str, rows: Any = None, reached: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        """The places of the rows to fit among the `rows` of a subset, and fields of their `Sample`.

        They are those that the lags have `reached`, in which no named column has one of its
        `gaps`, that have a weight, and that are no singletons.
        """
        chosen, panel = slice(None) if rows is None else rows, self.panel
        index, positions = self.table.frame.index[chosen], np.arange(len(self.table.frame))[chosen]
        reached = np.ones(len(index), dtype=bool) if reached is None else reached
        labels = [(effect.name, effect.codes[chosen] < 0) for effect in self.effects]
        if panel is not None:
            labels.append((" or ".join(panel.names), panel.units[chosen] < 0))
            # A row without a unit or a time has no lag either, but that is not the cause.
            reached = reached | labels[-1][1]
        if not reached.any():
            where = (
                "" if panel is None else f" No unit has the earlier {panel.names[1]!r} of a row."
            )
            raise ValueError(
                f"No row of the {len(reached)} is left after the lags.{where} Use more data or "
                "shorter lags, or number uneven periods 1, 2, 3."
            )
        places = _complete_rows([*labels, *gaps], missing, index, reached)
        complete = positions[places]
        weighted = complete if self.weights is None else self._with_weight(self.weights, complete)
        kept = without_singletons(self.effects, weighted)
        return places if len(kept) == len(places) else places[np.isin(complete, kept)], {
            "kept": kept,
            "table": self.table,
            "notes": list(dict.fromkeys(self.notes)),
            "weights": None if self.weights is None else self.weights[kept],
            "weights_name": self.weights_name,
            "effects": tuple(effect.on_rows(kept) for effect in self.effects),
            "panel": panel and panel.on_rows(kept),
            "incomplete": int(reached.sum()) - len(complete),
            "unreached": int(np.sum(~reached)),
            "zero_weights": len(complete) - len(weighted),
            "singletons": len(weighted) - len(kept),
        }


def _complete_rows(
    gaps: Iterable[tuple[str, Array]], missing: str, index: pd.Index, wanted: Array
) -> Array:
    """The positions of the `wanted` rows in which no named column has a gap."""
    # statsmodels' "none" promises that nothing is missing, which is then checked.
    drop = checks.choose("missing", missing, ("raise", "drop", "none")) == "drop"
    complete, emptiest = wanted.copy(), ("", -1)
    for name, gap in gaps:
        count = int(np.count_nonzero(gap := gap & wanted))
        if count and not drop:
            raise ValueError(
                f"{name!r} has {count} missing values (NaN), the first in "
                f"{row_label(index, int(gap.argmax()))}. Pass missing='drop' to leave out "
                "those rows."
            )
        complete &= ~gap
        emptiest = max(emptiest, (name, count), key=lambda pair: pair[1])
    if not complete.any():
        raise ValueError(
            f"No complete row is left: {emptiest[0]!r} is missing in {emptiest[1]} of "
            f"{len(index)} rows. Drop that variable or fill it in."
        )
    return np.flatnonzero(complete)


def _masked(mask: pd.Series, count: int) -> Array:
    if len(mask) != count:
        raise ValueError(
            f"subset is a mask of {len(mask)} values, but the data have {count} rows. Compute "
            "it from the same data."
        )
    return np.flatnonzero(as_floats(mask, "subset") == 1)


def subset_rows(subset: Any, frame: pd.DataFrame) -> Array | None:
    """The positions that a mask or labels select: in the data's order, unless some repeat."""
    if subset is None:
        return None
    if type(subset).__name__ == "Expr":
        raise ValueError(
            "subset must be a mask, not an expression. Write data['x'] > 0, or filter the data."
        )
    if callable(subset):
        subset = subset(frame)
    aligned, subset = isinstance(subset, pd.Series), from_polars(subset)
    if isinstance(subset, pd.Series | np.ndarray | list) and np.ndim(subset) == 1 and len(subset):
        column = pd.Series(subset)
        if types.infer_dtype(column) == "boolean":
            if aligned:
                check_same_index("subset", column.index, frame.index, "data")
            return _masked(column, len(frame))
        if len(column) == len(frame) > 2 and column.dtype.kind in "iuf":
            if column.dropna().isin([0, 1]).all():
                raise ValueError(
                    "subset holds zeros and ones, which would be read as the labels of rows. "
                    "For a mask write subset == 1."
                )
    try:
        rows = np.ravel(pd.Series(np.arange(len(frame)), frame.index).loc[subset])
    except Exception:
        remedy = f" For a condition write data.eval({subset!r})." * isinstance(subset, str)
        raise ValueError(
            "subset must be a boolean mask or labels of the index, and the index lacks some of "
            f"{str(subset)[:60]!r}.{remedy}"
        ) from None
    distinct = np.unique(rows)
    return distinct if len(distinct) == len(rows) else rows


def without_empty_levels(sample: Sample) -> Sample:
    """Leave out the levels whose responses are all zero, since their effect is minus infinity."""
    rows, nonzero = np.arange(len(sample.kept)), sample.endog.values[:, 0] != 0
    before = len(rows) + 1
    while 0 < len(rows) < before:
        before = len(rows)
        for effect in sample.effects:
            codes = effect.codes[rows]
            rows = rows[np.bincount(codes, nonzero[rows])[codes] > 0]
        rows = without_singletons(sample.effects, rows) if 0 < len(rows) < before else rows
    if len(rows) in (0, len(sample.kept)):
        return sample

    def taken(block: Any) -> Any:
        return block and block._replace(values=block.values[rows])

    return replace(
        sample,
        endog=taken(sample.endog),
        exog=taken(sample.exog),
        instrument=taken(sample.instrument),
        kept=sample.kept[rows],
        weights=None if sample.weights is None else sample.weights[rows],
        effects=tuple(effect.on_rows(rows) for effect in sample.effects),
        instrument_effects=tuple(each.on_rows(rows) for each in sample.instrument_effects),
        panel=sample.panel and sample.panel.on_rows(rows),
        separated=len(sample.kept) - len(rows),
    )


def with_dummies(sample: Sample) -> Sample:
    """The sample with each `fe(...)` among its instruments written as a categorical term."""
    assert sample.instrument is not None and sample.roles is not None
    values, names, roles = [sample.instrument.values], [*sample.instrument.names], sample.roles
    for effect in sample.instrument_effects:
        places = list(range(len(names), len(names) + len(effect.levels)))
        values.append(1.0 * (effect.codes[:, None] == np.arange(len(places))))
        names += [f"{effect.name}[{level}]" for level in effect.levels]
        added: dict[str, list[Any]] = {
            "instruments": places,
            "excluded": places,
            "factors": [places],
        }
        roles = [{key: own + added.get(key, []) for key, own in role.items()} for role in roles]
    block = Block(side_by_side(values), names)
    return replace(sample, instrument=block, roles=roles, instrument_effects=())


def _is_total(values: Array) -> bool:
    last, others = values[-1], values[:-1]
    total = others.sum()
    if np.isnan(total):
        others = others[~np.isnan(others)]
        total = others.sum()
    # A spreadsheet sums unrounded values. Such a loose match counts only in an outlier.
    if not abs(last - total) <= 1e-3 * abs(total) or np.count_nonzero(others) < 5 or not last:
        return False
    exact = abs(last - total) <= 1e-9 * abs(total) and last % 1
    return bool(exact or abs(last) > 2 * np.abs(others).max())


def totals_notes(columns: Iterable[tuple[str, Array]], kept: Array, index: pd.Index) -> list[str]:
    """A remark if the last row that is kept sums those above it, in any of the columns."""
    last = int(kept.max())
    with np.errstate(all="ignore"):
        names = dict.fromkeys(repr(n) for n, values in columns if _is_total(values[: last + 1]))
    if not names:
        return []
    return [
        f"The last row ({row_label(index, last)}) equals the sum of the others in "
        f"{', '.join(names)}. If it is a row of totals, drop it: it is being fitted as an "
        "observation."
    ]


def is_single_precision(values: Array) -> bool:
    """Whether these were rounded to float32, whatever their dtype is now.

    Whole numbers, halves and the like leave its last bits empty, and are exact.
    """
    some = values[:: max(len(values) // 500, 1)]
    some = some[np.abs(some) < 1e38]
    single = some.astype(np.float32)
    inexact = (single.view(np.uint32) & 0xF != 0) & (some % 1 != 0)
    return bool(inexact.any() and np.all(single == some))


def refuse_collinear_when_rounded(
    exog: Block, columns: Sequence[int], rounded: Collection[int], centre: bool
) -> None:
    """Refuse `columns` whose only independence is the rounding error of the `rounded` ones.

    With `centre`, a constant stands beside them. Exact collinearity is left to the usual check.
    """
    noisy = np.array([j in rounded for j in columns])
    if not noisy.any() or len(exog.values) <= len(columns):
        return
    values = exog.values[:, columns]
    norms = np.linalg.norm(values, axis=0)
    values = (values - centre * values.mean(axis=0)) / np.where(norms == 0, 1, norms)
    triangle = np.asarray(np.linalg.qr(values, mode="r"))
    for place, rest in enumerate(np.abs(np.diag(triangle))):
        if rest < 1e-10:
            return
        if rest > 1e-3 or not place:
            continue
        weights = np.append(np.linalg.solve(triangle[:place, :place], triangle[:place, place]), 1)
        if rest < np.finfo(np.float32).eps * np.linalg.norm(weights * noisy[: place + 1]):
            involved = [exog.names[j] for j, w in zip(columns, weights) if abs(w) > 1e-4]
            others = [*map(repr, involved[:-1]), *["the fixed effects"] * centre]
            raise ValueError(
                f"The regressor {involved[-1]!r} is collinear with {', '.join(others)} to the "
                "seven digits of float32 in which the data came, so their coefficients cannot "
                "be told apart. Drop one of them."
            )
