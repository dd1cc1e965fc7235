"""SUFA, by HMC within Gibbs.

HMC moves the subspace matrices A_s, with all scores integrated out. Given A_s, study s's scores on Phi are
h = f + A_s l, so Phi and the noise have the same Gibbs steps as in Stack FA.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.inference.runtime.kernel import Footprint, Sites
from bifax.inference.samplers import bmsfa
from bifax.inference.samplers.gibbs import Gibbs, blocks_of
from bifax.inference.starts.orientation import NEAR_ZERO
from bifax.inference.steps import ridges
from bifax.inference.steps.scaling import scale_factors
from bifax.inference.steps.scores import ScoreMoments
from bifax.inference.steps.state import GibbsState, Problem, Sweep, require_note
from bifax.inference.steps.subspaces import subspace_likelihood
from bifax.inference.steps.sweep import (
    draw_loadings,
    draw_noise,
    draw_priors,
    draw_scores,
    draw_trajectory,
    fill_gaps,
    rotate,
    tune_trajectory,
)
from bifax.inference.structure import Structure
from bifax.models.sizes import size_mask
from bifax.models.sufa import SUFA
from bifax.numerics.arrays import Tensor
from bifax.numerics.hmc import Tuning, hmc_step, initial_tuning
from bifax.numerics.rotations import sparsest

LEAPFROGS = 12


class Subspaces(NamedTuple):
    """SUFA's own state: each A_s', and HMC's tuning. Its own problem is the prior scale of their entries."""

    matrices: Float[Tensor, "study own shared"]
    tuning: Tuning


def _with_subspaces(sweep: Sweep, matrices: Float[Array, "study own shared"]) -> Sweep:
    return sweep.with_own(matrices=matrices).noting(subspaces=matrices * size_mask(sweep.blocks.sizes)[..., None])


def turn_subspaces(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Follow any rotation of Phi, so that Phi A_s stays as it was."""
    matrices = sweep.state.own.matrices
    if sweep.notes.turn is not None:
        matrices = matrices @ sweep.notes.turn.T
    return _with_subspaces(sweep, matrices)


def draw_subspaces(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Each A_s by HMC, with all scores integrated out."""
    matrices, tuning = sweep.state.own
    mask = size_mask(sweep.blocks.sizes)[..., None]
    scale = sweep.problem.own
    likelihood = subspace_likelihood(sweep.factors, sweep.stats)

    def log_density(position: Float[Array, " entry"]) -> Float[Array, ""]:
        return likelihood(position.reshape(matrices.shape) * mask) - (position**2).sum() / (2 * scale**2)

    position, tuning, info = hmc_step(key, log_density, matrices.ravel(), tuning, sweep.adapting, LEAPFROGS)
    return _with_subspaces(sweep, position.reshape(matrices.shape)).with_own(tuning=tuning).reporting(info)


def combine_scores(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Turn the scores f and l into h = f + A_s l, the scores on Phi."""
    gram, cross = sweep.moments
    matrices = sweep.state.own.matrices
    width = sweep.blocks.width
    combine = jnp.concatenate([jnp.broadcast_to(jnp.eye(width), (len(matrices), width, width)), matrices.mT], 2)
    moments = ScoreMoments(combine @ gram @ combine.mT, combine @ cross)
    return sweep.noting(moments=moments, shared_gram=gram[:, :width, :width].sum(0))


def move_subspace_ridges(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The ridge moves with Phi A_s held fixed. The columns of A_s then move like further rows of scores."""
    shear_key, scale_key = jax.random.split(key)
    width, variables = sweep.factors.shared.shape
    matrices = sweep.state.own.matrices
    columns = matrices.reshape(-1, width)
    shared_gram = require_note(sweep.notes.shared_gram, "shared_gram", "combine_scores")
    gram = shared_gram + columns.T @ columns / sweep.problem.own**2
    rows = jnp.full(width, sweep.stats.dof.sum() + len(columns))

    # Columns of the identity, with no prior and all free, record the transformation.
    def pad(part: Array) -> Array:
        return jnp.pad(part, ((0, 0), (0, width)), constant_values=part.dtype == bool)

    tracked = jnp.hstack([sweep.factors.shared, jnp.eye(width)])
    prior = jax.tree.map(pad, sweep.priors.shared)
    tracked, gram = ridges.shear(shear_key, tracked, prior, gram, jnp.ones(gram.shape, bool))
    sweep = sweep.with_factors(shared=tracked[:, :variables])
    sweep, scales = scale_factors(scale_key, sweep, {"shared": jnp.diag(gram)}, {"shared": rows})
    columns = jnp.linalg.solve(tracked[:, variables:].T * scales["shared"], columns.T).T
    return sweep.with_own(matrices=columns.reshape(matrices.shape))


STEPS = (
    rotate,
    turn_subspaces,
    draw_priors,
    fill_gaps,
    draw_subspaces,
    draw_trajectory,
    draw_scores,
    combine_scores,
    draw_loadings,
    draw_noise,
    move_subspace_ridges,
    tune_trajectory,
)


@dataclass(frozen=True)
class SUFAGibbs(Gibbs):
    """The blocks' `sizes` are the columns of each A_s. `scale` is the prior standard deviation of their entries."""

    scale: float = field(default=1.0, compare=False)  # it reaches the sweep as data

    @property
    def uses_hmc(self) -> bool:
        return True

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.blocks.sizes), max(self.blocks.sizes), self.blocks.width

    def arrange(self, data: Prepared) -> Problem:
        return super().arrange(data)._replace(own=np.float64(self.scale))

    def footprint(self, problem: Problem) -> Footprint:
        footprint = super().footprint(problem)
        return footprint._replace(draw=footprint.draw + int(np.prod(self._shape)))

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        factors = self.start(problem._replace(active=problem.active[:, : self.blocks.width]), data, rng, thorough=False)
        if self.blocks.shared and self.blocks.shared.peaks_at_zero:  # the posterior is near the sparsest rotation
            strong = factors.shared[: len(data.spectrum.pooled.loadings)]
            strong[:] = sparsest(strong.T, NEAR_ZERO, rng).T @ strong if len(strong) > 1 else strong
        matrices = 0.1 * rng.standard_normal(self._shape)
        return self.state_at(factors, problem)._replace(own=Subspaces(matrices, initial_tuning(matrices.size)))

    def from_sites(self, sites: Sites, problem: Problem) -> GibbsState:
        matrices = sites["subspaces"].mT
        return super().from_sites(sites, problem)._replace(own=Subspaces(matrices, initial_tuning(matrices.size)))

    def start_sites(self, state: GibbsState, problem: Problem) -> Sites:
        return {**super().start_sites(state, problem), "subspaces": state.own.matrices.mT}

    def record(self, state: GibbsState, problem: Problem) -> Sites:
        own = state.own.matrices * size_mask(self.blocks.sizes)[..., None]
        factors = state.factors._replace(specific=own @ state.factors.shared)
        return {**super().record(state._replace(factors=factors), problem), "subspaces": own.mT}


def build(model: SUFA, data: Prepared, accelerated: bool = False) -> Gibbs:
    """The sampler of a resolved model. With no specific factors it is that of Stack FA."""
    blocks = blocks_of(model, data, accelerated, shared=model.prior, tied_noise=True)
    if not any(blocks.sizes):
        return Gibbs(blocks, bmsfa.STEPS)
    return SUFAGibbs(blocks, STEPS, model.subspace_scale or 1.0)


class SUFAStructure(Structure[SUFA]):
    """SUFA's chains are longer by default."""

    def sweeps(self, data: Prepared) -> int:
        return size_rules.sufa_sweeps(len(data.variables))


STRUCTURE = SUFAStructure(build, tested=True, covariance="subspace")
