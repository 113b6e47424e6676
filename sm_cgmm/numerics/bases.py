"""What is made of the conditioning variables, with the Gaussian kernel's factor of low rank."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import linalg

from sm_cgmm.numerics import checks, measures
from sm_cgmm.numerics.arrays import Array, row_blocks
from sm_cgmm.numerics.fourier import wave_features
from sm_cgmm.numerics.scaling import orthonormal, varying_columns, whitener

_PIVOT_ROWS = 5000
_ROUNDING = 1e-13
_CHEAP_RANK = 40


def _kernel(left: Array, right: Array) -> Array:
    exponent = left @ right.T
    exponent -= 0.5 * np.einsum("ij,ij->i", left, left)[:, None]
    exponent -= 0.5 * np.einsum("ij,ij->i", right, right)
    return np.exp(exponent, out=exponent)


def _pivoted_cholesky(points: Array, tol: float, max_rank: int) -> tuple[Array, list[int]]:
    """The transposed factor and its pivots."""
    count = len(points)
    factor = np.empty((min(max_rank, count), count))
    left = np.ones(count)
    half_norms = 0.5 * np.einsum("ij,ij->i", points, points)
    pivots = [int(half_norms.argmin())]
    for rank in range(len(factor)):
        pivot = pivots[-1]
        column = np.exp(points @ points[pivot] - half_norms - half_norms[pivot])
        column -= factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column = column / np.sqrt(left[pivot])
        left -= column * column
        following = int(left.argmax())
        enough = rank >= _CHEAP_RANK and left.sum() < tol * count
        if enough or left[following] < _ROUNDING or rank + 1 == len(factor):
            break
        pivots.append(following)
    return factor[: len(pivots)], pivots


def principal_axes(columns: Array, tol: float) -> Array:
    """The rotation to uncorrelated columns, largest first, less the negligible ones."""
    variances, axes = np.linalg.eigh(columns.T @ columns)
    relative = variances[::-1] / variances[-1]
    cheap = (np.arange(len(relative)) < _CHEAP_RANK) & (relative > _ROUNDING / 100)
    return axes[:, ::-1][:, (relative > tol) | cheap]


def spaced_rows(keys: Array, size: int) -> Array:
    """So many rows, evenly spaced in the order of their keys and not in that of the data."""
    return np.argsort(keys, kind="stable")[np.linspace(0, len(keys) - 1, size).astype(int)]


def gaussian_factor(points: Array, tol: float, max_rank: int) -> tuple[Array, float]:
    """Z with Z Z' ≈ exp(−|x − y|²/2), and the share of the trace that it leaves out.

    The first columns are exact to rounding error; past them `tol` ends the factor.
    In large samples the pivots come from a part of the rows and the factor is extended
    to the others block by block.
    """
    count = len(points)
    sample = points
    if count > _PIVOT_ROWS:
        sample = points[spaced_rows(np.einsum("ij,ij->i", points, points), _PIVOT_ROWS)]
    transposed, pivots = _pivoted_cholesky(sample, tol, max_rank)
    axes = principal_axes(transposed.T, tol)
    if sample is points:
        factor = transposed.T @ axes
    else:
        checks.check_memory(
            "The instruments",
            count * axes.shape[1],
            "Lower the rank with basis=bases.Exponential(max_rank=...).",
        )
        extension = linalg.solve_triangular(transposed[:, pivots], axes)
        factor = np.empty((count, axes.shape[1]))
        for rows in row_blocks(count, len(pivots)):
            np.matmul(_kernel(points[rows], sample[pivots]), extension, out=factor[rows])
    return factor, max(1 - float(np.vdot(factor, factor)) / count, 0.0)


#: The bandwidth of the kernel for so many whitened variables.
Width = Callable[[int], float]


def default_bandwidth(dimension: int) -> float:
    """It grows with the dimension, because a narrow kernel there fits the endogenous noise."""
    return float(2 * np.sqrt(dimension - 0.5))


@dataclass(frozen=True)
class Instruments:
    """Columns Z whose row products Z_t'Z_s are the inner products of the instruments.

    `at(tau)` gives the instruments themselves, (n, len(tau)), at indices of `dimension`
    columns; a finite basis has none and ignores `tau`. `error` is the share of the inner
    product that the columns leave out.
    """

    matrix: Array
    at: Callable[[Array], Array]
    dimension: int = 0
    finite: bool = False
    error: float = 0.0


class Basis:
    """Base class of the bases in `sm_cgmm.bases`."""

    _name: ClassVar[str]

    def _build(self, values: Array, measure: measures.Measure | None, width: Width) -> Instruments:
        raise ValueError(f"basis={self._name!r} does not apply to this kind of model.")


@dataclass(frozen=True)
class Exponential(Basis):
    r"""Instruments exp(iτ'z) for every τ: the default, ``basis="exp"``.

    With the default measure the inner product of the instruments of two rows is a Gaussian
    kernel, :math:`\exp(-\|z_t-z_s\|^2/2b^2)`, of the whitened variables z with b = `bandwidth`.

    Parameters
    ----------
    bandwidth : float, optional
        τ is normal with standard deviation 1 / `bandwidth` on the whitened variables.
        The default is 2√(d − ½) for d variables.
    max_rank : int, default 300
        The most columns used to represent the continuum.
    tol : float, default 1e-6
        The share of the kernel that may be left out once 40 columns are in use. A
        smaller one matters only with an α far below the default.

    See Also
    --------
    Indicator, Linear

    References
    ----------
    Bierens, H. J. (1982). Consistent model specification tests.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> basis = cg.bases.Exponential(bandwidth=2)
    >>> cg.CGMM.from_formula("foodexp ~ income", engel, basis=basis).fit().params.shape
    (2,)
    """

    bandwidth: float | None = None
    max_rank: int = 300
    tol: float = 1e-6
    _name: ClassVar[str] = "exp"

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            checks.positive_number("bandwidth", self.bandwidth)
        checks.positive_number("tol", self.tol)
        checks.whole_number("max_rank", self.max_rank)
        checks.check_count("features", self.max_rank, checks.MAX_FEATURES, "Lower max_rank.")

    def _build(self, values: Array, measure: measures.Measure | None, width: Width) -> Instruments:
        measure = measure or measures.Normal()
        values = values[:, varying_columns(values)]
        if not values.shape[1]:
            return Constant()._build(values, None, width)
        points = values - values.mean(axis=0)
        if measure._follows_data:
            points = points @ whitener(points)
            points /= width(points.shape[1])
        elif self.bandwidth is not None:
            raise ValueError(
                f"bandwidth={self.bandwidth} and measure={measure!r} both set the scale of "
                "the frequencies. Give one of them."
            )
        if isinstance(measure, measures.Normal):
            points *= measure.scale or 1.0
            matrix, error = gaussian_factor(points, self.tol, self.max_rank)
        else:
            nodes = measure._nodes(points.shape[1], mirrored=True)
            checks.check_memory(
                "The instruments", 2 * len(points) * len(nodes.weights), "Use fewer nodes."
            )
            matrix, error = wave_features(points, nodes), 0.0
            if not measure._finite:
                matrix = matrix @ principal_axes(matrix, self.tol)
        return Instruments(
            matrix, lambda tau: np.exp(1j * values @ tau.T), values.shape[1], measure._finite, error
        )


@dataclass(frozen=True)
class Indicator(Basis):
    """Instruments 1(z ≤ τ) of Domínguez and Lobato (2004): ``basis="indicator"``.

    τ runs over the sample itself, unless a measure with a stated scale is given.

    Parameters
    ----------
    max_nodes : int, default 500
        In a larger sample, this many evenly spaced observations serve as τ; at least 2.

    See Also
    --------
    Exponential

    References
    ----------
    Domínguez, M. A. and Lobato, I. N. (2004). Consistent estimation of models defined by
    conditional moment restrictions.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> basis = cg.bases.Indicator()
    >>> cg.CGMM.from_formula("foodexp ~ income", engel, basis=basis).fit().params.shape
    (2,)
    """

    max_nodes: int = 500
    _name: ClassVar[str] = "indicator"

    def __post_init__(self) -> None:
        checks.whole_number("max_nodes", self.max_nodes, 2)
        checks.check_count("nodes", self.max_nodes, checks.MAX_NODES, "Lower max_nodes.")

    def _build(self, values: Array, measure: measures.Measure | None, width: Width) -> Instruments:
        values = values[:, varying_columns(values)]
        count, dimension = values.shape
        if not dimension:
            return Constant()._build(values, None, width)

        def at(tau: Array) -> Array:
            below = np.ones((count, len(tau)), dtype=bool)
            for column, limits in zip(values.T, tau.T):
                below &= column[:, None] <= limits
            return below

        if measure is None:
            size = min(count, self.max_nodes)
            ranks = ((np.arange(size) + 0.5) * count / size).astype(int)
            nodes = measures.Nodes(values[np.lexsort(values.T)[ranks]], np.full(size, 1 / size))
        elif measure._follows_data:
            raise ValueError(
                f"With the indicator basis τ is in the units of the data, so {measure!r} "
                "needs scale=. Leave measure out to use the sample itself."
            )
        else:
            nodes = measure._nodes(dimension, mirrored=False)
        checks.check_memory(
            "The instruments", count * len(nodes.weights), "Lower Indicator(max_nodes=...)."
        )
        matrix = at(nodes.points) * np.sqrt(nodes.weights)
        if not matrix.any():
            raise ValueError(f"No observation lies below a node of {measure!r}. Widen it.")
        finite = measure is not None and measure._finite
        return Instruments(matrix @ principal_axes(matrix, 1e-12), at, dimension, finite)


@dataclass(frozen=True)
class Linear(Basis):
    """The columns themselves, as in classical GMM: ``basis="linear"``.

    They are orthonormalised, so the first step is two-stage least squares, equation by equation.

    See Also
    --------
    Exponential

    References
    ----------
    Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> basis = cg.bases.Linear()
    >>> cg.CGMM.from_formula("foodexp ~ income", engel, basis=basis).fit().params.shape
    (2,)
    """

    _name: ClassVar[str] = "linear"

    def _build(self, values: Array, measure: measures.Measure | None, width: Width) -> Instruments:
        return Instruments(orthonormal(values), lambda tau: values, finite=True)


@dataclass(frozen=True)
class Constant(Basis):
    """No instrument but the constant: ``basis="constant"``.

    For a Markov process these moments do not identify the speed of mean reversion.

    See Also
    --------
    Linear, SingleIndex

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> mean = cg.CGMM.from_formula("foodexp ~ 1", engel, basis=cg.bases.Constant()).fit()
    >>> round(mean.params["Intercept"])
    624
    """

    _name: ClassVar[str] = "constant"

    def _build(self, values: Array, measure: measures.Measure | None, width: Width) -> Instruments:
        ones = np.ones((len(values), 1))
        return Instruments(ones, lambda tau: ones, finite=True)


@dataclass(frozen=True)
class SingleIndex(Basis):
    """For a Markov process, exp(iτ'x) at the outcome's own τ: ``basis="single-index"``.

    It is less efficient than the default double index and serves for comparison.

    See Also
    --------
    Exponential

    References
    ----------
    Carrasco, M., Chernov, M., Florens, J.-P. and Ghysels, E. (2007). Efficient estimation of
    general dynamic models with a continuum of moment conditions. Journal of Econometrics 140.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> family = cg.families.Vasicek(dt=1)
    >>> x = family.simulate([0.5, 0, 1], 300, rng=0)
    >>> model = cg.CGMM(x, family=family, basis=cg.bases.SingleIndex())
    >>> model.fit().params.shape
    (3,)
    """

    _name: ClassVar[str] = "single-index"


@dataclass(frozen=True)
class Spectral(Basis):
    """The residual has mean zero and a flat spectrum on [0, π]: ``basis="spectral"``.

    These are the frequency-domain moments of Berkowitz (2001). They use no instrument.

    Parameters
    ----------
    maxlag : int, default 50
        The number of autocovariances in the cumulative spectrum. Lag j has weight 1/j.

    See Also
    --------
    Exponential

    References
    ----------
    Berkowitz, J. (2001). Generalized spectral estimation of the consumption-based asset pricing
    model.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.ARMA(1, 0).simulate([0.5, 1], 1000, rng=0)
    >>> results = cg.CGMM(x[1:], x[:-1], basis=cg.bases.Spectral(maxlag=20)).fit()
    >>> round(float(results.params[0]), 1)
    0.5
    """

    maxlag: int = 50
    _name: ClassVar[str] = "spectral"

    def __post_init__(self) -> None:
        checks.whole_number("maxlag", self.maxlag)


_KINDS = (Exponential, Indicator, Linear, Constant, SingleIndex, Spectral)


def as_basis(basis: str | Basis) -> Basis:
    """A basis from its name."""
    if isinstance(basis, Basis):
        return basis
    by_name = {kind._name: kind for kind in _KINDS}
    return by_name[checks.choose("basis", basis, by_name)]()
