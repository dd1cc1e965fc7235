"""Reading and checking a large text file, beside pandas. Writes the table of docs/data.md."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bifax
from benchmarks import common

GENES, SAMPLES, TURNS = 20_000, 2_000, 3
FORMATS = {"Counts": "%d", "Four decimals": "%.4f"}


def write(folder: Path, form: str, genes: int) -> None:
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(SAMPLES)]
    with open(folder / "matrix.tsv", "w") as file:
        print("gene", *names, sep="\t", file=file)
        line = "\t".join([FORMATS[form]] * SAMPLES)
        for gene in range(genes):
            print(f"g{gene}", line % tuple(rng.gamma(5, 1 + gene % 200, SAMPLES).tolist()), sep="\t", file=file)
    pd.DataFrame({"sample": names, "cohort": np.arange(SAMPLES) % 4}).to_csv(folder / "sheet.csv", index=False)


def measure(folder: str, reader: str, turn: int) -> dict:
    """The memory is the rise of the process's peak while it reads, in GB."""
    read, check, matrix = bifax.read, bifax.check, Path(tempfile.gettempdir(), folder, "matrix.tsv")
    before, began = common.peak_gigabytes(), time.perf_counter()
    if reader == "pandas":
        pd.read_csv(matrix, sep="\t", index_col=0)
        return {"read": time.perf_counter() - began}
    data = read(matrix, "cohort", samples=matrix.with_name("sheet.csv"))
    found = {"read": time.perf_counter() - began, "rise": common.peak_gigabytes() - before}
    check(data)
    return found | {"checked": time.perf_counter() - began}


def medians(form: str, genes: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), form, genes)
        pairs = [
            [common.isolated("reading", "measure", Path(folder).name, one, turn) for one in ("bifax", "pandas")]
            for turn in range(TURNS)
        ]
    size = 8e-9 * genes * SAMPLES
    each = [(ours["read"] / its["read"], ours["checked"] / its["read"], ours["rise"] / size) for ours, its in pairs]
    return np.median(each, 0).tolist()


if __name__ == "__main__":
    rows = [[form, f"{genes:,}", *medians(form, genes)] for form in FORMATS for genes in (GENES // 10, GENES)]
    header = ["Values", "Genes", "Reading, over pandas'", "Reading and checking", "Memory, over the array's size"]
    common.publish("data.md", "reading", header, rows)
