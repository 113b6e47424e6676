"""The saved form of models and results.

Saved files name `restore_model` and `restore_results` in this module, so those two
functions never move. All else in a file is plain state with a format version.
"""

from dataclasses import asdict
from typing import Any, TypeVar

from sm_cgmm.gmm.options import Settings
from sm_cgmm.gmm.overidentification import HypothesisTest
from sm_cgmm.reporting.record import Record
from sm_cgmm.storage import VERSION
from sm_cgmm.storage import state as storage
from sm_cgmm.storage.moved import register_earlier_paths
from sm_cgmm.storage.plain import from_plain, to_plain
from sm_cgmm.storage.state import FORMAT_VERSION, State, current

register_earlier_paths()

Estimator = TypeVar("Estimator", bound=type)

#: The public estimators by name. Each enters itself, so this module imports none of them.
ESTIMATORS: dict[str, Any] = {}


def own_attributes(model: Any) -> dict[str, Any]:
    """What a user's subclass has added to a model."""
    ours = {*model._attached, "_attached", "_settings", "_subject", "_latest", "_fit_arguments"}
    return {name: value for name, value in vars(model).items() if name not in ours}


def model_state(model: Any, settings: Settings) -> State:
    public = next(k for k in type(model).__mro__ if ESTIMATORS.get(k.__name__) is k)
    return {
        "format_version": FORMAT_VERSION,
        "package_version": VERSION,
        "estimator": public.__name__,
        "specification": storage.specification_state(model._spec),
        "labels": to_plain({**model._labels, "k_constant": int(model.k_constant)}),
        "subclass": None
        if type(model) is public
        else to_plain([type(model), own_attributes(model)]),
        "settings": to_plain(settings.as_dict()),
    }


def results_state(results: Any) -> State:
    record = asdict(results._record)
    del record["settings"]
    return {
        **model_state(results.model, results.settings),
        "record": to_plain(record),
        "fit": to_plain(results._arguments),
    }


def restore_model(state: State) -> Any:
    state = current(state)
    spec = storage.restore_specification(state["specification"])
    settings = Settings(**from_plain(state["settings"]))
    kind, attributes = from_plain(state.get("subclass")) or (None, {})
    # Where the user's subclass is absent, the estimator that it extends stands in.
    if not isinstance(kind, type):
        kind = ESTIMATORS[state["estimator"]]
    model = kind._of(spec, from_plain(state["labels"]), settings)  # type: ignore
    vars(model).update(attributes)
    model.k_constant = state["labels"]["k_constant"]
    return model


def restore_results(state: State, wrapped: bool) -> Any:
    state = current(state)
    model = restore_model(state)
    fields = from_plain(state["record"])
    fields["version"] = fields.get("version") or state["package_version"]
    tests = {name: HypothesisTest(**test) for name, test in fields["tests"].items()}
    record = Record(**{**fields, "tests": tests, "settings": model._settings})
    results = model._results_class(model, record, from_plain(state["fit"]))
    return results._wrapped() if wrapped else results


def public_estimator(kind: Estimator) -> Estimator:
    """Marks a class that saved files name."""
    ESTIMATORS[kind.__name__] = kind
    return kind
