"""How a fit is run, and what a run returns."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np

from bifax.data.size_rules import USUAL_SWEEPS
from bifax.inference.runtime.devices import Place, host_place
from bifax.numerics.arrays import Labelled
from bifax.numerics.symmetry import Symmetry

if TYPE_CHECKING:
    import optax


class Room(NamedTuple):
    """What a compiled program should have room for.

    Attributes:
        shared, own: The shared columns, and those of each study.
        is_standard: Whether the variables and the rows are padded to standard sizes, so that other tables can use it.
    """

    shared: int
    own: int
    is_standard: bool


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `fit`, and where this run stands among its rounds.

    Attributes:
        checkpoint: An absolute path, which means the same on a worker.
        starts: The state of each group of chains, after `warmup` sweeps that an earlier round made.
        replayed: Chain x draw values of a program's sites, to record in place of sampling.
        label: Begins the names of this round's checkpoint files.
        room: What the problem is padded to. None pads nothing.
        open_bounds: Whether the user left some number of factors to the fit.
        is_pilot: Whether this is a short run that only settles sizes.
        thrifty: Whether large draws may be thinned further than `memory_budget` demands.
    """

    method: str = "gibbs"
    chains: int = 2
    warmup: int = USUAL_SWEEPS
    draws: int = USUAL_SWEEPS
    thin: int | None = None
    seed: int = 0
    dtype: str = "float64"
    vectorized: bool = False
    memory_budget: float = 1e9
    iterations: int | None = None
    start: str | None = None
    optimizer: "optax.GradientTransformation | None" = None
    devices: tuple[Place, ...] = (Place("cpu"),)
    progress: bool = False
    checkpoint: Path | None = None
    executor: Executor | None = None
    starts: dict[tuple[int, ...], Any] = field(default_factory=dict)
    replayed: dict[str, np.ndarray] | None = None
    label: str = ""
    room: Room | None = None
    open_bounds: bool = False
    is_pilot: bool = False
    thrifty: bool = False

    @property
    def accelerated(self) -> bool:
        """Whether the devices are not CPUs."""
        return self.devices[0].platform != "cpu"

    @property
    def home(self) -> Place | None:
        """Where the calling process computes. With an executor, it leaves any accelerator to the workers."""
        return host_place() if self.executor else self.devices[0]

    def rng(self, *labels: int) -> np.random.Generator:
        """An independent stream of host random numbers."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=labels))


class RunFacts(TypedDict, total=False):
    """What a run adds to a fit's settings. `FitSettings` describes each."""

    thin: int
    warmup: int
    draws: int
    most_sweeps: int
    partial: bool
    sampling_seconds: float
    compile_seconds: float
    iterations: int
    converged: bool
    bound_converged: bool
    start: str
    start_rotated_to_sparsity: bool
    symmetry: dict[str, Symmetry]
    structure: str
    program_likelihood: str
    program_problem: str | None
    factors_chosen: int
    chain_pattern_distance: int
    named_factors: bool
    made_shared: int


@dataclass
class Result:
    """A finished run, in standardised units.

    Attributes:
        draws: Chain x draw x site. A name that starts with `study/` has the study as its first axis.
        sample_stats: Chain x draw.
        snapshot_means: The running means of `Kernel.snapshot`.
        snapshots: The first array of a few snapshots, and `chain` and `draw` to say which they were.
        allowed: Study x specific factor: the columns that each study has.
        dims: Names for the axes of a user's sites, with None for an axis that has none.
        turning: The block with whose factors a site turns, and whether it takes their signs.
        groups: Further groups of the output, in the data's units.
        facts: Scalars for the output's settings.
        ends: The last state of each group of chains. Empty for a point estimate.
        work: How many numbers one sweep works on.
    """

    draws: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    snapshot_means: dict[str, np.ndarray] = field(default_factory=dict)
    snapshots: dict[str, np.ndarray] = field(default_factory=dict)
    allowed: np.ndarray | None = None
    dims: dict[str, tuple[str | None, ...]] = field(default_factory=dict)
    turning: dict[str, tuple[str, bool]] = field(default_factory=dict)
    groups: dict[str, dict[str, Labelled]] = field(default_factory=dict)
    facts: RunFacts = field(default_factory=RunFacts)
    ends: dict[tuple[int, ...], Any] = field(default_factory=dict)
    work: int = 1

    @property
    def length(self) -> int:
        """The stored draws of each chain."""
        return self.draws["noise_variance"].shape[1]
