"""Names in a formula, looked up in the data, and `lag`."""

import ast
import builtins
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api import types

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.inputs import columns

BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{"np": np, "exp": np.exp, "log": np.log, "sqrt": np.sqrt},
}


def parse(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise ValueError(
            f"{code!r} in the formula is not a valid expression. Write a column whose name "
            "has spaces or symbols as Q('my name') or `my name`."
        ) from None


def _is_call(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


class Variables(ast.NodeTransformer):
    """Rewrites expressions so that each column or lag that they use is one plain name.

    Lags are taken on all the rows, before any is dropped, so that they never join
    distant dates. `values` maps the new names to their columns and `labels` to what the
    user wrote. `namespace` collects the functions and constants taken from `caller`.
    """

    def __init__(
        self, frame: pd.DataFrame, caller: Mapping[str, Any], parameters: Collection[str] = ()
    ) -> None:
        self._frame, self._caller, self._parameters = frame, caller, parameters
        # Python reads identifiers in this normal form, which splits or joins accents.
        self._columns = {unicodedata.normalize("NFKC", str(name)): name for name in frame.columns}
        self._as_category = False
        self.values: dict[str, pd.Series] = {}
        self.labels: dict[str, str] = {}
        self._sources: dict[str, set[tuple[str, int]]] = {}
        self.lags: set[str] = set()
        self.namespace: dict[str, Any] = {}
        for name in parameters:
            if name in self._columns:
                raise ValueError(
                    f"{name!r} is both a parameter and a column of the data. Rename one."
                )

    def rewrite(self, code: str) -> str:
        return ast.unparse(self.visit(parse(code)))

    def used_by(self, code: str | ast.AST) -> set[str]:
        """The variables in rewritten code."""
        tree = parse(code) if isinstance(code, str) else code
        return {n.id for n in ast.walk(tree) if isinstance(n, ast.Name)} & set(self.values)

    def sources_of(self, code: str) -> set[tuple[str, int]]:
        """The columns of the data that rewritten code reads, each with its lag."""
        return set().union(*(self._sources[name] for name in self.used_by(code)))

    def _register(self, label: str, values: pd.Series) -> ast.Name:
        # The name depends on the label alone, so it is the same for new data.
        name = f"_{'c' if self._as_category else 'v'}_{label.encode().hex()}"
        self.values[name], self.labels[name] = values, label
        return ast.Name(name, ast.Load())

    def _column(self, name: str) -> ast.Name:
        column = self._frame[self._columns[name]]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have several columns named {name!r}. Rename one.")
        if not self._as_category and not isinstance(column.dtype, pd.CategoricalDtype):
            if columns.holds_numbers(column):
                pass
            elif types.is_string_dtype(column.dtype):
                columns.refuse_numbers_as_text(column, name)
                if column.nunique() > max(50, len(column) // 2):
                    columns.refuse_non_numbers(column, name)
            else:
                columns.refuse_non_numbers(column, name)
        node = self._register(name, column)
        self._sources[node.id] = {(name, 0)}
        return node

    def _outside(self, name: str) -> None:
        """Take a function, module or constant from the caller, but never data."""
        if name in patsy.builtins.__all__ or name in self._parameters:
            return
        if name in self._caller:
            value = self._caller[name]
            has_rows = isinstance(value, pd.Series | pd.DataFrame) or (
                isinstance(value, np.ndarray | list)
                and np.ndim(value)
                and len(value) == len(self._frame)
            )
            if not has_rows:
                self.namespace[name] = value
                return
        if name not in BUILT_IN and not hasattr(builtins, name):
            raise self._absent(name)

    def _absent(self, name: str) -> ValueError:
        valid = [*self._columns, *self._parameters]
        return ValueError(
            f"The formula uses {name!r}, which is not a column of the data. "
            f"{checks.suggestion(name, valid)} Add a variable to the data, or name a "
            "parameter in parameters=."
        )

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._columns:
            return self._column(node.id)
        self._outside(node.id)
        return node

    def _visit_as(self, node: ast.expr, category: bool) -> ast.expr:
        before, self._as_category = self._as_category, category
        result = self.visit(node)
        self._as_category = before
        return result

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        operands = [node.left, *node.comparators]
        with_text = any(isinstance(getattr(o, "value", None), str) for o in operands)
        node.left, *node.comparators = (self._visit_as(o, with_text) for o in operands)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        first = node.args[0] if node.args else None
        if _is_call(node, "Q") and isinstance(first, ast.Constant):
            name = unicodedata.normalize("NFKC", str(first.value))
            if name not in self._columns:
                raise self._absent(name)
            return self._column(name)
        if _is_call(node, "lag"):
            return self._lag(node)
        if isinstance(node.func, ast.Name):
            self._outside(node.func.id)
        else:
            node.func = self.visit(node.func)
        node.args = [
            self._visit_as(argument, argument is first and _is_call(node, "C"))
            for argument in node.args
        ]
        for keyword in node.keywords:
            keyword.value = self._visit_as(keyword.value, False)
        return node

    def _lag(self, node: ast.Call) -> ast.Name:
        label = ast.unparse(node)
        periods = [*node.args[1:], *(k.value for k in node.keywords if k.arg == "k")]
        if not node.args or len(periods) > 1 or len(periods) + 1 != len(node.args + node.keywords):  # type: ignore
            raise ValueError(f"Write {label!r} as lag(x) or lag(x, k).")
        if {getattr(n, "id", None) for n in ast.walk(node)} & set(self._parameters):
            raise ValueError(
                f"{label!r} has a parameter inside lag(). Lag the variables instead, as in "
                "b * lag(x)."
            )
        inner = Variables(self._frame, self._caller)
        inner._as_category = self._as_category
        code = inner.rewrite(ast.unparse(node.args[0]))
        steps = inner.evaluate(inner.rewrite(ast.unparse(periods[0])), label) if periods else 1
        steps = checks.whole_number(f"The k of {label}", steps)
        if code in inner.values:
            values = inner.values[code]
            if columns.holds_numbers(values):
                values = pd.Series(columns.as_floats(values, label))
        else:
            result = np.asarray(inner.evaluate(code, label), dtype=float)
            if result.shape != (len(self._frame),):
                raise ValueError(f"{label!r} must lag one column of the data.")
            absent = np.any([gap for _, gap in inner.gaps()], axis=0)
            # What the expression itself makes undefined is an error, not a gap.
            values = pd.Series(np.where(absent, np.nan, np.where(np.isnan(result), np.inf, result)))
        self.namespace.update(inner.namespace)
        name = self._register(label, values.shift(steps))
        self._sources[name.id] = {(column, k + steps) for column, k in inner.sources_of(code)}
        self.lags.add(name.id)
        self.lead_in = max(self.lead_in, steps + inner.lead_in)
        return name

    #: The first rows, which lack a lag but have no missing value.
    lead_in = 0

    def gaps(self) -> Iterator[tuple[str, Array]]:
        for name, values in self.values.items():
            yield self.labels[name], values.isna().to_numpy()

    def on_rows(self, rows: Array | None = None) -> dict[str, Any]:
        """The variables as arrays or categoricals, on these rows."""
        result: dict[str, Any] = {}
        for name, values in self.values.items():
            if rows is not None and len(rows) < len(values):
                values = values.iloc[rows]
            if isinstance(values.dtype, pd.CategoricalDtype):
                result[name] = values.array.remove_unused_categories()
            elif not columns.holds_numbers(values):
                result[name] = pd.Categorical(values.astype(object))
            elif name.startswith("_c") and not types.is_float_dtype(values.dtype):
                result[name] = pd.Categorical(values.tolist())
            else:
                result[name] = columns.as_floats(values, self.labels[name])
        return result

    def evaluate(self, code: str, label: str, values: Mapping[str, Any] | None = None) -> Any:
        """The value of rewritten code."""
        scope = {**BUILT_IN, **self.namespace, **(self.on_rows() if values is None else values)}
        try:
            with np.errstate(all="ignore"):
                return eval(code, scope)
        except Exception as error:
            raise evaluation_error(label, error) from error


def evaluation_error(label: str, error: BaseException) -> ValueError:
    hint = ""
    if "^" in label:
        hint = " Write a power as **, not ^."
    elif ".shift" in label or ".diff" in label:
        hint = " Use lag(x), or make the column in the data."
    return ValueError(f"{label!r} in the formula failed: {error}.{hint}")
