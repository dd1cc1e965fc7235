"""Correlated shared factors. The other steps see the scores f = L z, where R = L L' and z is standard normal."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Key

from bifax.inference.steps.scores import ScoreMoments
from bifax.inference.steps.state import Sweep
from bifax.numerics import variates
from bifax.numerics.linalg import cholesky, inverse_root


def use_correlations(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The model's own state is R. Until the scores are drawn, the steps work with uncorrelated factors."""
    return sweep.noting(factor_root=cholesky(sweep.state.own))


def correlate_scores(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Turn the cross-products of z into those of f."""
    gram, cross = sweep.moments
    root = block_diag(sweep.notes.factor_root, jnp.eye(gram.shape[1] - sweep.blocks.width))
    return sweep.noting(moments=ScoreMoments(root @ gram @ root.T, root @ cross), factor_root=None)


def _inverse_diagonal(correlations: Float[Array, "factor factor"]) -> Float[Array, " factor"]:
    return (inverse_root(correlations) ** 2).sum(0)


def _log_prior_ratio(correlations: Float[Array, "factor factor"], dof: float) -> Float[Array, ""]:
    """The uniform prior of R over the one that an inverse Wishart gives it (Barnard, McCulloch and Meng, 2000)."""
    log_determinant = 2 * jnp.log(jnp.diag(cholesky(correlations))).sum()
    return ((dof + len(correlations) + 1) * log_determinant + dof * jnp.log(_inverse_diagonal(correlations)).sum()) / 2


def _draw_inverse_wishart(key: Key[Array, ""], dof: Array, scale: Float[Array, "factor factor"]) -> Array:
    """By Bartlett's decomposition of its inverse."""
    normal_key, gamma_key = jax.random.split(key)
    size = len(scale)
    chi = jnp.sqrt(2 * variates.gamma(gamma_key, (dof - jnp.arange(size)) / 2, (size,)))
    bartlett = jnp.tril(variates.normal(normal_key, scale.shape), -1) + jnp.diag(chi)
    root = inverse_root(bartlett @ bartlett.T) @ cholesky(scale).T
    return root.T @ root


def draw_correlations(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """R and the factors' scales together, by a Metropolis step with parameter expansion (Liu and Daniels, 2006).

    Each factor gets a deviation d, so that D R D has an inverse Wishart prior. Its conjugate draw, given the scores
    D f, is the proposal. The loadings times the scores stay as they are, so only the priors decide on it. The scores
    move too, so no later step of the sweep may use them.
    """
    deviation_key, proposal_key, accept_key = jax.random.split(key, 3)
    correlations = sweep.state.own
    loadings = sweep.factors.shared
    prior = sweep.priors.shared
    size = len(correlations)
    dof = size + 1.0

    deviations = jnp.sqrt(_inverse_diagonal(correlations) / 2 / variates.gamma(deviation_key, dof / 2, (size,)))
    gram = sweep.moments.gram[:, :size, :size].sum(0) * deviations * deviations[:, None]
    covariance = _draw_inverse_wishart(proposal_key, dof + sweep.stats.dof.sum(), jnp.eye(size) + gram)
    new_deviations = jnp.sqrt(jnp.diag(covariance))
    proposed = covariance / new_deviations / new_deviations[:, None]
    stretch = new_deviations / deviations
    stretched = loadings * stretch[:, None]

    gain = _log_prior_ratio(proposed, dof) - _log_prior_ratio(correlations, dof)
    gain += ((prior.squares(loadings) - prior.squares(stretched)) / 2 + prior.counts * jnp.log(stretch)).sum()
    accepted = jnp.log(variates.uniform(accept_key)) < gain
    sweep = sweep.with_state(own=jnp.where(accepted, proposed, correlations))
    return sweep.with_factors(shared=jnp.where(accepted, stretched, loadings))
