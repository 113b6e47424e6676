"""A regression as the user wrote it, before any choice of moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.numerics.arrays import Array, chosen_columns
from sm_cgmm.numerics.bases import Exponential
from sm_cgmm.numerics.scaling import (
    column_lengths,
    orthonormal,
    partialled,
    spans_constant,
    varying_columns,
)
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.equations import Equations, LinearEquations, Means
from sm_cgmm.regression.variables import Variables

# A column that the effects shrink below this share of its length lay in their span.
ABSORBED = 1e-8


class Role(NamedTuple):
    """The columns of one equation: two kinds of the conditioning set, and one of `exog`."""

    instruments: list[int]
    #: The instruments that share no variable with the exogenous regressors.
    excluded: list[int]
    endogenous: list[int]
    #: The columns of each term of a formula that has a categorical factor.
    factors: Sequence[list[int]] = ()


def distinct_places(columns: Array, others: Array | None = None) -> list[int]:
    """Those of the columns that are no copy of one of the `others`, or else of an earlier one."""
    known = columns if others is None else others
    # Only columns that begin alike are compared in full.
    firsts = {known[:16, j].tobytes(): j for j in reversed(range(known.shape[1]))}

    def is_copy(place: int) -> bool:
        first = firsts.get(columns[:16, place].tobytes())
        if first is None or (others is None and first == place):
            return False
        return np.array_equal(columns[:, place], known[:, first])

    return [place for place in range(columns.shape[1]) if not is_copy(place)]


def mapped_basis(rows: RowMap, columns: Array) -> Array:
    """Orthonormal columns that span these after the map, less those that the effects absorb."""
    # In a system the instruments hold a copy of each regressor for each equation that has it.
    columns = chosen_columns(columns, distinct_places(columns))
    mapped = rows(columns)
    if rows.effects:
        left = column_lengths(mapped) > ABSORBED * column_lengths(rows.scaled(columns))
        mapped = chosen_columns(mapped, np.flatnonzero(left))
    return orthonormal(mapped)


@dataclass(frozen=True, eq=False)
class Regression:
    """`rows` has the sampling weights and the absorbed effects."""

    equations: Equations
    conditioning: Array
    names: list[str]
    exog_names: list[str]
    endog_names: list[str]
    roles: list[Role]
    rows: RowMap
    basis: Exponential
    #: Whether every column of `exog` that an equation uses is conditioned on.
    conditions_on_exog: bool
    #: What users see: the fitted values, the residuals and the effects.
    means: Means
    #: The terms that are not conditioned on, as the summary names them.
    endogenous: list[str]
    #: Where each row stood in the user's data, and its unit if that is a panel.
    positions: Array
    panel_units: Array | None
    #: If there is one, the `equations` are those that a search for it starts from.
    quantile: float | None = None

    def columns(self, places: list[int]) -> Array:
        return chosen_columns(self.conditioning, places)

    def controls(self, equation: int) -> Array:
        """The exogenous regressors or, without an index, the instruments that are not excluded."""
        role, equations = self.roles[equation], self.equations
        if not equations.has_index or equations.exog is None:
            return self.columns([j for j in role.instruments if j not in role.excluded])
        own = [j for j in equations.columns_of(equation) if j not in role.endogenous]
        return chosen_columns(equations.exog, own)

    @property
    def instruments_are_exog(self) -> bool:
        """Whether there is one equation, and it conditions on the very columns of `exog`."""
        every = list(range(self.conditioning.shape[1]))
        single = [role.instruments for role in self.roles] == [every]
        return single and self.conditioning is self.equations.exog

    @cached_property
    def mapped(self) -> Equations:
        return self.equations.mapped([self.rows] * len(self.roles))

    def _by_role(self, make: Callable[[Role], Any]) -> list[Any]:
        """One for each equation. Equations with the same role share theirs."""
        firsts = [self.roles.index(role) for role in self.roles]
        made = {first: make(self.roles[first]) for first in set(firsts)}
        return [made[first] for first in firsts]

    @cached_property
    def bases(self) -> list[Array]:
        """For each equation, orthonormal columns that span its instruments after `rows`."""
        return self._by_role(lambda role: mapped_basis(self.rows, self.columns(role.instruments)))

    @cached_property
    def control_bases(self) -> list[Array]:
        """The same for its `controls`."""
        return [mapped_basis(self.rows, self.controls(e)) for e in range(len(self.roles))]

    def beyond_controls(self, equation: int, places: list[int]) -> tuple[Array, Array]:
        """What the controls and effects leave of these instruments, and whether it is anything."""
        values = self.columns(places)
        left = partialled(self.rows(values), self.control_bases[equation])
        return left, column_lengths(left) > ABSORBED * column_lengths(self.rows.scaled(values))

    @cached_property
    def varying(self) -> Array:
        return varying_columns(self.conditioning)

    @property
    def dimension(self) -> int:
        return int(self.varying.sum())

    def at(self, tau: Array) -> Array:
        """The instruments exp(iτ'z), for plots."""
        if not self.dimension:
            return np.ones((len(self.conditioning), 1))
        return np.exp(1j * self.conditioning[:, self.varying] @ tau.T)

    @cached_property
    def variables(self) -> list[Variables]:
        """For each equation, what its variance model and its tests are functions of."""

        def of_role(role: Role) -> Variables:
            place = {column: j for j, column in enumerate(role.instruments)}
            names = [self.names[column] for column in role.instruments]
            factors = [[place[column] for column in columns] for columns in role.factors]
            excluded = [place[column] for column in role.excluded]
            values = self.columns(role.instruments)
            return Variables(values, names, self.rows.effects, factors, excluded)

        return self._by_role(of_role)

    @property
    def units(self) -> Array | None:
        """The unit of each row of a panel, or else its level of the largest fixed effect."""
        return self.variables[0].groups if self.panel_units is None else self.panel_units

    @cached_property
    def coefficients(self) -> Array:
        """Which parameters are not the dummies of a fixed effect, nor the constant beside them."""
        equations, every = self.means.equations, np.ones(len(self.equations.parameters), bool)
        written = [r.instruments[j] for r, v in zip(self.roles, self.variables) for j in v.written]
        if not (isinstance(equations, LinearEquations) and written):
            return every
        assert equations.exog is not None
        # The regressors and the instruments differ in order, so a column is told by a random sum.
        probe = np.random.default_rng(0).standard_normal(len(equations.exog))
        sums, known = probe @ equations.exog, probe @ self.columns(written)
        dummies = np.isclose(sums[:, None], known, 1e-10, 0).any(axis=1)
        own = (~dummies & varying_columns(equations.exog))[equations.places[0]]
        return own if dummies.any() and own.any() else every

    @property
    def guarded(self) -> Array:
        """The coefficients whose gap the guard tests.

        For a quantile the others follow a wrong slope along a curve, which the test would reject.
        """
        endogenous, count = self.roles[0].endogenous, len(self.coefficients)
        if self.quantile and self.equations.linear and endogenous:
            return np.isin(np.arange(count), endogenous)
        return self.coefficients

    @property
    def classical_name(self) -> str:
        """That of the one-step estimate on the user's instruments."""
        if self.quantile:
            return "quantile regression" if self.conditions_on_exog else "quantile IV"
        if self.equations.linear and self.means.link is None:
            plain = "OLS" if self.rows.weights is None else "WLS"
            return plain if self.conditions_on_exog else "2SLS"
        return "quasi-ML" if self.conditions_on_exog else "nonlinear 2SLS"

    def facts(self, params: Array) -> dict[str, Any]:
        """The fields of a record that follow from the coefficients."""
        effects = self.means.effects(params)
        goodness = self.goodness_of_fit(params, effects)
        facts = {"absorbed": self.rows.absorbed(), "disconnected": self.rows.disconnected}
        return {**facts, "effects": effects, "goodness": goodness}

    def goodness_of_fit(self, params: Array, effects: list[Array]) -> dict[str, float]:
        """Each kind of R², for one equation whose left side is data alone."""
        means, rows = self.means, self.means.rows
        response = means.equations.endog[:, 0]
        if len(self.roles) > 1 or self.quantile or not means.equations.has_response:
            return {}
        errors = rows.scaled(means.residuals(params, effects)[:, 0])
        exog = means.equations.exog
        centred = bool(rows.effects) or not means.equations.linear or means.link is not None
        centred = centred or (exog is not None and spans_constant(exog))
        moving = rows.scaled(response - centred * np.average(response, weights=rows.weights))
        unexplained, count = errors @ errors / (moving @ moving), len(errors)
        freedom = count - len(params) - rows.absorbed()
        measures = {"rsquared": 1 - unexplained}
        if freedom > 0:
            measures["rsquared_adj"] = 1 - unexplained * (count - centred) / freedom
        if rows.effects and means.link is None:
            within = self.mapped.endog[:, 0] if means.equations.linear else rows(response)
            measures["rsquared_within"] = 1 - errors @ errors / (within @ within)
        return {name: float(value) for name, value in measures.items()}
