"""The integrating measure and its quadrature nodes."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, as_columns

_LINE_NODES = 32
_REACH = 20.0
_SOBOL_SEED = 20020201


class Nodes(NamedTuple):
    """Quadrature points, (k, d), and their weights, (k,)."""

    points: Array
    weights: Array

    def mapped(self, whitener: Array) -> "Nodes":
        """These nodes for whitened data, in the units of the raw data."""
        return Nodes(self.points @ whitener.T, self.weights)


class Measure(ABC):
    """Base class of the measures in `sm_cgmm.measures`."""

    _finite: ClassVar[bool] = False

    @property
    def _follows_data(self) -> bool:
        """Whether the nodes are in units of one over the spread of the data."""
        return getattr(self, "scale", 1.0) is None

    @abstractmethod
    def _nodes(self, dimension: int, mirrored: bool) -> Nodes:
        """The nodes; if `mirrored`, one of each pair ±τ may stand for both."""

    def _count(self, dimension: int) -> int:
        given = getattr(self, "nodes", None)
        if given is not None:
            return int(given)
        return {1: _LINE_NODES, 2: 64, 3: 128, 4: 128}.get(dimension, 256)

    def _doubled(self, dimension: int) -> "Measure":
        return replace(self, nodes=2 * self._count(dimension))  # type: ignore[type-var]

    def __post_init__(self) -> None:
        if (scale := getattr(self, "scale", None)) is not None:
            checks.positive_number("scale", scale)
        if (nodes := getattr(self, "nodes", None)) is not None:
            checks.whole_number("nodes", nodes, 2)
            checks.check_count("nodes", nodes, checks.MAX_NODES, "Lower nodes=.", 2)


@functools.lru_cache(maxsize=64)
def _sobol(count: int, dimension: int) -> Array:
    if dimension > checks.MAX_DIMENSION + 1:
        raise ValueError(
            f"The frequency has about {dimension} dimensions, above the limit of "
            f"{checks.MAX_DIMENSION}: the second moments alone would take an operator "
            f"of {48 * dimension**4 / 2**30:,.1f} GB of memory. Use fewer columns or lags."
        )
    engine = qmc.Sobol(dimension, seed=_SOBOL_SEED)
    return engine.random_base2(int(np.ceil(np.log2(count))))[:count]


def _half_space_normals(uniforms: Array) -> Array:
    """Normal points whose first coordinate is positive, so that none mirrors another."""
    folded = uniforms.copy()
    folded[:, 0] = 0.5 + folded[:, 0] / 2
    return special.ndtri(folded)


def _from_half(points: Array, weights: Array, mirrored: bool) -> Nodes:
    weights = weights / weights.sum()
    if mirrored:
        return Nodes(points, weights)
    return Nodes(np.vstack([-points[::-1], points]), np.r_[weights[::-1], weights] / 2)


@dataclass(frozen=True)
class StudentT(Measure):
    r"""Student's t measure, the default for characteristic functions.

    Its heavy tails keep the high frequencies that peaked, skewed and mixed distributions need.
    In one dimension, with ν = `df` and s = `scale`, its density is

    .. math::

        \pi(\tau) \propto \left(1 + \frac{\tau^2}{\nu s^2}\right)^{-(\nu + 1) / 2}.

    Parameters
    ----------
    df : float, default 3
        Degrees of freedom.
    scale : float, optional
        The scale of τ, in one over the units of the data. By default it is one over
        a robust scale of the data.
    nodes : int, optional
        Nodes on the half-line, which reach 20 times `scale`, or scrambled Sobol nodes
        in several dimensions. The default runs from 32 in one dimension to 256.

    See Also
    --------
    Normal, Uniform, Discrete

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
    >>> measure = cg.measures.StudentT(df=5)
    >>> cg.CGMM(x, family=cg.families.Laplace(), measure=measure).fit().converged
    True
    """

    df: float = 3.0
    scale: float | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        checks.positive_number("df", self.df)
        super().__post_init__()

    def _nodes(self, dimension: int, mirrored: bool) -> Nodes:
        count, scale = self._count(dimension), self.scale or 1.0
        if dimension == 1:
            grid = (np.arange(count) + 0.5) * np.arcsinh(2 * _REACH) / count
            tau = 0.5 * np.sinh(grid)
            weights = np.cosh(grid) * (1 + tau**2 / self.df) ** (-(self.df + 1) / 2)
            return _from_half(scale * tau[:, None], weights, mirrored)
        uniforms = _sobol(count, dimension + 1)
        mixing = np.sqrt(self.df / special.chdtri(self.df, uniforms[:, -1]))
        points = _half_space_normals(uniforms[:, :-1]) * mixing[:, None]
        if self.scale is None:
            # Beyond a radius of a few spreads a characteristic function is only noise.
            scale = dimension**-0.5
        return _from_half(scale * points, np.ones(count), mirrored)


@dataclass(frozen=True)
class Normal(Measure):
    r"""The normal measure. ``Normal(scale=1)`` is the one that the papers use.

    With s = `scale`, its density is

    .. math::

        \pi(\tau) \propto \exp\left(-\frac{\tau'\tau}{2 s^2}\right).

    Parameters
    ----------
    scale : float, optional
        The standard deviation of τ, in one over the units of the data. By default it
        follows the scale of the data.
    nodes : int, optional
        Gauss-Hermite nodes on the half-line, or scrambled Sobol nodes in several
        dimensions. Instruments need none: their integral has a closed form.

    See Also
    --------
    StudentT

    References
    ----------
    Carrasco, M. and Florens, J.-P. (2002). Efficient GMM estimation using the empirical
    characteristic function.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
    >>> measure = cg.measures.Normal(scale=1)
    >>> cg.CGMM(x, family=cg.families.Laplace(), measure=measure).fit().converged
    True
    """

    scale: float | None = None
    nodes: int | None = None

    def _nodes(self, dimension: int, mirrored: bool) -> Nodes:
        count = self._count(dimension)
        if dimension == 1:
            roots, weights = special.roots_hermitenorm(2 * count)
            used = (roots > 0) & (weights > 1e-200)
            return _from_half((self.scale or 1.0) * roots[used, None], weights[used], mirrored)
        points = _half_space_normals(_sobol(count, dimension))
        return _from_half((self.scale or dimension**-0.5) * points, np.ones(count), mirrored)


@dataclass(frozen=True)
class Uniform(Measure):
    """The uniform measure on an interval, or on a cube in several dimensions.

    Parameters
    ----------
    low, high : float
        The lower and upper ends of the interval, in the units of τ.
    nodes : int, optional
        Gauss-Legendre nodes, or scrambled Sobol nodes in several dimensions.

    See Also
    --------
    StudentT, Discrete

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
    >>> measure = cg.measures.Uniform(0, 2)
    >>> cg.CGMM(x, family=cg.families.Laplace(), measure=measure).fit().converged
    True
    """

    low: float = -1.0
    high: float = 1.0
    nodes: int | None = None

    def __post_init__(self) -> None:
        if checks.finite_number("low", self.low) >= checks.finite_number("high", self.high):
            raise ValueError(f"low={self.low!r} must be below high={self.high!r}.")
        super().__post_init__()

    def _nodes(self, dimension: int, mirrored: bool) -> Nodes:
        count = self._count(dimension)
        if dimension == 1:
            roots, weights = special.roots_legendre(count)
            unit, weights = (roots[:, None] + 1) / 2, weights / 2
        else:
            unit, weights = _sobol(count, dimension), np.full(count, 1 / count)
        return Nodes(self.low + (self.high - self.low) * unit, weights)


@dataclass(frozen=True, eq=False)
class Discrete(Measure):
    """A finite grid of frequencies. With ``alpha=0`` it gives ordinary GMM on that grid.

    Parameters
    ----------
    points : array_like
        Finite values of τ, shape (k,) or (k, d), in one over the units of the data.
    weights : array_like, optional
        Their positive masses, equal by default.

    See Also
    --------
    StudentT

    References
    ----------
    Feuerverger, A. and McDunnough, P. (1981). On the efficiency of empirical characteristic
    function procedures.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
    >>> measure = cg.measures.Discrete([0.5, 1.0, 2.0])
    >>> cg.CGMM(x, family=cg.families.Laplace(), measure=measure).fit().converged
    True
    """

    points: Any
    weights: Any = None
    _finite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        points = np.array(self.points, dtype=float, ndmin=1)
        if points.ndim > 2 or not points.size or not np.isfinite(points).all():
            raise ValueError(
                f"points must be finite numbers of shape (k,) or (k, d); got {points!r}."
            )
        checks.check_count("nodes", len(points), checks.MAX_NODES, "Use fewer points.", 2)
        object.__setattr__(self, "points", points)
        if self.weights is not None:
            weights = np.array(self.weights, dtype=float)
            if weights.shape != (len(points),) or not np.all(np.isfinite(weights) & (weights > 0)):
                raise ValueError(
                    f"weights must be {len(points)} positive numbers, one for each point; "
                    f"got {self.weights!r}."
                )
            object.__setattr__(self, "weights", weights)

    def __repr__(self) -> str:
        return f"Discrete({len(self.points)} points)"

    def _nodes(self, dimension: int, mirrored: bool) -> Nodes:
        points = as_columns(self.points)
        if points.shape[1] != dimension:
            raise ValueError(
                f"The points of Discrete have {points.shape[1]} columns, but the frequency "
                f"has {dimension} dimensions. Pass points of shape (k, {dimension})."
            )
        weights = np.ones(len(points)) if self.weights is None else self.weights
        return Nodes(points, weights / weights.sum())

    def _doubled(self, dimension: int) -> Measure:
        raise ValueError("A Discrete measure is exact: it has no nodes to double.")
