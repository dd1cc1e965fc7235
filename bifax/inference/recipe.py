"""How a model finds its inference: `models/x.py` goes with the `RECIPE` of `inference/x.py`."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from bifax.data.prepare import Prepared
from bifax.inference.gibbs import FactorGibbs
from bifax.inference.kernel import Kernel
from bifax.inference.mode import find_mode
from bifax.inference.nuts import NutsKernel, user_kernel
from bifax.inference.runner import sample
from bifax.inference.settings import Result, Settings
from bifax.inference.traced import Traced
from bifax.models.base import Model, size_mask


@dataclass(frozen=True)
class Choice:
    """The model that is fitted in the end. For Tetris, `search` is the run that chose its sharing matrix."""

    model: Any
    search: Result | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Recipe:
    """The ways to fit a model.

    Attributes:
        build: Makes the model's kernel from (resolved model, data, whether on an accelerator).
        methods: The values of `method` that it takes. The first is the default.
        tested: Whether a factor that some study lacks needs evidence that the studies differ.
    """

    build: Callable[[Any, Prepared, bool], Any]
    methods: tuple[str, ...] = ("gibbs", "nuts", "map")
    tested: bool = False

    def sweeps(self, data: Prepared) -> int:
        """The default of both `warmup` and `draws`, for the model's own sampler."""
        return Settings.draws

    def choose(self, model: Any, data: Prepared, settings: Settings) -> Choice:
        """Settle whatever must be fixed before the main run."""
        return Choice(model)

    def revised(self, choice: Choice, unsupported: Bool[np.ndarray, " specific"], data: Prepared) -> Choice | None:
        """Another choice, if columns that the evidence does not support cannot simply be left out of the tables."""
        return None

    def complete(self, choice: Choice, data: Prepared, settings: Settings) -> Result:
        """Fit what was chosen."""
        return self.infer(choice.model, data, settings)

    def infer(self, model: Any, data: Prepared, settings: Settings) -> Result:
        """Fit a resolved model. A model with more to do before or after overrides this."""
        kernel = self.build(model, data, settings.accelerated)
        result = self.run(kernel, model, data, settings)
        if isinstance(kernel, FactorGibbs) and any(kernel.sizes):
            result.allowed = size_mask(kernel.sizes)
        return result

    def run(self, kernel: Kernel, model: Any, data: Prepared, settings: Settings, stage: int = 0) -> Result:
        """Run the chosen method."""
        if isinstance(kernel, FactorGibbs) and not (settings.glides and settings.method == "gibbs"):
            kernel = replace(kernel, glides=False)
        if settings.method == "map":
            return find_mode(kernel, data, settings)
        if settings.method == "nuts":
            kernel = NutsKernel(Traced(model, data), data, settings.warmup, kernel)
        return sample(kernel, data, settings, stage, type(model).__name__)


class UserRecipe(Recipe):
    """A user's own program has only NUTS."""

    def infer(self, model: Any, data: Prepared, settings: Settings) -> Result:
        return sample(user_kernel(model, data, settings.warmup), data, settings, label="NUTS")


def recipe_for(model: Any) -> Recipe:
    """The recipe of the class that wrote this model's program."""
    if isinstance(model, Model):
        author = next(cls for cls in type(model).__mro__ if "program" in vars(cls) or "__call__" in vars(cls))
        package, _, name = author.__module__.rpartition(".")
        if package == "bifax.models" and author is not Model:
            return importlib.import_module(f"bifax.inference.{name}").RECIPE
    return UserRecipe(lambda *_: None, ("nuts",))
