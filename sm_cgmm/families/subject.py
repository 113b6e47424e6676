"""The fit of a family, from its data to what the results report."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.data import dates
from sm_cgmm.data.columns import Block
from sm_cgmm.data.specification import Specification, refuse_collinear, refuse_constant
from sm_cgmm.families.base import Family
from sm_cgmm.families.laws.base import Distribution
from sm_cgmm.families.likelihood import LikelihoodMoments, WithScores
from sm_cgmm.families.maximum import LikelihoodProblem
from sm_cgmm.families.moments import FamilyMoments, Request, continuum_of
from sm_cgmm.families.processes.affine import AffineProcess
from sm_cgmm.families.processes.base import Process
from sm_cgmm.families.processes.camle import ApproximateScores, RootProblem
from sm_cgmm.families.processes.classical import AugmentedTransitions, augmented_transitions
from sm_cgmm.families.processes.regression import LocationRegression
from sm_cgmm.families.scoring import AS_LIKELY, FamilyProblem
from sm_cgmm.gmm import diagnostics
from sm_cgmm.gmm.alpha import NO_CONTINUUM
from sm_cgmm.gmm.bandwidth import needed_maxlag, with_lags
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Dependence, Implied
from sm_cgmm.gmm.influence import mean_influence
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Choices, Options
from sm_cgmm.gmm.overidentification import (
    Contrast,
    no_tests,
    overidentification_tests,
    own_tests,
    pivot,
)
from sm_cgmm.gmm.subject import Fit, Lines, Subject, Tests
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.regularization import Relative

# A parameter that ends so many times its start may have run away.
_FAR = 100.0


def _checked_family(spec: Specification, scores: bool) -> Family:
    """That of the model, or the regression whose errors it describes."""
    family, endog, exog = spec.family, spec.data.endog, spec.data.exog
    if family is None:
        raise ValueError(
            "CAMLE needs family=, such as families.CIR(dt=1/12). For moments alone use CGMM."
        )
    spec.refuse("a family, which has its own starting values (see start_params)", "parameters")
    spec.refuse("a family, whose errors are independent of the regressors", "instrument")
    given, needed, names = len(endog.names), family.dimension, exog.names if exog else []
    if needed is not None and given != needed:
        can_hide = given < needed and isinstance(family, AffineProcess)
        hidden = ", such as Latent(family) if the others are not observed" * can_hide
        raise ValueError(
            f"{family.label} takes data with {needed} column{'s' * (needed > 1)}, but endog "
            f"has {given}: {', '.join(endog.names[:5])}{', ...' * (given > 5)}. Select the "
            f"columns, or use a family of that dimension{hidden}."
        )
    if family.may_be_missing:
        whole = np.delete(np.arange(given), family.may_be_missing).tolist()
        refuse_constant(Block(endog.values[:, whole], [endog.names[j] for j in whole]))
    else:
        refuse_constant(endog)
    if not isinstance(family, Distribution):
        # The bare intercept of 'x ~ 1' only names the series.
        if names not in ([], ["Intercept"]):
            raise ValueError(
                f"{family.label} is a process and takes no regressors. Pass the series alone."
            )
        return family
    if not (names or scores):
        return family
    if given > 1:
        raise ValueError(
            f"A regression with a family, like CAMLE on independent draws, takes one response; got "
            f"{endog.names}. Fit a multivariate distribution by CGMM, without regressors."
        )
    ones = []
    if exog and names:
        refuse_collinear(exog)
        ones = np.flatnonzero((exog.values == 1).all(axis=0)).tolist()
    return LocationRegression(family, names, ones[0] if ones else None)


def family_subject(spec: Specification, choices: Choices, scores: bool) -> "FamilySubject":
    """The family's own moments, or with `scores` the estimating equations of C-AMLE."""
    family, arguments = _checked_family(spec, scores), (spec.bounds, spec.measure, spec.basis)
    if scores and not isinstance(family, Process):
        raise ValueError(
            f"{family.label} has a latent state, so it has no conditional cumulants. Use CGMM."
        )
    notes = family._check_data(spec.data)
    request = Request(spec.data, choices, *arguments, spec.lags, spec.augmented)
    if scores:
        return RootSubject(ApproximateScores(family, request), notes)
    if spec.augmented:
        choices.settle("augment", lambda: True)
    moments = family.moments(request)
    kind = LikelihoodSubject if isinstance(moments, LikelihoodMoments) else FamilySubject
    return kind(moments, [*notes, *moments.data_notes])


class FamilySubject(Subject):
    """The moments that a family has built for a sample."""

    _problem = FamilyProblem

    def __init__(self, own: FamilyMoments, notes: list[Note]) -> None:
        problem = self._problem(own, own.starts, own.defaults.alpha, own.chart, own=own)
        settings = replace(own.request.choices.frozen(), starts=np.array(own.starts))
        super().__init__(problem, settings, own.lines, notes, own.defaults)
        self.own, self.family, self.predictor = own, own.family, own.predictor
        self.time_series, self.may_be_robust = own.time_series, bool(settings.augment)

    def completed(self, arguments: Mapping[str, Any], method: str) -> Mapping[str, Any]:
        """One of the parameters that only set a hidden unit is held, unless the user holds one."""
        units, fixed = self.own.units, checks.as_dict("fixed", arguments.get("fixed"))
        if not units or fixed.keys() & set(units):
            return arguments
        value = self.own.starts[0][self.own.names.index(units[0])]
        return {**arguments, "fixed": {**fixed, units[0]: value}}

    def refined(self) -> Subject:
        request = self.own.request
        kept = replace(request.choices.frozen(), nodes=None, node_weights=None, least_variance=None)
        finer = self.family.moments(replace(request, choices=Choices(kept), finer=True))
        return type(self)(finer, [])

    def final_moments(self, found: Callable[[], Minimum]) -> Moments:
        return found().moments if self.own.augment else self.moments

    def _tests(self, linear: Linearization, method: str) -> Tests:
        if not self.settings.augment:
            return overidentification_tests(linear)
        whole, rows = continuum_contrast(linear)
        return own_tests(whole, lambda: (whole, rows()), linear, method)

    def _in_time(self, linear: Linearization, asked: Dependence) -> Dependence:
        """`asked`, or its HAC form if it is the robust covariance of a series that needs it."""
        if not asked.corrected or asked.across_rows or self.own.uncorrelated:
            return asked
        if not (self.time_series or dates.is_dated(self.own.request.sample)):
            return asked
        rows, places = mean_influence(linear.minimum, linear.scores), linear.minimum.moments.dates
        maxlag = needed_maxlag(rows, places) if np.isfinite(rows).all() else None
        return asked if maxlag is None else with_lags(asked, places, maxlag)

    def _runaway(self, linear: Linearization, start: Array | None) -> str | None:
        """Names a positive parameter that left its start for where the data are silent."""
        starts = np.fmax(np.max(self.own.starts, axis=0), 0 if start is None else start)
        positive = [(p.lower, p.upper) == (0, np.inf) for p in self.own.parameters]
        far = positive & (linear.params > _FAR * starts) & (starts > 0) & ~linear.minimum.space.held
        for place in np.flatnonzero(far):
            value = linear.params[place]
            if linear.unidentified[place] or not linear.covariance[place, place] < value**2:
                return (
                    f"{self.own.names[place]} ran away from {starts[place]:.3g} to {value:.3g}, "
                    "toward a limit that is another model. Hold it with fixed=, or fit that model"
                )
        return None

    def inferred(self, found: Minimum, options: Options) -> Fit:
        """The default is the matrix formula unless the test rejects, and then the robust one."""
        robust = options.covariance
        linear = Linearization(found, None if options.automatic else robust)
        tests, reason = self._tests(linear, options.method), None
        if options.automatic and found.weights is not None:
            # A family that passes its test has a better operator than the sample can give.
            rejected = tests["weighted-chi2"].pvalue < diagnostics.REJECTION_LEVEL
            reason = "the overidentification test speaks against the model" if rejected else None
            robust = robust if rejected else None
        if robust is not None:
            robust = self._in_time(linear, robust)
            if options.automatic or robust is not options.covariance:
                linear = linear.under(robust)
        failure = self._runaway(linear, options.start) or found.failure
        linear.minimum = replace(found, failure=failure)
        fit = FamilyFit(self, self.problem, options, linear, tests)
        fit.reason = reason
        return fit


class LikelihoodSubject(FamilySubject):
    """A filter or a yield curve. The fit adds a score for each parameter to its moments."""

    _problem = LikelihoodProblem

    def check_identified(self, free: int, hint: str = "") -> None:
        pass

    def final_moments(self, found: Callable[[], Minimum]) -> Moments:
        moments: Any = copy.copy(found().moments)
        moments.exact = True
        return moments


class RootSubject(FamilySubject):
    """C-AMLE, which has as many equations as parameters."""

    _problem = RootProblem

    def _tests(self, linear: Linearization, method: str) -> Tests:
        return no_tests()


class FamilyFit(Fit):
    """With what the family has to say on its parameters."""

    subject: FamilySubject

    def choices(self) -> dict[str, Any]:
        return {"order": self.options.order} if self.options.method == "root" else {}

    def outline(self) -> dict[str, Any]:
        """A root is no estimate of two steps, however many rounds found it."""
        found = super().outline()
        if self.minimum.curvature is not None:
            found["method"] = "score equations"
        elif self.minimum.equations is not None and self.options.method == "cgmm":
            found["method"] = "scoring"
        return found

    def unidentified(self, near_bound: list[str]) -> dict[str, str]:
        own = self.subject.own
        return own.family.unidentified(near_bound) | own.unidentified(self.params)

    def lines(self, names: list[str], bse: Array) -> Lines:
        return continuum_of(self.minimum.moments).described(self.minimum)

    def _of_the_family(self, names: list[str], bse: Array) -> list[Note]:
        """What the family and its moments say of the estimates, and what the search found."""
        subject, estimate, params = self.subject, self.minimum, self.params
        family, rival = subject.family, estimate.rival
        notes = list(family.notes(params, bse, estimate.moments.nobs))
        # With an atom the likelihood that ranks the roots sees only the zeros.
        if rival is not None and not family._has_atom and (abs(rival[0] - params) > 3 * bse).any():
            values, close = checks.format_params(names, rival[0]), rival[1] < AS_LIKELY
            text = (
                f"The log-likelihood has another maximum, lower by {rival[1]:.0f}, near {values}."
            )
            if rival[1] < 0:
                text = f"The log-likelihood is {-rival[1]:.0f} higher toward a limit, at {values}."
            elif close:
                text = (
                    f"Other values fit about as well: {values}. The data do not choose between "
                    "the two, and the standard errors ignore that."
                )
            text += " Pass them as start_params to see that fit."
            notes.append(Note(text, EstimationWarning if close else None))
        held = 0 if self.options.restrictions is None else len(self.options.restrictions[1])
        if len(estimate.point) + held < len(params):
            text = (
                "No proper fit with jumps was as likely as the one without them, so that one is "
                "reported, with the parameters of the jumps held. Use the simpler family."
            )
            notes.append(Note(text, EstimationWarning))
        if subject.time_series and ("Basis", "constant") in subject.lines:
            text = (
                "Without instruments the moments only say that the stationary distribution is "
                "right, which does not identify how fast the process moves. Hold that rate with "
                "fixed=, or use the default basis."
            )
            notes.append(Note(text, None if estimate.space.held.any() else EstimationWarning))
        if subject.own.augment is not None and estimate.moments.classical is None:
            text = (
                "The mean and variance are not kept as classical moments: at these parameters the "
                "characteristic function has no fourth moment, or is not smooth enough at zero to "
                "give one numerically. The fit rests on the continuum alone, which follows the "
                "centre of the data more closely than their tails."
            )
            notes.append(Note(text))
        return notes + continuum_of(estimate.moments).notes(params)

    def doubts(self, names: list[str], bse: Array) -> list[Note]:
        linear, notes = self.linear, self._of_the_family(names, bse)
        robust = linear.dependence is not None and linear.dependence.corrected
        if robust and not (linear.row_dependence.across_rows or self.subject.time_series):
            notes[:0] = diagnostics.serial_correlation(linear.influence @ linear.derivative.T)
        meaning = (
            "The estimates describe the member of the family that is closest to the data in "
            "these moments, and other estimators may find another. plot_moments() shows where it "
            "fails; try a richer family."
        )
        if self.settings.augment:
            notes += diagnostics.rejection(self.tests, linear, meaning)
        return notes

    def classical(self) -> tuple[str, Minimum]:
        """The estimate from the classical moments alone."""
        moments, own = self.minimum.moments, self.subject.own
        too_few = moments.classical is None or moments.classical.size < len(self.minimum.point)
        if too_few or own.augment is None:
            return super().classical()
        plain = replace(self.options, method="cgmm", rounds=2, alpha=Relative(NO_CONTINUUM**2))
        if own.defaults.scoring and moments.has_model_operator:
            plain = replace(plain, operator=Implied())
        if isinstance(moments, AugmentedTransitions):
            own, plain = copy.copy(own), replace(plain, rounds=3)
            own.augment = partial(augmented_transitions, normal=True)
        problem: Any = self.problem
        return "quasi-ML", replace(problem, own=own).solve(plain, self.minimum)

    def evidence(self, parametric: bool) -> Callable[[Linearization], float] | None:
        if parametric and self.settings.augment:
            return _against_the_family
        return pivot if self.minimum.moments.size > len(self.minimum.point) else None

    def resampled_pvalue(self, groups: Array, nrep: int, rng: np.random.Generator) -> float:
        """Resampled scores hold exactly, and say nothing of the test."""
        return np.nan


def _against_the_family(linear: Linearization) -> float:
    contrast = continuum_contrast(linear)[0]
    return 0.0 if contrast is None else -contrast.pvalue


# The test of a family looks at its whole continuum, less the estimate's influence.

_Tested = tuple[Contrast | None, Callable[[], Array]]


def _dependence(linear: Linearization) -> Dependence:
    """The model's operator if the fit has it, unless lags or clusters were asked for.

    The null hypothesis is the whole model, and a sample operator grows with the failure that the
    test looks for. That of overlapping windows is so noisy that the test would never reject.
    """
    moments, asked, operator = linear.minimum.moments, linear.dependence, linear.minimum.operator
    if moments.has_model_operator and moments.overlap is not None:
        return Implied()
    if asked is None or (asked.name == "robust" and isinstance(operator, Implied)):
        return operator
    return asked


def _of_transitions(moments: AugmentedTransitions, linear: Linearization) -> _Tested:
    """The fit's continuum has lost the conditional mean and variance, which the test needs."""
    continuum, estimate, params = moments.continuum, linear.minimum, linear.params
    mean, dependence = continuum.mean(params), _dependence(linear)
    pull = moments.continuum_jacobian(estimate.space, estimate.point) @ linear.scores

    # The variances of the instruments fall so fast that the test would hardly see a curved
    # drift. Their square roots take their place.
    sizes = np.mean(continuum.instruments**2, axis=0)[:, None] ** -0.25
    root = continuum.products.selected(np.repeat(sizes, continuum.products.width, axis=1))

    def rows() -> Array:
        return (continuum.features(params) - moments.features(params) @ pull.T) * root

    if isinstance(dependence, Implied):
        covariance = moments.continuum_covariance(pull) * np.outer(root, root)
    else:
        covariance = dependence.long_run(rows())
    mean = (mean - pull @ moments.mean(params)) * root
    return Contrast.of(mean, covariance, 0.0, moments.nobs), rows


def continuum_contrast(linear: Linearization) -> _Tested:
    """The mean that is tested, with its weights, and a function that gives its rows."""
    moments, params, dependence = linear.minimum.moments, linear.params, _dependence(linear)
    if isinstance(moments, WithScores):
        contrast, rows = moments.contrast()
        return contrast, lambda: rows
    if isinstance(moments, AugmentedTransitions):
        return _of_transitions(moments, linear)
    first = 0 if moments.classical is None else moments.classical.size
    transform = (np.eye(moments.size) - linear.jacobian @ linear.scores)[first:]
    if moments.test_root is not None:
        transform *= moments.test_root[first:, None]
    if dependence.names == (linear.dependence or linear.minimum.operator).names:
        covariance = linear.feature_covariance
    else:
        covariance = moments.operator(params, dependence)
    contrast = Contrast.of(
        transform @ moments.mean(params),
        transform @ covariance @ transform.T,
        1e-8 * np.trace(covariance[first:, first:]),
        moments.nobs,
    )
    return contrast, lambda: moments.features(params) @ transform.T
