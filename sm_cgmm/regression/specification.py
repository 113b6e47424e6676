"""Whether residuals are unrelated to every function of the conditioning variables.

The estimate's influence is taken out of each moment. The whole continuum is tested beside the
user's own instruments, and each further part of it alone, with an α of its own. Weights from the
squared residuals would be noisy, so they are those of a constant variance. Each row's product
with itself is left out, and the variance of what remains allows for heteroskedasticity (Chao,
Hausman, Newey, Swanson and Woutersen 2014).
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from sm_cgmm.gmm.dependence import Clustered, Dependence, Serial, TwoWay
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.overidentification import Contrast, HypothesisTest, Verdict, j_name, weighted_chi2
from sm_cgmm.numerics.arrays import (
    Array,
    RowSource,
    chosen_columns,
    cluster_sums,
    row_blocks,
    side_by_side,
)
from sm_cgmm.numerics.scaling import centred, is_dummy
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.moments import AugmentedMoments, ConditionalMoments
from sm_cgmm.regression.variables import ScoreContinuum, Variables

#: The weights of the kinds of part in the Cauchy combination.
PART_WEIGHTS = {"whole": 0.1, "single": 0.42, "pair": 0.24, "square": 0.24}
# With one variable its continuum has this many times the weight of its square.
_ONE_VARIABLE = 2.0
# At the α of a test the kernel of one variable has no use for more columns.
_RANK_PER_VARIABLE = 7
# Each further part would get too little weight to matter; the whole still covers it.
_MOST_SINGLES, _MOST_PAIRED = 20, 10
# One p-value next to one would outweigh any evidence from the others.
_LARGEST_P = 0.99
SQUARE = ("(square of the fit)",)


class Part(NamedTuple):
    """Instruments that are tested together, and the variables that they are made of."""

    names: tuple[str, ...]
    width: int
    columns: RowSource
    #: A key of `PART_WEIGHTS`, or None if it is only shown.
    kind: str | None


def _continua(variables: Variables, places: list[int]) -> dict[str, ScoreContinuum]:
    """That of each variable, without those whose ranks repeat another's, as a square's may."""
    found: dict[str, ScoreContinuum] = {}
    # Dummies come last, because alone they say nothing that a regression has not used.
    for place in sorted(places, key=lambda place: is_dummy(variables.column(place))):
        own = ScoreContinuum(variables.columns([place]), most=_RANK_PER_VARIABLE)
        if all(abs(np.mean(own.scores * other.scores)) < 1 - 1e-4 for other in found.values()):
            found[variables.names[place]] = own
        if len(found) == _MOST_SINGLES:
            break
    return found


def _square(scores: Array, fitted: Array | None) -> list[Part]:
    """That of the best linear prediction, as in Ramsey's RESET. A bounded kernel is weak there."""
    slopes = np.ones(1)
    if scores.shape[1] > 1:
        slopes = np.zeros(1) if fitted is None else centred(fitted[:, None])[:, 0] @ scores
    if not np.linalg.norm(slopes) > 0:
        return []
    index = (scores @ (slopes / np.linalg.norm(slopes)))[:, None]
    return [Part(SQUARE, 1, partial(_product, index, index), "square")]


def _product(left: Array, right: Array, rows: Any) -> Array:
    return (left[rows].T * right[rows].T).T


def further_parts(variables: Variables, fitted: Array | None) -> list[Part]:
    """The square of the fit, each variable and each pair. Several excluded instruments are one."""
    whole = variables.continuum
    assert whole is not None
    together = variables.together if len(variables.together) > 1 else []
    parts = _square(whole.scores, fitted)
    parts += [
        Part((k,), c.size, c.columns, None) for k, c in _continua(variables, together).items()
    ]
    if whole.dimension == 1 or len(together) == len(variables.names):
        return parts
    alone = {"(instruments)": ScoreContinuum(variables.columns(together))} if together else {}
    alone |= _continua(variables, [j for j in range(len(variables.names)) if j not in together])
    parts += [Part((name,), own.size, own.columns, "single") for name, own in alone.items()]
    for pair in combinations(list(alone)[:_MOST_PAIRED], 2):
        left, right = (alone[name].scores for name in pair)
        parts.append(Part(pair, left.shape[1], partial(_product, left, right), "pair"))
    return parts


def combined_pvalue(pvalues: Array, kinds: Sequence[str | None]) -> float:
    """By the Cauchy rule of Liu and Xie (2020). The parts of a kind share its weight equally."""
    shares, counts = dict(PART_WEIGHTS), Counter(kinds)
    if "single" not in kinds:
        shares["whole"] = _ONE_VARIABLE * shares["square"]
    weights = np.array([0.0 if kind is None else shares[kind] / counts[kind] for kind in kinds])
    if np.count_nonzero(weights) == 1:
        return float(pvalues[weights.argmax()])
    total = (1 / np.tan(np.pi * np.clip(pvalues, 1e-300, _LARGEST_P))) @ weights / weights.sum()
    return float(np.arctan2(1, total) / np.pi)


# A direction whose variance the estimate shrinks below this share has nothing left to test.
_USED_UP = 1e-9
# A direction with a smaller share adds nothing to a test.
_NEGLIGIBLE_SHARE = 1e-3

Names = tuple[str, ...]


class Residuals(NamedTuple):
    """One equation of a fit, after its weights and effects `rows`."""

    errors: Array
    #: Minus the derivative of the errors, a column for each parameter.
    slopes: Array
    rows: RowMap
    variables: Variables
    #: Those of the fit, of which the first `own` are the user's.
    instruments: Array
    own: int
    #: What takes the mean of the instruments times the errors to the error of the estimate.
    influence: Array
    #: The fitted mean, if the equation has one.
    fitted: Array | None = None


class Misfit:
    """`parts` has the whole continuum, under no names, and the others if it is `detailed`.

    The fit took the share `leverage` out of each squared residual. If the model expects their
    `variances` to differ, they are in proportion to these.
    """

    def __init__(
        self,
        equations: Sequence[Residuals],
        dependence: Dependence,
        leverage: Array | float,
        variances: Array | None = None,
        detailed: bool = False,
    ) -> None:
        self._equations, self.dependence = equations, dependence
        self.nobs = len(equations[0].errors)
        self._leverage = np.broadcast_to(leverage, self.nobs)
        self._spreads = np.broadcast_to(1.0 if variances is None else np.sqrt(variances), self.nobs)
        self.kinds: dict[Names, str | None] = {(): "whole"}
        self._sources: list[RowSource] = []
        self._pooled = self._contrasts(*self._lay_out(detailed))
        self.parts = self._verdicts() if self._pooled else {}

    def _lay_out(self, detailed: bool) -> tuple[dict[Names, list[int]], list[int]]:
        """Where each part and the user's instruments stand. Equations share parts of one name."""
        places: dict[Names, list[int]] = defaultdict(list, {(): []})
        own, owners = list[int](), list[int]()
        for number, equation in enumerate(self._equations):
            whole = equation.variables.continuum
            parts = [] if whole is None else [Part((), whole.size, whole.columns, "whole")]
            if detailed and parts:
                parts += further_parts(equation.variables, equation.fitted)
            width = sum(part.width for part in parts)
            source = partial(_side_by_side, parts, self.nobs)
            self._sources.append(equation.rows.demeaned(source, width))
            own += range(len(owners), len(owners) + equation.own)
            owners += [number] * equation.instruments.shape[1]
            for part in parts:
                places[part.names] += range(len(owners), len(owners) + part.width)
                owners += [number] * part.width
                self.kinds[part.names] = part.kind
        self._owners = np.array(owners)
        return places, own

    def _instruments(self, rows: Any) -> list[Array]:
        """Those of each equation, a column for each row."""
        return [
            np.concatenate([e.instruments[rows].T, e.rows.scaled(source(rows), rows).T])
            for e, source in zip(self._equations, self._sources)
        ]

    def _contrasts(
        self, places: dict[Names, list[int]], own: list[int]
    ) -> dict[Names, tuple[Contrast, Array]]:
        """Each part under a constant variance, and what takes all the moments to its own."""
        equations, owners, count = self._equations, self._owners, self.nobs
        gram, mean = np.zeros((len(owners),) * 2), np.zeros(len(owners))
        slopes = np.zeros((len(owners), equations[0].slopes.shape[1]))
        for rows in row_blocks(count, len(owners), 2048):
            pairs = list(zip(self._instruments(rows), equations))
            mean += np.concatenate([block @ e.errors[rows] for block, e in pairs])
            slopes += np.vstack([block @ e.slopes[rows] for block, e in pairs])
            block = (
                pairs[0][0] if len(pairs) == 1 else np.concatenate([block for block, _ in pairs])
            )
            block *= self._spreads[rows]
            gram += block @ block.T
        errors = np.array([e.errors / self._spreads for e in equations])
        covariance = errors @ errors.T / np.sum(1 - self._leverage)
        sizes, self._variance = np.sqrt(np.diag(covariance))[owners], covariance[0, 0]
        gram *= covariance[np.ix_(owners, owners)] / count
        influence = np.zeros_like(slopes)
        for number, equation in enumerate(equations):
            influence[np.flatnonzero(owners == number)[: len(equation.influence)]] = (
                equation.influence
            )
        found = {}
        for names, columns in places.items():
            columns = columns if names else own + columns
            removal = np.eye(len(owners))[columns] - slopes[columns] @ influence.T / count
            removal /= sizes[columns, None]
            least = _USED_UP * np.sum((np.diag(gram) / sizes**2)[columns])
            pooled = removal @ gram @ removal.T
            contrast = Contrast.of(
                removal @ mean / count, pooled, least, count, len(own) * (not names)
            )
            if contrast is not None:
                found[names] = contrast, removal
        return found

    def _roots(self) -> list[Array]:
        """For each part, what takes all the moments to its weighted ones."""
        return [
            contrast.weights.root[contrast.weights.shares > _NEGLIGIBLE_SHARE] @ removal
            for contrast, removal in self._pooled.values()
        ]

    def _moments(self, matrix: Array, rows: Any) -> Array:
        """Combinations of the moments of these rows."""
        blocks = zip(self._instruments(rows), self._equations)
        return (matrix @ np.concatenate([block * e.errors[rows] for block, e in blocks])).T

    def _verdicts(self) -> dict[Names, Verdict]:
        dependence, count, roots = self.dependence, self.nobs, self._roots()
        matrix, starts = np.vstack(roots), np.cumsum([0, *map(len, roots)])
        parts = np.repeat(np.eye(len(roots)), np.diff(starts), axis=0)
        own, overlap = np.zeros(len(roots)), np.ones(len(roots))

        def restored(rows: Any) -> Array:
            return self._moments(matrix, rows) / np.sqrt(1 - self._leverage[rows, None])

        if isinstance(dependence, Serial | TwoWay):
            covariance = dependence.summed(restored, count)
        elif isinstance(dependence, Clustered):
            sums = cluster_sums(restored, dependence.groups) / np.sqrt(count)
            covariance, own = sums.T @ sums, np.sum((sums**2 @ parts) ** 2, axis=0)
        else:
            covariance, own, overlap = self._of_independent_rows(matrix, parts)
        verdicts = {}
        for j, (names, (contrast, _)) in enumerate(self._pooled.items()):
            block = covariance[starts[j] : starts[j + 1], starts[j] : starts[j + 1]]
            weights = np.linalg.eigvalsh(dependence.definite(block)).clip(0)
            mean, squares = weights.sum(), weights @ weights
            stretch = np.sqrt(squares / max((squares - own[j]) * overlap[j], 1e-2 * squares))
            whole = count * np.sum((contrast.weights.root @ contrast.mean)[: len(block)] ** 2)
            # Below its mean the statistic is stretched by a power, so that it stays positive.
            ratio, total = whole / mean, contrast.shares.sum()
            ratio = 1 + (ratio - 1) * stretch if ratio > 1 else ratio**stretch
            verdicts[names] = Verdict(ratio * total, weights * total / mean)
        return verdicts

    def _of_independent_rows(self, matrix: Array, parts: Array) -> tuple[Array, Array, Array]:
        """The covariance of the weighted moments, and the squares of the rows' own terms.

        Also the share of the variance that the correlation of the residuals would leave, were the
        errors alike. It falls below one as the coefficients become a sizeable share of the rows.
        """
        count, single = self.nobs, len(self._equations) == 1
        covariance, own, sums = (
            np.zeros((len(matrix),) * 2),
            np.zeros(parts.shape[1]),
            np.zeros((3, parts.shape[1])),
        )
        for rows in row_blocks(count, matrix.shape[1], 2048):
            leverage = self._leverage[rows]
            if single:
                block = matrix @ self._instruments(rows)[0]
                sizes = parts.T @ block**2
                factors = self._equations[0].errors[rows] / np.sqrt(count * (1 - leverage))
                sizes *= self._spreads[rows] ** 2 * self._variance / count
                sums += [
                    np.sum(sizes**2, 1),
                    sizes**2 @ (leverage / (1 - leverage)),
                    sizes @ leverage,
                ]
                block *= factors
            else:
                block = self._moments(matrix, rows).T / np.sqrt(count * (1 - leverage))
                own += np.sum((parts.T @ block**2) ** 2, axis=1)
            covariance += block @ block.T
        lost = 2 * sums[1] - sums[2] ** 2 / max(self._leverage @ (1 - self._leverage), 1e-300)
        whole = np.array([np.sum(contrast.shares**2) for contrast, _ in self._pooled.values()])
        if single:
            # Long tails are mostly skewed, so the own terms count as for normal errors.
            squares = np.diag(parts.T @ covariance**2 @ parts)
            own = squares * 3 * sums[0] / (whole + 2 * sums[0])
        return covariance, own, 1 - lost / np.maximum(whole - sums[0], 1e-9)

    @property
    def has_continuum(self) -> bool:
        return any(equation.variables.continuum for equation in self._equations)

    def tilting(self) -> tuple[Contrast | None, Array]:
        """The whole with the covariance of the sample, as a multiplier needs, and its rows."""
        pooled, removal = self._pooled[()]
        spectrum = pooled.weights.spectrum
        rows = self._moments(spectrum.vectors.T @ removal, slice(None))
        covariance = self.dependence.long_run(rows / np.sqrt(1 - self._leverage[:, None]))
        least = _USED_UP * np.trace(covariance)
        return Contrast.of(rows.mean(axis=0), covariance, least, self.nobs, spectrum.undamped), rows

    def resampled_pvalue(self, groups: Array, nrep: int, rng: np.random.Generator) -> float:
        """That of the whole, from means in which the rows of each group have a random sign."""
        root = self._roots()[0]
        signs = rng.integers(0, 256, (int(groups.max()) + 1, nrep // 8 + 1), dtype=np.uint8)
        means = np.zeros((nrep + 1, len(root)))
        for rows in row_blocks(self.nobs, max(root.shape[1], nrep)):
            drawn = np.unpackbits(signs[groups[rows]], axis=1, count=nrep + 1) * 2.0 - 1
            drawn[:, 0] = 1
            means += drawn.T @ self._moments(root, rows)
        statistics = np.sum(means**2, axis=1)
        return float(np.mean(statistics >= statistics[0]))


def _side_by_side(parts: Sequence[Part], nobs: int, rows: Any) -> Array:
    if len(parts) < 2:
        return parts[0].columns(rows) if parts else np.empty((nobs, 0))[rows]
    return side_by_side([part.columns(rows) for part in parts])


_VALID = "the instruments are uncorrelated with the residual"


def hansen_test(classical: Linearization | None) -> HypothesisTest:
    """That of an estimate on the user's instruments alone, with its clusters or lags.

    The covariance is taken where that of its weights was, so that after two steps the statistic
    is the criterion, and after one step the criterion that a second would reach.
    """
    axes = np.empty((0, 0))
    if classical is not None:
        estimate, dependence = classical.minimum, classical.row_dependence
        moments, rank = estimate.moments, classical.projection.axes.shape[1]
        axes = np.linalg.svd(classical.jacobian * estimate.space.scale)[0][:, rank:]
    if classical is None or not axes.shape[1]:
        return weighted_chi2("Hansen's J test", 0.0, np.empty(0), _VALID)
    at = estimate if estimate.weights_are_current else estimate.before or estimate
    if estimate.weights is not None and (classical.trusts_weights or not dependence.across_rows):
        dependence = estimate.operator
    values, vectors = np.linalg.eigh(axes.T @ moments.operator(at.params, dependence) @ axes)
    if isinstance(dependence, Clustered) and dependence.count <= len(values):
        reason = f"{dependence.count} clusters are too few to test {len(values)} restrictions"
        return HypothesisTest(j_name(dependence), np.nan, np.nan, 0.0, "none", _VALID, reason)
    kept = values > 1e-10 * values[-1]
    statistic = np.sum(
        (moments.mean(estimate.params) @ axes @ vectors[:, kept]) ** 2 / values[kept]
    )
    rows = moments.nobs - moments.absorbed(dependence)
    return weighted_chi2(j_name(dependence), rows * statistic, np.ones(kept.sum()), _VALID)


def fit_misfit(linear: Linearization, detailed: bool = False) -> Misfit:
    """The residuals of a regression against its instruments and the continuum of all of them."""
    estimate, dependence = linear.minimum, linear.row_dependence
    moments, params, scores = estimate.moments, linear.params, linear.scores
    assert isinstance(moments, ConditionalMoments)
    regression = moments.regression
    errors = moments.residuals(params)
    slopes = moments.widened(params).regressors(estimate.space, estimate.point)
    index, equations = regression.means.equations, []
    fitted = index.fitted(params).T if detailed and index.has_response else [None] * moments.count
    for number, (rows, variables) in enumerate(zip(moments.maps, regression.variables)):
        features = moments.products.owners == number
        instruments = chosen_columns(moments.instruments, moments.products.places[features])
        influence = -scores.T[features]
        if isinstance(moments, AugmentedMoments):
            own = moments.blocks[number].shape[1] * (moments.size > len(estimate.point))
        else:
            own = regression.bases[number].shape[1]
            instruments = np.hstack([regression.bases[number], instruments])
            influence = np.vstack([np.zeros((own, len(estimate.point))), influence])
        parts = errors[:, number], slopes[:, number], rows, variables
        equations.append(Residuals(*parts, instruments, own, influence, fitted[number]))
    if dependence.across_rows:
        spent = len(estimate.point) - sum(len(each.written) for each in regression.variables)
        leverage: Array | float = max(spent, 0) / errors.size
    else:
        leverage = moments.leverage(params, scores)
    return Misfit(equations, dependence, leverage, moments.equations.working(params), detailed)
