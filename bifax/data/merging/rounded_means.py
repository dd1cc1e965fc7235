"""Scores that are the mean of some items, rounded to a whole number."""

import numpy as np
from jaxtyping import Float, Int

from bifax.data.findings import Finding
from bifax.data.merging.distributions import are_whole
from bifax.data.merging.reversals import MOST_ITEMS
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.quality.kinds import DERIVED
from bifax.data.studies import Studies
from bifax.errors import listing

#: Rounding moves a value by at most a half, so it leaves at most this variance.
MOST_LEFT = 1 / 4
#: So many rows rule out nearly every set of items, before all are read.
FIRST_ROWS = 100
ADVICE = "Leave it out, or it will lead the factor of those variables."


def _is_rounded_mean(score: Float[np.ndarray, " row"], items: Float[np.ndarray, "row item"]) -> bool:
    """Whether each mean of the items goes with one score, which is its nearest, and the items often disagree."""
    complete = ~np.isnan(score + items.sum(1))
    score, items = score[complete], items[complete]
    means = items.mean(1)
    if (np.abs(score - means) > 1 / 2).any() or (items != score[:, None]).sum(0).min() < CHANCE_TIES:
        return False
    return len(np.unique(means)) == len(np.unique(np.c_[means, score], axis=0))


def _items_of(values: Float[np.ndarray, "row variable"], p: int, order: Int[np.ndarray, " other"]) -> list[int]:
    """The first few of these variables, if variable p is their rounded mean."""
    first = values[:FIRST_ROWS]
    means = np.cumsum(first[:, order], 1) / np.arange(1, len(order) + 1)
    for last in np.flatnonzero(~(np.abs(means - first[:, [p]]) > 1 / 2).any(0) & ~np.isnan(means).all(0)):
        if last and _is_rounded_mean(values[:, p], values[:, order[: last + 1]]):
            return sorted(order[: last + 1])
    return []


def find_rounded_means(data: Studies) -> list[Finding]:
    """A score's items have the largest coefficients in its regression on all other variables."""
    values = data.values
    if not 2 < len(data.variables) <= min(MOST_ITEMS, len(values) - CHANCE_TIES):
        return []
    whole = are_whole(values)
    if not whole.any():
        return []
    complete = values[~np.isnan(values).any(1)]
    if len(complete) < len(values) / 2:
        complete = np.where(np.isnan(values), np.nanmean(values, 0), values)
    precision = np.linalg.pinv(np.cov(complete.T), hermitian=True)
    findings = []
    for p in np.flatnonzero(whole & (np.diag(precision) > 1 / MOST_LEFT)).tolist():
        order = np.argsort(precision[p])
        items = _items_of(values, p, order[order != p])
        if items:
            detail = f"it is the rounded mean of {listing([data.variables[q] for q in items], 12)}"
            findings.append(Finding(DERIVED, detail, ADVICE, None, data.variables[p]))
    return findings
