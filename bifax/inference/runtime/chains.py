"""Plan a run, spread its chains over threads, devices or workers, and gather them."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from bifax.data.preparation.prepared import Prepared
from bifax.inference.runtime.chain_group import ChainGroup, Harvest, empty_like_run
from bifax.inference.runtime.checkpoints import stored_groups
from bifax.inference.runtime.compilation import Program
from bifax.inference.runtime.kernel import Kernel
from bifax.inference.runtime.memory import plan_run
from bifax.inference.runtime.settings import Result, RunFacts, Settings
from bifax.inference.runtime.workers import WorkerTask


def _divide_chains(settings: Settings) -> list[tuple[int, ...]]:
    """The chains of each group: one each, or as many as fall to a device.

    A checkpoint's groups stay as they were, whatever the hardware, since the chains of a group advance in step.
    """
    if settings.vectorized:
        count = min(settings.chains, len(settings.devices))
    else:
        count = settings.chains
    groups = stored_groups(settings.checkpoint) if settings.checkpoint else []
    stored = {chain for group in groups for chain in group}
    for group in np.array_split(np.arange(settings.chains), count):
        new = [chain for chain in group.tolist() if chain not in stored]
        if len(new) == len(group):
            groups.append(tuple(new))
        else:
            groups += [(chain,) for chain in new]
    return sorted(groups)


class _Output:
    """The arrays of all chains. Groups fill views of them, so the draws are never copied."""

    def __init__(self, chains: int, kept: int) -> None:
        self.records: Any = None
        self.shape = (chains, kept)
        self.lock = threading.Lock()

    def view(self, chains: tuple[int, ...], example: Any) -> Any:
        with self.lock:
            self.records = self.records or empty_like_run(*self.shape, example)
        return jax.tree.map(lambda x: x[chains[0] : chains[-1] + 1], self.records)


def _await(future: Future) -> Any:
    """Wait in short spells, because a blocked thread sees no Ctrl-C on some systems."""
    while True:
        try:
            return future.result(0.2)
        except TimeoutError:
            if future.done():
                return future.result()


def _on_threads(groups: list[ChainGroup], output: _Output, update: Callable[[int], Any]) -> list[Harvest]:
    stop = threading.Event()
    lock = threading.Lock()

    def run(group: ChainGroup) -> Harvest:
        def report(sweeps: int) -> bool:
            with lock:
                update(sweeps * len(group.chains))
            return not stop.is_set()

        try:
            return group.run(report, partial(output.view, group.chains))
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(len(groups), "bifax") as pool:
        try:
            futures = [pool.submit(run, group) for group in groups]
            return [_await(future) for future in futures]
        except KeyboardInterrupt:
            stop.set()
            harvests = [future.result() for future in futures]
            if not any(harvest.kept for harvest in harvests):
                raise
            return harvests
        finally:
            stop.set()


def _on_executor(
    groups: list[ChainGroup], output: _Output, update: Callable[[int], Any], executor: Executor
) -> list[Harvest]:
    futures = [executor.submit(WorkerTask(ChainGroup.run), group) for group in groups]
    harvests = []
    try:
        for group, future in zip(groups, futures, strict=True):
            harvest = _await(future)
            jax.tree.map(np.copyto, output.view(group.chains, harvest.records), harvest.records)
            harvests.append(replace(harvest, records=None))
            update(len(group.chains) * (group.settings.warmup + group.plan.kept * group.plan.thin))
    except KeyboardInterrupt:
        if not harvests:
            raise
    finally:
        for future in futures:
            future.cancel()
    return harvests


def _gather_snapshots(result: Result, groups: list[ChainGroup], harvests: list[Harvest], kept: int) -> None:
    every = groups[0].plan.snapshot_every
    positions = groups[0].stored_positions()
    taken = sum(len(group.chains) * (harvest.kept // every) for group, harvest in zip(groups, harvests, strict=True))
    if not taken:
        raise KeyboardInterrupt
    result.snapshot_means = jax.tree.map(
        lambda *sums: sum(x.sum(0) for x in sums) / taken, *(h.snapshot_sums for h in harvests)
    )
    stored = np.concatenate([harvest.snapshots[:, positions <= kept] for harvest in harvests])
    chain, draw = np.meshgrid(np.arange(len(stored)), positions[positions <= kept] - 1, indexing="ij")
    result.snapshots = {"stored": stored.reshape(-1, *stored.shape[2:]), "chain": chain.ravel(), "draw": draw.ravel()}


def sample(kernel: Kernel, data: Prepared, settings: Settings, stage: int = 0, label: str = "sampling") -> Result:
    """Run the chains. After Ctrl-C it returns the draws that the chains all have, marked as partial.

    `stage` separates the random streams and the checkpoint files of a fit that samples more than once.
    """
    problem = kernel.arrange(data)
    footprint = kernel.footprint(problem)
    plan = plan_run(footprint, settings)
    local = replace(settings, executor=None)
    traced: dict[Hashable, Program] = {}
    groups = [
        ChainGroup(kernel, problem, data, local, plan, stage, chains, place, {} if settings.executor else traced)
        for chains, place in zip(_divide_chains(settings), cycle(settings.devices))
    ]
    output = _Output(settings.chains, plan.kept)
    sweeps = settings.warmup + plan.kept * plan.thin
    with tqdm(total=settings.chains * sweeps, desc=label, unit=" sweeps", disable=not settings.progress) as bar:
        if settings.executor is None:
            harvests = _on_threads(groups, output, bar.update)
        else:
            harvests = _on_executor(groups, output, bar.update, settings.executor)

    groups, harvests = map(
        list, zip(*((one, h) for one, h in zip(groups, harvests, strict=False) if h.kept), strict=True)
    )
    chains = [chain for group in groups for chain in group.chains]
    kept = min(harvest.kept for harvest in harvests)
    partial_run = kept < plan.kept or len(chains) < settings.chains
    if partial_run:
        draws, totals = jax.tree.map(lambda x: x[chains, :kept], output.records)
    else:
        draws, totals = output.records
    statistics = {name: total > 0 if name == "diverging" else total / plan.thin for name, total in totals.items()}
    if settings.checkpoint and np.isnan(statistics.get("lp", 0)).any():
        del statistics["lp"]
    facts: RunFacts = {
        "thin": plan.thin,
        "partial": partial_run,
        "sampling_seconds": max(harvest.seconds for harvest in harvests),
        "compile_seconds": max(harvest.compile_seconds for harvest in harvests),
    }
    ends = {group.chains: harvest.states for group, harvest in zip(groups, harvests, strict=True)}
    result = Result(draws, statistics, facts=facts, ends=ends, work=footprint.working)
    if plan.snapshot_every:
        _gather_snapshots(result, groups, harvests, kept)
    return result
