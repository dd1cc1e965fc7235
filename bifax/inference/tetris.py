"""Tetris: sample the sharing matrix, choose one, and refit with it fixed."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bifax.data.prepare import Prepared
from bifax.data.spectrum import margin
from bifax.data.statistics import Tensor, total_dof
from bifax.errors import InputError
from bifax.inference.gibbs import FactorGibbs, GibbsState, hmc_statistics
from bifax.inference.kernel import Footprint, Problem, Sites
from bifax.inference.parameters import Factors
from bifax.inference.recipe import Choice, Recipe
from bifax.inference.runner import sample
from bifax.inference.search import consensus
from bifax.inference.search.blocks import padded
from bifax.inference.search.patterns import find_pattern, fit_pattern, with_candidates
from bifax.inference.search.sparse import settle, turned_sparse
from bifax.inference.search.structure import Landscape, Structure
from bifax.inference.settings import Result, Settings
from bifax.inference.steps import glide
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.sharing import Columns, flip_entries, jump
from bifax.inference.steps.shrinkage import prior_step
from bifax.models.base import capacity
from bifax.models.tetris import Tetris

JUMPS = ("births", "deaths", "splits", "merges")
#: A factor counts when it is this many times stronger than the weakest that could be detected.
NEGLIGIBLE = 3.3


def _factors(structure: Structure, width: int, rng: np.random.Generator) -> Factors:
    studies, variables = structure.noise.shape
    return Factors(
        padded(structure.loadings, width, structure.noise.min(0), rng),
        np.zeros((studies, 0, variables)),
        structure.noise,
    )


@dataclass(frozen=True)
class FixedTetris(FactorGibbs):
    """The shared-block sampler, with each factor switched off in the studies that lack it."""

    # The pattern reaches the sweep as data, so patterns of one size share compiled code.
    sharing: tuple[tuple[bool, ...], ...] = field(default=(), compare=False)

    def arrange(self, data: Prepared) -> Problem:
        return super().arrange(data)._replace(active=np.array(self.sharing, float))

    def footprint(self, problem: Problem) -> Footprint:
        # The output repeats each factor that is not common for every study.
        footprint, partial = super().footprint(problem), int((~problem.active.all(0)).sum())
        return footprint._replace(draw=footprint.draw + problem.stats.measured.size * partial)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        landscape = Landscape(problem.stats)
        structure = fit_pattern(landscape, find_pattern(landscape, data, 2 * self.width, rng), np.array(self.sharing).T)
        structure = settle(landscape, structure) if data.spectrum.fades else turned_sparse(structure)
        return self.state_at(_factors(structure, self.width, rng), problem)

    quick_init = init

    def from_sites(self, sites: Sites, problem: Problem) -> GibbsState:
        return super().from_sites({**sites, "shared_loadings": sites["loadings"]}, problem)

    def start_sites(self, state: GibbsState, problem: Problem) -> Sites:
        return {**super().start_sites(state, problem), "loadings": state.factors.shared.T}


class TetrisState(NamedTuple):
    """The factors and T."""

    base: GibbsState
    sharing: Float[Tensor, "study factor"]


@dataclass(frozen=True)
class TetrisKernel(FactorGibbs):
    """Samples T as well. `column_prior` is the beta prior of each column's probability."""

    column_prior: tuple[float, float] = (1.0, 1.0)
    flips: bool = True

    @property
    def statistics(self) -> tuple[str, ...]:
        return (*super().statistics, *JUMPS)

    def footprint(self, problem: Problem) -> Footprint:
        return Footprint(2 * problem.active.size, 2 * super().footprint(problem).working)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> TetrisState:  # type: ignore[override]
        landscape = Landscape(problem.stats)
        found = with_candidates(landscape, find_pattern(landscape, data, self.width, rng), self.width)
        structure = found.subset(np.argsort(-(found.loadings**2).sum(1)))  # the MGPS expects the strong factors first
        sharing = np.pad(1.0 * structure.pattern.T, ((0, 0), (0, self.width - len(structure.pattern))))
        return TetrisState(self.state_at(_factors(turned_sparse(structure), self.width, rng), problem), sharing)

    def from_sites(self, sites: Sites, problem: Problem) -> TetrisState:  # type: ignore[override]
        return TetrisState(
            super().from_sites({**sites, "shared_loadings": sites["loadings"]}, problem),
            jnp.asarray(sites["sharing"], float),
        )

    def step(  # type: ignore[override]
        self, key: Key[Array, ""], state: TetrisState, problem: Problem, adapting: Bool[Array, ""]
    ) -> tuple[TetrisState, Sites]:
        keys, factors = jax.random.split(key, 5), state.base.factors
        prior, absent = self.draw_priors(keys[0], state.base, adapting)
        stats, imputation = self.fill_gaps(keys[1], state.base, problem._replace(active=state.sharing))
        weights = stats.measured / factors.noise_variance
        columns, accepted = jump(
            keys[2], Columns(state.sharing.T, factors.shared), stats, weights, prior.precision, self.column_prior
        )
        sharing = (
            flip_entries(keys[3], columns, stats, weights, self.column_prior) if self.flips else columns.sharing
        ).T
        factors = self.draw_factors(
            keys[4], factors._replace(shared=columns.loadings), stats, sharing, prior.precision, absent.precision
        )
        info = {**hmc_statistics(prior.info), **dict(zip(JUMPS, accepted, strict=True))}
        return TetrisState(GibbsState(factors, prior.state, (), imputation), sharing), info

    def record(self, state: TetrisState, problem: Problem) -> Sites:  # type: ignore[override]
        """T, and each factor's strength against the noise, in units of the least that counts.

        A factor counts only for what it adds to the earlier factors of the same studies, since two such
        columns can hold one factor between them.
        """
        (loadings, _, noise), sharing = state.base.factors, state.sharing
        dof = sharing.T * total_dof(problem.stats)
        rows = jnp.maximum(dof.sum(1, keepdims=True), 1)
        white = loadings * jnp.sqrt(dof @ (problem.stats.measured / noise) / rows)
        same = (sharing[:, :, None] == sharing[:, None]).all(0)
        overlap = white @ white.T * same
        strength = jnp.diag(jnp.linalg.cholesky(overlap + jnp.diag(1e-5 * jnp.diag(overlap) + 1e-9))) ** 2
        terms = jax.lax.top_k(white**2, 2)[0]  # a factor of one variable is just its noise
        strength = (strength - terms[:, 0] + terms[:, 1]) / margin(loadings.shape[1])
        # Data cannot tell a factor weaker than sqrt(P / N) from none (Baik, Ben Arous and Peche, 2005).
        return {"sharing": sharing, "strength": strength / (NEGLIGIBLE * jnp.sqrt(loadings.shape[1] / rows[:, 0]))}


def build(model: Tetris, data: Prepared, batched: bool = False) -> FactorGibbs:
    """The kernel of a resolved model."""
    shared = prior_step(model.prior, "shared", (len(data.variables), model.factors))
    parts = shared, None, (0,) * len(data.names), NoiseStep.of(model, tied=False)
    if model.sharing is None:
        return TetrisKernel(*parts, batched=batched, column_prior=model.column_prior)
    return FixedTetris(*parts, batched=batched, glides=glide.suits(data), sharing=tuple(model.sharing))


def _fixed(model: Tetris, sharing: Bool[np.ndarray, "study factor"], search: Result, data: Prepared) -> Choice:
    """The model with this sharing matrix. With no factor at all, one idle column keeps the shapes of the output."""
    sharing = sharing if sharing.size else np.ones((len(sharing), 1), bool)
    return Choice(Tetris(sharing=sharing, prior=model.prior, noise_prior=model.noise_prior).resolve(data), search)


class TetrisRecipe(Recipe):
    """The paper's three steps. A known sharing matrix skips the first two."""

    def sweeps(self, data: Prepared) -> int:
        """With many variables the matrix hardly leaves its start, and each sweep is dear, so the chains are shorter."""
        return super().sweeps(data) if len(data.variables) <= 500 else 400

    def choose(self, model: Tetris, data: Prepared, settings: Settings) -> Choice:
        if model.sharing is not None:
            return Choice(model)
        if settings.method != "gibbs":
            raise InputError(
                f"Tetris's sharing matrix is discrete, so method={settings.method!r} needs Tetris(sharing=...)."
            )
        first = sample(build(model, data, settings.accelerated), data, settings, 0, "Tetris: sharing")
        draws = (first.draws["sharing"] > 0) & (first.draws["strength"] > 1)[:, :, None]
        chosen = consensus.choose(draws.reshape(-1, *draws.shape[2:]))
        pairs = combinations([consensus.choose(chain) for chain in draws], 2)
        facts = {
            "factors_chosen": chosen.shape[1],
            "chain_pattern_distance": max((consensus.matched(*pair)[1] for pair in pairs), default=0),
        }
        return _fixed(model, chosen, replace(first, draws={"sharing": draws}, facts=first.facts | facts), data)

    def revised(self, choice: Choice, unsupported: Bool[np.ndarray, " specific"], data: Prepared) -> Choice | None:
        """A factor that cannot be shown to be absent anywhere becomes shared."""
        if choice.search is None or not unsupported.any():
            return None
        sharing = np.array(choice.model.sharing)
        sharing[:, np.flatnonzero(~sharing.all(0))[unsupported]] = True
        spare = max(0, sharing.all(0).sum() - capacity(data))  # shared columns beyond these would add nothing
        facts = choice.search.facts | {
            "made_shared": choice.search.facts.get("made_shared", 0) + int(unsupported.sum())
        }
        return _fixed(choice.model, consensus.canonical(sharing)[:, spare:], replace(choice.search, facts=facts), data)

    def complete(self, choice: Choice, data: Prepared, settings: Settings) -> Result:
        if (search := choice.search) is None:
            return self.infer(choice.model, data, settings)
        if search.facts["partial"]:  # Ctrl-C asked for a quick end
            settings = replace(settings, warmup=50, draws=50, thin=None, checkpoint=None)
        result, draws = self.infer(choice.model, data, settings), search.draws["sharing"]
        result.facts = search.facts | result.facts | {"partial": search.facts["partial"] or result.facts["partial"]}
        if not settings.starts and "made_shared" not in search.facts:  # later rounds do not repeat the search
            for name in ("sampling_seconds", "compile_seconds"):
                result.facts[name] += search.facts[name]
        chosen = np.array(choice.model.sharing)[:, : search.facts["factors_chosen"]]
        probability = consensus.entry_probabilities(draws.reshape(-1, *draws.shape[2:]), chosen)
        result.groups["sharing_search"] = {
            "sharing": (("chain", "draw", "study", "column"), draws),
            "chosen": (("study", "factor"), chosen),
            "probability": (("study", "factor"), probability),
            **{name: (("chain", "draw"), values) for name, values in search.sample_stats.items()},
        }
        return result

    def infer(self, model: Tetris, data: Prepared, settings: Settings) -> Result:
        """Fit with the sharing matrix fixed, and split the factors into the standard sites."""
        result = self.run(build(model, data, settings.accelerated), model, data, settings, stage=1)
        sharing, loadings = np.array(model.sharing), result.draws.pop("shared_loadings")
        common = sharing.all(0)
        if common.any():
            result.draws["shared_loadings"] = np.ascontiguousarray(loadings[..., common])
        if not common.all():
            result.allowed = sharing[:, ~common]
            result.draws["specific_loadings"] = np.multiply(
                loadings[:, :, None][..., ~common], result.allowed[:, None], order="C"
            )
        result.facts["linked"] = True
        return result


RECIPE = TetrisRecipe(build, tested=True)
