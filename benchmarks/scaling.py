"""How time and memory grow with rows and variables. Writes a table of docs/methods/speed.md."""

import tempfile
import time

import numpy as np
import pandas as pd

import bifax
from benchmarks import common
from benchmarks.common import isolated, publish


def studies(rows: int, variables: int) -> bifax.Studies:
    """Four studies with four shared factors and one each."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.6, (8, variables))
    return bifax.Studies.from_arrays(
        [
            rng.normal(size=(rows // 4, 5)) @ loadings[[0, 1, 2, 3, 4 + s]] + rng.normal(size=(rows // 4, variables))
            for s in range(4)
        ]
    )


def fit(rows: int, variables: int, sweeps: int, budget: float) -> dict:
    """A fit and its post-processing."""
    data, began = studies(rows, variables), time.perf_counter()
    idata = bifax.fit(bifax.BMSFA(6, 2), data, warmup=sweeps, draws=sweeps, memory_budget=budget, progress=False)
    some = data.take(np.arange(0, rows, rows // 100))
    for result in (
        bifax.scores(idata, some),
        bifax.log_density(idata, some),
        bifax.variance_explained(idata),
        bifax.loadings(idata, sparse=True),
    ):
        assert np.isfinite(result.to_numpy()).all()
    facts = common.settings(idata)
    return {
        "sweep": 500 * facts["sampling_seconds"] / sweeps,
        "seconds": time.perf_counter() - began,
        "counts": str(common.counts(idata)),
    }


def write_parquet(folder: str, parts: int) -> None:
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.6, (4, 42)).astype(np.float32)
    for part in range(parts):
        values = rng.standard_normal((200_000, 4), np.float32) @ loadings + rng.standard_normal(
            (200_000, 42), np.float32
        )
        frame = pd.DataFrame(values).add_prefix("v").assign(study=rng.integers(12, size=len(values)))
        frame.to_parquet(f"{folder}/{part}.parquet", compression=None, use_dictionary=False)


def streamed(library: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        write_parquet(folder, 50)
        began = time.perf_counter()
        if library == "dask":
            import dask.dataframe

            data = bifax.Studies.from_frame(dask.dataframe.read_parquet(folder), "study")
        else:
            data = bifax.Studies.from_parquet(folder, "study")
    assert data.sizes.sum() == 10_000_000
    idata = bifax.fit(bifax.StackFA(6), data, progress=False)
    return {"seconds": time.perf_counter() - began, "counts": str(common.counts(idata)[0])}


def main() -> None:
    # The budget grows with the variables, up to the default, so that all sizes keep as many draws.
    wide = {size: isolated("scaling", "fit", 1000, size, 100, 2e4 * size) for size in (500, 5000, 50_000)}
    results = {f"1,000 x {size:,}": result for size, result in wide.items()}
    for library in ("parquet", "dask"):
        results[f"10,000,000 x 42 from {library.capitalize()}"] = isolated("scaling", "streamed", library)
    keys = {"Sweep, ms": "sweep", "Whole run, s": "seconds", "Peak GB": "gigabytes", "Factors kept": "counts"}
    rows = [[label, *map(result.get, keys.values())] for label, result in results.items()]
    publish("methods/speed.md", "scaling", ["Rows x variables", *keys], rows)


if __name__ == "__main__":
    main()
