"""Dynamic panels: the regularised jackknife, and Arellano-Bond and Blundell-Bond's GMM."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.data.specification import Specification
from sm_cgmm.gmm import diagnostics
from sm_cgmm.gmm.alpha import INSTRUMENTS
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Clustered
from sm_cgmm.gmm.influence import mean_influence
from sm_cgmm.gmm.linearization import Estimate, Linearization
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Choices, Options
from sm_cgmm.gmm.overidentification import (
    HypothesisTest,
    only_test,
    overidentification_tests,
    weighted_chi2,
)
from sm_cgmm.gmm.problem import Problem
from sm_cgmm.gmm.subject import Fit, Lines, Tests, UsualEstimate
from sm_cgmm.numerics import bases
from sm_cgmm.numerics.arrays import Array, cluster_sums, side_by_side, standard_errors
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Parameter
from sm_cgmm.numerics.scaling import orthonormal, partialled, whitener
from sm_cgmm.regression.design import Role
from sm_cgmm.regression.effects import RowMap, is_nested
from sm_cgmm.regression.equations import Equations, LinearEquations
from sm_cgmm.regression.history import PanelEquations, differences
from sm_cgmm.regression.jackknife import LeaveOutFit, LinearIV
from sm_cgmm.regression.leave_out import Instrumented
from sm_cgmm.regression.moments import AugmentedMoments, ConditionalMoments
from sm_cgmm.regression.specification import hansen_test
from sm_cgmm.regression.subject import RegressionSubject
from sm_cgmm.regression.weak_instruments import RobustInference

# Fuller's (1977) constants, of least mean squared error and of least bias. They pull towards least
# squares, which in levels is far off, so that the second serves there.
_FULLER, _IN_LEVELS = 4.0, 1.0
_TRANSFORMS = {"forward": "forward orthogonal deviations", "difference": "first differences"}


def _other_effects(spec: Specification) -> list[Array]:
    """The absorbed effects beside the unit's, once the model is known to be a dynamic panel."""
    sample = spec.data
    assert sample.panel is not None
    units, name = sample.panel.units, sample.panel.names[0]
    if spec.parameters or spec.link or sample.instrument_effects or len(sample.endog.names) > 1:
        raise ValueError(
            "history(...) needs one linear equation, with no link and no fe(...). For another "
            "model take differences yourself, and list lags as instruments."
        )
    if not (spec.augmented or isinstance(spec.basis, bases.Linear)):
        raise ValueError(
            f"history(...) makes its own continuum, so {spec.own_continuum or 'augment=False'} "
            "does not apply. Leave it out, or pass basis='linear' for the classical estimator."
        )
    others = [effect.codes for effect in sample.effects if not is_nested(units, effect.codes)]
    if not any(is_nested(e.codes, units) and is_nested(units, e.codes) for e in sample.effects):
        raise ValueError(f"history(...) removes each unit's effect, so pass absorb={name!r} too.")
    if sample.weights is not None and not is_nested(units, sample.weights):
        raise ValueError(
            f"The weight {sample.weights_name!r} varies within a {name}, but a dynamic panel "
            "weighs whole units. Use one weight for each, such as its first."
        )
    return others


class DynamicPanel(RegressionSubject):
    """Its `regression` is in levels, and its moments are those of the transformed equations."""

    keeps_choices = False

    def __init__(self, spec: Specification, equations: Equations, choices: Choices) -> None:
        sample, self.transform = spec.data, spec.transform or "forward"
        self.equations = PanelEquations(
            sample, self.transform, bool(spec.levels), _other_effects(spec)
        )
        if not (self.equations.count and self.equations.size):
            raise ValueError(
                f"The panel has too few dates for {', '.join(h.name for h in sample.histories)}: "
                "no unit has two usable rows and a lag that far back. With lag(y) a unit needs "
                "three dates in a row. Use a longer panel or nearer lags."
            )
        assert sample.exog is not None and sample.instrument is not None
        self.data = self.equations(np.c_[sample.endog.values, sample.exog.values])
        self.own = self.equations(sample.instrument.values)
        choices.settle("augment", lambda: spec.augmented)
        super().__init__(spec, equations, choices)
        self.may_be_robust = False

    def _own_moments(self) -> tuple[ConditionalMoments, Lines]:
        """The default's nearest lags stand for its moments until they are needed."""
        assert self.spec.data.panel is not None
        equations, (unit, time) = self.equations, self.spec.data.panel.names
        self.counts = {
            "units": len(np.unique(self.spec.data.panel.units[equations.origins])),
            "dates": len(np.unique(self.spec.data.panel.times)),
            "instruments": equations.size + self.own.shape[1] + equations.nuisance.shape[1],
        }
        lines = [
            (
                "Panel",
                f"{self.counts['units']} units ({unit}), {self.counts['dates']} dates ({time})",
            ),
            ("Equations", _TRANSFORMS[self.transform] + ", and levels" * equations.levels),
            ("Instruments", str(self.counts["instruments"])),
        ]
        if self.spec.augmented:
            return self._moments(self._basis(equations.classical(1)[0])), lines
        self._whole = self._basis(equations.classical()[0])
        return self._moments(self._whole), lines

    def _basis(self, lags: Array) -> Array:
        """Orthonormal columns that start with those of the nuisance."""
        return orthonormal(side_by_side([self.equations.nuisance, self.own, lags]))

    def _moments(self, basis: Array, whole: bool = False) -> ConditionalMoments:
        """With the other effects partialled out or, if `whole`, as further parameters."""
        nuisance, parameters = self.equations.nuisance, self._equations.parameters
        if whole:
            data = np.c_[self.data, nuisance]
            parameters += tuple(Parameter(f"effect {j}") for j in range(nuisance.shape[1]))
        else:
            data, basis = partialled(self.data, nuisance), basis[:, nuisance.shape[1] :]
        layout = np.c_[: len(parameters), np.zeros(len(parameters), dtype=int)]
        equations = LinearEquations(data[:, :1], data[:, 1:], parameters, layout)
        regression = replace(
            self.regression,
            equations=equations,
            conditioning=basis,
            names=[f"instrument {j}" for j in range(basis.shape[1])],
            roles=[Role(list(range(basis.shape[1])), [], self.regression.roles[0].endogenous)],
            rows=RowMap(),
            positions=self.regression.positions[self.equations.origins],
        )
        moments = ConditionalMoments(
            regression, equations, bases.Instruments(basis, regression.at, 0, True)
        )
        if self.transform == "forward" and not self.equations.levels:
            return moments
        # As in xtabond2, the first step suits errors in levels that are uncorrelated and alike.
        return moments.weighted_first(whitener(self.equations.matrix.T @ basis).T)

    @property
    def positions(self) -> Array:
        return self.regression.positions

    @property
    def finite(self) -> bool:
        return not self.spec.augmented

    def check_identified(self, free: int, hint: str = "") -> None:
        if (count := self.equations.size + self.own.shape[1]) < free:
            raise ValueError(
                f"The model is not identified: {free} parameters need as many instruments, and "
                f"these dates and lags give {count}. Use more lags, or a longer panel."
            )

    def completed(self, arguments: Mapping[str, Any], method: str) -> Mapping[str, Any]:
        """The weights and the errors are clustered, by unit unless the user says otherwise."""
        sample, kind = self.spec.data, str(arguments["cov_type"]).lower()
        allowed = ("auto", "robust", "cluster", "windmeijer", "matrix")
        if kind not in allowed or arguments["weights_method"] not in ("auto", "cluster"):
            raise ValueError(
                f"A dynamic panel is clustered by unit, so cov_type must be one of {allowed} and "
                f"weights_method 'cluster'; got {kind!r} and {arguments['weights_method']!r}."
            )
        if arguments.get("inv_weights") is not None:
            raise ValueError("inv_weights does not apply to history(...). Leave it out.")
        assert sample.panel is not None
        units = pd.Series(0, sample.index, name=sample.panel.names[0])
        units.iloc[sample.kept] = sample.panel.units
        keywords, wargs = (dict(arguments[name] or {}) for name in ("cov_kwds", "wargs"))
        groups = {"groups": keywords.get("groups", wargs.get("groups", units))}
        alpha, rounds = arguments["alpha"], arguments["maxiter"]
        if self.finite and not arguments.get("jackknife"):
            alpha = 0 if alpha == "auto" else alpha
            if method == "cgmm" and kind != "matrix" and kind != "windmeijer" and rounds in (1, 2):
                kind = "windmeijer" if rounds == 2 else "cluster"
                keywords = {"use_correction": False, **keywords}
        changes = {"weights_method": "cluster", "wargs": groups | wargs, "alpha": alpha}
        if kind != "matrix":
            changes |= {"cov_type": kind.replace("auto", "robust"), "cov_kwds": groups | keywords}
        return {**arguments, **changes}

    def jackknife(self, given: str | bool | None, options: Options) -> str | None:
        assert self.spec.data.panel is not None
        units = self.spec.data.panel.units[self.equations.origins]
        if not all(is_nested(units, groups) for groups in options.operator.ways):
            raise ValueError(
                "The clusters must hold whole units. Leave groups out, or use coarser ones."
            )
        default = self.spec.augmented and options.method == "cgmm" and self._is_linear_iv
        if given is None and default and not (options.covariance and options.covariance.windmeijer):
            given = "fuller"
        return super().jackknife(given, options)

    def left_out(self, options: Options) -> "PanelJackknife":
        equations, role = self.equations, self.regression.roles[0]
        if options.alpha == 0:
            nearest = equations.classical()[0]
            further = nearest[:, :0]
        else:
            nearest, further = equations.default()
        undamped = np.hstack([self.own, nearest])
        columns = Instrumented(equations.nuisance, undamped, further, equations.scale, [], [], None)
        endogenous = np.isin(np.arange(self.data.shape[1] - 1), role.endogenous)
        constant = _IN_LEVELS if equations.levels else _FULLER
        model = LinearIV(self.data[:, 0], self.data[:, 1:], endogenous, columns, constant)
        return PanelJackknife(self, options, model, options.jackknife or "fuller")

    @cached_property
    def _gmm(self) -> Problem:
        if self.finite:
            return self.problem
        nearest, further = self.equations.default()
        basis = self._basis(nearest)
        plain, further = self._moments(basis), partialled(further, basis)
        variances, axes = np.linalg.eigh(further.T @ further / len(further))
        further = further @ axes[:, variances > 1e-9][:, ::-1]
        moments = AugmentedMoments(
            plain.regression,
            plain.equations,
            (),
            [plain.instruments],
            [further],
            np.ones(further.shape[1]),
        )
        return Problem(moments, self.problem.starts, INSTRUMENTS)

    def fit(self, options: Options) -> Fit:
        return self.left_out(options).with_tests() if options.jackknife else self._by_gmm(options)

    def _by_gmm(self, options: Options) -> Fit:
        return self.inferred(self._gmm.solve(options), options)

    def inferred(self, found: Minimum, options: Options) -> Fit:
        linear = whole = Linearization(found, options.covariance)
        if (count := self.equations.nuisance.shape[1]) and self.finite and options.method == "cgmm":
            # Other software estimates the effects, and partialling them out is not quite the same.
            held = options.restrictions
            held = held and (np.pad(held[0], [(0, 0), (0, count)]), held[1])
            problem = Problem(
                self._moments(self._whole, True), [np.zeros(len(found.params) + count)]
            )
            padded = replace(options, restrictions=held, start=None)
            whole = Linearization(problem.solve(padded), options.covariance)
        return PanelGMM(self, options, linear, whole)

    def final_moments(self, found: Callable[[], Minimum]) -> Moments:
        return self._gmm.moments

    def classical_fit(self, options: Options) -> "PanelGMM":
        """Two steps on all the instruments, with Windmeijer's errors."""
        spec = replace(self.spec, augment=None, basis=bases.Linear())
        clusters = replace(options.operator, name="windmeijer", windmeijer=True)
        plain = Options(options.operator, clusters, alpha=0.0, restrictions=options.restrictions)
        fit = DynamicPanel(spec, self._equations, Choices()).fit(plain)
        assert isinstance(fit, PanelGMM)
        return fit

    def levels_test(self, params: Array, operator: Clustered) -> HypothesisTest:
        """Hansen's J less that without the moments in levels, with one covariance at `params`.

        The default takes two lags and pools the dates, so that the moments are few.
        """
        nuisance, (lags, extra) = (
            self.equations.nuisance,
            self.equations.classical(None if self.finite else 2),
        )
        data, known = (
            np.c_[self.data, nuisance],
            self._basis(lags[:, : lags.shape[1] - extra]).shape[1],
        )
        basis, errors = self._basis(lags), data[:, : len(params) + 1] @ np.r_[1.0, -params]
        if len(params) + 1 < data.shape[1]:
            errors = partialled(errors, nuisance)
        sums = cluster_sums(lambda rows: basis[rows] * errors[rows, None], operator.groups)

        def criterion(count: int) -> float:
            means = whitener(sums[:, :count]).T @ (basis[:, :count].T @ data)
            left = (
                means[:, 0]
                - means[:, 1:] @ np.linalg.lstsq(means[:, 1:], means[:, 0], rcond=None)[0]
            )
            return left @ left / len(sums)

        freedom = basis.shape[1] - max(known, data.shape[1] - 1)
        statistic = max(criterion(basis.shape[1]) - criterion(known), 0.0)
        null = "the moments of the equations in levels hold"
        test = weighted_chi2("Difference-in-Hansen test", statistic, np.ones(max(freedom, 0)), null)
        few = f"{len(sums)} units are too few to test the levels on {basis.shape[1]} instruments"
        return test if len(sums) > basis.shape[1] else replace(test, pvalue=np.nan, reason=few)


class _OfPanel(Fit):
    """What both kinds of fit add. `_whole` may have the effects as further parameters."""

    subject: DynamicPanel
    _whole: Estimate

    def _sandwich_rows(self) -> Array:
        return self._whole.rows

    def serial_test(self, order: int) -> HypothesisTest:
        """Arellano and Bond's (1991) equation 8, on the residuals in first differences."""
        subject, sample, whole = self.subject, self.subject.spec.data, self._whole
        assert sample.panel is not None and sample.exog is not None
        equations, count = subject.equations, len(self.params)
        matrix, origins = differences(sample.panel.units, sample.panel.times)
        scale, groups = np.zeros(len(sample.kept)), np.zeros(len(sample.kept), dtype=int)
        scale[equations.origins], groups[equations.origins] = (
            equations.scale,
            whole.dependence.ways[0],
        )
        data = scale[origins, None] * (matrix @ np.c_[sample.endog.values, sample.exog.values])
        dummies = scale[origins, None] * (matrix @ equations.dummies)
        if len(whole.params) > count:
            turn = np.linalg.lstsq(equations(equations.dummies), equations.nuisance, rcond=None)[0]
            data = np.c_[data, dummies @ turn]
        elif len(origins):
            data = partialled(data, orthonormal(dummies))
        errors, name = data @ np.r_[1.0, -whole.params], f"Arellano-Bond test for AR({order})"
        null = f"the differenced errors have no correlation of order {order}"
        panel = sample.panel._replace(
            units=sample.panel.units[origins], times=sample.panel.times[origins]
        )
        if not len(origins) or (earlier := panel.earlier(order)).max() < 0:
            reason = f"no unit has differences {order} dates apart"
            return HypothesisTest(name, np.nan, np.nan, 0.0, "none", null, reason)
        lagged, rows = np.append(errors, 0)[earlier], self._sandwich_rows()
        pulls = cluster_sums(rows.__getitem__, whole.dependence.ways[0]) / len(rows)
        sums, slope = (
            np.bincount(groups[origins], lagged * errors, len(pulls)),
            lagged @ data[:, 1:],
        )
        variance = sums @ sums - 2 * sums @ pulls @ slope + slope @ whole.covariance @ slope
        score = float(sums.sum() / np.sqrt(variance))
        return HypothesisTest(
            name, score, float(2 * special.ndtr(-abs(score))), 1.0, "N(0, 1)", null
        )

    def _panel_tests(self, first: Array) -> Tests:
        tests = {f"ar{order}": self.serial_test(order) for order in (1, 2)}
        if self.subject.equations.levels:
            assert isinstance(self.options.operator, Clustered)
            tests["levels"] = self.subject.levels_test(first, self.options.operator)
        return tests

    def _panel_facts(self) -> dict[str, Any]:
        equations = self.subject.equations
        return self.subject.regression.facts(self.params) | {
            "nobs": len(equations.origins) - equations.count * equations.levels,
            "absorbed": equations.nuisance.shape[1],
            "counts": self.subject.counts,
            "left_out": None,
        }

    def _panel_doubts(self) -> list[Note]:
        meanings = {
            "ar2": "The differenced errors are correlated at order 2 ({}), so the errors in levels "
            "are serially correlated and the nearest lags are no valid instruments. Add a lag of "
            "the response, or start each history one lag later.",
            "levels": "The moments in levels are rejected ({}): the units may not yet be near "
            "their long-run means. Leave levels=True out.",
        }
        return [
            Note(text.format(diagnostics.shown(pvalue)), EstimationWarning)
            for key, text in meanings.items()
            if key in self.tests
            and (pvalue := self.tests[key].pvalue) < diagnostics.REJECTION_LEVEL
        ]

    def compared(self) -> UsualEstimate:
        usual = self.subject.classical_fit(self.options)
        ours, theirs = (each._whole.rows[:, : len(self.params)] for each in (self, usual))
        gap = Estimate(self.params, ours - theirs, self._whole.dependence)
        errors = (standard_errors(each.covariance) for each in (usual, gap))
        name = "Blundell-Bond" if self.subject.equations.levels else "Arellano-Bond"
        return UsualEstimate(name, usual.params, *errors)


class PanelJackknife(_OfPanel, LeaveOutFit):
    def __init__(self, *arguments: Any) -> None:
        LeaveOutFit.__init__(self, *arguments)
        assert self.estimate is not None
        self._whole = self.estimate

    def with_tests(self) -> "PanelJackknife":
        self.tests |= self._panel_tests(self.params)
        return self

    def facts(self) -> dict[str, Any]:
        return {"first_stage": self.first_stage, **self._panel_facts()}

    def weak_notes(self, names: list[str]) -> list[Note]:
        more = " Lags are weak instruments for a series that is near a unit root"
        more += "." if self.subject.equations.levels else "; a model with levels=True may help."
        return [note._replace(text=note.text + more) for note in super().weak_notes(names)]

    def doubts(self, names: list[str], bse: Array) -> list[Note]:
        return [*super().doubts(names, bse), *self._panel_doubts()]


class PanelGMM(_OfPanel):
    """The strength of the instruments and the tests for weak ones are the jackknife's."""

    def __init__(
        self, subject: DynamicPanel, options: Options, linear: Linearization, whole: Linearization
    ) -> None:
        tests, count = overidentification_tests(whole), len(linear.params)
        if subject.finite:
            tests["hansen"] = hansen_test(whole)
            tests |= only_test(tests["hansen"]) if options.method == "cgmm" else {}
        super().__init__(subject, subject._gmm, options, linear, tests)
        rows, self._linear = whole.influence @ whole.derivative.T, whole
        self._whole = Estimate(whole.params, rows, options.operator, 0.0, whole.covariance)
        shown = whole.params[:count], rows[:, :count], options.operator
        self.estimate = Estimate(*shown, 0.0, whole.covariance[:count, :count])
        self.tests |= self._panel_tests((whole.minimum.before or whole.minimum).params)

    def _sandwich_rows(self) -> Array:
        return mean_influence(self._linear.minimum, self._linear.scores) @ self._linear.derivative.T

    @cached_property
    def _jackknife(self) -> PanelJackknife:
        return self.subject.left_out(replace(self.options, alpha=None, jackknife=None))

    @property
    def first_stage(self) -> dict[str, dict[str, float]]:
        return self._jackknife.first_stage if self.subject.regression.roles[0].endogenous else {}

    def robust_inference(self, involved: Array) -> RobustInference:
        return self._jackknife.robust_inference(involved)

    def endogeneity_test(self) -> HypothesisTest:
        return self._jackknife.endogeneity_test()

    def facts(self) -> dict[str, Any]:
        objective = self._linear.minimum.value if self.options.method == "cgmm" else self.objective
        return {"first_stage": self.first_stage, "objective": objective, **self._panel_facts()}

    def doubts(self, names: list[str], bse: Array) -> list[Note]:
        counts, meaning = self.subject.counts, "Some lags may not be valid instruments."
        notes = self._jackknife.weak_notes(names) if self.first_stage else []
        if self.subject.finite and counts["instruments"] > counts["units"]:
            text = (
                f"There are more instruments ({counts['instruments']}) than units "
                f"({counts['units']}), which biases the estimates and blunts Hansen's test. Leave "
                "basis='linear' out for the jackknife, or use fewer lags or collapse=True."
            )
            notes.append(Note(text, EstimationWarning))
        return [*notes, *diagnostics.rejection(self.tests, None, meaning), *self._panel_doubts()]
