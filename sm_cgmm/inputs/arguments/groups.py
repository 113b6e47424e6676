"""The clusters, units and dates that the keywords of a covariance name or hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_cgmm.core.arrays import Array
from sm_cgmm.core.operators.dependence import Dependence
from sm_cgmm.inputs.columns import from_polars
from sm_cgmm.inputs.rows.table import check_same_index
from sm_cgmm.inputs.sample import Sample


def _listed(given: Any, count: int) -> list[Any]:
    """One entry for each way of grouping."""
    if isinstance(given, pd.MultiIndex):
        return [given.get_level_values(level) for level in range(given.nlevels)]
    if isinstance(given, list | tuple) and len(given) < min(count, 5):
        return list(given)
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, place] for place in range(given.shape[1])]
    return list(np.asarray(given).T) if np.ndim(given) == 2 else [given]


def _labels(given: Any, key: str, sample: Sample, positions: Array) -> pd.Series:
    """On the rows at `positions` of the user's data."""
    total, labelled = len(sample.index), isinstance(given, pd.Series)
    if isinstance(given, str):
        return sample.full_column(given, key).iloc[positions]
    given = from_polars(given)
    if np.ndim(given) != 1 or len(given) not in (total, len(positions)):
        raise ValueError(
            f"{key} must be a column name, or one label for each of the {total} rows of the "
            f"data; got shape {np.shape(given)}."
        )
    if labelled and sample.labelled:
        expected = sample.index if len(given) == total else sample.index[positions]
        check_same_index(key, given.index, expected, "data")
    return pd.Series(given).iloc[positions] if len(given) == total else pd.Series(given)


def _codes(labels: pd.Series, key: str, sort: bool = False) -> Array:
    codes = pd.factorize(labels, sort=sort)[0]
    if (codes < 0).any():
        raise ValueError(
            f"{key} is missing in {int((codes < 0).sum())} of the rows that are fitted. "
            "Fill in the labels or drop those rows from the data."
        )
    if codes.max() < 1:
        raise ValueError(f"{key} has a single label; clustering needs many groups.")
    return codes


def clusters(given: Any, sample: Sample, positions: Array) -> dict[str, Any]:
    """The fields of a `Dependence` for one or two ways of clustering."""
    given = from_polars(given) if hasattr(given, "columns") else given
    ways = [_labels(way, "groups", sample, positions) for way in _listed(given, len(positions))]
    if len(ways) not in (1, 2):
        raise ValueError(f"groups must give one or two ways of clustering; got {len(ways)}.")
    coded = sorted(((_codes(way, "groups"), way.name) for way in ways), key=lambda c: c[0].max())
    names = [name for _, name in coded if isinstance(name, str)]
    label = " and ".join(names) if len(names) == len(ways) else None
    return {"groups": coded[0][0], "second": coded[1][0] if ways[1:] else None, "label": label}


def _times(labels: pd.Series) -> Array:
    """Whole numbers keep their gaps; other labels count as consecutive dates."""
    codes = _codes(labels, "time", sort=True)
    if pd.api.types.is_integer_dtype(labels.dtype):
        steps = labels.to_numpy(np.int64) - labels.min()
        steps //= np.gcd.reduce(steps)
        # Codes such as 199912 and 200001 are neighbours.
        return steps if steps.max() < 2 * (codes.max() + 1) else codes
    return codes


def panel_places(
    cov_type: str, keywords: Mapping[str, Any], sample: Sample, positions: Array
) -> dict[str, Any]:
    """The `times` and `units` of a `Dependence`, from the keywords or the model's panel."""
    times = units = None
    if sample.panel is not None:
        times, units = sample.panel.times, sample.panel.units
    if "time" in keywords:
        times = _times(_labels(keywords["time"], "time", sample, positions))
    if "groups" in keywords:
        units = _codes(_labels(keywords["groups"], "groups", sample, positions), "groups")
    # As in statsmodels, either is enough for rows that are sorted by unit and date.
    if cov_type == "hac-panel" and times is None and units is not None:
        times = pd.Series(units).groupby(units).cumcount().to_numpy()
    elif cov_type == "hac-panel" and units is None and times is not None:
        units = np.r_[0, np.cumsum(np.diff(times) <= 0)]
        if 2 * units[-1] > len(units):
            raise ValueError(
                "cov_type='hac-panel' with time alone needs rows sorted by unit and then by "
                "date, and these are not. Give groups as well, or panel=(unit, time)."
            )
    if times is None:
        raise ValueError(
            f"cov_type={cov_type!r} needs the date of each row. Give panel=(unit, time) to the "
            "model, or cov_kwds={'time': ...}."
        )
    return {"times": times, "units": units if cov_type == "hac-panel" else None, "name": cov_type}


def row_keywords(dependence: Dependence) -> dict[str, Any]:
    """Keywords that give the same rows, as plain arrays."""
    groups = dependence.units if dependence.groups is None else dependence.groups
    if dependence.second is not None:
        groups = np.column_stack([groups, dependence.second])  # type: ignore[list-item]
    return {"groups": groups, "time": dependence.times}
