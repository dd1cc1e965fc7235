"""`method="gibbs"`: the model's own sampler."""

from collections.abc import Callable
from typing import ClassVar

from bifax.data.preparation.prepared import Prepared
from bifax.inference.methods.base import Method
from bifax.inference.methods.nuts import NUTS
from bifax.inference.methods.sampler import Parameterisation, Sampler
from bifax.inference.runtime.chains import sample
from bifax.inference.runtime.settings import Result, Settings
from bifax.models.base import Model, name_of


class GibbsMethod(Method):
    """It takes every likelihood, and every prior under which the loadings are normal given the prior's sites."""

    convergence: ClassVar = "chains"
    title: ClassVar = "Gibbs sampler"
    idle_options: ClassVar = ("iterations",)
    most_sweeps: ClassVar = 64_000
    draws_discrete: ClassVar = True
    has_pilots: ClassVar = True

    def default_length(self, model_sweeps: Callable[[], int]) -> int:
        return model_sweeps()

    def fallback(self, sampler: Callable[[], Parameterisation]) -> tuple[str, Method] | None:
        for form, _ in sampler().forms().values():
            if form.unserved:
                return f"No Gibbs step can serve this prior, because {form.unserved}.", NUTS
        return None

    def run(self, model: Model, sampler: Sampler, data: Prepared, settings: Settings, stage: int) -> Result:
        sampler = sampler.for_size(data)
        if settings.open_bounds:
            sampler = sampler.for_open_bounds()
        if settings.room is not None:
            sampler = sampler.padded(data, settings.room)
        result = sample(sampler, data, settings, stage, name_of(model))
        sampler.crop(result, data)
        return result


GIBBS = GibbsMethod("gibbs")
