"""Everything that a fit reports, as plain values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sm_cgmm.gmm.alpha import NO_CONTINUUM
from sm_cgmm.gmm.options import Settings
from sm_cgmm.gmm.overidentification import HypothesisTest
from sm_cgmm.gmm.subject import Diagnosis, Fit
from sm_cgmm.numerics.arrays import Array, standard_errors

AGAINST = "Against classical "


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
    settings: Settings
    #: What the model is; the summary adds the lines of the settings.
    lines: list[tuple[str, str]]
    notes: list[str]
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    eigenvalues: Array | None = None
    effective_moments: float | None = None
    llf: float | None = None
    probabilities: Array | None = None
    #: How many of the `eigenvalues`, at the front, belong to the classical moments.
    undamped: int = 0
    #: Statistics by name for each endogenous regressor.
    first_stage: dict[str, dict[str, float]] = field(default_factory=dict)
    #: The degrees of freedom of a t statistic with clusters, and those that the effects take.
    df_inference: int | None = None
    absorbed: int = 0
    #: The values of each absorbed effect, shape (levels, equations).
    effects: list[Array] = field(default_factory=list)
    #: The pairs of effects whose levels fall into several sets; None if saved before format 3.
    disconnected: list[list[Any]] | None = None
    #: Each kind of R², by the name of its attribute.
    goodness: dict[str, float] = field(default_factory=dict)
    #: n g'Wg at the estimates.
    objective: float | None = None
    #: The rows of the model that a jackknife could not predict, and dropped.
    left_out: Array | None = None
    #: The units, dates and instruments of a dynamic panel.
    counts: dict[str, int] = field(default_factory=dict)
    #: Whether the data are other than those that the estimates came from.
    applied: bool = False
    #: Whether the moments of the estimate include a continuum; None if that was not saved.
    continuum: bool | None = None
    #: The release that made a fit that was loaded; None for the running one.
    version: str | None = None

    @property
    def bse(self) -> Array:
        return standard_errors(self.covariance)

    @property
    def regularisation(self) -> float | None:
        """α, unless it damps nothing or leaves nothing."""
        return None if self.settings.alpha in (0, NO_CONTINUUM) else self.settings.alpha

    @property
    def has_continuum(self) -> bool:
        if self.continuum is None:
            return bool(self.regularisation) and ("Basis", "linear") not in self.lines
        return self.continuum

    @property
    def is_overidentified(self) -> bool:
        return self.eigenvalues is not None and len(self.eigenvalues) > self.fixed.count(False)

    @property
    def is_reweighted(self) -> bool:
        return dict(self.lines).get("Variance model", "").startswith("fitted")

    @property
    def classical(self) -> str | None:
        """The estimator that a default regression is compared with."""
        labels = (label for label, _ in self.lines if label.startswith(AGAINST))
        return next((label.removeprefix(AGAINST) for label in labels), None)

    @property
    def plain_name(self) -> str | None:
        """That of the familiar estimator that a default regression comes to, if there is one."""
        if self.classical is None or self.has_continuum or self.settings.share not in (0, 1):
            return None
        if self.is_reweighted:
            return "feasible GLS"
        same = dict(self.lines)[AGAINST + self.classical].startswith("no gap")
        smoothed = "smoothed " * (self.settings.quantile_bandwidth is not None)
        return smoothed + self.classical if same else None


@np.errstate(all="ignore")
def make_record(estimator: str, fit: Fit, diagnosis: Diagnosis) -> Record:
    fields: dict[str, Any] = {
        "params": fit.params.copy(),
        "covariance": diagnosis.covariance,
        "settings": fit.settings,
        "lines": diagnosis.lines,
        "notes": [note.text for note in diagnosis.notes],
        "tests": fit.tests,
        "continuum": fit.has_criterion
        and fit.settings.alpha != NO_CONTINUUM
        and not fit.minimum.moments.finite,
    }
    return Record(estimator, **fields | fit.outline() | fit.facts())
