"""What the results of a family offer: draws, densities and quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array, Seed
from sm_cgmm.core.transforms import inversion
from sm_cgmm.estimators.results.base import BaseResults
from sm_cgmm.families.base import Law
from sm_cgmm.families.processes.regression import Regression


def _like(given: Any, values: Array) -> Any:
    if isinstance(given, pd.Series):
        return pd.Series(values, given.index)
    return values.reshape(np.shape(given))[()]


class FittedLaw(BaseResults):
    """The fitted law of independent draws, or that of the errors of a regression."""

    def _law(self, params: Array) -> tuple[Any, Array]:
        family, names = self.model._spec.family, self.model._labels["exog_names"]
        if family is None:
            raise NotImplementedError(
                "A model of moments alone says nothing of the law of the data. This needs "
                "a model with family=."
            )
        if isinstance(family, Law) and names:
            return family, Regression(family, names, None)._split(params)[1]
        return family, params

    def _distribution(self, params: Array, density: bool = False) -> inversion.Distribution:
        law, params = self._law(params)
        if not isinstance(law, Law) or len(self.model._labels["endog_names"]) > 1:
            raise NotImplementedError(
                f"pdf, cdf and ppf need a law of single independent draws, which {law._label} "
                "is not. Use simulate."
            )
        if density and not law._has_density(params):
            raise NotImplementedError(f"{law._label} has an atom and so no density. Use cdf.")
        return law._distribution(params)

    def simulate(self, nobs: int, rng: Seed = None) -> Array:
        """Draw from the fitted law or process; for a regression, draw errors.

        Parameters
        ----------
        nobs : int
            The number of observations.
        rng : int or numpy.random.Generator, optional
            The source of random numbers.

        Returns
        -------
        ndarray
        """
        family, params = self._law(self.params)
        return family.simulate(params, nobs, rng)

    def pdf(self, x: Any) -> Any:
        """The fitted density at `x`, by Fourier inversion; in a regression, of the errors."""
        return _like(x, self._distribution(self.params, True).pdf(np.ravel(x).astype(float)))

    def cdf(self, x: Any) -> Any:
        """The fitted distribution function at `x`, to an absolute error of about 1e-11."""
        return _like(x, self._distribution(self.params).cdf(np.ravel(x).astype(float)))

    def ppf(self, q: Any) -> Any:
        """The fitted quantiles at levels `q`. The value-at-risk at 99% is ``-ppf(0.01)``."""
        levels, least = np.ravel(q).astype(float), inversion.SMALLEST_TAIL
        outside = ~((levels >= least) & (levels <= 1 - least))
        if outside.any():
            raise ValueError(
                f"q must be a probability between {least:g} and 1 - {least:g}; got "
                f"{levels[outside][0]:g}. Write 1% as 0.01."
            )
        return _like(q, self._distribution(self.params).ppf(levels))

    def ppf_conf_int(self, q: Any, alpha: float = 0.05) -> Array:
        """Delta-method confidence intervals for the fitted quantiles.

        Parameters
        ----------
        q : float or array_like
            The levels.
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        ndarray
            The lower and upper ends, along a last axis of length 2.
        """
        reach = special.ndtri(1 - checks.significance_level(alpha) / 2)
        quantiles, params = np.ravel(self.ppf(q)), self.params
        moving = ~np.array(self._record.fixed)
        self._refuse_undefined(moving[None])
        gradient = np.zeros((len(quantiles), len(params)))
        for place in np.flatnonzero(moving):
            step = 1e-4 * self.bse[place] * np.eye(len(params))[place]
            above, below = (self._distribution(params + s).cdf(quantiles) for s in (step, -step))
            gradient[:, place] = (above - below) / (2 * step[place])
        density = self._distribution(params).pdf(quantiles)
        spread = reach * np.sqrt(np.diag(self.cov_params(gradient))) / density
        return np.stack([quantiles - spread, quantiles + spread], -1).reshape(*np.shape(q), 2)
