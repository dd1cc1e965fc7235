"""BMSFA: a shared block, and a block for each study."""

from bifax.data.preparation.prepared import Prepared
from bifax.inference.methods.gibbs import GIBBS
from bifax.inference.methods.mode import MODE
from bifax.inference.methods.nuts import NUTS
from bifax.inference.methods.variational import VARIATIONAL
from bifax.inference.samplers.gibbs import Gibbs, blocks_of
from bifax.inference.samplers.padding import PaddableGibbs
from bifax.inference.steps import sweep
from bifax.inference.structure import Structure
from bifax.models.bmsfa import BMSFA

STEPS = (
    sweep.rotate,
    sweep.draw_priors,
    sweep.fill_gaps,
    sweep.draw_trajectory,
    sweep.draw_scores,
    sweep.draw_loadings,
    sweep.draw_noise,
    sweep.move_ridges,
    sweep.tune_trajectory,
)


def build(model: BMSFA, data: Prepared, accelerated: bool = False) -> Gibbs:
    """The sampler of a resolved model."""
    blocks = blocks_of(model, data, accelerated, shared=model.prior, specific=model.specific_prior)
    return PaddableGibbs(blocks, STEPS)


STRUCTURE = Structure(build, (GIBBS, NUTS, MODE, VARIATIONAL), tested=True)
