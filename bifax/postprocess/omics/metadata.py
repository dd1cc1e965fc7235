"""Line a table of metadata up with the rows, whether it has a line for each row or for each study."""

import numpy as np
import pandas as pd

from bifax.data.building.columns import check_unique, tidy_column_names
from bifax.data.building.pairing import row_keys
from bifax.data.covariates import is_numeric
from bifax.data.labels import tidy
from bifax.data.studies import Studies
from bifax.errors import DataWarning, InputError, listing, plural, warn


def _as_table(metadata: object) -> pd.DataFrame:
    if isinstance(metadata, pd.Series):
        metadata = metadata.to_frame(metadata.name or "metadata")
    if not isinstance(metadata, pd.DataFrame):
        raise InputError(f"metadata must be a DataFrame, such as adata.obs, not {type(metadata).__name__}.")
    table = tidy_column_names(metadata)
    check_unique(list(table.columns), "column names in the metadata")
    return table


def _by_study(table: pd.DataFrame, data: Studies) -> pd.DataFrame | None:
    """The table with a line for each row, if it has one for each study."""
    keys = row_keys(table.get(data.study_column, table.index))
    if len(table) == len(data.labels) or keys.has_duplicates or not keys.isin(data.names).any():
        return None
    if data.study_column not in table and row_keys(data.rows.get_level_values(-1)).isin(keys).all():
        return None  # the studies are numbered as the rows are
    positions = keys.get_indexer(data.names)
    if (positions < 0).any():
        raise InputError(f"The metadata have no line for {plural('study', np.array(data.names)[positions < 0])}.")
    return table.iloc[positions[data.labels]]


def _by_row(table: pd.DataFrame, data: Studies) -> pd.DataFrame:
    """Rows are matched by name. A table whose lines are only numbered from 0 is taken in order."""
    if table.index.equals(data.rows):
        return table
    if table.index.equals(pd.RangeIndex(len(data.labels))) and not data.rows.isin(table.index).all():
        return table
    if table.index.nlevels == data.rows.nlevels > 1:
        offered, wanted = table.index, data.rows
    else:
        offered, wanted = row_keys(table.index), row_keys(data.rows.get_level_values(-1))
    if offered.has_duplicates or wanted.has_duplicates:
        raise InputError("The metadata cannot be matched to the rows, since some row names recur. Give each its own.")
    positions = offered.get_indexer(wanted)
    if (positions < 0).any():
        raise InputError(
            f"The metadata have no line for {plural('row', wanted[positions < 0])}. Their index must name the rows, or "
            f"the studies, but it holds {listing(offered, 3)}."
        )
    return table.iloc[positions]


def _as_numbers_or_levels(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "Mm":
        return (column - column.min()).dt.total_seconds()
    if is_numeric(column):
        numbers = pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
        if np.isinf(numbers).any():
            raise InputError(f"Column {column.name!r} of the metadata holds an infinite value.")
        return numbers
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.map(tidy, "ignore").replace("", np.nan).astype("category")


def match_metadata(metadata: object, data: Studies) -> pd.DataFrame:
    """The metadata of each row, as numbers or as categories. Columns that can tell no rows apart are left out."""
    table = _as_table(metadata)
    by_study = _by_study(table, data)
    table = (_by_row(table, data) if by_study is None else by_study).reset_index(drop=True)
    if data.study_column in table:
        stated = row_keys(table.pop(data.study_column))
        if (pd.crosstab(data.labels, stated.to_numpy()) > 0).sum(axis=1).max() > 1:
            raise InputError(f"The metadata's column {data.study_column!r} gives some rows another study than theirs.")

    columns = {name: _as_numbers_or_levels(column) for name, column in table.infer_objects().items()}
    idle = [
        name
        for name, column in columns.items()
        if column.nunique() < 2 or (not is_numeric(column) and column.nunique() == column.count())
    ]
    if len(idle) == len(columns):
        raise InputError("The metadata have no column to test: each is constant, or has another label in every row.")
    if idle:
        warn(f"{plural('Column', idle, 'is')} constant, or another label in every row, and so not tested.", DataWarning)
    return pd.DataFrame(columns).drop(columns=idle)
