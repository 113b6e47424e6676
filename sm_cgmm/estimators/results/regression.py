"""What results offer for a regression: the classical estimate and the first stage."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from sm_cgmm.estimation.augmenting import settled
from sm_cgmm.estimation.estimate import Estimate
from sm_cgmm.estimation.paths import classical_block
from sm_cgmm.estimators.results.base import BaseResults, NotApplicable
from sm_cgmm.inference.classical import compared
from sm_cgmm.inference.first_stage import has_first_stage
from sm_cgmm.inputs.problems.building import build_problem
from sm_cgmm.reporting.first_stage import FirstStage


class RegressionResults(BaseResults):
    """Comparisons and diagnostics of conditional moment models."""

    def _classical(self) -> Estimate:
        problem, options, _ = self._fit
        if problem.regression is None:
            return classical_block(problem, self._linear.estimate, options)
        if problem.classical is not None:
            return problem.classical
        spec = replace(self.model._spec, augment=None, basis=None, measure=None)
        found = settled(build_problem(spec, False, None), replace(options, rounds=1, method="cgmm"))
        if found.classical is None:
            raise ValueError(
                "There is no classical estimate to compare with: the instruments as listed are "
                "fewer than the parameters, and only the continuum identifies the model."
            )
        return found.classical

    def compare_classical(self) -> pd.DataFrame:
        """These estimates beside those of OLS, 2SLS or quasi-ML, with a test of each difference.

        If the model is right, both estimate the same parameters. A significant difference
        points to effects that vary across observations, or to a wrong functional form.

        Returns
        -------
        DataFrame
            A row for each parameter: ``params`` and ``bse`` of this fit, ``classical`` and
            ``classical_bse``, and the ``difference`` with its ``z`` and ``pvalue``. The last two
            are NaN where the estimates coincide. ``attrs["classical"]`` names the estimator.

        Raises
        ------
        ValueError
            If the classical moments do not identify the model.

        Notes
        -----
        The variance of the difference is that of the difference of the two influence
        functions, with the clusters or lags of the fit. Unlike Hausman's (1978) formula it does
        not need either estimator to be efficient.
        """
        with np.errstate(all="ignore"):
            usual = compared(self._fit.problem, self._classical(), self._linear)
            difference = self.params - usual.params
            distinct = (np.abs(difference) > 1e-4 * usual.bse) & (self.bse > 0)
            z = np.where(distinct, difference / usual.difference_bse, np.nan)
        columns = {
            "params": self.params,
            "bse": self.bse,
            "classical": usual.params,
            "classical_bse": usual.bse,
            "difference": difference,
            "z": z,
            "pvalue": 2 * special.ndtr(-np.abs(z)),
        }
        table = pd.DataFrame(columns, self.model.param_names)
        table.attrs["classical"] = usual.name
        return table

    @property
    def first_stage(self) -> FirstStage:
        """The strength of the instruments for each endogenous regressor. It prints as a table."""
        if self._record.first_stage:
            return FirstStage(self._record.first_stage)
        # Results that 0.1 saved do not hold it.
        if self.model._spec.sample is not None and has_first_stage(self.model._problem):
            return FirstStage(self._fit.inference.first_stage)
        raise NotApplicable(
            "This fit has no first stage: it needs a linear or link model with an endogenous "
            "regressor, such as 'y ~ w + [x ~ z]'."
        )
