"""The test of a value-at-risk by its breaches."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_cgmm.gmm.overidentification import HypothesisTest, weighted_chi2
from sm_cgmm.numerics.arrays import Array


def _deviance(counts: Array, expected: Array) -> float:
    return float(2 * special.rel_entr(counts, expected).sum())


@dataclass(frozen=True, repr=False)
class Backtest:
    """How often, and how evenly, the data crossed their value-at-risk. `backtest` returns it.

    Attributes
    ----------
    nobs, breaches : int
        The number of dates, and of those with a breach.
    expected : float
        The number of breaches that the model expects.
    kupiec : HypothesisTest
        That breaches have the stated probability.
    independence : HypothesisTest
        That a breach does not make one on the next date more or less likely.
    christoffersen : HypothesisTest
        Both at once: the test of conditional coverage.

    See Also
    --------
    CGMMResults.backtest

    References
    ----------
    Kupiec, P. H. (1995). Techniques for verifying the accuracy of risk measurement models.
    Journal of Derivatives 3.

    Christoffersen, P. F. (1998). Evaluating interval forecasts. International Economic Review 39.

    Examples
    --------
    >>> import sm_cgmm as cg
    >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
    >>> cg.CGMM(x, family=cg.families.Laplace()).fit().backtest(0.05).expected
    50.0
    """

    nobs: int
    breaches: int
    expected: float
    kupiec: HypothesisTest
    independence: HypothesisTest
    christoffersen: HypothesisTest

    def __repr__(self) -> str:
        tests = self.kupiec, self.independence, self.christoffersen
        return "\n".join(
            [
                f"{self.breaches} breaches in {self.nobs} dates; {self.expected:.1f} expected",
                *(f"{t.name:<38}LR = {t.statistic:6.2f}, p = {t.pvalue:.3f}" for t in tests),
            ]
        )


def backtest(hits: Array, positions: Array, chance: float) -> Backtest:
    """For the breaches `hits`, each of which has this `chance`, at these `positions` in time."""
    count, breaches = len(hits), int(hits.sum())
    coverage = _deviance(np.r_[breaches, count - breaches], count * np.r_[chance, 1 - chance])
    pairs = (2 * hits[:-1] + hits[1:])[np.diff(positions) == 1]
    table = np.bincount(pairs, minlength=4).reshape(2, 2)
    clustering = _deviance(table, np.outer(table.sum(1), table.sum(0)) / max(len(pairs), 1))
    rate, apart = f"breaches have probability {chance:g}", "breaches are independent"
    return Backtest(
        count,
        breaches,
        count * chance,
        weighted_chi2("Kupiec's test of coverage", coverage, np.ones(1), rate),
        weighted_chi2("Christoffersen's test of independence", clustering, np.ones(1), apart),
        weighted_chi2(
            "Christoffersen's test of both",
            coverage + clustering,
            np.ones(2),
            f"{rate}, and {apart}",
        ),
    )
