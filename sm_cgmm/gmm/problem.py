"""Final moments with their starting values, and the way from them to a minimum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sm_cgmm.gmm import cgmm, gel
from sm_cgmm.gmm.alpha import FREQUENCIES, AlphaRule
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Options
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.parameters import Chart, Space, inside
from sm_cgmm.numerics.regularization import Spectrum, Weights


@dataclass(frozen=True)
class Problem:
    """What the estimators need. A subject with a search of its own overrides the steps."""

    moments: Moments
    starts: list[Array]
    alpha: AlphaRule = FREQUENCIES
    #: The coordinates of the search, if they are not the parameters.
    chart: Chart | None = None
    #: A preliminary estimate, from which the search starts instead.
    pilot: Minimum | None = None

    def starting_points(self, options: Options) -> list[tuple[Space, Array]]:
        """The user's start or the model's own, each with the space to move in."""
        space = Space.of(self.moments.parameters, self.chart, options.restrictions)
        space, starts = self.moments.conditioned(space), self.starts
        if options.start is not None:
            starts = [np.where(np.isnan(options.start), starts[0], options.start)]
        return [(space, inside(space, space.point(start))) for start in starts]

    def first_step(self, options: Options, warm: Minimum | None = None) -> Minimum:
        """A preliminary estimate. `warm` is one on similar data, which lends its point."""
        return cgmm.first_step(
            self.moments, warm or self.pilot or self.starting_points(options), options
        )

    def by_cgmm(self, options: Options, warm: Minimum | None = None) -> Minimum:
        """The estimate after `options.rounds` weighting rounds."""
        return cgmm.from_first_step(self.first_step(options, warm), self.alpha, options)

    def weighted(self, first: Minimum, weights: Weights, options: Options) -> Minimum:
        """The same, from a first step and its weights."""
        return cgmm.from_weights(first, cgmm.usable(weights, first), options)

    def finished(self, start: Minimum, options: Options) -> Minimum:
        """The estimator that `options` ask for, from the CGMM estimate."""
        return start if options.method == "cgmm" else gel.from_cgmm(start, options)

    # A search may try values at which the moments overflow, and then steps back.
    @np.errstate(all="ignore")
    def solve(self, options: Options, warm: Minimum | None = None) -> Minimum:
        found = self.finished(self.by_cgmm(options.for_cgmm, warm), options)
        judged = found.failure or found.curvature is not None
        if judged or not cgmm.misses_root(found.moments, found.space, found.point):
            return found
        failure = (
            "there are as many moments as parameters, but no search made them zero. Give other "
            "start_params; if none helps, the equations have no solution in these data"
        )
        return replace(found, failure=failure)

    def decomposed(self, options: Options, warm: Minimum | None = None) -> tuple[Minimum, Spectrum]:
        """The first step, and the operator there."""
        first = self.first_step(options, warm)
        return first, first.moments.spectrum(first.params, first.operator)

    def along_alpha(
        self, first: Minimum, spectrum: Spectrum, options: Options, relative: Array
    ) -> Iterator[Minimum]:
        """The estimate at each relative α, all from one first step and its one decomposition."""
        for share in relative:
            weights = spectrum.weights(share * spectrum.unit, options.regularization)
            yield self.finished(self.weighted(first, weights, options.for_cgmm), options)

    @property
    def can_simulate(self) -> bool:
        return False

    def simulated(self, at: Minimum, rng: np.random.Generator) -> Moments:
        """Moments like those of `at`, on a sample that is drawn from the model there."""
        raise NotImplementedError
