"""Read delimited text into a `Table`, a batch of lines at a time."""

import io
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from bifax.data.numerals import MISSING
from bifax.data.reading.tables import Builder, Hints, Table
from bifax.data.reading.text import PADDING, guess_delimiter, split_lines, take_lines
from bifax.errors import InputError

#: The characters and the least lines that show the form of the file, and the characters of each later batch.
FIRST_CHARACTERS, FIRST_LINES, BATCH_CHARACTERS = 500_000, 12, 1_000_000


def _plain_run(builder: Builder) -> tuple[int, int]:
    """The longest run of columns that held only numbers in the last row."""
    last = len(builder.lines) - 1
    texts = {at for row, at, *_ in builder.cells[-len(builder.header) :] if row == last}
    edges = np.array([-1, *sorted(texts | builder.labels), len(builder.header)])
    longest = int(np.diff(edges).argmax())
    return int(edges[longest]) + 1, int(edges[longest + 1])


def _add_quickly(builder: Builder, lines: list[str], before: int, delimiter: str) -> bool:
    """Let pandas convert a run of plain numbers, as one long column. Returns False if the lines are not that plain."""
    (start, stop), width, runs, edges = _plain_run(builder), len(builder.header), [], []
    for line in lines:
        *left, rest = line.rstrip("\n").split(delimiter, start)
        run, *right = rest.rsplit(delimiter, width - stop)
        if len(left) + run.count(delimiter) + 1 + len(right) != width or '"' in run or start == stop:
            return False
        cells = [cell.strip(PADDING) for cell in left + right]
        cells = [cell[1:-1].strip(PADDING) if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]
        if any('"' in cell or cell in builder.hints.literal for cell in cells) or not any(
            [run.strip(delimiter), *cells]
        ):
            return False
        runs.append(run)
        edges.append(cells)
    text = io.StringIO("\n".join(["cell", *runs, "0"]).replace(delimiter, "\n"))
    marks = {"na_values": [*MISSING, *builder.hints.codes], "keep_default_na": False, "skip_blank_lines": False}
    column = pd.read_csv(text, sep=delimiter.replace(" ", "\t"), decimal=builder.decimal, low_memory=False, **marks)[
        "cell"
    ]
    if column.dtype.kind not in "fi" or len(column) != len(lines) * (stop - start) + 1:
        return False
    first, others = len(builder.lines), [*range(start), *range(stop, width)]
    room = builder.grow(range(before + 1, before + len(lines) + 1))
    room[:, start:stop] = column.to_numpy()[:-1].reshape(len(lines), -1)
    room[:, others] = [
        [builder.value(first + i, *one) for one in zip(others, row, strict=True)] for i, row in enumerate(edges)
    ]
    return True


def read_delimited(lines: Iterator[str], delimiter: str | None, hints: Hints, before: int = 0) -> Table:
    """So many lines of the file come `before` these."""
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, not {delimiter!r}.")
    opening = next(lines, "")
    if opening[:4].lower() == "sep=" and opening[5:] == "\n":  # Excel's hint
        delimiter, opening = delimiter or opening[4], "\n"
    batch = take_lines(chain([opening], lines), FIRST_CHARACTERS, FIRST_LINES)
    delimiter = delimiter or guess_delimiter(batch)
    builder = Builder(list(split_lines(batch, delimiter, before)), hints, delimiter == ";")
    before += len(batch)
    while batch := take_lines(lines, BATCH_CHARACTERS):
        if not _add_quickly(builder, batch, before, delimiter):
            builder.add(list(split_lines(batch, delimiter, before)))
        before += len(batch)
    return builder.finish()
