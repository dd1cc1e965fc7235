"""The one runner: it plans a run, spreads its chains over threads, devices or workers, and gathers them."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from bifax.data.prepare import Prepared
from bifax.inference.kernel import Kernel
from bifax.inference.lane import Harvest, Lane, empty_like_run
from bifax.inference.memory import plan_run
from bifax.inference.settings import Result, Settings


def _groups(settings: Settings) -> list[tuple[int, ...]]:
    """The chains of each lane: one each, or as many as fall to a device."""
    count = min(settings.chains, len(settings.devices)) if settings.vectorized else settings.chains
    return [tuple(group.tolist()) for group in np.array_split(np.arange(settings.chains), count)]


class _Output:
    """The arrays of all chains. Lanes fill views of them, so the draws are never copied."""

    def __init__(self, chains: int, kept: int) -> None:
        self.records: Any = None
        self.shape, self.lock = (chains, kept), threading.Lock()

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


def _on_threads(lanes: list[Lane], output: _Output, update: Callable[[int], Any]) -> list[Harvest]:
    stop, lock = threading.Event(), threading.Lock()

    def run(lane: Lane) -> Harvest:
        def report(sweeps: int) -> bool:
            with lock:
                update(sweeps * len(lane.chains))
            return not stop.is_set()

        try:
            return lane.run(report, partial(output.view, lane.chains))
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(len(lanes), "bifax") as pool:
        try:
            futures = [pool.submit(run, lane) for lane in lanes]
            return [_await(future) for future in futures]
        except KeyboardInterrupt:
            stop.set()
            harvests = [future.result() for future in futures]
            if not any(harvest.kept for harvest in harvests):
                raise
            return harvests
        finally:
            stop.set()


def _on_executor(lanes: list[Lane], output: _Output, update: Callable[[int], Any], executor: Any) -> list[Harvest]:
    futures, harvests = [executor.submit(Lane.run, lane) for lane in lanes], []
    try:
        for lane, future in zip(lanes, futures, strict=True):
            harvest = _await(future)
            jax.tree.map(np.copyto, output.view(lane.chains, harvest.records), harvest.records)
            harvests.append(replace(harvest, records=None))
            update(len(lane.chains) * (lane.settings.warmup + lane.plan.kept * lane.plan.thin))
    except KeyboardInterrupt:
        if not harvests:
            raise
    finally:
        for future in futures:
            future.cancel()
    return harvests


def _gather_snapshots(result: Result, lanes: list[Lane], harvests: list[Harvest], kept: int) -> None:
    every, positions = lanes[0].plan.snapshot_every, lanes[0].stored_positions()
    taken = sum(len(lane.chains) * (harvest.kept // every) for lane, harvest in zip(lanes, harvests, strict=True))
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
    plan, local = plan_run(footprint, settings), replace(settings, executor=None)
    lanes = [
        Lane(kernel, problem, data, local, plan, stage, chains, settings.devices[i % len(settings.devices)])
        for i, chains in enumerate(_groups(settings))
    ]
    output, sweeps = _Output(settings.chains, plan.kept), settings.warmup + plan.kept * plan.thin
    with tqdm(total=settings.chains * sweeps, desc=label, unit=" sweeps", disable=not settings.progress) as bar:
        if settings.executor is None:
            harvests = _on_threads(lanes, output, bar.update)
        else:
            harvests = _on_executor(lanes, output, bar.update, settings.executor)

    lanes, harvests = map(
        list, zip(*((one, h) for one, h in zip(lanes, harvests, strict=False) if h.kept), strict=True)
    )
    chains = [chain for lane in lanes for chain in lane.chains]
    kept = min(harvest.kept for harvest in harvests)
    partial_run = kept < plan.kept or len(chains) < settings.chains
    draws, totals = jax.tree.map(lambda x: x[chains, :kept], output.records) if partial_run else output.records
    statistics = {name: total > 0 if name == "diverging" else total / plan.thin for name, total in totals.items()}
    facts = {
        "thin": plan.thin,
        "partial": partial_run,
        "sampling_seconds": max(harvest.seconds for harvest in harvests),
        "compile_seconds": max(harvest.compile_seconds for harvest in harvests),
    }
    ends = {lane.chains: harvest.states for lane, harvest in zip(lanes, harvests, strict=True)}
    result = Result(draws, statistics, facts=facts, ends=ends, work=footprint.working)
    if plan.snapshot_every:
        _gather_snapshots(result, lanes, harvests, kept)
    return result
