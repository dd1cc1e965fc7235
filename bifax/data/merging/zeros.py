"""Zeros that stand for "not measured", and are not the low end of their variable."""

import numpy as np
from jaxtyping import Float

from bifax.data.findings import Finding
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.studies import Studies

#: The lowest quarter of the way from the least value to the median holds a quarter of those values if a limit cut
#: them off, and a thirtieth if they are normal. With under this share they thin out by themselves.
TAPERED = 0.125
#: Values are skewed if their 90th percentile is so many times as far from the median as their 10th.
SKEWED = 1.5
#: A gap that is so many times as wide as the values is no part of their scale, whether they thin out or not.
PLAIN_GAP = 3
ADVICE = (
    "If 0 means that nothing was measured, read the data with missing=0, or missing={variable: 0}, and then take any "
    "logarithms with bifax.log_transform. As values, such zeros hide the factors."
)


def _stands_apart(positive: Float[np.ndarray, " row"]) -> bool:
    """Whether the gap above zero is wider than most of the values, which thin out before it and are not cut off.

    Skewed values are judged by their logarithms.
    """
    if len(np.unique(positive)) < CHANCE_TIES:
        return False
    ends = np.quantile(positive, [0, 0.1, 0.5, 0.9])
    if ends[3] - ends[2] > SKEWED * (ends[2] - ends[1]):
        positive, ends = np.log1p(positive), np.log1p(ends)
    least, low, median, high = ends
    lower = positive[positive < median]
    if not len(lower) or least < high - low:
        return False
    return bool(least > PLAIN_GAP * (high - low) or (lower < least + (median - least) / 4).mean() < TAPERED)


def find_false_zeros(data: Studies) -> list[Finding]:
    """If most variables with zeros show it, it holds for all of those."""
    values = data.values
    columns = np.flatnonzero(np.fmin.reduce(values) == 0)
    if not len(columns) or data.depth_use is not None:
        return []
    apart = np.array([_stands_apart(column[column > 0]) for column in (values[:, p] for p in columns)])
    if apart.mean() <= 1 / 2:
        columns = columns[apart]
    least = np.min(values[:, columns], 0, where=values[:, columns] > 0, initial=np.inf)
    zeros = (values[:, columns] == 0).sum(0)
    kind = "Zeros that may mean not measured"
    return [
        Finding(kind, f"0 in {count:,} of its rows, and the next value is {low:,.6g}", ADVICE, None, data.variables[p])
        for p, count, low in zip(columns, zeros, least, strict=True)
    ]
