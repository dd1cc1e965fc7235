"""A lane: the chains that one thread or worker advances together, in calls of the compiled loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from bifax.data.prepare import Prepared
from bifax.errors import SamplingError
from bifax.inference import checkpoint
from bifax.inference.kernel import Kernel
from bifax.inference.keys import as_key
from bifax.inference.machine import compiled, computing, to_device
from bifax.inference.memory import Plan
from bifax.inference.settings import Settings

#: Seconds per call of the compiled loop, which is how soon progress shows and Ctrl-C acts.
CALL_SECONDS = 0.4
#: A call maps its working memory afresh, so dear sweeps go several to a call, for up to this many seconds.
FEW_SWEEPS, LONG_CALL_SECONDS = 8, 2.0
CHECKPOINT_SECONDS = 2.0


def _each_chain(function: Callable[..., Any], *trees: Any) -> Any:
    """Map over the leading axis. A lone chain is not vectorised, so its loops and branches stay cheap."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], trees)))


def advance(
    kernel: Kernel, block: int, words: UInt32[Array, "chain 2"], states: Any, problem: Any, schedule: Int[Array, " 4"]
) -> tuple[Any, Any]:
    """Record up to `block` draws. Returns the states, and (draws, summed statistics).

    `schedule` holds the sweeps done, the draws to record, the sweeps per draw, and the length of the
    warm-up. It is data, so one compiled program serves the warm-up and any thinning. Sweep n uses the
    chain's key folded with n, so the draws do not depend on how a run is cut into calls.
    """
    first, records, each, warmup = schedule

    def chain(words: Array, state: Any) -> tuple[Any, Any]:
        key, zeros = as_key(words), dict.fromkeys(kernel.statistics, jnp.zeros(()))
        record = jax.jit(lambda state: dict(kernel.record(state, problem)))

        def sweep(n: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, info = kernel.step(jax.random.fold_in(key, n), carry[0], problem, n < warmup)
            return state, {name: total + info[name] for name, total in carry[1].items()}

        def draw(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, totals = jax.lax.fori_loop(first + i * each, first + (i + 1) * each, sweep, (carry[0], zeros))
            return state, jax.tree.map(lambda past, new: past.at[i].set(new), carry[1], (record(state), totals))

        empty = jax.tree.map(lambda x: jnp.zeros((block, *x.shape), x.dtype), (record.eval_shape(state), zeros))
        return jax.lax.fori_loop(jnp.int32(0), records, draw, (state, empty))

    return _each_chain(chain, words, states)


def _snapshot(kernel: Kernel, states: Any, problem: Any) -> Any:
    return _each_chain(partial(kernel.snapshot, problem=problem), states)


@dataclass
class Harvest:
    """What a lane has made so far. Arrays have the lane's chains on their first axis."""

    records: Any = None
    kept: int = 0
    snapshot_sums: Any = None
    snapshots: Any = None
    states: Any = None
    seconds: float = 0.0
    compile_seconds: float = 0.0


@dataclass(frozen=True)
class Lane:
    """One unit of parallel work. It can be pickled and sent to a worker."""

    kernel: Kernel
    problem: Any
    data: Prepared
    settings: Settings
    plan: Plan
    stage: int
    chains: tuple[int, ...]
    device: tuple[str, int]

    def run(
        self, report: Callable[[int], bool] = lambda sweeps: True, allocate: Callable[..., Any] | None = None
    ) -> Harvest:
        """Run to the end, or until `report(new sweeps)` returns False.

        `allocate(records)` may supply the arrays to fill, so that threads write straight into the output.
        """
        with computing(self.settings.dtype, self.device):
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
    """The host's side of a running lane."""

    def __init__(self, lane: Lane, allocate: Callable[..., Any]) -> None:
        self.lane, self.harvest, self.done = lane, Harvest(), 0
        settings, kernel = lane.settings, lane.kernel
        if (states := settings.starts.get(lane.chains)) is not None:
            states, self.done = kernel.continued(states), settings.warmup
        else:
            starts = [kernel.init(lane.problem, lane.data, settings.rng(lane.stage, chain, 0)) for chain in lane.chains]
            states = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
        words = np.stack(
            [settings.rng(lane.stage, chain, 1).integers(2**32, size=2, dtype=np.uint32) for chain in lane.chains]
        )
        self.states = to_device(states)
        self.words, self.problem = to_device((words, lane.problem))
        began = time.perf_counter()
        self.program = compiled(advance, (kernel, lane.plan.block), *self._arguments(0, 0))
        self.harvest.records = allocate(self.program.out_info[1])  # type: ignore[attr-defined]
        if lane.plan.snapshot_every:
            self.snapshot = compiled(_snapshot, (kernel,), self.states, self.problem)
            shapes = self.snapshot.out_info  # type: ignore[attr-defined]
            self.harvest.snapshot_sums = jax.tree.map(lambda x: np.zeros(x.shape), shapes)
            size = len(lane.chains), len(lane.stored_positions()), *shapes["stored"].shape[1:]
            self.harvest.snapshots = np.zeros(size, settings.dtype)
        self.harvest.compile_seconds = time.perf_counter() - began
        self.parts = [0]
        if settings.checkpoint and self._file("state").exists():
            self._restore()

    def _arguments(self, records: int, sweeps: int) -> tuple[Any, ...]:
        schedule = np.array([self.done, records, sweeps, self.lane.settings.warmup], np.int32)
        return self.words, self.states, self.problem, schedule

    def _file(self, name: str) -> Any:
        chains = "-".join(map(str, self.lane.chains))
        return (
            self.lane.settings.checkpoint / f"{self.lane.settings.label}stage{self.lane.stage}-chain{chains}-{name}.npz"
        )

    def _save(self) -> None:
        """Draws go first, so that a state never refers to a part that is not there."""
        harvest, first = self.harvest, self.parts[-1]
        if harvest.kept > first:
            checkpoint.write(
                self._file(f"draws{first}"), jax.tree.map(lambda x: x[:, first : harvest.kept], harvest.records)
            )
            self.parts.append(harvest.kept)
        checkpoint.write(
            self._file("state"),
            (self.done, np.array(self.parts), self.states, harvest.snapshot_sums, harvest.snapshots),
        )

    def _restore(self) -> None:
        harvest = self.harvest
        template = 0, 0, self.states, harvest.snapshot_sums, harvest.snapshots
        done, parts, states, harvest.snapshot_sums, harvest.snapshots = checkpoint.read(self._file("state"), template)
        self.done, self.parts, self.states = int(done), parts.tolist(), to_device(states)
        for first in self.parts[:-1]:
            self._store(checkpoint.read(self._file(f"draws{first}"), harvest.records))

    def _store(self, records: Any) -> None:
        harvest = self.harvest
        for target, block in zip(jax.tree.leaves(harvest.records), jax.tree.leaves(records), strict=True):
            target[:, harvest.kept : harvest.kept + block.shape[1]] = block
        harvest.kept += block.shape[1]

    def _call(self, sweeps: int) -> int:
        """Make about this many sweeps. Returns how many were made."""
        plan, harvest, warming = self.lane.plan, self.harvest, self.lane.settings.warmup - self.done
        records, each = 1, min(sweeps, warming)
        if warming <= 0:
            due = plan.snapshot_every - harvest.kept % plan.snapshot_every if plan.snapshot_every else plan.block
            records = min(max(1, sweeps // plan.thin), plan.block, due, plan.kept - harvest.kept)
            each = plan.thin
        self.states, made = self.program(*self._arguments(records, each))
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
                    f"{name} stopped being finite in chain {', '.join(map(str, self.lane.chains))}, within sweeps "
                    f"{self.done + 1} to {self.done + sweeps}. Check any custom prior, "
                    "and use scale=True and dtype='float64'."
                )

    def _take_snapshot(self) -> None:
        harvest, arrays = self.harvest, self.snapshot(self.states, self.problem)
        for name, total in harvest.snapshot_sums.items():
            total += np.asarray(arrays[name])
        for slot in np.flatnonzero(self.lane.stored_positions() == harvest.kept):
            harvest.snapshots[:, slot] = arrays["stored"]

    def finish(self, report: Callable[[int], bool]) -> Harvest:
        going, sweeps, saved, patience = report(self.done), 2, time.perf_counter(), CHECKPOINT_SECONDS
        while going and self.harvest.kept < self.lane.plan.kept:
            began = time.perf_counter()
            made = self._call(sweeps)
            now = time.perf_counter()
            self.harvest.seconds += now - began
            rate = made / (now - began)
            sweeps = int(np.clip(max(rate * CALL_SECONDS, min(FEW_SWEEPS, rate * LONG_CALL_SECONDS)), 1, 20 * sweeps))
            going = report(made)
            last = not going or self.harvest.kept == self.lane.plan.kept
            if self.lane.settings.checkpoint and (last or now - saved > patience):
                self._save()
                saved = time.perf_counter()
                patience = max(CHECKPOINT_SECONDS, 20 * (saved - now))
        self.harvest.states = jax.device_get(self.states)
        return self.harvest
