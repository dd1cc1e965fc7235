"""The paper's simulation study: five scenarios, nine methods, true and over-specified sizes.

Writes docs/methods/study.md.

Finished replicates are stored in benchmarks/runs, so the command resumes, and a larger count adds to them.
"""

import argparse
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pandas as pd

import bifax
from benchmarks import common, study_tables
from bifax.data.scenarios import Truth, sharing_pattern

#: The most replicates of each scenario for `compare`, which fits every model and is not part of the paper's study.
COMPARISONS = {1: 10, 2: 10, 3: 10, 4: 2, 5: 2}
SIZINGS = {
    "true": ("stack", "ind", "pfa", "momss", "sufa", "sufa_given", "bmsfa", "tetris", "tetris_given"),
    "over": ("stack", "ind", "pfa", "momss", "sufa", "bmsfa"),
}
#: The paper's sizes in each scenario: shared, specific, and Ind FA's.
SIZES = {
    "true": {1: (4, 1, 4), 2: (4, 1, 4), 3: (4, 1, 5), 4: (4, 1, 5), 5: (15, 2, 17)},
    "over": {1: (6, 2, 6), 2: (6, 2, 6), 3: (6, 2, 6), 4: (6, 2, 6), 5: (20, 4, 20)},
}


def model_for(scenario: int, sizing: str, method: str, data: bifax.Studies, truth: Truth) -> object:
    shared, own, alone = SIZES[sizing][scenario]
    # SUFA is identifiable only if its specific sizes add up to at most `shared`, so the largest studies get them.
    given = own * (np.argsort(np.argsort(-data.sizes, kind="stable")) < shared // own)
    models = {
        "stack": bifax.StackFA(shared),
        "ind": bifax.IndFA(alone),
        "pfa": bifax.PFA(shared),
        "momss": bifax.MOMSS(shared),
        "sufa": bifax.SUFA(shared),
        "sufa_given": bifax.SUFA(shared, given.tolist()),
        "bmsfa": bifax.BMSFA(shared, own),
        "tetris": bifax.Tetris(),
        "tetris_given": bifax.Tetris(sharing=truth.sharing if scenario > 2 else sharing_pattern(4, shared, own)),
    }
    return models[method]


def _closeness(part: str, pairs: list[tuple[pd.DataFrame, np.ndarray]]) -> dict:
    """The RV coefficient of loadings is the cosine between their covariances. It is blank where a part is absent."""
    if not all(any(np.any(matrix) for matrix in side) for side in zip(*pairs, strict=True)):
        return {}
    cosines = [np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) or 1) for a, b in pairs]
    return {
        f"{part}_rv": np.mean([bifax.rv_coefficient(*pair) for pair in pairs] if part == "total" else cosines),
        f"{part}_error": np.mean([bifax.frobenius_distance(*pair, relative=True) for pair in pairs]),
    }


def measures(idata: object, truth: Truth) -> dict:
    """RV and relative Frobenius error of the shared, specific and total structure, and the factor counts."""
    studies, (shared, own) = truth.sharing.index, common.counts(idata)

    def outer(loadings: pd.DataFrame) -> np.ndarray:
        return loadings.to_numpy() @ loadings.to_numpy().T

    parts = {
        "shared": [(bifax.covariance(idata), outer(truth.shared_loadings))],
        "specific": [(bifax.covariance(idata, s, "specific"), outer(truth.specific_loadings(s))) for s in studies],
        "total": [(bifax.covariance(idata, s), true) for s, true in zip(studies, truth.covariances, strict=True)],
    }
    result = {"shared": shared, "others": float(np.mean(own))}
    for part, pairs in parts.items():
        result |= _closeness(part, pairs)
    return result


def one_chain(model: object, data: bifax.Studies) -> object:
    return common.fit_once(model, data, **({} if isinstance(model, bifax.MOMSS) else {"chains": 1}))


def one_fit(scenario: int, sizing: str, method: str, seed: int) -> dict:
    data, truth = bifax.simulate(scenario, seed=seed)
    model, began = model_for(scenario, sizing, method, data, truth), time.process_time()
    idata = one_chain(model, data)
    return {"seconds": time.process_time() - began, "gigabytes": common.peak_gigabytes()} | measures(idata, truth)


def one_comparison(scenario: int, sizing: str, method: str, seed: int) -> dict:
    data, truth = bifax.simulate(scenario, seed=seed)
    models = [getattr(bifax, name)() for name in bifax.MODELS.values() if (scenario, name) != (5, "PFA")]
    at_first_sizes = [common.single_run(model, data)[0] for model in models]
    table = bifax.compare(at_first_sizes, data, progress=False, rule="noise", draws=1000)
    shared = int(table["shared_factors"].iloc[0])
    return {"picked": table.index[0], "shared": shared, "right": shared == truth.shared_loadings.shape[1]}


def replicates(scenario: int, sizing: str, method: str, count: int) -> dict:
    """One task. It has a process to itself, so its replicates share compiled code and no other task's memory."""
    bifax.enable_compilation_cache(common.RUNS / "compiled")
    case = {"scenario": scenario, "sizing": sizing, "method": method}
    function = one_comparison if method == "compare" else one_fit
    return {"rows": [case | common.stored("study", function, *case.values(), seed) for seed in range(count)]}


def run(counts: dict[int, int], executor: Executor | None = None, methods: list[str] | None = None) -> pd.DataFrame:
    """Run `counts[scenario]` replicates of each scenario, and return a row for each fit.

    A task is one method in one scenario. `executor` may be any `concurrent.futures.Executor` whose workers can
    import this checkout.
    """
    cases = [(sizing, method) for sizing, names in SIZINGS.items() for method in names] + [("default", "compare")]
    tasks = [
        (scenario, sizing, method, min(count, COMPARISONS[scenario]) if method == "compare" else count)
        for scenario, count in counts.items()
        for sizing, method in cases
        if count and (not methods or method in methods)
    ]
    with ThreadPoolExecutor(1) as serial:
        futures = [(executor or serial).submit(common.isolated, "study", "replicates", *task) for task in tasks]
        return pd.DataFrame([row for future in futures for row in future.result()["rows"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, nargs=5, default=[50, 50, 50, 5, 5], help="for each scenario")
    parser.add_argument("--jobs", type=int, default=2, help="how many tasks run at a time")
    options = parser.parse_args()
    with ThreadPoolExecutor(options.jobs) as executor:
        study_tables.write(run(dict(enumerate(options.replicates, 1)), executor))


if __name__ == "__main__":
    main()
