"""A simulator whose draws jump as the parameters move."""

from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence


def check(fit: Evidence) -> list[Note]:
    if not fit.inference.settings.rough:
        return []
    text = (
        "The simulated values jump as the parameters move, as those of rng.gamma, "
        "rng.poisson and other rejection samplers do, so the estimates and standard "
        "errors are rough. Transform rng.random() or rng.standard_normal() instead."
    )
    return [Note(text, EstimationWarning)]
