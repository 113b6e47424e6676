"""The operator and the covariance that a fit asks for: kinds, kernels and groups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.dependence import KERNELS, Dependence
from sm_cgmm.estimation.problem import Problem
from sm_cgmm.inputs import dates
from sm_cgmm.inputs.columns import from_polars
from sm_cgmm.inputs.sample import Sample, check_same_index

_COV_TYPES = {
    "auto": "",
    "matrix": "",
    **dict.fromkeys(("robust", "sandwich", "HC0", "HC1", "HC2", "HC3"), "cov"),
    "HAC": "hac",
    "cluster": "cluster",
}
_HETEROSKEDASTIC: dict[str, dict[str, Any]] = {
    "HC1": {"correction": True},
    "HC2": {"leverage": 0.5},
    "HC3": {"leverage": 1.0},
    "robust": {"leverage": 1.0, "corrected": True},
}
_KERNEL_ALIASES = {"qs": "quadratic-spectral", "newey-west": "bartlett", "tukey": "tukey-hanning"}
_KEYS = {
    "": (),
    "model": (),
    "cov": ("centered",),
    "hac": ("maxlag", "maxlags", "kernel", "centered"),
    "cluster": ("groups", "centered"),
}


def group_codes(groups: Any, sample: Sample, positions: Array) -> Array:
    """Cluster numbers for the rows at `positions` of the user's data."""
    total = len(sample.index)
    labelled = isinstance(groups, pd.Series | pd.DataFrame)
    groups = from_polars(groups)
    if np.ndim(groups) == 2 and np.shape(groups)[1] == 1:
        groups = groups.iloc[:, 0] if labelled else np.asarray(groups)[:, 0]
    if np.ndim(groups) != 1 or len(groups) not in (total, len(positions)):
        raise ValueError(
            f"groups must be one label for each of the {total} rows of the data, such as "
            f"data['firm']; got shape {np.shape(groups)}."
        )
    if labelled and sample.labelled:
        expected = sample.index if len(groups) == total else sample.index[positions]
        check_same_index("groups", groups.index, expected, "data")
    labels = pd.Series(groups)
    codes = pd.factorize(labels.iloc[positions] if len(groups) == total else labels)[0]
    if (codes < 0).any():
        raise ValueError(
            f"groups is missing in {int((codes < 0).sum())} of the rows that are fitted. "
            "Fill in the labels or drop those rows from the data."
        )
    if codes.max() < 1:
        raise ValueError("groups has a single label; clustering needs many groups.")
    return codes


def _dependence(
    kind: str, argument: str, keywords: dict[str, Any], problem: Problem, sample: Sample
) -> Dependence:
    moments = problem.moments
    correctable = argument == "cov_kwds" and kind != ""
    checks.check_names(argument, keywords, _KEYS[kind] + ("use_correction",) * correctable)
    # With the long bandwidth of overlapping windows, an uncentred operator would grow with the
    # very failure that the tests look for.
    overlapping = kind == "hac" and moments.overlap is not None
    result = Dependence(
        kind,
        centered=bool(keywords.get("centered", overlapping)),
        overlapping=overlapping,
        correction=bool(keywords.get("use_correction", correctable and kind == "cluster")),
    )
    if kind == "cluster":
        if "groups" not in keywords:
            raise ValueError(f"Clustering needs the labels: {argument}={{'groups': ...}}.")
        assert moments.positions is not None
        return replace(result, groups=group_codes(keywords["groups"], sample, moments.positions))
    if kind != "hac":
        return result
    dates.check_order(sample, "HAC")
    lags = {keywords[key] for key in ("maxlag", "maxlags") if key in keywords} - {None, "auto"}
    if len(lags) > 1:
        raise ValueError(f"{argument} has both maxlag and maxlags. Give one of them.")
    maxlag = checks.whole_number("maxlag", lags.pop(), 0) if lags else None
    if maxlag is not None and maxlag >= moments.nobs:
        raise ValueError(f"maxlag={maxlag} must be below the {moments.nobs} observations.")
    kernel = keywords.get("kernel", problem.defaults.kernel)
    if isinstance(kernel, str):
        kernel = kernel.lower().replace("_", "-").replace(" ", "-")
        kernel = _KERNEL_ALIASES.get(kernel, kernel)
    return replace(result, maxlag=maxlag, kernel=checks.choose("kernel", kernel, KERNELS))


def operator_and_covariance(
    arguments: Mapping[str, Any], method: str, problem: Problem, sample: Sample
) -> tuple[Dependence, Dependence | None, bool]:
    """Also whether the data are to choose between that covariance and the matrix formula."""
    moments = problem.moments
    kind = checks.choose(
        "weights_method", arguments["weights_method"], ("auto", "model", "cov", "hac", "cluster")
    )
    wargs = checks.as_dict("wargs", arguments["wargs"])
    if kind == "auto":
        kind = problem.defaults.operator
        if kind == "model" and method != "cgmm":
            kind = "cov" if moments.overlap is None else "hac"
    if kind == "model" and method in ("el", "et"):
        raise ValueError(
            "weights_method='model' does not apply to empirical likelihood, which reweighs "
            "the sample and so uses its operator. Leave it out, or use CGMM or CCUE."
        )
    if kind == "model" and not moments.has_model_operator:
        raise ValueError(
            "weights_method='model' needs a family whose covariance operator is known; these "
            "moments have none. Use 'cov', 'hac' or 'cluster'."
        )
    if wargs and kind == "model":
        raise ValueError(
            f"wargs={wargs!r} does not apply to the model's own operator. Choose "
            "weights_method='cov', 'hac' or 'cluster' as well."
        )
    operator = _dependence(kind, "wargs", wargs, problem, sample)
    cov_type = checks.choose("cov_type", arguments["cov_type"], _COV_TYPES)
    keywords = checks.as_dict("cov_kwds", arguments["cov_kwds"])
    if (
        keywords
        and not _COV_TYPES[cov_type]
        and not (moments.overlap is not None and kind == "cov")
    ):
        raise ValueError(
            f"cov_kwds has {', '.join(keywords)}, which cov_type={cov_type!r} does not use. "
            "Choose cov_type='HAC' or 'cluster' as well."
        )
    automatic = cov_type == "auto" and problem.distrusts_model and method != "root"
    if automatic and moments.overlap is not None and kind == "cov":
        automatic, cov_type = False, "robust"
    covariance = _covariance(
        "robust" if automatic else cov_type, keywords, operator, wargs, problem, sample
    )
    return operator, covariance, automatic


def _covariance(
    cov_type: str,
    keywords: dict[str, Any],
    operator: Dependence,
    wargs: dict[str, Any],
    problem: Problem,
    sample: Sample,
) -> Dependence | None:
    kind = _COV_TYPES[cov_type]
    if cov_type == "robust" and operator.across_rows:
        kind = operator.kind
    if problem.moments.overlap is not None and (kind or operator.kind) == "cov":
        # The model itself makes these rows correlated, so nothing but HAC is valid.
        kind = "hac"
    if not kind:
        return None
    if kind == operator.kind and not keywords.keys() - {"use_correction"}:
        keywords = {**wargs, **keywords}
    covariance = _dependence(kind, "cov_kwds", keywords, problem, sample)
    if covariance.across_rows:
        return replace(covariance, corrected=problem.augmented or cov_type == "robust")
    if cov_type not in _HETEROSKEDASTIC:
        return covariance
    return replace(covariance, name=cov_type, **_HETEROSKEDASTIC[cov_type])
