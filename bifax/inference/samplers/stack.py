"""Stack FA: a shared block alone, with the noise tied across studies."""

from bifax.data.preparation.prepared import Prepared
from bifax.inference.methods.gibbs import GIBBS
from bifax.inference.methods.mode import MODE
from bifax.inference.methods.nuts import NUTS
from bifax.inference.methods.variational import VARIATIONAL
from bifax.inference.samplers.bmsfa import STEPS
from bifax.inference.samplers.gibbs import Gibbs, blocks_of
from bifax.inference.samplers.padding import PaddableGibbs
from bifax.inference.structure import Structure
from bifax.models.stack import StackFA


def build(model: StackFA, data: Prepared, accelerated: bool = False) -> Gibbs:
    """The sampler of a resolved model."""
    return PaddableGibbs(blocks_of(model, data, accelerated, shared=model.prior, tied_noise=True), STEPS)


STRUCTURE = Structure(build, (GIBBS, NUTS, MODE, VARIATIONAL))
