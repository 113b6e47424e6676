"""Terms of the expansion of C-AMLE that rival the Gaussian ones."""

from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence
from sm_cgmm.estimation.roots import lower_order_remedy
from sm_cgmm.moments.transitions.scores import ApproximateScores
from sm_cgmm.tuning.order import USEFUL_CORRECTION, correction_size

_COSTLY, _SWAMPED = {3: USEFUL_CORRECTION[3], 4: 0.25}, 1.0


def check(fit: Evidence) -> list[Note]:
    equations, params = fit.estimate.moments, fit.linear.params
    if not isinstance(equations, ApproximateScores) or equations.order == 2:
        return []
    gaussian = equations.of_order(2, equations.space).scores(params)
    size = correction_size(equations.scores(params), gaussian)
    if not size > _COSTLY[equations.order]:
        return []
    if size < _SWAMPED:
        text = (
            f"The correction terms of order {equations.order} are {size:.2f} times as large as "
            "the Gaussian ones, enough to cost accuracy. A lower order or CGMM may give smaller "
            "standard errors."
        )
        return [Note(text)]
    text = (
        f"The correction terms of order {equations.order} are {size:.1f} times as large as the "
        "Gaussian ones, as happens with large jumps. The expansion is then no approximation to "
        "the likelihood, and the estimates and standard errors are unreliable. "
        f"{lower_order_remedy(equations.order)}."
    )
    return [Note(text, EstimationWarning)]
