"""Fit a run into memory, or refuse it, before anything is compiled."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from bifax.errors import TooLargeError
from bifax.inference.kernel import Footprint
from bifax.inference.settings import Settings

#: Python, JAX and the compiler.
OVERHEAD = 0.6e9
#: The most draws, and bytes, that one call of the compiled code returns.
BLOCK_DRAWS, BLOCK_BYTES = 250, 8e6
MOST_SNAPSHOTS = 200


class Plan(NamedTuple):
    """What a chain keeps: `kept` draws, one per `thin` sweeps, fetched `block` at a time.

    It takes a snapshot after every `snapshot_every` draws, and stores `snapshots_stored` of them.
    """

    thin: int
    kept: int
    block: int
    snapshot_every: int
    snapshots_stored: int


def available_memory() -> float:
    """The bytes that this process may still use, under any container limit."""
    free = float(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            free = min(free, int(Path("/sys/fs/cgroup", name).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free


def check_memory(draws: float, working: float) -> None:
    """Refuse a job that needs more bytes than there are, and say what to change."""
    needed, free = 1.2 * draws + working + OVERHEAD, available_memory()
    if needed > free:
        advice = (
            "Raise thin (or leave it unset), or lower draws, chains or memory_budget."
            if draws > working
            else "Use fewer factors, chains or variables, or dtype='float32'."
        )
        raise TooLargeError(
            f"This fit needs about {needed / 1e9:.1f} GB ({draws / 1e9:.1f} GB of draws, {working / 1e9:.1f} GB "
            f"to compute), but {free / 1e9:.1f} GB is available. {advice}"
        )


def plan_run(footprint: Footprint, settings: Settings) -> Plan:
    """Choose the thinning that keeps the output under the budget."""
    item, chains = np.dtype(settings.dtype).itemsize, settings.chains
    draw, snapshot, budget = footprint.draw * item, footprint.snapshot * item, 0.97 * settings.memory_budget
    stored = int(np.clip(0.25 * budget / (chains * snapshot), 1, MOST_SNAPSHOTS)) if snapshot else 0
    # Three running means are kept besides the stored snapshots.
    affordable = int((budget - snapshot * (3 + chains * stored)) / (chains * draw))
    if settings.thin is None and affordable < min(4, settings.draws):
        raise TooLargeError(
            f"memory_budget={settings.memory_budget:g} bytes cannot hold four draws per chain of {draw / 1e6:.3g} MB "
            "each. Raise it, or use fewer factors or chains."
        )
    thin = settings.thin or math.ceil(settings.draws / affordable)
    kept = settings.draws // thin
    at_once = 1 if settings.executor else chains
    check_memory(chains * (kept * draw + stored * snapshot), at_once * footprint.working * item)
    every = math.ceil(kept / MOST_SNAPSHOTS) if snapshot else 0
    return Plan(thin, kept, int(np.clip(BLOCK_BYTES / draw, 1, BLOCK_DRAWS)), every, stored)
