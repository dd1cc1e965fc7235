"""The series matrices of the Gene Expression Omnibus: a table of genes by samples, under lines that describe them."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, count, takewhile

import pandas as pd

from bifax.data.building import numerals
from bifax.data.labels import tidy
from bifax.data.reading.delimited import read_delimited
from bifax.data.reading.tables import Hints, Table
from bifax.data.reading.text import guess_delimiter, split_lines
from bifax.errors import DataWarning, InputError, warn

BEGIN = "!series_matrix_table_begin"
END = "!series_matrix_table_end"
SAMPLE = "!sample_"


def is_series_matrix(first_line: str) -> bool:
    """Whether a file that starts with this line is one."""
    return first_line.lstrip('"').lower().startswith(("!series_", "!sample_", "^series"))


def _channel(name: str) -> str:
    """The channel of a two-colour array that a line is about."""
    return "ch2" if name.lower().endswith("_ch2") else "ch1"


def _field_of(row_name: str, cell: str) -> tuple[str, str]:
    """The name and the value of one cell. A characteristic holds its own name, and any other takes its row's."""
    if "characteristics" in row_name.lower() and ":" in cell:
        name, _, value = cell.partition(":")
        return tidy(name), tidy(value)
    return row_name[len(SAMPLE) :], tidy(cell)


def _free_name(name: str, sample: str, found: dict[str, dict[str, str]]) -> str:
    """The name, with a number if this sample has a value under it already."""
    numbered = (f"{name}_{repeat}" for repeat in count(2))
    return next(one for one in chain([name], numbered) if not found[one].get(sample))


def _characteristics(lines: list[str], delimiter: str, samples: list[str], hints: Hints) -> pd.DataFrame:
    """Each sample's fields, such as `platform_id`, and its characteristics, which are written as "stage: III".

    A name that the first channel has too becomes `stage_ch2`, and one that recurs within a channel `stage_2`.
    """
    found: dict[str, dict[str, str]] = defaultdict(dict)
    channels: dict[str, str] = {}
    renamed = {}
    rows = [row for _, row in split_lines(lines, delimiter) if row[0].lower().startswith(SAMPLE)]
    for name, *cells in sorted(rows, key=lambda row: _channel(row[0])):
        for sample, cell in zip(samples, cells, strict=False):
            given, value = _field_of(name, cell)
            is_first_channel = channels.setdefault(given, _channel(name)) == _channel(name)
            field = _free_name(given if is_first_channel else f"{given}_{_channel(name)}", sample, found)
            found[field][sample] = value
            if field != given and given in hints.named:
                renamed[field] = given
    for field, given in renamed.items():
        warn(
            f"The samples have {given!r} more than once. It stands for the first, and {field!r} for another.",
            DataWarning,
        )
    sheet = pd.DataFrame(found, samples, dtype=object)
    for name in sheet.columns.difference(list(hints.literal)):
        column = sheet[name].mask(sheet[name].isin(numerals.MISSING))
        numbers = pd.to_numeric(column, errors="coerce")
        sheet[name] = numbers if numbers.count() == column.count() else column
    return sheet


def read_series_matrix(lines: Iterator[str], delimiter: str | None, hints: Hints) -> tuple[Table, pd.DataFrame]:
    """The table between the markers, and what the lines above say of its samples."""
    above = list(takewhile(lambda line: BEGIN not in line[:40].lower(), lines))
    delimiter = delimiter or guess_delimiter([line for line in above if SAMPLE in line[:10].lower()] or ["a\tb"])
    ended = []

    def inside(line: str) -> bool:
        if END in line[:40].lower():
            ended.append(line)
        return not ended

    try:
        table = read_delimited(takewhile(inside, lines), delimiter, hints, len(above) + 1)
    except InputError as error:
        advice = " GEO keeps sequencing counts in a series' supplementary files." if "no rows" in str(error) else ""
        raise InputError(f"{error}{advice}") from None
    if not ended:
        raise InputError(f"It has no line {END}, so it was probably cut short. Download it again.")
    return table, _characteristics(above, delimiter, table.header[1:], hints)
