"""Find the cells that differ, with no anchors from the user: set the worst aside, test again, and repeat.

A *cell* is one variable in one study, and an *anchor* is a cell that is still taken to behave as usual.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import fdtrc

from bifax.numerics.arrays import TINY

#: A round sets aside one cell, or this share of those set aside so far. Where hundreds differ, that keeps it short.
BATCH_SHARE = 0.2
#: Once this share of the cells has been set aside, the anchors are no majority, and the search has nothing to stand on.
MOST_DIFFERING = 0.5


class Contrast(NamedTuple):
    """Each cell beside the same variable's anchors in the other studies.

    Attributes:
        own: The cell's estimate.
        others: The weighted mean of the others'.
        squared_z: Their squared difference over its variance.
        dof: The degrees of freedom of that variance.
        searched: In how many directions the largest difference was looked for.
    """

    own: Float[np.ndarray, "study variable"]
    others: Float[np.ndarray, "study variable"]
    squared_z: Float[np.ndarray, "study variable"]
    dof: Float[np.ndarray, "study variable"]
    searched: Float[np.ndarray, " variable"] | float = 1.0

    @property
    def p_values(self) -> Float[np.ndarray, "study variable"]:
        """The chance of so large a difference."""
        return fdtrc(self.searched, self.dof, self.squared_z / self.searched)


def of_the_others(
    values: Float[np.ndarray, "*draw study variable"], anchors: Bool[np.ndarray, "study variable"]
) -> Float[np.ndarray, "*draw study variable"]:
    """For each cell, the sum over the other studies' anchors. A variable's only anchor gets that over all others."""
    anchored = values * anchors
    is_alone = anchors & (anchors.sum(0) == 1)
    every_other = values.sum(-2, keepdims=True) - values
    return np.where(is_alone, every_other, anchored.sum(-2, keepdims=True) - anchored)


def contrast(
    estimates: Float[np.ndarray, "study variable"],
    variances: Float[np.ndarray, "study variable"],
    information: Float[np.ndarray, "study variable"],
    dof: Float[np.ndarray, "study 1"],
    anchors: Bool[np.ndarray, "study variable"],
    errors: Float[np.ndarray, "draw study variable"] | None = None,
) -> Contrast:
    """Welch's test of each cell against the others, which count by their `information`.

    `errors` are draws of any further error of the estimates, which may be common to the studies.
    """
    total = of_the_others(information, anchors) + TINY
    others = of_the_others(information * estimates, anchors) / total
    terms = information**2 * variances
    others_variance = of_the_others(terms, anchors).clip(0) / total**2
    variance = variances + others_variance + TINY
    if errors is not None:
        variance = variance + (errors - of_the_others(information * errors, anchors) / total).var(0)

    roughness = variances**2 / dof + of_the_others(terms**2 / dof, anchors).clip(0) / total**4
    is_testable = (information > 0) & ((information > 0).sum(0) > 1)
    squared_z = np.where(is_testable, (estimates - others) ** 2 / variance, 0.0)
    return Contrast(estimates, others, squared_z, np.clip(variance**2 / (roughness + TINY**2), 1, 1e6))


def search(
    test: Callable[[Bool[np.ndarray, "study variable"]], Contrast],
    anchors: Bool[np.ndarray, "study variable"],
    cut: float,
) -> Bool[np.ndarray, "study variable"]:
    """The anchors that are left once none has a p-value under `cut`. `test` tests all cells, given anchors."""
    anchors = anchors.copy()
    cells = int(anchors.sum())
    set_aside = 0
    while set_aside < MOST_DIFFERING * cells:
        found = test(anchors)
        sizes = found.squared_z * (anchors & (anchors.sum(0) > 1) & (found.p_values < cut))

        # A cell that differs makes the same variable seem to differ in the other studies, so only the worst goes.
        studies = sizes.argmax(0)
        largest = sizes.max(0)
        variables = np.argsort(-largest)[: max(1, math.ceil(BATCH_SHARE * set_aside))]
        variables = variables[largest[variables] > 0]
        if not len(variables):
            break
        anchors[studies[variables], variables] = False
        set_aside += len(variables)
    return anchors
