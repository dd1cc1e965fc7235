"""Find the rows that sum up other rows."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bifax.errors import DataWarning, plural, warn

#: A label that marks such a row, perhaps beside the name of a group.
TOTAL = re.compile(r"(?i:(.*[\s_(])?((sub|grand)?totals?|sum|means?|average|avg|median|std\.? ?dev\w*)([\s_:.)].*)?)")
#: These could be names, so they count only in a table that has a total.
STATISTIC = re.compile(
    r"(?i:sd|s\.d\.|sem?|std|standard deviation|var(iance)?|min(imum)?|max(imum)?|n|count|[257][05]%)"
)
#: A block ends with at most this many rows that have no such label. So many columns are enough to test them.
MOST_UNLABELLED = 3
MOST_COLUMNS = 200
#: With fewer rows or columns, a row can be the sum or the mean of the others by chance.
LEAST_SIZE = 4


def _differs_plainly(row: Float[np.ndarray, " column"], others: Float[np.ndarray, "row column"]) -> bool:
    """Whether a few columns already rule out both a sum and a mean, which spares reading all of a long table."""
    table = pd.DataFrame(np.where(np.isfinite(others), others, np.nan))
    slack = table.std() / 5 + 1 / 2
    is_no_sum = (np.abs(row - table.sum()) > slack + 1e-3 * table.sum().abs()).any()
    return bool(is_no_sum and (np.abs(row - table.mean()) > table.std() / 5).any())


def _sums_up(row: Float[np.ndarray, " column"], others: Float[np.ndarray, "row column"]) -> bool:
    """Whether a row is the others' sum or mean, to a twentieth of their standard deviation or to its own last digit."""
    if len(others) > MOST_COLUMNS and _differs_plainly(row[:LEAST_SIZE], others[:, :LEAST_SIZE]):
        return False
    seen = np.isfinite(row) & (np.isfinite(others).sum(0) >= LEAST_SIZE)
    row = row[seen]
    others = others[:, seen]
    if len(row) < LEAST_SIZE - 1:
        return False
    others = np.where(np.isfinite(others), others, np.nan)  # an infinity is refused later, by name
    spread = np.nanstd(others, 0)
    if not spread.any():
        return False
    digits = next((d for d in range(4) if np.allclose(row, row.round(d), 0, 1e-9)), 4)
    slack = np.maximum(spread / 20 * (len(row) >= LEAST_SIZE), 0.5001 * 10.0 ** -max(digits, 1))
    total = np.nansum(others, 0)
    mean = np.nanmean(others, 0)
    is_sum = (np.abs(row - total) <= slack + 1e-3 * np.abs(total)).all() and (np.abs(total - mean) > spread).any()
    return bool(is_sum or (digits and (np.abs(row - mean) <= np.minimum(slack, spread / 5)).all()))


def _has_group_label(frame: pd.DataFrame, study: str | None) -> Bool[np.ndarray, " row"]:
    """A label that many rows carry is the name of a group."""
    columns = [frame.index.to_series()] if frame.index.dtype.kind == "O" else []
    columns += [frame.iloc[:, at] for at, kind in enumerate(frame.dtypes) if kind.kind == "O"][:5]
    groups = frame[study].nunique() if study is not None and study in frame else 1
    found = np.zeros((2, len(frame)), bool)
    for column in columns:
        counts = column.value_counts()
        keys = column.name != study and len(counts) > len(frame) / 2 / groups
        rare = [label for label in counts.index[counts <= (groups if keys else 1)] if isinstance(label, str)]
        found |= [column.isin(list(filter(kind.fullmatch, rare))).to_numpy() for kind in (TOTAL, STATISTIC)]
    if 0 < found[0].sum() <= len(frame) / 3:
        return found[0] | found[1]
    return np.zeros(len(frame), bool)


def without_totals(frame: pd.DataFrame, study: str | None) -> pd.DataFrame:
    """Leave out the rows that are labelled as totals, and those at the end of the table or of a study that are."""
    totals = _has_group_label(frame, study)
    numeric = [at for at, kind in enumerate(frame.dtypes) if kind.kind in "fiu" and frame.columns[at] != study]
    values = frame.iloc[:, numeric[:MOST_COLUMNS]].to_numpy(float, na_value=np.nan)
    blocks = [np.arange(len(frame))]
    blocks += list(frame.groupby(study, observed=True).indices.values()) if study is not None and study in frame else []
    for block in blocks:
        block = block[~totals[block]]
        ends = [(block[-size:], block[:-size]) for size in range(MOST_UNLABELLED, 0, -1)] + [(block[:1], block[1:])]
        for end, rest in ends:
            if len(end) and all(_sums_up(values[row], values[rest]) for row in end):
                totals[end] = True
                break
    if not totals.any():
        return frame
    rows = frame[totals].iloc[:, :3].iterrows()
    names = [next((cell for cell in row if isinstance(cell, str) and cell), name) for name, row in rows]
    warn(
        f"{plural('Row', names, 'is')} a total or another summary of the rest. Such a row was set aside. If it is a "
        "sample, give the table to Studies.from_frame.",
        DataWarning,
    )
    kept = np.flatnonzero(~totals)
    if kept[-1] - kept[0] < len(kept):
        return frame.iloc[kept[0] : kept[-1] + 1]
    return frame.iloc[kept]
