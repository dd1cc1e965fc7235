"""Reading and checking a large text file, beside pandas. Writes the table of docs/methods/speed.md."""

import shutil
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


def folder_of(form: str, genes: int) -> Path:
    return common.RUNS / f"reading-{form}-{genes}"


def measure(form: str, genes: int, reader: str, turn: int) -> dict:
    """The memory is the rise of the process's peak while it reads, in GB."""
    read, check, matrix = bifax.read, bifax.check, folder_of(form, genes) / "matrix.tsv"
    before, began = common.peak_gigabytes(), time.perf_counter()
    if reader == "pandas":
        pd.read_csv(matrix, sep="\t", index_col=0)
        return {"read": time.perf_counter() - began}
    data = read(matrix, "cohort", samples=matrix.with_name("sheet.csv"))
    found = {"read": time.perf_counter() - began, "rise": common.peak_gigabytes() - before}
    check(data)
    return found | {"checked": time.perf_counter() - began}


def stored_or_measured(form: str, genes: int, reader: str, turn: int) -> dict:
    folder = folder_of(form, genes)
    if not (folder / "sheet.csv").exists() and not common.is_stored("reading", "measure", form, genes, reader, turn):
        folder.mkdir(parents=True, exist_ok=True)
        write(folder, form, genes)
    return common.isolated("reading", "measure", form, genes, reader, turn)


def medians(form: str, genes: int) -> list[float]:
    pairs = [[stored_or_measured(form, genes, reader, turn) for reader in ("bifax", "pandas")] for turn in range(TURNS)]
    shutil.rmtree(folder_of(form, genes), ignore_errors=True)
    size = 8e-9 * genes * SAMPLES
    each = [(ours["read"] / its["read"], ours["checked"] / its["read"], ours["rise"] / size) for ours, its in pairs]
    return np.median(each, 0).tolist()


if __name__ == "__main__":
    rows = [[form, f"{genes:,}", *medians(form, genes)] for form in FORMATS for genes in (GENES // 10, GENES)]
    header = ["Values", "Genes", "Reading, over pandas'", "Reading and checking", "Memory, over the array's size"]
    common.publish("methods/speed.md", "reading", header, rows)
