"""Ind FA: a block for each study, and none shared."""

from bifax.data.preparation.prepared import Prepared
from bifax.inference.methods.gibbs import GIBBS
from bifax.inference.methods.mode import MODE
from bifax.inference.methods.nuts import NUTS
from bifax.inference.methods.variational import VARIATIONAL
from bifax.inference.samplers.bmsfa import STEPS
from bifax.inference.samplers.gibbs import Gibbs, blocks_of
from bifax.inference.samplers.padding import PaddableGibbs
from bifax.inference.steps import sweep
from bifax.inference.structure import Structure
from bifax.models.ind import IndFA


def build(model: IndFA, data: Prepared, accelerated: bool = False) -> Gibbs:
    """The sampler of a resolved model."""
    return PaddableGibbs(blocks_of(model, data, accelerated, specific=model.prior), STEPS).without(sweep.rotate)


STRUCTURE = Structure(build, (GIBBS, NUTS, MODE, VARIATIONAL))
