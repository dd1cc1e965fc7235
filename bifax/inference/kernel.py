"""What the runner asks of a sampler."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bifax.data.prepare import Prepared
from bifax.data.statistics import Statistics, Tensor

Sites: TypeAlias = Mapping[str, Any]


class Problem(NamedTuple):
    """The data of a run. It is an argument of the compiled code, so equal shapes compile once.

    Attributes:
        stats: The sufficient statistics.
        active: 1 where a study has a factor. The shared block comes first.
    """

    stats: Statistics
    active: Float[Tensor, "study factor"]


class Footprint(NamedTuple):
    """Sizes, as counts of floating-point numbers."""

    draw: int
    working: int
    snapshot: int = 0


class Kernel:
    """A Markov kernel. Subclasses are frozen dataclasses, so that equal kernels share compiled code."""

    @property
    def statistics(self) -> tuple[str, ...]:
        """The names of the scalars that `step` reports."""
        return ()

    def arrange(self, data: Prepared) -> Any:
        """The arrays that `step` needs."""
        raise NotImplementedError

    def init(self, problem: Any, data: Prepared, rng: np.random.Generator) -> Any:
        """A starting state, made on the host."""
        raise NotImplementedError

    def continued(self, states: Any) -> Any:
        """The states from which chains go on once they have been found to disagree."""
        return states

    def from_sites(self, sites: Sites, problem: Any) -> Any:
        """The state that matches the latent sites of the model's NumPyro program."""
        raise NotImplementedError

    def step(self, key: Key[Array, ""], state: Any, problem: Any, adapting: Bool[Array, ""]) -> tuple[Any, Sites]:
        """One sweep. Returns the new state, and the entries of `sample_stats`."""
        raise NotImplementedError

    def record(self, state: Any, problem: Any) -> Sites:
        """What to keep of a draw, in the layout of the program's sites."""
        raise NotImplementedError

    def snapshot(self, state: Any, problem: Any) -> Sites:
        """Arrays too large for every draw. The runner keeps their running means, and a few of them."""
        return {}

    def footprint(self, problem: Any) -> Footprint:
        """The memory that a chain needs, known before anything is compiled."""
        raise NotImplementedError
