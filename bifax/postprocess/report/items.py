"""What a section of the report is made of: paragraphs, lists, tables and pictures."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bifax.postprocess.report.wording import p_text
from bifax.postprocess.tables.intervals import Interval

#: A table is cut after so many rows, unless they are studies, which a reader will want to look up.
MOST_TABLE_ROWS = 120
MOST_TABLE_COLUMNS = 60
#: So many columns fit across a printed page. A wider table is shown in parts.
COLUMNS_ON_A_PAGE = 9
#: How tables head the columns of p-values and q-values.
P_VALUES = {
    "p_value": "p-value",
    "q_value": "q-value",
    "offset_p_value": "p-value of the offset",
    "gain_p_value": "p-value of the gain",
}
#: So many findings of one kind are spelt out. The tables have the rest.
MOST_TOLD = 8


class Picture(NamedTuple):
    """A figure that is yet to be drawn, and the name of its file."""

    name: str
    caption: str
    draw: Callable[[], Axes]


class Table(NamedTuple):
    """A table as text. Each part has a header, and then its rows."""

    caption: str
    parts: list[list[tuple[str, ...]]]


#: A string is a paragraph, and a list is a list of points.
Item: TypeAlias = str | list[str] | Table | Picture


def _shown_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table if table.index.name == "study" else table.iloc[:MOST_TABLE_ROWS]


def as_table(caption: str, table: pd.DataFrame, style: str = "{:.3g}") -> Table:
    """As much of a table as a page should hold. The caption says if that is not all."""
    shown = _shown_rows(table).iloc[:, :MOST_TABLE_COLUMNS]
    for noun, part, whole in zip(("rows", "columns"), shown.shape, table.shape, strict=True):
        if part < whole:
            caption += f" (the first {part} of {whole:,} {noun})"
    if shown.empty:
        return Table(caption, [])
    cells = shown.astype(object).map(lambda value: _cell(value, style))
    parts = []
    for columns in np.array_split(range(cells.shape[1]), math.ceil(cells.shape[1] / COLUMNS_ON_A_PAGE)):
        some = cells.iloc[:, columns]
        parts.append([(str(table.index.name or ""), *some.columns), *some.itertuples(name=None)])
    return Table(caption, parts)


def with_p_values(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its p-values and q-values as a journal prints them."""
    texts = {name: table[name].astype(object).map(p_text, "ignore") for name in P_VALUES if name in table}
    return table.assign(**texts).rename(columns=P_VALUES)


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
    text, lower, upper = (_shown_rows(one).map(style.format) for one in (table, *ends))
    return (text + " (" + lower + " to " + upper + ")").reindex(table.index)
