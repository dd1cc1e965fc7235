"""`Table`: the cells of a file, with the numbers in one array so that a large file takes little memory."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bifax.data.building import numerals
from bifax.data.building.identifiers import IDENTIFIER
from bifax.data.labels import tidy
from bifax.data.reading.headers import find_header
from bifax.data.reading.text import Row
from bifax.errors import DataWarning, InputError, warn


class Hints(NamedTuple):
    """What the user said of the cells.

    Attributes:
        literal: The columns or rows to keep letter for letter, so that a study `01` stays `01`.
        named: All columns or rows that have a role, and those listed as variables.
        labelled: The columns that take the value labels of a statistics package, and whether each must be categories.
        codes: Text that stands for a missing value.
        decimal: The decimal mark, if it was given.
    """

    literal: Collection[str] = ()
    named: Collection[str] = ()
    labelled: Mapping[str, bool] = {}
    codes: Collection[str] = ()
    decimal: str | None = None


@dataclass(frozen=True)
class Table:
    """The rows under a header.

    Attributes:
        header: The name of each column.
        numbers: NaN where a cell is missing or is text.
        cells: The `row`, `column` and `text` of the cells that are text (`is_text`), or that may be labels.
        lines: The line of the file on which each row ends.
        uneven: The number of fields on each line that has more or fewer than the header.
    """

    header: list[str]
    numbers: Float[np.ndarray, "row column"]
    cells: pd.DataFrame
    lines: Int[np.ndarray, " row"]
    uneven: dict[int, int] = field(default_factory=dict)

    @property
    def texts(self) -> pd.DataFrame:
        """The cells that are neither numbers nor missing."""
        return self.cells[self.cells["is_text"]]

    @cached_property
    def stubs(self) -> list[str]:
        """The first column, letter for letter."""
        first = self.cells[self.cells["column"] == 0].set_index("row")["text"]
        positions, texts = pd.factorize(first.reindex(range(len(self.lines)), fill_value=""))
        return np.array([tidy(text) for text in texts.tolist()], object)[positions].tolist()

    def text_columns(self) -> Bool[np.ndarray, " column"]:
        """The columns with more text than numbers."""
        return np.bincount(self.texts["column"], minlength=len(self.header)) > (self.numbers == self.numbers).sum(0)

    def without(self, rows: Iterable[int] = (), columns: Iterable[int] = ()) -> "Table":
        """Leave out some rows and columns. Where they lie at the edges, the numbers are not copied."""
        rows, columns = list(rows), list(columns)
        if not rows and not columns:
            return self
        numbers = self.numbers
        cells = self.cells
        kept = []
        for axis, (name, dropped) in enumerate((("row", rows), ("column", columns))):
            at = np.delete(np.arange(numbers.shape[axis]), np.array(list(dropped), int))
            kept.append(at)
            run = slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] < len(at) else at
            numbers = numbers[:, run] if axis else numbers[run]
            cells = cells.assign(**{name: pd.Index(at).get_indexer(cells[name])})
        cells = cells[(cells["row"] >= 0) & (cells["column"] >= 0)]
        return Table([self.header[at] for at in kept[1]], numbers, cells, self.lines[kept[0]], self.uneven)

    def transposed(self, annotations: Iterable[int]) -> "Table":
        """Make the first column the header, and leave out the `annotations`."""
        body = self.without(columns={0, *annotations})
        cells = body.cells.rename(columns={"row": "column", "column": "row"})
        return Table(self.stubs, body.numbers.T, cells, np.array(body.header, object))

    def to_frame(self, literal: Collection[str], index: pd.Index) -> pd.DataFrame:
        """A column of numbers and a little text holds both, so that a later message can name the text."""
        frame = pd.DataFrame(self.numbers, index, copy=False)
        text = self.text_columns()
        for at, cells in self.cells.groupby("column"):
            name = self.header[at]
            words = np.full(len(frame), "", object)
            words[cells["row"]] = cells["text"]
            if name in literal or not name or (IDENTIFIER.fullmatch(name) and all(map(str.isdigit, words))):
                column = words
            elif cells["is_text"].any():
                column = np.array([_plain(x) if text[at] else x for x in self.numbers[:, at].tolist()], object)
                column[cells["row"][cells["is_text"]]] = cells["text"][cells["is_text"]]
            else:
                continue
            with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
                frame.isetitem(at, column)
        frame.columns = pd.Index(self.header, object)
        return frame


def _plain(value: float) -> str | float:
    return value if value != value else f"{value:.15g}"


class Builder:
    """Collects the rows of a table. The first rows fix the decimal mark.

    Attributes:
        labels: The columns whose text is kept even where it is a number.
        decimal: The decimal mark.
        cells: The row, the column and the text of each cell that is kept, and whether it is no number.
    """

    def __init__(self, first: list[Row], hints: Hints, semicolons: bool = False) -> None:
        self.header, body = find_header(first, hints.named)
        self.hints, self.numbers, self.lines = hints, np.empty((0, len(self.header))), list[int]()
        self.cells: list[tuple[int, int, str, bool]] = []
        self._uneven: dict[int, int] = {}
        self._doubtful: dict[int, str] = {}
        self._grouped: set[int] = set()
        self._stub = min(next(at for at, cell in enumerate(row) if cell) for _, row in [(0, self.header), *body])
        self._literal = {at for at, name in enumerate(self.header) if name in hints.literal or not name}
        self.labels = {
            self._stub,
            *self._literal,
            *(at for at, name in enumerate(self.header) if IDENTIFIER.fullmatch(name)),
        }
        rows = (row for _, row in body if not self._is_label_row(row))
        cells = (cell for row in rows for at, cell in enumerate(row) if at not in self._literal)
        self._proven = hints.decimal or numerals.decimal_mark(cells, semicolons)
        self.decimal = self._proven or "."
        self.add(body)

    def _is_label_row(self, row: list[str]) -> bool:
        return len(row) > self._stub and tidy(row[self._stub]) in self.hints.literal

    def grow(self, lines: Iterable[int]) -> Float[np.ndarray, "new column"]:
        """Make room for the rows on these lines, and return that room."""
        before = len(self.lines)
        self.lines.extend(lines)
        self.numbers.resize((len(self.lines), len(self.header)), refcheck=False)
        return self.numbers[before:]

    def value(self, row: int, at: int, cell: str, label: bool = False) -> float:
        """The number in a cell. Its text is kept if it is no number, or may be a label."""
        value: float | None
        if numerals.is_missing(cell) or cell in self.hints.codes:
            value = np.nan
        else:
            value = numerals.number(cell, self.decimal)
        if value is None or label or at in self.labels:
            self.cells.append((row, at, str(cell), value is None))
        other = "," if self.decimal == "." else "."
        if other in cell and value is not None and type(cell) is str and not label and at not in self._literal:
            if numerals.TWO_WAYS.fullmatch(cell):
                self._doubtful.setdefault(at, cell)
            elif value == value:
                self._grouped.add(at)
        return np.nan if value is None else value

    def add(self, rows: list[Row]) -> None:
        """Convert these rows, a cell at a time."""
        first = len(self.lines)
        width = len(self.header)
        room = self.grow(line for line, _ in rows)
        for i, (line, row) in enumerate(rows):
            if row[:width] == self.header and not all(map(numerals.is_numeral, row)):
                raise InputError(f"The header is repeated on line {line}.")
            if len(row) < width or any(row[width:]):
                self._uneven[line] = len(row)
            label = self._is_label_row(row)
            cells = row[:width] + [""] * (width - len(row))
            room[i] = [self.value(first + i, at, cell, label) for at, cell in enumerate(cells)]

    def _check_thousands(self) -> None:
        """A cell such as 1,234 needs other cells that show what its mark is."""
        doubts = {at: cell for at, cell in self._doubtful.items() if at not in self._grouped and not self.hints.decimal}
        for at, cell in doubts.items():
            if not self._proven or (np.nan_to_num(self.numbers[:, at]) % 1).any():
                raise InputError(
                    f"The mark in {cell!r}, in column {self.header[at]!r}, may be for decimals or thousands. "
                    "Set the decimal mark with decimal=."
                )
        if doubts and not self._grouped:
            cell = next(iter(doubts.values()))
            warn(
                f"The mark in {cell!r} was read as a thousands mark, giving {re.sub('[.,]', '', cell)}, because other "
                f"numbers have the decimal mark {self.decimal!r}. Confirm with decimal={self.decimal!r}.",
                DataWarning,
            )

    def finish(self) -> Table:
        """The table, without its empty columns."""
        self._check_thousands()
        kinds = {"row": int, "column": int, "text": object, "is_text": bool}
        cells = pd.DataFrame(self.cells, columns=list(kinds)).astype(kinds)
        filled = set(cells["column"][cells["text"] != ""])
        empty = [at for at, name in enumerate(self.header) if not name and at not in filled]
        return Table(self.header, self.numbers, cells, np.array(self.lines), self._uneven).without(columns=empty)
