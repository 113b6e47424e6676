"""Too few independent observations, clusters or stretches of time for the asymptotics."""

from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.notes import Note
from sm_cgmm.diagnostics.evidence import Evidence
from sm_cgmm.tuning.alpha import independent_rows

_FEW_ROWS = 30
_FEW_CLUSTERS = 20
_FEW_STRETCHES = 10


def check(fit: Evidence) -> list[Note]:
    moments, free = fit.estimate.moments, len(fit.estimate.point)
    dependence = fit.linear.dependence or fit.estimate.operator
    if moments.nobs < max(_FEW_ROWS, 3 * free):
        text = (
            f"There are only {moments.nobs} observations for {free} parameters. The "
            "standard errors and tests hold in large samples and are unreliable here."
        )
    elif dependence.kind == "cluster" and dependence.clusters < _FEW_CLUSTERS:
        text = (
            f"There are only {dependence.clusters} clusters; with fewer than "
            f"{_FEW_CLUSTERS} the standard errors tend to be too small. Use the wild "
            "cluster bootstrap: bootstrap(method='wild').conf_int(method='studentized')."
        )
    elif dependence.name == "hac-groupsum" and (dependence.span or 0) < _FEW_CLUSTERS:
        text = (
            f"There are only {dependence.span} dates, and cov_type='hac-groupsum' needs many, so "
            "the standard errors tend to be too small. Cluster by unit instead."
        )
    elif dependence.kind == "hac" and independent_rows(moments, dependence) < _FEW_STRETCHES:
        text = (
            f"The HAC bandwidth, {dependence.maxlag}, is long for {moments.nobs} observations, so "
            "the standard errors are noisy and tend to be too small. Use a longer sample."
        )
    else:
        return []
    return [Note(text, EstimationWarning)]
