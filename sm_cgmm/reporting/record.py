"""Everything that a fit reports, as plain values."""

from dataclasses import dataclass, field

import numpy as np

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Spectrum
from sm_cgmm.diagnostics.diagnosis import diagnose
from sm_cgmm.estimation.options import Options
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.inference.overidentification import HypothesisTest, no_tests, overidentification_tests

_COV_TYPES = {"model": "sandwich", "cov": "sandwich", "hac": "HAC", "cluster": "cluster"}


@dataclass(frozen=True)
class Record:
    """The numbers and words of a fit. It is what `save` writes."""

    estimator: str
    method: str
    params: Array
    covariance: Array
    fixed: list[bool]
    nobs: int
    converged: bool
    iterations: int
    cov_type: str
    lines: list[tuple[str, str]]
    notes: list[str]
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    alpha: float | None = None
    regularization: str | None = None
    eigenvalues: Array | None = None
    effective_moments: float | None = None
    llf: float | None = None
    probabilities: Array | None = None
    clusters: int | None = None

    @property
    def bse(self) -> Array:
        return np.sqrt(np.diag(self.covariance).clip(0))


def _method(options: Options, rounds: int) -> str:
    steps = {1: "one-step", 2: "two-step"}.get(rounds, f"iterated ({rounds} rounds)")
    if options.method == "cgmm":
        return steps
    if options.method == "root":
        return "estimating equations"
    if options.method == "cue":
        return "continuous updating"
    if options.solver == "taylor":
        return f"Taylor, {'continuous' if options.continuous else steps}"
    return "Gauss-Newton"


def make_record(
    estimator: str, linear: Linearization, options: Options, names: list[str], before: list[Note]
) -> tuple[Record, list[Note]]:
    """The record of an estimate, and its notes; `before` are those on the data."""
    estimate, dependence = linear.estimate, linear.dependence
    moments, weights = estimate.moments, estimate.weights
    covariance, notes = diagnose(linear, names)
    notes = [*notes, *estimate.notes, *before]
    lines = list(moments.describe())
    extra: dict = {}
    if weights is not None:
        relative = weights.relative_alpha
        how = {"tikhonov": "Tikhonov", "cutoff": "spectral cut-off"}[weights.regularization]
        lines.append(("Operator", estimate.operator.describe()))
        lines.append(
            ("Regularisation", f"{how}, relative alpha {relative:.3g}" if relative else "none")
        )
        extra = {
            "alpha": float(weights.alpha),
            "regularization": weights.regularization,
            "eigenvalues": weights.spectrum.values.copy(),
            "effective_moments": float(weights.plain().shares.sum()),
        }
    elif options.method == "cgmm":
        values = Spectrum.of(linear.feature_covariance).values
        lines.append(("Operator", "identity weights"))
        extra = {"eigenvalues": values, "effective_moments": values.sum() ** 2 / (values @ values)}
    extra["tests"] = no_tests() if options.method == "root" else overidentification_tests(linear)
    if options.method in ("el", "et"):
        extra["llf"] = float(-moments.nobs * np.log(moments.nobs) - estimate.value / 2)
    cov_type = described = "matrix" if dependence is None else _COV_TYPES[dependence.kind]
    if dependence is not None and dependence.across_rows:
        described = dependence.describe()
    lines.append(("Covariance Type", described))
    clustering = dependence or estimate.operator
    record = Record(
        estimator=estimator,
        method=_method(options, estimate.rounds),
        params=linear.params.copy(),
        covariance=covariance,
        fixed=estimate.space.held.tolist(),
        nobs=moments.nobs,
        converged=estimate.failure is None,
        iterations=estimate.iterations,
        cov_type=cov_type,
        lines=lines,
        notes=[note.text for note in notes],
        probabilities=estimate.probabilities,
        clusters=clustering.clusters if clustering.kind == "cluster" else None,
        **extra,
    )
    return record, notes
