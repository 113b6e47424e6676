"""The moments of a default regression: the user's own, and those with what the default adds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.gmm.alpha import NO_CONTINUUM
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Homoskedastic
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Options
from sm_cgmm.gmm.problem import Problem
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.regularization import Relative
from sm_cgmm.numerics.scaling import orthonormal
from sm_cgmm.regression.continuum import (
    Candidates,
    Stage,
    excluded_continuum,
    first_stage_alpha,
    shares,
    spanned_instruments,
)
from sm_cgmm.regression.design import mapped_basis
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.moments import AugmentedMoments, leverages
from sm_cgmm.regression.variance import VarianceModel, Variances

BAR_HINT = " After one bar a formula lists every instrument; fixed effects go in absorb=."
# The weight of the user's instruments beside the kernel in a nonlinear search. With more, a
# spurious root of the classical moments would be a local minimum.
_SEARCH_WEIGHT = 0.1
# A column with a smaller share moves no digit of the estimates that is printed.
_NEGLIGIBLE_SHARE = 1e-8
# The second round starts from residuals that are accurate where the variance is small.
_REWEIGHTING_ROUNDS = 2
# Nonlinear least squares has converged when a round moves it by so many standard errors.
_LEAST_SQUARES_TOL, _LEAST_SQUARES_ROUNDS = 1e-5, 50


class _Reweighted(NamedTuple):
    """A first-step estimate with feasible GLS weights, and each equation's fitted variances."""

    pilot: Minimum
    variances: list[Variances | None]
    penalties: tuple[float, ...] | None = None


class Chosen(NamedTuple):
    """Final moments, and the fields of the `Settings` that were chosen for them."""

    problem: Problem
    choices: dict[str, Any]


class Augmenter:
    """Chooses the moments of a default regression, from preliminary estimates.

    `classical` is the problem on the user's moments alone, or None if they are too few.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        assert isinstance(problem.moments, AugmentedMoments)
        self.problem, self.options, self.regression = problem, options, problem.moments.regression
        held = len(options.restrictions[1]) if options.restrictions else 0
        self.free = len(problem.moments.parameters) - held
        self.own, equations = problem.moments, self.regression.equations
        self.pilot = self._searched()
        #: Whether the derivatives of the residuals are conditioned on, as in least squares.
        self.exogenous = self.regression.conditions_on_exog and (
            equations.instruments_are_slopes
            or equations.has_exogenous_slopes(self.pilot.space, self.pilot.point)
        )
        usual = None
        if self.exogenous and not equations.instruments_are_slopes:
            self.pilot = usual = self._least_squares(self.pilot)
        if self.own.size >= self.free and (
            usual is None or any(r.excluded for r in self.regression.roles)
        ):
            usual = self.pilot if equations.has_one_root else self._fit(self.own, self.pilot)
        self.classical = self._problem(usual, NO_CONTINUUM) if usual else None

    def _fit(self, moments: AugmentedMoments, warm: Minimum | None = None) -> Minimum:
        return replace(self.problem, moments=moments).first_step(
            replace(self.options, rounds=2), warm
        )

    def _searched(self) -> Minimum:
        """A consistent estimate, with the continuum wherever the classical moments may mislead."""
        own = self.own
        if own.size >= self.free and self.regression.equations.has_one_root:
            return self._fit(own)
        found = self._candidates(own, of_all=not own.linear)[0]
        added = [each.columns() * np.sqrt(each.variances) for each in found]
        width = sum(part.shape[1] for part in added)
        self._check_identified(own.size + width)
        return self._fit(own.with_added(added, np.full(width, 1 / _SEARCH_WEIGHT)))

    def _check_identified(self, count: int) -> None:
        if count >= self.free:
            return
        regression, roles = self.regression, self.regression.roles
        text = (
            f"The model is not identified: {self.free} parameters need at least as many moments, "
            f"but there are only {count}. "
        )
        spanned = {j for e in range(len(roles)) for j in spanned_instruments(regression, e)}
        if spanned:
            names = ", ".join(repr(regression.names[place]) for place in sorted(spanned)[:8])
            by = "controls and fixed effects" if regression.rows.effects else "controls"
            raise ValueError(
                f"{text}The {by} absorb the instrument {names}: it is a combination of them, and "
                "so adds nothing. Use an instrument that varies given them."
            )
        text += "The excluded instruments are too few or take too few distinct values; add some, "
        text += "or drop a parameter."
        if any(len(role.instruments) > len(role.excluded) + 1 for role in roles):
            text += (
                " augment=False would identify it by curvature in the controls, which is safe "
                "only if they enter exactly as written."
            )
        raise ValueError(text + BAR_HINT)

    def _candidates(
        self, moments: AugmentedMoments, of_all: bool, stages: Sequence[Stage] = ()
    ) -> tuple[list[Candidates], float | None]:
        """Each equation's continuum, `of_all` its variables or of its excluded instruments."""
        regression, found, bandwidth = self.regression, [], None
        for equation, (role, variables) in enumerate(
            zip(regression.roles, self.regression.variables)
        ):
            targets = stages[equation].targets if stages else None
            if role.endogenous and not of_all:
                candidates, bandwidth = excluded_continuum(regression, equation, targets)
            else:
                # A residual that is nonlinear in the response has no control to protect.
                continuum = variables.continuum if of_all or not moments.linear else None
                rows, basis = moments.maps[equation], moments.blocks[equation]
                candidates = Candidates.of(continuum, rows, basis, targets=targets)
            found.append(candidates)
        return found, bandwidth if len(found) == 1 else None

    def _optimal(self, maps: list[RowMap], at: Minimum) -> AugmentedMoments:
        """The moments of weighted least squares, linear or not."""
        regression, equations = self.regression, self.regression.equations
        mapped = equations.mapped(maps)
        if regression.instruments_are_exog and equations.linear and mapped.exog is not None:
            return AugmentedMoments(regression, mapped, maps, [orthonormal(mapped.exog)])
        if equations.instruments_are_slopes:
            columns = [regression.columns(role.instruments) for role in regression.roles]
        else:
            columns = list(equations.regressors(at.space, at.point).swapaxes(0, 1))
        return AugmentedMoments(regression, mapped, maps, list(map(mapped_basis, maps, columns)))

    def _least_squares(self, estimate: Minimum) -> Minimum:
        for _ in range(_LEAST_SQUARES_ROUNDS):
            before, estimate = estimate, self._fit(self._optimal(self.own.maps, estimate), estimate)
            moved = estimate.moments.mean(before.params) - estimate.moments.mean(estimate.params)
            if self.own.nobs * moved @ moved < _LEAST_SQUARES_TOL**2:
                break
        return estimate

    def _errors(self, estimate: Minimum) -> list[Array]:
        """Residuals with the variances of the errors, and NaN for rows that are fitted exactly."""
        moments, columns = estimate.moments, []
        assert isinstance(moments, AugmentedMoments)
        errors, working = (
            moments.equations.residuals(estimate.params).T,
            moments.equations.working(estimate.params),
        )
        for column, block, rows in zip(errors, moments.blocks, moments.maps):
            if working is not None:
                column, block = (
                    column / np.sqrt(working),
                    orthonormal(block * np.sqrt(working)[:, None]),
                )
            left = 1 - rows.leverage - leverages(block)
            left[left <= 1e-6] = np.nan
            columns.append(column / np.sqrt(left) / (1.0 if rows.scale is None else rows.scale))
        return columns

    def _reweighted(self, options: Options) -> _Reweighted:
        """Feasible GLS, if the regressors are exogenous and their variance is to be estimated."""
        pilot, equations, sampling = self.pilot, self.regression.equations, self.regression.rows
        one_step = options.rounds == 1 and options.method == "cgmm"
        known = equations.known_variance or isinstance(options.operator, Homoskedastic)
        if not self.exogenous or one_step or known or self.regression.quantile:
            return _Reweighted(pilot, [])
        errors = self._errors(pilot)
        responses = (
            equations.endog.T[[0] * len(errors)]
            if equations.endog.shape[1] != len(errors)
            else equations.endog.T
        )
        models = [
            VarianceModel(variables, column, response, sampling.weights, options.row_dependence)
            for variables, column, response in zip(self.regression.variables, errors, responses)
        ]
        penalties = tuple(model.penalty for model in models)
        fitted: list[Variances | None] = []
        for turn in range(_REWEIGHTING_ROUNDS * np.isfinite(penalties).any()):
            errors = self._errors(pilot) if turn else errors
            # What the round before made is let go first, since it may be large.
            pilot, fitted = replace(self.pilot, space=pilot.space, point=pilot.point), []
            fitted = [m.variances(errors.pop(0)) if m.penalty < np.inf else None for m in models]
            maps = [sampling.reweighted(1 / each.values) if each else sampling for each in fitted]
            pilot = self._fit(self._optimal(maps, pilot), pilot)
        return _Reweighted(pilot, fitted, penalties)

    def _stages(self, pilot: Minimum) -> list[Stage]:
        equations = self.own.equations
        sizes = np.sqrt(np.mean(equations.residuals(pilot.params) ** 2, axis=0))
        slopes = equations.regressors(pilot.space, pilot.point) * pilot.space.scale / sizes[:, None]
        return list(map(Stage.of, slopes.swapaxes(0, 1), self.own.blocks))

    def efficient(self, options: Options, whole: bool = False) -> Chosen:
        """With the weights of feasible GLS, or as much of the continuum as α lets through.

        It has the `whole` continuum if other α will be tried.
        """
        pilot, variances, penalties = self._reweighted(options)
        base = pilot.moments if self.exogenous else (self.classical or self.problem).moments
        assert isinstance(base, AugmentedMoments)
        alpha = options.alpha.value if isinstance(options.alpha, Relative) else options.alpha
        # The weights already make the best instruments of exogenous regressors.
        alpha = NO_CONTINUUM if alpha is None and self.exogenous else alpha
        moments, bandwidth = base, None
        if whole or alpha is None or alpha < NO_CONTINUUM:
            stages = self._stages(pilot) if alpha is None else []
            found, bandwidth = self._candidates(base, self.exogenous, stages)
            if alpha is None:
                lacking = max(self.free - self.own.size, 0)
                alpha = first_stage_alpha(stages, found, lacking, options.row_dependence)
            added, first = [], []
            for each in found:
                sizes = each.variances[
                    shares(each.variances, alpha) > (-1 if whole else _NEGLIGIBLE_SHARE)
                ]
                added.append(each.columns(len(sizes)) * np.sqrt(sizes))
                first.append(np.sqrt(shares(sizes, alpha) / sizes))
            moments = base.with_added(added, np.concatenate(first))
        self._check_identified(moments.size)
        if any(variances):
            moments = moments.reweighted_by(
                variances, pilot.space, pilot.point, _REWEIGHTING_ROUNDS
            )
        choices = {"variance_penalty": penalties, "bandwidth": bandwidth}
        return Chosen(self._problem(pilot, alpha, moments), choices)

    def _problem(self, pilot: Minimum, alpha: float, moments: Moments | None = None) -> Problem:
        rule = replace(self.problem.alpha, given=alpha)
        return replace(self.problem, moments=moments or pilot.moments, alpha=rule, pilot=pilot)
