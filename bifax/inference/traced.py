"""Users' NumPyro functions as parts of compiled kernels."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers


class Traced:
    """A function that equals another when both trace to the same computation on these arguments.

    A notebook function can read globals that change between fits, so its identity says too little about
    whether compiled code may be reused.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function

        def run() -> tuple[Any, ...]:
            with handlers.trace() as trace, handlers.seed(rng_seed=0):
                result = function(*arguments)
            densities = {
                name: site["fn"].log_prob(site["value"]) for name, site in trace.items() if site["type"] == "sample"
            }
            return result, densities, {name: site["value"] for name, site in trace.items()}

        traced, outputs = jax.make_jaxpr(run, return_shape=True)()
        constants = tuple(np.asarray(constant).tobytes() for constant in traced.consts)
        self.fingerprint = re.sub("0x[0-9a-f]+", "", str(traced)), tuple(outputs[2]), constants

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self.function == other.function and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
