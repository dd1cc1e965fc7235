"""Find the names of a table's columns: under any title, and perhaps in more rows than one."""

from collections import Counter
from collections.abc import Collection
from itertools import takewhile

from bifax.data.building.numerals import is_missing, is_numeral
from bifax.data.labels import tidy
from bifax.data.reading.text import Row
from bifax.errors import DataWarning, InputError, listing, warn

#: No header has more rows than this.
MOST_ROWS = 10


def _fitted(row: list[str], width: int) -> list[str]:
    return [tidy(cell) for cell in row[:width]] + [""] * (width - len(row))


def _is_whole(names: list[str], filled: list[int]) -> bool:
    """Whether each column that holds anything has a name of its own. That of row names needs none."""
    own = [names[at] for at in filled]
    return all(own[1:]) and len(set(own)) == len(own)


def _join(upper: list[str], lower: list[str]) -> list[str]:
    """One row of names from two. An upper cell names its column, unless it spans several, as a question its items."""
    names = []
    spanning = ""
    counts = Counter(lower)
    for at, (above, below) in enumerate(zip(upper, lower, strict=True)):
        spanning = above or spanning
        spans_on = at + 1 < len(upper) and not upper[at + 1] and lower[at + 1]
        if not below or (above and not spans_on):
            names.append(above)
        else:
            names.append(f"{spanning}: {below}" if counts[below] > 1 and spanning else below)
    return names


def _is_text(row: list[str]) -> bool:
    return not any(map(is_numeral, row)) and not all(map(is_missing, row[1:]))


def _text_rows_below(header: list[str], body: list[Row], named: Collection[str]) -> list[list[str]]:
    """The rows of text under a header that may belong to it."""
    first_rows = [row for _, row in body[:MOST_ROWS]]
    below = [_fitted(row, len(header)) for row in takewhile(_is_text, first_rows)]
    is_all_text = len(below) == len(first_rows)
    # A full header that starts with a column that the user named is the header, even if it repeats a name.
    only_repeats = header[0] in named and all(header) and len(set(header)) < len(header)
    return [] if is_all_text or only_repeats else below


def _with_neighbours(
    header: list[str], above: list[str], body: list[Row], named: Collection[str]
) -> tuple[list[str], list[Row]]:
    """Where a header lacks names or repeats them, a row of text beside it may supply them."""
    width = len(header)
    upper = _fitted(above, width)
    below = _text_rows_below(header, body, named)
    first_rows = [header, *(row for _, row in body[:MOST_ROWS])]
    filled = sorted({at for row in first_rows for at, cell in enumerate(row[:width]) if cell} | {0})
    is_wanted_above = any(name in upper and name not in header for name in named)
    starts_above = not header[0] and upper[0] and any(upper[2:])
    if _is_whole(header, filled) and not is_wanted_above and not starts_above:
        return header, body

    candidates = []  # each has its names, the rows of the body that it uses up, and where it came from
    if sum(map(bool, upper)) > 1:
        candidates.append((_join(upper, header), 0, "its two rows"))
    if below and not all(header[at] for at in filled[1:]):
        candidates.append((_join(header, below[0]), 1, "its two rows"))
    candidates += [(row, at + 1, f"line {body[at][0]}") for at, row in enumerate(below) if row[0] not in named]
    for names, used, source in candidates:
        if _is_whole(names, filled) and _is_text(names):
            warn(
                f"The header has several rows. The columns were named from {source}, as {listing(names, 4)}. Give the "
                "file one row of names to confirm.",
                DataWarning,
            )
            return names, body[used:]
    return header, body


def find_header(rows: list[Row], named: Collection[str]) -> tuple[list[str], list[Row]]:
    """Skip any title above the header. Returns the header, as wide as the data, and the rows under it."""
    if len(rows) < 2:
        raise InputError("It has no rows of data.")
    widths = Counter(len(row) for _, row in reversed(rows))
    width = max(widths, key=lambda size: widths[size] * size)
    fullest = max(sum(map(bool, row)) for _, row in rows[:100] if len(row) <= width)
    start = next(
        i
        for i, (_, row) in enumerate(rows)
        if sum(map(bool, row)) > fullest / 2 and len(row) >= min(fullest, width) - 1 or i == len(rows) - 1
    )
    header = [tidy(name) for name in rows[start][1]]
    body = rows[start + 1 :]
    if not body:
        raise InputError("It has no rows of data.")
    if len(header) == width - 1:  # R's row names, or a delimiter that ends each data line
        if any(row[-1] for _, row in body if len(row) == width):
            header = ["", *header]
        else:
            header = [*header, ""]
    while len(header) > width and not header[-1]:
        header = header[:-1]
    return _with_neighbours(header, rows[start - 1][1] if start else [], body, named)
