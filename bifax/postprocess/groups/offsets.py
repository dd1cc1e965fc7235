"""Divide the studies' means into the variables' intercepts, the factors' means, and offsets that are mostly zero.

Study s's means are intercepts + loadings x its factor means + offsets. Least squares on the anchors finds the first
two, with each mean weighted by the precision of its noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifax.numerics.arrays import TINY
from bifax.numerics.moments import compress
from bifax.postprocess.groups.cells import StudyCells
from bifax.postprocess.groups.scoring import Scored
from bifax.postprocess.groups.search import Contrast, contrast

#: A factor's mean has a normal prior with this deviation. It matters only where no anchor measures the factor.
PRIOR_DEVIATION = 10.0
#: The alternation ends when no factor mean moves by more than this.
TOLERANCE = 1e-5
MOST_ROUNDS = 500


class Means(NamedTuple):
    """The studies' means on the latent scale.

    Attributes:
        values: The means.
        information: The precision that the noise alone would give each.
        roots: For each study, a root of the covariance of its means, as its clusters show it.
        dof: The degrees of freedom of that.
    """

    values: Float[np.ndarray, "study variable"]
    information: Float[np.ndarray, "study variable"]
    roots: list[Float[np.ndarray, "_row variable"]]
    dof: Float[np.ndarray, "study 1"]


def error_of_means(
    cells: StudyCells, scored: Scored, loadings: Float[np.ndarray, "variable factor"], inflation: float
) -> tuple[Float[np.ndarray, " variable"], Float[np.ndarray, "_row variable"]]:
    """The `information` and the root of one study. `inflation` multiplies its variances."""
    total = cells.weights.sum()
    precision = scored.precision[cells.kinds]
    mean_precision = cells.weights @ precision / total

    # A row's influence on the means. With complete Gaussian rows, it is the row itself.
    signal = scored.scores @ loadings.T
    influence = signal + (cells.values - signal) * precision / (mean_precision + TINY)
    influence -= cells.weights @ influence / total
    root = compress(cells.by_cluster(influence)) * np.sqrt(inflation) / total
    return mean_precision * total**2 / (cells.weights**2).sum() / inflation, root


class Division(NamedTuple):
    """The least squares fit of some anchors.

    Attributes:
        factor_means: Their average over the studies is near zero.
        intercepts: The variables' intercepts.
        weights: The information of the anchors, and zero for the other cells.
        spread: The inverse of the information about each study's factor means.
        filters: What turns a study's means, less the intercepts, into its factor means.
    """

    factor_means: Float[np.ndarray, "study factor"]
    intercepts: Float[np.ndarray, " variable"]
    weights: Float[np.ndarray, "study variable"]
    spread: Float[np.ndarray, "study factor factor"]
    filters: Float[np.ndarray, "study factor variable"]


def _filters(loadings: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weighted = loadings.T * weights[:, None]
    spread = np.linalg.inv(weighted @ loadings + np.eye(loadings.shape[1]) / PRIOR_DEVIATION**2)
    return spread, spread @ weighted


def divide(
    means: Means, loadings: Float[np.ndarray, "variable factor"], anchors: Bool[np.ndarray, "study variable"]
) -> Division:
    """Alternate between the intercepts and the factor means."""
    weights = means.information * anchors
    shares = weights / (weights.sum(0) + TINY)
    spread, filters = _filters(loadings, weights)
    factor_means = np.zeros((len(weights), loadings.shape[1]))
    for _ in range(MOST_ROUNDS):
        intercepts = (shares * (means.values - factor_means @ loadings.T)).sum(0)
        before = factor_means
        factor_means = (filters @ (means.values - intercepts)[..., None])[..., 0]
        if np.abs(factor_means - before).max() < TOLERANCE:
            break
    return Division(factor_means, intercepts, weights, spread, filters)


def offsets(
    means: Means,
    loadings: Float[np.ndarray, "variable factor"],
    draws: Float[np.ndarray, "draw variable factor"],
    anchors: Bool[np.ndarray, "study variable"],
) -> Contrast:
    """Each cell's intercept, given the factor means that the study's other anchors show, beside the other studies'."""
    division = divide(means, loadings, anchors)
    filters = division.filters
    left = (1 - (loadings.T * filters).sum(1)).clip(1e-9)  # one less the leverage
    residuals = means.values - division.intercepts - division.factor_means @ loadings.T
    estimates = division.intercepts + residuals / left

    pairs = zip(means.roots, filters, strict=True)
    observed = np.stack([((root - root @ own.T @ loadings.T) ** 2).sum(0) for root, own in pairs]) / left**2
    doubt = ((loadings @ division.spread) * loadings).sum(2)
    modelled = 1 / (means.information + TINY) + doubt / left
    variances = np.maximum(observed, modelled) * (means.information > 0)

    # Wrong loadings would leave a part of the factor means in the residuals.
    errors = division.factor_means @ (draws - loadings).mT
    errors = (errors - np.einsum("skp,dsp->dsk", filters, errors, optimize=True) @ loadings.T) / left
    return contrast(estimates, variances, (means.information > 0) / modelled, means.dof, anchors, errors)


def differences_from(
    reference: int,
    means: Means,
    loadings: Float[np.ndarray, "variable factor"],
    draws: Float[np.ndarray, "draw variable factor"],
    anchors: Bool[np.ndarray, "study variable"],
) -> Float[np.ndarray, "3 study factor"]:
    """Each study's factor means less the reference's, with their variances and the degrees of freedom of those."""
    division = divide(means, loadings, anchors)
    sampling = np.stack([((root @ own.T) ** 2).sum(0) for root, own in zip(means.roots, division.filters, strict=True)])
    variances = sampling + (division.spread**2).sum(2) / PRIOR_DEVIATION**2
    centred = (means.values - division.intercepts)[..., None]
    drawn = np.stack([(_filters(draw, division.weights)[1] @ centred)[..., 0] for draw in draws])

    total = variances + variances[reference] + (drawn - drawn[:, reference, None]).var(0)
    roughness = sampling**2 / means.dof
    dof = total**2 / (roughness + roughness[reference] + TINY)
    total[reference] = 0
    return np.stack([division.factor_means - division.factor_means[reference], total, dof.clip(1, 1e6)])
