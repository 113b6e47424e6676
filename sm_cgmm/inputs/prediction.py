"""Predictions for new data."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.core.arrays import Array, drop_single_column
from sm_cgmm.inputs.columns import as_block, as_new_frame, from_polars
from sm_cgmm.inputs.problems.equations import linear_layout
from sm_cgmm.inputs.specification import Specification


def _matrix(exog: Any, names: list[str], labelled: bool) -> tuple[Array, pd.Index | None]:
    exog = from_polars(exog)
    if isinstance(exog, Mapping):
        exog = as_new_frame(exog)
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    if isinstance(exog, pd.DataFrame):
        exog = exog.rename(columns=str)
        absent = [name for name in names if name not in exog.columns]
        # The columns of an array got their names from us, and are matched by position.
        unnamed = all(re.fullmatch(r"const|x\d+", name) for name in names)
        if absent and (labelled or not unnamed or set(names) & set(exog.columns) - {"const"}):
            raise ValueError(f"exog lacks the columns {absent}. The model has {names}.")
        exog = exog if absent else exog[names]
    rows = isinstance(exog, list | tuple) and any(np.ndim(row) for row in exog)
    if not rows and np.ndim(exog) < 2 and not isinstance(exog, pd.Series):
        exog = np.reshape(exog, (1, -1) if len(names) > 1 else (-1, 1))
    block, index = as_block(exog, "exog", "x")
    if len(block.names) != len(names):
        raise ValueError(f"exog has {len(block.names)} columns, but the model has {names}.")
    return block.values, index


def predict(
    spec: Specification, labels: dict[str, Any], params: Array, exog: Any, transform: bool
) -> Any:
    """The right-hand side of the model at new regressors, labelled as they are."""
    responses, names = labels["endog_names"], labels["exog_names"]
    if names is None or spec.residual is not None or spec.moments is not None:
        raise NotImplementedError(
            "predict on new data needs a regression, given by a formula or by exog. A "
            "residual function does not say what it predicts, and for a family use simulate."
        )
    rows: Any = slice(None)
    if spec.formula is not None and transform:
        matrix, rows, index = spec.formula.regressors(exog, spec.sample)
    else:
        matrix, index = _matrix(exog, names, labels["labelled"])
    if spec.formula is not None and spec.formula.residual is not None:
        values = spec.formula.residual.right_side(params, matrix)
    else:
        layout = linear_layout(spec, len(responses), len(names))
        coefficients = np.zeros((len(names), len(responses)))
        coefficients[tuple(layout.T)] = params[: len(layout)]
        values = matrix @ coefficients
    if index is None:
        return drop_single_column(values)
    result = np.full((len(index), len(responses)), np.nan)
    result[rows] = values
    if len(responses) == 1:
        return pd.Series(result[:, 0], index)
    return pd.DataFrame(result, index, responses)
