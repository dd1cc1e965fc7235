"""A sample sheet: the columns of a matrix that it picks, and what it adds to each sample."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from typing import TypeAlias

import pandas as pd

from bifax.data.building.categories import is_ordered
from bifax.data.building.columns import TRUTHS, check_present, check_unique, tidy_column_names
from bifax.data.building.pairing import match_names, row_keys
from bifax.data.labels import tidy
from bifax.data.reading.tables import Table
from bifax.errors import DataWarning, InputError, listing, plural, warn

#: A name without its case and its punctuation, which programs change.
Words: TypeAlias = tuple[str, ...]
WORD = re.compile(r"[^\W_]+")
#: What R puts before a name that starts with a digit.
R_PREFIX = re.compile(r"^x(?=\d)")
#: Of several measures of each sample, the one that has been normalised across samples for comparisons like these.
PREFERRED_MEASURE = ("lfq", "intensity")
#: No more words than this are searched for a sample's name.
MOST_WORDS = 20


def words_of(name: str) -> Words:
    """The words of a name."""
    return tuple(WORD.findall(R_PREFIX.sub("", name.casefold())))


def names_in(sheet: pd.DataFrame) -> set[Words]:
    """Everything in a sample sheet that could be the name of a sample."""
    columns = [] if isinstance(sheet.index, pd.RangeIndex) else [sheet.index.to_series()]
    columns += [column.dropna() for _, column in sheet.items()]
    return {words_of(name) for column in columns if column.nunique() > len(column) / 2 for name in row_keys(column)}


def _measures(table: Table, samples: Collection[Words]) -> dict[tuple[Words, Words], dict[int, Words]]:
    """The columns that are named after samples, by the words before and after that name."""
    found: dict[tuple[Words, Words], dict[int, Words]] = defaultdict(dict)
    for at, name in enumerate(table.header[1:], 1):
        words = words_of(name)
        spans = [(0, len(words))] if words in samples else combinations(range(min(len(words), MOST_WORDS) + 1), 2)
        for start, stop in spans:
            if words[start:stop] in samples:
                found[words[:start], words[stop:]][at] = words[start:stop]
    most = max(map(len, found.values()), default=0)
    return {measure: columns for measure, columns in found.items() if len(columns) == most}


def sample_columns(table: Table, samples: Collection[Words]) -> dict[int, Words]:
    """The columns of the measure that most samples have."""
    return next(iter(_measures(table, samples).values()), {})


def _choose_measure(offered: list[tuple[Words, Words]], measure: str | None) -> tuple[Words, Words]:
    wanted = PREFERRED_MEASURE if measure is None else words_of(measure)
    for before, after in offered:
        if before + after == wanted or (measure is None and (len(offered) == 1 or not before + after)):
            return before, after
    names = [" ".join(before + after) for before, after in offered]
    raise InputError(f"The samples have columns of {listing(names)}. Choose one, as in measure={names[0]!r}.")


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", name)


def pick_samples(table: Table, samples: Collection[Words], measure: str | None) -> Table:
    """The first column, and those of the samples, under their names alone.

    A column that is named as the samples are is kept even if the sheet lacks it, so that no sample is lost unnoticed.
    """
    measures = _measures(table, samples)
    if not measures:
        return table
    before, after = _choose_measure(list(measures), measure)
    columns = measures[before, after]
    names = {}
    for at, name in enumerate(table.header[1:], 1):
        words = words_of(name)
        spans = [word.span() for word in WORD.finditer(name)][len(before) : len(words) - len(after)]
        if spans and words[: len(before)] == before and words[len(words) - len(after) :] == after:
            names[at] = name[spans[0][0] : spans[-1][1]] if before + after else name
    if not before + after:
        shapes = {_shape(names[at]) for at in columns}
        first, last = min(columns), max(columns)
        is_plain = len(shapes) <= len(columns) / 2  # otherwise the samples' names have no pattern to go by
        names = {
            at: name for at, name in names.items() if first <= at <= last or not is_plain or _shape(name) in shapes
        }
    others = [at for at in range(1, len(table.header)) if at not in names]
    if others or before + after:
        said = f"The samples were read from columns such as {table.header[min(columns)]!r}."
        if others:
            said += f" {plural('Column', [table.header[at] for at in others], 'describes')} the variables, and so"
            said += " is set aside." if len(others) == 1 else " are set aside."
        if len(measures) > 1:
            said += " measure= chooses other columns."
        warn(said, DataWarning)
    return replace(table, header=[names.get(at, name) for at, name in enumerate(table.header)]).without(columns=others)


def _matches(names: pd.Index, keys: pd.Index) -> tuple[int, int]:
    return len({*map(words_of, names)} & {*map(words_of, keys)}), int(names.isin(keys).sum())


def _respell(names: pd.Index, keys: pd.Index) -> pd.Index:
    """The names as the sheet has them, where they differ only as R or a spreadsheet would have changed them."""
    spellings = defaultdict(list)
    for key in keys.difference(names):
        spellings[words_of(key)].append(key)
    changed = {name: spellings[words_of(name)] for name in names.difference(keys, sort=False)}
    matched = {name: found[0] for name, found in changed.items() if len(found) == 1}
    if matched:
        name, key = next(iter(matched.items()))
        warn(
            f"{len(matched):,} of the samples' names differ from the sheet's in case or punctuation, as when R changes "
            f"{key!r} to {name!r}. They were matched, and have the sheet's names.",
            DataWarning,
        )
    return pd.Index([matched.get(name, name) for name in names], object)


def without_text_columns(frame: pd.DataFrame, named: Collection[str]) -> pd.DataFrame:
    """Where a sheet describes the samples, a column of words beside their values does too, as a plate's name does."""
    texts = [name for name, kind in frame.dtypes.items() if kind.kind == "O" and name and name not in named]
    words = [name for name in texts if _holds_words(frame[name])]
    if not words:
        return frame
    warn(f"{plural('Column', words, 'holds')} words, and so no values. Such a column was set aside.", DataWarning)
    return frame.drop(columns=words)


def _holds_words(column: pd.Series) -> bool:
    if is_ordered(column.dtype):
        return False
    cells = column.dropna().astype(str).str.lower()
    return pd.to_numeric(cells, errors="coerce").isna().all() and not cells.isin(TRUTHS).all()


def with_sample_sheet(
    frame: pd.DataFrame, sheet: pd.DataFrame, wanted: list[str], key: str | None, files: str | None
) -> pd.DataFrame:
    """Add the `wanted` columns of a sample sheet, and put the samples' names first, in a column with no name.

    Unless `key` says otherwise, the names are in the data's first column, and in that of the sheet which has most of
    them. `files` is a column that says which file each row is from.
    """
    sheet = tidy_column_names(sheet)
    check_unique(list(sheet.columns), "column names in the sample sheet")
    check_present(sheet, [name for name in wanted if name not in frame or name == files], "sample sheet")
    both = [name for name in wanted if name in frame and name in sheet and name != files]
    if both:
        raise InputError(f"Both the data and the sample sheet have {listing(both)}. Remove it from one of them.")
    if key is not None and key not in frame:
        check_present(sheet, [key], "row name")
    if key in frame:
        ours = key
    else:
        ours = frame.columns[1 if files else 0]
    index = frame.index.get_level_values(-1)
    indexed = key not in frame and index.dtype.kind == "O"
    names = row_keys(index if indexed else frame[ours])
    if key in sheet:
        offered = [sheet[key]]
    else:
        offered = [*(column for _, column in sheet.items()), sheet.index]
    best = max(map(row_keys, offered), key=lambda keys: _matches(names, keys))
    names = _respell(names, best)
    if names.has_duplicates:
        raise InputError(f"The data have several samples called {listing(names[names.duplicated()].unique())}.")
    rows = match_names(names, best, "the rows of the sample sheet")
    frame = frame.copy(deep=False)
    if not indexed:
        del frame[ours]
    if files in wanted:
        del frame[files]
    for name, column in [*((name, sheet[name].array[rows]) for name in wanted if name in sheet), ("", names)]:
        frame.insert(0, tidy(name), column)
    return frame
