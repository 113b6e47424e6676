"""The moments of an augmented regression, which depend on preliminary estimates."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.continuum.scores import ScoreContinuum
from sm_cgmm.core.operators.regularization import Relative
from sm_cgmm.core.operators.row_map import RowMap
from sm_cgmm.core.scaling import orthonormal
from sm_cgmm.estimation.additions import Additions
from sm_cgmm.estimation.cgmm import first_step, quadratic_minimizer, starting_points
from sm_cgmm.estimation.estimate import Estimate
from sm_cgmm.estimation.options import Options
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.moments.equations.augmented import AugmentedMoments
from sm_cgmm.moments.equations.lone_rows import leverages
from sm_cgmm.moments.equations.regression import mapped_basis
from sm_cgmm.moments.equations.residuals import Equations
from sm_cgmm.tuning.alpha import NO_CONTINUUM
from sm_cgmm.tuning.first_stage import Candidates
from sm_cgmm.tuning.instruments import excluded_continuum
from sm_cgmm.tuning.settings import Choices
from sm_cgmm.tuning.variance_model import (
    REWEIGHTING_ROUNDS,
    VarianceModel,
    Variances,
    left_out_together,
    tuning_rows,
    variance_power,
)

BAR_HINT = " After one bar a formula lists every instrument; fixed effects go in absorb=."
# The weight of the user's instruments beside the kernel in a nonlinear search. With more, a
# spurious root of the classical moments would be a local minimum.
_SEARCH_WEIGHT = 0.1


def _weighted(
    rows: RowMap, model: VarianceModel | None, errors: Array, penalty: float
) -> tuple[RowMap, Variances | None]:
    if model is None or np.isinf(penalty):
        return rows, None
    values, variances = model.variances(errors, penalty)
    return rows.reweighted(1 / values), variances


class _Builder:
    def __init__(self, problem: Problem, options: Options) -> None:
        assert problem.regression is not None and isinstance(problem.moments, AugmentedMoments)
        self.problem, self.options, self.regression = problem, options, problem.regression
        self.moments, self.choices = problem.moments, Choices(problem.settings)
        self.dates, self.variables = problem.moments.dates, problem.variables
        self.free = len(starting_points(problem, options)[0][1])
        several_steps = options.rounds > 1 or options.method != "cgmm"
        self.weighs = several_steps and not self.regression.equations.known_variance

    def fit(self, moments: AugmentedMoments, warm: Estimate | None = None) -> Estimate:
        moments.positions = self.problem.moments.positions
        options = replace(self.options, rounds=2)
        return first_step(replace(self.problem, moments=moments), options, warm)

    def with_added(self, added: list[Array], first: Array | None = None) -> AugmentedMoments:
        base = self.moments
        if not any(part.shape[1] for part in added):
            return base
        result = AugmentedMoments(
            self.regression, base.equations, base.maps, base.blocks, added, first
        )
        result.reweighting, result.positions = base.reweighting, base.positions
        return result

    def searched(self) -> Estimate:
        """A consistent estimate, with the continuum wherever the classical moments may mislead."""
        base, regression = self.moments, self.regression
        if base.size >= self.free and regression.equations.has_one_root:
            return self.fit(base)
        added = list(map(self.additions(not base.linear).kernel, range(base.count)))
        width = sum(part.shape[1] for part in added)
        if base.size + width < self.free:
            raise self.not_identified(base.size + width)
        return self.fit(self.with_added(added, np.full(width, 1 / _SEARCH_WEIGHT)))

    def not_identified(self, count: int) -> ValueError:
        text = (
            f"The model is not identified: {self.free} parameters need at least as many moments, "
            f"but there are only {count}. The excluded instruments are too few or take too few "
            "distinct values; add some, or drop a parameter."
        )
        if any(len(r.instruments) > len(r.excluded) + 1 for r in self.regression.roles):
            text += (
                " augment=False would identify it by curvature in the controls, which is safe "
                "only if they enter exactly as written."
            )
        return ValueError(text + BAR_HINT)

    def additions(self, exogenous: bool) -> Additions:
        continua = [v.continuum for v in self.variables] if exogenous else self.excluded
        return Additions(self.moments, continua, exogenous)

    @cached_property
    def excluded(self) -> list[ScoreContinuum | None]:
        """The continuum of each equation's excluded instruments."""
        regression, found = self.regression, []
        for role, variables in zip(regression.roles, self.variables):
            if role.endogenous and role.excluded:
                found.append(excluded_continuum(regression, role, self.choices))
            elif not (role.endogenous or regression.equations.linear):
                # A residual that is nonlinear in the response has no control to protect.
                found.append(variables.continuum)
            else:
                found.append(None)
        return found

    def reweighted(self, pilot: Estimate, exact: Equations) -> Estimate:
        """Feasible GLS, from `exact` equations whose errors have the weights of `moments`."""
        base, regression = self.moments, self.regression
        errors = self.errors(pilot, base.maps)
        models: list[VarianceModel | None] = []
        sampling = regression.rows.weights
        for column, response, variables in zip(errors, self.responses, self.variables):
            if variables.continuum is None:
                models.append(None)
                continue
            rows = tuning_rows(variables.continuum, column)
            groups = left_out_together(column, self.options.row_dependence, variables.groups)
            power = variance_power(response)
            models.append(VarianceModel(variables.continuum, rows, sampling, groups, power))
        del column
        penalties = self.choices.settle(
            "variance_penalty",
            lambda: tuple(m.penalty(u) if m else np.inf for m, u in zip(models, errors)),
        )
        if np.isinf(penalties).all():
            return pilot
        for turn in range(REWEIGHTING_ROUNDS):
            errors = self.errors(pilot, base.maps) if turn else errors
            # The moments of the round before are let go first, since they may be large.
            self.moments, maps, fitted = base, [], []
            pilot = replace(pilot, moments=base, minimizer=quadratic_minimizer(base, None))
            for before, model, penalty in zip(base.maps, models, penalties):
                after, variances = _weighted(before, model, errors.pop(0), penalty)
                maps.append(after)
                fitted.append(variances)
            self.moments = self.optimal(exact, maps, pilot)
            self.moments.reweighting = fitted
            pilot = self.fit(self.moments, pilot)
        return pilot

    @property
    def responses(self) -> Array:
        endog = self.regression.equations.endog.T
        return endog if len(endog) == self.moments.count else endog[[0] * self.moments.count]

    def errors(self, pilot: Estimate, maps: list[RowMap]) -> list[Array]:
        """Residuals that would have equal variances under `maps`, with NaN for lone rows."""
        moments, sampling, columns = self.moments, self.regression.rows.weights, []
        errors = moments.equations.residuals(pilot.params).T
        working = moments.equations.working(pilot.params)
        for column, leverage, own, first in zip(errors, moments.leverages, moments.maps, maps):
            if working is not None:
                column = column / np.sqrt(working)
                leverage = leverages(orthonormal(moments.blocks[0] * np.sqrt(working)[:, None]))
            left = np.subtract(1 - own.leverage, leverage, out=leverage)
            left[left <= 1e-6] = np.nan
            column = np.divide(column, np.sqrt(left, out=left), out=left)
            if own is not first and own.scale is not None:
                column = first.scaled(np.divide(column, own.scale, out=column))
            columns.append(column if sampling is None else column / np.sqrt(sampling))
        return columns

    def optimal(self, equations: Equations, maps: list[RowMap], at: Estimate) -> AugmentedMoments:
        """The moments of weighted least squares, linear or not."""
        regression, mapped = self.regression, equations.mapped(maps)
        if regression.instruments_are_exog and equations.linear and mapped.exog is not None:
            return AugmentedMoments(regression, mapped, maps, [orthonormal(mapped.exog)])
        if equations.instruments_are_slopes:
            columns = [regression.columns(role.instruments) for role in regression.roles]
        else:
            columns = list(equations.regressors(at.space, at.point).swapaxes(0, 1))
        blocks = [mapped_basis(rows, part) for rows, part in zip(maps, columns)]
        return AugmentedMoments(regression, mapped, maps, blocks)

    def may_gain(self, exogenous: bool) -> bool:
        """Whether the default α is worth looking for."""
        if not exogenous:
            return True
        # It would undo sampling weights, and fit the noise of a few rows for each effect.
        plain = self.regression.rows.weights is None and not self.regression.rows.effects
        return plain and self.weighs and all(v.groups is None for v in self.variables)

    def screening_rows(self, pilot: Estimate, exogenous: bool) -> Array | slice:
        """The rows that screen the continuum. A weak first stage may show only in them all."""
        continuum = self.variables[0].continuum if exogenous else None
        if continuum is None:
            return slice(None)
        # The gain is read from squared errors, which takes more rows than the variance model does.
        return tuning_rows(continuum, self.moments.equations.residuals(pilot.params)[:, 0], 4)

    def augmented(
        self, pilot: Estimate, exogenous: bool, whole: bool
    ) -> tuple[AugmentedMoments, float]:
        """The moments with as much of the continuum as α lets through, and that α."""
        alpha = self.options.alpha
        alpha = alpha.value if isinstance(alpha, Relative) else alpha
        found: list[Candidates] = []
        if alpha is None and self.may_gain(exogenous):
            additions, dependence = self.additions(exogenous), self.options.row_dependence
            if additions.is_promising(pilot, self.screening_rows(pilot, exogenous)):
                alpha, found = additions.default_alpha(pilot, dependence, self.dates)
        alpha = NO_CONTINUUM if alpha is None else alpha
        if whole or alpha < NO_CONTINUUM:
            return self.with_added(*self.additions(exogenous).columns(alpha, whole, found)), alpha
        return self.moments, alpha

    def built(self, whole: bool) -> Problem:
        regression = self.regression
        pilot, exact = self.searched(), regression.equations
        exogenous = regression.conditions_on_exog and (
            exact.instruments_are_slopes or exact.has_exogenous_slopes(pilot.space, pilot.point)
        )
        classical = pilot
        if not exact.has_one_root and self.moments.size >= self.free:
            classical = self.fit(self.moments, pilot)
        if exogenous and not exact.instruments_are_slopes:
            for _ in range(REWEIGHTING_ROUNDS):
                self.moments = self.optimal(exact, self.moments.maps, pilot)
                pilot = self.fit(self.moments, pilot)
        if exogenous and self.weighs:
            pilot = self.reweighted(pilot, exact)
        moments, alpha = self.augmented(pilot, exogenous, whole)
        if moments.size < self.free:
            raise self.not_identified(moments.size)
        if isinstance(pilot.moments, AugmentedMoments) and pilot.moments.blocks is moments.blocks:
            moments = pilot.moments
        moments.groups, moments.positions = self.variables[0].groups, self.problem.moments.positions
        rule = replace(self.problem.defaults.alpha, settled=alpha)
        return replace(
            self.problem,
            moments=moments,
            settings=self.choices.frozen(),
            defaults=replace(self.problem.defaults, alpha=rule),
            provisional=False,
            pilot=pilot,
            classical=classical if classical.moments.size == self.problem.moments.size else None,
            lines=[*self.problem.lines, *self.lines(exogenous)],
        )

    def lines(self, exogenous: bool) -> list[tuple[str, str]]:
        lines, penalties = [], self.choices.frozen().variance_penalty
        if penalties is not None:
            fitted = np.isfinite(penalties).any()
            lines.append(("Variance model", "fitted, for feasible GLS" if fitted else "constant"))
        source = "the regressors" if exogenous else "the excluded instruments"
        return [*lines, ("Moments", f"{self.moments.size} classical, and a continuum of {source}")]


def settled(problem: Problem, options: Options, whole: bool = False) -> Problem:
    """The problem with its final moments; with the `whole` continuum if other α will be tried."""
    if problem.restricted is not None and options.restrictions is not None:
        problem = replace(
            problem.restricted(options.restrictions), notes=problem.notes, restricted=None
        )
    if not problem.provisional:
        return problem
    with np.errstate(all="ignore"):
        return _Builder(problem, options).built(whole)
