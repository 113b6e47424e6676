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

Text = str | Sequence[str] | Mapping[str, str]


@dataclass
class Formula:
    """What is kept of a formula: enough to name the estimates and to predict.

    A linear formula has `designs`, one for each right side, and `layout`, the column and
    equation of each parameter. A nonlinear one has `parameters`, the rewritten `sides`
    and the `codes` of the columns that they use.
    """

    text: str | list[str] | dict[str, str]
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

    def columns_in(self, *sides: str | None) -> list[int]:
        """The numbers of the `codes` that these rewritten sides use."""
        text = " ".join(side or "" for side in sides)
        return [j for j in range(len(self.codes)) if f"_exog[:, {j}]" in text]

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
        needed = self.columns_in(*(right for _, right in self.sides))
        codes = [code if j in needed else "0" for j, code in enumerate(self.codes)]
        return (evaluate_columns(codes, variables, values, len(rows)).values, rows, frame.index)


def _listed(data: Any) -> Any:
    """A dict of single values as one row."""
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        return {name: [value] for name, value in data.items()}
    return data


def split_equations(text: Text) -> list[Parts]:
    if not isinstance(text, list | tuple | Mapping):
        return [split_formula(text)]  # type: ignore[arg-type]
    if not text:
        raise ValueError("The system of formulas is empty. Give one for each equation.")
    if isinstance(text, Mapping):
        for name in text:
            if not isinstance(name, str) or not name.strip():
                raise ValueError(
                    f"An equation is named {name!r}. Name each with a word, as in "
                    "{'demand': 'q ~ p | z', 'supply': 'q ~ p | w'}."
                )
        text = list(text.values())
    return [split_formula(equation) for equation in text]
