"""Fit a run into memory, or refuse it, before anything is compiled."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from bifax.errors import TooLargeError
from bifax.inference.runtime.devices import current_device
from bifax.inference.runtime.kernel import Footprint
from bifax.inference.runtime.settings import Settings

#: Python, JAX and the compiler.
OVERHEAD = 0.6e9
#: The most draws, and bytes, that one call of the compiled code returns.
BLOCK_DRAWS = 250
BLOCK_BYTES = 8e6
MOST_SNAPSHOTS = 200
#: Every table reads all draws, so a thrifty run thins them to this many bytes, but not below so many draws a chain.
#: Neighbouring draws of a large model are so alike that little is lost.
THRIFTY_BYTES = 2e8
THRIFTY_DRAWS = 250

OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
CGROUP_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}_file"
CGROUP_2 = "memory.max", "memory.current", "{}_file"


class Plan(NamedTuple):
    """What a chain keeps: `kept` draws, one per `thin` sweeps, fetched `block` at a time.

    It takes a snapshot after every `snapshot_every` draws, and stores `snapshots_stored` of them. All that it keeps
    takes `stored_bytes`, and it computes in `working_bytes`.
    """

    thin: int
    kept: int
    block: int
    snapshot_every: int
    snapshots_stored: int
    stored_bytes: int
    working_bytes: int


def _cgroups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """This process's memory control groups and all their parents, each with its names of limit, use and cache."""
    try:
        memberships = [line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            yield (CGROUPS / "memory" / level, CGROUP_1) if controllers else (CGROUPS / level, CGROUP_2)


def _room_in(group: Path, limit: str, use: str, cache: str) -> float:
    """The group's limit, less what its processes use apart from cached files, which the system can drop."""
    try:
        most = int((group / limit).read_text())
    except (OSError, ValueError):  # no such group is visible, or its limit is "max"
        return math.inf
    try:
        statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(statistics.get(cache.format(age), 0)) for age in ("active", "inactive"))
        return most - int((group / use).read_text()) + cached
    except (OSError, ValueError):
        return most - psutil.Process().memory_info().rss


def available_memory() -> float:
    """The bytes that this process may still use, under the limits of any container or batch job."""
    return float(min([psutil.virtual_memory().available, *(_room_in(group, *names) for group, names in _cgroups())]))


def accelerator_memory() -> float | None:
    """The free bytes of the current device, or None if it works in the host's memory or does not say."""
    device = current_device()
    statistics = None if device.platform == "cpu" else device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics["bytes_in_use"]
    return None


def check_memory(draws: float, working: float) -> None:
    """Refuse a job that needs more bytes than there are: of the host for its draws, and of the device to compute."""
    smaller = "Use fewer factors, chains or variables, or dtype='float32'."
    room = accelerator_memory()
    if room is not None:
        if working > room:
            raise TooLargeError(
                f"This fit needs about {working / 1e9:.1f} GB on the accelerator, which has {room / 1e9:.1f} GB free. "
                + smaller
            )
        working = 0
    needed = 1.2 * draws + working + OVERHEAD
    free = available_memory()
    if needed > free:
        fewer = "Raise thin (or leave it unset), or lower draws, chains or memory_budget."
        raise TooLargeError(
            f"This fit needs about {needed / 1e9:.1f} GB ({draws / 1e9:.1f} GB of draws, {working / 1e9:.1f} GB "
            f"to compute), but {free / 1e9:.1f} GB is available. {fewer if draws > working else smaller}"
        )


def plan_run(footprint: Footprint, settings: Settings) -> Plan:
    """Choose the thinning that keeps the output under the budget."""
    item = np.dtype(settings.dtype).itemsize
    chains = settings.chains
    draw = footprint.draw * item
    snapshot = footprint.snapshot * item
    budget = 0.97 * settings.memory_budget
    if snapshot:
        stored = int(np.clip(0.25 * budget / (chains * snapshot), 1, MOST_SNAPSHOTS))
    else:
        stored = 0
    # Three running means are kept besides the stored snapshots.
    affordable = int((budget - snapshot * (3 + chains * stored)) / (chains * draw))
    if settings.thin is None and affordable < min(4, settings.draws):
        raise TooLargeError(
            f"memory_budget={settings.memory_budget:g} bytes cannot hold four draws per chain of {draw / 1e6:.3g} MB "
            "each. Raise it, or use fewer factors or chains."
        )
    if settings.thrifty:
        affordable = min(affordable, max(THRIFTY_DRAWS, int(THRIFTY_BYTES / (chains * draw))))
    thin = settings.thin or math.ceil(settings.draws / affordable)
    kept = settings.draws // thin
    sizes = kept * draw + stored * snapshot, footprint.working * item
    if settings.executor:
        here = 0
    else:
        here = math.ceil(chains / len(settings.devices)) if settings.accelerated else chains
    check_memory(chains * sizes[0], here * sizes[1])  # a worker checks its own
    every = math.ceil(kept / MOST_SNAPSHOTS) if snapshot else 0
    return Plan(thin, kept, int(np.clip(BLOCK_BYTES / draw, 1, BLOCK_DRAWS)), every, stored, *sizes)
