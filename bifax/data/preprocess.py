"""The paper's preprocessing of intakes and expression levels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bifax.data.studies import Studies
from bifax.errors import InputError, check_between, check_choice

#: pandas reads a zero in a SAS transport file as the least number of that format, 5.4e-79.
SAS_ZERO = 16.0**-65


def log_transform(data: Studies, offset: float = 0.0, variables: Sequence[str] | None = None) -> Studies:
    """Replace each value y by log(y + offset), in all variables or in those named. Missing values stay missing.

    Any limits from `with_limits` are changed alike.

    Example:
        >>> rows = pd.DataFrame({"study": "a", "lead": [0, 9, 99], "zinc": [1, 4, 2]})
        >>> logged = bifax.log_transform(bifax.Studies.from_frame(rows, "study"), offset=1)
        >>> logged.to_frame()["lead"].round(2).tolist()
        [0.0, 2.3, 4.61]
    """
    data.require_rows("log_transform")
    offset = check_between("offset", offset, -np.inf)
    logged = data if variables is None else data.select(variables)
    values = np.where(np.isclose(logged.values, SAS_ZERO, 0.1, 0), 0.0, logged.values)
    if (values + offset <= 0).any():
        row, column = np.argwhere(values + offset <= 0)[0]
        raise InputError(
            f"Variable {logged.variables[column]!r} in study {data.names[data.labels[row]]!r} holds "
            f"{values[row, column]:g}, so its logarithm needs an offset above {0 - np.nanmin(values):g}."
        )
    result = data.values.copy()
    result[:, pd.Index(data.variables).get_indexer(logged.variables)] = np.log(values + offset)

    limits = data.limits
    if limits is not None:
        limits = limits.copy()
        changed = limits.columns.isin(logged.variables, level=1)
        with np.errstate(divide="ignore"):  # a lower limit that no value can reach is no limit
            limits.loc[:, changed] = np.log((limits.loc[:, changed] + offset).clip(lower=0))
    depth = data.depth
    if depth is not None:  # logarithms are no longer counts
        depth = depth[[view for view in depth if view in data.views and view not in logged.views]]
        depth = None if depth.empty else depth
    return replace(data, values=result, limits=limits, missing=None, depth=depth)  # the codes were of the old scale


def log_ratios(
    data: Studies, offset: float = 0.0, variables: Sequence[str] | None = None, *, reference: str | None = None
) -> Studies:
    """Replace the parts of a whole by the logarithms of their ratios to one part, which is then left out.

    These are Aitchison's additive log-ratios. The noise of the reference is in all of them, so a fit has one more
    factor, on which all parts load alike.

    Args:
        data: The studies.
        offset: What is added to each part first, where some are zero.
        variables: The parts, if they are not all of the variables.
        reference: By default it is the part whose logarithm varies least. Name it for rows that you score later.

    Example:
        >>> rows = pd.DataFrame({"study": "a", "sand": [20, 60, 10], "silt": [50, 10, 60], "clay": [30, 30, 30]})
        >>> bifax.log_ratios(bifax.Studies.from_frame(rows, "study")).variables
        ('sand', 'silt')
    """
    if data.limits is not None:
        raise InputError("log_ratios does not take limits by row, since a ratio has none.")
    logged = log_transform(data, offset, variables)
    table = pd.DataFrame(logged.values, columns=list(data.variables))
    parts = list(data.variables if variables is None else data.select(variables).variables)
    if reference is None:
        complete = table[parts].count() == table[parts].count().max()
        reference = table[parts].groupby(data.labels).var().mean()[complete].idxmin()
    check_choice("reference", reference, parts)
    ratios = table.copy()
    ratios[parts] = table[parts].sub(table[reference], axis=0)
    lost = table[reference].isna() & table[parts].notna().any(axis=1)
    if lost.any():
        raise InputError(f"Row {data.row_name(lost.argmax())!r} lacks the reference {reference!r}. Name another.")
    return replace(logged, values=ratios.to_numpy()).select([name for name in data.variables if name != reference])


def take_logarithms(data: Studies, offsets: Mapping[str, float]) -> Studies:
    """`log_transform` for those of some variables that the data have, each with its own offset."""
    for offset in set(offsets.values()):
        chosen = [name for name in data.variables if offsets.get(name) == offset]
        if chosen:
            data = log_transform(data, offset, chosen)
    return data


def filter_variation(data: Studies, threshold: float = 0.16) -> Studies:
    """Keep the variables whose coefficient of variation, `sd / |mean|`, reaches `threshold` in some study.

    Example:
        >>> rows = pd.DataFrame({"study": "a", "flat": [100, 101, 99], "up": [1, 2, 4], "down": [9, 3, 1]})
        >>> bifax.filter_variation(bifax.Studies.from_frame(rows, "study")).variables
        ('up', 'down')
    """
    data.require_rows("filter_variation")
    groups = pd.DataFrame(data.values, columns=list(data.variables)).groupby(data.labels)
    variation = (groups.std() / groups.mean().abs()).max()
    kept = variation.index[variation >= check_between("threshold", threshold)]
    if kept.empty:
        raise InputError(f"No coefficient of variation reaches {threshold:g}; the largest is {variation.max():.3g}.")
    return data.select(list(kept))
