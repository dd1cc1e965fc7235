"""`Method`: what one value of `fit`'s argument `method` states about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from bifax.data.preparation.prepared import Prepared
from bifax.data.size_rules import USUAL_SWEEPS
from bifax.data.studies import Studies
from bifax.inference.methods.sampler import Parameterisation
from bifax.inference.runtime.settings import Result, Settings
from bifax.models.base import Model

#: The options of `fit` that only chains have a use for.
SAMPLING_OPTIONS = ("chains", "warmup", "draws", "thin", "chain_method", "checkpoint", "memory_budget")


@dataclass(frozen=True)
class Method:
    """One way to get from a model and its data to draws.

    Attributes:
        name: The value of `method`.
    """

    name: str

    #: How its result is judged: by R-hat over its "chains", by the agreement of its "starts", or as an "optimum".
    convergence: ClassVar[Literal["chains", "starts", "optimum"]]
    #: What the report calls it.
    title: ClassVar[str]
    #: The options of `fit` that it has no use for.
    idle_options: ClassVar[tuple[str, ...]]
    #: The cap on the sweeps of one chain that goes on by itself, warm-up included.
    most_sweeps: ClassVar[int] = 0
    #: Whether it can draw discrete parameters.
    draws_discrete: ClassVar[bool] = False
    #: Whether a run of a few hundred sweeps is enough to show how many factors there are.
    has_pilots: ClassVar[bool] = False

    def default_length(self, model_sweeps: Callable[[], int]) -> int:
        """The default of both `warmup` and `draws`. The argument gives that of the model's own sampler."""
        return USUAL_SWEEPS

    def adapt(self, data: Prepared, studies: Studies) -> Prepared:
        """The data without whatever it has no use for."""
        return data

    def fallback(self, sampler: Callable[[], Parameterisation]) -> tuple[str, "Method"] | None:
        """If it cannot serve this sampler's priors but another method can: why not, and that method."""
        return None

    def run(self, model: Model, sampler: Any, data: Prepared, settings: Settings, stage: int) -> Result:
        """Fit a resolved model, or refuse it by name. `stage` tells apart the runs of a fit that makes several."""
        raise NotImplementedError
