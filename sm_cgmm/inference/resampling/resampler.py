"""Ways to draw samples like the one in hand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.core.operators.regularization import Relative
from sm_cgmm.estimation.cgmm import Estimate
from sm_cgmm.estimation.options import Options
from sm_cgmm.inference.covariance import Linearization
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.resampled import Resampled, SignFlipped

# It leaves a draw about a hundredth of a standard error from its minimum.
_DRAW_TOL = 1e-3
METHODS = ("auto", "parametric", "pairs", "wild", "cluster", "block")


def relative_alpha(estimate: Estimate) -> Relative | float | None:
    """The α of an estimate in a form that carries over to other nodes or data."""
    weights = estimate.weights
    if weights is None:
        return None
    return weights.alpha and Relative(weights.relative_alpha)


def _automatic(moments: Moments, options: Options, dependence: Dependence) -> str:
    if dependence.kind == "cluster":
        return "cluster"
    if dependence.kind == "hac":
        return "parametric" if moments.can_simulate and moments.overlap is not None else "block"
    # A user who asks for the sandwich does not trust the law of the model.
    if moments.can_simulate and (options.covariance is None or options.method == "root"):
        return "parametric"
    return "wild" if moments.residual_based else "pairs"


@dataclass(frozen=True)
class Resampler:
    """Draws moments by `method`, with the options that repeat `estimate` on them."""

    method: str
    estimate: Estimate
    options: Options
    dependence: Dependence
    block_length: int

    @classmethod
    def of(
        cls, linear: Linearization, options: Options, method: str, block_length: int | None = None
    ) -> "Resampler":
        estimate, moments = linear.estimate, linear.estimate.moments
        dependence = linear.dependence or estimate.operator
        if not dependence.across_rows and estimate.operator.across_rows:
            dependence = estimate.operator
        method = checks.choose("method", method, METHODS)
        method = _automatic(moments, options, dependence) if method == "auto" else method
        _check_method(method, moments, dependence)
        if block_length is None:
            block_length = max(round(moments.nobs ** (1 / 3)), (dependence.maxlag or 0) + 1)
        elif method != "block":
            raise ValueError(
                f"block_length does not apply to the {method} bootstrap. Leave it out."
            )
        elif checks.whole_number("block_length", block_length) > moments.nobs // 2:
            raise ValueError(
                f"block_length={block_length} must be at most half of the {moments.nobs} rows."
            )
        settled = replace(
            options,
            alpha=relative_alpha(estimate),
            operator=estimate.operator,
            covariance=linear.dependence,
            stopping=replace(
                options.stopping, tol=max(options.stopping.tol, _DRAW_TOL), disp=False
            ),
        )
        return cls(method, estimate, settled, dependence, block_length)

    @property
    def notes(self) -> list[Note]:
        respected = {"hac": ("block",), "cluster": ("cluster", "wild")}.get(self.dependence.kind)
        simulates_overlap = (
            self.method == "parametric" and self.estimate.moments.overlap is not None
        )
        if respected is None or self.method in respected or simulates_overlap:
            return []
        text = (
            f"The {self.method} bootstrap ignores the dependence that this fit allows for "
            f"({self.dependence.describe()}), so its errors may be too small. Use "
            f"method={respected[0]!r}."
        )
        return [Note(text, EstimationWarning)]

    @property
    def spread_factor(self) -> float:
        """What restores the simulation noise, which resampling the rows leaves out."""
        return 1.0 if self.method == "parametric" else self.estimate.moments.inflation**0.5

    @cached_property
    def _centre(self) -> Array:
        return self.estimate.moments.mean(self.estimate.params)

    @cached_property
    def _fitted(self) -> Array:
        return self.estimate.moments.residuals(self.estimate.params)

    @cached_property
    def _members(self) -> list[Array]:
        groups = self.dependence.groups
        assert groups is not None
        return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])

    def draw(self, rng: np.random.Generator) -> tuple[Moments, Options]:
        moments, groups = self.estimate.moments, self.dependence.groups
        count = moments.nobs
        if self.method == "parametric":
            return moments.simulated(self.estimate.params, rng), self.options
        if self.method == "wild":
            signs = rng.choice([-1.0, 1.0], count)
            return SignFlipped(
                moments, signs if groups is None else signs[groups], self._fitted
            ), self.options
        labels = None
        if self.method == "cluster":
            chosen = [
                self._members[g] for g in rng.integers(len(self._members), size=len(self._members))
            ]
            rows = np.concatenate(chosen)
            labels = np.repeat(np.arange(len(chosen)), [len(members) for members in chosen])
        else:
            # Blocks wrap around the end, so that every row is equally likely.
            length = self.block_length if self.method == "block" else 1
            firsts = rng.integers(count, size=-(-count // length))
            rows = (firsts[:, None] + np.arange(length)).ravel()[:count] % count

        def regrouped(dependence: Dependence) -> Dependence:
            if dependence.groups is None:
                return dependence
            own = np.unique(dependence.groups[rows], return_inverse=True)[1]
            return replace(dependence, groups=own if labels is None else labels)

        covariance = self.options.covariance and regrouped(self.options.covariance)
        options = replace(
            self.options, operator=regrouped(self.options.operator), covariance=covariance
        )
        return Resampled(moments, rows, self._centre), options


def _check_method(method: str, moments: Moments, dependence: Dependence) -> None:
    if method == "parametric" and not moments.can_simulate:
        raise ValueError(
            "The parametric bootstrap needs a family with a simulator, and this model has none. "
            "Use 'auto', or give the family simulate=."
        )
    if method == "cluster" and dependence.kind != "cluster":
        raise ValueError(
            "The cluster bootstrap takes its groups from the fit. Fit with cov_type='cluster', "
            "cov_kwds={'groups': ...} first."
        )
    if method in ("pairs", "wild") and moments.overlap:
        raise ValueError(
            f"The {method} bootstrap needs uncorrelated rows, but the windows of a joint "
            "characteristic function overlap. Use 'block' or 'parametric'."
        )
