"""The saved form of models and results.

Saved files name `restore_model` and `restore_results` in this module, so those two
functions never move. All else in a file is plain state with a format version. A change
to that state raises `FORMAT_VERSION` and adds a migration from the version before.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import sm_cgmm
from sm_cgmm.estimators.model import BaseModel
from sm_cgmm.estimators.results.base import BaseResults
from sm_cgmm.inference.overidentification import HypothesisTest
from sm_cgmm.reporting.record import Record
from sm_cgmm.storage import specification as storage

FORMAT_VERSION = 1
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def _current(state: dict[str, Any]) -> dict[str, Any]:
    version = state["format_version"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, written by sm_cgmm "
            f"{state['package_version']}; this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade sm_cgmm."
        )
    for older in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[older](state)
    return state


def model_state(model: BaseModel) -> dict[str, Any]:
    public = next(k for k in type(model).__mro__ if getattr(sm_cgmm, k.__name__, None) is k)
    return {
        "format_version": FORMAT_VERSION,
        "package_version": sm_cgmm.__version__,
        "estimator": public.__name__,
        "specification": storage.specification_state(model._spec),
        "labels": {**model._labels, "k_constant": int(model.k_constant)},
    }


def results_state(results: BaseResults) -> dict[str, Any]:
    return {
        **model_state(results.model),
        "record": storage.to_plain(asdict(results._record)),
        "fit": storage.to_plain(results._arguments),
    }


def restore_model(state: dict[str, Any]) -> BaseModel:
    state = _current(state)
    spec = storage.restore_specification(state["specification"])
    model = getattr(sm_cgmm, state["estimator"])._of(spec, state["labels"])
    model.k_constant = state["labels"]["k_constant"]
    return model


def restore_results(state: dict[str, Any], wrapped: bool) -> Any:
    state = _current(state)
    model = restore_model({**state, "format_version": FORMAT_VERSION})
    tests = {name: HypothesisTest(**test) for name, test in state["record"]["tests"].items()}
    record = Record(**{**state["record"], "tests": tests})
    results = model._results_class(model, record, storage.from_plain(state["fit"]))
    return results._wrapped() if wrapped else results
