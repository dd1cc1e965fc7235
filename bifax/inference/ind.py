"""Ind FA: a block for each study, and none shared."""

from bifax.data.prepare import Prepared
from bifax.inference.gibbs import FactorGibbs
from bifax.inference.recipe import Recipe
from bifax.inference.steps import glide
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.shrinkage import prior_step
from bifax.models.ind import IndFA


def build(model: IndFA, data: Prepared, batched: bool = False) -> FactorGibbs:
    """The kernel of a resolved model."""
    specific = prior_step(model.prior, "specific", (len(data.variables), max(model.factors)))
    return FactorGibbs(
        None, specific, model.factors, NoiseStep.of(model, tied=False), batched=batched, glides=glide.suits(data)
    )


RECIPE = Recipe(build)
