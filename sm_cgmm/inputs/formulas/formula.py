"""What is kept of a formula, and the regressors that it makes of new data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_cgmm.core.arrays import Array
from sm_cgmm.inputs.columns import as_frame
from sm_cgmm.inputs.formulas.design import build_design
from sm_cgmm.inputs.formulas.expressions import Expressions, evaluate_columns
from sm_cgmm.inputs.formulas.syntax import Parts, split_formula
from sm_cgmm.inputs.formulas.variables import Variables


@dataclass
class Formula:
    """What is kept of a formula: enough to name the estimates and to predict.

    A linear formula has `designs`, one for each right side, and `layout`, the column and
    equation of each parameter. A nonlinear one has `parameters`, the rewritten `sides`
    and the `codes` of the columns that they use.
    """

    text: str | list[str]
    namespace: dict[str, Any]
    designs: list[patsy.DesignInfo] = field(default_factory=list)
    layout: list[list[int]] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    sides: list[list[Any]] = field(default_factory=list)
    codes: list[str] = field(default_factory=list)
    endogenous: list[str] = field(default_factory=list)

    @property
    def residual(self) -> Expressions | None:
        return Expressions(self.sides, self.parameters, self.namespace) if self.sides else None

    def regressors(self, data: Any) -> tuple[Array, Array, pd.Index]:
        """The regressors for the complete rows of new data, those rows, and all labels."""
        frame = as_frame(
            data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else _listed(data)
        )
        variables = Variables(frame, self.namespace, self.parameters)
        for design in self.designs:
            for factor in design.factor_infos:
                variables.rewrite(factor.label)
        if self.sides:
            for parts in split_equations(self.text):
                variables.rewrite(parts.right)
        gaps = [gap for _, gap in variables.gaps()]
        rows = np.flatnonzero(~np.any([np.zeros(len(frame), bool), *gaps], axis=0))
        values = variables.on_rows(rows)
        if self.designs:
            blocks = [build_design(design, values, len(rows)) for design in self.designs]
            return np.hstack([block.values for block in blocks]), rows, frame.index
        right = "".join(right for _, right in self.sides)
        needed = [f"_exog[:, {j}]" in right for j in range(len(self.codes))]
        codes = [code if used else "0" for code, used in zip(self.codes, needed)]
        return (evaluate_columns(codes, variables, values, len(rows)).values, rows, frame.index)


def _listed(data: Any) -> Any:
    """A dict of single values as one row."""
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        return {name: [value] for name, value in data.items()}
    return data


def split_equations(text: str | Sequence[str]) -> list[Parts]:
    if not isinstance(text, list | tuple):
        return [split_formula(text)]  # type: ignore[arg-type]
    if not text:
        raise ValueError("The list of formulas is empty. Give one for each equation.")
    return [split_formula(equation) for equation in text]
