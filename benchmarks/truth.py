"""Trials with a known answer: does bifax find own factors where there are some, and only there?

Writes the tables of docs/methods/claims.md. Sizes are the defaults. Each fit is one short chain, since there are
hundreds; `--full` gives them the default chains instead.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import bifax
from benchmarks import common, tables, trials

POPULATIONS = ["bfi", "nhanes_foods"]
MODELS, SEEDS = ("SUFA", "Tetris"), 4
SHORT = {"chains": 1, "warmup": 300, "draws": 300}


def _fit(model: str, rows: list[np.ndarray], full: bool) -> object:
    bifax.enable_compilation_cache(common.RUNS / "compiled")
    data = bifax.Studies.from_arrays(rows, join="outer")
    return bifax.fit(getattr(bifax, model)(), data, progress=False, **({} if full else SHORT))


def _counts(idata: object) -> dict:
    """Each study's factors that are not shared."""
    return {"own": common.counts(idata)[1]}


def split(model: str, name: str, seed: int, full: bool) -> dict:
    return _counts(_fit(model, trials.split(tables.largest_study(name), 2, seed), full))


def gaussian(variables: int, rows: int, seed: int, full: bool) -> dict:
    return _counts(_fit("BMSFA", trials.latent(seed, (rows,) * 3, variables, 2, (0, 0, 0))[0], full))


def recorded(kind: str, seed: int, full: bool) -> dict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bifax.DataWarning)
        idata = _fit("BMSFA", trials.recorded(kind, trials.latent(seed)[0], seed)[0], full)
    return _counts(idata) | {"warned": any(one.category is bifax.DataWarning for one in caught)}


def share(flags: list) -> str:
    return f"{sum(map(bool, flags))} of {len(flags)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["gaussian", "recorded", "splits"]
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--full", action="store_true", help="use the default chains")
    options = parser.parse_args()
    common.require_data()
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))

    def run(function: object, *axes: object) -> list[dict]:
        jobs = [pool.submit(common.stored, "truth", function, *case, options.full) for case in product(*axes)]
        return [job.result() for job in jobs]

    def false(results: list[dict]) -> str:
        return share([any(one["own"]) for one in results])

    if "gaussian" in options.tables:
        rows = [[size, false(run(gaussian, [size], (50, 300, 2000), range(10)))] for size in (6, 12, 40)]
        common.publish("methods/claims.md", "gaussian", ["Variables", "Fits with a false factor"], rows)
    if "recorded" in options.tables:
        rows = []
        for kind in ("heavy", "bad_rows", "skewed"):
            results = run(recorded, [kind], range(10))
            rows.append([f"`{kind}`", share([one["warned"] for one in results])])
            rows[-1] += [share([any(one["own"][2:]) for one in results])]
            rows[-1] += [share([count for one in results for count in one["own"][:2]])]
        header = ["Rows", "Fits with a `DataWarning`", "With a false factor", "Studies whose true factor was kept"]
        common.publish("methods/claims.md", "recorded", header, rows)
    if "splits" in options.tables:
        rows = [[name, *(false(run(split, [model], [name], range(SEEDS))) for model in MODELS)] for name in POPULATIONS]
        common.publish("methods/claims.md", "splits", ["Population", *MODELS], rows)


if __name__ == "__main__":
    main()
