"""Stack FA: a shared block alone, with the noise tied across studies."""

from bifax.data.preparation.prepared import Prepared
from bifax.errors import InputError
from bifax.inference.methods.base import Method
from bifax.inference.methods.gibbs import GIBBS
from bifax.inference.methods.mode import MODE
from bifax.inference.methods.nuts import NUTS
from bifax.inference.methods.variational import VARIATIONAL
from bifax.inference.samplers import correlated
from bifax.inference.samplers.bmsfa import STEPS
from bifax.inference.samplers.gibbs import Gibbs, blocks_of
from bifax.inference.samplers.padding import PaddableGibbs
from bifax.inference.structure import Structure
from bifax.models.stack import StackFA


def build(model: StackFA, data: Prepared, accelerated: bool = False) -> Gibbs:
    """The sampler of a resolved model."""
    blocks = blocks_of(model, data, accelerated, shared=model.prior, tied_noise=True)
    if model.correlated and model.shared_size > 1:
        return correlated.CorrelatedGibbs(blocks, correlated.STEPS)
    return PaddableGibbs(blocks, STEPS)


class StackStructure(Structure[StackFA]):
    """Correlated factors can only be sampled."""

    def method(self, name: str | None, model: StackFA) -> Method:
        method = super().method(name, model)
        if model.correlated and method.convergence != "chains":
            raise InputError(f"method={name!r} cannot fit correlated factors. Use method='gibbs'.")
        return method


STRUCTURE = StackStructure(build, (GIBBS, NUTS, MODE, VARIATIONAL))
