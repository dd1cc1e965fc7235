"""The Gibbs sampler: blocks of loadings, and a list of named steps."""

import zlib
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Key

from bifax.compat.names import STEP_STREAMS, ReleasedSamplerNames
from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.statistics import pool_studies, trim
from bifax.inference.methods.sampler import Sampler
from bifax.inference.runtime.kernel import Footprint, Sites, Transition
from bifax.inference.runtime.settings import Result
from bifax.inference.starts.blocks import two_blocks
from bifax.inference.starts.orientation import orient
from bifax.inference.steps import missing, rotation_flow
from bifax.inference.steps import trajectory as trajectories
from bifax.inference.steps.chunks import Chunks, arrange_records
from bifax.inference.steps.factors import Factors
from bifax.inference.steps.latent_sites import latent_from_sites, latent_record, latent_sites
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.state import Blocks, GibbsState, Problem, Step, Sweep
from bifax.inference.steps.sweep import draw_scores, draw_trajectory, rotate, rotate_by_hmc, tune_trajectory
from bifax.likelihoods.step import Latent
from bifax.models.base import Model
from bifax.models.sizes import size_mask
from bifax.numerics.hmc import HMCInfo
from bifax.priors.base import PriorLike, as_prior
from bifax.priors.forms import Form
from bifax.programs.probing import Axes


def blocks_of(
    model: Model,
    data: Prepared,
    accelerated: bool,
    *,
    shared: PriorLike | None = None,
    specific: PriorLike | None = None,
    tied_noise: bool = False,
) -> Blocks:
    """The blocks of a resolved model, given the prior of each block that it has."""
    studies, variables = data.shape
    widest_own = max(model.own_sizes, default=0)
    shared_step = None
    if shared is not None:
        shared_step = as_prior(shared).step("shared", (variables, model.shared_size))
    specific_step = None
    if specific is not None and widest_own:
        specific_step = as_prior(specific).step("specific", (variables, widest_own))
    sizes = model.own_sizes or (0,) * studies
    return Blocks(shared_step, specific_step, sizes, NoiseStep.of(model, data, tied_noise), accelerated)


def chunks_of(data: Prepared) -> Chunks | None:
    """The records, if there are any, as the sweep reads them."""
    if data.records is None:
        return None
    return arrange_records(data, data.records)


def _first_imputation(problem: Problem) -> missing.Imputation | Latent | None:
    if problem.records:
        return problem.records.first
    return missing.initial_imputation(problem.stats)


def _hmc_statistics(transitions: tuple[HMCInfo, ...]) -> Sites:
    if not transitions:
        return {}
    joined = jax.tree.map(lambda *parts: jnp.concatenate([jnp.ravel(part) for part in parts]), *transitions)
    return HMCInfo(joined.diverging.any(), joined.acceptance_rate.mean(), joined.step_size.min())._asdict()


@dataclass(frozen=True)
class Gibbs(Sampler[GibbsState, Problem], ReleasedSamplerNames):
    """Makes its steps in order. A model with further parameters keeps them in the state's `own`, in a subclass."""

    blocks: Blocks
    steps: tuple[Step, ...]
    bounds_are_final: bool = field(default=True, compare=False, kw_only=True)

    #: Whether its `active` holds a deviation for each study and factor, which a variational fit then learns.
    has_strengths: ClassVar[bool] = False

    def step(
        self, key: Key[Array, ""], state: GibbsState, problem: Problem, adapting: Bool[Array, ""]
    ) -> Transition[GibbsState]:
        """One sweep. A step's random numbers follow from its name, so leaving one out does not change the others'."""
        sweep = Sweep(self.blocks, problem, state, adapting)
        times_made: Counter[str] = Counter()
        for step in self.steps:
            name = getattr(step, "__name__", type(step).__name__)
            times_made[name] += 1
            stream = zlib.crc32(f"{STEP_STREAMS.get(name, name)} {times_made[name]}".encode())
            sweep = step(jax.random.fold_in(key, np.uint32(stream)), sweep)
        statistics = {**_hmc_statistics(sweep.transitions), **sweep.reports}
        return Transition(sweep.state, statistics, sweep.notes.shown or sweep.state)

    def without(self, *steps: Step) -> Self:
        """The sampler with these steps left out."""
        return replace(self, steps=tuple(step for step in self.steps if step not in steps))

    def for_open_bounds(self) -> Self:
        return replace(self, bounds_are_final=False)

    def for_size(self, data: Prepared) -> Self:
        sampler = self
        if rotate in self.steps:
            prior = self.blocks.shared
            is_smooth = prior is not None and not prior.peaks_at_zero  # a trajectory cannot follow a cusp
            if is_smooth and rotate_by_hmc not in self.steps and size_rules.rotates_by_hmc(len(data.variables)):
                at = self.steps.index(rotate)
                sampler = replace(sampler, steps=(*self.steps[:at], rotate_by_hmc, *self.steps[at:]))
            if not size_rules.chains_rotate(len(data.variables)):
                sampler = sampler.without(rotate)
        if draw_trajectory in self.steps:
            # A trajectory needs double precision to resolve its energy, and a noise prior with no sites of its own.
            possible = jax.dtypes.canonicalize_dtype(float) == np.float64 and not self.blocks.noise.sites
            if not (possible and size_rules.makes_trajectories(len(data.variables), float(data.sizes.mean()))):
                sampler = sampler.without(draw_trajectory, tune_trajectory)
        return sampler

    @property
    def statistics(self) -> tuple[str, ...]:
        names: tuple[str, ...] = HMCInfo._fields if self.uses_hmc else ()
        if draw_scores in self.steps:
            names += ("lp",)
        return names

    @property
    def uses_hmc(self) -> bool:
        """Whether a step reports an HMC transition."""
        priors = (self.blocks.shared, self.blocks.specific)
        noise = self.blocks.noise.sites
        return any(step and step.uses_hmc for step in priors) or bool(noise and noise.layout.continuous)

    def axes(self) -> dict[str, Axes]:
        """Names for the axes of the priors' recorded sites. Those of a specific prior lack their first, the study."""
        blocks = self.blocks
        found: dict[str, Axes] = {}
        if blocks.noise.sites:
            found |= blocks.noise.sites.axes(("variable",) if blocks.noise.tied else ("study", "variable"))
        if blocks.shared:
            found |= blocks.shared.axes()
        if blocks.specific:
            found |= {f"study/{name}": axes for name, axes in blocks.specific.axes().items()}
        return found

    def forms(self) -> dict[str, tuple[Form, int]]:
        steps = {"shared": self.blocks.shared, "specific": self.blocks.specific}
        return {name: (step.form, step.shape[1]) for name, step in steps.items() if step}

    @property
    def later_fields(self) -> tuple[str, ...]:
        return "trajectory", "rotation", "lp"

    def describe(self, result: Result) -> None:
        """Note which columns each study has, which changes of them the priors allow, and which sites follow those."""
        if any(self.blocks.sizes):
            result.allowed = size_mask(self.blocks.sizes)
        symmetries = {block: form.symmetry(columns) for block, (form, columns) in self.forms().items()}
        result.facts["symmetry"] = {block: symmetry for block, symmetry in symmetries.items() if symmetry}
        for name, (dims, signed) in self.axes().items():
            for block, symmetry in symmetries.items():
                dim = f"{block}_factor"
                only_reordered = symmetry is not None and not symmetry.mixes
                if dim in dims and signed is not None and (signed or only_reordered):
                    result.turning[name] = block, signed
                else:  # a scale of one factor means nothing once that factor has been mixed with others
                    dims = tuple(None if one == dim else one for one in dims)
            result.dims[name] = dims

    def footprint(self, problem: Problem) -> Footprint:
        blocks = self.blocks
        stats = problem.stats
        studies = len(blocks.sizes)
        variables = stats.root.shape[2]
        factors = problem.active.shape[1]
        own = factors - blocks.width

        # A draw holds the loadings, the noise, any means, the priors' sites, and the rotations of alignment.
        draw = variables * (blocks.width + studies * (own + 1 + (stats.loose is not None)))
        draw += blocks.width**2 + studies * own**2
        if blocks.shared:
            draw += blocks.shared.recorded
        if blocks.specific:
            draw += studies * blocks.specific.recorded
        if blocks.noise.sites:
            draw += blocks.noise.sites.layout.recorded

        # A sweep holds the roots, and about this many arrays the size of the loadings and of the rows that it draws.
        working = 10 * problem.active.size * variables + sum(root.size for root in (stats.root, *(stats.trimmed or ())))
        if stats.loose:
            working += 8 * stats.loose.values.size
        if problem.records:
            draw += sum(map(np.size, jax.tree.leaves(problem.records.first._replace(values=None))))
            working += 20 * problem.records.first.values.size
        if blocks.batched:
            working += 3 * problem.active.size * variables * factors
        return Footprint(draw, working)

    def arrange(self, data: Prepared) -> Problem:
        blocks = self.blocks
        stats = data.stats
        if blocks.noise.tied and not any(blocks.sizes) and not data.records:  # all studies have one covariance
            stats = pool_studies(stats)
        if not blocks.batched and not data.records:
            stats = trim(stats)
        own = size_mask(blocks.sizes)[: len(stats.dof)]
        active = np.hstack([np.ones((len(own), blocks.width)), own])
        return Problem(stats, active, records=chunks_of(data))

    def start(self, problem: Problem, data: Prepared, rng: np.random.Generator, thorough: bool = True) -> Factors:
        """The first loadings and noise. A point estimate has no other chain to agree with, so it is less thorough."""
        blocks = self.blocks
        tied = blocks.noise.tied
        shared, specific, noise = two_blocks(problem, data, blocks.width, tied, rng, thorough, self.bounds_are_final)
        if blocks.shared:
            shared = orient(shared, blocks.shared.form, rng)
        if blocks.specific:
            specific = np.stack([orient(block, blocks.specific.form, rng) for block in specific])
        return Factors(shared, specific, noise)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        return self.state_at(self.start(problem, data, rng), problem)

    def _untuned(self, state: GibbsState) -> GibbsState:
        """The state with the first tuning of those steps that have one."""
        factors, variables = state.factors.shared.shape
        if draw_trajectory in self.steps:
            state = state._replace(trajectory=trajectories.initial_tuning(variables))
        if rotate_by_hmc in self.steps:
            state = state._replace(rotation=rotation_flow.initial_tuning(factors, variables))
        return state

    def state_at(self, factors: Factors, problem: Problem) -> GibbsState:
        """A state with these factors, and prior variables to suit."""
        blocks = self.blocks
        specific = ()
        shared = blocks.shared.init(factors.shared) if blocks.shared else ()
        if blocks.specific:
            specific = jax.tree.map(lambda *leaves: np.stack(leaves), *map(blocks.specific.init, factors.specific))
        factors = factors._replace(noise_variance=blocks.noise.feasible(factors.noise_variance))
        state = self._untuned(GibbsState(factors, shared, specific, _first_imputation(problem)))
        return state._replace(noise_prior=blocks.noise.sites.init() if blocks.noise.sites else None)

    def continued(self, states: GibbsState) -> GibbsState:
        if states.trajectory is None:
            return states
        return states._replace(trajectory=trajectories.in_every_sweep(states.trajectory))

    def from_sites(self, sites: Sites, problem: Problem) -> GibbsState:
        studies, variables = problem.stats.measured.shape
        blocks = self.blocks
        factors = Factors(jnp.zeros((0, variables)), jnp.zeros((studies, 0, variables)), sites["noise_variance"])
        shared = ()
        specific = ()
        if blocks.shared:
            factors = factors._replace(shared=sites["shared_loadings"].T)
            shared = blocks.shared.from_sites(sites)
        if blocks.specific:
            scoped = [{k.removeprefix(f"{s}/"): v for k, v in sites.items()} for s in range(studies)]
            factors = factors._replace(specific=jnp.stack([own["specific_block"].T for own in scoped]))
            specific = jax.tree.map(lambda *x: jnp.stack(x), *(blocks.specific.from_sites(own) for own in scoped))
        if blocks.noise.tied:
            factors = factors._replace(noise_variance=jnp.atleast_2d(factors.noise_variance)[:1])
        imputation = _first_imputation(problem)
        if problem.records:
            imputation = latent_from_sites(sites, problem.records)
        elif isinstance(imputation, missing.Imputation) and "study_mean" in sites:
            imputation = imputation._replace(means=sites["study_mean"] * problem.stats.measured)
        state = self._untuned(GibbsState(factors, shared, specific, imputation))
        return state._replace(noise_prior=blocks.noise.sites.from_sites(sites) if blocks.noise.sites else None)

    def start_sites(self, state: GibbsState, problem: Problem) -> Sites:
        shared, specific, noise = state.factors
        sites = {"shared_loadings": shared.T, "noise": noise[0], "noise_variance": noise}
        sites |= {f"{s}/specific_block": block.T for s, block in enumerate(specific)}
        if problem.records and isinstance(state.imputation, Latent):
            return sites | latent_sites(state.imputation, problem.records)
        return sites | {"study_mean": np.zeros(problem.stats.measured.shape)}

    def record(self, state: GibbsState, problem: Problem) -> Sites:
        sites = state.factors.sites(problem.active)
        blocks = self.blocks
        if blocks.shared:
            sites |= blocks.shared.record(state.shared_prior)
        if blocks.specific:
            own = jax.vmap(blocks.specific.record, axis_size=len(blocks.sizes))(state.specific_prior)
            sites |= {f"study/{name}": value for name, value in own.items()}
        if blocks.noise.sites and state.noise_prior:
            sites |= blocks.noise.sites.sites(state.noise_prior)
        if problem.records and isinstance(state.imputation, Latent):
            sites |= latent_record(state.imputation, problem.records)
        elif isinstance(state.imputation, missing.Imputation):
            sites["study_mean"] = state.imputation.means
        return sites
