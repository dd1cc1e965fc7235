"""What the rows' totals show: sequencing depth, which moves all counts together, and parts that add up to a whole."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.depth import LONGEST_SCALE, row_totals
from bifax.data.findings import Finding
from bifax.data.merging.distributions import FIRST_ROWS, as_counts
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.quality.kinds import COMPOSITION, COMPOSITION_ADVICE
from bifax.data.size_rules import MANY_VARIABLES
from bifax.data.studies import Studies
from bifax.numerics.arrays import TINY

#: Depth matters if a deep row, at the 90th percentile, has so many times the counts of a shallow one, at the 10th.
DEPTH_RATIO = 2
#: A table of counts has some that are under this. Intensities, which may be whole numbers too, do not.
SMALL_COUNT = 100
#: A total is fixed if it varies by under this share of what independent parts would give. The rest is rounding.
FIXED = 0.05
DEPTH_ADVICE = (
    "Give the raw counts their depth with data.with_depth() or --depth, which normalises them, or name it with "
    "exposure= and fit bifax.likelihoods.Counts(). Logarithms alone leave depth in every factor."
)


def _totals(values: Float[np.ndarray, "row variable"]) -> pd.Series:
    """Each row's total. A row with nothing in it has none."""
    totals = pd.Series(row_totals(values))
    return totals.where(totals > 0)


def _move_together(counts: Float[np.ndarray, "row variable"], labels: np.ndarray) -> bool:
    """Whether nine pairs in ten correlate beyond chance. Separate factors would leave many pairs unrelated."""
    logs = pd.DataFrame(np.log1p(counts.clip(0)))
    centred = (logs - logs.groupby(labels).transform("mean")).fillna(0).to_numpy()
    unit = centred / (np.linalg.norm(centred, axis=0) + TINY)
    correlations = (unit.T @ unit)[np.triu_indices(unit.shape[1], 1)]
    return bool(np.quantile(correlations, 0.1) > 1 / np.sqrt(len(unit)))


def _find_depth(values: Float[np.ndarray, "row variable"], labels: np.ndarray, where: str) -> list[Finding]:
    counts = as_counts(values) if values.shape[1] >= CHANCE_TIES else None
    if counts is None or np.nanmax(counts) <= LONGEST_SCALE or not (counts[counts > 0] < SMALL_COUNT).any():
        return []
    totals = _totals(counts)
    shallow, deep = (totals / totals.groupby(labels).transform("median")).quantile([0.1, 0.9])
    # No factor that is not depth would double the total of hundreds of variables.
    if deep < DEPTH_RATIO * shallow or not (counts.shape[1] > MANY_VARIABLES or _move_together(counts, labels)):
        return []
    span = f"{totals.min():,.0f} to {totals.max():,.0f}"
    detail = f"the rows' total counts{where} run from {span}, and move all variables together"
    return [Finding("Sequencing depth", detail, DEPTH_ADVICE)]


def _find_composition(values: Float[np.ndarray, "row variable"], labels: np.ndarray, where: str) -> list[Finding]:
    totals = _totals(values)
    first = values[:FIRST_ROWS]
    if values.shape[1] < 3 or totals.count() < CHANCE_TIES or (first < 0).any():
        return []
    spread = (totals - totals.groupby(labels).transform("mean")).std()
    if not spread < FIXED * np.sqrt(pd.DataFrame(first).groupby(labels[:FIRST_ROWS]).var().mean().sum()):
        return []
    return [Finding(COMPOSITION, f"every row sums to {totals.median():.3g}{where}", COMPOSITION_ADVICE)]


def find_causes_in_totals(data: Studies) -> list[Finding]:
    """Each view is looked at by itself."""
    parts: dict[str, np.ndarray | slice]
    parts = {f" in view {view!r}": np.isin(data.variables, names) for view, names in data.views.items()}
    has_depth = data.depth is not None or data.depth_use is not None or data.exposure is not None
    findings = []
    for where, columns in (parts or {"": slice(None)}).items():
        values = data.values[:, columns]
        findings += _find_composition(values, data.labels, where)
        findings += [] if has_depth else _find_depth(values, data.labels, where)
    return findings
