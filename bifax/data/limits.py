"""Detection limits that differ from row to row, as when a laboratory reports one with each sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.building.columns import as_names
from bifax.data.building.pairing import row_keys
from bifax.errors import InputError, listing

SIDES = {"lower": -np.inf, "upper": np.inf}
#: A record this close to a limit, beside its size, is at the limit. Both may have gone through a logarithm.
ROUNDING = 1e-9


def _by_row(given: Any, rows: pd.Index, what: str) -> Float[np.ndarray, " row"]:
    """A Series is matched by row name, and anything else by position."""
    names = rows.get_level_values(-1)
    if isinstance(given, pd.Series) and not given.index.equals(names) and not given.index.equals(rows):
        wanted = row_keys(names)
        offered = row_keys(given.index)
        if offered.is_unique and wanted.is_unique and wanted.isin(offered).all():
            given = given.iloc[offered.get_indexer(wanted)]
        elif not given.index.equals(pd.RangeIndex(len(rows))):
            raise InputError(f"The {what} cannot be matched to the rows by name. Give them as an array, in order.")
    try:
        values = pd.to_numeric(pd.Series(given)).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers.") from error
    if len(values) != len(rows):
        raise InputError(f"The {what} have {len(values)} values, but the data have {len(rows)} rows.")
    return values


def limits_table(given: Mapping[str, Any], rows: pd.Index, variables: Sequence[str]) -> pd.DataFrame:
    """A column for each side and variable that has limits. A row with none has an infinite one."""
    columns = {}
    for side, by_variable in given.items():
        if not isinstance(by_variable, Mapping | pd.DataFrame):
            raise InputError(f"{side} must be a DataFrame, or a dict with the rows' limits for each variable.")
        for name, key in zip(as_names(list(by_variable)), by_variable, strict=True):
            if name not in variables:
                raise InputError(f"{side} names the variable {name!r}, but the data have {listing(variables)}.")
            values = _by_row(by_variable[key], rows, f"{side} limits of {name!r}")
            columns[side, name] = np.where(np.isnan(values), SIDES[side], values)
    if not columns:
        raise InputError("Give the lower or the upper limits of at least one variable.")
    table = pd.DataFrame(columns)
    lower, upper = limits_of(table, variables)
    if (lower >= upper).any():
        crossed = np.array(variables)[(lower >= upper).any(0)]
        raise InputError(f"A lower limit of {listing(crossed)} is not below its upper limit.")
    return table


def limited_variables(table: pd.DataFrame | None) -> list[str]:
    """The variables that have limits by row."""
    return [] if table is None else list(table.columns.unique(1))


def limits_of(table: pd.DataFrame, variables: Sequence[str]) -> Float[np.ndarray, "2 row variable"]:
    """The lower and the upper limit of every cell."""
    limits = np.empty((2, len(table), len(variables)))
    for at, (side, none) in enumerate(SIDES.items()):
        limits[at] = table.reindex(columns=[(side, name) for name in variables], fill_value=none).to_numpy(float)
    return limits


def censor(
    intervals: Float[np.ndarray, "2 row variable"],
    values: Float[np.ndarray, "row variable"],
    limits: Float[np.ndarray, "2 row variable"],
) -> Float[np.ndarray, "2 row variable"]:
    """The latent values that the records allow, where one at or beyond its row's limit says only that much."""
    lower, upper = limits
    rounding = ROUNDING * np.abs(values).clip(1e-3)
    below = values <= lower + rounding
    above = values >= upper - rounding
    low = np.where(below, -np.inf, np.where(above, upper, intervals[0]))
    high = np.where(above, np.inf, np.where(below, lower, intervals[1]))
    return np.stack([low, high])
