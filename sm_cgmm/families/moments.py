"""What the moments of all families share: what is asked of them, and what they hand over."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from numpy.random import Generator

from sm_cgmm.data.sample import Sample
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.indexed import Indexed
from sm_cgmm.gmm.moments import Moments, Products
from sm_cgmm.gmm.options import Choices, Defaults, Options
from sm_cgmm.gmm.subject import Predictor
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, as_columns
from sm_cgmm.numerics.bases import Basis
from sm_cgmm.numerics.measures import Measure, Nodes, StudentT
from sm_cgmm.numerics.notes import Note
from sm_cgmm.numerics.parameters import Chart, narrowed
from sm_cgmm.numerics.regularization import Classical

#: Peaked, skewed and mixed distributions have information at high frequencies.
DEFAULT_MEASURE = StudentT()
# In one step with fixed weights, a classical moment counts as ten times the largest wave.
_FIRST_WEIGHT = 10.0

Method = TypeVar("Method", bound=Callable[..., Any])


def remembered(method: Method) -> Method:
    """Keep the latest result. Weights, tests and derivatives ask again where a search ended."""
    name = f"_latest_{method.__name__}"

    @functools.wraps(method)
    def wrapper(self: Any, *arguments: Any) -> Any:
        # Arrays and numbers count by their values, and anything else by its identity.
        key = [a.tobytes() if hasattr(a, "tobytes") else (id(a), a) for a in arguments]
        latest = vars(self).get(name)
        if latest is None or latest[0] != key:
            vars(self)[name] = latest = key, method(self, *arguments)
        return latest[1]

    return cast(Method, wrapper)


@dataclass(frozen=True)
class FamilyDefaults(Defaults):
    """The small eigenvalues of a sample operator are noise, so a model that has its own uses it."""

    operator: str = "model"
    #: If the fit is by scoring, the move in standard errors below which its rounds stop.
    scoring: float | None = None
    #: Whether the default start is a consistent estimate, so that scoring needs no first step.
    starts_suffice: bool = False


@dataclass(frozen=True)
class Request:
    """What a model asks of its family: the data, and the arguments that choose the moments."""

    sample: Sample
    choices: Choices
    bounds: dict[str, Any] | None
    measure: Measure | None
    basis: Basis | None
    lags: int | None
    #: Whether the classical moments are to be kept beside the continuum.
    augmented: bool
    #: Whether to take twice as many nodes, as a check of the quadrature.
    finer: bool = False

    def refuse(self, kind: str, *arguments: str) -> None:
        """Refuse arguments that this kind of moment would ignore."""
        for name in arguments:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} does not apply to {kind}. Leave it out.")

    def measure_in(self, dimension: int, default: Measure = DEFAULT_MEASURE) -> Measure:
        measure = self.measure or default
        return measure._doubled(dimension) if self.finer else measure

    def nodes(self, rule: Callable[[], Nodes]) -> Nodes:
        """Those of an earlier fit, or else those of `rule`."""
        chosen = functools.cache(rule)
        points = self.choices.settle("nodes", lambda: chosen().points)
        return Nodes(points, self.choices.settle("node_weights", lambda: chosen().weights))

    def line_nodes(self, default: Measure) -> Nodes:
        """The same for one standardised variable."""
        measure = self.measure_in(1, default)
        return self.nodes(lambda: measure._nodes(1, mirrored=True))


class FamilyMoments(Moments):
    """Moments that a family builds for a sample, with what the engine needs to fit them."""

    defaults = FamilyDefaults()
    #: Given moments, a space and a point in it, those moments with their classical block.
    augment: Callable[..., Moments] | None = None
    #: A rough one, which only chooses among the roots that several starts lead to.
    log_likelihood: Callable[[Array], float] | None = None
    predictor: Predictor | None = None
    #: The model's characteristic function of a row, if the rows have a common one.
    cf: Any = None
    #: Whether the order of the rows matters.
    time_series = True
    #: Whether the rows are a filter's surprises, so that lags would only add noise.
    uncorrelated = False
    #: Remarks on the data, beyond those of the family.
    data_notes: Sequence[Note] = ()
    #: Parameters that all move with the unit of a hidden state, so that one must be held.
    units: Sequence[str] = ()

    def __init__(self, family: Any, request: Request, data: Any) -> None:
        """`data` are what the `starts` of the family take."""
        self.family, self.request, own = family, request, family.parameters
        self.parameters = narrowed(own, request.bounds)

        if request.augmented and family._normal_jumps:
            # Waves are bounded and periodic, so at a few nodes any huge jump looks like another.
            reach = 2 * float(np.ptp(as_columns(getattr(data, "outcome", data))[:, 0]))
            sizes = {"jump_loc": (-reach, reach), "jump_scale": (0, reach)}
            self.parameters = narrowed(own, sizes | dict(request.bounds or {}))

        def starts() -> Array:
            further = family._further_starts(data) if request.choices.frozen().augment else []
            return np.array([*family.starts(data), *further], dtype=float)

        self.starts = list(request.choices.settle("starts", starts).copy())
        chart = family._chart(data)
        # A bound of the user's would apply to the coordinate that replaces its parameter.
        usable = chart is not None and all(self.parameters[j] == own[j] for j in chart.changed)
        self.chart: Chart | None = chart if usable else None
        #: Labelled lines for the summary.
        self.lines = [("Family", family._title(data))]
        if request.measure not in (None, DEFAULT_MEASURE):
            self.lines.append(("Measure", repr(request.measure)))

    @abstractmethod
    def simulated(self, params: Array, rng: Generator) -> "FamilyMoments":
        """Moments like these, on a sample that is drawn from the model."""

    def nested(self, options: Options) -> tuple[Array, Array] | None:
        """The restrictions that give the simpler family that this one nests, if it is free to."""
        values = self.family._nested(self.starts[0]) if options.start is None else {}
        held = np.array([np.equal(self.names, name) for name in values], dtype=float)
        given = options.restrictions or (np.empty((0, len(self.names))), np.empty(0))
        if not values or (given[0] @ held.T).any() or len(given[0]) + len(held) == len(self.names):
            return None
        return np.vstack([given[0], held]), np.r_[given[1], list(values.values())]

    def described(self, estimate: Minimum) -> list[tuple[str, str]]:
        """Whether the first two moments were kept is known only after the first step."""
        block = estimate.moments.classical
        return [] if block is None else [("Moments", f"{block.size} classical, and the continuum")]

    def unidentified(self, params: Array) -> dict[str, str]:
        """Parameters that have no meaning at these values, and why."""
        return {}

    def notes(self, params: Array) -> list[Note]:
        """Reasons to doubt an estimate from these moments."""
        return []


def check_cf(family: Any, values: Array, params: Array) -> None:
    """Refuse values that no characteristic function takes; the first is at τ ≈ 0."""
    at = checks.format_params(family.param_names, params)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The characteristic function of {family.label} is not finite at the "
            f"starting values {at}. Change them, or guard the function at τ = 0."
        )
    origin = values[..., 0].ravel()
    worst = origin[np.abs(origin - 1).argmax()]
    if abs(worst - 1) > 1e-6 or np.abs(values).max() > 1 + 1e-6:
        raise ValueError(
            f"{family.label} does not give a characteristic function at {at}: it "
            f"must be 1 at τ = 0 (it is {worst:.4g}) and never above 1 in modulus (it "
            f"reaches {np.abs(values).max():.4g}). Return E exp(iτ'x), not its logarithm."
        )


class AfterBlock(Products):
    """The first `width` residuals as they are, and then the `inner` products of the rest."""

    def __init__(self, width: int, inner: Products) -> None:
        self.width, self.inner, self.size = width, inner, width + inner.size

    def expand(self, residuals: Array, rows: slice = slice(None)) -> Array:
        rest = self.inner.expand(residuals[:, self.width :], rows)
        return np.hstack([residuals[rows, : self.width], rest])

    def average(self, residuals: Array) -> Array:
        block, rest = np.hsplit(residuals, [self.width])
        return np.r_[block.mean(axis=0), self.inner.average(rest)]

    def squares(self, residuals: Array) -> Array:
        block, rest = np.hsplit(residuals, [self.width])
        return np.sum(block**2, axis=1) + self.inner.squares(rest)

    def adjoint(self, weights: Array) -> Array:
        block, rest = np.hsplit(weights, [self.width])
        return np.hstack([block, self.inner.adjoint(rest)])

    def take(self, rows: Array) -> Products:
        return AfterBlock(self.width, self.inner.take(rows))


class WithClassical(Moments, Indexed):
    """`width` moments of about unit variance, and then those of the `continuum`."""

    def __init__(self, continuum: Any, width: int) -> None:
        self.continuum, self.width, self.classical = continuum, width, Classical(width)
        shared = "nobs parameters positions overlap inflation step index_dimension"
        for name in (*shared.split(), "has_model_operator", "noisy_operator"):
            setattr(self, name, getattr(continuum, name))
        self.products = AfterBlock(width, continuum.products)
        self.first_root = np.r_[np.full(width, _FIRST_WEIGHT), np.ones(continuum.size)]

    def evaluate(self, params: Array, tau: Array) -> Array:
        return self.continuum.evaluate(params, tau)

    def index_path(self, count: int) -> tuple[Array, Array]:
        return self.continuum.index_path(count)

    def indices(self, tau: Any) -> Array:
        return self.continuum.indices(tau)


def continuum_of(moments: Moments) -> Any:
    """The moments without their classical block, if they have one."""
    return moments.continuum if isinstance(moments, WithClassical) else moments
