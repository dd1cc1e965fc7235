"""What keeps a large table within memory. A model is fitted to all of its rows, but checks and tests read only some."""

import numpy as np
import pandas as pd
from jaxtyping import Int

#: A table with more values than this is large. The checks make several copies, and each of these takes 160 MB.
MOST_VALUES = 20_000_000
#: No study is cut to fewer rows than this, which give a correlation a standard error under 0.05.
LEAST_ROWS = 500


def is_large(rows: int, variables: int) -> bool:
    """Whether a table of this shape is large."""
    return rows * variables > MOST_VALUES


def at_most(labels: Int[np.ndarray, " row"], most: int) -> slice | Int[np.ndarray, " some"]:
    """All rows, or so many random ones of each study."""
    if np.bincount(labels).max(initial=0) <= most:
        return slice(None)
    order = np.random.default_rng(0).permutation(len(labels))
    return np.sort(order[pd.Series(order).groupby(labels[order]).cumcount() < most])


def rows_to_read(labels: Int[np.ndarray, " row"], variables: int) -> slice | Int[np.ndarray, " some"]:
    """All rows, unless the table is large. Then each study gets an equal share of `MOST_VALUES`."""
    if not is_large(len(labels), variables):
        return slice(None)
    return at_most(labels, max(LEAST_ROWS, MOST_VALUES // variables // (labels.max() + 1)))
