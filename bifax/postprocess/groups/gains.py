"""Each variable's slope, in each study, on its prediction from the other variables.

The prediction leaves the variable out, so its noise cannot raise the slope. Misfit that all studies share moves all
their slopes alike, and so cancels when they are compared.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifax.numerics.arrays import TINY
from bifax.postprocess.groups.cells import StudyCells
from bifax.postprocess.groups.scoring import PRIOR_ROWS, Scored


class Slopes(NamedTuple):
    """The slopes, their variances, and the information that the model expects of each."""

    estimates: Float[np.ndarray, "*study variable"]
    variances: Float[np.ndarray, "*study variable"]
    information: Float[np.ndarray, "*study variable"]


class LeftOut(NamedTuple):
    """Each cell's error of prediction from the rest of its row, and the precision of that prediction."""

    errors: Float[np.ndarray, "row variable"]
    precision: Float[np.ndarray, "row variable"]


def _leave_out(cells: StudyCells, scored: Scored, loadings: Float[np.ndarray, "variable factor"]) -> LeftOut:
    doubt = scored.products(loadings, loadings)
    left = 1 - scored.used * doubt  # one less the leverage
    precision = scored.precision / (1 + scored.precision * doubt / left)
    return LeftOut((cells.values - scored.scores @ loadings.T) / left[cells.kinds], precision[cells.kinds])


def rough_loadings(
    cells: StudyCells, scored: Scored, loadings: Float[np.ndarray, "variable factor"]
) -> Float[np.ndarray, "variable factor"]:
    """A study's own loadings, by one step of regression from the common ones."""
    errors, precision = _leave_out(cells, scored, loadings)
    pull = cells.weights[:, None] * precision * errors

    # The scores without a variable are those with it, less its error times its filter.
    own_parts = np.zeros(scored.used.shape)
    np.add.at(own_parts, cells.kinds, pull * errors)
    filters = np.einsum("pkl,pl->pk", np.tensordot((own_parts * scored.used).T, scored.spread, 1), loadings)
    gram = (scored.scores.T * cells.weights) @ scored.scores + PRIOR_ROWS * np.eye(loadings.shape[1])
    mean_precision = cells.weights @ precision / cells.weights.sum() + TINY
    return loadings + (pull.T @ scored.scores - filters) @ np.linalg.inv(gram) / mean_precision[:, None]


def choose_directions(
    loadings: Float[np.ndarray, "variable factor"],
    by_study: Float[np.ndarray, "study variable factor"],
    sizes: Float[np.ndarray, "study variable"],
) -> tuple[Float[np.ndarray, "variable factor"], Bool[np.ndarray, " variable"]]:
    """The mixture of the factors on which each variable is regressed, and whether it was searched for.

    That is the variable's loadings, unless the studies' own mostly cancel, as when one of two reversed it. The common
    loadings then point nowhere, and the leading axis of the studies' takes their place.
    """
    axes = np.linalg.eigh(np.einsum("sp,spk,spl->pkl", sizes, by_study, by_study, optimize=True))[1][..., -1]
    lengths = sizes * (by_study * axes).sum(2)
    cancels = np.abs(lengths.sum(0)) < np.abs(lengths).sum(0) / 2
    return np.where(cancels[:, None], axes, loadings), cancels


def study_slopes(
    cells: StudyCells,
    scored: Scored,
    loadings: Float[np.ndarray, "variable factor"],
    directions: Float[np.ndarray, "variable factor"],
) -> Slopes:
    """The slopes in one study. A variance is the larger of the model's and that which the clusters show."""
    errors, precision = _leave_out(cells, scored, loadings)
    own_share = (scored.products(directions, loadings) * scored.used)[cells.kinds]
    predictor = scored.scores @ directions.T - own_share * errors
    weighted = precision * predictor

    information = cells.weights @ (weighted * predictor)
    total = information + TINY
    estimates = cells.weights @ (weighted * cells.values) / total
    observed = (cells.by_cluster(weighted * (cells.values - estimates * predictor)) ** 2).sum(0)
    modelled = cells.weights**2 @ (weighted * predictor)
    return Slopes(estimates, np.maximum(observed, modelled) / total**2, information)
