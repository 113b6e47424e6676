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
from sm_cgmm.inputs.formulas.design import (
    build_design,
    learn_design,
    parse_terms,
    without_intercept,
)
from sm_cgmm.inputs.formulas.expressions import ColumnExtractor, evaluate_columns
from sm_cgmm.inputs.formulas.formula import Formula, Text, split_equations
from sm_cgmm.inputs.formulas.roles import Columns, Factors, is_listed, joined, numbered, role, union
from sm_cgmm.inputs.formulas.variables import Variables, parse
from sm_cgmm.inputs.rows.effects import named_effects
from sm_cgmm.inputs.rows.structure import Structure
from sm_cgmm.inputs.rows.table import Table, check_same_index
from sm_cgmm.inputs.sample import Sample, complete_rows, missing_rule, refuse_non_finite


class _Reader:
    """Reads formulas in two passes: first the variables, then the complete rows.

    A subclass finds the variables and then sets `endog`, `exog`, the `equations` (for each
    response, its formula and the columns of `exog` that it uses) and each formula's `own`
    conditioning set, which holds when it lists no instruments.
    """

    endog: Block
    exog: Columns
    equations: list[tuple[int, list[int]]]
    own: list[Columns]
    #: Whether fixed effects take the place of the intercept.
    absorbing = False

    def __init__(
        self, text: Text, frame: pd.DataFrame, caller: Mapping[str, Any], parameters: Sequence[str]
    ) -> None:
        self.parts = split_equations(text)
        self.variables = Variables(frame, caller, parameters)
        kept = text if isinstance(text, str) else dict(text) if hasattr(text, "keys") else [*text]  # type: ignore[arg-type]
        self.formula = Formula(kept, self.variables.namespace, parameters=list(parameters))
        self.instruments = [self._instrument_terms(p.instruments) for p in self.parts]
        given = [terms for terms in self.instruments if terms is not None]
        #: Whether all the equations have one conditioning set.
        self.shared = all(set(terms) == set(given[0]) for terms in given)
        if isinstance(kept, dict) and len(self.parts) > max(len(given), 1):
            self.shared = False
        if self.shared and given:
            self.instruments = [given[0]] * len(self.parts)

    def _instrument_terms(self, text: str | None) -> list[patsy.Term] | None:
        if text is None:
            return None
        terms = parse_terms(text, self.variables)
        if not terms:
            raise ValueError(f"The instrument part {text!r} of the formula is empty.")
        for factor in (factor for term in terms for factor in term.factors):
            if _names_in(factor.label) & set(self.formula.parameters):
                raise ValueError(f"The instrument {factor.label!r} has a parameter in it.")
        return terms

    def design(self, terms: list[patsy.Term]) -> tuple[patsy.DesignInfo, Columns]:
        if self.absorbing:
            # Categories are coded as beside an intercept, which the effects then stand for.
            terms = [term for term in terms if term.factors]
            info = learn_design([patsy.INTERCEPT, *terms], self.values, self.variables.namespace)
            info = without_intercept(info)
        else:
            info = learn_design(terms, self.values, self.variables.namespace)
        factors = [
            _factors(term)
            for term, span in info.term_slices.items()
            for _ in range(span.stop - span.start)
        ]
        return info, Columns(build_design(info, self.values, self.count), factors)

    def keep(self, rows: Array) -> None:
        self.values, self.count = self.variables.on_rows(rows), len(rows)

    def is_exogenous(self, factors: Factors, place: int) -> bool:
        """Whether a regressor of this formula is a function of its instruments as listed."""
        terms = self.instruments[place]
        return terms is None or is_listed(factors, [*map(_factors, terms)], self.variables)

    def right_sides(self) -> Columns:
        """What the equations condition on together when none lists instruments."""
        return self.exog

    def names_clash(self) -> bool:
        return False

    def conditioning(self) -> tuple[Block | None, list[dict[str, list[int]]]]:
        """The instruments of the sample, None if they are its regressors, and the roles."""
        if self.shared:
            terms = self.instruments[0]
            common = self.right_sides() if terms is None else self.design(terms)[1]
            block = None if common is self.exog else common.block
            sets = [common] * len(self.parts)
            places = [list(range(len(common.factors)))] * len(self.parts)
        else:
            sets = [
                own if terms is None else self.design(terms)[1]
                for own, terms in zip(self.own, self.instruments)
            ]
            block, places = union(sets)
        return block, [
            role(self.exog, used, sets[place], places[place], self.variables)
            for place, used in self.equations
        ]

    def named_responses(self) -> Block:
        names, text = self.endog.names, self.formula.text
        if isinstance(text, dict):
            keys, formulas = list(text), [place for place, _ in self.equations]
            names = [
                keys[place] if formulas.count(place) == 1 else f"{keys[place]}_{name}"
                for place, name in zip(formulas, names)
            ]
        elif not self.shared or self.names_clash():
            names = numbered(names)
        return self.endog._replace(names=names)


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

    def build(self) -> None:
        formula, first = self.formula, 0
        self.own, self.equations = [], []
        for place, (left, right) in enumerate(zip(self.left, self.right)):
            info, columns = self.design(right)
            formula.designs.append(info)
            self.own.append(columns)
            used = list(range(first, first + len(columns.factors)))
            first += len(used)
            for _ in left:
                formula.layout += [[j, len(self.equations)] for j in used]
                self.equations.append((place, used))
            formula.endogenous += [
                term.name() for term in right if not self.is_exogenous(_factors(term), place)
            ]
        self.endog = self._responses([term for left in self.left for term in left])
        self.exog = joined(self.own)

    def names_clash(self) -> bool:
        names = [(self.endog.names[e], self.exog.block.names[j]) for j, e in self.formula.layout]
        return len(set(names)) < len(names)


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

    def _with_constant(self, places: Sequence[int]) -> Columns:
        constant = Columns(Block(np.ones((self.count, 1)), ["Intercept"]), [frozenset()])
        return joined([constant, self.exog.take(places)])

    def right_sides(self) -> Columns:
        return self._with_constant(range(self.on_right))

    def build(self) -> None:
        formula, codes = self.formula, self.formula.codes
        endog = evaluate_columns(self.responses, self.variables, self.values, self.count)
        self.endog = endog._replace(names=[parts.left for parts in self.parts])
        exog = evaluate_columns(codes, self.variables, self.values, self.count)
        self.exog = Columns(exog, [frozenset([code]) for code in codes])
        self.equations = [
            (place, formula.columns_in(*sides)) for place, sides in enumerate(formula.sides)
        ]
        self.own = [self._with_constant(formula.columns_in(right)) for _, right in formula.sides]
        outside = {
            j
            for place, used in self.equations
            for j in used
            if not self.is_exogenous(self.exog.factors[j], place)
        }
        formula.endogenous = [exog.names[j] for j in sorted(outside)]


def _factors(term: patsy.Term) -> Factors:
    return frozenset(factor.code for factor in term.factors)


def _names_in(code: str) -> set[str]:
    return {node.id for node in ast.walk(parse(code)) if isinstance(node, ast.Name)}


def _absorbed(text: Text, absorb: Any) -> Any:
    """The fixed effects, from the formulas or from the argument."""
    written = [parts.effects for parts in split_equations(text)]
    if not any(written):
        return absorb
    if absorb is not None:
        raise ValueError(
            "Fixed effects are given both in the formula and in absorb=. List them in one place."
        )
    if len({frozenset(map(frozenset, named_effects(each or "0"))) for each in written}) > 1:
        raise ValueError(
            f"The equations have different fixed effects, {written}, but a system absorbs the "
            "same in all. Give the common ones as absorb=, and write the others as C(...)."
        )
    return written[0]


def read_formula(
    text: Text,
    frame: pd.DataFrame,
    caller: Mapping[str, Any],
    parameters: Sequence[str],
    missing: str,
    subset: Array | None = None,
    absorb: Any = None,
    weights: Any = None,
    panel: Any = None,
) -> tuple[Sample, Formula]:
    """The sample that formulas describe; nonlinear ones name their `parameters`.

    Rows outside the mask `subset` are left out after the lags are taken.
    """
    reader = (_NonlinearReader if parameters else _LinearReader)(text, frame, caller, parameters)
    structure = Structure(Table(frame), _absorbed(text, absorb), weights, panel)
    reader.absorbing = bool(structure.effects)
    reader.find_variables()
    variables, calendar = reader.variables, calendar_of(frame)
    if not variables.values or not len(frame):
        raise ValueError(f"The formula {text!r} uses no data: it needs a column with rows.")
    wanted = np.ones(len(frame), dtype=bool) if subset is None else subset.copy()
    wanted[: variables.lead_in] = False
    gaps = [(label, gap & wanted) for label, gap in [*variables.gaps(), *structure.gaps()]]
    kept = complete_rows(gaps, missing_rule(missing), calendar)
    kept = kept[wanted[kept]]
    if not len(kept):
        raise ValueError(
            f"No row of the {len(frame)} is left after the subset, the lags and the missing "
            "values. Use more data or shorter lags."
        )
    fields = structure.on_rows(kept)
    kept = fields["kept"]
    reader.keep(kept)
    reader.build()
    for block in (reader.endog, reader.exog.block):
        refuse_non_finite(block, kept, calendar)
    instrument, roles = reader.conditioning()
    if instrument is not None:
        refuse_non_finite(instrument, kept, calendar)
    blocks = reader.named_responses(), reader.exog.block, instrument
    sample = Sample(
        *blocks,
        index=frame.index.copy(),
        calendar=calendar,
        labelled=True,
        uses_lags=bool(variables.lags),
        roles=roles,
        **fields,
    )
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
