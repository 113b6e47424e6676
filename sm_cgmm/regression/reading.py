"""From a model's data and arguments to its `Regression`, with the refusals and notes on the way."""

import copy
import re
from dataclasses import replace
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sm_cgmm.data.columns import Block
from sm_cgmm.data.sample import Sample, dropped_line
from sm_cgmm.data.specification import (
    Specification,
    refuse_collinear,
    refuse_constant,
    refuse_extreme,
)
from sm_cgmm.numerics import bases, checks, scaling
from sm_cgmm.numerics.arrays import Array, chosen_columns, side_by_side
from sm_cgmm.numerics.notes import Note, by_term, term_of
from sm_cgmm.numerics.parameters import Parameter, Space, narrowed
from sm_cgmm.numerics.scaling import column_lengths, spans_constant
from sm_cgmm.regression.design import ABSORBED, Regression, Role, distinct_places
from sm_cgmm.regression.effects import RowMap
from sm_cgmm.regression.equations import (
    Equations,
    FunctionEquations,
    LinearEquations,
    LinkEquations,
    Means,
)
from sm_cgmm.regression.links import Link, QuasiFit, quasi_fit, working_model
from sm_cgmm.regression.quantiles import check_quantile


def outside_span(columns: Array, others: Array) -> list[int]:
    """The columns that vary and are no combination of the others and a constant."""
    # A column that is one of the others needs no regression.
    places = distinct_places(columns, others)
    columns = chosen_columns(columns, places)
    others = scaling.centred(
        chosen_columns(others, np.flatnonzero(scaling.varying_columns(others)))
    )
    moving = scaling.centred(columns)
    slopes = scaling.orthonormalizer(others).T @ (others.T @ moving)
    outside = np.sum(slopes**2, axis=0) / len(others) < (1 - 1e-10) * np.sum(moving**2, axis=0)
    return list(compress(places, outside & scaling.varying_columns(columns)))


def conditioning_set(sample: Sample) -> Block:
    constant = Block(np.ones((len(sample.kept), 1)), ["const"])
    return sample.instrument or sample.exog or constant


def with_constant(block: Block, roles: list[Role]) -> tuple[Block, list[Role]]:
    """The conditioning set of a model with a level, which has mean zero whatever is listed."""
    if all(spans_constant(chosen_columns(block.values, role.instruments)) for role in roles):
        return block, roles
    values = side_by_side([block.values, np.ones((len(block.values), 1))])
    roles = [role._replace(instruments=[*role.instruments, len(block.names)]) for role in roles]
    return Block(values, [*block.names, "const"]), roles


def read_roles(sample: Sample, count: int) -> list[Role]:
    """A formula names them; for arrays they are read from the spans of the columns."""
    if sample.roles is not None:
        return [Role(**role) for role in sample.roles]
    exog, instrument = sample.exog, sample.instrument
    everything = list(range(len(conditioning_set(sample).names)))
    if instrument is None:
        return [Role(everything, [], [])] * count
    if exog is None:
        return [Role(everything, everything, [])] * count
    endogenous = outside_span(exog.values, instrument.values)
    controls = np.delete(exog.values, endogenous, axis=1)
    return [Role(everything, outside_span(instrument.values, controls), endogenous)] * count


# With more dates than this the bias of a lagged response, about (1 + ρ)/T, is small.
_LONG_PANEL = 30


# A regressor of which the effects leave a larger share is more than its own rounding.
_DISTINCT = 1e-4


def _rounding(column: Array, single: bool) -> float:
    """The relative error of a column in `single` precision, or written with a few decimals."""
    size = np.sqrt(np.mean(column**2))
    written = (d for d in range(9) if np.allclose(column, column.round(d), 1e-14, 0))
    # Whole numbers and cents may well be exact.
    decimals = next(written, 0)
    return max(single * float(np.finfo(np.float32).eps), (decimals > 2) * 0.1**decimals / size / 3)


def refuse_absorbed(regression: Regression, sample: Sample) -> None:
    """Name a regressor of which the effects leave nothing, alone or given the others."""
    equations, effects = regression.equations, " and ".join(e.name for e in sample.effects)
    if not (effects and equations.linear):
        return
    mapped = regression.mapped
    assert equations.exog is not None and mapped.exog is not None
    for equation in range(len(regression.roles)):
        own = equations.columns_of(equation)
        names = [repr(regression.exog_names[place]) for place in own]
        lengths = column_lengths(regression.rows.scaled(chosen_columns(equations.exog, own)))
        left = chosen_columns(mapped.exog, mapped.columns_of(equation)) / lengths
        if np.linalg.eigvalsh(left.T @ left)[0] > _DISTINCT**2:
            continue
        triangle = np.asarray(np.linalg.qr(left, mode="r"))
        noise = np.array([_rounding(equations.exog[:, j], j in sample.rounded) for j in own])
        for place in np.flatnonzero(np.abs(np.diag(triangle)) < _DISTINCT):
            slopes = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
            rest = abs(triangle[place, place])
            if rest > max(ABSORBED, np.linalg.norm(np.r_[slopes, 1] * noise[: place + 1])):
                continue
            precision = " to within its rounding" * bool(rest > ABSORBED)
            others = [name for name, slope in zip(names, slopes) if abs(slope) > 1e-5]
            company = f", together with {', '.join(others)}," if others else ""
            raise ValueError(
                f"The fixed effects of {effects}{company} absorb the regressor {names[place]}"
                f"{precision}, so it has no coefficient. Drop it, or absorb fewer effects."
            )


def structure_lines(sample: Sample) -> list[tuple[str, str]]:
    lines = []
    if sample.effects:
        listed = ", ".join(f"{e.name} ({len(e.levels)} levels)" for e in sample.effects)
        assumed = "; strict exogeneity is assumed" * (not sample.histories)
        lines.append(("Fixed effects", listed + assumed))
    if sample.weights is not None:
        lines.append(("Sampling weights", str(sample.weights_name)))
    return lines + dropped_line(sample)


def lagged_response_notes(regression: Regression, sample: Sample) -> list[Note]:
    if not (sample.effects and sample.uses_lags) or sample.histories:
        return []
    dates = len(sample.kept) / max(len(effect.levels) for effect in sample.effects)
    # The response's own variable, which may stand inside a function, under any shift in time.
    words = [re.findall(r"[A-Za-z_]\w*(?![\w(.])", name) for name in regression.endog_names]
    own = "|".join(re.escape(word) for name in words for word in name[:1]) or "$^"
    lagged = rf"\b(lag|lead|diff)\([\w.(]*\b({own})\b|\b({own})\.(shift|diff)\("
    names = [
        name for name in {*regression.exog_names, *regression.names} if re.search(lagged, name)
    ]
    if not names or dates > _LONG_PANEL:
        return []
    response, terms = regression.endog_names[0], dict.fromkeys(map(term_of, regression.exog_names))
    inside = " + ".join(term for term in terms if term in names) or f"lag({response})"
    block = f"[{inside} ~ history({response}, 2)]"
    formula = f"{response} ~ " + " + ".join([*(t for t in terms if t not in names), block])
    text = (
        f"{min(names)} is a lag or lead of the response, so it is not strictly exogenous. "
        f"With about {dates:.0f} rows for each effect the estimates are biased (Nickell 1981). "
        f"For a dynamic panel write {formula!r}."
    )
    return [Note(text, SpecificationWarning)]


def _labels_groups(column: Array) -> bool:
    """Whole numbers that mostly occur equally often, as the units and dates of a panel do."""
    if (column != column.round()).any():
        return False
    counts = np.unique(column, return_counts=True)[1]
    usual = np.bincount(counts).argmax()
    return bool(len(counts) >= 5 and usual > 1 and np.mean(counts == usual) >= 0.6)


def two_part_notes(spec: Specification, regression: Regression) -> list[Note]:
    """In fixest the part after one bar lists fixed effects, and here it lists instruments."""
    text, role = spec.formula and spec.formula.text, regression.roles[0]
    if not (isinstance(text, str) and text.count("|") == 1 and regression.equations.has_index):
        return []
    if len(role.endogenous) < len(regression.exog_names) - 1 or not role.excluded:
        return []
    names = [regression.names[place] for place in role.excluded]
    numbers = [place for place, name in zip(role.excluded, names) if term_of(name) == name]
    if not all(_labels_groups(regression.conditioning[:, place]) for place in numbers):
        return []
    listed = " + ".join(dict.fromkeys(map(term_of, names)))
    remark = (
        f"After one bar a formula lists instruments, so {listed} is taken for instruments "
        f"here. For fixed effects leave the bar out and give absorb={listed!r}; to silence this, "
        "write the instruments in brackets, as in 'y ~ [x ~ z]'."
    )
    return [Note(remark, SpecificationWarning if numbers or len(role.endogenous) > 1 else None)]


def _check_link(link: Link, sample: Sample, equations: Equations, exogenous: bool) -> None:
    if not equations.linear or equations.endog.shape[1] > 1:
        raise ValueError(
            f"link={link.name!r} needs one equation with an ordinary formula, or endog and exog. "
            "In a nonlinear formula write the mean itself, as in 'y ~ np.exp(a + b * x)'."
        )
    response, name = equations.endog[:, 0], sample.endog.names[0]
    outside = (response < 0) | (response > 1)
    if link.is_share and outside.any():
        row = int(outside.argmax())
        raise ValueError(
            f"link={link.name!r} needs a response from 0 to 1, but {name!r} is "
            f"{response[row]:g} in {sample.label(row)}. Divide a percentage by 100."
        )
    if not response.mean() > 0:
        raise ValueError(
            f"link={link.name!r} gives a positive mean, but {name!r} averages "
            f"{response.mean():g}. Leave the link out."
        )
    if sample.effects and (link.name != "log" or not exogenous):
        what = "endogenous regressors" if link.name == "log" else f"link={link.name!r}"
        raise ValueError(
            f"Fixed effects cannot be absorbed with {what}: the error in each estimated effect "
            "would bias the coefficients. Use link='log' with exogenous regressors, a linear "
            "model, or dummies C(...) for effects that have many rows at each level."
        )


def _refuse_separation(found: QuasiFit, link: Link, names: list[str]) -> QuasiFit:
    if found.drift is None:
        return found
    drifting = [
        repr(n) for n, d in zip(names, found.drift) if d > max(0.05 * found.drift.max(), 1e-6)
    ]
    raise ValueError(
        f"With link={link.name!r} the coefficients of {', '.join(drifting) or 'the effects'} "
        "have no finite estimate, because they predict some responses perfectly (separation). "
        "Drop those regressors or those rows, or merge rare categories."
    )


def link_equations(
    link: Link,
    sample: Sample,
    equations: Equations,
    rows: RowMap,
    exogenous: bool,
    restrictions: tuple[Array, Array] | None,
) -> tuple[Equations, RowMap]:
    """The equations and their rows. With effects they are linearised at the Poisson estimate."""
    _check_link(link, sample, equations, exogenous)
    assert isinstance(equations, LinearEquations) and equations.exog is not None
    response, exog, parameters = equations.endog[:, 0], equations.exog, equations.parameters
    space = Space.of(parameters, None, restrictions)
    names = [parameters[place].name for place in space.free]
    with np.errstate(all="ignore"):
        found = quasi_fit(link, response, exog @ space.embedding, rows, exog @ space.offset)
    found = _refuse_separation(found, link, names)
    if not rows.effects:
        return LinkEquations(equations, link, found.params, exogenous), rows
    if any(np.isfinite([p.lower, p.upper]).any() for p in parameters):
        raise ValueError("bounds do not apply to a link with fixed effects. Use fit(fixed=...).")
    target, weights = working_model(link, response, found.indexes)
    working = copy.copy(equations)
    # Weights that depend on the estimated effects would bring their noise into the slopes.
    working.endog, working.known_variance = target[:, None], True
    return working, rows.reweighted(weights)


def _linear_equations(spec: Specification) -> LinearEquations:
    endog, exog = spec.data.endog, spec.data.exog
    if exog is None or not exog.names:
        raise ValueError(
            "The model has nothing to estimate. Give regressors in exog, or one of family=, "
            "residual= and moments=."
        )
    if spec.parameters is not None:
        raise ValueError(
            "parameters= goes with residual=, moments= or a nonlinear formula. The "
            "coefficients of a linear model take the names of the columns of exog."
        )
    refuse_constant(endog)
    layout = spec.linear_layout(len(endog.names), len(exog.names))
    for equation in range(len(endog.names)):
        own = layout[layout[:, 1] == equation, 0]
        values = exog.values if len(own) == len(exog.names) else exog.values[:, own]
        refuse_collinear(Block(values, [exog.names[j] for j in own]))
    names = [
        exog.names[j] if len(endog.names) == 1 else f"{endog.names[e]}_{exog.names[j]}"
        for j, e in layout
    ]
    parameters = narrowed([Parameter(name) for name in names], spec.bounds)
    return LinearEquations(endog.values, exog.values, parameters, layout)


def read_equations(spec: Specification) -> Equations:
    spec.refuse("a regression or a residual function", "lags")
    for block in (spec.data.endog, spec.data.exog, spec.data.instrument):
        if block is not None:
            checks.check_features(
                len(block.names), "Write dummy instruments as fe(...), or use fewer columns."
            )
        refuse_extreme(block)
    function = spec.residual or (spec.formula and spec.formula.residual)
    if not function:
        return _linear_equations(spec)
    exog = None if spec.data.exog is None else spec.data.exog.values
    return FunctionEquations(function, spec.data.endog.values, exog, *spec.user_parameters())


def read_regression(
    spec: Specification, equations: Equations, restrictions: tuple[Array, Array] | None
) -> Regression:
    """A link with effects is linearised at its estimate, which depends on the `restrictions`."""
    sample, panel = spec.data, spec.data.panel
    if spec.quantile:
        check_quantile(spec, equations)
    conditioning, exog = conditioning_set(sample), sample.exog
    roles = read_roles(sample, equations.shape[1])
    has_level = not equations.linear or exog is None or spans_constant(exog.values)
    if spec.augmented and has_level and not sample.effects:
        conditioning, roles = with_constant(conditioning, roles)
    rows = RowMap(sample.weights, [effect.codes for effect in sample.effects])
    exogenous = exog is not None and not any(role.endogenous for role in roles)
    means = Means(equations, rows, Link.of(spec.link) if spec.link else None)
    names = [] if exog is None else exog.names
    regression = Regression(
        equations,
        conditioning.values,
        conditioning.names,
        names,
        sample.endog.names,
        roles,
        rows,
        spec.basis if isinstance(spec.basis, bases.Exponential) else bases.Exponential(),
        exogenous,
        means,
        list(dict.fromkeys(spec.formula.endogenous))
        if spec.formula
        else [names[j] for j in roles[0].endogenous],
        sample.kept,
        panel.units if panel is not None and panel.units.any() else None,
        spec.quantile,
    )
    if not spec.levels:
        refuse_absorbed(regression, sample)
    if means.link is None:
        return regression
    equations, rows = link_equations(means.link, sample, equations, rows, exogenous, restrictions)
    if restrictions is not None and sample.instrument is None:
        # A held coefficient is an offset, and its regressor no instrument.
        roles = [Role(np.flatnonzero(~restrictions[0].any(axis=0)).tolist(), [], [])]
    return replace(regression, equations=equations, rows=rows, roles=roles)


def _conditioning_lines(spec: Specification, regression: Regression) -> list[tuple[str, str]]:
    def listed(role: Role) -> str:
        used = [regression.names[j] for j in role.instruments if regression.varying[j]]
        used += [f"{e.name} ({len(e.levels)} levels)" for e in spec.data.instrument_effects]
        used += [history.name for history in spec.data.histories]
        constant = isinstance(spec.basis, bases.Constant) or not used
        return "a constant" if constant else ", ".join(by_term(used))

    texts = [listed(role) for role in regression.roles]
    if len(set(texts)) == 1:
        return [("Conditioning on", texts[0])]
    return [(f"Conditioning {name} on", text) for name, text in zip(regression.endog_names, texts)]


def summary_lines(spec: Specification, regression: Regression) -> list[tuple[str, str]]:
    lines = _conditioning_lines(spec, regression)
    if regression.endogenous:
        lines.append(("Endogenous", ", ".join(regression.endogenous)))
    return [*lines, *[("Link", str(spec.link))] * bool(spec.link), *structure_lines(spec.data)]
