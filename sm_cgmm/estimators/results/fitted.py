"""What a fit says of its data: predictions with their errors, and plots."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_cgmm.estimators.results.family import draw_panels
from sm_cgmm.estimators.results.yields import YieldResults
from sm_cgmm.families import TermStructure
from sm_cgmm.gmm import restrictions as delta
from sm_cgmm.gmm.indexed import pointwise_means
from sm_cgmm.numerics import checks, scaling
from sm_cgmm.numerics.arrays import Array, as_columns
from sm_cgmm.numerics.notes import warn
from sm_cgmm.regression import prediction
from sm_cgmm.regression.links import Link
from sm_cgmm.reporting import plots
from sm_cgmm.reporting.summary import coefficient_columns


class PredictionResults:
    """Predicted means with intervals, named as in statsmodels. `get_prediction` returns it.

    Attributes
    ----------
    predicted_mean, se_mean, var_pred_mean : ndarray
        The mean of each row, its standard error and its variance.
    row_labels : Index or None
        The labels of the rows.

    See Also
    --------
    CGMMResults.get_prediction

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
    >>> results.get_prediction({"income": [500, 1500]}).conf_int().shape
    (2, 2)
    """

    def __init__(
        self,
        index: Array,
        variances: Array,
        link: Link,
        df: float | None,
        row_labels: Any,
        errors: float | Callable[[Array], Array] | None,
    ) -> None:
        self._index, self._variances, self._link, self._df = index, variances, link, df
        #: The variance of an error, or its quantile function.
        self._errors, self.row_labels = errors, row_labels
        self.predicted_mean = link.mean(index)
        self.var_pred_mean = link.slope(index) ** 2 * variances
        self.se_mean = np.sqrt(self.var_pred_mean)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The ends of the intervals for the means or, with `obs`, for new observations."""
        if not isinstance(obs, bool | np.bool_):
            raise TypeError(f"obs must be True or False; got {obs!r}. Write alpha=0.05 by name.")
        if obs and self._errors is None:
            raise ValueError(
                "An interval for an observation needs a model of the mean without a link, and its "
                "data. Use obs=False for that of the prediction itself."
            )
        errors, index = self._errors if obs else 0.0, self._index
        spread = np.sqrt(self._variances + (errors if isinstance(errors, float) else 0.0))
        ends = coefficient_columns(index, spread, alpha, self._df)[:, -2:]
        if callable(errors):
            low, middle, high = errors(np.array([alpha / 2, 0.5, 1 - alpha / 2]))
            reach = np.hypot(ends - index[:, None], [middle - low, high - middle])
            return index[:, None] + middle + reach * [-1, 1]
        return np.sort(self._link.mean(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, standard errors and intervals; without a link, those of observations too."""
        alpha = checks.significance_level(alpha)
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for kind in ("mean", "obs")[: 1 + (self._errors is not None)]:
            ends = self.conf_int(kind == "obs", alpha)
            columns |= {f"{kind}_ci_lower": ends[:, 0], f"{kind}_ci_upper": ends[:, 1]}
        return pd.DataFrame(columns, self.row_labels)

    def __repr__(self) -> str:
        return "<predictions: call summary_frame() for the table>"


_POINTS = 80
_MOST_PANELS = 9


class FittedResults(YieldResults):
    """Predictions with their errors, and the plot of the fit."""

    def _index_and_slopes(self, matrix: Array) -> tuple[Array, Array]:
        spec, labels = self.model._spec, self.model._labels

        def index(params: Array) -> Array:
            return prediction.right_side(spec, labels, params, matrix)[:, 0]

        if spec.formula is not None and spec.formula.residual is not None:
            slopes = delta.gradient(index, self.params, self.bse, self._record.fixed)
        else:
            slopes = np.pad(matrix, [(0, 0), (0, len(self.params) - matrix.shape[1])])
        return index(self.params), slopes

    def _absorbed(self, places: Array) -> tuple[Array, Array, Array]:
        """The effects at these levels, their slopes in the coefficients, and their variance."""
        if self.model._spec.sample is None:
            raise ValueError(
                "The errors of the fixed effects need the data, which remove_data() dropped. "
                "Use predict for the means alone."
            )
        regression, effects = self._regression("A prediction"), self._record.effects
        assert regression.means.equations.exog is not None
        if self._record.df_inference is not None or self.settings.cov_kernel is not None:
            warn(
                "The intervals allow for clusters or lags in the coefficients only. The part that "
                "is due to the fixed effects takes the errors as uncorrelated, and is too small "
                "if they are positively correlated within a level.",
                ValueWarning,
            )
        own = self._index_and_slopes(regression.means.equations.exog)[1]
        values = np.sum([effect[codes, 0] for effect, codes in zip(effects, places.T)], axis=0)
        errors = prediction.effect_errors(regression.means, self.params, effects, own, places)
        return values, *errors

    def _new_errors(self) -> float | Callable[[Array], Array] | None:
        spec = self.model._spec
        if spec.family is not None:
            return self._family.distribution().ppf
        if spec.link or spec.quantile or spec.sample is None or self.df_resid <= 0:
            return None
        errors = self.model._predictor.residuals(self.params)[:, 0]
        square = np.average(errors**2, weights=spec.sample.weights)
        return float(square * self.nobs / self.df_resid)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, row_labels: Any = None
    ) -> PredictionResults:
        """Predict from a regression, with standard errors and intervals.

        The variance of a mean m(x, θ̂) is g'Vg, where g is its derivative and V is
        ``cov_params()``. With a link the interval is that of the index, transformed.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data, as for `predict`. By default, the rows of the fit.
        transform : bool, default True
            Whether to pass `exog` through the formula, if the model has one.
        row_labels : sequence, optional
            Labels for the rows of ``summary_frame()``.

        Returns
        -------
        PredictionResults

        Raises
        ------
        NotImplementedError
            If the model is not a regression of one equation.

        See Also
        --------
        predict, get_margeff, get_forecast

        Notes
        -----
        Absorbed effects add their own variance, which takes the errors as uncorrelated. The
        interval for a new observation takes its error as normal with the average variance, or
        as drawn from the `family` if there is one.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
        >>> list(results.get_prediction({"income": [800]}).summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
        """
        spec, labels, levels = self.model._spec, self.model._labels, self.model._effect_levels
        own_function = spec.residual is not None or spec.moments is not None
        if not labels["exog_names"] or own_function or len(labels["endog_names"]) > 1:
            raise NotImplementedError(
                "get_prediction needs a regression of one equation, given by a formula or by "
                "exog. For a process use get_forecast, and otherwise pass the prediction to "
                "delta_method."
            )
        rows: Any = slice(None)
        if exog is None:
            sample = spec.data
            assert sample.exog is not None
            matrix, names = sample.exog.values, sample.index[sample.kept]
        else:
            matrix, rows, names = prediction.regressors(spec, labels, exog, transform)
        index, slopes = self._index_and_slopes(matrix)
        variances = np.zeros(len(index))
        if levels and len(index):
            if exog is None:
                places = np.column_stack([effect.codes for effect in spec.data.effects])
            else:
                places = self._levels_of(exog)[rows]
            known = (places >= 0).all(axis=1)
            index = np.where(known, index, np.nan)
            if known.any():
                values, carried, variances[known] = self._absorbed(places[known])
                index[known] += values
                slopes[known] += carried
        variances += delta.variances(slopes, self._record.covariance, self._record.fixed)
        both = np.full((2, len(index) if names is None else len(names)), np.nan)
        both[:, rows] = index, np.where(np.isnan(index), np.nan, variances)
        shown = names if row_labels is None else row_labels
        link, errors = Link.of(spec.link), self._new_errors()
        return PredictionResults(both[0], both[1], link, self._t_freedom, shown, errors)

    def plot_fit(self, ax: Any = None, fig: Any = None) -> Any:
        """Compare the fitted model with the data.

        For a distribution: the characteristic functions, the density and a QQ plot. For a
        regression or a Markov process: the residuals against the conditioning variables. For a
        `TermStructure`: the curve, its loadings and the term premium.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw. Panels beyond their number are left out.
        fig : Figure, optional
            A figure to add the panels to.

        Returns
        -------
        Figure

        Raises
        ------
        NotImplementedError
            If the model has neither residuals nor a distribution.

        See Also
        --------
        plot_moments, plot_diagnostics
        """
        family, sample = self.model._spec.family, self.model._spec.data
        if isinstance(family, TermStructure):
            panels = self._yield_panels()
        else:
            panels = [*self._characteristic_panel(), *self._residual_panels()]
        if family is not None and self._family.is_scalar and self._family.has_density:
            regression = sample.exog is not None
            values = np.asarray(self.resid) if regression else sample.endog.values[:, 0]
            panels += self._law_panels(values, "residual" if regression else sample.endog.names[0])
        if not panels:
            raise NotImplementedError(
                "This model has neither residuals nor a distribution to plot. Use plot_moments."
            )
        axes = draw_panels(panels, ax, fig)
        if panels[0][0] is plots.residuals:
            axes[0].legend(frameon=False, fontsize="small")
        return axes[0].figure

    def _characteristic_panel(self) -> list[tuple]:
        moments: Any = self.model._moments
        if getattr(moments, "cf", None) is None:
            return []
        positions, tau = moments.index_path(_POINTS)
        gap, errors = pointwise_means(self._linear, tau, estimated=False)
        fitted = moments.cf(tau, self.params)
        return [
            (plots.characteristic_function, positions, fitted + gap[:, 0], fitted, errors[:, 0])
        ]

    def _residual_panels(self) -> list[tuple]:
        sample, moments = self.model._spec.data, self.model._moments
        if not hasattr(self, "resid"):
            return []
        errors, block = as_columns(np.asarray(self.resid)), sample.instrument or sample.exog
        assert moments.positions is not None
        if block is not None and scaling.varying_columns(block.values).any():
            varies = scaling.varying_columns(block.values)
            variables = dict(zip(np.array(block.names)[varies], block.values.T[varies]))
        elif self.model._subject.time_series and self.model._spec.family is not None:
            before = sample.endog.values[np.searchsorted(sample.kept, moments.positions - 1)]
            variables = {f"lag({name})": lag for name, lag in zip(sample.endog.names, before.T)}
        else:
            variables = {"observation": moments.positions}
        count = errors.shape[1]
        labels = ["residual"] if count == 1 else [f"residual {j + 1}" for j in range(count)]
        return [
            (plots.residuals, variable, column, str(name), label)
            for label, column in zip(labels, errors.T)
            for name, variable in variables.items()
        ][:_MOST_PANELS]

    def _law_panels(self, values: Array, name: str) -> list[tuple]:
        spread, centre = scaling.robust_spread(values), np.median(values)
        low, high = max(values.min(), centre - 6 * spread), min(values.max(), centre + 6 * spread)
        grid = np.linspace(low, high, 200)
        # Evenly spaced in normal scores, so that the tails get most of the points.
        reach = special.ndtri(1 - 0.5 / len(values))
        levels = special.ndtr(np.linspace(-reach, reach, _POINTS))
        ranks = np.unique((levels * len(values)).astype(int))
        fitted = self.ppf((ranks + 0.5) / len(values))
        return [
            (plots.density, values, grid, self.pdf(grid), name),
            (plots.quantiles, fitted, np.sort(values)[ranks]),
        ]
