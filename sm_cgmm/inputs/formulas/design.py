"""Design matrices from the terms of a formula, with a state that can be saved."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_cgmm.core import checks
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.formulas.variables import BUILT_IN, Variables, evaluation_error

_KEEP_NAN = patsy.NAAction(NA_types=[])


class _Factor(patsy.EvalFactor):
    """Rewritten code under the name that the user wrote."""

    def __init__(self, label: str, code: str) -> None:
        self.label, self.code, self.origin = label, code, None

    def name(self) -> str:
        return self.label


def parse_terms(text: str, variables: Variables) -> list[patsy.Term]:
    """The terms of one side of a formula, with an intercept unless it is removed."""
    try:
        description = patsy.ModelDesc.from_formula(text)
    except Exception as error:
        cause = getattr(error, "message", error)
        raise ValueError(
            f"{text!r} is not a valid part of a formula: {cause}. For a nonlinear formula "
            "name its parameters in parameters=."
        ) from None
    if description.lhs_termlist:
        raise ValueError(f"{text!r} has a '~' too many.")
    return [
        patsy.Term([_Factor(f.code, variables.rewrite(f.code)) for f in term.factors])
        for term in description.rhs_termlist
    ]


def _environment(namespace: Mapping[str, Any]) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([{**BUILT_IN, **namespace}])


def _explained(error: Exception, terms: list[patsy.Term]) -> ValueError:
    message = str(getattr(error, "message", error))
    factors = [factor for term in terms for factor in term.factors]
    culprit = next((f for f in factors if f is getattr(error, "origin", None)), None)
    label = culprit.label if culprit else " + ".join(factor.label for factor in factors)
    for factor in factors:
        message = message.replace(factor.code, factor.label)
    return evaluation_error(label, ValueError(message))


def learn_design(
    terms: list[patsy.Term], values: Mapping[str, Any], namespace: Mapping[str, Any]
) -> patsy.DesignInfo:
    """The categories and transformations that the terms take from these data."""
    try:
        with np.errstate(all="ignore"):
            return patsy.design_matrix_builders(
                [terms], lambda: iter([values]), _environment(namespace), _KEEP_NAN
            )[0]
    except Exception as error:
        raise _explained(error, terms) from error


def without_intercept(info: patsy.DesignInfo) -> patsy.DesignInfo:
    """The same coding of the other terms."""
    codings = OrderedDict(
        (term, parts) for term, parts in info.term_codings.items() if term.factors
    )
    return patsy.DesignInfo(info.column_names[1:], info.factor_infos, codings)


def build_design(info: patsy.DesignInfo, values: Mapping[str, Any], rows: int) -> Block:
    """The design matrix for `rows` rows of data."""
    names = info.column_names
    if not info.factor_infos:
        return Block(np.ones((rows, len(names))), names)
    checks.check_memory("The design matrix", rows * len(names), "Use fewer categories.")
    # patsy wants a categorical to have exactly the known levels; plain values need not.
    known = {tuple(f.categories) for f in info.factor_infos.values() if f.categories}
    values = {
        name: np.asarray(column, dtype=object)
        if isinstance(column, pd.Categorical) and tuple(column.categories) not in known
        else column
        for name, column in values.items()
    }
    try:
        with np.errstate(all="ignore"):
            matrix = np.asarray(patsy.build_design_matrices([info], values, _KEEP_NAN)[0])
    except Exception as error:
        raise _explained(error, info.terms) from error
    if len(matrix) != rows:
        raise ValueError(
            f"{' + '.join(info.term_names)!r} in the formula does not give one value for "
            "each row of the data. Every term must be a column or a function of columns."
        )
    return Block(matrix, names)


def design_state(info: patsy.DesignInfo) -> dict[str, Any]:
    """What a design has learnt, as plain values and without the data."""
    factors = {
        factor.label: {
            "code": factor.code,
            "categories": None if known.categories is None else list(known.categories),
            "columns": known.num_columns,
            "transforms": {k: dict(vars(t)) for k, t in known.state["transforms"].items()},
        }
        for factor, known in info.factor_infos.items()
    }
    terms = [
        {
            "factors": [factor.label for factor in term.factors],
            "parts": [
                {
                    "factors": [factor.label for factor in part.factors],
                    "contrasts": {
                        factor.label: [contrast.matrix, list(contrast.column_suffixes)]
                        for factor, contrast in part.contrast_matrices.items()
                    },
                    "columns": part.num_columns,
                }
                for part in parts
            ],
        }
        for term, parts in info.term_codings.items()
    ]
    return {"names": list(info.column_names), "factors": factors, "terms": terms}


def restore_design(state: Mapping[str, Any], namespace: Mapping[str, Any]) -> patsy.DesignInfo:
    """The design that `design_state` describes."""
    factors = {label: _Factor(label, f["code"]) for label, f in state["factors"].items()}
    infos = {}
    for label, saved in state["factors"].items():
        memory: dict[str, Any] = {}
        factors[label].memorize_passes_needed(memory, _environment(namespace))
        for name, attributes in saved["transforms"].items():
            vars(memory["transforms"][name]).update(attributes)
        kind = "numerical" if saved["categories"] is None else "categorical"
        infos[factors[label]] = patsy.FactorInfo(
            factors[label], kind, memory, saved["columns"], saved["categories"]
        )
    codings = OrderedDict(
        (
            patsy.Term([factors[label] for label in term["factors"]]),
            [
                patsy.SubtermInfo(
                    [factors[label] for label in part["factors"]],
                    {factors[k]: patsy.ContrastMatrix(*c) for k, c in part["contrasts"].items()},
                    part["columns"],
                )
                for part in term["parts"]
            ],
        )
        for term in state["terms"]
    )
    return patsy.DesignInfo(state["names"], infos, codings)
