"""From formulas and a frame to a sample."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_cgmm.core.arrays import Array
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.dates import calendar_of
from sm_cgmm.inputs.formulas.design import build_design, learn_design, parse_terms
from sm_cgmm.inputs.formulas.expressions import ColumnExtractor, evaluate_columns
from sm_cgmm.inputs.formulas.formula import Formula, split_equations
from sm_cgmm.inputs.formulas.variables import Variables, parse
from sm_cgmm.inputs.sample import (
    Sample,
    check_same_index,
    complete_rows,
    missing_rule,
    refuse_non_finite,
)


def _joined(blocks: Sequence[Block]) -> Block:
    names = [name for block in blocks for name in block.names]
    return Block(np.hstack([block.values for block in blocks]), names)


class _Reader:
    """Reads formulas in two passes: first the variables, then the complete rows."""

    def __init__(
        self,
        text: str | Sequence[str],
        frame: pd.DataFrame,
        caller: Mapping[str, Any],
        parameters: Sequence[str],
    ) -> None:
        self.parts = split_equations(text)
        self.variables = Variables(frame, caller, parameters)
        self.formula = Formula(
            text if isinstance(text, str) else list(text),
            self.variables.namespace,
            parameters=list(parameters),
        )
        self.instrument_terms = self._instrument_terms()

    def _instrument_terms(self) -> list[patsy.Term] | None:
        given = [p.instruments for p in self.parts if p.instruments is not None]
        lists = [parse_terms(text, self.variables) for text in given]
        if any(set(terms) != set(lists[0]) for terms in lists):
            raise ValueError(
                f"The equations list different instruments: {given}. They all condition on "
                "the same variables, so list them once."
            )
        if lists and not lists[0]:
            raise ValueError(f"The instrument part {given[0]!r} of the formula is empty.")
        for term in lists[0] if lists else []:
            for factor in term.factors:
                if _names_in(factor.label) & set(self.formula.parameters):
                    raise ValueError(f"The instrument {factor.label!r} has a parameter in it.")
        return lists[0] if lists else None

    def design(self, terms: list[patsy.Term]) -> tuple[patsy.DesignInfo, Block]:
        info = learn_design(terms, self.values, self.variables.namespace)
        return info, build_design(info, self.values, self.count)

    def keep(self, rows: Array) -> None:
        self.values, self.count = self.variables.on_rows(rows), len(rows)

    def is_exogenous(self, codes: Sequence[str]) -> bool:
        """Whether these expressions are functions of the instruments as listed."""
        if self.instrument_terms is None:
            return True
        listed = {t.factors[0].code for t in self.instrument_terms if len(t.factors) == 1}
        plain = {self.variables.labels[code] for code in listed if code in self.variables.labels}
        return all(
            code in listed
            or {self.variables.labels[v] for v in self.variables.used_by(code)} <= plain
            for code in codes
        )


class _LinearReader(_Reader):
    def find_variables(self) -> None:
        self.left = [
            [term for term in parse_terms(p.left, self.variables) if term.factors]
            for p in self.parts
        ]
        self.right = [parse_terms(p.right, self.variables) for p in self.parts]
        for parts, left in zip(self.parts, self.left):
            if not left:
                raise ValueError(
                    f"The left side {parts.left!r} has no variable. For a nonlinear formula "
                    "name its parameters in parameters=."
                )

    def _responses(self, terms: list[patsy.Term]) -> Block:
        codes = [" * ".join(f"({factor.code})" for factor in term.factors) for term in terms]
        for code, term in zip(codes, terms):
            column = self.values.get(code[1:-1])
            if isinstance(column, pd.Categorical) and column.categories.dtype.kind not in "fiub":
                raise ValueError(
                    f"The response {term.name()!r} must hold numbers, but it has values "
                    f"such as {column[0]!r}. Code it as 0 and 1."
                )
        block = evaluate_columns(codes, self.variables, self.values, self.count)
        return block._replace(names=[term.name() for term in terms])

    def blocks(self) -> tuple[Block, Block, Block | None]:
        formula = self.formula
        responses, regressors = [], []
        equation = column = 0
        for left, right in zip(self.left, self.right):
            info, block = self.design(right)
            formula.designs.append(info)
            responses.append(self._responses(left))
            regressors.append(block)
            for _ in left:
                formula.layout += [[column + j, equation] for j in range(len(block.names))]
                equation += 1
            column += len(block.names)
            formula.endogenous += [
                term.name()
                for term in right
                if term not in (self.instrument_terms or right)
                and not self.is_exogenous([factor.code for factor in term.factors])
            ]
        return _joined(responses), _joined(regressors), None


class _NonlinearReader(_Reader):
    def find_variables(self) -> None:
        names = self.formula.parameters
        used = set().union(*(_names_in(p.left) | _names_in(p.right) for p in self.parts))
        for name in names:
            if name not in used:
                raise ValueError(
                    f"The parameter {name!r} does not appear in the formula. Remove it from "
                    "parameters; a linear formula needs no parameters at all."
                )
        extractor = ColumnExtractor(self.variables, names, "_exog")
        rights = [extractor.extract(parts.right) for parts in self.parts]
        self.on_right = len(extractor.codes)
        self.responses = []
        for parts, right in zip(self.parts, rights):
            free = not _names_in(parts.left) & set(names)
            self.responses.append(self.variables.rewrite(parts.left) if free else "0")
            self.formula.sides.append([None if free else extractor.extract(parts.left), right])
        self.formula.codes = extractor.codes

    def blocks(self) -> tuple[Block, Block, Block | None]:
        codes = self.formula.codes
        endog = evaluate_columns(self.responses, self.variables, self.values, self.count)
        exog = evaluate_columns(codes, self.variables, self.values, self.count)
        self.formula.endogenous = [
            name for name, code in zip(exog.names, codes) if not self.is_exogenous([code])
        ]
        right = Block(exog.values[:, : self.on_right], exog.names[: self.on_right])
        constant = Block(np.ones((self.count, 1)), ["Intercept"])
        names = [parts.left for parts in self.parts]
        return endog._replace(names=names), exog, _joined([constant, right])


def _names_in(code: str) -> set[str]:
    return {node.id for node in ast.walk(parse(code)) if isinstance(node, ast.Name)}


def read_formula(
    text: str | Sequence[str],
    frame: pd.DataFrame,
    caller: Mapping[str, Any],
    parameters: Sequence[str],
    missing: str,
    subset: Array | None = None,
) -> tuple[Sample, Formula]:
    """The sample that formulas describe; nonlinear ones name their `parameters`.

    Rows outside the mask `subset` are left out after the lags are taken.
    """
    reader = (_NonlinearReader if parameters else _LinearReader)(text, frame, caller, parameters)
    reader.find_variables()
    variables, calendar = reader.variables, calendar_of(frame)
    if not variables.values or not len(frame):
        raise ValueError(f"The formula {text!r} uses no data: it needs a column with rows.")
    wanted = np.ones(len(frame), dtype=bool) if subset is None else subset.copy()
    wanted[: variables.lead_in] = False
    gaps = [(label, gap & wanted) for label, gap in variables.gaps()]
    kept = complete_rows(gaps, missing_rule(missing), calendar)
    kept = kept[wanted[kept]]
    if not len(kept):
        raise ValueError(
            f"No row of the {len(frame)} is left after the subset, the lags and the missing "
            "values. Use more data or shorter lags."
        )
    reader.keep(kept)
    endog, exog, instrument = reader.blocks()
    if reader.instrument_terms is not None:
        instrument = reader.design(reader.instrument_terms)[1]
    for block in (endog, exog, instrument):
        if block is not None:
            refuse_non_finite(block, kept, calendar)
    index = frame.index.copy()
    sample = Sample(endog, exog, instrument, kept, index, calendar, True, bool(variables.lags))
    return sample, reader.formula


def subset_mask(subset: Any, index: pd.Index) -> Array | None:
    """Which rows a boolean mask or a list of labels selects."""
    if subset is None:
        return None
    if isinstance(subset, pd.Series) and pd.api.types.is_bool_dtype(subset.dtype):
        check_same_index("subset", subset.index, index, "data")
        return subset.to_numpy(dtype=bool, na_value=False)
    chosen = np.zeros(len(index), dtype=bool)
    chosen[pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()] = True
    return chosen
