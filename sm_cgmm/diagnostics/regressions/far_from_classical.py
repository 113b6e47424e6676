"""An estimate that differs from the usual one by about two of that one's standard errors."""

import numpy as np

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence
from sm_cgmm.inference.classical import classical_linearization, classical_name
from sm_cgmm.tuning.variables import term_of

_FAR = 1.9
_LISTED = 4


def check(fit: Evidence) -> list[Note]:
    classical, regression, params = fit.problem.classical, fit.problem.regression, fit.linear.params
    if classical is None or np.allclose(classical.params, params, rtol=1e-7, atol=0):
        return []
    usual = classical_linearization(classical, fit.linear)
    errors = np.sqrt(np.diag(usual.covariance))
    gaps = np.where(fit.bse > 0, np.abs(params - usual.params) / errors, 0.0)
    far = [place for place in np.argsort(-gaps) if gaps[place] > _FAR]
    if not far:
        return []
    # Coefficients of interest come before intercepts and the dummies of factors.
    far.sort(key=lambda j: term_of(fit.names[j]) != fit.names[j] or "Intercept" in fit.names[j])
    name = classical_name(regression)
    plain = sum(term_of(fit.names[place]) == fit.names[place] for place in far)
    shown = far[: max(plain, _LISTED)]
    listed = "; ".join(
        f"{fit.names[j]} is {params[j]:.4g} ({fit.bse[j]:.2g}) here and "
        f"{usual.params[j]:.4g} ({errors[j]:.2g}) by {name}"
        for j in shown
    )
    if len(far) > len(shown):
        listed += f"; and {len(far) - len(shown)} more"
    text = (
        f"The estimates are far from those of {name}: {listed}. Both estimate the same thing "
        "only if the model is right. If effects vary across observations, weighting changes the "
        f"estimand. compare_classical() tests the difference, and basis='linear' with maxiter=1 "
        f"gives {name}."
    )
    return [Note(text)]
