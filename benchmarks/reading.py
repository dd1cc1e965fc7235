"""Reading a large text file, beside pandas. Writes the table of docs/data.md."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bifax
from benchmarks import common

GENES, SAMPLES, TURNS = 20_000, 2_000, 5
FORMATS = {"Counts": "%d", "Four decimals": "%.4f"}


def write(folder: Path, form: str) -> None:
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(SAMPLES)]
    with open(folder / "matrix.tsv", "w") as file:
        print("gene", *names, sep="\t", file=file)
        line = "\t".join([FORMATS[form]] * SAMPLES)
        for gene in range(GENES):
            print(f"g{gene}", line % tuple(rng.gamma(5, 1 + gene % 200, SAMPLES).tolist()), sep="\t", file=file)
    pd.DataFrame({"sample": names, "cohort": np.arange(SAMPLES) % 4}).to_csv(folder / "sheet.csv", index=False)


def measure(folder: str, reader: str, turn: int) -> dict:
    """The memory is the rise of the process's peak."""
    read, matrix = bifax.read, Path(tempfile.gettempdir(), folder, "matrix.tsv")
    before, began = common.peak_gigabytes(), time.perf_counter()
    if reader == "bifax":
        read(matrix, "cohort", samples=matrix.with_name("sheet.csv"))
    else:
        pd.read_csv(matrix, sep="\t", index_col=0)
    return {
        "seconds": time.perf_counter() - began,
        "rise": (common.peak_gigabytes() - before) * 1e9 / (8 * GENES * SAMPLES),
    }


if __name__ == "__main__":
    rows = []
    for form in FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), form)
            pairs = [
                [common.isolated("reading", "measure", Path(folder).name, one, turn) for one in ("bifax", "pandas")]
                for turn in range(TURNS)
            ]
        each = [(ours["seconds"] / theirs["seconds"], ours["rise"]) for ours, theirs in pairs]
        rows.append([form, *np.median(each, 0).tolist()])
    common.publish("data.md", "reading", ["Values", "Time, over pandas'", "Memory, over the array's size"], rows)
