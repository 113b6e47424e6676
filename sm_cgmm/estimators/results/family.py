"""What the results of a family offer: draws, quantiles, the likelihood, forecasts, volatility."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.estimators.results.base import BaseResults, NotApplicable
from sm_cgmm.estimators.results.forecasts import ForecastResults
from sm_cgmm.families.fitted import FittedFamily
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, Seed, drop_single_column
from sm_cgmm.reporting import plots


def _like(given: Any, function: Callable[[Array], Array]) -> Any:
    """A function of a vector, on the numbers that were given and in their shape."""
    values = function(np.ravel(given).astype(float))
    if isinstance(given, pd.Series) and values.ndim == 1:
        return pd.Series(values, given.index)
    return values.reshape((*np.shape(given), *values.shape[1:]))[()]


def draw_panels(panels: list[tuple], ax: Any, fig: Any) -> Any:
    """The axes, with each panel's function called on its own and on the panel's other items."""
    axes = plots.axes(len(panels), ax, fig)
    for target, (draw, *arguments) in zip(axes, panels):
        draw(target, *arguments)
    return axes


@contextmanager
def as_attribute() -> Iterator[None]:
    """What this fit cannot give is then also an attribute that it lacks."""
    try:
        yield
    except NotImplementedError as error:
        raise NotApplicable(str(error)) from None


class FamilyResults(BaseResults):
    """The face of a `FittedFamily`."""

    @cached_property
    def _family(self) -> FittedFamily:
        spec, labels = self.model._spec, self.model._labels
        if spec.family is None:
            raise NotApplicable(
                "A model of moments alone does not say how the data are distributed, so it has no "
                "likelihood, quantiles, draws, forecasts or volatility. Give it a family=, or use "
                "get_prediction and the overidentification test."
            )
        shape = labels["exog_names"], len(labels["endog_names"])
        return FittedFamily(spec.family, self.params, self.bse, *shape, spec.sample)

    def _standard_errors(self, function: Callable[[Array], Array], share: float) -> Array:
        """Of a function of the parameters, by steps of this `share` of their standard errors."""
        moving = ~np.array(self._record.fixed)
        self._refuse_undefined(moving[None])
        params, steps = self.params, np.diag(share * self.bse)[moving]
        slopes = [(function(params + s) - function(params - s)) / (2 * s.sum()) for s in steps]
        return np.sqrt(np.diag(self.cov_params(np.transpose(slopes) @ np.eye(len(moving))[moving])))

    def simulate(self, nobs: int, rng: Seed = None, *, initial: Any = None) -> Array:
        """Draw from the fitted distribution or process; for a regression, draw errors.

        Parameters
        ----------
        nobs : int
            The number of observations.
        rng : int or numpy.random.Generator, optional
            The source of random numbers.
        initial : float or array_like or "last", optional
            For a Markov process, the state from which the path goes on; it is not among the
            rows returned. With several lags, the latest comes first.
            "last" is the end of the sample.

        Returns
        -------
        ndarray
        """
        return self._family.simulate(nobs, rng, initial)

    def pdf(self, x: Any) -> Any:
        """The fitted density at `x`, by Fourier inversion; in a regression, of the errors.

        Raises
        ------
        NotImplementedError
            If the family is not a distribution of one variable.

        See Also
        --------
        cdf, ppf
        """
        return _like(x, self._family.pdf)

    def cdf(self, x: Any) -> Any:
        """The fitted distribution function at `x`, to an absolute error of about 1e-11.

        Raises
        ------
        NotImplementedError
            If the family is not a distribution of one variable.

        See Also
        --------
        pdf, ppf
        """
        return _like(x, self._family.distribution().cdf)

    def ppf(self, q: Any) -> Any:
        """The fitted quantiles at levels `q`. The value-at-risk at 99% is ``-ppf(0.01)``.

        Raises
        ------
        ValueError
            If `q` is not a probability, or too near 0 or 1.
        NotImplementedError
            If the family is not a distribution of one variable.

        See Also
        --------
        ppf_conf_int, expected_shortfall

        Examples
        --------
        >>> import sm_cgmm as cg
        >>> x = cg.families.Laplace().simulate([0, 1], 1000, rng=0)
        >>> results = cg.CGMM(x, family=cg.families.Laplace()).fit()
        >>> round(float(results.cdf(results.ppf(0.01))), 6)
        0.01
        """
        return _like(q, self._family.ppf)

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
        return _like(q, lambda v: self._family.ppf_interval(v, reach, self._standard_errors))

    def expected_shortfall(self, p: Any) -> Any:
        """The fitted mean below the quantile at level `p`; in a regression, of the errors.

        It is q − (1/p) ∫ F(x) dx over x < q, where q is ``ppf(p)``. Like `ppf` it has the sign
        of the data, so the expected loss at 97.5% is ``-expected_shortfall(0.025)``.

        Parameters
        ----------
        p : float or array_like
            The probability of the lower tail.

        Returns
        -------
        float or ndarray
            Minus infinity if that tail has no mean, as for a stable index of 1 or less.

        Raises
        ------
        NotImplementedError
            If the family is not a distribution of one variable.

        See Also
        --------
        expected_shortfall_conf_int, ppf

        References
        ----------
        Acerbi and Tasche (2002), "On the coherence of expected shortfall", Journal of Banking
        and Finance 26.

        Examples
        --------
        >>> import sm_cgmm as cg
        >>> x = cg.families.Laplace().simulate([0, 1], 500, rng=0)
        >>> results = cg.CGMM(x, family=cg.families.Laplace()).fit()
        >>> bool(results.expected_shortfall(0.025) < results.ppf(0.025))
        True
        """
        return _like(p, lambda levels: self._family.shortfall(levels)(self.params))

    def expected_shortfall_conf_int(self, p: Any, alpha: float = 0.05) -> Array:
        """Delta-method confidence intervals for `expected_shortfall`.

        Parameters
        ----------
        p : float or array_like
            The probabilities of the lower tail.
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        ndarray
            The lower and upper ends, along a last axis of length 2. The lower end is minus
            infinity if the interval for the index of `Stable` reaches 1.
            The upper end is at most that of the quantile, which the shortfall cannot exceed.
        """
        reach = special.ndtri(1 - checks.significance_level(alpha) / 2)
        return _like(p, lambda v: self._family.shortfall_interval(v, reach, self._standard_errors))

    @as_attribute()
    def log_likelihood(self, params: Any = None) -> float:
        """The log-likelihood of the fitted distribution, or of a process given its first date.

        It is Σ log f(x_t | past; θ̂), by Fourier inversion where no density is known. The
        estimate does not maximise it, so it is a little below the maximum, and far below if the
        model is wrong. It is not the `llf` of `CEL`, which is an empirical likelihood.

        Parameters
        ----------
        params : array_like, dict or Series, optional
            Where to evaluate it. By default, at the estimate.

        Returns
        -------
        float
            It warns if an observation lies too far in a thin tail to be resolved.

        Raises
        ------
        NotImplementedError
            With the reason, if the model has no family or its density is out of reach.

        See Also
        --------
        aic, bic, resid_quantile

        References
        ----------
        Carr and Madan (2009), "Saddlepoint methods for option pricing", Journal of Computational
        Finance 13, for the tails. Broadie and Kaya (2006), Operations Research 54, for `Heston`.

        Examples
        --------
        >>> import sm_cgmm as cg
        >>> x = cg.families.Laplace().simulate([0, 1], 500, rng=0)
        >>> laplace = cg.CGMM(x, family=cg.families.Laplace()).fit()
        >>> gamma = cg.CGMM(x, family=cg.families.VarianceGamma()).fit()
        >>> laplace.bic < gamma.bic
        True
        """
        if params is None:
            return self._family.likelihood[0]
        return self._family.log_likelihood(self.model._params(params))

    @property
    @as_attribute()
    def aic(self) -> float:
        """2k − 2 `log_likelihood()`, with k free parameters. It needs a family."""
        return self._family.information_criterion(self._record.fixed.count(False), False)

    @property
    @as_attribute()
    def bic(self) -> float:
        """k log(n) − 2 `log_likelihood()`, with k free parameters and n terms in the likelihood."""
        return self._family.information_criterion(self._record.fixed.count(False), True)

    @property
    @as_attribute()
    def resid_quantile(self) -> Any:
        """The quantile residuals Φ⁻¹(F(x_t | past; θ̂)) of Dunn and Smyth (1996).

        They are independent standard normal if the family is right. With several columns, each
        is also conditioned on the later columns of its date. `plot_diagnostics` draws them.
        """
        return self._by_observation(*self._family.quantile_residuals)

    def _by_observation(self, values: Array, positions: Array) -> Any:
        sample = self.model._spec.data
        if not sample.labelled:
            return drop_single_column(values.copy())
        frame = pd.DataFrame(values.copy(), sample.index[positions], sample.endog.names)
        return frame.iloc[:, 0].rename(None) if values.shape[1] == 1 else frame

    def plot_diagnostics(self, lags: int = 20, ax: Any = None, fig: Any = None) -> Any:
        """A QQ plot of `resid_quantile`, and the autocorrelations of it and of its square.

        A bent QQ plot points to the shape of the distribution, correlated residuals to the
        conditional mean, and correlated squares to volatility that the model lacks. The 95% bands
        ignore that the parameters were estimated.

        Parameters
        ----------
        lags : int, default 20
            The number of autocorrelations.
        ax : sequence of Axes, optional
            Where to draw, three for each column. Panels beyond their number are left out.
        fig : Figure, optional
            A figure to add the panels to.

        Returns
        -------
        Figure
        """
        scores, positions = self._family.quantile_residuals
        names = self.model._labels["endog_names"]
        lags = min(checks.whole_number("lags", lags), len(scores) - 1)
        panels: list[tuple] = []
        for name, column in zip(names, scores.T):
            spread = np.full(positions.max() + 1, np.nan)
            spread[positions] = column
            label = "quantile residual" + f" of {name}" * (len(names) > 1)
            panels += [
                (plots.normal_quantiles, column[~np.isnan(column)], label),
                (plots.autocorrelations, spread, lags, "Residuals"),
                (plots.autocorrelations, spread**2, lags, "Squared residuals"),
            ]
        return draw_panels(panels, ax, fig)[0].figure

    def get_forecast(self, steps: int = 1, *, dt: Any = None, rng: Seed = 0) -> ForecastResults:
        """Forecast a process from the end of the sample.

        The intervals are quantiles of the fitted distribution of x_{T+h} given the data up to T.
        As in statsmodels and arch, they ignore that the parameters were estimated.

        Parameters
        ----------
        steps : int, default 1
            The number of dates. They continue those of the data, without knowing of holidays.
        dt : float or array_like, optional
            The time between them, for a process in continuous time. By default, that of the fit.
        rng : int or numpy.random.Generator, default 0
            Seeds the 40,000 paths of `CKLS`, `ObservedVolatility` and conditional simulators. The
            other families need no simulation.

        Returns
        -------
        ForecastResults

        Raises
        ------
        NotImplementedError
            If the model is not a time series, or has a hidden state that is not filtered.

        See Also
        --------
        simulate : Whole paths, with ``initial="last"``.
        get_prediction : For a regression.

        Examples
        --------
        >>> import sm_cgmm as cg
        >>> family = cg.families.CIR(dt=1 / 12)
        >>> rate = family.simulate([1.5, 0.05, 0.1], 400, rng=3)
        >>> cg.CGMM(rate, family=family).fit().get_forecast(12).conf_int().shape
        (12, 2)
        """
        found = self._family.forecast(checks.whole_number("steps", steps), dt, rng)
        return ForecastResults(*found, self.model._spec.data.labelled)

    def _by_date(self, values: Array, name: str) -> Any:
        sample = self.model._spec.data
        if sample.labelled and values.ndim == 2:
            return pd.DataFrame(values, sample.index).rename(columns=lambda j: f"factor{j + 1}")
        return pd.Series(values, sample.index, name=name) if sample.labelled else values

    @property
    @as_attribute()
    def filtered_state(self) -> Any:
        """The mean of the hidden state at each date, given the data up to that date.

        It is the log variance h_t for `StochasticVolatility`, and the hidden component, such as
        the variance v_t, for `Latent`; a missing return has one too. For `TermStructure` it is the
        factors, in decimals, with a column for each.
        """
        return self._by_date(self._family.state, "filtered_state")

    @property
    @as_attribute()
    def filtered_volatility(self) -> Any:
        """The mean of the hidden volatility at each date, given the data up to that date.

        It is exp(h_t / 2) for `StochasticVolatility`. For `Latent` it is that of the diffusion,
        √v_t in Heston's model, per unit of `dt`.
        """
        return self._by_date(self._family.filter.volatility(False), "filtered_volatility")

    @property
    @as_attribute()
    def smoothed_volatility(self) -> Any:
        """As `filtered_volatility`, but given all the data."""
        return self._by_date(self._family.filter.volatility(True), "smoothed_volatility")

    def plot_volatility(self, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """The filtered and the smoothed volatility, over the absolute returns.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level of the band around the smoothed volatility.
        ax : Axes, optional
            Where to draw.
        fig : Figure, optional
            A figure to add the panel to.

        Returns
        -------
        Figure
        """
        table = self._family.volatility_table(checks.significance_level(alpha) / 2)
        (target,) = plots.axes(1, ax, fig)
        plots.volatility(target, table, 1 - alpha)
        return target.figure
