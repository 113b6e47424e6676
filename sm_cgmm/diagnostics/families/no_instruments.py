"""A process fitted without instruments, which leaves its speed unidentified."""

from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence


def check(fit: Evidence) -> list[Note]:
    problem = fit.problem
    if not (problem.time_series and ("Basis", "constant") in problem.lines):
        return []
    text = (
        "Without instruments the moments only say that the stationary distribution is right, which "
        "does not identify how fast the process moves. Hold that rate with fixed=, or use "
        "the default basis."
    )
    return [Note(text, None if fit.estimate.space.held.any() else EstimationWarning)]
