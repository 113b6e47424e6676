"""The table of the first stage."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.reporting.tables import Report, Table

_LABELS = {
    "f": ("Robust F", ".2f"),
    "f_df": ("Excluded instruments", ".0f"),
    "f_pvalue": ("P-value of F", ".4f"),
    "partial_rsquared": ("Partial R-squared", ".4f"),
    "effective_f": ("Effective F (Montiel Olea-Pflueger)", ".2f"),
    "conditional_f": ("Conditional F (Sanderson-Windmeijer)", ".2f"),
    "continuum_moments": ("Moments that the continuum adds", ".2f"),
    "continuum_rsquared": ("Partial R-squared that it adds", ".4f"),
    "augmented_f": ("F with the continuum", ".2f"),
}


class FirstStage(Report):
    """The strength of the instruments. It is ``results.first_stage``.

    It prints as a table, and has `as_text`, `as_latex`, `as_html` and `as_csv`. Every statistic
    follows the weights, effects, clusters and lags of the fit.

    Attributes
    ----------
    diagnostics : DataFrame
        A row for each endogenous regressor. ``f`` is the robust F of the ``f_df`` excluded
        instruments, with ``f_pvalue`` and ``partial_rsquared``. ``effective_f`` is for one
        endogenous regressor, and ``conditional_f`` holds the others fixed. The continuum adds
        ``continuum_moments`` and ``continuum_rsquared``; ``augmented_f`` is the effective F of
        both together.

    See Also
    --------
    CGMMResults.weak_iv_conf_set

    References
    ----------
    Montiel Olea and Pflueger (2013), "A robust test for weak instruments", Journal of Business
    and Economic Statistics 31. Sanderson and Windmeijer (2016), "A weak instrument F-test in
    linear IV models with multiple endogenous variables", Journal of Econometrics 190.

    Examples
    --------
    >>> import numpy as np
    >>> import sm_cgmm as cg
    >>> z, u, v = np.random.default_rng(0).standard_normal((3, 500))
    >>> data = {"z": z, "x": z + u + v, "y": 2 * (z + u + v) + u}
    >>> results = cg.CGMM.from_formula("y ~ [x ~ z]", data).fit()
    >>> bool(results.first_stage.diagnostics.loc["x", "f"] > 100)
    True
    """

    def __init__(
        self, rows: dict[str, dict[str, float]], regressions: Callable[[], list[Any]]
    ) -> None:
        self._regressions = regressions
        self.diagnostics = pd.DataFrame.from_dict(rows, orient="index")
        cells = [["", *rows]]
        for key, (label, form) in _LABELS.items():
            values = self.diagnostics[key].to_numpy()
            repeats = key == "conditional_f" and np.array_equal(values, self.diagnostics["f"])
            if not (repeats or np.isnan(values).all()):
                cells.append([label, *("" if np.isnan(v) else format(v, form) for v in values)])
        super().__init__("First Stage", [Table(cells, "l" + "r" * len(rows), [1])])

    @cached_property
    def individual(self) -> dict[str, Any]:
        """The least-squares regression of each endogenous regressor on the instruments.

        Each is a fit with the same weights, effects and clusters, which `compare` takes.
        """
        return dict(zip(self.diagnostics.index, self._regressions()))

    def summary(self) -> "FirstStage":
        """The table itself, for those who expect the method."""
        return self


def first_stage_lines(rows: dict[str, dict[str, float]]) -> list[tuple[str, str]]:
    """For the summary of the fit."""
    texts = []
    for name, row in rows.items():
        text = f"{name} {row['f']:.2f}" if row["f_df"] else f"{name} has no excluded instrument"
        if np.isfinite(row["conditional_f"]) and row["conditional_f"] != row["f"]:
            text += f" ({row['conditional_f']:.2f} given the others)"
        if row["continuum_moments"] > 0:
            text += f" ({row['augmented_f']:.2f} with the continuum)"
        texts.append(text)
    return [("First-stage F", "; ".join(texts))] if texts else []
