"""The Gibbs sampler for a shared block and a specific block of loadings.

It is all of Stack FA, Ind FA and BMSFA, and of Tetris once the sharing matrix is given.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bifax.data.prepare import Prepared
from bifax.data.statistics import Statistics, pooled, trim
from bifax.inference import variates
from bifax.inference.kernel import Footprint, Kernel, Problem, Sites
from bifax.inference.parameters import Factors
from bifax.inference.search.blocks import two_blocks
from bifax.inference.steps import glide, missing, ridges, rotation
from bifax.inference.steps.hmc import HMCInfo
from bifax.inference.steps.loadings import regression, update_each_study, update_loadings
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.scores import ScoreMoments, draw_moments
from bifax.inference.steps.shrinkage import PriorStep, Shrinkage
from bifax.models.base import size_mask


class GibbsState(NamedTuple):
    """The factors, the states of their two priors, the filled-in values, and the tuning of any trajectories."""

    factors: Factors
    shared_prior: Any
    specific_prior: Any
    imputation: missing.Imputation | None
    tuning: glide.Tuning | None = None


def hmc_statistics(*infos: HMCInfo | None) -> Sites:
    """Summarise the HMC transitions of one sweep for `sample_stats`."""
    present = [info for info in infos if info is not None]
    if not present:
        return {}
    joined = jax.tree.map(lambda *parts: jnp.concatenate([jnp.ravel(part) for part in parts]), *present)
    return HMCInfo(joined.diverging.any(), joined.acceptance_rate.mean(), joined.step_size.min())._asdict()


@dataclass(frozen=True)
class FactorGibbs(Kernel):
    """Gibbs sampling with ridge moves.

    Attributes:
        shared: The prior step of the shared block, or None if there is no such block.
        specific: The prior step of each study's block, or None.
        sizes: How many specific factors each study has.
        noise: The noise step.
        ridges: Whether to make the ridge moves.
        batched: Whether to update the loadings in the way that suits an accelerator.
        glides: Whether to make long trajectories along the ridges of tall data.
    """

    shared: PriorStep | None
    specific: PriorStep | None
    sizes: tuple[int, ...]
    noise: NoiseStep
    ridges: bool = True
    batched: bool = False
    glides: bool = False

    @property
    def width(self) -> int:
        """The number of shared factors."""
        return self.shared.shape[1] if self.shared else 0

    @property
    def statistics(self) -> tuple[str, ...]:
        return HMCInfo._fields if any(step and step.uses_hmc for step in (self.shared, self.specific)) else ()

    def footprint(self, problem: Problem) -> Footprint:
        studies, variables = len(self.sizes), problem.stats.root.shape[2]
        factors = problem.active.shape[1]
        loose = problem.stats.loose
        draw = variables * (self.width + studies * (factors - self.width + 1 + (loose is not None)))
        draw += sum(count * step.recorded for count, step in ((1, self.shared), (studies, self.specific)) if step)
        roots = sum(root.size for root in (problem.stats.root, *(problem.stats.trimmed or ())))
        working = 10 * problem.active.size * variables + roots + (8 * loose.values.size if loose else 0)
        return Footprint(draw, working + self.batched * 3 * problem.active.size * variables * factors)

    def arrange(self, data: Prepared) -> Problem:
        stats = pooled(data.stats) if self.noise.tied and not any(self.sizes) else data.stats
        own = size_mask(self.sizes)[: len(stats.dof)]
        return Problem(stats if self.batched else trim(stats), np.hstack([np.ones((len(own), self.width)), own]))

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        return self.state_at(two_blocks(problem, data, self.width, self.noise.tied, rng), problem)

    def quick_init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        """A start for a point estimate, which has no other chain to agree with."""
        return self.state_at(two_blocks(problem, data, self.width, self.noise.tied, rng, thorough=False), problem)

    def state_at(self, factors: Factors, problem: Problem) -> GibbsState:
        """A state with these factors, and prior variables to suit."""
        shared = self.shared.init(factors.shared) if self.shared else ()
        specific = stack([self.specific.init(block) for block in factors.specific]) if self.specific else ()
        factors = factors._replace(noise_variance=self.noise.feasible(factors.noise_variance))
        tuning = glide.initial_tuning(factors.shared.shape[1]) if self.glides else None
        return GibbsState(factors, shared, specific, missing.initial_imputation(problem.stats), tuning)

    def continued(self, states: Any) -> Any:
        return states._replace(tuning=glide.in_every_sweep(states.tuning)) if self.glides else states

    def from_sites(self, sites: Sites, problem: Problem) -> GibbsState:
        studies, variables = problem.stats.measured.shape
        factors = Factors(jnp.zeros((0, variables)), jnp.zeros((studies, 0, variables)), sites["noise_variance"])
        shared, specific = (), ()
        if self.shared:
            factors = factors._replace(shared=sites["shared_loadings"].T)
            shared = self.shared.from_sites(sites)
        if self.specific:
            scoped = [{k.removeprefix(f"{s}/"): v for k, v in sites.items()} for s in range(studies)]
            factors = factors._replace(specific=jnp.stack([own["specific_block"].T for own in scoped]))
            specific = jax.tree.map(lambda *x: jnp.stack(x), *(self.specific.from_sites(own) for own in scoped))
        if self.noise.tied:
            factors = factors._replace(noise_variance=factors.noise_variance[:1])
        imputation = missing.initial_imputation(problem.stats)
        if imputation and "study_mean" in sites:
            imputation = imputation._replace(means=sites["study_mean"] * problem.stats.measured)
        return GibbsState(
            factors, shared, specific, imputation, glide.initial_tuning(variables) if self.glides else None
        )

    def start_sites(self, state: GibbsState, problem: Problem) -> Sites:
        """Values of the program's latent sites, for NUTS to start from."""
        shared, specific, noise = state.factors
        sites = {"shared_loadings": shared.T, "noise": noise[0], "noise_variance": noise}
        sites |= {f"{s}/specific_block": block.T for s, block in enumerate(specific)}
        return sites | {"study_mean": np.zeros(problem.stats.measured.shape)}

    def step(
        self, key: Key[Array, ""], state: GibbsState, problem: Problem, adapting: Bool[Array, ""]
    ) -> tuple[GibbsState, Sites]:
        keys = jax.random.split(key, 4)
        state, _ = self.rotate(keys[3], state, problem.active)
        shared, specific = self.draw_priors(keys[0], state, adapting)
        stats, imputation = self.fill_gaps(keys[1], state, problem)
        precisions, glided, tuning = (shared.precision, specific.precision), state.factors, state.tuning
        if tuning is not None:
            glided, tuning, made = glide.glide(
                jax.random.fold_in(key, 4), glided, stats, problem.active, precisions, self.noise, tuning, adapting
            )
        factors = self.draw_factors(keys[2], glided, stats, problem.active, *precisions)
        if tuning is not None:
            tuning = glide.noted(tuning, (state.factors, glided, factors), made, adapting)
        state = GibbsState(factors, shared.state, specific.state, imputation, tuning)
        return state, hmc_statistics(shared.info, specific.info)

    def rotate(
        self, key: Key[Array, ""], state: GibbsState, active: Float[Array, "study factor"], units: Array | float = 1.0
    ) -> tuple[GibbsState, Float[Array, "shared shared"]]:
        """Turn shared factors that the same studies have. The prior applies to loadings / `units`.

        The local scales are left out of this move, so `draw_priors` must come next.
        """
        shared, marginal = state.factors.shared, self.shared and self.shared.marginal(state.shared_prior)
        if not marginal or not self.ridges or self.width < 2 or shared.shape[1] > rotation.MOST_VARIABLES:
            return state, jnp.eye(self.width)
        alike = (active[:, : self.width, None] == active[:, None, : self.width]).all(0)
        turn = rotation.draw_rotation(key, shared, lambda loadings: marginal(loadings / units), alike)
        return state._replace(factors=state.factors._replace(shared=turn @ shared)), turn

    def draw_priors(self, key: Key[Array, ""], state: GibbsState, adapting: Array) -> tuple[Shrinkage, Shrinkage]:
        """Update the prior variables of both blocks. A block that is absent has no columns."""
        factors, keys = state.factors, jax.random.split(key, 1 + len(state.factors.specific))
        shared, specific = Shrinkage((), factors.shared), Shrinkage((), factors.specific)
        if self.shared:
            shared = self.shared.update(keys[0], state.shared_prior, factors.shared, adapting)
        if self.specific:
            update = jax.vmap(self.specific.update, (0, 0, 0, None))
            specific = update(keys[1:], state.specific_prior, factors.specific, adapting)
        return shared, specific

    def fill_gaps(
        self, key: Key[Array, ""], state: GibbsState, problem: Problem
    ) -> tuple[Statistics, missing.Imputation | None]:
        """Redraw any missing values, and return complete statistics."""
        if state.imputation is None:
            return problem.stats, None
        loadings = state.factors.joined(problem.active)
        imputation = missing.impute(key, problem.stats, state.imputation, loadings, state.factors.noise_variance)
        return missing.completed(problem.stats, imputation), imputation

    def draw_factors(
        self,
        key: Key[Array, ""],
        factors: Factors,
        stats: Statistics,
        active: Float[Array, "study factor"],
        shared_precision: Float[Array, "shared variable"],
        specific_precision: Float[Array, "study own variable"],
    ) -> Factors:
        """Scores, loadings, noise, then the ridge moves."""
        keys = jax.random.split(key, 4)
        moments = draw_moments(keys[0], stats, factors.joined(active), factors.noise_variance).masked(active)
        factors = self.draw_loadings(keys[1], factors, stats, moments, shared_precision, specific_precision)
        evidence = self.noise.evidence(stats, moments, factors.joined())
        factors = factors._replace(noise_variance=self.noise.draw(keys[2], factors.noise_variance, *evidence))
        if self.ridges:
            rows = active * stats.dof[:, None]
            factors = self.move_ridges(keys[3], factors, moments.gram, rows, shared_precision, specific_precision)
        return factors

    def draw_loadings(
        self,
        key: Key[Array, ""],
        factors: Factors,
        stats: Statistics,
        moments: ScoreMoments,
        shared_precision: Float[Array, "shared variable"],
        specific_precision: Float[Array, "study own variable"],
    ) -> Factors:
        """The shared block given the specific blocks, then those given it."""
        (shared, specific, noise_variance), keys = factors, jax.random.split(key)
        weights = stats.measured / noise_variance
        if self.shared:
            problem = regression(moments, weights, slice(self.width), slice(self.width, None), specific)
            normals = variates.normal(keys[0], shared.shape)
            shared = update_loadings(problem, shared, shared_precision, normals, self.batched)
        if self.specific:
            normals = variates.normal(keys[1], specific.shape)
            specific = update_each_study(moments, weights, shared, specific, specific_precision, normals, self.batched)
        return Factors(shared, specific, noise_variance)

    def move_ridges(
        self,
        key: Key[Array, ""],
        factors: Factors,
        gram: Float[Array, "study factor factor"],
        rows: Float[Array, "study factor"],
        shared_precision: Float[Array, "shared variable"],
        specific_precision: Float[Array, "study own variable"],
    ) -> Factors:
        """Shear the specific factors by all of their study's, and the shared by one another. Then scale all."""
        (shared, specific, _), width, keys = factors, self.width, jax.random.split(key, 3)
        active = 1.0 * (rows > 0)
        if self.specific:
            allowed = active[:, width:, None] * active[:, None] > 0
            shear = jax.vmap(partial(ridges.shear, budget=ridges.SHEAR_BUDGET // len(rows)))
            joined, gram = shear(
                jax.random.split(keys[0], len(rows)), factors.joined(), specific_precision, gram, allowed
            )
            specific = joined[:, width:]
        pooled_gram = gram[:, :width, :width].sum(0)
        if self.shared:
            shared, pooled_gram = ridges.shear(
                keys[1], shared, shared_precision, pooled_gram, ridges.nested(active[:, :width])
            )

        def columns(shared: Array, specific: Array) -> Array:
            return jnp.concatenate([shared, specific.reshape(-1)])

        scales = ridges.draw_scales(
            keys[2],
            columns((shared_precision * shared**2).sum(-1), (specific_precision * specific**2).sum(-1)),
            columns(jnp.diag(pooled_gram), jnp.diagonal(gram, axis1=1, axis2=2)[:, width:]),
            columns(rows[:, :width].sum(0), rows[:, width:]),
            shared.shape[1],
        )
        own = scales[width:].reshape(*specific.shape[:2], 1)
        return factors._replace(shared=shared * scales[:width, None], specific=specific * own)

    def record(self, state: GibbsState, problem: Problem) -> Sites:
        sites = state.factors.sites(problem.active)
        if self.shared:
            sites |= self.shared.record(state.shared_prior)
        if self.specific:
            own = jax.vmap(self.specific.record, axis_size=len(self.sizes))(state.specific_prior)
            sites |= {f"study/{name}": value for name, value in own.items()}
        if state.imputation is not None:
            sites["study_mean"] = state.imputation.means
        return sites


def stack(trees: list[Any]) -> Any:
    """Stack pytrees of host arrays along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
