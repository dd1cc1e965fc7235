"""Score one study on the shared loadings, with that study's own covariance of the factors and its own noise.

A study in which the factors vary more, or whose variables are noisier, then does not seem to differ in its loadings.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifax.numerics.arrays import TINY
from bifax.postprocess.groups.cells import StudyCells

#: EM ends when no variance changes by more than this share, which is far below its sampling error.
TOLERANCE = 0.01
MOST_ROUNDS = 15
#: The fit's own values count for this many rows, which keeps a small study's variances positive.
PRIOR_ROWS = 5


class Scored(NamedTuple):
    """A study's scores.

    Attributes:
        scores: The posterior means.
        spread: The posterior covariance in each kind of row.
        precision: That of each cell's noise and blur.
        used: The same, but zero for the variables that were left out of the scores.
    """

    scores: Float[np.ndarray, "row factor"]
    spread: Float[np.ndarray, "kind factor factor"]
    precision: Float[np.ndarray, "kind variable"]
    used: Float[np.ndarray, "kind variable"]

    def products(
        self, first: Float[np.ndarray, "variable factor"], second: Float[np.ndarray, "variable factor"]
    ) -> Float[np.ndarray, "kind variable"]:
        """The posterior covariance of each variable's two combinations of the scores."""
        return self.spread.reshape(len(self.spread), -1) @ _outer(first, second).T


def _outer(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "variable factor*factor"]:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _score(
    cells: StudyCells, loadings: np.ndarray, covariance: np.ndarray, noise: np.ndarray, anchors: np.ndarray
) -> Scored:
    precision = 1 / (noise + cells.blur)
    used = precision * anchors
    information = (used @ _outer(loadings, loadings)).reshape(len(used), *covariance.shape)
    spread = np.linalg.inv(information + np.linalg.inv(covariance))
    if len(spread) == 1:
        scores = cells.values @ (used.T * loadings @ spread[0])
    else:
        scores = np.einsum("rk,rkl->rl", cells.values * used[cells.kinds] @ loadings, spread[cells.kinds])
    return Scored(scores, spread, precision, used)


def score_study(
    cells: StudyCells,
    loadings: Float[np.ndarray, "variable factor"],
    fitted_covariance: Float[np.ndarray, "factor factor"],
    anchors: Bool[np.ndarray, " variable"],
) -> Scored:
    """The scores from the `anchors`, after EM for the covariance of the factors and for the noise."""
    covariance = fitted_covariance
    noise = cells.rest
    totals = np.bincount(cells.kinds, cells.weights)
    for _ in range(MOST_ROUNDS):
        scored = _score(cells, loadings, covariance, noise, anchors)
        gram = (scored.scores.T * cells.weights) @ scored.scores + np.tensordot(totals, scored.spread, 1)
        new_covariance = (gram + PRIOR_ROWS * fitted_covariance) / (totals.sum() + PRIOR_ROWS)

        # At the best noise, the squared slopes of the likelihood are as large as its curvature (MacKay, 1992).
        slopes = (cells.values - scored.scores @ loadings.T) * scored.precision[cells.kinds]
        doubt = scored.products(loadings, loadings) * scored.precision
        curvature = totals @ (scored.precision * np.where(anchors, 1 - doubt, 1 + doubt))
        ratio = (cells.weights @ slopes**2 + PRIOR_ROWS * cells.rest / noise**2) / (curvature + PRIOR_ROWS / noise)

        change = np.r_[ratio, np.diag(new_covariance) / (np.diag(covariance) + TINY)]
        covariance = new_covariance
        noise = noise * ratio
        if np.abs(change - 1).max() < TOLERANCE:
            break
    return _score(cells, loadings, covariance, noise, anchors)
