"""From formulas and a frame to a sample."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_cgmm.core.arrays import Array
from sm_cgmm.inputs.columns import Block
from sm_cgmm.inputs.formulas import factors, lags
from sm_cgmm.inputs.formulas.computing import Computed, Computer, Convert
from sm_cgmm.inputs.formulas.design import build_design, learn_design, without_intercept
from sm_cgmm.inputs.formulas.expressions import ColumnExtractor, one_column
from sm_cgmm.inputs.formulas.formula import Formula, Text, split_equations
from sm_cgmm.inputs.formulas.roles import (
    Columns,
    Factors,
    is_listed,
    joined,
    numbered,
    role,
    sources_of,
    union,
)
from sm_cgmm.inputs.formulas.terms import parse_terms
from sm_cgmm.inputs.formulas.variables import Context, Variables, names_in
from sm_cgmm.inputs.precision import is_single_precision
from sm_cgmm.inputs.rows.effects import named_effects
from sm_cgmm.inputs.rows.structure import Structure
from sm_cgmm.inputs.rows.subset import subset_rows
from sm_cgmm.inputs.rows.table import Table
from sm_cgmm.inputs.rows.totals import totals_notes
from sm_cgmm.inputs.sample import Sample, complete_rows, missing_rule, refuse_non_finite

#: A factor as it is computed: its rewritten code, and what it is converted to.
Key = tuple[str, Convert]


class _Reader:
    """Reads formulas in two passes: first the factors, then the columns on the complete rows.

    A subclass says which factors are `needed`. It then sets `endog`, `exog`, the `equations`
    (for each response, its formula and the columns of `exog` that it uses) and each formula's
    `own` conditioning set, which holds when it lists no instruments.
    """

    endog: Block
    exog: Columns
    equations: list[tuple[int, list[int]]]
    own: list[Columns]
    #: Whether fixed effects take the place of the intercept.
    absorbing = False

    def __init__(self, text: Text, context: Context, parameters: Sequence[str]) -> None:
        self.parts = split_equations(text)
        self.variables = Variables(context, parameters)
        self.needed: dict[Key, str] = {}
        kept = text if isinstance(text, str) else dict(text) if hasattr(text, "keys") else [*text]  # type: ignore[arg-type]
        self.formula = Formula(kept, context.namespace, parameters=list(parameters))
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
            if names_in(factor.label) & set(self.formula.parameters):
                raise ValueError(f"The instrument {factor.label!r} has a parameter in it.")
        return terms

    def need(self, terms: list[patsy.Term] | None, convert: Convert = factors.as_value) -> None:
        for factor in (factor for term in terms or () for factor in term.factors):
            self.needed.setdefault((factor.code, convert), factor.label)

    def refuse_endogenous_instruments(self) -> None:
        """A variable in a block `x ~ z` must not come back through another term."""
        for parts, terms in zip(self.parts, self.instruments):
            if parts.endogenous is None or terms is None:
                continue
            read = {term: sources_of(_factors(term), self.variables) for term in terms}
            for declared in parse_terms(parts.endogenous, self.variables):
                sources = sources_of(_factors(declared), self.variables)
                if sources and sources <= frozenset().union(*read.values()):
                    names = " + ".join(term.name() for term in terms if read[term] & sources)
                    raise ValueError(
                        f"{declared.name()!r} is declared endogenous, but it would enter the "
                        f"instruments through {names}. Move every term that contains it to the "
                        "endogenous side, as in 'y ~ w + [x + x:w ~ z + z:w]'."
                    )

    def compute(self, rows: Array | None) -> Iterator[tuple[str, Computed]]:
        """Every factor on the rows of the subset, missing values included."""
        for terms in self.instruments:
            self.need(terms)
        computer = Computer(self.variables, rows)
        self.values: dict[Key, Any] = {}
        for (code, convert), label in self.needed.items():
            computed = computer.compute(code, label, convert, convert is factors.as_value)
            self.values[code, convert] = computed.value
            yield label, computed

    def keep(self, places: Array, among: int) -> None:
        self.count = len(places)
        for key, value in self.values.items():
            value = value if self.count == among else factors.take(value, places)
            self.values[key] = value.in_use() if isinstance(value, factors.Categories) else value

    def numbers(self, codes: Sequence[str]) -> Array:
        """The factors that are one column each."""
        matrix = np.empty((self.count, len(codes)), order="F")
        for place, code in enumerate(codes):
            matrix[:, place] = self.values[code, one_column][:, 0]
        return matrix

    def design(self, terms: list[patsy.Term]) -> tuple[patsy.DesignInfo, Columns]:
        values = {code: self.values[code, factors.as_value] for t in terms for code in _factors(t)}
        for factor in (factor for term in terms for factor in term.factors):
            value = values[factor.code]
            if isinstance(value, factors.Categories) and len(value.levels) == 1:
                self.variables.context.notes.append(
                    f"{factor.label!r} is {value.levels[0]!r} in every row that is fitted, so it "
                    "has no contrast to estimate. Drop it, or check the subset."
                )
        if self.absorbing:
            # Categories are coded as beside an intercept, which the effects then stand for.
            terms = [patsy.INTERCEPT, *(term for term in terms if term.factors)]
            info = without_intercept(learn_design(terms, values, self.count))
        else:
            info = learn_design(terms, values, self.count)
        parts = [
            _factors(term)
            for term, span in info.term_slices.items()
            for _ in range(span.stop - span.start)
        ]
        return info, Columns(build_design(info, values, self.count), parts)

    def is_exogenous(self, regressor: Factors, place: int) -> bool:
        """Whether a regressor of this formula is a function of its instruments as listed."""
        terms = self.instruments[place]
        return terms is None or is_listed(regressor, [*map(_factors, terms)], self.variables)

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
            [term for term in parse_terms(p.left, self.variables, left=True) if term.factors]
            for p in self.parts
        ]
        self.right = [parse_terms(p.right, self.variables) for p in self.parts]
        for left, right in zip(self.left, self.right):
            self.need(left, one_column)
            self.need(right)

    def _responses(self, terms: list[patsy.Term]) -> Block:
        products = [self.numbers([f.code for f in term.factors]).prod(axis=1) for term in terms]
        return Block(np.column_stack(products), [term.name() for term in terms])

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
        used = set().union(*(names_in(p.left) | names_in(p.right) for p in self.parts))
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
            free = not names_in(parts.left) & set(names)
            self.responses.append(self.variables.rewrite(parts.left) if free else "0")
            self.formula.sides.append([None if free else extractor.extract(parts.left), right])
        self.formula.codes = extractor.codes
        for code in [*self.responses, *extractor.codes]:
            self.needed[code, one_column] = self.variables.written(code)
        for parts, (_, right) in zip(self.parts, self.formula.sides):
            if names_in(right) & {"center", "standardize", "scale"}:
                self.variables.context.pooled.append(parts.right)

    def _with_constant(self, places: Sequence[int]) -> Columns:
        constant = Columns(Block(np.ones((self.count, 1)), ["Intercept"]), [frozenset()])
        return joined([constant, self.exog.take(places)])

    def right_sides(self) -> Columns:
        return self._with_constant(range(self.on_right))

    def build(self) -> None:
        formula, codes = self.formula, self.formula.codes
        self.endog = Block(self.numbers(self.responses), [parts.left for parts in self.parts])
        exog = Block(self.numbers(codes), [self.variables.written(code) for code in codes])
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


def _float_columns(variables: Variables) -> dict[str, Array]:
    """The numbers that the formula reads, under their rewritten names."""
    return {
        name: variable.values.to_numpy()
        for name, variable in variables.found.items()
        if isinstance(variable.values, pd.Series) and variable.values.dtype.kind in "fi"
    }


def _complete(reader: _Reader, structure: Structure, rows: Array | None, missing: str) -> Array:
    """The places, among the `rows` of the subset, that have every factor and label."""
    index = structure.table.frame.index
    chosen: Any = slice(None) if rows is None else rows
    computed = list(reader.compute(rows))
    # A row before the first period of a lag has no missing value, and is dropped in any case.
    reached = ~np.logical_or.reduce([factor.unreached for _, factor in computed])
    if not reached.any():
        panel = structure.panel
        where = "" if panel is None else f" No unit has the earlier {panel.names[1]!r} of a row."
        raise ValueError(
            f"No row of the {len(reached)} is left after the lags.{where} Use more data or "
            "shorter lags, or number uneven periods 1, 2, 3."
        )
    gaps = [(label, gap[chosen]) for label, gap in structure.gaps()]
    gaps += [(label, factor.missing) for label, factor in computed]
    return complete_rows(gaps, missing_rule(missing), index[chosen], reached)


def read_formula(
    text: Text,
    frame: pd.DataFrame,
    caller: Mapping[str, Any],
    parameters: Sequence[str],
    missing: str,
    subset: Any = None,
    absorb: Any = None,
    weights: Any = None,
    panel: Any = None,
) -> tuple[Sample, Formula]:
    """The sample that formulas describe; nonlinear ones name their `parameters`.

    Lags are taken first. Then, as in statsmodels, the `subset` is selected, the expressions
    are computed, and the rows in which one of them is missing are left out.
    """
    rows, table = subset_rows(subset, frame), Table(frame)
    count = len(frame) if rows is None else len(rows)
    if not count:
        raise ValueError(f"The {'subset has' if len(frame) else 'data have'} no rows to fit.")
    structure = Structure(table, _absorbed(text, absorb), weights, panel)
    clock = lags.series_clock(len(frame)) if structure.panel is None else structure.panel.earlier
    context = Context(table, caller, partial(lags.shifted, clock))
    reader = (_NonlinearReader if parameters else _LinearReader)(text, context, parameters)
    reader.absorbing = bool(structure.effects)
    reader.find_variables()
    reader.refuse_endogenous_instruments()
    if not reader.variables.found:
        raise ValueError(f"The formula {text!r} uses no data: it needs a column with rows.")
    places = _complete(reader, structure, rows, missing)
    fields = structure.on_rows(places if rows is None else rows[places])
    kept = fields["kept"]
    if len(kept) < len(places):
        places = kept if rows is None else places[np.isin(rows[places], kept)]
    reader.keep(places, count)
    reader.build()
    for block in (reader.endog, reader.exog.block):
        refuse_non_finite(block, kept, frame.index)
    instrument, roles = reader.conditioning()
    if instrument is not None:
        refuse_non_finite(instrument, kept, frame.index)

    formula, variables = reader.formula, reader.variables
    formula.memory = context.memory
    predicting = " ".join(parts.right for parts in reader.parts).replace(" ", "")
    formula.pooled = [label for label in context.pooled if label.replace(" ", "") in predicting]
    if context.shifted and structure.panel is not None:
        formula.panel = {"names": structure.panel.names, "period": structure.panel.period}
    numbers = _float_columns(variables)
    single = {name for name, values in numbers.items() if is_single_precision(values)}
    labelled = ((variables.found[name].label, values) for name, values in numbers.items())
    sample = Sample(
        reader.named_responses(),
        reader.exog.block,
        instrument,
        index=frame.index.copy(),
        labelled=True,
        uses_lags=context.shifted or context.ordered,
        needs_series=context.ordered or (context.shifted and structure.panel is None),
        roles=roles,
        rounded=[
            j
            for j, codes in enumerate(reader.exog.factors)
            if any(names_in(code) & single for code in codes)
        ],
        notes=list(dict.fromkeys([*context.notes, *totals_notes(labelled, kept, frame.index)])),
        **fields,
    )
    return sample, formula
