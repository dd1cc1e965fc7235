"""Turn a grid of text cells into a table: find the header, then the numbers."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from bifax.data.cells import Grid
from bifax.data.columns import IDENTIFIER
from bifax.errors import InputError

MISSING = frozenset({"", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null"})
COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
POINT_NUMBER = re.compile(r"[+-]?\d*\.\d+([eE][+-]?\d+)?")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def rectangle(grid: Grid) -> np.ndarray:
    """Drop any title above the header and any empty column. The header is the first row returned."""
    if len(grid) < 2:
        raise InputError("It has no rows of data.")
    width = Counter(len(row) for _, row in reversed(grid)).most_common(1)[0][0]
    fullest = max(sum(map(bool, row)) for _, row in grid[:100])
    start = next(
        i
        for i, (_, row) in enumerate(grid)
        if sum(map(bool, row)) > fullest / 2 and len(row) >= min(fullest, width) - 1 or i == len(grid) - 1
    )
    (_, header), body = grid[start], grid[start + 1 :]
    if not body:
        raise InputError("It has no rows of data.")
    if len(header) == width - 1:  # R's row names, or a delimiter that ends each data line
        header = ["", *header] if any(row[-1] for _, row in body) else [*header, ""]
    while len(header) > width and not header[-1]:
        header = header[:-1]
    for line, row in body:
        if len(row) < len(header) or any(row[len(header) :]):
            raise InputError(f"Line {line} has {len(row)} fields, but the header has {len(header)}.")
    cells = np.array([header] + [row[: len(header)] for _, row in body], object)
    return cells[:, (cells != "").any(0)]


def _decimal_mark(cells: np.ndarray, semicolons: bool) -> str:
    """Decide between 1.5 and 1,5 for the whole table, or refuse to guess."""
    commas = [cell for cell in cells.flat if "," in cell and COMMA_NUMBER.fullmatch(cell)]
    if not commas:
        return "."
    if point := next((cell for cell in cells.flat if POINT_NUMBER.fullmatch(cell)), None):
        raise InputError(f"It mixes decimal marks or groups thousands: {commas[0]!r} and {point!r}.")
    if not semicolons and all(THOUSANDS.fullmatch(cell) for cell in commas):
        raise InputError(f"The comma in {commas[0]!r} may mark decimals or thousands. Set the decimal mark.")
    return ","


def _numbers(column: np.ndarray, decimal: str) -> np.ndarray:
    """Convert a column to floats. If any cell is text, that cell stays as it is, for a later message."""

    def convert(cell: str) -> float | str:
        if cell in MISSING:
            return np.nan
        if "_" in cell or (decimal == "," and "." in cell):
            return cell
        try:
            return float(cell.replace("\u2212", "-").replace(decimal, "."))
        except ValueError:
            return cell

    values = [convert(cell) for cell in column]
    if any(isinstance(value, str) for value in values):
        if decimal == "." or sum(isinstance(value, str) for value in values) > len(values) / 2:
            return np.array([np.nan if cell in MISSING else cell for cell in column], object)
        return np.array(values, object)
    return np.array(values)


def to_frame(cells: np.ndarray, text: Collection[str], decimal: str | None, semicolons: bool) -> pd.DataFrame:
    """Build the table. Columns named in `text`, and identifiers, are kept letter for letter."""
    header, body = list(cells[0]), cells[1:]
    if "" in header[1:]:
        raise InputError(f"Column {header.index('', 1) + 1} has values but no name.")
    if (repeats := (body == cells[0]).all(1)).any():
        raise InputError(f"The header is repeated in row {np.argmax(repeats) + 1} of the data.")
    literal = np.array([name in text or not name for name in header])
    decimal = decimal or _decimal_mark(body[:, ~literal], semicolons)
    columns = {}
    for at, name in enumerate(header):
        column = body[:, at]
        padded = IDENTIFIER.fullmatch(name) and all(cell.isdigit() for cell in column)
        columns[at] = column if literal[at] or padded else _numbers(column, decimal)
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(body) + 1)).set_axis(header, axis=1)
