"""What a section of the report is made of: paragraphs, lists, tables and pictures."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bifax.postprocess.tables.intervals import Interval

MOST_TABLE_ROWS = 120
#: So many findings of one kind are spelt out. The tables have the rest.
MOST_TOLD = 8


class Picture(NamedTuple):
    """A figure that is yet to be drawn, and the name of its file."""

    name: str
    caption: str
    draw: Callable[[], Axes]


#: A string is a paragraph, a list is a list of points, and a dict is a table.
Item: TypeAlias = str | list[str] | dict[str, Any] | Picture


def as_table(caption: str, table: pd.DataFrame, style: str = "{:.3g}") -> Item:
    """The first rows of a table, as text."""
    if len(table) > MOST_TABLE_ROWS:
        caption += f" (the first {MOST_TABLE_ROWS} of {len(table):,} rows)"
    shown = table.iloc[:MOST_TABLE_ROWS].astype(object).map(lambda x: _cell(x, style))
    return {
        "caption": caption,
        "header": [table.index.name or "", *table.columns],
        "rows": [*shown.itertuples(name=None)],
    }


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with all but the first level of its index as columns."""
    return table.reset_index(list(range(1, table.index.nlevels)))


def _cell(value: object, style: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return style.format(value)
    return str(value)


def with_intervals(table: pd.DataFrame, ends: Interval, style: str = "{:.3g}") -> pd.DataFrame:
    """Each cell with its interval, as text."""
    text, lower, upper = (one.iloc[: MOST_TABLE_ROWS + 1].map(style.format) for one in (table, *ends))
    return (text + " (" + lower + " to " + upper + ")").reindex(table.index)
