"""The fit of a regression, from its data to what the results report."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sm_cgmm.data import dates
from sm_cgmm.data.sample import with_dummies
from sm_cgmm.data.specification import Specification
from sm_cgmm.gmm import diagnostics
from sm_cgmm.gmm.alpha import INSTRUMENTS, NO_CONTINUUM, augmented_grid
from sm_cgmm.gmm.bandwidth import are_correlated, with_lags
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Clustered, Homoskedastic, Independent
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.moments import Kronecker, Moments
from sm_cgmm.gmm.options import Choices, Options, Settings, build_instruments
from sm_cgmm.gmm.overidentification import (
    HypothesisTest,
    no_tests,
    only_test,
    overidentification_tests,
    own_tests,
)
from sm_cgmm.gmm.problem import Problem
from sm_cgmm.gmm.subject import Fit, Lines, Subject, Tests
from sm_cgmm.numerics import bases, checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.bases import Instruments, principal_axes
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.regularization import Spectrum
from sm_cgmm.regression.correlated_rows import correlated_scores, few_clusters
from sm_cgmm.regression.design import Regression, mapped_basis
from sm_cgmm.regression.efficient import BAR_HINT, Augmenter
from sm_cgmm.regression.equations import Equations
from sm_cgmm.regression.first_stage import endogeneity, first_stages
from sm_cgmm.regression.guard import Guard, Standing
from sm_cgmm.regression.jackknife import LeaveOutFit, LinearIV
from sm_cgmm.regression.moments import AugmentedMoments, ConditionalMoments
from sm_cgmm.regression.quantiles import QuantileEquations, quantile_notes
from sm_cgmm.regression.reading import (
    lagged_response_notes,
    read_equations,
    read_regression,
    summary_lines,
    two_part_notes,
)
from sm_cgmm.regression.specification import fit_misfit, hansen_test
from sm_cgmm.regression.spectral import SpectralRegression
from sm_cgmm.regression.weak_instruments import RobustInference, weak_instrument_notes

# The kernel must have room for this many columns beyond the coefficients.
_SPARE_RANK = 40
# With fewer clusters for each classical moment, the inverse of their covariance is mostly noise.
_CLUSTERS_PER_MOMENT = 2
_FEW_RESTRICTIONS = 3
# The entries of the dummies of `fe`, for the estimators that must build them.
_MOST_DUMMIES = 2 * 10**7
#: Of a default system. Its time grows with the cube of their number, and is minutes at this one.
MOST_EQUATIONS = 400


def regression_subject(spec: Specification, choices: Choices) -> Subject:
    equations, basis = read_equations(spec), spec.basis
    if isinstance(basis, bases.Spectral):
        spec.refuse("basis='spectral'", "measure")
        dates.check_order(spec.data, "basis='spectral'")
        return SpectralRegression(equations, basis.maxlag, spec.data.kept, choices)
    if isinstance(basis, bases.Linear | bases.Constant):
        spec.refuse(f"basis={basis._name!r}, which has no frequencies", "measure")
    if spec.augmented:
        _check_system(equations)
    return (DefaultRegression if spec.augmented else RegressionSubject)(spec, equations, choices)


def _check_system(equations: Equations) -> None:
    """A default fit takes the derivative of every residual in all the parameters."""
    (nobs, count), width = equations.shape, len(equations.parameters)
    remedy = "Fit the equations in smaller groups, or pass basis='linear' for classical GMM."
    # Many equations that share a few parameters, as the returns of assets do, cost little.
    if min(count, width) > MOST_EQUATIONS:
        raise ValueError(
            f"The system has {count:,} equations and {width:,} parameters, and the limit is "
            f"{MOST_EQUATIONS} equations with parameters of their own, because the time of a "
            f"default fit grows with the cube of their number. {remedy}"
        )
    if count > 1:
        what = f"The derivative of {count} equations in {width} parameters and {nobs:,} rows"
        checks.check_fits_in_memory(what, nobs * count * width, 2, remedy)


def _instruments(
    spec: Specification, regression: Regression, places: list[int], choices: Choices
) -> Instruments:
    basis, values = spec.basis or bases.Exponential(), regression.columns(places)
    needed = len(regression.equations.parameters) // len(regression.roles) + _SPARE_RANK
    if basis == bases.Exponential() and needed > regression.basis.max_rank + _SPARE_RANK:
        basis = bases.Exponential(max_rank=min(needed, checks.MAX_FEATURES))
    built = build_instruments(basis, values, spec.measure, choices)
    rows = regression.rows
    if rows.scale is None and not rows.effects:
        return built
    if isinstance(basis, bases.Linear):
        return replace(built, matrix=mapped_basis(rows, values))
    matrix = rows(built.matrix)
    return replace(built, matrix=matrix @ principal_axes(matrix, 1e-12))


class RegressionSubject(Subject):
    """The papers' estimator: a basis of all the conditioning variables, and nothing else."""

    def __init__(
        self,
        spec: Specification,
        equations: Equations,
        choices: Choices,
        restrictions: tuple[Array, Array] | None = None,
    ) -> None:
        self.spec, self._equations, self._choices = spec, equations, choices
        self.regression = regression = read_regression(spec, equations, restrictions)
        moments, lines = self._own_moments()
        super().__init__(
            Problem(moments, [regression.equations.start], INSTRUMENTS),
            choices.frozen(),
            [*summary_lines(spec, regression), *lines],
            [*lagged_response_notes(regression, spec.data), *two_part_notes(spec, regression)],
        )
        self.predictor = regression.means
        # The matrix formula ignores absorbed effects.
        self.may_be_robust = spec.augmented or bool(regression.rows.effects)

    def _own_moments(self) -> tuple[ConditionalMoments, Lines]:
        spec, regression, owners = self.spec, self.regression, None
        sets = [role.instruments for role in regression.roles]
        if all(places == sets[0] for places in sets):
            built = _instruments(spec, regression, sets[0], self._choices)
        else:
            parts = [_instruments(spec, regression, places, Choices()) for places in sets]
            owners = np.repeat(range(len(parts)), [part.matrix.shape[1] for part in parts])
            matrix, error = np.hstack([part.matrix for part in parts]), max(p.error for p in parts)
            built = Instruments(matrix, regression.at, regression.dimension, parts[0].finite, error)
        lines = [("Basis", (spec.basis or bases.Exponential())._name)]
        if spec.measure is not None:
            lines.append(("Measure", repr(spec.measure)))
        if built.error >= 1e-4:
            lines.append(("Kernel", f"rank {built.matrix.shape[1]}, {built.error:.2%} left out"))
        return ConditionalMoments(regression, regression.mapped, built, owners), lines

    def under(self, options: Options) -> Self:
        """A link with effects is linearised at the estimate, so held parameters change it."""
        if options.restrictions is None or not (self.spec.link and self.regression.rows.effects):
            return self
        subject = type(self)(self.spec, self._equations, self._choices, options.restrictions)
        subject.notes = self.notes
        return subject

    def check_identified(self, free: int, hint: str = "") -> None:
        if not self.spec.data.instrument_effects:
            super().check_identified(free, BAR_HINT * bool(self.regression.endogenous))

    @property
    def finite(self) -> bool:
        only_levels = self.spec.data.instrument_effects and not self.regression.roles[0].excluded
        return self.moments.finite or bool(only_levels and self.spec.augmented)

    @property
    def _is_linear_iv(self) -> bool:
        spec, regression = self.spec, self.regression
        plain = spec.augmented or isinstance(spec.basis, bases.Linear)
        single = regression.equations.linear and len(regression.roles) == 1
        single = single and not (spec.link or spec.quantile)
        return bool(plain and single and regression.roles[0].endogenous and not spec.bounds)

    def jackknife(self, given: str | bool | None, options: Options) -> str | None:
        if not self._is_linear_iv or options.method != "cgmm":
            return super().jackknife(given, options)
        weighted = options.first_root is not None or isinstance(options.operator, Homoskedastic)
        if given is None and self.spec.augmented and not weighted:
            given = "ujive" if self.spec.data.instrument_effects else None
        dependence = options.row_dependence or options.covariance
        if given and (weighted or dependence and type(dependence) not in (Independent, Clustered)):
            raise ValueError(
                f"jackknife={given!r} leaves out rows, or clusters of one kind, that are "
                "independent of the others, and has its own weights and errors. Use the default "
                "cov_type or 'cluster' with one column of groups, or else jackknife=False."
            )
        return str(given) if given else None

    def left_out(self, options: Options) -> LeaveOutFit:
        """The jackknife, or else 2SLS or LIML, with no dummies built for `fe`."""
        sample, method = self.spec.data, options.jackknife
        if method and not options.row_dependence and self.regression.panel_units is not None:
            assert sample.panel is not None
            units = Clustered(
                groups=sample.panel.units, label=sample.panel.names[0], correction=True
            )
            options = replace(options, covariance=units)
        levels = [effect.codes for effect in sample.instrument_effects]
        damps = method is not None and options.alpha != 0
        model = LinearIV.of(self.regression, levels, damps and self.spec.augmented, damps)
        return LeaveOutFit(
            self, options, model, method or {"cue": "liml"}.get(options.method, "2sls")
        )

    @cached_property
    def spelled_out(self) -> "RegressionSubject":
        """The same with a dummy for each level of `fe`, for what needs the moments themselves."""
        sample = self.spec.data
        if not sample.instrument_effects:
            return self
        count = sum(len(effect.levels) for effect in sample.instrument_effects)
        if count * len(sample.kept) > _MOST_DUMMIES or count > checks.MAX_FEATURES // 2:
            raise ValueError(
                f"This needs a dummy for each of the {count:,} levels of fe(...) in "
                f"{len(sample.kept):,} rows, which is too many to build. With so many, a linear "
                "model has CGMM's jackknife, 2SLS by fit(maxiter=1, jackknife=False), and LIML by "
                "CCUE with weights_method='iid'."
            )
        spec = replace(self.spec, sample=with_dummies(sample))
        return type(self)(spec, self._equations, self._choices)

    def fit(self, options: Options) -> Fit:
        if options.jackknife:
            return self.left_out(options)
        if self.spec.data.instrument_effects and self._is_linear_iv and options.first_root is None:
            constant = isinstance(options.operator, Homoskedastic) and not options.alpha
            # A bandwidth is chosen from the moments.
            lags = getattr(options.row_dependence, "maxlag", 0) is None
            if not lags and (constant or (options.method == "cgmm" and options.rounds == 1)):
                return self.left_out(options)
        return self.spelled_out._by_gmm(options)

    def _by_gmm(self, options: Options) -> Fit:
        subject = self.under(options)
        return subject.inferred(subject.problem.solve(options), options)

    def fit_for_tuning(self, options: Options) -> Fit:
        if options.jackknife:
            raise ValueError(
                "The jackknife chooses alpha by cross-validation, and these rules are for GMM. "
                "Leave alpha out or give a number, or pass jackknife=False."
            )
        return self.spelled_out._for_tuning(options)

    def _for_tuning(self, options: Options) -> Fit:
        return self._by_gmm(options)

    def final_moments(self, found: Callable[[], Minimum]) -> Moments:
        return found().moments if self.spec.quantile else self.spelled_out.moments

    def fit_again(self, options: Options, settings: Settings, params: Array, bse: Array) -> Fit:
        if not self.keeps_choices or options.jackknife or self.spec.data.instrument_effects:
            return self.fit(options)
        return Subject.fit_again(self.under(options), options, settings, params, bse)

    def inferred(self, found: Minimum, options: Options) -> Fit:
        linear = Linearization(found, None if options.automatic else options.covariance)
        tests = overidentification_tests(linear)
        if found.moments.finite:
            tests = {"hansen": hansen_test(linear), **tests}
        if _is_two_stage(linear) and options.first_root is None:
            tests |= only_test(tests["hansen"])
        if options.automatic and options.covariance is not None:
            linear = linear.under(options.covariance)
        return RegressionFit(self, self.problem, options, linear, tests)

    def classical(self, options: Options) -> Minimum | None:
        """By CGMM on the user's instruments; None if they are too few."""
        spec = replace(self.spelled_out.spec, augment=None, basis=None, measure=None)
        subject = DefaultRegression(spec, self._equations, Choices())
        subject, options = subject.prepared(replace(options, method="cgmm", alpha=None))
        problem = Augmenter(subject.problem, options).classical
        return problem.solve(options) if problem else None


class DefaultRegression(RegressionSubject):
    """The user's own moments, with what the continuum adds to them under the guard."""

    keeps_choices = False

    def _own_moments(self) -> tuple[ConditionalMoments, Lines]:
        regression = self.regression
        self._choices.settle("augment", lambda: True)
        return AugmentedMoments(regression, regression.mapped, (), regression.bases), []

    def check_identified(self, free: int, hint: str = "") -> None:
        """The continuum may yet identify the model."""

    def prepared(self, options: Options) -> tuple[Self, Options]:
        """Clusters that are too few to weigh the moments are kept for the covariance alone."""
        subject, operator, size = self.under(options), options.operator, self.moments.size
        if not isinstance(operator, Clustered) or operator.count >= _CLUSTERS_PER_MOMENT * size:
            return subject, options
        text = (
            f"{operator.count} clusters are too few to weigh {size} moments, so the weights treat "
            "the rows as independent. The standard errors and tests are clustered."
        )
        subject = copy.copy(subject)
        subject.notes = [*subject.notes, Note(text)]
        covariance = options.covariance or replace(operator, corrected=True, correction=True)
        return subject, replace(
            options, operator=Independent(), covariance=covariance, automatic=False
        )

    def _needs_lags(self, usual: Linearization, options: Options) -> bool:
        if not options.automatic or options.row_dependence or self.regression.units is not None:
            return False
        return are_correlated(usual.influence) and dates.is_dated(self.spec.data)

    def _by_gmm(self, options: Options) -> Fit:
        if options.first_root is not None:
            spec = replace(self.spec, augment=None, basis=bases.Linear())
            return RegressionSubject(spec, self._equations, Choices()).fit(options)
        self, options = self.prepared(options)
        augmenter, given, reason = Augmenter(self.problem, options), options, None
        classical = augmenter.classical
        usual = _by_cgmm(classical, options) if classical else None
        if usual and (usual.minimum.failure or usual.projection.null.size):
            classical = usual = None
        if usual and options.covariance and self._needs_lags(usual, options):
            lags = replace(with_lags(options.covariance, self.moments.dates), leverage=0.0)
            usual, reason = usual.under(lags), "the scores are serially correlated (HAC)"
            options = replace(options, covariance=usual.dependence)
        problem, choices = augmenter.efficient(options)
        del augmenter

        adds_nothing = classical is not None and problem.moments is classical.moments
        linear = usual if usual and adds_nothing else _by_cgmm(problem, options)
        guard = Guard(linear, usual) if usual else None
        if classical and guard and options.guard and not adds_nothing:
            guard = guard.tested(self.regression.guarded)
            problem, linear = problem if guard.share >= 0.5 else classical, guard.leading
        if options.method != "cgmm":
            linear = Linearization(problem.finished(linear.minimum, options), options.covariance)
            guard = guard and guard.followed_by(linear)
        fit = DefaultFit(
            self, problem, given, linear, _tests(linear, usual, options), guard, choices
        )
        fit.reason = reason
        return fit

    def _for_tuning(self, options: Options) -> Fit:
        subject, options = self.prepared(options)
        problem, choices = Augmenter(subject.problem, options).efficient(options, whole=True)
        linear = Linearization(problem.solve(options), options.covariance)
        return DefaultFit(subject, problem, options, linear, no_tests(), None, choices)

    def final_moments(self, found: Callable[[], Minimum]) -> Moments:
        return found().moments


def _is_two_stage(linear: Linearization) -> bool:
    """Whether it is 2SLS, 3SLS or LIML, whose criterion is not the statistic that users know."""
    found = linear.minimum
    if found.weights is None:
        return isinstance(found.moments, ConditionalMoments) and found.moments.as_listed
    constant = isinstance(found.operator, Homoskedastic)
    return constant and found.is_classical and linear.trusts_weights


def _by_cgmm(problem: Problem, options: Options) -> Linearization:
    """The CGMM fit, from which the other estimators start."""
    own = replace(options.for_cgmm, method="cgmm", alpha=problem.alpha.given)
    return Linearization(problem.solve(own), options.covariance)


def _tests(linear: Linearization, usual: Linearization | None, options: Options) -> Tests:
    """Hansen's test of the user's instruments, and those of all the moments."""
    misfit, hansen = fit_misfit(linear), hansen_test(usual)
    if hansen.reason is None and not misfit.has_continuum:
        tilted = overidentification_tests(linear) if options.method != "cgmm" else {}
        return {"hansen": hansen, **tilted, **only_test(hansen)}
    whole = misfit.parts.get(())
    return {"hansen": hansen, **own_tests(whole, misfit.tilting, linear, options.method)}


class RegressionFit(Fit):
    """With the first stage, the tests of the instruments, and the measures of fit."""

    subject: RegressionSubject

    @property
    def regression(self) -> Regression:
        return self.subject.regression

    @property
    def continuum_alpha(self) -> float:
        """How far the fit took in the continuum of the excluded instruments."""
        moments, given = self.minimum.moments, self.problem.alpha.given
        if given is not None:
            return given
        return NO_CONTINUUM if moments.finite else INSTRUMENTS.start(False, moments.nobs)

    @cached_property
    def first_stage(self) -> dict[str, dict[str, float]]:
        return first_stages(self.regression, self.linear, self.continuum_alpha)

    def endogeneity_test(self) -> HypothesisTest:
        return endogeneity(self.regression, self.linear, self.continuum_alpha)

    def robust_inference(self, involved: Array) -> RobustInference:
        """For hypotheses on the parameters that are `involved`."""
        return RobustInference.of(self.regression, self, involved)

    def without_bias(self, names: list[str]) -> str:
        """A sentence with the jackknife estimates, if there are instruments enough for a bias."""
        # The bias of 2SLS is in proportion to the overidentifying restrictions less one.
        if self.subject.moments.size - len(self.minimum.point) > _FEW_RESTRICTIONS:
            with suppress(ValueError, np.linalg.LinAlgError):
                options = replace(self.options, method="cgmm", alpha=None)
                options = replace(options, jackknife=self.subject.jackknife("ujive", options))
                return self.subject.left_out(options).other_estimates(names)
        return ""

    def facts(self) -> dict[str, Any]:
        return {"first_stage": self.first_stage, **self.regression.facts(self.params)}

    @property
    def _smoothed(self) -> QuantileEquations | None:
        moments = self.minimum.moments
        return moments.smoothed if isinstance(moments, ConditionalMoments) else None

    def choices(self) -> dict[str, Any]:
        return {"quantile_bandwidth": self._smoothed.bandwidth} if self._smoothed else {}

    def lines(self, names: list[str], bse: Array) -> Lines:
        if not (smoothed := self._smoothed):
            return []
        return [("Quantile", f"{smoothed.quantile:g}, with bandwidth {smoothed.bandwidth:.3g}")]

    def _pulls(self, shown: Array) -> Array:
        """The weight of each residual in these coefficients."""
        linear, products = self.linear, self.minimum.moments.products
        assert isinstance(products, Kronecker)
        return products.pulls((linear.derivative[shown] @ linear.scores).T).reshape(-1, len(shown))

    def few_clusters(self, names: list[str], bse: Array) -> list[Note]:
        shown = np.flatnonzero(self.regression.coefficients & (bse > 0))
        if not (len(shown) and isinstance(self.minimum.moments.products, Kronecker)):
            return super().few_clusters(names, bse)
        ways = (self.linear.dependence or self.minimum.operator).ways
        return few_clusters(self._pulls(shown), ways, names, shown)

    def doubts(self, names: list[str], bse: Array) -> list[Note]:
        notes, shown = [], np.flatnonzero(bse > 0)
        if self._smoothed and len(shown):
            own = [names[place] for place in shown]
            notes = quantile_notes(self._smoothed, self.params, self._pulls(shown), own)
        return [
            *notes,
            *correlated_scores(self.linear, self.regression),
            *weak_instrument_notes(self, names, bse),
        ]

    def classical(self) -> tuple[str, Minimum]:
        found = self.subject.classical(replace(self.options, rounds=1))
        if found is None:
            raise ValueError(
                "There is no classical estimate to compare with: the instruments as listed are "
                "fewer than the parameters, and only the continuum identifies the model."
            )
        return self.regression.classical_name, found


class DefaultFit(RegressionFit):
    """There is no `guard` where the user's instruments alone do not identify the model."""

    def __init__(self, *arguments: Any) -> None:
        *usual, self.guard, self._choices = arguments
        super().__init__(*usual)
        self.estimate = self.guard.average if self.guard else None

    def choices(self) -> dict[str, Any]:
        share = self.guard.share if self.guard else 1.0
        return {**super().choices(), **self._choices, "share": share}

    def _standing(self, names: list[str], bse: Array) -> Standing:
        usual, name = self.guard.classical.minimum, self.regression.classical_name
        if usual.weights is not None and usual.moments.size > len(usual.point):
            name = "two-step GMM" if usual.rounds == 2 else "iterated GMM"
        shown = self.regression.coefficients & (bse > 0)
        return Standing(self.guard, name, names, self.params, bse, shown)

    def lines(self, names: list[str], bse: Array) -> Lines:
        moments, penalties = self.minimum.moments, self._choices["variance_penalty"]
        lines = super().lines(names, bse)
        if penalties is not None and self.choices()["share"] >= 0.5:
            fitted = np.isfinite(penalties).any()
            lines.append(("Variance model", "fitted, for feasible GLS" if fitted else "constant"))
        assert moments.classical is not None
        text = f"{moments.classical.size} classical"
        if moments.size > moments.classical.size:
            source = "excluded instruments" if self.regression.endogenous else "regressors"
            text += f", and a continuum of the {source}"
        return [
            *lines,
            ("Moments", text),
            *([self._standing(names, bse).line] if self.guard else []),
        ]

    def doubts(self, names: list[str], bse: Array) -> list[Note]:
        meaning = (
            f"The conditional {'quantile' if self._smoothed else 'mean'} is not of the form "
            "written, so the estimates describe an approximation to it."
        )
        if self.regression.endogenous:
            meaning = (
                "Either an instrument is invalid, which biases the estimates, or the equation "
                "lacks a term, or effects vary and the estimates are a weighted average. A missing "
                "term in a control does no harm if the instruments are linear in the controls."
            )
        meaning += " specification_test() shows in which variable it fails."
        unguarded = (
            "The instruments as listed do not identify the model, so the estimate rests on the "
            "continuum: on curved functions of them, which must be valid instruments too."
        )
        return [
            *super().doubts(names, bse),
            *diagnostics.rejection(self.tests, self.linear, meaning),
            *(self._standing(names, bse).notes if self.guard else [Note(unguarded)]),
        ]

    def alpha_grid(self, spectrum: Spectrum) -> Array:
        assert self.minimum.weights is not None
        return augmented_grid(self.minimum.weights.alpha)

    def along_alpha(self, first: Minimum, spectrum: Spectrum, relative: Array) -> Iterator[Fit]:
        """The first step depends on α, so each is a fit of its own."""
        options = replace(self.options, operator=self.minimum.operator)
        return (self.subject.fit(replace(options, alpha=share)) for share in relative)

    def evidence(self, parametric: bool) -> None:
        return None

    def resampled_pvalue(self, groups: Array, nrep: int, rng: np.random.Generator) -> float:
        return fit_misfit(self.linear).resampled_pvalue(groups, nrep, rng)
