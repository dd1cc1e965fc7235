"""Damage the files of a folder at random. Each must give data or an InputError, within caps on time and memory."""

import argparse
import resource
import signal
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

import bifax
from benchmarks import common
from bifax.data.reading.gene_sets import read_gene_sets

SECONDS, BYTES = 10, 4 * 2**30
TOKENS = [
    b",",
    b"\t",
    b";",
    b'"',
    b"\n",
    b"\r",
    b"\n\n",
    b"",
    b"NA",
    b"1e999",
    b"-",
    b"1,5",
    b"LOD",
    b"\xff",
    b"cohort",
    b"0",
]
SHEETS = {"npx_wide": "npx_samples", "mangled_matrix": "mangled_samples", "protein_groups": "protein_samples"}


def damage(content: bytes, rng: np.random.Generator) -> bytes:
    """Most changes are near the ends, where the layout is decided."""
    for _ in range(rng.integers(1, 5)):
        lines = content.split(b"\n")
        line = int(rng.beta(0.2, 0.5) * (len(lines) - 1))
        at = rng.integers(len(lines[line]) + 1)
        changes = [
            [lines[line][:at] + TOKENS[rng.integers(len(TOKENS))] + lines[line][at + rng.integers(9) :]],
            [lines[line][:at]],
            [lines[line], lines[rng.integers(len(lines))]],
            [],
        ]
        rest = lines[line + 1 :] if rng.random() > 0.1 else lines[line + 1 : line + rng.integers(2, 30)]
        content = b"\n".join(lines[:line] + changes[rng.integers(len(changes))] + rest)
    return content


def too_slow(*_: object) -> None:
    raise SystemExit(f"An input took over {SECONDS} seconds.")


def outcome(source: Path, seed: int, folder: Path) -> str:
    rng = np.random.default_rng(seed)
    files = {"data": source} | (
        {"sheet": source.with_name(f"{SHEETS[source.stem]}.csv")} if source.stem in SHEETS else {}
    )
    damaged = rng.choice(list(files))
    (folder / damaged).write_bytes(damage(files[damaged].read_bytes(), rng))
    files[damaged] = folder / damaged
    signal.alarm(SECONDS)
    try:
        if source.suffix == ".gmt":
            read_gene_sets(files["data"])
        else:
            bifax.check(bifax.read(files["data"], "cohort", samples=files.get("sheet")))
    except bifax.InputError:
        return "refused"
    except Exception:
        print(f"{source.name}, seed {seed}: {traceback.format_exc(-2)}")
        return "crashed"
    finally:
        signal.alarm(0)
    return "read"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=3)
    parser.add_argument("--seed", type=int, default=0, help="that of the first input")
    arguments = parser.parse_args()
    common.require_data()
    sources = [path for path in sorted((common.DATA / "inputs").glob("*.*")) if path.suffix != ".md"]
    sources.append(common.DATA / "real" / "pathways.gmt")
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    signal.signal(signal.SIGALRM, too_slow)
    outcomes, end = Counter(), time.monotonic() + 60 * arguments.minutes
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            seed = arguments.seed + outcomes.total()
            outcomes[outcome(sources[seed % len(sources)], seed, Path(folder))] += 1
    print(dict(outcomes))
    raise SystemExit(bool(outcomes["crashed"]))


if __name__ == "__main__":
    main()
