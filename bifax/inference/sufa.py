"""SUFA, by HMC within Gibbs.

HMC moves the subspace matrices A_s, with all scores integrated out. Given A_s, study s's scores on Phi are
h = f + A_s l, so Phi and the noise have the same Gibbs steps as in Stack FA.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bifax.data.prepare import Prepared
from bifax.data.statistics import Statistics, Tensor
from bifax.inference.gibbs import FactorGibbs, GibbsState, hmc_statistics
from bifax.inference.kernel import Footprint, Problem, Sites
from bifax.inference.parameters import Factors
from bifax.inference.recipe import Recipe
from bifax.inference.search.blocks import two_blocks
from bifax.inference.steps import glide, ridges, rotation
from bifax.inference.steps.hmc import HMCInfo, Tuning, hmc_step, initial_tuning
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.scores import ScoreMoments, draw_moments
from bifax.inference.steps.shrinkage import DirichletLaplaceStep, prior_step
from bifax.models.base import size_mask
from bifax.models.likelihood import score_posterior
from bifax.models.linalg import inverse_root
from bifax.models.sufa import SUFA
from bifax.rotations import sparsest

LEAPFROGS = 12


class SUFAState(NamedTuple):
    """The state of the shared block, each A_s', and HMC's tuning."""

    base: GibbsState
    subspaces: Float[Tensor, "study own shared"]
    tuning: Tuning


@dataclass(frozen=True)
class SUFAKernel(FactorGibbs):
    """`sizes` are the columns of each A_s. `scale` is the prior standard deviation of their entries."""

    scale: float = 1.0

    @property
    def statistics(self) -> tuple[str, ...]:
        return HMCInfo._fields

    def footprint(self, problem: Problem) -> Footprint:
        footprint = super().footprint(problem)
        return footprint._replace(draw=footprint.draw + len(self.sizes) * max(self.sizes) * self.width)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> SUFAState:  # type: ignore[override]
        shared_only = problem._replace(active=problem.active[:, : self.width])
        factors = two_blocks(shared_only, data, self.width, True, rng, thorough=False)
        if isinstance(self.shared, DirichletLaplaceStep):  # its posterior is near the sparsest rotation
            strong = factors.shared[: len(data.spectrum.pooled.loadings)]
            strong[:] = sparsest(strong.T, 0.005, rng).T @ strong if len(strong) > 1 else strong
        subspaces = 0.1 * rng.standard_normal((len(self.sizes), max(self.sizes), self.width))
        return SUFAState(self.state_at(factors, problem), subspaces, initial_tuning(subspaces.size))

    def from_sites(self, sites: Sites, problem: Problem) -> SUFAState:  # type: ignore[override]
        subspaces = sites["subspaces"].mT
        return SUFAState(super().from_sites(sites, problem), subspaces, initial_tuning(subspaces.size))

    def start_sites(self, state: SUFAState, problem: Problem) -> Sites:  # type: ignore[override]
        return {**super().start_sites(state.base, problem), "subspaces": state.subspaces.mT}

    def _with_specific(self, factors: Factors, subspaces: Array) -> Factors:
        return factors._replace(specific=subspaces @ factors.shared)

    def step(  # type: ignore[override]
        self, key: Key[Array, ""], state: SUFAState, problem: Problem, adapting: Bool[Array, ""]
    ) -> tuple[SUFAState, Sites]:
        keys = jax.random.split(key, 8)
        base, turn = self.rotate(keys[7], state.base, problem.active)
        state = state._replace(base=base, subspaces=state.subspaces @ turn.T)
        prior, absent = self.draw_priors(keys[0], base, adapting)
        stats, imputation = self.fill_gaps(
            keys[1], base._replace(factors=self._with_specific(base.factors, state.subspaces)), problem
        )
        subspaces, tuning, info = self.draw_subspaces(keys[2], state, stats, adapting)

        factors, own = base.factors, subspaces * size_mask(self.sizes)[..., None]
        both = draw_moments(keys[3], stats, self._with_specific(factors, own).joined(), factors.noise_variance)
        combine = jnp.concatenate(
            [jnp.broadcast_to(jnp.eye(self.width), (len(own), self.width, self.width)), own.mT], 2
        )
        moments = ScoreMoments(combine @ both.gram @ combine.mT, combine @ both.cross)
        factors = self.draw_loadings(keys[4], factors, stats, moments, prior.precision, absent.precision)
        noise = self.noise.draw(keys[5], factors.noise_variance, *self.noise.evidence(stats, moments, factors.joined()))
        factors = factors._replace(noise_variance=noise)
        if self.ridges:
            gram = both.gram[:, : self.width, : self.width].sum(0)
            factors, subspaces = self.move_subspace_ridges(
                keys[6], factors, subspaces, gram, stats.dof.sum(), prior.precision
            )
        return SUFAState(GibbsState(factors, prior.state, (), imputation), subspaces, tuning), hmc_statistics(
            info, prior.info
        )

    def draw_subspaces(
        self, key: Key[Array, ""], state: SUFAState, stats: Statistics, adapting: Bool[Array, ""]
    ) -> tuple[Float[Array, "study own shared"], Tuning, HMCInfo]:
        """HMC on the marginal likelihood of A_s, which needs only K x K summaries of the data.

        With B = (Phi Phi' + Psi)^-1, H = Phi' B Phi and C = Phi' B Y'Y B Phi, it is
        -N/2 log|I + A'HA| + tr((I + A'HA)^-1 A'CA) / 2.
        """
        factors, mask = state.base.factors, size_mask(self.sizes)[..., None]
        posterior = jax.vmap(score_posterior)(stats.root, factors.joined(), stats.measured / factors.noise_variance)
        scores = posterior.root.mT @ posterior.projections
        overlap, spread = jnp.eye(self.width) - posterior.root.mT @ posterior.root, scores @ scores.mT

        def log_density(position: Float[Array, " entry"]) -> Float[Array, ""]:
            own = position.reshape(state.subspaces.shape) * mask
            inner, outer = jnp.eye(own.shape[1]) + own @ overlap @ own.mT, own @ spread @ own.mT
            return _subspace_likelihood(inner, outer, stats.dof) - (position**2).sum() / (2 * self.scale**2)

        position, tuning, info = hmc_step(key, log_density, state.subspaces.ravel(), state.tuning, adapting, LEAPFROGS)
        return position.reshape(state.subspaces.shape), tuning, info

    def move_subspace_ridges(
        self,
        key: Key[Array, ""],
        factors: Factors,
        subspaces: Float[Array, "study own shared"],
        gram: Float[Array, "shared shared"],
        rows: Float[Array, ""],
        precision: Float[Array, "shared variable"],
    ) -> tuple[Factors, Float[Array, "study own shared"]]:
        """The ridge moves with Phi A_s held fixed. The columns of A_s then move like further rows of scores."""
        keys, extra, size = jax.random.split(key), subspaces.reshape(-1, self.width), factors.shared.shape[1]
        gram, rows = gram + extra.T @ extra / self.scale**2, jnp.full(self.width, rows + len(extra))
        # Columns of the identity, with no prior, record the transformation.
        tracked = jnp.hstack([factors.shared, jnp.eye(self.width)])
        precision_or_none = jnp.pad(precision, ((0, 0), (0, self.width)))
        tracked, gram = ridges.shear(keys[0], tracked, precision_or_none, gram, jnp.ones(gram.shape, bool))
        tracked *= ridges.draw_scales(keys[1], (precision_or_none * tracked**2).sum(1), jnp.diag(gram), rows, size)[
            :, None
        ]
        extra = jnp.linalg.solve(tracked[:, size:].T, extra.T).T
        return factors._replace(shared=tracked[:, :size]), extra.reshape(subspaces.shape)

    def record(self, state: SUFAState, problem: Problem) -> Sites:  # type: ignore[override]
        own = state.subspaces * size_mask(self.sizes)[..., None]
        base = state.base._replace(factors=self._with_specific(state.base.factors, own))
        return {**super().record(base, problem), "subspaces": own.mT}


@jax.custom_jvp
def _subspace_likelihood(
    inner: Float[Array, "study own own"], outer: Float[Array, "study own own"], rows: Array
) -> Array:
    return _subspace_terms(inner, outer, rows)[0]


def _subspace_terms(inner: Array, outer: Array, rows: Array) -> tuple[Array, Array]:
    root = inverse_root(inner)
    inverse = root.mT @ root
    return (inverse * outer).sum() / 2 + rows @ jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1), inverse


@_subspace_likelihood.defjvp
def _subspace_slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The derivative in closed form, which is much cheaper than differentiating through the Cholesky factor."""
    (inner, outer, rows), (inner_change, outer_change, _) = primals, tangents
    value, inverse = _subspace_terms(inner, outer, rows)
    slope = rows[:, None, None] * inverse + inverse @ outer @ inverse
    return value, ((inverse * outer_change).sum() - (slope * inner_change).sum()) / 2


def build(model: SUFA, data: Prepared, batched: bool = False) -> FactorGibbs:
    """The kernel of a resolved model. With no specific factors it is that of Stack FA."""
    parts = (
        prior_step(model.prior, "shared", (len(data.variables), model.shared)),
        None,
        model.specific,
        NoiseStep.of(model, tied=True),
    )
    return (
        SUFAKernel(*parts, batched=batched, scale=model.subspace_scale)
        if any(model.specific)
        else FactorGibbs(*parts, batched=batched, glides=glide.suits(data))
    )


class SUFARecipe(Recipe):
    """SUFA's chains are longer by default."""

    def sweeps(self, data: Prepared) -> int:
        """The sparse prior favours a few rotations, and a chain needs time to visit them where it can."""
        return 2500 if len(data.variables) <= rotation.MOST_VARIABLES else super().sweeps(data)


RECIPE = SUFARecipe(build, ("gibbs", "nuts"), tested=True)
