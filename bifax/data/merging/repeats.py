"""Rows that are there twice, within a study or in two, and identifiers that say that rows belong together."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt64
from scipy import sparse
from scipy.special import bdtrc

from bifax.data.findings import Finding
from bifax.data.merging.reversals import MOST_ITEMS
from bifax.data.quality.kinds import FALSE_ALARM
from bifax.data.studies import Studies
from bifax.numerics.batches import batches

#: Where rows are equal by chance, at least twice as many differ in just one value. So at most this share are equal.
EQUAL_BY_CHANCE = 1 / 3
#: Two rows are not equal by chance if every other row differs from them in half of their values, and at least so many.
LEAST_DISTANCE = 4
#: So many rows are tested in that way.
MOST_TESTED = 20
DUPLICATES_ADVICE = "If they are copies, keep one of each. Copies make intervals too narrow, and can make a factor."
SHARED_ADVICE = "If they are the same samples, keep each in one study. Otherwise a study replicates itself."


def _cell_hashes(values: Float[np.ndarray, "row some"], columns: Int[np.ndarray, " some"]) -> np.ndarray:
    """A number for each value in its column, whose sum over a row stands for that row."""
    # Adding zero turns -0 into 0. The shifts and an odd multiplier for each column then scatter the bits.
    bits = np.where(np.isnan(values), np.inf, values + 0.0).astype(float).view(np.uint64)
    bits ^= bits >> 32
    bits *= np.random.default_rng(0).integers(2**63, size=columns.max() + 1, dtype=np.uint64)[columns] * 2 + 1
    return bits ^ (bits >> 29)


def _row_hashes(values: Float[np.ndarray, "row variable"]) -> UInt64[np.ndarray, " row"]:
    columns = np.arange(values.shape[1])
    hashes = np.zeros(len(values), np.uint64)
    for part in batches(len(columns), len(values), 500_000):
        hashes += _cell_hashes(values[:, part], columns[part]).sum(1, np.uint64)
    return hashes


def _tally(hashes: UInt64[np.ndarray, " row"], labels: Int[np.ndarray, " row"], studies: int) -> sparse.csr_array:
    """How often each study has each hash, hash x study."""
    kinds = pd.factorize(hashes)[0]
    return sparse.csr_array((np.ones(len(kinds), int), (kinds, labels)), (kinds.max() + 1, studies))


def _near_misses(data: Studies, hashes: UInt64[np.ndarray, " row"]) -> Int[np.ndarray, "study study"]:
    """The pairs of different rows that differ in only one value."""
    studies = len(data.names)
    pairs = np.zeros((studies, studies), int)
    if len(data.variables) > MOST_ITEMS:
        return pairs
    first = ~pd.MultiIndex.from_arrays([hashes, data.labels]).duplicated()
    equal = _tally(hashes[first], data.labels[first], studies)
    equal_pairs = (equal.T @ equal).toarray()
    for p in range(len(data.variables)):
        without = hashes[first] - _cell_hashes(data.values[first, p][:, None], np.array([p]))[:, 0]
        alike = _tally(without, data.labels[first], studies)
        pairs += (alike.T @ alike).toarray() - equal_pairs
    return pairs // (1 + np.eye(studies, dtype=int))  # a pair within one study was counted in both orders


def _is_isolated(data: Studies, row: int) -> bool:
    """Whether no other row is near, so that its equals are no chance. One answer to every item is a habit."""
    values = data.values[row]
    seen = ~np.isnan(values)
    distances = ((data.values != values) & seen).sum(1)
    nearest = distances[distances > 0].min(initial=seen.sum())
    return len(np.unique(values[seen])) > 2 and nearest >= max(LEAST_DISTANCE, seen.sum() / 2)


def _describe(data: Studies, rows: pd.DataFrame, s: int, t: int) -> Finding:
    """The finding about these rows, which have their `hash` and their `study`."""
    first = rows[rows["study"] == s].iloc[:1]
    twins = rows[(rows["study"] == t) & rows["hash"].isin(first["hash"])].index.difference(first.index)
    example = f"such as {data.row_name(first.index[0])!r} and {data.row_name(twins[0])!r}"
    if s == t:
        copies = len(rows) - rows["hash"].nunique()
        detail = f"it has {data.sizes[s] - copies:,} distinct rows and {copies:,} that repeat one of those, {example}"
        return Finding("Duplicated rows", detail, DUPLICATES_ADVICE, data.names[s])
    count = rows["hash"].nunique()
    detail = f"it and {data.names[t]!r} have {count:,} identical row{'s' * (count > 1)}, {example}"
    return Finding("The same samples in two studies", detail, SHARED_ADVICE, data.names[s])


def find_copies(data: Studies) -> list[Finding]:
    """Equal rows, where there are more than near misses allow for, or where no other row is near."""
    hashes = _row_hashes(data.values)
    rows = pd.DataFrame({"hash": hashes, "study": data.labels})
    rows = rows[rows.duplicated("hash", keep=False)]
    if rows.empty:
        return []
    tally = _tally(rows["hash"].to_numpy(), rows["study"].to_numpy(), len(data.names))
    present = (tally > 0).astype(int)
    equal = np.triu((present.T @ present).toarray(), 1) + np.diag((tally > 1).sum(0))
    near = _near_misses(data, hashes)
    beyond_chance = bdtrc(equal - 1, equal + near, EQUAL_BY_CHANCE) < FALSE_ALARM / len(data.names) ** 2
    rarest = rows["hash"].value_counts(ascending=True).index[:MOST_TESTED]
    isolated = [one for one in rarest if _is_isolated(data, int(np.argmax(hashes == one)))]

    findings = []
    for s, t in np.argwhere(equal):
        own = rows[rows["study"].isin([s, t])]
        is_copy = (
            own.duplicated("hash", keep=False) if s == t else own.groupby("hash")["study"].transform("nunique") > 1
        )
        if beyond_chance[s, t] or own["hash"][is_copy].isin(isolated).any():
            findings.append(_describe(data, own[is_copy], s, t))
    return findings


def find_repeated_identifier(data: Studies) -> list[Finding]:
    """Row names that came from a column, and that recur within a study."""
    column = data.rows.names[-1]
    if data.cluster is not None or column in (None, "row"):
        return []
    sizes = pd.DataFrame({"study": data.labels, "name": data.rows.get_level_values(-1)}).value_counts()
    if sizes.empty or sizes.max() == 1:
        return []
    each = f"{sizes.max()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
    detail = f"it names {len(sizes):,} people or samples with {each} rows each, so the rows are not independent"
    advice = f"Read the data with cluster={column!r}, or intervals will be too narrow and own factors may be false."
    return [Finding("Identifier that repeats", detail, advice, None, str(column))]
