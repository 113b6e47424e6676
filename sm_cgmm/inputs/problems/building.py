"""The one place that decides which kind of moments a specification describes."""

from collections import Counter

from sm_cgmm.core.notes import Note
from sm_cgmm.inputs import dates
from sm_cgmm.inputs.problems.equations import conditional_moments, continuum_moments
from sm_cgmm.inputs.problems.families import family_moments, score_moments
from sm_cgmm.inputs.specification import Specification
from sm_cgmm.moments.base import Moments


def refuse_repeated(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} parameters are named {name!r}. Rename the column.")


def build_moments(spec: Specification, scores: bool = False) -> tuple[Moments, list[Note]]:
    """The moments, or the `scores` of C-AMLE, and what the user should know about the data."""
    sample = spec.data
    notes: list[Note] = []
    if len(sample.kept) < 3:
        raise ValueError(
            f"There are only {len(sample.kept)} observations, too few for any fit. The "
            "methods here need some dozens at the least."
        )
    if sample.uses_lags:
        notes += dates.spacing_notes(dates.check_order(sample, "lag()"), None)
    if scores or spec.family is not None:
        moments, more = (score_moments if scores else family_moments)(spec)
        notes += more
    elif spec.moments is not None:
        moments = continuum_moments(spec)
    else:
        moments = conditional_moments(spec)
        if moments.time_series:
            dates.check_order(sample, "basis='spectral'")
    if moments.positions is None:
        moments.positions = sample.kept
    refuse_repeated(moments.names)
    return moments, notes
