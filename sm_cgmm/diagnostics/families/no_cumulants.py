"""A family whose classical moments could not be derived from its characteristic function."""

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence


def check(fit: Evidence) -> list[Note]:
    if fit.problem.augment is None or fit.estimate.moments.classical is not None:
        return []
    text = (
        "The mean and variance are not kept as classical moments: at these parameters the "
        "characteristic function has no fourth moment, or is not smooth enough at zero to give "
        "one numerically. The fit rests on the continuum alone, which follows the centre of the "
        "data more closely than their tails."
    )
    return [Note(text)]
