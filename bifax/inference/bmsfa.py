"""BMSFA: a shared block, and a block for each study."""

from bifax.data.prepare import Prepared
from bifax.inference.gibbs import FactorGibbs
from bifax.inference.recipe import Recipe
from bifax.inference.steps import glide
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.shrinkage import prior_step
from bifax.models.bmsfa import BMSFA


def build(model: BMSFA, data: Prepared, batched: bool = False) -> FactorGibbs:
    """The kernel of a resolved model."""
    variables, own = len(data.variables), max(model.specific)
    shared = prior_step(model.prior, "shared", (variables, model.shared))
    specific = prior_step(model.specific_prior, "specific", (variables, own)) if own else None
    return FactorGibbs(
        shared, specific, model.specific, NoiseStep.of(model, tied=False), batched=batched, glides=glide.suits(data)
    )


RECIPE = Recipe(build, tested=True)
