"""The arguments of `fit`, checked and turned into options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.core.dependence import KERNELS, Dependence
from sm_cgmm.core.parameters import as_params
from sm_cgmm.core.regularization import Relative, Spectrum
from sm_cgmm.core.solvers import Stopping
from sm_cgmm.inference.estimation import Estimate
from sm_cgmm.inference.options import Options
from sm_cgmm.inputs import dates
from sm_cgmm.inputs.columns import from_polars
from sm_cgmm.inputs.sample import Sample, check_same_index
from sm_cgmm.moments.base import Moments

FIT_DEFAULTS: dict[str, Any] = {
    "start_params": None,
    "maxiter": 2,
    "alpha": "auto",
    "regularization": "tikhonov",
    "weights_method": "auto",
    "wargs": None,
    "cov_type": "matrix",
    "cov_kwds": None,
    "fixed": None,
    "optim_args": None,
    "disp": False,
}
ALPHA_RULES = ("bootstrap", "amse", "mse")
_COV_TYPES = {"matrix": "", "sandwich": "cov", "HC0": "cov", "HAC": "hac", "cluster": "cluster"}
_KERNEL_ALIASES = {"qs": "quadratic-spectral", "newey-west": "bartlett", "tukey": "tukey-hanning"}
_KEYS = {
    "": (),
    "model": (),
    "cov": ("centered",),
    "hac": ("maxlag", "maxlags", "kernel", "centered"),
    "cluster": ("groups", "centered"),
}


def _mapping(argument: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{argument} must be a dict; got {given!r}.")
    return dict(given)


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
    kind: str, argument: str, keywords: dict[str, Any], moments: Moments, sample: Sample
) -> Dependence:
    correctable = argument == "cov_kwds" and kind != ""
    checks.check_names(argument, keywords, _KEYS[kind] + ("use_correction",) * correctable)
    # With the long bandwidth of overlapping windows, an uncentred operator would grow with the
    # very failure that the tests look for.
    overlapping = kind == "hac" and moments.overlap is not None
    result = Dependence(
        kind,
        centered=bool(keywords.get("centered", overlapping)),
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
    kernel = keywords.get("kernel", moments.default_kernel)
    if isinstance(kernel, str):
        kernel = kernel.lower().replace("_", "-").replace(" ", "-")
        kernel = _KERNEL_ALIASES.get(kernel, kernel)
    return replace(result, maxlag=maxlag, kernel=checks.choose("kernel", kernel, KERNELS))


def _operator_and_covariance(
    arguments: Mapping[str, Any], method: str, moments: Moments, sample: Sample
) -> tuple[Dependence, Dependence | None]:
    kind = checks.choose(
        "weights_method", arguments["weights_method"], ("auto", "model", "cov", "hac", "cluster")
    )
    wargs = _mapping("wargs", arguments["wargs"])
    if kind == "auto":
        kind = moments.default_operator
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
    operator = _dependence(kind, "wargs", wargs, moments, sample)
    cov_type = checks.choose("cov_type", arguments["cov_type"], _COV_TYPES)
    cov_kind, keywords = _COV_TYPES[cov_type], _mapping("cov_kwds", arguments["cov_kwds"])
    if moments.overlap is not None and (cov_kind == "cov" or not cov_kind and kind == "cov"):
        # The model itself makes these rows correlated, so nothing but HAC is valid.
        cov_kind = "hac"
    if cov_kind == kind and not keywords.keys() - {"use_correction"}:
        keywords = {**wargs, **keywords}
    if keywords and not cov_kind:
        raise ValueError(
            f"cov_kwds has {', '.join(keywords)}, which cov_type='matrix' does not use. "
            "Choose cov_type='HAC' or 'cluster' as well."
        )
    covariance = _dependence(cov_kind, "cov_kwds", keywords, moments, sample)
    return operator, covariance if cov_kind else None


def as_alpha(given: Any, moments: Moments) -> float | Relative | None:
    """A number, a relative number, or None for the default rule."""
    if isinstance(given, str):
        checks.choose("alpha", given, ("auto", *ALPHA_RULES))
        return None
    if isinstance(given, Relative):
        return given
    if checks.finite_number("alpha", given) < 0:
        raise ValueError(f"alpha must not be negative; got {given!r}.")
    if given == 0 and not moments.finite:
        raise ValueError(
            "alpha=0 would invert the operator of a continuum, which has no inverse. Use a "
            "positive alpha, or finitely many moments: basis='linear' or a Discrete measure."
        )
    return float(given)


def alpha_grid(given: Any, estimate: Estimate, spectrum: Spectrum) -> Array:
    """Rising values of α over the largest eigenvalue squared; by default around the fit's."""
    if estimate.weights is None:
        raise ValueError("A one-step fit inverts no operator, so it has no alpha. Use maxiter=2.")
    square = spectrum.values[0] ** 2
    if given is not None:
        values = list(given) if np.ndim(given) == 1 else []
        if not values or any(isinstance(value, str) for value in values):
            raise ValueError(f"alphas must be a list of numbers or Relative values; got {given!r}.")
        return (
            np.unique([spectrum.absolute(as_alpha(v, estimate.moments) or 0.0) for v in values])
            / square
        )
    centre = estimate.weights.alpha / square or 1e-4
    grid = centre * np.logspace(-3, 3, 13)
    most = 1.0
    if estimate.weights.regularization == "cutoff":
        most = spectrum.values[: len(estimate.point)][-1] ** 2 / square / 3
    return grid[grid <= max(most, centre)]


def fixed_restrictions(
    argument: str, given: Any, names: Sequence[str], moments: Moments
) -> tuple[Array, Array] | None:
    """(R, q) for {name: value}."""
    fixed = _mapping(argument, given)
    checks.check_names(argument, fixed, names)
    if not fixed:
        return None
    places = [names.index(name) for name in fixed]
    values = [checks.finite_number(f"{argument}[{k!r}]", v) for k, v in fixed.items()]
    for place, value in zip(places, values):
        moments.parameters[place].check(value, argument)
    return np.eye(len(names))[places], np.array(values)


def linear_restrictions(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """(R, q) from any of the forms that statsmodels' `t_test` takes."""
    if isinstance(given, Mapping):
        checks.check_names("The restriction", given, names)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The restriction {given!r} is not valid: {getattr(error, 'message', error)}. "
            f"Write it as '{names[-1]} = 0', with names from {', '.join(names)}."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def _stopping(optim_args: Any, disp: Any) -> Stopping:
    given = _mapping("optim_args", optim_args)
    checks.check_names("optim_args", given, ("maxiter", "tol", "disp"))
    default = Stopping()
    return Stopping(
        checks.whole_number("optim_args['maxiter']", given.get("maxiter", default.maxiter)),
        checks.positive_number("optim_args['tol']", given.get("tol", default.tol)),
        bool(disp or given.get("disp")),
    )


def _start(given: Any, names: Sequence[str], moments: Moments) -> Array | None:
    if given is None:
        return None
    start = as_params("start_params", given, names, moments.starts()[0])
    by_name = hasattr(given, "keys") and any(isinstance(key, str) for key in given.keys())
    for place, parameter in enumerate(moments.parameters):
        if by_name and names[place] not in given.keys():
            start[place] = np.nan
        else:
            parameter.check(start[place], "start_params")
    return start


def _rounds(given: Any, method: str) -> tuple[int, bool]:
    """The weighting rounds, and whether the weights are updated continuously."""
    if not isinstance(given, str):
        return max(checks.whole_number("maxiter", given, 0), 1), False
    checks.choose("maxiter", given, ("cue",))
    if method == "cgmm":
        raise ValueError("maxiter='cue' is the estimator sm_cgmm.CCUE here. Use that class.")
    return 2, True


def check_order_condition(moments: Moments, free: int) -> None:
    if not free:
        raise ValueError(
            "fixed holds every parameter, so there is nothing to estimate. To test those "
            "values, fit the model freely and call criterion_test."
        )
    if moments.nobs <= free + 1:
        raise ValueError(
            f"There are only {moments.nobs} observations for {free} parameters. Use more "
            "observations or a smaller model."
        )
    if moments.size < free:
        raise ValueError(
            f"The model is not identified: {free} parameters need at least as many moments, "
            f"but there are only {moments.size}. The instruments are too few or take too few "
            "distinct values, or the measure has too few points; add some, or drop a parameter."
        )


def read_options(
    arguments: Mapping[str, Any],
    method: str,
    names: Sequence[str],
    moments: Moments,
    sample: Sample,
) -> Options:
    """The options for the estimator `method` from the arguments of its `fit`."""
    operator, covariance = _operator_and_covariance(arguments, method, moments, sample)
    restrictions = fixed_restrictions("fixed", arguments["fixed"], names, moments)
    check_order_condition(moments, len(names) - (len(restrictions[1]) if restrictions else 0))
    rounds, continuous = _rounds(arguments["maxiter"], method)
    alpha = arguments["alpha"]
    if rounds == 1 and method == "cgmm" and isinstance(alpha, str) and alpha in ALPHA_RULES:
        raise ValueError(f"alpha={alpha!r} has nothing to choose in a one-step fit.")
    solver = arguments.get("solver", "gauss-newton")
    return Options(
        operator=operator,
        covariance=covariance,
        method=method,
        rounds=rounds,
        alpha=as_alpha(alpha, moments),
        regularization=checks.choose(
            "regularization", arguments["regularization"], ("tikhonov", "cutoff")
        ),
        restrictions=restrictions,
        start=_start(arguments["start_params"], names, moments),
        stopping=_stopping(arguments["optim_args"], arguments["disp"]),
        solver=checks.choose("solver", solver, ("gauss-newton", "taylor")),
        continuous=continuous,
    )


def read_root_options(
    arguments: Mapping[str, Any], names: Sequence[str], moments: Moments, sample: Sample
) -> Options:
    """The options of C-AMLE from the arguments of its `fit`."""
    order = arguments["order"]
    if not isinstance(order, Integral) or order not in (2, 3, 4):
        raise ValueError(f"order must be 2 (Gaussian quasi-ML), 3 or 4; got {order!r}.")
    options = read_options({**FIT_DEFAULTS, **arguments}, "root", names, moments, sample)
    return replace(options, order=int(order))


def plain_arguments(
    arguments: Mapping[str, Any], options: Options, names: Sequence[str]
) -> dict[str, Any]:
    """Copies of the arguments that give the same fit and hold nothing of the caller's."""
    result = {**arguments, "disp": False}
    for name in ("wargs", "cov_kwds", "fixed", "optim_args"):
        result[name] = _mapping(name, arguments.get(name))
    result["optim_args"].pop("disp", None)
    for name, dependence in (("wargs", options.operator), ("cov_kwds", options.covariance)):
        if dependence is not None and "groups" in result[name]:
            result[name]["groups"] = dependence.groups
    if options.start is not None:
        given = zip(names, options.start.tolist())
        result["start_params"] = {name: value for name, value in given if not np.isnan(value)}
    return result
