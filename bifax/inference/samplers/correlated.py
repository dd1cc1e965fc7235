"""Stack FA with correlated factors, whose prior says which variables each has."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from bifax.data.preparation.prepared import Prepared
from bifax.inference.runtime.kernel import Footprint, Sites
from bifax.inference.runtime.settings import Result
from bifax.inference.samplers.gibbs import Gibbs
from bifax.inference.steps import correlations, sweep
from bifax.inference.steps.state import GibbsState, Problem

STEPS = (
    correlations.use_correlations,
    sweep.draw_priors,
    sweep.fill_gaps,
    sweep.draw_scores,
    correlations.correlate_scores,
    sweep.draw_loadings,
    sweep.draw_noise,
    correlations.draw_correlations,
)


@dataclass(frozen=True)
class CorrelatedGibbs(Gibbs):
    """Its own state is the correlation matrix of the factors."""

    def footprint(self, problem: Problem) -> Footprint:
        base = super().footprint(problem)
        return base._replace(draw=base.draw + self.blocks.width**2)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        return super().init(problem, data, rng)._replace(own=np.eye(self.blocks.width))

    def from_sites(self, sites: Sites, problem: Problem) -> GibbsState:
        own = sites.get("factor_correlation", jnp.eye(self.blocks.width))
        return super().from_sites(sites, problem)._replace(own=jnp.asarray(own))

    def start_sites(self, state: GibbsState, problem: Problem) -> Sites:
        return {**super().start_sites(state, problem), "factor_correlation": state.own}

    def record(self, state: GibbsState, problem: Problem) -> Sites:
        return {**super().record(state, problem), "factor_correlation": state.own}

    def describe(self, result: Result) -> None:
        super().describe(result)
        result.facts["structure"] = "correlated"
