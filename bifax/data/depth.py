"""Sequencing depth: each row's total count, which raises or lowers all of that row's counts together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from bifax.data.building.pairing import pair_rows
from bifax.data.views import Views
from bifax.errors import InputError, listing, plural
from bifax.numerics.batches import batches

#: The name of the depth that belongs to all variables, where there are no views.
ALL_VARIABLES = ""
#: An answer scale has at most this many points, as one from 0 to 10 does.
LONGEST_SCALE = 11
#: The total of fewer variables than this is more likely their common factor than a depth.
LEAST_FEATURES = 20


class DepthUse(NamedTuple):
    """What a fit does with the depth of each view, so that later rows can be treated alike.

    Attributes:
        typical: The median of each depth that is used.
        normalized: For each depth, the variables that become log(1 + count x typical / depth).
        exposure: The depth that is the exposure of the variables with a likelihood for counts, or None.
    """

    typical: dict[str, float]
    normalized: dict[str, list[str]]
    exposure: str | None


def holds_raw_counts(matrix: Any) -> bool:
    """Whether a dense or a sparse matrix has many columns of whole numbers, from zero to beyond any answer scale."""
    if matrix.shape[1] < LEAST_FEATURES or not matrix.shape[0] or matrix.dtype.kind not in "fiu":
        return False
    stored = matrix.data[:, None] if sparse.issparse(matrix) else matrix
    has_zero = stored.size < matrix.shape[0] * matrix.shape[1]
    largest = 0
    for part in batches(len(stored), stored.shape[1]):
        values = stored[part][np.isfinite(stored[part])]
        if (values < 0).any() or (values != np.rint(values)).any():
            return False
        has_zero |= not values.all()
        largest = max(largest, values.max(initial=0))
    return has_zero and largest > LONGEST_SCALE


def row_totals(matrix: Any) -> Float[np.ndarray, " row"]:
    """The sum of each row's values, apart from any that are missing."""
    if not sparse.issparse(matrix):
        return np.nansum(matrix, 1, dtype=float)
    if np.isnan(matrix.data).any():
        matrix = matrix.copy()
        matrix.data = np.nan_to_num(matrix.data)
    return np.asarray(matrix.sum(1), float).ravel()


def _one_depth(given: Any, counts: pd.DataFrame, view: str) -> Float[np.ndarray, " row"]:
    whose = "the depth" if view == ALL_VARIABLES else f"the depth of view {view!r}"
    negative = counts.columns[(counts < 0).any()]
    if len(negative):
        raise InputError(f"{plural('Variable', negative, 'has')} negative values, so {whose} cannot apply.")
    if given is True:
        return row_totals(counts.to_numpy())
    if isinstance(given, pd.Series):
        given = given.iloc[pair_rows(counts.index.get_level_values(-1), given.index, whose)]
    if np.shape(given) != (len(counts),):
        raise InputError(f"There are {len(counts)} rows, but {whose} has the shape {np.shape(given)}.")
    depth = np.asarray(pd.to_numeric(np.asarray(given), errors="coerce"), float)
    is_wrong = ~(np.isfinite(depth) & (depth > 0)) & (counts > 0).any(axis=1).to_numpy()
    if is_wrong.any():
        raise InputError(f"Row {listing(counts.index[is_wrong], 1)} has counts, so {whose} must be a positive number.")
    return depth


def depth_table(given: Any, values: pd.DataFrame, views: Views) -> pd.DataFrame:
    """The depths that `Studies.with_depth` was given, row x view."""
    parts = {view: values[list(names)] for view, names in views.items()} or {ALL_VARIABLES: values}
    if isinstance(given, Mapping):
        unknown = [view for view in given if view not in views]
        if unknown or not given:
            raise InputError(f"The depth is given for {listing(given)}, but the views are [{listing(views)}].")
    elif views and given is True:
        given = {view: True for view, part in parts.items() if not ((part < 0) | (part % 1 > 0)).any(axis=None)}
        if not given:
            raise InputError("No view holds whole counts. Name those that have a depth, as in {'rna': True}.")
    else:
        given = dict.fromkeys(parts, given)
    return pd.DataFrame({view: _one_depth(one, parts[view], view) for view, one in given.items()}, values.index)
