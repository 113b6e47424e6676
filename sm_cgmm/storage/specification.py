"""Specifications as plain state: built-in types and NumPy arrays only.

Families, measures and bases are stored by their public names and arguments, which every
later release accepts, and never by the layout of their classes.
"""

import dataclasses
import importlib
import pickle
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import OutputWarning

import sm_cgmm.families
from sm_cgmm.core.continuum import bases, measures
from sm_cgmm.core.functions import pickled
from sm_cgmm.core.notes import warn
from sm_cgmm.core.operators import regularization
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.formulas.design import design_state, restore_design
from sm_cgmm.inputs.formulas.formula import Formula
from sm_cgmm.inputs.rows.effects import Effect
from sm_cgmm.inputs.rows.panels import Panel
from sm_cgmm.inputs.rows.table import Table
from sm_cgmm.inputs.sample import Sample
from sm_cgmm.inputs.specification import ARGUMENTS, Specification

_HOMES = {
    "families": sm_cgmm.families,
    "measures": measures,
    "bases": bases,
    "regularization": regularization,
}
_TAG = "__sm_cgmm__"


class SavedFunction:
    """A user's function, loaded when first called so that its absence costs no results."""

    def __init__(self, label: str, code: bytes | None) -> None:
        self.label, self.code = label, code
        self._function: Any = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._function is None:
            try:
                self._function = pickle.loads(self.code or b"")
            except Exception as error:
                raise RuntimeError(
                    f"The saved function {self.label} cannot be loaded here ({error}). The "
                    "estimates are intact; to use the model, make its module importable or "
                    "build the model again."
                ) from error
        return self._function(*args, **kwargs)


def _function_state(function: Any) -> dict[str, Any]:
    if isinstance(function, SavedFunction):
        return {_TAG: "function", "label": function.label, "code": function.code}
    label = getattr(function, "__name__", type(function).__name__)
    try:
        code = pickled(function)
    except Exception as error:
        code = None
        warn(
            f"The function {label} cannot be saved ({error}). The estimates are saved, but "
            "what needs the function will not work after loading.",
            OutputWarning,
        )
    return {_TAG: "function", "label": label, "code": code}


def to_plain(value: Any) -> Any:
    """An argument of a model or a fit as plain state."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, complex, str, bytes, np.ndarray):
        return value
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [to_plain(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, pd.Timestamp):
        return {_TAG: "timestamp", "text": value.isoformat()}
    if isinstance(value, types.ModuleType):
        return {_TAG: "module", "name": value.__name__}
    if hasattr(value, "_saved_as"):
        arguments = to_plain(value._saved_arguments)
        return {_TAG: "families", "name": value._saved_as, "arguments": arguments}
    name = type(value).__name__
    for home, module in _HOMES.items():
        if getattr(module, name, None) is type(value):
            arguments = getattr(value, "_arguments", None) or {
                field.name: getattr(value, field.name) for field in dataclasses.fields(value)
            }
            return {_TAG: home, "name": name, "arguments": to_plain(arguments)}
    if callable(value):
        return _function_state(value)
    return {_TAG: "object", "code": pickled(value)}


def from_plain(state: Any) -> Any:
    """The inverse of `to_plain`."""
    if isinstance(state, list | tuple):
        return type(state)(from_plain(item) for item in state)
    if not isinstance(state, dict):
        return state
    tag = state.get(_TAG)
    if tag is None:
        return {key: from_plain(item) for key, item in state.items()}
    if tag == "function":
        return SavedFunction(state["label"], state["code"])
    if tag == "timestamp":
        return pd.Timestamp(state["text"])
    if tag == "module":
        try:
            return importlib.import_module(state["name"])
        except ImportError:
            return SavedFunction(state["name"], None)
    if tag == "object":
        return pickle.loads(state["code"])
    return getattr(_HOMES[tag], state["name"])(**from_plain(state["arguments"]))


def _index_state(index: pd.Index) -> dict[str, Any]:
    state: dict[str, Any] = {"names": to_plain(list(index.names))}
    if isinstance(index, pd.MultiIndex):
        levels = [_index_state(index.get_level_values(j)) for j in range(index.nlevels)]
        return {**state, "levels": levels}
    if isinstance(index, pd.RangeIndex):
        return {**state, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {**state, "values": index.to_timestamp().to_numpy(), "period": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {**state, "values": index.tz_convert(None).to_numpy(), "zone": str(index.tz)}
    values = index.to_numpy()
    return {**state, "values": to_plain(values.tolist()) if values.dtype == object else values}


def _restore_index(state: Mapping[str, Any]) -> pd.Index:
    if "levels" in state:
        index = pd.MultiIndex.from_arrays([_restore_index(s) for s in state["levels"]])
    elif "range" in state:
        index = pd.RangeIndex(*state["range"])
    else:
        index = pd.Index(from_plain(state["values"]))
    if "period" in state:
        index = index.to_period(state["period"])
    if "zone" in state:
        index = index.tz_localize("UTC").tz_convert(state["zone"])
    return index.set_names(from_plain(state["names"]))


def _sample_state(sample: Sample) -> dict[str, Any]:
    state = dict(vars(sample))
    for name in ("endog", "exog", "instrument"):
        state[name] = state[name] and state[name]._asdict()
    state["effects"] = [[e.name, e.codes, _index_state(e.levels)] for e in sample.effects]
    state["panel"] = sample.panel and tuple(sample.panel)
    table = sample.table
    state["table"] = table and [
        [to_plain(name), _index_state(pd.Index(table.frame[name]))] for name in table.named
    ]
    return {**state, "index": _index_state(sample.index), "calendar": _index_state(sample.calendar)}


def _restore_sample(state: Mapping[str, Any]) -> Sample:
    fields = dict(state)
    for name in ("endog", "exog", "instrument"):
        fields[name] = state[name] and Block(**state[name])
    for name in ("index", "calendar"):
        fields[name] = _restore_index(state[name])
    fields["effects"] = tuple(
        Effect(name, codes, _restore_index(levels))
        for name, codes, levels in state.get("effects", ())
    )
    fields["panel"] = state.get("panel") and Panel(*state["panel"])
    columns = {name: _restore_index(column).array for name, column in state.get("table") or ()}
    frame = pd.DataFrame(columns, fields["index"])
    fields["table"] = Table(frame, state["labelled"], columns, partial=True)
    return Sample(**fields)


def specification_state(spec: Specification) -> dict[str, Any]:
    formula = None
    if spec.formula is not None:
        designs = [design_state(design) for design in spec.formula.designs]
        formula = to_plain({**vars(spec.formula), "designs": designs})
    return {
        "sample": spec.sample and _sample_state(spec.sample),
        "formula": formula,
        "arguments": {name: to_plain(getattr(spec, name)) for name in ARGUMENTS},
    }


def restore_specification(state: Mapping[str, Any]) -> Specification:
    formula = None
    if state["formula"] is not None:
        fields = from_plain(state["formula"])
        fields["designs"] = [restore_design(d, fields["namespace"]) for d in fields["designs"]]
        formula = Formula(**fields)
    sample = state["sample"] and _restore_sample(state["sample"])
    return Specification(sample, formula, **from_plain(state["arguments"]))
