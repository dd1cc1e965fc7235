"""The workloads, the measures, and the store of results that the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import bifax
from bifax.data.scenarios import NUTRITION_SIZES, draw_studies, sharing_pattern, sparse_loadings
from bifax.data.storage import atomic
from bifax.inference.registry import structure_of

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("BIFAX_DATA", ROOT.parent / "shared" / "data"))
RUNS = Path(os.environ.get("BIFAX_RUNS", ROOT / "benchmarks" / "runs"))
BOUNDS = {"small": (6, 2), "tall": (6, 2), "wide": (20, 4)}

warnings.simplefilter("ignore", bifax.BifaxWarning)


def require_data() -> None:
    if not (DATA / "ovarian.csv").exists():
        print(f"Skipped: the reference data are not in {DATA}. Set BIFAX_DATA.")
        sys.exit(0)


def single_run(model: bifax.Model, data: bifax.Studies) -> tuple[bifax.Model, dict]:
    """The model and the options of `fit` for one run at the first bounds, counted by the noise alone.

    The paper's study does neither rounds nor a test, so this compares the models and not the workflow around them.
    Sizes and lengths that are given do not grow.
    """
    prepared = model.examine(data).prepared
    options = {"rule": "noise"}
    if not isinstance(model, bifax.MOMSS):
        options["draws"] = structure_of(model).sweeps(prepared)
    return model.resolve(prepared), options


def fit_once(model: bifax.Model, data: bifax.Studies, **options: object) -> object:
    """The fit of `single_run`."""
    model, fixed = single_run(model, data)
    return bifax.fit(model, data, progress=False, **fixed | options)


def reference(scenario: str, replicate: int) -> tuple[bifax.Studies, dict[str, np.ndarray]]:
    run = dict(np.load(DATA / "reference" / f"{scenario}_{replicate}.npz"))
    return bifax.Studies.from_arrays(list(run["y"]), list(run["x"]) if "x" in run else None), run


def synthetic(sizes: tuple[int, ...], variables: int) -> tuple[bifax.Studies, np.ndarray]:
    """Four shared factors and one per study. Returns the studies and their true covariances."""
    rng, pattern = np.random.default_rng(0), sharing_pattern(len(sizes), 4, 1)
    loadings = sparse_loadings(rng, variables, pattern.shape[1])
    data, truth = draw_studies(rng, sizes, loadings, pattern, rng.uniform(size=(len(sizes), variables)))
    return data, truth.covariances


def workload(name: str) -> tuple[bifax.Studies, np.ndarray | None]:
    if name == "wide":
        return bifax.read(DATA / "ovarian.csv", "study"), None
    if name == "tall":
        return synthetic(NUTRITION_SIZES, 42)
    data, run = reference("bmsfa", 1)
    return data, run["true_sigma"]


def ovarian_split() -> tuple[bifax.Studies, bifax.Studies]:
    """Rows 4, 8, 12, ... of each study are held out."""
    data, _ = workload("wide")
    held = data.to_frame().groupby("study").cumcount().to_numpy() % 4 == 3
    return data.take(~held), data.take(held)


def ard(name: str, shape: tuple[int, int]) -> object:
    import numpyro

    return numpyro.sample(f"{name}_scale", numpyro.distributions.HalfCauchy(1.0).expand(shape[-1:]))


def rows_of(data: bifax.Studies) -> list[np.ndarray]:
    return [data.values[data.labels == s] for s in range(len(data.names))]


def covariances(idata: object) -> np.ndarray:
    return np.stack([bifax.covariance(idata, study) for study in bifax.sharing(idata).index])


def covariance_error(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(np.nanmean(np.linalg.norm(estimates - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))))


def settings(idata: object) -> dict:
    return json.loads(idata.attrs["settings"])


def counts(idata: object) -> tuple[int, list[int]]:
    """The factors that all studies have, and each study's others."""
    table = bifax.sharing(idata)
    shared = int(table.all().sum())
    return shared, (table.sum(axis=1) - shared).tolist()


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _path(*labels: object) -> Path:
    RUNS.mkdir(parents=True, exist_ok=True)
    return RUNS / f"{'-'.join(map(str, labels))}.json"


def is_stored(*labels: object) -> bool:
    """Whether there is a result for this module, function and arguments."""
    return _path(*labels).exists()


def stored(module: str, function: Callable[..., dict], *arguments: object) -> dict:
    """Call a function and store its result, or return the stored one. Delete `benchmarks/runs` to measure again."""
    path = _path(module, function.__name__, *arguments)
    if not path.exists():
        result = function(*arguments)
        with atomic(path) as temporary:
            Path(temporary).write_text(json.dumps({"gigabytes": peak_gigabytes()} | result))
    return json.loads(path.read_text())


def isolated(module: str, function: str, *arguments: object, cores: int | None = None) -> dict:
    """`stored`, in a new process, so that the function's memory and compilation are its own."""
    path = _path(module, function, *arguments)
    if not path.exists():
        pinned = cores and hasattr(os, "sched_setaffinity")
        pin = f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])" if pinned else ""
        call = f"common.stored({module!r}, {module}.{function}, *{arguments!r})"
        code = f"{pin}\nfrom benchmarks import common, {module}\n{call}"
        unusual = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
        environment = {name: value for name, value in os.environ.items() if name not in unusual}
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, check=True, stdout=subprocess.DEVNULL)
        print(path.stem, path.read_text()[:400], flush=True)
    return json.loads(path.read_text())


def figure(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3f}" if 0.9 < value < 1.3 else f"{value:.3g}"


def publish(page: str, name: str, header: list[str], rows: list[list], images: tuple[str, ...] = ()) -> None:
    """Replace the table between `<!-- name -->` and `<!-- end -->` in a page of the docs, and show plots below it."""
    lines = [header, ["---"] * len(header), *([figure(cell) for cell in row] for row in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(table)
    table += "".join(f"\n![{image.replace('_', ' ')}](../images/{image}.png)\n" for image in images)
    path = ROOT / "docs" / page
    before, mark, rest = path.read_text().partition(f"<!-- {name} -->\n")
    if not mark:
        raise ValueError(f"{page} has no place for the table {name!r}.")
    path.write_text(before + mark + table + rest[rest.index("<!-- end -->") :])
