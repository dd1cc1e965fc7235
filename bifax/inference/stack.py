"""Stack FA: a shared block alone, with the noise tied across studies."""

from bifax.data.prepare import Prepared
from bifax.inference.gibbs import FactorGibbs
from bifax.inference.recipe import Recipe
from bifax.inference.steps import glide
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.shrinkage import prior_step
from bifax.models.stack import StackFA


def build(model: StackFA, data: Prepared, batched: bool = False) -> FactorGibbs:
    """The kernel of a resolved model."""
    shared = prior_step(model.prior, "shared", (len(data.variables), model.factors))
    return FactorGibbs(
        shared, None, (0,) * len(data.names), NoiseStep.of(model, tied=True), batched=batched, glides=glide.suits(data)
    )


RECIPE = Recipe(build)
