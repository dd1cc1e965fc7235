"""Tell the columns that name rows from the variables."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data.building.categories import is_ordered
from bifax.data.building.numerals import is_numeral
from bifax.data.covariates import is_numeric
from bifax.errors import DataWarning, plural, warn

#: Names that settle it by themselves.
IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?id|(sample|subject|patient|participant|respondent|person|row|case|record|obs)"
    r"[ _.-]?(id|no|nr|number|names?)?|index|identifier|barcode|seqn|unnamed: \d+)|.*[a-z](ID|Id)"
)
#: Names that settle it for distinct whole numbers.
KEY = re.compile(
    r"(?i:.?id|u?subj.*|id[ _.-]?(no|nr|num.*|code)|(.*[ _.-])?(key|code|no|nr|number)|(hh|pat|rec)id|mrn)"
)
#: Names that may be of whoever was measured.
PERSON = re.compile(r"(?i:person|patient|participant|respondent|individual|donor|animal|mouse|family|household|pt)")
#: With fewer rows, measurements can rise, or be distinct, by chance.
LEAST_ROWS = 10
#: A measurement repeats a few values by chance. An identifier of clusters does so in at least this share of the rows.
LEAST_REPEATS = 0.2
#: Measurements would all be distinct with a chance of about exp(-pairs / range). This makes it one in a million.
PAIRS_PER_VALUE = 14
#: The rows that clear almost every real variable, which keeps wide tables fast.
FIRST_ROWS = 300


def _distinct(column: pd.Series, labels: pd.Series) -> bool:
    return len(column) >= 3 and column.notna().all() and not pd.MultiIndex.from_arrays([labels, column]).has_duplicates


def _is_named(name: str) -> bool:
    return bool(KEY.fullmatch(name) or PERSON.fullmatch(name))


def _names_clusters(name: str, column: pd.Series, labels: pd.Series) -> bool:
    """Many labels that repeat, with two of three marks: the name, each label's rows together, and each in one study."""
    if column.hasnans or not LEAST_ROWS <= column.nunique() <= (1 - LEAST_REPEATS) * len(column):
        return False
    keys = pd.MultiIndex.from_arrays([labels, column]).factorize()[0]
    is_in_runs = np.count_nonzero(np.diff(keys)) == keys.max()
    is_nested = labels.nunique() > 1 and column.nunique() == keys.max() + 1
    return _is_named(name) + int(is_in_runs) + int(is_nested) >= 2


def _is_identifier(name: str, column: pd.Series, labels: pd.Series) -> bool:
    """By its name, by distinct text, or by distinct whole numbers that rise or leave few gaps."""
    if column.dtype.kind == "f" and (column.to_numpy(float, na_value=0.0) % 1).any():
        return False
    if is_ordered(column.dtype):
        return False
    if not name or IDENTIFIER.fullmatch(name):
        return True
    if not _distinct(column, labels):
        return _names_clusters(name, column, labels)
    if not is_numeric(column):
        return not any(is_numeral(str(cell).strip()) for cell in column)
    groups = column.astype(float).groupby(labels.to_numpy())
    steps = groups.diff().dropna()
    pairs = groups.size() * (groups.size() - 1) / 2
    crowded = (pairs / (groups.max() - groups.min() + 1)).sum() > PAIRS_PER_VALUE
    counting = np.ptp(column.to_numpy(float)) == len(column) - 1 or (steps == 1).all()
    rising = len(steps) >= LEAST_ROWS and (steps > 0).all()
    return len(column) >= LEAST_ROWS and bool(KEY.fullmatch(name) or counting or rising or crowded)


def _count_runs(values: Float[np.ndarray, "row column"]) -> Int[np.ndarray, " column"]:
    """How many stretches of equal values each column has."""
    return 1 + (values[1:] != values[:-1]).sum(0)


def _candidates(frame: pd.DataFrame, names: Sequence[str], labels: pd.Series) -> list[str]:
    """All but the numbers that have a fraction, or a repeat that is no run, in the first rows of the first study."""
    head = frame.iloc[np.flatnonzero((labels == labels.iloc[0]).to_numpy())[:FIRST_ROWS]]
    kinds = dict(zip(frame.columns, frame.dtypes, strict=True))
    numeric = [name for name in names if kinds[name].kind in "fiu" and name and not IDENTIFIER.fullmatch(name)]
    values = head[numeric].to_numpy(float, na_value=np.nan)
    runs = _count_runs(values)
    distinct = _count_runs(np.sort(values, 0))
    is_named = np.array([_is_named(name) for name in numeric], bool)
    has_fraction = (values != values.round()).any(0)
    is_unlike_labels = (runs > distinct) | (distinct == 1)  # a value comes back later, or there is only one
    cleared = has_fraction | (is_unlike_labels & ~is_named)
    plain = {name for name, clear in zip(numeric, cleared, strict=True) if clear}
    return [name for name in names if name not in plain]


def _lone_key(frame: pd.DataFrame, names: list[str], labels: pd.Series) -> list[str]:
    """The only column of distinct whole numbers, if they all have the same five or more digits."""
    whole = [name for name in names if is_numeric(frame[name])]
    if len(whole) != 1 or len(frame) < LEAST_ROWS:
        return []
    column = frame[whole[0]]
    if not _distinct(column, labels):
        return []
    low = column.min()
    high = column.max()
    if low >= 1e4 and len(f"{low:.0f}") == len(f"{high:.0f}") and not (column % 1).any():
        return whole
    return []


def find_identifiers(frame: pd.DataFrame, names: Sequence[str], labels: pd.Series) -> list[str]:
    """Find the identifier columns among `names`, and tell the user that they will not be fitted."""
    with np.errstate(invalid="ignore"):
        candidates = _candidates(frame, names, labels)
        found = [name for name in candidates if _is_identifier(name, frame[name], labels)]
    named = [name for name in found if name]
    if named:
        warn(
            f"{plural('Column', named, 'looks')} like an identifier. Such a column names the rows and is not fitted. "
            "Confirm with row_names=, or with cluster= if it repeats, or list it in variables= to fit it.",
            DataWarning,
        )
    doubtful = _lone_key(frame, [name for name in candidates if name not in found], labels)
    if doubtful:
        warn(
            f"Column {doubtful[0]!r} holds distinct whole numbers of one length, as an identifier would. It was kept "
            "as a variable. Confirm with variables=, or give it as row_names=.",
            DataWarning,
        )
    return found
