"""Several fits side by side: ours, and those of statsmodels, linearmodels, pyfixest and arch."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_cgmm.gmm.alpha import NO_CONTINUUM
from sm_cgmm.gmm.overidentification import is_combined
from sm_cgmm.numerics import checks
from sm_cgmm.reporting import plots
from sm_cgmm.reporting.tables import Report, Table, for_latex, number


def _first(results: Any, *names: str) -> Any:
    """The first of these attributes that the fit has."""
    for name in names:
        with suppress(NotImplementedError):
            if (value := getattr(results, name, None)) is not None:
                return value
    return None


def _groups(labels: Any) -> tuple[str, int]:
    """The names of the ways of clustering, if known, and the smallest number of clusters."""
    frame = pd.DataFrame(dict(enumerate(labels)) if isinstance(labels, tuple) else labels)
    return " and ".join(c for c in frame if isinstance(c, str)), int(frame.nunique().min())


def _meaning(name: str) -> tuple[str, ...]:
    """The factors of a regressor or effect, whatever their order and each package's spelling."""
    factors = []
    # The colons of an interaction are those in no bracket.
    for factor in re.split(r"(?<!:):(?![^\[(]*[\])]|:)", re.sub(r"::([^:]*)", r"[T.\1]", name)):
        factor = re.sub(r"""Q\((['"])(.*?)\1\)""", r"\2", factor)
        factor = re.sub(r"^C\(([^,]*)\)(?=\[|$)", r"\1", factor).removesuffix("[T.True]")
        factor = re.sub(r"(?<=\d)\.0\]$", "]", factor)
        factors.append(factor.replace(" ", "") if factor.endswith(")") else factor)
    return ("Intercept",) if name == "const" else tuple(sorted(factors))


def _term(name: str) -> str:
    """That of a dummy, such as C(year) for C(year)[T.1990]."""
    return re.sub(r"\[[^]]*\]", "", name)


class Column:
    """A fit with the attributes of statsmodels or arch. Subclasses know other packages."""

    #: Where a statistic is not under its own name. A GLM's "bic" is from the deviance.
    _NAMES: dict[str, list[str]] = {
        **{key: [] for key in ("units", "dates", "instruments")},
        "log_likelihood": ["llf", "loglikelihood", "loglik"],
        "bic": ["bic_llf", "bic"],
        "alpha": [],
    }

    def __init__(self, heading: str, results: Any) -> None:
        self.results = results
        params, errors, pvalues = self._coefficients()
        if errors is None or pvalues is None or np.ndim(params) != 1:
            raise TypeError(
                f"{heading!r} must be fitted results with one vector of params, such as "
                f"model.fit() returns; got {type(results).__name__}."
            )
        names = getattr(params, "index", None)
        if names is None:
            names = getattr(getattr(results.model, "data", None), "param_names", None)
        if names is None or len(names) != len(params):
            names = [f"x{place + 1}" for place in range(len(params))]
        self.names = [str(name) for name in names]
        self.values = np.column_stack([params, errors, pvalues])
        self.held = np.isin(self.names, getattr(results, "fixed_params", []))
        # statsmodels keeps the R of R b = q on the results, and linearmodels on the model.
        given = _first(results, "constraints") or _first(_first(results, "model"), "constraints")
        if (matrix := _first(given, "coefs", "r")) is not None:
            self.held |= np.isclose(np.diag(np.linalg.pinv(matrix) @ np.asarray(matrix)), 1)
        self.values[self.held, 1:] = np.nan

    def _coefficients(self) -> tuple[Any, Any, Any]:
        errors = _first(self.results, "bse", "std_errors", "std_err")
        return _first(self.results, "params"), errors, _first(self.results, "pvalues")

    @property
    def converged(self) -> bool:
        # A constrained fit of statsmodels has the flags of a fit that only set it up.
        results = _first(self.results, "results_constrained") or self.results
        flags = [
            getattr(results, "converged", True),
            getattr(results, "convergence", True),
            not getattr(results, "convergence_flag", 0),
            (getattr(results, "mle_retvals", None) or {}).get("converged", True),
        ]
        return all(flags)

    def effects(self) -> list[str]:
        return []

    def has_effect(self, name: str) -> bool:
        """Whether it is absorbed, or among the coefficients as dummies."""
        dummies = {_term(n) for n in self.names if n.count("[") >= len(_meaning(_term(n)))}
        # The contrast of C(year, Sum) changes the dummies, but not what they span.
        plain = [re.sub(r"(C\([^,()]*),(?:[^()]|\([^()]*\))*\)", r"\1)", n) for n in dummies]
        return _meaning(name) in map(_meaning, [*self.effects(), *plain])

    def clusters(self) -> tuple[str, float] | None:
        """What the errors are clustered by, and the number of clusters (NaN if it is not kept)."""
        if not str(_first(self.results, "cov_type")).lower().startswith("cluster"):
            return None
        groups = getattr(self.results, "cov_kwds", {}).get("groups")
        return ("", np.nan) if groups is None else _groups(groups)

    def first_stage(self) -> dict[str, float]:
        return {}

    def jackknife_first_stage(self) -> dict[str, float]:
        return {}

    @property
    def combined(self) -> bool:
        """Whether the p-value of its overidentification test is not that of the statistic alone."""
        test = getattr(self.results, "overid_test", None)
        return test is not None and is_combined(test("weighted-chi2"))

    def _overidentification(self, hansen: bool) -> tuple[float, float, float]:
        """The statistic, p-value and degrees of freedom. Other packages have only Hansen's."""
        if hasattr(self.results, "jtest"):
            return self.results.jtest()
        test = _first(self.results, "j_stat")
        return (np.nan,) * 3 if test is None else (test.stat, test.pval, test.df)

    def _statistic(self, key: str) -> Any:
        if key == "quantile":
            # The q of statsmodels' GMM is its criterion.
            return self.results.q if hasattr(self.results, "sparsity") else None
        return _first(self.results, *self._NAMES.get(key, [key]))

    def statistic(self, key: str) -> float:
        """NaN if the fit has none."""
        test, _, part = key.partition("_")
        if test in ("j", "hansen"):
            statistic, pvalue, df = self._overidentification(test == "hansen")
            value = {"": statistic, "pvalue": pvalue, "df": df}[part]
            return float(value) if df and np.isfinite(pvalue) else np.nan
        found = self._statistic(key)
        return np.nan if found is None else float(found)


class _Ours(Column):
    def effects(self) -> list[str]:
        return list(self.results.model._effect_levels)

    def clusters(self) -> tuple[str, float] | None:
        settings = self.results.settings
        count = settings.clusters if settings.cov_type == "matrix" else settings.cov_clusters
        return None if count is None else (settings.cov_groups or "", count)

    def _overidentification(self, hansen: bool) -> tuple[float, float, float]:
        test = self.results._record.tests.get("hansen" if hansen else "weighted-chi2")
        if test is None:
            return (np.nan,) * 3
        # The statistic of a jackknife is a normal score, which a row for J would misname.
        is_j = "jackknife" not in test.name.lower()
        return (test.statistic, test.pvalue, test.df) if is_j else (np.nan, test.pvalue, np.nan)

    def jackknife_first_stage(self) -> dict[str, float]:
        stages = self.results._record.first_stage
        return {name: row["jackknife_f"] for name, row in stages.items() if "jackknife_f" in row}

    def first_stage(self) -> dict[str, float]:
        stage = _first(self.results, "first_stage")
        return {} if stage is None else stage.diagnostics["f"].to_dict()

    def _statistic(self, key: str) -> Any:
        if key in ("alpha", "effective_moments"):
            return getattr(self.results.settings if key == "alpha" else self.results._record, key)
        if key == "quantile":
            return self.results.model._spec.quantile
        record = self.results._record
        if test := record.tests.get(key.removesuffix("_pvalue")):
            return test.pvalue
        if key != "log_likelihood":
            return record.counts.get(key, _first(self.results, key))
        with suppress(AttributeError, NotImplementedError):
            return self.results.log_likelihood()


class _Linearmodels(Column):
    def effects(self) -> list[str]:
        model = self.results.model
        if hasattr(model, "_absorb_inter"):
            return [str(name) for name in model._absorb_inter.cat]
        if not hasattr(model, "entity_effects"):
            return []
        flags = model.entity_effects, model.time_effects
        names = [name for name, flag in zip(model.dependent.index.names, flags) if flag]
        others = list(model._other_effect_cats.vars) if model.other_effects else []
        return [str(name) for name in names + others]

    def clusters(self) -> tuple[str, float] | None:
        labels = getattr(self.results, "cov_config", {}).get("clusters")
        if labels is not None:
            return _groups(labels)
        if str(_first(self.results, "_cov_type")).lower() != "clustered":
            return None
        # Panel results keep their clusters only inside the covariance estimator.
        estimator = getattr(_first(self.results, "_deferred_cov"), "__self__", None)
        labels = getattr(estimator, "_clusters", None)
        return ("", np.nan) if labels is None else _groups(labels)

    def first_stage(self) -> dict[str, float]:
        endogenous = getattr(self.results.model, "endog", None)
        if endogenous is None or not endogenous.shape[1]:
            return {}
        table = self.results.first_stage.diagnostics
        # A robust first stage is reported as a χ², which is F times the number of instruments.
        count = self.results.model.instruments.shape[1]
        return (table["f.stat"] / np.where(table["f.dist"].str.match("chi2"), count, 1)).to_dict()

    def _statistic(self, key: str) -> Any:
        if self.effects() and key.startswith("rsquared"):
            # PanelOLS calls the R² after the effects "rsquared".
            panel = hasattr(self.results, "rsquared_inclusive")
            if key == "rsquared_within":
                key = "rsquared" if panel else "absorbed_rsquared"
            elif key == "rsquared" and panel:
                key = "rsquared_inclusive"
        return super()._statistic(key)


class _Pyfixest(Column):
    _NAMES = {
        "nobs": ["_N"],
        "rsquared": ["_r2"],
        "rsquared_adj": ["_adj_r2"],
        "rsquared_within": ["_r2_within"],
        "log_likelihood": ["_loglik"],
    }

    def _coefficients(self) -> tuple[Any, Any, Any]:
        if not hasattr(self.results, "_fml"):
            return None, None, None
        return self.results.coef(), self.results.se(), self.results.pvalue()

    def effects(self) -> list[str]:
        text = self.results._fixef or ""
        return [name.strip().replace("^", ":") for name in text.split("+") if name]

    def clusters(self) -> tuple[str, float] | None:
        fit = self.results
        return (" and ".join(fit._clustervar), min(fit._G)) if fit._is_clustered else None

    def first_stage(self) -> dict[str, float]:
        statistic = _first(self.results, "_f_stat_1st_stage")
        if statistic is None:
            return {}
        exogenous = set(map(str, self.results._coefnames_z))
        return {name: float(statistic) for name in self.names if name not in exogenous}


def _read_column(heading: str, results: Any) -> Column:
    readers = {"linearmodels": _Linearmodels, "pyfixest": _Pyfixest}
    reader = readers.get(type(results).__module__.partition(".")[0], Column)
    return (_Ours if hasattr(results, "_record") else reader)(heading, results)


_STAR_LEVELS = (0.10, 0.05, 0.01)
_KINDS = ("coef", "std err", "p-value")
_STATISTICS = {
    "quantile": ("Quantile", "g"),
    "nobs": ("Observations", ".0f"),
    "first_stage_f": ("First-stage F", ".2f"),
    "jackknife_f": ("Jackknife F", ".2f"),
    "alpha": ("Regularisation alpha", ".3g"),
    "effective_moments": ("Effective moments", ".2f"),
    "hansen": ("Hansen J", ".3f"),
    "hansen_df": ("Hansen degrees of freedom", ".0f"),
    "hansen_pvalue": ("Hansen p-value", ".3f"),
    "j": ("Overidentification J", ".3f"),
    "j_df": ("J degrees of freedom", ".2f"),
    "j_pvalue": ("J p-value", ".3f"),
    "units": ("Units", ".0f"),
    "dates": ("Dates", ".0f"),
    "instruments": ("Instruments", ".0f"),
    "ar1_pvalue": ("AR(1) p-value", ".3f"),
    "ar2_pvalue": ("AR(2) p-value", ".3f"),
    "levels_pvalue": ("Moments in levels p-value", ".3f"),
    "rsquared": ("R-squared", ".3f"),
    "rsquared_adj": ("Adjusted R-squared", ".3f"),
    "rsquared_within": ("Within R-squared", ".3f"),
    "log_likelihood": ("Log-likelihood", ".2f"),
    "aic": ("AIC", ".2f"),
    "bic": ("BIC", ".2f"),
}
_DEFAULT_STATISTICS = tuple(_STATISTICS)[:18]

Names = str | Sequence[str] | None


class _Row(NamedTuple):
    """A row under the coefficients. One of text has no `numbers`, and one unprinted no `cells`."""

    label: str
    cells: list[str]
    numbers: list[float] | None = None


class Comparison(Report):
    """The table that `compare` makes: `as_text`, `as_latex`, `as_html`, `as_csv`, `as_frame`.

    See Also
    --------
    compare

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> results = cg.CGMM.from_formula("foodexp ~ income", engel).fit()
    >>> cg.compare({"CGMM": results}).as_frame().columns.tolist()
    ['CGMM']
    """

    _text_rows: Sequence[_Row] = ()
    _caption: str | None = None
    _label: str | None = None

    def __init__(self, frame: pd.DataFrame, table: Table, title: str, notes: Sequence[str]) -> None:
        super().__init__(title, [table], notes)
        self._frame = frame

    def as_frame(self) -> pd.DataFrame:
        """The numbers, unrounded: a column for each fit, and three rows for each parameter.

        A fixed effect is 1 where the fit has it. Rows of text are left out.
        """
        return self._frame.copy()

    def as_csv(self) -> str:
        """`as_frame`, then the rows of text. A spreadsheet would read parentheses as a minus."""
        rows = [["", "", *self._frame.columns]]
        for labels, *values in self._frame.itertuples(name=None):
            rows.append([*labels, *("" if np.isnan(v) else f"{v:.10g}" for v in values)])
        rows += [[row.label, "", *row.cells] for row in self._text_rows]
        return Table(rows, "ll" + "r" * self._frame.shape[1]).as_csv()

    def as_latex(self) -> str:
        """The table as LaTeX, a float if it has a caption or a label. It needs booktabs."""
        table = self.tables[0]
        centred = Table(table.cells, table.align.replace("r", "c"), table.rules)
        if self._caption is None and self._label is None:
            return Report(self.title, [centred], self.notes).as_latex()
        lines = [r"\begin{table}[htbp]", r"\centering", f"\\caption{{{for_latex(self.title)}}}"]
        lines += [f"\\label{{{self._label}}}"] * (self._label is not None)
        lines += [r"\smallskip", centred.as_latex_tabular(), r"\par\smallskip"]
        lines += [f"{{\\footnotesize {for_latex(note)}\\par}}" for note in self.notes]
        return "\n".join([*lines, r"\end{table}", ""])


def _labels(groups: Sequence[Sequence[str]], rename: Mapping[str, Any]) -> dict[str, str]:
    """The label of each name. Its spellings share one, unless a single fit has two of them."""
    meanings = {name: _meaning(name) for names in groups for name in names}
    for names in groups:
        counts = Counter(meanings[name] for name in set(names))
        meanings |= {name: (name, "") for name in names if counts[meanings[name]] > 1}
    shared: dict[tuple[str, ...], Any] = {}
    for name in [*(name for name in rename if name in meanings), *meanings]:
        shared.setdefault(meanings[name], rename.get(name, name))
    return {name: str(rename.get(name, shared[meanings[name]])) for name in meanings}


def _estimates(heading: str, column: Column, labels: Mapping[str, str]) -> pd.DataFrame:
    index = pd.Index([labels[name] for name in column.names])
    if index.has_duplicates:
        raise ValueError(
            f"{heading!r} has two parameters named {index[index.duplicated()][0]!r}. Rename one."
        )
    return pd.DataFrame(column.values, index, list(_KINDS)).assign(fixed=column.held)


def _cells(estimates: pd.DataFrame, name: str, stars: bool, digits: int) -> tuple[str, str]:
    if name not in estimates.index:
        return "", ""
    coef, error, pvalue, fixed = estimates.loc[name]
    marks = "*" * sum(pvalue < level for level in _STAR_LEVELS) * stars
    below = "fixed" if fixed else number(error, digits) if np.isfinite(error) else "n/a"
    return number(coef, digits) + marks, f"({below})"


def _listed(argument: str, given: Names) -> list[str]:
    if given is not None and not np.iterable(given):
        raise TypeError(f"{argument} must be a name or a list of names; got {given!r}.")
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _shown(labels: Mapping[str, str], keep: Names, drop: Names, order: Names) -> list[str]:
    """The labels of the coefficients' rows. `labels` has that of each parameter."""
    meanings: dict[str, list[str]] = {}
    for name, label in labels.items():
        meanings.setdefault(_term(name), []).append(label)
    # A label, and above all a parameter's own name, goes before a term of that name.
    meanings |= {label: [label] for label in labels.values()}
    meanings |= {name: [label] for name, label in labels.items()}
    # C(k) and k have the same dummies if k is text, but k may be a number.
    spelt = {(_meaning(name), "C(" in name): name for name in meanings}

    def meant(argument: str, given: Names) -> list[str]:
        names = [str(name) for name in _listed(argument, given)]
        names = [n if n in meanings else spelt.get((_meaning(n), "C(" in n), n) for n in names]
        checks.check_names(argument, names, meanings)
        return [label for name in names for label in meanings[name]]

    dropped = meant("drop", drop)
    kept = labels.values() if keep is None else meant("keep", keep)
    shown = [label for label in kept if label not in dropped]
    first = [label for label in meant("order", order) if label in shown]
    return list(dict.fromkeys(first + shown))


def _numeric_rows(label: str, values: list[float], form: str) -> list[_Row]:
    cells = ["" if np.isnan(value) else format(value, form) for value in values]
    return [_Row(label, cells, values)] if any(cells) else []


def _design_rows(columns: Sequence[Column], rename: Mapping[str, str]) -> list[_Row]:
    """Those of the fixed effects and the clusters."""
    rows = []
    labels = _labels([column.effects() for column in columns], rename)
    for name in {_meaning(name): name for name in labels}.values():
        flags = [column.has_effect(name) for column in columns]
        cells = ["Yes" if flag else "No" for flag in flags]
        rows.append(_Row(f"{labels[name]} fixed effects", cells, list(map(float, flags))))
    clusters = [column.clusters() for column in columns]
    if any(clusters):
        ways = ["No" if found is None else found[0] or "Yes" for found in clusters]
        cells = [" and ".join(str(rename.get(n, n)) for n in way.split(" and ")) for way in ways]
        rows.append(_Row("Clustered errors", cells))
    counts = [np.nan if found is None else float(found[1]) for found in clusters]
    return rows + _numeric_rows("Clusters", counts, ".0f")


def _statistic_rows(columns: Sequence[Column], key: str, labels: Mapping[str, str]) -> list[_Row]:
    label, form = _STATISTICS[key]
    if key not in ("first_stage_f", "jackknife_f"):
        rows = _numeric_rows(label, [column.statistic(key) for column in columns], form)
        if key == "alpha" and rows:
            # As in the summary, a continuum that adds nothing has no α to print.
            cells = np.where(np.array(rows[0].numbers) == NO_CONTINUUM, "", rows[0].cells).tolist()
            rows = [rows[0]._replace(cells=cells if any(cells) else [])]
        return rows
    stages = [
        c.jackknife_first_stage() if key == "jackknife_f" else c.first_stage() for c in columns
    ]
    stages = [{labels.get(name, name): f for name, f in stage.items()} for stage in stages]
    if max(map(len, stages)) == 1:
        return _numeric_rows(label, [next(iter(s.values()), np.nan) for s in stages], form)
    return [
        row
        for name in dict.fromkeys(name for stage in stages for name in stage)
        for row in _numeric_rows(f"{label}: {name}", [s.get(name, np.nan) for s in stages], form)
    ]


def _own_row(label: str, given: Any, headings: list[str], digits: int) -> _Row:
    if hasattr(given, "keys") and not isinstance(given, pd.Series):
        by_heading = {str(heading): value for heading, value in given.items()}
        checks.check_names(f"rows[{label!r}]", by_heading, headings)
        given = [by_heading.get(heading) for heading in headings]
    elif isinstance(given, pd.Series) and set(given.index) <= set(headings):
        given = given.reindex(headings)
    if isinstance(given, str) or not np.iterable(given) or len(given := [*given]) != len(headings):
        raise ValueError(
            f"rows[{label!r}] must have an entry for each of the {len(headings)} fits; got "
            f"{given!r}. Use '' for an empty cell, or a dict by heading."
        )

    def text(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if isinstance(value, Real) and not isinstance(value, Integral):
            return "" if np.isnan(float(value)) else number(float(value), digits)
        return "" if value is None else " ".join(str(value).splitlines())

    cells = [text(value) for value in given]
    if all(isinstance(value, Real) or not cell for value, cell in zip(given, cells)):
        return _Row(label, cells, [float(v) if cell else np.nan for v, cell in zip(given, cells)])
    return _Row(label, cells)


def compare(
    results: Any,
    *,
    rename: Mapping[str, str] | None = None,
    stars: bool = True,
    digits: int = 4,
    title: str = "",
    keep: Names = None,
    drop: Names = None,
    order: Names = None,
    stats: Names = None,
    rows: Mapping[str, Any] | None = None,
    caption: str | None = None,
    label: str | None = None,
) -> Comparison:
    """Put several fits side by side, in one table for a paper.

    Fixed effects and clusters get rows of their own. All text is escaped for each format.

    Parameters
    ----------
    results : dict or list
        ``{heading: results}``, ours or those of statsmodels, linearmodels, pyfixest or arch.
        The members of a list are numbered.
    rename : dict, optional
        ``{name: label}`` for parameters, fixed effects and clusters. Those with the same label
        share a row, as do spellings of one regressor, such as ``a:b`` and ``b:a``.
    stars : bool, default True
        Whether to mark significance at 10%, 5% and 1%.
    digits : int, default 4
        Decimals. Small numbers get more, so that they keep their significant digits.
    title : str, optional
        A title.
    keep, drop, order : str or list of str, optional
        The coefficients to show (in that order), to leave out, and to put first. Give names,
        labels of `rename`, or terms such as ``"C(year)"`` for all their dummies.
    stats : str or list of str, optional
        The statistics, in order. The default is "quantile", "nobs", "first_stage_f",
        "jackknife_f", "alpha", "effective_moments", "hansen", "hansen_df", "hansen_pvalue", "j",
        "j_df" and "j_pvalue", without Hansen's test where it repeats J, and for a dynamic panel
        "units", "dates", "instruments", "ar1_pvalue", "ar2_pvalue" and "levels_pvalue". The others
        are "rsquared", "rsquared_adj", "rsquared_within", "log_likelihood", "aic" and "bic". One
        that no fit has is left out.
    rows : dict, optional
        ``{label: entries}`` of further rows: text or numbers, as a list with one for each fit
        or as a dict by heading.
    caption, label : str, optional
        With either, the LaTeX is a ``table`` float. Elsewhere the caption is the title.

    Returns
    -------
    Comparison
        The test that it shows for our fits is the weighted χ² test.

    Raises
    ------
    TypeError
        If an entry of `results` is not a fit with one vector of estimates.
    ValueError
        If a name is unknown, or a row has the wrong length.

    See Also
    --------
    CGMMResults.compare_classical : One fit beside OLS or 2SLS, with tests of the differences.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> ols = sm.OLS.from_formula("foodexp ~ income", engel).fit(cov_type="HC1")
    >>> table = cg.compare({"OLS": ols}, keep="income", stats=["nobs", "rsquared"], digits=3)
    >>> print(table.tables[0])
                       OLS
    ----------------------
    income        0.485***
                   (0.052)
    ----------------------
    Observations       235
    R-squared        0.830
    """
    if isinstance(results, list | tuple):
        results = {f"({place})": fit for place, fit in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"results must be a dict {{heading: results}} or a list; got {results!r}.")
    if title and caption is not None:
        raise ValueError("Give title or caption, not both: the caption is also the title.")
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label), re.ASCII):
        raise ValueError(
            f"label={label!r} is not a LaTeX label. Use letters, digits and : . - _, as in "
            "'tab:wages'."
        )
    fits = {str(heading): _read_column(str(heading), fit) for heading, fit in results.items()}
    headings, columns = list(fits), list(fits.values())
    digits, rename = checks.whole_number("digits", digits), checks.as_dict("rename", rename)
    labels = _labels([column.names for column in columns], rename)
    designs = [name for column in columns for name in column.effects()]
    designs += [way for c in columns for way in (c.clusters() or [""])[0].split(" and ") if way]
    checks.check_names("rename", rename, dict.fromkeys([*labels, *designs]))
    estimates = [_estimates(heading, column, labels) for heading, column in fits.items()]
    names = _shown(labels, keep, drop, order)

    keys = _DEFAULT_STATISTICS if stats is None else _listed("stats", stats)
    tests = np.array([[c.statistic(key) for c in columns] for key in ("hansen", "j")])
    if stats is None and np.allclose(tests[0], tests[1], rtol=1e-6, equal_nan=True):
        keys = [key for key in keys if not key.startswith("hansen")]
    checks.check_names("stats", keys, _STATISTICS)
    design = _design_rows(columns, rename)
    below = [row for key in dict.fromkeys(keys) for row in _statistic_rows(columns, key, labels)]
    for name, given in checks.as_dict("rows", rows).items():
        below.append(_own_row(str(name), given, headings, digits))

    cells, rules = [["", *headings]], [1]
    for name in names:
        upper, lower = zip(*(_cells(frame, name, stars, digits) for frame in estimates))
        cells += [[name, *upper], ["", *lower]]
    notes = ["Standard errors in parentheses." + " * p < 0.10, ** p < 0.05, *** p < 0.01." * stars]
    if any("(n/a)" in row for row in cells):
        notes.append("n/a: the parameter is on a boundary or not identified.")
    if "J p-value" in {label for label, *_ in below} and any(f.combined for f in fits.values()):
        notes.append("The p-value of a continuum's J also combines tests in each variable.")
    notes += [f"{heading} did not converge." for heading, fit in fits.items() if not fit.converged]
    for block in (design, below):
        rules.append(len(cells))
        cells += [[row.label, *row.cells] for row in block if row.cells]

    numeric = [row for row in design + below if row.numbers is not None]
    index = [(name, kind) for name in names for kind in _KINDS] + [(r.label, "") for r in numeric]
    coefficients = [each.reindex(names)[list(_KINDS)].to_numpy().ravel() for each in estimates]
    frame = pd.DataFrame(
        np.vstack([np.column_stack(coefficients), *(np.array(row.numbers) for row in numeric)]),
        pd.MultiIndex.from_tuples(index, names=[None, None]),
        headings,
    )
    table = Table(cells, "l" + "r" * len(fits), rules)
    comparison = Comparison(frame, table, str(caption or title), notes)
    comparison._text_rows = [row for row in design + below if row.numbers is None]
    comparison._caption, comparison._label = caption, label
    return comparison


def plot_quantiles(results: Any, names: Names = None, ax: Any = None, fig: Any = None) -> Any:
    """Plot coefficients against the quantile, each with its pointwise 95% band.

    Parameters
    ----------
    results : list or dict
        Fits of one regression at several quantiles, ours or those of statsmodels' `QuantReg`.
    names : str or list of str, optional
        The coefficients, a panel for each. By default, all but the intercept.
    ax : Axes or sequence of Axes, optional
        Where to draw. Panels beyond their number are left out.
    fig : Figure, optional
        A figure to add the panels to.

    Returns
    -------
    Figure

    Raises
    ------
    ValueError
        If the fits are not at two or more different quantiles, or one lacks a coefficient.

    See Also
    --------
    compare : The same fits as a table.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import sm_cgmm as cg
    >>> engel = np.log(sm.datasets.engel.load_pandas().data)
    >>> models = [cg.CGMM.from_formula("foodexp ~ income", engel, quantile=q) for q in (0.3, 0.7)]
    >>> len(cg.plot_quantiles([model.fit() for model in models]).axes)
    1
    """
    fits = results.values() if isinstance(results, Mapping) else results
    columns = [_read_column("each entry", fit) for fit in (fits if np.iterable(fits) else [fits])]
    columns.sort(key=lambda column: column.statistic("quantile"))
    levels = np.array([column.statistic("quantile") for column in columns])
    if len(levels) < 2 or not (np.diff(levels) > 0).all():
        raise ValueError(
            f"plot_quantiles needs fits at two or more different quantiles; got {levels.tolist()}. "
            "Make each model with quantile=."
        )
    every = columns[0].names
    shown = _listed("names", names) or [n for n in every if _meaning(n) != ("Intercept",)] or every
    for column in columns:
        checks.check_names("names", shown, column.names)
    panels = plots.axes(len(shown), ax, fig)
    for panel, name in zip(panels, shown):
        values = np.array([column.values[column.names.index(name)] for column in columns])
        plots.along_quantiles(panel, levels, values[:, 0], values[:, 1], name)
    return panels[0].figure
