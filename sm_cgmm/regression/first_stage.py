"""How well the instruments predict the endogenous regressors, and whether they were needed."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sm_cgmm.gmm.alpha import NO_CONTINUUM
from sm_cgmm.gmm.dependence import Dependence, Independent
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.overidentification import HypothesisTest, weighted_chi2
from sm_cgmm.numerics.arrays import Array, side_by_side
from sm_cgmm.numerics.scaling import orthonormal, partialled
from sm_cgmm.regression.continuum import excluded_continuum, shares
from sm_cgmm.regression.design import Regression, mapped_basis
from sm_cgmm.regression.moments import ConditionalMoments


class Partialled(NamedTuple):
    """One equation after its weights, effects and controls have been partialled out."""

    names: list[str]
    #: The endogenous regressors.
    regressors: Array
    #: Orthonormal columns: the exogenous regressors, and the instruments beyond them.
    controls: Array
    instruments: Array

    @classmethod
    def of(
        cls, regression: Regression, equation: int, tested: list[int] | None = None
    ) -> "Partialled":
        """The `tested` columns of `exog`, by default the endogenous ones, are no controls."""
        role, rows, exog = regression.roles[equation], regression.rows, regression.equations.exog
        assert exog is not None
        if tested is None:
            tested, controls = role.endogenous, regression.control_bases[equation]
        else:
            own = [j for j in regression.equations.columns_of(equation) if j not in tested]
            controls = mapped_basis(rows, exog[:, own])
        whole = regression.bases[equation]
        # The directions of the instruments that are orthogonal to every control.
        axes = np.linalg.svd(whole.T @ controls / len(whole))[0][:, controls.shape[1] :]
        names = [regression.exog_names[j] for j in tested]
        regressors = partialled(rows(exog[:, tested]), controls)
        return cls(names, regressors, controls, whole @ axes)


def added_instruments(regression: Regression, equation: int, alpha: float) -> tuple[Array, Array]:
    """The columns of the continuum that `alpha` lets through, and their shares."""
    if alpha >= NO_CONTINUUM:
        return regression.conditioning[:, :0], np.empty(0)
    candidates = excluded_continuum(regression, equation)[0]
    used = shares(candidates.variances, alpha)
    return candidates.columns(int(np.sum(used > 1e-3))), used[used > 1e-3]


class _Predictor(NamedTuple):
    """Regressions on orthonormal `columns`, with `used` degrees of freedom spent before."""

    columns: Array
    used: int
    dependence: Dependence

    @property
    def crowded(self) -> bool:
        """Whether the typical cluster has a leverage above a half.

        Its residuals then hide its errors, so variances are taken under irrelevance.
        """
        squares = np.einsum("ij,ij->i", self.columns, self.columns) / len(self.columns)
        leverages = [np.bincount(groups, squares) for groups in self.dependence.ways]
        return any(2 * each @ each > each.sum() for each in leverages)

    def fit(self, target: Array) -> tuple[Array, Array]:
        """The coefficients and their robust covariance."""
        count, width = self.columns.shape
        slopes = self.columns.T @ target / count
        errors = target if self.crowded else target - self.columns @ slopes
        covariance = self.dependence.of_products(self.columns, errors)
        factor = self.dependence.small_sample_factor(count, min(self.used + width, count - 1))
        return slopes, factor * covariance / count

    def wald(self, target: Array) -> float:
        slopes, covariance = self.fit(target)
        if not len(slopes):
            return np.nan
        if self.crowded:
            return len(slopes) * float(slopes @ slopes / np.trace(covariance))
        if np.trace(covariance) <= 1e-24 * (slopes @ slopes):
            return np.inf
        return float(slopes @ np.linalg.pinv(covariance, 1e-12, hermitian=True) @ slopes)

    def effective(self, target: Array, shares: Array | float = 1.0) -> float:
        """The F of Montiel Olea and Pflueger (2013), for instruments that count by `shares`."""
        slopes, covariance = self.fit(target)
        return float(np.sum(shares * slopes**2) / np.sum(shares * np.diag(covariance)))


def _given_the_others(regressors: Array, place: int, columns: Array) -> Array:
    """A regressor less its two-stage regression on the others (Sanderson and Windmeijer 2016)."""
    others, own = np.delete(regressors, place, axis=1), regressors[:, place]
    return own - others @ np.linalg.lstsq(columns.T @ others, columns.T @ own, rcond=None)[0]


def _equation_rows(
    design: Partialled, added: Array, shares: Array, linear: _Predictor
) -> dict[str, dict[str, float]]:
    count, width = design.instruments.shape
    several = len(design.names) - 1
    both = linear._replace(columns=side_by_side([design.instruments, added]))
    weights, rows = np.r_[np.ones(width), shares], {}
    dependence = linear.dependence
    freedom = dependence.freedom if dependence.ways else count - linear.used - width
    for place, (name, target) in enumerate(zip(design.names, design.regressors.T)):
        explained = (both.columns.T @ target) ** 2 / (count * (target @ target))
        f = linear.wald(target) / max(width, 1)
        conditional = augmented = f
        if several:
            alone = _given_the_others(design.regressors, place, design.instruments)
            conditional = linear.wald(alone) / (width - several) if width > several else np.nan
        if len(shares):
            alone = target
            if several:
                alone = _given_the_others(design.regressors, place, both.columns * np.sqrt(weights))
            spare = weights.sum() / max(weights.sum() - several, 1)
            augmented = both.effective(alone, weights) * spare
        rows[name] = {
            "f": f,
            "f_df": width,
            "f_pvalue": special.fdtrc(width, freedom, f),
            "partial_rsquared": explained[:width].sum(),
            "effective_f": np.nan if several or not width else linear.effective(target),
            "conditional_f": conditional,
            "continuum_moments": shares.sum(),
            "continuum_rsquared": explained[width:] @ (shares * (2 - shares)),
            "augmented_f": augmented if len(shares) else conditional,
        }
    return rows


def first_stage_dependence(linear: Linearization) -> Dependence:
    """The fit's clusters or lags, with the small-sample factor of Stata and fixest."""
    dependence = linear.row_dependence
    return dependence if dependence.across_rows else Independent(correction=True)


def first_stages(
    regression: Regression, linear: Linearization, alpha: float
) -> dict[str, dict[str, float]]:
    """A row of statistics for each endogenous regressor of a linear or link model.

    The fit took in the continuum of the excluded instruments as far as `alpha` lets it through.
    """
    moments, dependence = linear.minimum.moments, first_stage_dependence(linear)
    table: dict[str, dict[str, float]] = {}
    for equation, role in enumerate(regression.roles):
        if not (role.endogenous and regression.equations.has_index):
            continue
        design = Partialled.of(regression, equation)
        added, used = added_instruments(regression, equation, alpha)
        spent = design.controls.shape[1] + moments.absorbed(dependence)
        predictor = _Predictor(design.instruments, spent, dependence)
        prefix = f"{regression.endog_names[equation]}_" * (len(regression.roles) > 1)
        for name, row in _equation_rows(design, added, used, predictor).items():
            table[prefix + name] = {key: float(value) for key, value in row.items()}
    return table


def weakest_direction(
    regression: Regression, linear: Linearization, slopes: Array, alpha: float
) -> float:
    """The F of the combination of one equation's derivatives that is predicted least.

    It is the statistic of Kleibergen and Paap (2006), whatever the parameters are called.
    """
    whole, slopes = regression.bases[0], orthonormal(np.nan_to_num(slopes))
    axes, correlations, turn = np.linalg.svd(whole.T @ slopes / len(whole))
    exact = int(np.sum(correlations > 1 - 1e-8))
    names = [str(place) for place in range(exact, slopes.shape[1])]
    if not names:
        return np.inf
    controls, instruments = np.split(whole @ axes, [exact], axis=1)
    design = Partialled(names, slopes @ turn[exact:].T, controls, instruments)
    dependence = first_stage_dependence(linear)
    spent = exact + linear.minimum.moments.absorbed(dependence)
    rows = _equation_rows(
        design, *added_instruments(regression, 0, alpha), _Predictor(instruments, spent, dependence)
    )
    return float(np.min([np.fmax(r["conditional_f"], r["augmented_f"]) for r in rows.values()]))


_NAME = "Endogeneity test"


def endogeneity_wald(mean: Array, covariance: Array, regression: Regression) -> HypothesisTest:
    verb = "are" if len(regression.endogenous) > 1 else "is"
    null = f"{', '.join(regression.endogenous)} {verb} exogenous"
    scales = np.sqrt(np.diag(covariance).clip(1e-300))
    values, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    kept = values > 1e-9
    statistic = np.sum((mean / scales @ axes[:, kept]) ** 2 / values[kept])
    return weighted_chi2(_NAME, statistic, np.ones(kept.sum()), null)


def _control_function(
    regression: Regression, linear: Linearization, equation: int, alpha: float
) -> tuple[Array, Array, int]:
    """The coefficients of the first stage's predictions beside the regressors, by least squares.

    Also their influence, and the degrees of freedom spent. That is the regression of Hausman
    (1978), which holds its size with weak instruments, since under the null it needs none.
    """
    design = Partialled.of(regression, equation)
    added, shares = added_instruments(regression, equation, alpha)
    columns = np.hstack([design.instruments, added * np.sqrt(shares)])
    regressors = orthonormal(design.regressors)
    predicted = orthonormal(partialled(columns @ (columns.T @ regressors), regressors))
    known = np.hstack([design.controls, regressors])
    response = partialled(regression.mapped.endog[:, equation], known)
    influence = predicted * partialled(response, predicted)[:, None]
    return predicted.T @ response / len(known), influence, known.shape[1] + predicted.shape[1]


def _moments_of_regressors(
    regression: Regression, linear: Linearization, equation: int, alpha: float
) -> tuple[Array, Array, int]:
    """The mean of the endogenous variables times the residual, and its influence."""
    estimate = linear.minimum
    assert regression.equations.exog is not None
    columns = regression.rows(regression.equations.exog[:, regression.roles[equation].endogenous])
    columns = partialled(columns, regression.bases[equation])
    assert isinstance(estimate.moments, ConditionalMoments)
    equations = estimate.moments.widened(linear.params).equations
    rows = columns * estimate.moments.equations.residuals(linear.params)[:, [equation]]
    slopes = equations.regressors(estimate.space, estimate.point)[:, equation]
    influence = rows - linear.influence @ (slopes.T @ columns / len(rows))
    return rows.mean(axis=0), influence - influence.mean(axis=0), len(estimate.point)


def endogeneity(regression: Regression, linear: Linearization, alpha: float) -> HypothesisTest:
    moments = linear.minimum.moments
    part = _control_function if moments.linear else _moments_of_regressors
    means, rows, used = zip(
        *(
            part(regression, linear, e, alpha)
            for e, role in enumerate(regression.roles)
            if role.endogenous
        )
    )
    dependence = first_stage_dependence(linear)
    factor = dependence.small_sample_factor(moments.nobs, max(used) + moments.absorbed(dependence))
    covariance = factor * dependence.long_run(np.hstack(rows)) / moments.nobs
    return endogeneity_wald(np.concatenate(means), covariance, regression)
