"""The loadings given the scores: one weighted regression per variable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from bifax.inference.steps.scores import ScoreMoments


def total(terms: Float[Array, "term *shape"]) -> Float[Array, "*shape"]:
    """Sum over the first axis. A few terms are added one by one, since XLA's CPU reduction is slow for them."""
    return sum(terms[1:], terms[0]) if len(terms) <= 12 else terms.sum(0)


class Regression(NamedTuple):
    """The likelihood of a block W that all given studies share.

    For variable p it is exp(linear_p' w_p - w_p' (sum_s weights_sp gram_s) w_p / 2).
    """

    gram: Float[Array, "study factor factor"]
    weights: Float[Array, "study variable"]
    linear: Float[Array, "factor variable"]


def regression(
    moments: ScoreMoments,
    weights: Float[Array, "study variable"],
    block: slice,
    rest: slice | None = None,
    others: Float[Array, "#study other variable"] | None = None,
) -> Regression:
    """Set up the regression on the scores in `block`, holding `others`, the loadings of `rest`, fixed."""
    cross = moments.cross[:, block]
    if others is not None and others.shape[-2]:
        cross = cross - moments.gram[:, block, rest] @ others
    return Regression(moments.gram[:, block, block], weights, total(cross * weights[:, None]))


def sweep_columns(
    problem: Regression,
    loadings: Float[Array, "factor variable"],
    prior_precision: Float[Array, "factor variable"],
    choose: Callable[[Int[Array, ""], Float[Array, " variable"], Float[Array, " variable"]], Float[Array, " variable"]],
) -> Float[Array, "factor variable"]:
    """Update one factor at a time, for all variables at once, by `choose(factor, precision, linear term)`."""
    precision = prior_precision + jnp.diagonal(problem.gram, axis1=1, axis2=2).T @ problem.weights
    coupling = (problem.gram * (1 - jnp.eye(len(loadings)))).swapaxes(0, 1)

    def update(h: Array, loadings: Array) -> Array:
        linear = problem.linear[h] - total((coupling[h] @ loadings) * problem.weights)
        return loadings.at[h].set(choose(h, precision[h], linear))

    return jax.lax.fori_loop(0, len(loadings), update, loadings)


def update_loadings(
    problem: Regression,
    loadings: Float[Array, "factor variable"],
    prior_precision: Float[Array, "factor variable"],
    normals: Float[Array, "factor variable"],
    batched: bool = False,
) -> Float[Array, "factor variable"]:
    """A Gibbs update of the loadings from standard normals. With zeros it is EM's maximisation.

    Column by column suits a CPU. `batched` uses one Cholesky factor per variable, which does more
    arithmetic in far fewer operations, and suits an accelerator.
    """
    if not batched:

        def draw(h: Array, precision: Array, linear: Array) -> Array:
            return (linear + normals[h] * jnp.sqrt(precision)) / precision

        return sweep_columns(problem, loadings, prior_precision, draw)
    precision = jnp.einsum("sp,shk->phk", problem.weights, problem.gram)
    factor = jnp.linalg.cholesky(precision + prior_precision.T[..., None] * jnp.eye(len(loadings)))
    whitened = solve_triangular(factor, problem.linear.T[..., None], lower=True) + normals.T[..., None]
    return solve_triangular(factor, whitened, lower=True, trans="T")[..., 0].T


def update_each_study(
    moments: ScoreMoments,
    weights: Float[Array, "study variable"],
    shared: Float[Array, "shared variable"],
    specific: Float[Array, "study own variable"],
    prior_precision: Float[Array, "study own variable"],
    normals: Float[Array, "study own variable"],
    batched: bool = False,
) -> Float[Array, "study own variable"]:
    """`update_loadings` for the block that each study has to itself."""

    def update(moments: ScoreMoments, weights: Array, *block: Array) -> Array:
        alone = ScoreMoments(moments.gram[None], moments.cross[None])
        problem = regression(alone, weights[None], slice(len(shared), None), slice(len(shared)), shared[None])
        return update_loadings(problem, block[0], block[1], block[2], batched)

    return jax.vmap(update)(moments, weights, specific, prior_precision, normals)
