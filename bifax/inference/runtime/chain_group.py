"""The chains that one thread or worker advances together, in calls of the compiled loop."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from bifax.data.preparation.prepared import Prepared
from bifax.errors import SamplingError
from bifax.inference.runtime import checkpoints, loop
from bifax.inference.runtime.compilation import Program, compile_once
from bifax.inference.runtime.devices import Place, to_device, use_device
from bifax.inference.runtime.kernel import Kernel
from bifax.inference.runtime.memory import Plan, check_memory
from bifax.inference.runtime.settings import Settings

#: Seconds per call of the compiled loop, which is how soon progress shows and Ctrl-C acts.
CALL_SECONDS = 0.4
#: A call maps its working memory afresh, so dear sweeps go several to a call, for up to this many seconds.
FEW_SWEEPS = 8
LONG_CALL_SECONDS = 2.0
CHECKPOINT_SECONDS = 2.0


@dataclass
class Harvest:
    """What a group has made so far. Arrays have the group's chains on their first axis."""

    records: Any = None
    kept: int = 0
    snapshot_sums: Any = None
    snapshots: Any = None
    states: Any = None
    seconds: float = 0.0
    compile_seconds: float = 0.0


@dataclass(frozen=True)
class ChainGroup:
    """One unit of parallel work. It can be pickled and sent to a worker."""

    kernel: Kernel
    problem: Any
    data: Prepared
    settings: Settings
    plan: Plan
    stage: int
    chains: tuple[int, ...]
    place: Place
    traced: dict[Hashable, Program]

    def run(
        self, report: Callable[[int], bool] = lambda sweeps: True, allocate: Callable[..., Any] | None = None
    ) -> Harvest:
        """Run to the end, or until `report(new sweeps)` returns False.

        `allocate(records)` may supply the arrays to fill, so that threads write straight into the output.
        """
        with use_device(self.settings.dtype, self.place):
            if allocate is None:
                check_memory(len(self.chains) * self.plan.stored_bytes, len(self.chains) * self.plan.working_bytes)
            return _Run(self, allocate or partial(empty_like_run, len(self.chains), self.plan.kept)).finish(report)

    def stored_positions(self) -> Int[np.ndarray, " stored"]:
        """The numbers of draws after which a snapshot is stored."""
        taken = self.plan.kept // self.plan.snapshot_every
        spread = np.linspace(taken, 0, min(taken, self.plan.snapshots_stored), endpoint=False)
        return np.unique(np.ceil(spread).astype(int)) * self.plan.snapshot_every


def empty_like_run(chains: int, kept: int, records: Any) -> Any:
    """Arrays for a whole run, shaped after one block of records."""
    return jax.tree.map(lambda x: np.zeros((chains, kept, *x.shape[2:]), x.dtype), records)


class _Run:
    """The host's side of a running group."""

    def __init__(self, group: ChainGroup, allocate: Callable[..., Any]) -> None:
        self.group = group
        self.harvest = Harvest()
        self.done = 0
        settings = group.settings
        kernel = group.kernel
        states = settings.starts.get(group.chains)
        if states is not None:
            states = kernel.continued(states)
            self.done = settings.warmup
        else:
            starts = [
                kernel.init(group.problem, group.data, settings.rng(group.stage, chain, 0)) for chain in group.chains
            ]
            states = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
        words = np.stack(
            [settings.rng(group.stage, chain, 1).integers(2**32, size=2, dtype=np.uint32) for chain in group.chains]
        )
        self.states = to_device(states)
        self.words, self.problem = to_device((words, group.problem))
        began = time.perf_counter()
        self.program = compile_once(
            loop.advance,
            (kernel, group.plan.block, group.plan.snapshot_every > 0),
            *self._arguments(0, 0),
            thrifty=settings.thrifty,
            cells=group.data.records.values.size if group.data.records else 0,
            traced=group.traced,
        )
        self.harvest.records = allocate(self.program.shapes[2])
        if group.plan.snapshot_every:
            self.snapshot = compile_once(loop.snapshots, (kernel,), self.states, self.problem, traced=group.traced)
            shapes = self.snapshot.shapes
            self.harvest.snapshot_sums = jax.tree.map(lambda x: np.zeros(x.shape), shapes)
            size = len(group.chains), len(group.stored_positions()), *shapes["stored"].shape[1:]
            self.harvest.snapshots = np.zeros(size, settings.dtype)
        self.harvest.compile_seconds = time.perf_counter() - began
        self.parts = [0]
        if settings.checkpoint and self._file("state").exists():
            self._restore()

    def _arguments(self, records: int, sweeps: int) -> tuple[Any, ...]:
        schedule = np.array([self.done, records, sweeps, self.group.settings.warmup], np.int32)
        return self.words, self.states, self.problem, schedule

    def _file(self, name: str) -> Path:
        settings = self.group.settings
        chains = "-".join(map(str, self.group.chains))
        assert settings.checkpoint
        return settings.checkpoint / f"{settings.label}stage{self.group.stage}-chain{chains}-{name}.npz"

    def _save(self) -> None:
        """Draws go first, so that a state never refers to a part that is not there."""
        harvest = self.harvest
        first = self.parts[-1]
        if harvest.kept > first:
            checkpoints.write(
                self._file(f"draws{first}"), jax.tree.map(lambda x: x[:, first : harvest.kept], harvest.records)
            )
            self.parts.append(harvest.kept)
        checkpoints.write(
            self._file("state"),
            (self.done, np.array(self.parts), self.states, harvest.snapshot_sums, harvest.snapshots),
        )

    def _restore(self) -> None:
        harvest = self.harvest
        kernel = self.group.kernel
        template = 0, np.zeros(1, int), self.states, harvest.snapshot_sums, harvest.snapshots
        stored = checkpoints.read(self._file("state"), template, kernel.later_fields)
        done, parts, states, harvest.snapshot_sums, harvest.snapshots = stored
        states = kernel.resumed(states, self.group.problem)
        self.done = int(done)
        self.parts = parts.tolist()
        self.states = to_device(states)
        # A statistic that these draws lack is NaN, and `sample` then leaves it out.
        for first, last in pairwise(self.parts):
            unknown = jax.tree.map(
                lambda x, size=last - first: np.broadcast_to(np.nan, (len(x), size)), harvest.records
            )
            self._store(checkpoints.read(self._file(f"draws{first}"), unknown, kernel.later_fields))

    def _store(self, records: Any) -> None:
        harvest = self.harvest
        for target, block in zip(jax.tree.leaves(harvest.records), jax.tree.leaves(records), strict=True):
            target[:, harvest.kept : harvest.kept + block.shape[1]] = block
        harvest.kept += block.shape[1]

    def _call(self, sweeps: int) -> int:
        """Make about this many sweeps. Returns how many were made."""
        plan = self.group.plan
        harvest = self.harvest
        warming = self.group.settings.warmup - self.done
        records = 1
        each = min(sweeps, warming)
        if warming <= 0:
            if plan.snapshot_every:
                due = plan.snapshot_every - harvest.kept % plan.snapshot_every
            else:
                due = plan.block
            records = min(max(1, sweeps // plan.thin), plan.block, due, plan.kept - harvest.kept)
            each = plan.thin
        self.states, self.shown, made = self.program.run(*self._arguments(records, each))
        made = jax.tree.map(lambda x: np.asarray(x)[:, :records], made)
        self._check_finite(made[0], records * each)
        self.done += records * each
        if warming <= 0:
            self._store(made)
            if plan.snapshot_every and harvest.kept % plan.snapshot_every == 0:
                self._take_snapshot()
        return records * each

    def _check_finite(self, draws: dict[str, np.ndarray], sweeps: int) -> None:
        for name, values in draws.items():
            if not np.isfinite(values).all():
                raise SamplingError(
                    f"{name} stopped being finite in chain {', '.join(map(str, self.group.chains))}, within sweeps "
                    f"{self.done + 1} to {self.done + sweeps}. Check any custom prior, "
                    "and use scale=True and dtype='float64'."
                )

    def _take_snapshot(self) -> None:
        harvest = self.harvest
        arrays = self.snapshot.run(self.shown, self.problem)
        for name, total in harvest.snapshot_sums.items():
            total += np.asarray(arrays[name])
        for slot in np.flatnonzero(self.group.stored_positions() == harvest.kept):
            harvest.snapshots[:, slot] = arrays["stored"]

    def finish(self, report: Callable[[int], bool]) -> Harvest:
        going = report(self.done)
        sweeps = 2
        saved = time.perf_counter()
        patience = CHECKPOINT_SECONDS
        while going and self.harvest.kept < self.group.plan.kept:
            began = time.perf_counter()
            made = self._call(sweeps)
            now = time.perf_counter()
            self.harvest.seconds += now - began
            rate = made / (now - began)
            sweeps = int(np.clip(max(rate * CALL_SECONDS, min(FEW_SWEEPS, rate * LONG_CALL_SECONDS)), 1, 20 * sweeps))
            going = report(made)
            last = not going or self.harvest.kept == self.group.plan.kept
            if self.group.settings.checkpoint and (last or now - saved > patience):
                self._save()
                saved = time.perf_counter()
                patience = max(CHECKPOINT_SECONDS, 20 * (saved - now))
        self.harvest.states = jax.device_get(self.states)
        return self.harvest
