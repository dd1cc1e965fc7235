"""The latent values behind random records, such as counts, in a variational fit.

A row's latent values and its scores are jointly normal: the factor model's prior, times a *site* exp(b z - h z^2 / 2)
for each record. The best normal has that form, and natural gradient steps find the sites, as in conjugate-computation
variational inference.

Independent latent values would be cheaper, but would shrink the loadings where counts are low.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.records import Records
from bifax.data.preparation.statistics import pad
from bifax.inference.steps.scores import ScoreMoments
from bifax.likelihoods import generic
from bifax.likelihoods.base import Likelihood
from bifax.numerics.arrays import Tensor
from bifax.numerics.linalg import inverse_root

#: Gauss-Hermite points for a record's expected log density. They are within 1% for a Poisson whose log rate has a
#: standard deviation of 1.5.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
#: The variance about the rough latent values at which the first sites are made.
FIRST_VARIANCE = 0.01
#: A site's precision grows with the variance that it then lessens, so each update goes only this share of the way.
DAMPING = 0.5


class LatentField(NamedTuple):
    """The sites' terms b and h, and the covariates' effects on the standardised latent values."""

    linear: Float[Tensor, "study row variable"]
    precision: Float[Tensor, "study row variable"]
    effects: Float[Tensor, "covariate variable"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedRecords:
    """Each study's records, padded to one height.

    Attributes:
        records: The records, with a valid one in each gap and in the padding.
        seen: False there.
        unknown: The cells whose latent value is not simply their record.
        rough: Rough latent values, less their studies' rough means. They are exact in the other cells.
        offset, slope: The likelihood is given offset + slope x the latent value.
        design: The covariates, centred in each study.
        projection: What gives their least-squares effects.
        groups: Each likelihood that is random, with its variables.
    """

    records: Float[Tensor, "study row variable"]
    seen: Bool[Tensor, "study row variable"]
    unknown: Bool[Tensor, "study row variable"]
    rough: Float[Tensor, "study row variable"]
    offset: Float[Tensor, "study row variable"]
    slope: Float[Tensor, " variable"]
    design: Float[Tensor, "study row covariate"]
    projection: Float[Tensor, "study row covariate"]
    groups: tuple[tuple[Likelihood, tuple[int, ...]], ...] = field(metadata={"static": True})

    def expected_densities(self, means: Array, variances: Array) -> Float[Array, "study row variable"]:
        """The expected log density of each random record that was seen."""
        found = jnp.zeros_like(means)
        nodes, weights = (part.astype(means.dtype)[:, None, None, None] for part in (NODES, WEIGHTS / WEIGHTS.sum()))
        for likelihood, columns in self.groups:
            at = np.array(columns)
            points = means[..., at] + jnp.sqrt(jnp.where(self.unknown, variances, 1)[..., at]) * nodes
            latent = self.offset[..., at] + self.slope[at] * points
            densities = generic.log_prob(likelihood.distribution, self.records[..., at], latent)
            found = found.at[..., at].set((weights * densities).sum(0))
        return jnp.where(self.seen, found, 0)


def arrange_latent(data: Prepared, records: Records) -> PaddedRecords:
    """The records, as a variational fit reads them."""

    def padded(values: np.ndarray) -> np.ndarray:
        return pad([values[records.labels == s] for s in range(len(data.names))])

    seen = padded(~np.isnan(records.values)) > 0
    is_latent = np.isin(np.arange(len(records.scales)), records.latent)
    is_real = padded(np.ones((len(records.labels), 1))) * data.stats.measured[:, None] > 0
    unknown = is_real & (is_latent | ~seen)
    uses_exposure = np.array([margin.likelihood.uses_exposure for margin in records.margins])
    centres = records.centres[records.labels]
    offset = records.origin + records.scales * centres + np.log(records.exposure)[:, None] * uses_exposure
    weighted = records.design * records.weights[:, None]
    return PaddedRecords(
        records=np.where(seen, padded(records.values), np.nanmax(records.values, 0)),
        seen=seen,
        unknown=unknown,
        rough=padded(records.start - centres) * is_real,
        offset=padded(offset),
        slope=records.scales,
        design=padded(records.design),
        projection=padded(weighted @ np.linalg.inv(weighted.T @ records.design)),
        groups=tuple(
            (one.likelihood, tuple(one.columns.tolist())) for one in records.groups if one.likelihood.is_latent
        ),
    )


def _sites_at(records: PaddedRecords, means: Array, variances: Array) -> tuple[Array, Array, Array]:
    """The expected log densities under these normals, and the terms b and h of sites with the same slopes there."""
    densities, pull_back = jax.vjp(records.expected_densities, means, variances)
    slope, by_variance = pull_back(jnp.ones_like(means))
    precision = jnp.maximum(-2 * by_variance, 0)
    # The latent values are standardised, so a step longer than about 1 has trusted the curvature too far.
    slope = slope.clip(-1 / variances - precision, 1 / variances + precision)
    return densities, slope + precision * means, precision


def first_latent(records: PaddedRecords, effects: Float[Tensor, "covariate variable"]) -> LatentField:
    """Sites at the rough latent values."""
    _, linear, precision = _sites_at(records, records.rough, jnp.full_like(records.rough, FIRST_VARIANCE))
    return LatentField(linear, precision, effects)


class LatentMoments(NamedTuple):
    """The expectations over the latent rows and their scores, summed over each study's rows.

    Attributes:
        moments: The scores' cross-products, with themselves and with the centred latent values.
        spread: The scores' average covariance.
        squares: Those of the centred latent values.
        bound: The rows' part of the bound.
        intercepts, latent: The means and the sites for the next iteration.
    """

    moments: ScoreMoments
    spread: Float[Array, "study factor factor"]
    squares: Float[Array, "study variable"]
    bound: Float[Array, ""]
    intercepts: Float[Array, "study variable"]
    latent: LatentField


class _Scores(NamedTuple):
    """The normal distribution of each row's scores, and of what they add to its latent values."""

    means: Float[Array, "study row factor"]
    covariances: Float[Array, "study row factor factor"]
    root: Float[Array, "study row factor factor"]
    fitted: Float[Array, "study row variable"]
    fitted_variances: Float[Array, "study row variable"]


def _expect_scores(
    precisions: Float[Array, "study row variable"],
    linear: Float[Array, "study row variable"],
    loadings: Float[Array, "study factor variable"],
    score_precisions: Float[Array, "study factor"],
) -> _Scores:
    """The scores, given the precision and the linear term that each cell adds once its latent value is integrated."""
    studies, factors, variables = loadings.shape
    pairs = (loadings[:, :, None] * loadings[:, None]).reshape(studies, factors**2, variables)
    information = (precisions @ pairs.mT).reshape(studies, -1, factors, factors)
    root = inverse_root(information + jnp.eye(factors) * score_precisions[:, None, None])
    covariances = root.mT @ root
    means = (covariances * (linear @ loadings.mT)[:, :, None]).sum(3)
    return _Scores(means, covariances, root, means @ loadings, covariances.reshape(studies, -1, factors**2) @ pairs)


def _score_bound(scores: _Scores, score_precisions: Float[Array, "study factor"]) -> Float[Array, "study row"]:
    """The scores' entropy and expected log prior, up to a constant."""
    squares = scores.means**2 + jnp.diagonal(scores.covariances, axis1=2, axis2=3)
    entropies = jnp.log(jnp.diagonal(scores.root, axis1=2, axis2=3))
    return (entropies - score_precisions[:, None] * squares / 2).sum(2)


def _score_moments(
    scores: _Scores,
    centred: Float[Array, "study row variable"],
    kept: Float[Array, "study row variable"],
    weights: Float[Array, "study row"],
    loadings: Float[Array, "study factor variable"],
) -> tuple[ScoreMoments, Float[Array, "study factor factor"]]:
    """The scores' expected cross-products with themselves and with the latent values, and their summed covariance."""
    studies, factors, variables = loadings.shape
    weighted = weights[..., None, None] * scores.covariances
    weighted_scores = (weights[..., None] * scores.means).mT
    by_variable = (weighted.reshape(studies, -1, factors**2).mT @ kept).reshape(studies, factors, factors, variables)
    gram = weighted_scores @ scores.means + weighted.sum(1)
    cross = weighted_scores @ centred + (by_variable * loadings[:, None]).sum(2)
    return ScoreMoments(gram, cross), weighted.sum(1)


def expect_latent(
    latent: LatentField,
    records: PaddedRecords,
    weights: Float[Array, "study row"],
    intercepts: Float[Array, "study variable"],
    loadings: Float[Array, "study factor variable"],
    noise_precisions: Float[Array, "study variable"],
    score_precisions: Float[Array, "study factor"],
) -> LatentMoments:
    """The expectations under these sites. A variable that a study did not measure has a noise precision of zero."""
    t = noise_precisions[:, None]
    expected = intercepts[:, None] + records.design @ latent.effects

    # Given the scores f, a latent value has the variance `free`, and the mean `base` + `kept` (expected + W'f).
    free = jnp.where(records.unknown, 1 / (t + latent.precision), 0)
    kept = t * free
    base = jnp.where(records.unknown, latent.linear * free, records.rough)

    scores = _expect_scores(t * (1 - kept), t * (base - (1 - kept) * expected), loadings, score_precisions)
    means = base + kept * (expected + scores.fitted)
    variances = free + kept**2 * scores.fitted_variances
    centred = means - expected
    densities, linear, precision = _sites_at(records, means, jnp.where(records.unknown, variances, 1))

    residuals = (centred - scores.fitted) ** 2 + free + (1 - kept) ** 2 * scores.fitted_variances
    of_cells = densities - t * residuals / 2 + jnp.log(jnp.where(records.unknown, free, 1)) / 2
    bound = (weights * (of_cells.sum(2) + _score_bound(scores, score_precisions))).sum()

    sizes = weights.sum(1)
    moments, spread = _score_moments(scores, centred, kept, weights, loadings)
    measured = (t > 0) * means
    effects = jnp.einsum("src,srp->cp", records.projection, measured)
    sites = (old + DAMPING * (new - old) for old, new in ((latent.linear, linear), (latent.precision, precision)))
    return LatentMoments(
        moments=moments,
        spread=spread / sizes[:, None, None],
        squares=(weights[:, None] @ (centred**2 + variances))[:, 0],
        bound=bound,
        intercepts=(weights[:, None] @ (measured - records.design @ effects))[:, 0] / sizes[:, None],
        latent=LatentField._make([*sites, effects]),
    )
