"""The saved form of models and results.

Saved files name `restore_model` and `restore_results` in this module, so those two
functions never move. All else in a file is plain state with a format version.
"""

from dataclasses import asdict
from typing import Any, TypeVar

from sm_cgmm.core.version import VERSION
from sm_cgmm.inference.overidentification import HypothesisTest
from sm_cgmm.reporting.record import Record
from sm_cgmm.storage import specification as storage
from sm_cgmm.storage.migrations import FORMAT_VERSION, State, current
from sm_cgmm.tuning.settings import Settings

Estimator = TypeVar("Estimator", bound=type)

#: The public estimators by name. Each enters itself, so this module imports none of them.
ESTIMATORS: dict[str, Any] = {}


def model_state(model: Any, settings: Settings) -> State:
    public = next(k for k in type(model).__mro__ if ESTIMATORS.get(k.__name__) is k)
    return {
        "format_version": FORMAT_VERSION,
        "package_version": VERSION,
        "estimator": public.__name__,
        "specification": storage.specification_state(model._spec),
        "labels": {**model._labels, "k_constant": int(model.k_constant)},
        "settings": storage.to_plain(settings.as_dict()),
    }


def results_state(results: Any) -> State:
    record = asdict(results._record)
    del record["settings"]
    return {
        **model_state(results.model, results.settings),
        "record": storage.to_plain(record),
        "fit": storage.to_plain(results._arguments),
    }


def restore_model(state: State) -> Any:
    state = current(state)
    spec = storage.restore_specification(state["specification"])
    settings = Settings(**state["settings"])
    model = ESTIMATORS[state["estimator"]]._of(spec, state["labels"], settings)
    model.k_constant = state["labels"]["k_constant"]
    return model


def restore_results(state: State, wrapped: bool) -> Any:
    state = current(state)
    model = restore_model(state)
    tests = {name: HypothesisTest(**test) for name, test in state["record"]["tests"].items()}
    record = Record(**{**state["record"], "tests": tests, "settings": model._settings})
    results = model._results_class(model, record, storage.from_plain(state["fit"]))
    return results._wrapped() if wrapped else results


def public_estimator(kind: Estimator) -> Estimator:
    """Marks a class that saved files name."""
    ESTIMATORS[kind.__name__] = kind
    return kind
