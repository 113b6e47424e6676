"""Tests that all the moments hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.dependence import Dependence, Homoskedastic, PanelSerial, TwoWay
from sm_cgmm.gmm.gel import DIVERGENCES, ContinuousUpdating, with_heavy_block
from sm_cgmm.gmm.linearization import Linearization
from sm_cgmm.gmm.multiplier import MultiplierSolver, Smoother
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.chi_squared import upper_tail
from sm_cgmm.numerics.regularization import Classical, Spectrum, Weights

_NULL = "all the moment conditions hold"
_COMBINES = "; the p-value combines it with tests"
COMBINED = f"{_COMBINES} in each variable and each pair"
_EXACT = "the model is exactly identified, so there is nothing to test"


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        Which test it is.
    statistic : float
        Its statistic.
    pvalue : float
        The probability of a larger statistic under the null; NaN if there is a `reason`.
    df : float
        The effective degrees of freedom: the sum of the weights of the χ² distribution.
    distribution : str
        The distribution that the statistic is compared with.
    null : str
        The null hypothesis.
    reason : str or None
        Why the test does not apply, if it does not.

    See Also
    --------
    CGMMResults.overid_test, specification_test

    Examples
    --------
    >>> import numpy as np
    >>> import sm_cgmm as cg
    >>> z, u, v = np.random.default_rng(0).standard_normal((3, 500))
    >>> data = {"z": z, "x": z + u + v, "y": 2 * (z + u + v) + u}
    >>> results = cg.CGMM.from_formula("y ~ [x ~ z]", data).fit()
    >>> test = results.endogeneity_test()
    >>> bool(test.pvalue < 0.01), test.reason
    (True, None)
    """

    __test__ = False

    name: str
    statistic: float
    pvalue: float
    df: float
    distribution: str
    null: str = _NULL
    reason: str | None = None

    def __repr__(self) -> str:
        if self.reason is not None:
            return f"{self.name}: not available, because {self.reason}"
        return (
            f"{self.name}\nH0: {self.null}\nStatistic: {self.statistic:.4f}\n"
            f"P-value: {self.pvalue:.4g}\nDistribution: {self.distribution}"
        )


def is_combined(test: HypothesisTest | None) -> bool:
    """Whether its p-value is not that of its statistic alone."""
    return test is not None and _COMBINES in test.distribution


def weighted_chi2(name: str, statistic: float, weights: Array, null: str = _NULL) -> HypothesisTest:
    """A statistic against Σ w χ²₁."""
    if not len(weights):
        return HypothesisTest(name, float(statistic), np.nan, 0.0, "none", null, _EXACT)
    if np.abs(weights - 1).max() < 1e-9:
        df, law = float(len(weights)), f"chi2({len(weights)})"
    else:
        df = float(weights.sum())
        law = f"weighted chi2, {df:.2f} effective degrees of freedom"
    return HypothesisTest(name, float(statistic), upper_tail(statistic, weights), df, law, null)


def standardized(name: str, statistic: float, covariance: Array, df: float) -> HypothesisTest:
    """The papers' normal approximation, which ignores that θ was estimated."""
    if df == 0:
        return HypothesisTest(name, np.nan, np.nan, 0.0, "none", reason=_EXACT)
    score = float((statistic - np.trace(covariance)) / np.sqrt(2 * np.sum(covariance**2)))
    return HypothesisTest(name, score, float(special.ndtr(-score)), df, "N(0, 1), upper tail")


def criterion(estimate: Minimum) -> float:
    """n g'Wg at the estimate, whichever criterion was minimised."""
    if estimate.multiplier is None:
        return estimate.value
    assert estimate.weights is not None
    weighted = estimate.weights.plain().root @ estimate.moments.mean(estimate.params)
    return estimate.moments.nobs * float(weighted @ weighted)


def _to_plain(form: Weights | None, size: int) -> Array:
    """The factors that take the root of the minimised quadratic `form` to that of W."""
    factors = np.ones(size)
    if form is not None:
        used = form.inverse > 0
        factors[used] = np.sqrt(form.plain().inverse[used] / form.inverse[used])
    return factors


def pivot(linear: Linearization) -> float:
    """n g'Wg on a scale that does not depend on how many moments are in effect.

    It is the normal score of Wilson and Hilferty, for the scaled χ² law with the mean and
    variance of the weighted one. A bootstrap of the criterion itself rejects too seldom.
    """
    form = linear.minimum.weights
    covariance = linear.weighted_covariance(form)
    left = linear.residual_covariance(_to_plain(form, len(covariance)), covariance)
    mean = np.trace(left)
    if not mean > 1e-10 * np.trace(covariance):
        return 0.0
    variance = 2 * np.sum(left**2) / (9 * mean**2)
    return float((np.cbrt(criterion(linear.minimum) / mean) - 1 + variance) / np.sqrt(variance))


def j_name(dependence: Dependence) -> str:
    return "Sargan's test" if isinstance(dependence, Homoskedastic) else "Hansen's J test"


def overidentification_tests(linear: Linearization) -> dict[str, HypothesisTest]:
    """Every test that the estimate supports, by the name that users ask for."""
    estimate = linear.minimum
    form, statistic = estimate.weights, criterion(estimate)
    covariance = linear.weighted_covariance(form)
    to_plain = _to_plain(form, len(covariance))
    weights = linear.residual_eigenvalues(to_plain, covariance)
    chi2 = weighted_chi2("Weighted chi-square test", statistic, weights)
    if estimate.is_classical and linear.trusts_weights:
        chi2 = replace(chi2, name=j_name(estimate.operator))
    whole = covariance * np.outer(to_plain, to_plain)
    # The normal approximations are for a continuum, and count the estimated parameters as moments.
    normal = standardized("Carrasco-Florens test", statistic, whole, chi2.df)
    tests = {"carrasco-florens": chi2 if estimate.is_classical else normal, "weighted-chi2": chi2}
    if estimate.multiplier is not None:
        assert form is not None and estimate.likelihood_ratio is not None
        plain, name = form.plain(), "Lagrange multiplier test"
        if estimate.is_classical:
            tests["lm"] = weighted_chi2(name, _classical_multiplier(estimate), weights)
        else:
            length = estimate.moments.nobs * float(estimate.multiplier @ estimate.multiplier)
            spread = whole * np.sqrt(np.outer(plain.inverse, plain.inverse))
            tests["lm"] = standardized(name, length, spread, chi2.df)
        weights = linear.residual_eigenvalues(to_plain * np.sqrt(2 - plain.shares), covariance)
        tests["lr"] = weighted_chi2("Likelihood-ratio test", estimate.likelihood_ratio, weights)
    return tests


def _classical_multiplier(estimate: Minimum) -> float:
    """n λ'Sλ. Empirical likelihood takes S under its own probabilities, as R's gmm does."""
    moments, multiplier, shares = estimate.moments, estimate.multiplier, estimate.probabilities
    assert multiplier is not None and shares is not None
    if estimate.operator.across_rows or isinstance(estimate.criterion, ContinuousUpdating):
        covariance = moments.operator(estimate.params, estimate.operator)
        return moments.nobs * float(multiplier @ covariance @ multiplier)
    rows = moments.features_times(estimate.params, multiplier[:, None])[:, 0]
    return moments.nobs * float(shares @ rows**2) / moments.inflation


def only_test(test: HypothesisTest) -> dict[str, HypothesisTest]:
    """One test under the name of each of CGMM's."""
    return {"carrasco-florens": test, "weighted-chi2": test}


def no_tests() -> dict[str, HypothesisTest]:
    """What stands for the tests when there is one equation for each parameter."""
    return only_test(weighted_chi2("Overidentification test", 0.0, np.empty(0)))


#: A test's α over the square of the largest eigenvalue, once the estimate's influence is gone.
#: Smooth departures lie in the first few directions, and further ones cost power.
TEST_ALPHA = 1e-2


class Contrast(NamedTuple):
    """A mean, and the weights that test it."""

    mean: Array
    weights: Weights
    nobs: int

    @classmethod
    def of(
        cls, mean: Array, covariance: Array, least: float, nobs: int, undamped: int = 0
    ) -> "Contrast | None":
        """α spares the first `undamped` moments. A variance below `least` is rounding error."""
        if not np.trace(covariance) > least:
            return None
        if not undamped:
            spectrum = Spectrum.of(covariance)
            return cls(mean, spectrum.weights(TEST_ALPHA * spectrum.unit, "tikhonov"), nobs)
        values, axes = np.linalg.eigh(covariance[:undamped, :undamped])
        axes, rest = axes[:, values > least], len(mean) - undamped
        turn = np.block(
            [[axes, np.zeros((undamped, rest))], [np.zeros((rest, axes.shape[1])), np.eye(rest)]]
        )
        whole = Spectrum.of(turn.T @ covariance @ turn, Classical(axes.shape[1]))
        kept = whole.values > least * (np.arange(len(whole.values)) >= whole.undamped)
        largest = whole.values[kept][whole.undamped :].max(initial=least)
        spectrum = Spectrum(
            whole.values[kept], turn @ whole.vectors[:, kept], whole.undamped, largest
        )
        return cls(mean, spectrum.weights(TEST_ALPHA * spectrum.unit, "tikhonov"), nobs)

    @property
    def statistic(self) -> float:
        return self.nobs * float(np.sum((self.weights.root @ self.mean) ** 2))

    @property
    def shares(self) -> Array:
        """The weights of its χ² distribution."""
        return self.weights.shares[self.weights.shares > 1e-9]

    @property
    def pvalue(self) -> float:
        return upper_tail(self.statistic, self.shares)


class Verdict(NamedTuple):
    """A statistic, and the weights of its χ² distribution."""

    statistic: float
    shares: Array

    @property
    def pvalue(self) -> float:
        return upper_tail(self.statistic, self.shares)


def _multiplier_tests(
    whole: Contrast | None, rows: Array, linear: Linearization, method: str
) -> dict[str, HypothesisTest]:
    assert whole is not None
    weights, moments, dependence = whole.weights, linear.minimum.moments, linear.row_dependence
    multiplier, second = -weights.apply(whole.mean), weights.second_order()
    ratio = whole._replace(weights=second).statistic
    if method != "cue" and not isinstance(dependence, TwoWay | PanelSerial):
        smoother = Smoother(dependence, moments.nobs, moments.inflation)
        axes, alpha = np.eye(len(multiplier)), weights.alpha
        if weights.spectrum.undamped:
            axes, alpha = with_heavy_block(weights)
        start = np.linalg.lstsq(axes, smoother.gain * multiplier, rcond=None)[0]
        tilt = MultiplierSolver(DIVERGENCES[method], alpha, start).solve(smoother.rows(rows @ axes))
        # With zero outside the hull of the moments there is no solution, and the quadratic stands.
        if tilt is not None:
            ratio = 2 * moments.nobs * tilt.value / smoother.gain**2
            multiplier = axes @ tilt.multiplier / smoother.gain
    length, root = (
        moments.nobs * multiplier @ multiplier,
        weights.root * np.sqrt(weights.shares)[:, None],
    )
    return {
        "lm": standardized("Lagrange multiplier test", length, root @ root.T, whole.shares.sum()),
        "lr": weighted_chi2("Likelihood-ratio test", ratio, second.shares[second.shares > 1e-9]),
    }


def own_tests(
    whole: Contrast | Verdict | None,
    tilting: Callable[[], tuple[Contrast | None, Array]],
    linear: Linearization,
    method: str,
) -> dict[str, HypothesisTest]:
    """Those of the estimator `method`. `tilting` gives a multiplier's contrast and rows."""
    tilted = method != "cgmm"
    if whole is None:
        tests = no_tests()
        return tests | dict.fromkeys(("lm", "lr") * tilted, tests["weighted-chi2"])
    chi2 = weighted_chi2("Weighted chi-square test", whole.statistic, whole.shares)
    normal = standardized("Carrasco-Florens test", whole.statistic, np.diag(whole.shares), chi2.df)
    tests = {"carrasco-florens": normal, "weighted-chi2": chi2}
    return tests | _multiplier_tests(*tilting(), linear, method) if tilted else tests
