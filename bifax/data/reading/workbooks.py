"""Excel workbooks: which sheets hold data, and the cells of one."""

from itertools import islice
from typing import IO, Any

from bifax._imports import require
from bifax.data.building.numerals import Exact, is_numeral
from bifax.data.labels import tidy
from bifax.data.reading.tables import Builder, Hints, Table
from bifax.data.reading.text import PADDING
from bifax.errors import DataWarning, InputError, listing, plural, warn

#: So many rows of a sheet show whether it holds data.
FIRST_ROWS = 100


def open_workbook(file: IO[bytes], values: bool) -> Any:  # openpyxl is an extra, so its types cannot be named
    """The workbook, with the saved `values` of its formulas or else with their text."""
    openpyxl = require("openpyxl", "excel")
    try:
        return openpyxl.load_workbook(file, data_only=values)
    except Exception as error:  # openpyxl raises many kinds for a damaged archive
        raise InputError(f"It is not a readable xlsx workbook ({error}).") from error


def _cell(value: object) -> str:
    if type(value) in (int, float):
        return Exact(value)
    return "" if value is None else str(value).strip(PADDING)


def _filled(book: Any) -> list[Any]:
    return [page for page in book.worksheets if any(cell is not None for row in page.values for cell in row)]


def _has_numbers(page: Any) -> bool:
    """Whether some row has two numbers, which notes and lists of variables do not."""
    rows = islice((row for row in page.values if any(cell is not None for cell in row)), FIRST_ROWS)
    return any(sum(isinstance(cell, bool) or is_numeral(_cell(cell)) for cell in row) > 1 for row in rows)


def data_sheets(book: Any) -> list[str]:
    """The names of the sheets that are not empty, hidden or notes. A warning names the last two kinds."""
    pages = _filled(book)
    visible = [page for page in pages if page.sheet_state == "visible"]
    chosen = [page for page in visible if _has_numbers(page)] or visible or pages
    for kind, left in (("hidden", set(pages) - set(visible)), ("without a table of numbers", set(visible))):
        names = [page.title for page in pages if page in left and page not in chosen]
        if names:
            warn(f"{plural('Sheet', names, 'is')} {kind}, and so set aside. sheet= chooses the sheets.", DataWarning)
    return [page.title for page in chosen]


def read_sheet(file: IO[bytes], sheet: str | None, hints: Hints) -> Table:
    """The named sheet, or else the only one with data."""
    book = open_workbook(file, True)
    formulas = open_workbook(file, False)
    filled = [page.title for page in _filled(book)]
    chosen = data_sheets(book) if sheet is None else [name for name in filled if tidy(name) == tidy(sheet)]
    if len(chosen) != 1 and filled:
        raise InputError(f"Choose a sheet: it has {listing(filled)}. With no study column, each sheet is a study.")
    rows = []
    for name in chosen:
        for line, (saved, written) in enumerate(zip(book[name].rows, formulas[name].values, strict=True), 1):
            # A formula that was never calculated has no value, so its text stands in. One that gave "" has a type.
            cells = [
                _cell(source if cell.value is None and cell.data_type != "str" else cell.value)
                for cell, source in zip(saved, written, strict=True)
            ]
            if any(cells):
                rows.append((line, cells))
    return Builder(rows, hints).finish()
