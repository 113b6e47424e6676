"""Linear IV with many instruments: the regularised jackknife, and 2SLS and LIML with `fe`."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.gmm import diagnostics
from sm_cgmm.gmm.dependence import Clustered, Dependence, Homoskedastic, Independent, positive_part
from sm_cgmm.gmm.diagnostics import two_ways
from sm_cgmm.gmm.linearization import Estimate
from sm_cgmm.gmm.options import Options, Settings, covariance_settings
from sm_cgmm.gmm.overidentification import HypothesisTest, only_test
from sm_cgmm.gmm.subject import Diagnosis, Fit, Lines, UsualEstimate
from sm_cgmm.numerics.arrays import Array, standard_errors
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.regularization import Relative
from sm_cgmm.numerics.scaling import column_lengths, orthonormal, partialled
from sm_cgmm.regression.continuum import excluded_continuum
from sm_cgmm.regression.correlated_rows import few_clusters
from sm_cgmm.regression.design import Regression
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.first_stage import endogeneity_wald
from sm_cgmm.regression.jackknife_tests import (
    STRONG,
    JackknifeForm,
    effective,
    least_ratio,
    strength,
    summed,
)
from sm_cgmm.regression.leave_out import Instrumented, LeaveOut, predictable
from sm_cgmm.regression.moments import alone, leverages
from sm_cgmm.regression.weak_instruments import SERIOUS_BIAS, RobustInference, weak_note

NAMES = {"ujive": "UJIVE", "fuller": "jackknife Fuller", "2sls": "2SLS", "liml": "LIML"}
# Over the largest variance. At the top the shares are already in proportion to the variances.
_GRID = 10.0 ** np.arange(1, -4.1, -0.5)
# A test must not choose its instruments by the data. This α takes half of a standardised one.
_TEST_ALPHA = 1.0
# A loss of precision that a reader would care about.
_COSTLY_LEVEL = 1.25


class LinearIV(NamedTuple):
    """One equation, with all its rows times the roots of their weights."""

    response: Array
    exog: Array
    #: Which columns of `exog` are endogenous.
    endogenous: Array
    #: Its `controls` are those without a reported coefficient.
    columns: Instrumented
    #: Fuller's (1977) constant.
    constant: float = 1.0
    has_continuum: bool = False

    @classmethod
    def of(
        cls, regression: Regression, levels: list[Array], continuum: bool, damps: bool
    ) -> "LinearIV":
        (role,), rows, exog = regression.roles, regression.rows, regression.equations.exog
        assert exog is not None
        left, used = regression.beyond_controls(0, role.instruments)
        features = left[:, used] * (np.sqrt(len(left)) / column_lengths(left)[used])
        if continuum:
            found = excluded_continuum(regression, 0)[0]
            features = np.hstack([features, found.columns() * np.sqrt(found.variances)])
        scale, none = np.ones(len(left)) if rows.scale is None else rows.scale, left[:, :0]
        undamped, damped = (none, features) if damps else (features, none)
        return cls(
            rows.scaled(regression.equations.endog[:, 0]),
            rows.scaled(exog),
            np.isin(np.arange(exog.shape[1]), role.endogenous),
            Instrumented(none, undamped, damped, scale, list(rows.effects), levels, None),
            has_continuum=features.shape[1] > used.sum(),
        )


class _Slopes(NamedTuple):
    """Those of the endogenous regressors, whose error is about `pulls`' times the errors."""

    values: Array
    pulls: Array
    #: Rows that sum to the error, and a variance that they cannot show.
    rows: Array
    unseen: Array | float = 0.0
    #: For the k-class, the covariance under errors whose variance is one.
    inverse: Any = None


def _ujive(first: LeaveOut, data: Array, leaves_out: bool = True, varying: bool = True) -> _Slopes:
    """Or 2SLS. The second term of the rows allows for effects that vary (Kolesár 2013)."""
    response, regressors = data[:, :1], data[:, 1:]
    instruments = first.predicted(regressors) if leaves_out else first.fitted(regressors)
    inverse = np.linalg.inv(regressors.T @ instruments)
    values = inverse.T @ (instruments.T @ response)
    errors = response - regressors @ values
    reduced = first.transposed(errors) if leaves_out else first.fitted(errors)
    rows = instruments * first.partialled(errors) + varying * reduced * first.noise(regressors)
    return _Slopes(values[:, 0], instruments @ inverse, rows @ inverse, inverse=inverse)


def _fuller(first: LeaveOut, data: Array, constant: float) -> _Slopes:
    """That of Hausman, Newey, Woutersen, Chao and Swanson (2012), with their variance."""
    data = first.partialled(data)
    predicted, correction = first.symmetric(data), constant * first.shares.max() / first.freedom
    values, hessian = least_ratio(data.T @ predicted, data.T @ data, correction)
    combination = np.r_[1.0, -values][:, None]
    errors = data @ combination
    # The regressors less their regression on the errors.
    purged = np.eye(len(combination))[:, 1:] - combination * (errors.T @ data[:, 1:]) / np.vdot(
        errors, errors
    )
    purged = purged @ np.linalg.inv(hessian)
    rows = predicted @ purged * first.restored(errors)
    mirrored = first.restored(first.noise(data @ purged)) * (predicted @ combination)
    pairs = summed(first, rows).T @ summed(first, mirrored)
    return _Slopes(values, predicted @ purged, rows, positive_part(pairs + pairs.T) / 2)


def _liml(first: LeaveOut, data: Array) -> _Slopes:
    data = first.partialled(data)
    fitted = first.fitted(data)
    values, hessian = least_ratio(data.T @ fitted, data.T @ data, 0.0)
    errors = data @ np.r_[1.0, -values]
    share = errors @ fitted @ np.r_[1.0, -values] / (errors @ errors)
    inverse = np.linalg.inv(hessian)
    pulls = (fitted - share * data)[:, 1:] @ inverse
    return _Slopes(values, pulls, pulls * errors[:, None], inverse=(1 - share) * inverse)


def _nothing_left(groups: Array | None) -> str:
    if groups is None:
        return (
            "Every row has a leverage of one, so none can be predicted from the others. Use fewer "
            "instruments or coarser levels, or let alpha damp the listed instruments."
        )
    return (
        "Each instrument lies within one cluster, so no other cluster can predict it: the "
        "clusters may be the examiners themselves. Cluster at the level at which cases are "
        "assigned, and not at all if they are assigned one by one."
    )


class LeaveOutFit(Fit):
    """An estimate that minimises no GMM criterion, by the `method` of one of the `NAMES`."""

    has_criterion = False
    subject: Any

    def __init__(self, subject: Any, options: Options, model: LinearIV, method: str) -> None:
        self.subject, self.options, self.model, self.method = subject, options, model, method
        self.dependence: Dependence = options.row_dependence or options.covariance or Independent()
        held, at = options.restrictions or (np.empty((0, len(model.endogenous))), np.empty(0))
        self._offset, self._held = held.T @ at, held.any(axis=0)
        self._places = np.flatnonzero(model.endogenous & ~self._held)
        self._controls = np.flatnonzero(~model.endogenous & ~self._held)
        if not len(self._places):
            raise ValueError("fixed holds every endogenous coefficient. Use weak_iv_test for that.")
        response = model.response - model.exog @ self._offset
        self._data = np.column_stack([response, model.exog[:, self._places]])
        controls = np.hstack([model.columns.controls, model.exog[:, self._controls]])
        self._columns = model.columns._replace(controls=controls)
        groups = self.dependence.ways[0] if self.dependence.ways else None
        self.first, self.rows = self._first_stage(groups if self.is_jackknife else None)
        self.estimate, self._pulls = self.solved(method)
        try:
            self._tested = self.first, self.rows
            if groups is not None and not self.is_jackknife:
                self._tested = self._first_stage(groups)
            test = self._form.overidentification()
        except ValueError as error:
            raise ValueError(f"{error} For the uncorrected estimate write C(...).") from None
        self.tests = {"jackknife": test, **only_test(test)}

    def __getattr__(self, name: str) -> Any:
        if name not in ("linear", "minimum", "problem"):
            raise AttributeError(name)
        raise ValueError(
            f"This needs the criterion of GMM, and a fit by {NAMES[self.method]} on a leave-out "
            "first stage has none; a resampled row could not be left out either. Use conf_int, "
            "wald_test, weak_iv_conf_set and jtest, or fit with jackknife=False."
        )

    @property
    def is_jackknife(self) -> bool:
        return self.method in ("ujive", "fuller")

    def _shares(self, variances: Array, alpha: Any) -> Array:
        cutoff = self.options.regularization == "cutoff"
        return 1.0 * (variances >= alpha) if cutoff else variances / (variances + alpha)

    def _first_stage(self, groups: Array | None) -> tuple[LeaveOut, Array]:
        stage, rows = predictable(self._columns._replace(groups=groups))
        if stage is None:
            raise ValueError(_nothing_left(groups))
        variances, alpha, count = stage.variances, self.options.alpha, len(self._places)
        width = stage.undamped.rank - stage.controls.rank + len(variances)
        if width < count:
            raise ValueError(
                f"The model is not identified: {count} endogenous regressors need as many "
                f"instruments, and the controls and effects leave {width}. Use instruments that "
                "vary given them."
            )
        if isinstance(alpha, Relative):
            alpha = alpha.value * variances.max(initial=0)
        elif alpha is None and len(variances):
            grid = _GRID * variances[0]
            shares = self._shares(variances, grid[:, None])
            losses = stage.losses(self._data[rows, 1:], shares)
            enough = width - len(variances) + (shares > 0).sum(1)
            alpha = float(grid[np.where(enough >= count, losses, np.inf).argmin()])
        self.alpha = alpha if len(variances) else None
        return LeaveOut(stage, self._shares(variances, alpha or 0.0)), rows

    @cached_property
    def _form(self) -> JackknifeForm:
        first, rows = self._tested
        if self.options.alpha is None and len(variances := first.stage.variances):
            first = LeaveOut(first.stage, variances / (variances + _TEST_ALPHA))
        return JackknifeForm(first, self._data[rows])

    def solved(self, method: str) -> tuple[Estimate, Array]:
        """All the coefficients, of which the controls' are least squares given the others.

        Also the factors of each row's error in them.
        """
        first, data, dependence = self.first, self._data[self.rows], self.dependence
        if method != self.method and not dependence.across_rows:
            dependence = Independent()
        if method in ("ujive", "2sls"):
            slopes = _ujive(
                first, data, method == "ujive", method == "ujive" or dependence.corrected
            )
        else:
            slopes = (
                _liml(first, data)
                if method == "liml"
                else _fuller(first, data, self.model.constant)
            )
        count, rows = len(self._data), RowMap(self._columns.scale**2, self._columns.effects)
        both = np.hstack([self._data, self._columns.controls])
        # The columns have their scale already, which the map puts back up to a constant.
        both = rows(both / self._columns.scale[:, None]) * np.sqrt(np.mean(self._columns.scale**2))
        data, controls = np.hsplit(both, [data.shape[1]])
        basis, combination = orthonormal(controls), np.r_[1.0, -slopes.values]
        inverse = basis @ np.linalg.pinv(basis.T @ controls / column_lengths(controls), 1e-14).T
        inverse = (inverse / column_lengths(controls))[:, self.model.columns.controls.shape[1] :]
        errors = partialled(data @ combination[:, None], basis)
        errors[alone(basis)] = np.sqrt(np.mean(errors**2))

        params, turn = self._offset.copy(), np.zeros((len(slopes.values), len(self._offset)))
        params[self._places], params[self._controls] = slopes.values, inverse.T @ data @ combination
        turn[:, self._places], turn[:, self._controls] = np.eye(len(turn)), -data[:, 1:].T @ inverse
        pulls, influence = np.zeros((2, count, len(params)))
        pulls[self.rows], influence[self.rows] = slopes.pulls @ turn, slopes.rows @ turn
        pulls[:, self._controls] += inverse
        influence[:, self._controls] += inverse * errors
        # Fuller's rows have what the effects took from them restored.
        used = int(np.sum(~self._held)) + rows.absorbed(dependence.ways) * (method != "fuller")
        factor = dependence.small_sample_factor(count, used)
        unseen = factor * np.dot(np.dot(turn.T, slopes.unseen), turn)
        if method in ("2sls", "liml") and dependence.leverage:
            leverage = leverages(orthonormal(pulls)) + rows.leverage
            influence /= (1 - np.where(leverage < 1 - 1e-8, leverage, 0))[
                :, None
            ] ** dependence.leverage
        if isinstance(dependence, Homoskedastic):
            unseen, influence = turn.T @ slopes.inverse @ turn, 0 * influence
            unseen[np.ix_(self._controls, self._controls)] += inverse.T @ inverse
            unseen *= factor * np.mean(errors[self.rows] ** 2)
        return Estimate(params, count * influence, dependence, factor, unseen), pulls

    def robust_inference(self, involved: Array) -> RobustInference:
        if not np.isin(np.flatnonzero(involved), self._places).all():
            raise ValueError(
                "The jackknife test is for the coefficients of the endogenous regressors that "
                "were estimated. For the others use wald_test."
            )
        return RobustInference(self._form, self._places, self, None)

    def endogeneity_test(self) -> HypothesisTest:
        """The prediction of the regressors is no function of the errors under this null."""
        data = self.first.partialled(self._data[self.rows])
        regressors = orthonormal(data[:, 1:])
        predicted = orthonormal(partialled(self.first.fitted(regressors), regressors))
        response, rows = partialled(data[:, :1], regressors), np.zeros(self._data[:, 1:].shape)
        rows[self.rows] = predicted * self.first.restored(partialled(response, predicted))
        covariance = self.dependence.long_run(rows) * len(rows)
        return endogeneity_wald(predicted.T @ response[:, 0], covariance, self.subject.regression)

    def compared(self) -> UsualEstimate:
        assert self.estimate is not None
        usual = self.solved("2sls")[0]
        difference = usual._replace(
            rows=self.estimate.rows - usual.rows, unseen=self.estimate.unseen
        )
        errors = (standard_errors(each.covariance) for each in (usual, difference))
        return UsualEstimate("2SLS", usual.params, *errors)

    @cached_property
    def first_stage(self) -> dict[str, dict[str, float]]:
        """F is what the instruments explain over the part that each row has in its own."""
        first, rows = self._tested
        regressors, count = first.partialled(self._data[rows, 1:]), len(self._places)
        explained = regressors.T @ first.fitted(regressors)
        own = explained - regressors.T @ first.predicted(regressors)
        # Each regressor less its two-stage regression on the others.
        sizes = np.sqrt(np.diag(explained))
        given = np.linalg.pinv(explained / np.outer(sizes, sizes)) / sizes[:, None]
        names, measures = self.subject.moments.names, strength(first, regressors @ given)
        return {
            names[place]: {
                "f": float(explained[j, j] / max(own[j, j], 1e-300)),
                "f_df": effective(first),
                "f_pvalue": measures[j][1],
                "partial_rsquared": float(explained[j, j] / np.sum(regressors[:, j] ** 2)),
                "conditional_f": float(turn @ explained @ turn / max(turn @ own @ turn, 1e-300))
                if count > 1
                else np.nan,
                "jackknife_f": float(measures[j][0]),
            }
            for j, (place, turn) in enumerate(zip(self._places, given.T))
        }

    @cached_property
    def settings(self) -> Settings:
        chosen = covariance_settings(self.dependence)
        if self.is_jackknife:
            chosen["jackknife"] = self.method
        if self.alpha is not None:
            relative = float(self.alpha / self.first.stage.variances[0])
            chosen |= {"alpha": self.alpha, "relative_alpha": relative}
            chosen["regularization"] = self.options.regularization
        return replace(self.subject.settings, **chosen)

    def outline(self) -> dict[str, Any]:
        values = np.sqrt(self.first.stage.variances)
        undamped = len(self.first.shares) - len(values)
        return {
            "method": NAMES[self.method],
            "fixed": self._held.tolist(),
            "nobs": len(self.rows),
            "converged": True,
            "iterations": 0,
            "df_inference": self.dependence.freedom,
            "eigenvalues": np.r_[np.ones(undamped), values],
            "undamped": undamped,
            "effective_moments": effective(self.first) + len(self._controls),
            "left_out": np.setdiff1d(np.arange(len(self._data)), self.rows),
        }

    def facts(self) -> dict[str, Any]:
        stage, controls = self.first.stage, len(self._controls)
        facts = {
            "first_stage": self.first_stage,
            "continuum": bool(self.model.has_continuum),
            "absorbed": max(stage.controls.rank - controls, 0),
        }
        return self.subject.regression.facts(self.params) | facts

    def diagnosed(self, names: list[str]) -> Diagnosis:
        covariance, lines = self.covariance.copy(), dict(self.subject.lines)
        covariance[self._held] = covariance[:, self._held] = np.nan
        bse = standard_errors(covariance)
        if lost := len(self._data) - len(self.rows):
            why = "of leverage one" + " in their cluster" * (self.first.stage.groups is not None)
            counts = [lines.get("Rows dropped"), f"{lost} {why}"]
            lines["Rows dropped"] = ", ".join(filter(None, counts))
        estimate = self.estimate
        assert estimate is not None
        notes = two_ways(estimate.dependence, lambda: estimate.rows)
        notes += [*self.doubts(names, bse), *self.subject.notes]
        return Diagnosis(covariance, notes, [*lines.items(), *self.lines(names, bse)])

    def lines(self, names: list[str], bse: Array) -> Lines:
        unit = getattr(self.dependence, "label", "row") or "cluster"
        how = "; alpha is by cross-validation" * (self.options.alpha is None and bool(self.alpha))
        return [("Jackknife", f"each {unit} is predicted from the others{how}")] * self.is_jackknife

    def other_estimates(self, names: list[str]) -> str:
        """A sentence for the note on a biased estimate."""
        place, texts = self._places[0], []
        for method in ("ujive", "fuller"):
            found = self.solved(method)[0]
            error = np.sqrt(found.covariance[place, place])
            texts.append(f"{found.params[place]:.4g} ({error:.3g}) by fit(jackknife={method!r})")
        return f" Without that bias, {names[place]} is {' and '.join(texts)}."

    def weak_notes(self, names: list[str]) -> list[Note]:
        weak = {
            int(place): f"jackknife F = {row['jackknife_f']:.1f}, below {STRONG}"
            for place, row in zip(self._places, self.first_stage.values())
            if not row["jackknife_f"] > STRONG
        }
        return [weak_note(self, weak, names)] if weak else []

    def doubts(self, names: list[str], bse: Array) -> list[Note]:
        assert self.estimate is not None
        shown = np.flatnonzero(self.subject.regression.coefficients & (bse > 0))
        notes = self.weak_notes(names)
        if isinstance(self.dependence, Clustered):
            notes += few_clusters(self._pulls[:, shown], self.dependence.ways, names, shown, "")
        elif not self.dependence.across_rows:
            notes += diagnostics.serial_correlation(self.estimate.rows[:, self._places])
        if self.method == "2sls":
            gaps = np.abs(self.solved("ujive")[0].params - self.params) / bse
            if np.nanmax(gaps) > SERIOUS_BIAS:
                text = "With so many instruments 2SLS is biased towards least squares."
                notes.append(Note(text + self.other_estimates(names), EstimationWarning))
        if (pvalue := self.tests["jackknife"].pvalue) < diagnostics.REJECTION_LEVEL:
            text = (
                f"The overidentification test rejects the model ({diagnostics.shown(pvalue)}). "
                "Either an instrument is invalid, which biases the estimates, or effects vary. "
            )
            average = "UJIVE then estimates a weighted average of them, which Fuller's does not."
            notes.append(Note(text + average))
        return notes + self._level_notes(names) if self.method == "ujive" else notes

    def _level_notes(self, names: list[str]) -> list[Note]:
        """UJIVE takes the response as it is, so that its mean given the controls adds noise."""
        data = self._data[self.rows]
        plain, centred = (
            np.sum(summed(self.first, _ujive(self.first, each).rows) ** 2, axis=0)
            for each in (data, self.first.partialled(data))
        )
        if not (ratio := np.sqrt(plain / centred)).max() > _COSTLY_LEVEL:
            return []
        text = (
            f"UJIVE is not free of the origin of the variables, and their means make the error of "
            f"{names[self._places[ratio.argmax()]]} {ratio.max():.1f} times as large. Subtract the "
            "means given the controls and effects first, or use jackknife='fuller'."
        )
        return [Note(text)]
