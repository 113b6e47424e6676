"""A model that its overidentification test rejects."""

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence
from sm_cgmm.tuning.covariance import REJECTION_LEVEL


def _meaning(fit: Evidence) -> str:
    regression, misfit = fit.problem.regression, fit.inference.misfit
    if regression is None:
        return (
            ". The estimates describe the member of the family that is closest to the data in "
            "these moments, and other estimators may find another. plot_moments() shows where it "
            "fails; try a richer family."
        )
    worst = misfit and misfit.worst
    where = f", most clearly in {worst}" if worst else ""
    if fit.problem.endogenous:
        return (
            f"{where}. Either an instrument is invalid, which biases the estimates, or the "
            "equation lacks a term, or effects vary and the estimates are a weighted average. A "
            "missing term in a control does no harm if the instruments are independent of it. "
            "Try squares, interactions or fewer instruments."
        )
    return (
        f"{where}. The conditional mean is not of the form written, so the estimates describe a "
        "weighted approximation to it. Try squares, interactions or a transformation."
    )


def check(fit: Evidence) -> list[Note]:
    pvalue = fit.inference.tests["weighted-chi2"].pvalue
    if not (fit.problem.augmented and pvalue < REJECTION_LEVEL):
        return []
    dependence = fit.linear.dependence
    errors = "These standard errors assume that the model is right; use cov_type='robust'."
    if dependence is not None and dependence.corrected:
        errors = "The standard errors allow for this."
    elif fit.options.automatic:
        errors = "Standard errors that allow for this are within a tenth of those shown."
    shown = "p < 0.001" if pvalue < 1e-3 else f"p = {pvalue:.3f}"
    return [
        Note(f"The overidentification test rejects the model ({shown}){_meaning(fit)} {errors}")
    ]
