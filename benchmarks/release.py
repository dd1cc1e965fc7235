"""The time of whole fits beside an earlier commit's, in alternating turns. Writes a table of docs/speed.md."""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import common

#: Each case's code, and whether it is timed in a new process, with its imports and compilation.
SMALL = "bifax.fit(bifax.BMSFA(), common.workload('small')[0], progress=False)"
CHAIN = "bifax.fit({}, {}, chains=1, warmup={}, draws={}, progress=False)"
#: Reading the file is no part of a fit, so each process keeps the data.
KEPT = "globals().setdefault({0!r}, globals().get({0!r}) or common.workload({0!r})[0])"
CASES = {
    "Default fit of small, already compiled": (SMALL, False),
    "Default fit of small, in a new process": (SMALL, True),
    "One chain of small": (CHAIN.format("bifax.BMSFA(6, 2)", KEPT.format("small"), 1000, 4000), False),
    "The same with a user's prior": (
        CHAIN.format("bifax.BMSFA(6, 2, common.ard, common.ard)", KEPT.format("small"), 1000, 4000),
        False,
    ),
    "One chain of wide": (CHAIN.format("bifax.BMSFA(20, 4)", KEPT.format("wide"), 50, 250), False),
    'method="map" on wide, in a new process': (
        "bifax.fit(bifax.BMSFA(20, 4), common.ovarian_split()[0], method='map')",
        True,
    ),
}
SERVER = """
import sys, time
for code in sys.stdin:
    began = time.perf_counter()
    import bifax
    from benchmarks import common
    exec(code)
    print(time.perf_counter() - began, flush=True)
"""


def start(folder: object) -> subprocess.Popen:
    """A process that imports the bifax in this folder."""
    environment = os.environ | {"BIFAX_DATA": str(common.DATA), "PYTHONPATH": str(folder)}
    for unusual in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(unusual, None)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, text=True, **pipes)


def seconds(process: subprocess.Popen, code: str) -> float:
    print(code, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def in_turns(folders: list, code: str, cold: bool, turns: int) -> np.ndarray:
    if cold:
        times = []
        for folder in folders * turns:
            with start(folder) as process:
                times.append(seconds(process, code))
        return np.reshape(times, (turns, 2))
    with start(folders[0]) as earlier, start(folders[1]) as now:
        return np.array([[seconds(process, code) for process in (earlier, now)] for _ in range(2 * turns + 1)])[1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the commit to compare with")
    parser.add_argument("--turns", type=int, default=5)
    options, rows = parser.parse_args(), []
    common.require_data()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", options.commit], cwd=common.ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for name, case in CASES.items():
            times = in_turns([folder, common.ROOT], *case, options.turns)
            rows.append([name, *map(float, np.median(times, 0)), float(np.median(times[:, 1] / times[:, 0]))])
    common.publish("speed.md", "release", ["Fit", f"Seconds at {options.commit}", "Seconds now", "Ratio"], rows)


if __name__ == "__main__":
    main()
