"""The names of studies, variables and levels: one spelling for each, and a warning of those that may be slips."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import pandas as pd

from bifax.errors import DataWarning, InputError, listing, plural, warn

#: Zero-width space, word joiner, byte-order mark, soft hyphen, direction marks, and the end of a DOS file.
INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\u00ad\u200e\u200f\x1a"))
#: How R, pandas, spreadsheets and databases write a missing label.
ABSENT = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "#NULL!", "."})
#: The columns that tables and files have beside those of the factors.
BESIDE_FACTORS = ("other", "noise", "study", "row", "variable", "units")


def tidy(label: object) -> str:
    """The text of a label, in Unicode's composed form and without stray spaces."""
    text = str(label)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(INVISIBLE))
    return " ".join(text.split())


def tidy_column(column: pd.Series) -> pd.Series:
    """Tidy the text in a column. Numbers, gaps and the order of categories stay."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = {level: tidy(level) if isinstance(level, str) else level for level in column.cat.categories}
        kind = pd.CategoricalDtype(list(dict.fromkeys(levels.values())), column.cat.ordered)
        if kind == column.dtype:
            return column
        return column.astype(object).map(levels).astype(kind)
    if column.dtype.kind != "O":
        return column
    changes = {text: tidy(text) for text in column.unique() if isinstance(text, str) and tidy(text) != text}
    if not changes:
        return column
    return column.map(lambda cell: changes.get(cell, cell))


def warn_of_slips(labels: Iterable[str], what: str) -> None:
    """Warn of labels that differ only in case, width or a final stop, and of one that looks like a missing value."""
    spellings = defaultdict(list)
    for label in labels:
        spellings[unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")].append(label)
    twins = [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]
    if twins:
        warn(
            f"Among the {what}, these differ only in case or form: {'; '.join(twins[:3])}. They were kept apart. "
            "If they are the same, give them one spelling.",
            DataWarning,
        )
    absent = [label for group in spellings.values() for label in group if label in ABSENT]
    if absent:
        warn(
            f"The {what} include {listing(absent)}, which is how programs write a missing value. It was kept as a "
            "name. If it is one, rename it, and if not, remove what it labels.",
            DataWarning,
        )


def check_factor_names(names: Sequence[str]) -> None:
    """Refuse names that would be confused with one another, or with the other columns of a table of factors."""
    if not all(names):
        raise InputError("A factor's name cannot be empty.")
    taken = [name for name, count in Counter([*names, *BESIDE_FACTORS]).items() if count > 1]
    if taken:
        raise InputError(
            f"The {plural('name', taken, 'is')} taken, by another factor or by a column that tables have beside the "
            "factors. Choose another."
        )
