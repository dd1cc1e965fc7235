"""Each study's values of each variable in order, from which several checks read their quantiles, piles and codes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.data.studies import Studies

#: So many rows show what kind of values a table holds.
FIRST_ROWS = 200


class Distributions(NamedTuple):
    """One study's variables.

    Attributes:
        ordered: Each variable's values from the least to the greatest, and then its gaps.
        counts: How many values each has.
        distinct: How many different values each has.
    """

    ordered: Float[np.ndarray, "variable row"]
    counts: Int[np.ndarray, " variable"]
    distinct: Int[np.ndarray, " variable"]

    def quantile(self, probability: float) -> Float[np.ndarray, " variable"]:
        """The nearest value to each variable's quantile. It is NaN if there is no value."""
        positions = np.rint(probability * (self.counts - 1).clip(0)).astype(int)
        return self.ordered[np.arange(len(positions)), positions].astype(float)

    def frequencies(self, p: int) -> tuple[Float[np.ndarray, " value"], Int[np.ndarray, " value"]]:
        """The different values of one variable, and how often each occurs."""
        return np.unique(self.ordered[p, : self.counts[p]], return_counts=True)


def distributions_of(data: Studies) -> list[Distributions]:
    """Those of each study."""
    found = []
    for s in range(len(data.names)):
        ordered = np.compress(data.labels == s, data.values.T, 1)
        ordered.sort(1)
        counts = (~np.isnan(ordered)).sum(1)
        found.append(Distributions(ordered, counts, (ordered[:, 1:] > ordered[:, :-1]).sum(1) + (counts > 0)))
    return found


def are_whole(values: Float[np.ndarray, "row variable"]) -> Bool[np.ndarray, " variable"]:
    """Whether each variable holds only whole numbers."""
    return ~(np.abs(values - np.rint(values)) > 0).any(0)


def as_counts(values: Float[np.ndarray, "row variable"]) -> Float[np.ndarray, "row variable"] | None:
    """The counts, if the values are counts or the logarithms of one more than them."""
    first = values[:FIRST_ROWS]
    if (first < 0).any():
        return None
    if are_whole(first).all():
        return values
    for log_of_base in (1, np.log(2), np.log(10)):
        with np.errstate(over="ignore", invalid="ignore"):
            counts = np.expm1(log_of_base * first[~np.isnan(first)].astype(float))
            if (np.abs(counts - np.rint(counts)) < 1e-6 * (1 + counts)).all():
                return np.expm1(log_of_base * values)
    return None
