"""Fixed parameters and hypotheses, as (R, q) with R @ params = q."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from sm_cgmm.core import checks
from sm_cgmm.core.arrays import Array
from sm_cgmm.moments.base import Moments


def fixed_restrictions(
    argument: str, given: Any, names: Sequence[str], moments: Moments
) -> tuple[Array, Array] | None:
    """(R, q) for {name: value}."""
    fixed = checks.as_dict(argument, given)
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
