"""A second estimate, reached from another start, that fits about as well."""

from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core import checks
from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence


def check(fit: Evidence) -> list[Note]:
    rival = fit.estimate.rival
    if rival is None or not (abs(rival - fit.linear.params) > 3 * fit.bse).any():
        return []
    text = (
        f"Other values fit about as well: {checks.format_params(fit.names, rival)}. The data do "
        "not choose between the two, and the standard errors ignore that. Pass them as "
        "start_params to see that fit."
    )
    return [Note(text, EstimationWarning)]
