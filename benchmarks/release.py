"""The wait for an answer beside an earlier commit's, in alternating new processes. Writes tables of docs/speed.md."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import common, tables

#: Each script runs under either commit, and leaves its figures in `found`.
OPENING = """
import json, resource, sys, time, warnings
import bifax, arviz
from benchmarks import common
warnings.simplefilter("ignore")
found = {}

def timed(name, function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    found[name] = time.perf_counter() - began
    return result

def judge(idata):
    kept = bifax.evidence(idata).query("kept")
    verdict = bifax.verdict(idata)
    agreement = "yes" if verdict.converged else "rival modes" if "rival modes" in verdict.message else "no"
    found.update(agreement=agreement, stable=f"{kept['stable'].sum()} of {len(kept)}")
"""
CLOSING = "\nprint(json.dumps(found))"
COMMAND = """
from bifax.cli import main
try:
    from bifax.cli import outputs as holder
    name = "render"
except ImportError:  # a commit whose command calls write_report
    holder, name = bifax, "write_report"
write = getattr(holder, name)
setattr(holder, name, lambda *given, **options: timed("report", write, *given, **options))
main(["fit", sys.argv[1], "--study", "study", "--join", "outer", "--out", sys.argv[2]])
found["ended"] = time.time()
judge(bifax.load(sys.argv[2] + "/fit.nc"))
"""
FIRST_FIT = """
data = bifax.read(sys.argv[1], "study", join="outer")
timed("first", bifax.fit, bifax.BMSFA(), data, progress=False)
"""
LIKE_SIZE = """
for name, rows, variables in (("first", 100, 40), ("second", 110, 44)):
    data = common.synthetic((rows,) * 4, variables)[0]
    timed(name, bifax.fit, bifax.BMSFA(), data, progress=False)
"""
OVARIAN = """
train, test = common.ovarian_split()
idata = timed("seconds", bifax.fit, bifax.BMSFA(), train, progress=False)
found.update(gigabytes=common.peak_gigabytes(), score=bifax.log_density(idata, test).mean())
judge(idata)
"""
TURNS = 3


def run(folder: Path, script: str, *arguments: object) -> dict:
    """The figures of a script in a new process, with an empty cache and the bifax of this folder."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"BIFAX_DATA": str(common.DATA), "PYTHONPATH": str(folder), "XDG_CACHE_HOME": cache}
        for unusual in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
            environment.pop(unusual, None)
        command = [sys.executable, "-c", OPENING + script + CLOSING, *map(str, arguments)]
        began = time.time()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    return found | {"whole": found.pop("ended", began) - began}


def in_turns(folders: list[Path], label: str, script: str, *arguments: object) -> list[dict]:
    """The figures under the earlier commit and under this one. A stored pair is not measured again."""

    def pair(_: str) -> dict:
        return {"pair": [run(folder, script, *arguments) for folder in folders]}

    found = common.stored("release", pair, label)["pair"]
    print(label, found, flush=True)
    return found


def measure(folders: list[Path], scratch: Path, commit: str) -> None:
    commands = {}
    for name in tables.FIRST_ELEVEN:
        tables.frame(name).to_csv(scratch / f"{name}.csv", index=False)
        commands[name] = in_turns(folders, f"{commit}-{name}", COMMAND, scratch / f"{name}.csv", scratch / "out")
    rows = []
    for name, (then, now) in commands.items():
        both = [f"{then[key]}; {now[key]}" for key in ("agreement", "stable")]
        rows.append([name, then["whole"], now["whole"], now["whole"] / then["whole"], *both])
    header = ["Table", f"Seconds at {commit}", "Seconds now", "Ratio", "Chains agree, then and now", "Stable factors"]
    common.publish("speed.md", "commands", header, rows)

    def total(key: str) -> list[float]:
        return [sum(pair[side][key] for pair in commands.values()) for side in (0, 1)]

    def medians(label: str, script: str, figure: object, *arguments: object) -> list[float]:
        pairs = [in_turns(folders, f"{commit}-{label}-{turn}", script, *arguments) for turn in range(TURNS)]
        return np.median([list(map(figure, pair)) for pair in pairs], 0).tolist()

    figures = {
        "The eleven commands, s": total("whole"),
        "Their reports, s": total("report"),
        "The first fit of holzinger, less the imports, s": medians(
            "first", FIRST_FIT, lambda one: one["first"], scratch / "holzinger.csv"
        ),
        "A table with a tenth more rows and variables, over the first": medians(
            "like", LIKE_SIZE, lambda one: one["second"] / one["first"]
        ),
    }
    ovarian = in_turns(folders, f"{commit}-ovarian", OVARIAN)
    figures["BMSFA on the ovarian split, s"] = [one["seconds"] for one in ovarian]
    figures["Its peak memory, GB"] = [one["gigabytes"] for one in ovarian]
    rows = [[name, then, now, now / then] for name, (then, now) in figures.items()]
    rows += [
        [f"Its {name}", *(one[key] for one in ovarian), None]
        for name, key in (("held-out score", "score"), ("stable factors", "stable"))
    ]
    common.publish("speed.md", "release", ["Measure", f"At {commit}", "Now", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the commit to compare with")
    commit = parser.parse_args().commit
    common.require_data()
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.run(["git", "archive", commit], cwd=common.ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        folders = [Path(earlier), common.ROOT]
        for folder in folders:  # so that neither pays for Python's bytecode
            subprocess.run([sys.executable, "-m", "compileall", "-q", "bifax", "benchmarks"], cwd=folder, check=True)
        measure(folders, Path(scratch), commit)


if __name__ == "__main__":
    main()
