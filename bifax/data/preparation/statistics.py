"""The arrays that every likelihood and kernel works from. Studies are padded with zeros to one shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifax.numerics.arrays import Tensor, aligned_zeros
from bifax.numerics.moments import compress

#: `trim` acts if it saves this many numbers for each study, and a tenth of all.
LEAST_TRIM = 10_000
#: Each trimmed study has its own compiled code. Heights are rounded up, so that folds of equal size share it.
MOST_TRIMMED_STUDIES = 12
TRIM_ROWS = 12


class LooseRows(NamedTuple):
    """The rows that do not fit in a root because they bear on the study's mean.

    The first is the mean of the complete rows, with weight sqrt(their number). The incomplete rows
    follow with weight 1, then padding with weight 0. So weight * (value - mean) is an ordinary row.
    """

    values: Float[Tensor, "study loose variable"]
    weights: Float[Tensor, "study loose"]
    missing: Bool[Tensor, "study loose variable"]


class Design(NamedTuple):
    """The covariates that go with each row of the root and each loose row."""

    root: Float[Tensor, "study row covariate"]
    loose: Float[Tensor, "study loose covariate"]


class Statistics(NamedTuple):
    """Sufficient statistics of centred, standardised studies.

    Attributes:
        root: R_s, with R_s'R_s the centred cross-product of the complete rows.
        squares: The sum of squares of each column of `root`.
        explicit: 1 for the rows of `root` that are not padding.
        dof: The degrees of freedom behind `root`: complete rows less one.
        measured: 1 where the study measured the variable.
        surplus: `dof` less the explicit rows: rows that are exactly zero. None if there are none.
        loose: Present when values are missing, or when the model fits its own means.
        design: Present when the model fits its own covariate effects.
        trimmed: Each study's `root` without most of its padding. Present only after `trim`.
    """

    root: Float[Tensor, "study row variable"]
    squares: Float[Tensor, "study variable"]
    explicit: Float[Tensor, "study row"]
    dof: Float[Tensor, " study"]
    measured: Float[Tensor, "study variable"]
    surplus: Float[Tensor, " study"] | None = None
    loose: LooseRows | None = None
    design: Design | None = None
    trimmed: tuple[Float[Tensor, "_row variable"], ...] | None = None


def pad(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays that differ in their first dimension."""
    padded = aligned_zeros((len(blocks), max(1, *map(len, blocks)), *blocks[0].shape[1:]), blocks[0].dtype)
    for target, block in zip(padded, blocks, strict=True):
        target[: len(block)] = block
    return padded


def from_roots(
    roots: Sequence[np.ndarray], dof: Sequence[float], measured: np.ndarray, factor: np.ndarray | float = 1.0
) -> Statistics:
    """Pad one root per study into `Statistics`, with each variable times its `factor`."""
    explicit = pad([np.ones(len(root)) for root in roots])
    scaled = (root * factor for root in roots)
    squares = np.stack([np.einsum("rp,rp->p", root, root) for root in scaled])
    padded = pad(roots)
    padded *= factor
    stats = Statistics(padded, squares, explicit, np.array(dof, float), measured * 1.0)
    surplus = stats.dof - explicit.sum(1)
    return stats._replace(surplus=surplus) if surplus.any() else stats


def pool_studies(stats: Statistics) -> Statistics:
    """Merge the studies into one, for models that give them one covariance. Gaps keep them apart."""
    if stats.loose is not None or not stats.measured.all():
        return stats
    return from_roots([compress(stats.root[stats.explicit > 0])], [stats.dof.sum()], stats.measured[:1])


def trim(stats: Statistics) -> Statistics:
    """Spare a CPU the products with padding, where studies differ much in size. `root` must not change afterwards."""
    studies, rows, variables = stats.root.shape
    heights = np.minimum(np.ceil(stats.explicit.sum(1).clip(1) / TRIM_ROWS).astype(int) * TRIM_ROWS, rows)
    saved = (rows - heights).mean()
    if stats.loose is not None or studies > MOST_TRIMMED_STUDIES or saved < max(rows / 10, LEAST_TRIM / variables):
        return stats
    return stats._replace(trimmed=tuple(root[:height] for root, height in zip(stats.root, heights, strict=True)))


def filled_rows(stats: Statistics) -> list[Float[np.ndarray, "row variable"]]:
    """Each study's rows with the mean in place of missing values. Good enough for sizes and starts."""
    rows = [root[: int(explicit.sum())] for root, explicit in zip(stats.root, stats.explicit, strict=True)]
    if stats.loose is None:
        return rows
    loose = zip(rows, stats.loose.values, stats.loose.weights, strict=True)
    return [compress(np.vstack([root, (values * weights[:, None])[weights > 0]])) for root, values, weights in loose]


def total_dof(stats: Statistics) -> Float[Tensor, " study"]:
    """The rows of each study, less one for its mean."""
    if stats.loose is None:
        return stats.dof
    return stats.dof + (stats.loose.weights > 0).sum(1) - 1
