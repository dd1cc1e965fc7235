"""How a fit is run, and what a run returns."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist

#: A variable of the output: its dimensions and its values.
Labelled: TypeAlias = tuple[tuple[str, ...], np.ndarray]


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `fit`, and where this run stands among its rounds.

    Attributes:
        devices: (platform, position) pairs, which can be pickled.
        starts: The state of each lane, by its chains, after `warmup` sweeps that an earlier round made.
        label: Begins the names of this round's checkpoint files.
        glides: False when resuming a checkpoint whose states have no tuning for trajectories.
    """

    method: str = "gibbs"
    chains: int = 2
    warmup: int = 1000
    draws: int = 1000
    thin: int | None = None
    seed: int = 0
    dtype: str = "float64"
    vectorized: bool = False
    memory_budget: float = 1e9
    iterations: int | None = None
    start: str | None = None
    optimizer: Any = None
    devices: tuple[tuple[str, int], ...] = (("cpu", 0),)
    progress: bool = False
    checkpoint: Any = None
    executor: Executor | None = None
    starts: dict[tuple[int, ...], Any] = field(default_factory=dict)
    label: str = ""
    glides: bool = True

    @property
    def accelerated(self) -> bool:
        """Whether the devices are not CPUs."""
        return self.devices[0][0] != "cpu"

    def rng(self, *labels: int) -> np.random.Generator:
        """An independent stream of host random numbers."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=labels))


@dataclass
class Result:
    """A finished run, in standardised units.

    Attributes:
        draws: Chain x draw x site. A name that starts with `study/` has the study as its first axis.
        sample_stats: Chain x draw.
        snapshot_means: The running means of `Kernel.snapshot`.
        snapshots: The first array of a few snapshots, and `chain` and `draw` to say which they were.
        allowed: Study x specific factor: the columns that each study has.
        groups: Further groups of the output, in the data's units.
        facts: Scalars for the output's settings.
        ends: The last state of each lane, by its chains. Empty for a point estimate.
        work: How many numbers one sweep works on.
    """

    draws: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    snapshot_means: dict[str, np.ndarray] = field(default_factory=dict)
    snapshots: dict[str, np.ndarray] = field(default_factory=dict)
    allowed: np.ndarray | None = None
    groups: dict[str, dict[str, Labelled]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    ends: dict[tuple[int, ...], Any] = field(default_factory=dict)
    work: int = 1


def describe(value: Any) -> Any:
    """Plain data that identifies a model or a setting, and is the same in another process."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return (
            np.asarray(value).tolist() if value.size < 1000 else hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        )
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dist.Distribution):
        return {"name": type(value).__name__, "parameters": describe(jax.tree.leaves(value))}
    if dataclasses.is_dataclass(value):
        fields = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
        return {"name": type(value).__name__, **describe(fields)}
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if code := getattr(value, "__code__", None):
        constants = [constant for constant in code.co_consts if not hasattr(constant, "co_code")]
        free = [cell.cell_contents for cell in value.__closure__ or ()] + [
            value.__globals__.get(n) for n in code.co_names
        ]
        numbers = describe([item for item in free if isinstance(item, int | float | np.ndarray)])
        text = repr((code.co_code, code.co_names, constants, numbers, describe(value.__defaults__)))
        return {"name": value.__name__, "code": hashlib.sha256(text.encode()).hexdigest()[:16]}
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))
