"""What a model's sampler adds to a kernel: its link to the sites of the model's NumPyro program."""

from typing import ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from bifax.data.preparation.prepared import Prepared
from bifax.inference.runtime.kernel import Arrays, Footprint, Kernel, Sites, State
from bifax.inference.runtime.settings import Result, Room
from bifax.inference.steps.factors import Factors
from bifax.inference.steps.state import Blocks, GibbsState, Problem
from bifax.priors.forms import Form


class Parameterisation(Protocol[State, Arrays]):
    """Where a model starts, and how its draws are recorded. NUTS needs no more than this."""

    def arrange(self, data: Prepared) -> Arrays:
        """As for a `Kernel`."""

    def footprint(self, problem: Arrays) -> Footprint:
        """As for a `Kernel`."""

    def init(self, problem: Arrays, data: Prepared, rng: np.random.Generator) -> State:
        """As for a `Kernel`."""

    def record(self, state: State, problem: Arrays) -> Sites:
        """As for a `Kernel`."""

    def snapshot(self, state: State, problem: Arrays) -> Sites:
        """As for a `Kernel`."""
        return {}

    def start_sites(self, state: State, problem: Arrays) -> Sites:
        """Values of the program's latent sites that match a state. Any that are left out start at random."""

    def from_sites(self, sites: Sites, problem: Arrays) -> State:
        """The state that matches the program's sites."""

    def forms(self) -> dict[str, tuple[Form, int]]:
        """The form of the prior of the "shared" and the "specific" block, each with its number of columns."""
        return {}

    def describe(self, result: Result) -> None:
        """Add to a finished run what alignment must know of its sites."""


class Sampler(Kernel[State, Arrays], Parameterisation[State, Arrays], Protocol[State, Arrays]):
    """A model's own kernel."""

    def for_size(self, data: Prepared) -> Self:
        """The sampler without the moves that do not pay on data of this size."""
        return self

    def for_open_bounds(self) -> Self:
        """The sampler for bounds that grow if they are too small, so that its start need not search within them."""
        return self

    def padded(self, data: Prepared, room: Room) -> "Sampler":
        """A sampler of the same posterior whose arrays have a standard shape, where that is possible and pays."""
        return self

    def crop(self, result: Result, data: Prepared) -> None:
        """Remove any padding from the draws of a finished run."""
        return


@runtime_checkable
class Climber(Kernel[GibbsState, Problem], Protocol):
    """What EM and the variational fit take from a Gibbs sampler."""

    has_strengths: ClassVar[bool]

    @property
    def blocks(self) -> Blocks:
        """The blocks and their priors."""

    def start(self, problem: Problem, data: Prepared, rng: np.random.Generator, thorough: bool = True) -> Factors:
        """The first loadings and noise."""

    def state_at(self, factors: Factors, problem: Problem) -> GibbsState:
        """A state with these factors."""
