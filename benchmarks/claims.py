"""Do the claims of a fit hold, whatever the studies' units, floors and repeated rows?

Writes the tables of docs/methods/claims.md. Sizes are the defaults. Most fits are one short chain, since there are
thousands, and the first seed of every cell with a Gaussian likelihood has the default chains.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd

import bifax
from benchmarks import common, nuisances, trials
from benchmarks.truth import SHORT, share
from bifax.postprocess.evidence.table import differing_factors
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import all_loadings

MODELS = ("BMSFA", "GradedFA")
POPULATIONS = (*nuisances.POPULATIONS, "rnamix", "ovarian")
#: A planted factor is found if a kept one has this congruence with it.
FOUND = 0.8


def _fit(model: object, data: bifax.Studies | list, default: bool = False, **options: object) -> object:
    bifax.enable_compilation_cache(common.RUNS / "compiled")
    if isinstance(data, list):
        data = bifax.Studies.from_arrays(data, join="outer")
    lengths = {} if default or options.get("method") == "vi" else SHORT
    return bifax.fit(model, data, progress=False, **lengths, **options)


def _differing(idata: object) -> list[str]:
    """Every claim of a difference: an own factor, an absent one, or a difference in strength."""
    return differing_factors(view_of(idata), bifax.evidence(idata))


def _best_match(idata: object, planted: pd.Series) -> str | None:
    table = all_loadings(view_of(idata))
    cosines = (planted[table.index] @ table).abs() / np.linalg.norm(table, axis=0) / np.linalg.norm(planted)
    return cosines.idxmax() if cosines.max() > FOUND else None


def _shares(statuses: pd.Series) -> dict:
    return {"pairs": len(statuses), **{word: int((statuses == word).sum()) for word in ("present", "absent")}}


def nuisance(model: str, likelihood: str, kind: str, planted: bool, seed: int) -> dict:
    data, chosen, loadings = nuisances.trial(likelihood, kind, planted, seed)
    idata = _fit(getattr(bifax, model)(likelihood=chosen), data, default=not seed and likelihood == "Gaussian")
    claims = _differing(idata)
    if loadings is None:
        return {"false": bool(claims)}
    name = _best_match(idata, loadings)
    found = name is not None and bifax.sharing(idata)[name].tolist() == [True] + [False] * (len(data.names) - 1)
    return {"found": found, "alone": found and claims == [name]}


def presence(model: str, name: str, seed: int) -> dict:
    """Four parts of a population, as they are and with the last scrambled. Then the last is a new study."""
    parts = trials.split(nuisances.population(name), 4, seed)
    scrambled, fitted = trials.scramble(parts, seed), getattr(bifax, model)()
    results = {"alike": _shares(bifax.replication(_fit(fitted, parts))["status"])}
    idata = _fit(fitted, scrambled)
    results["scrambled"] = _shares(bifax.replication(idata)["status"].xs("study4", level="study"))
    results["own"] = bool((bifax.sharing(idata).iloc[:3].sum() == 1).any())
    idata = _fit(fitted, parts[:3])
    variables = [f"v{p + 1}" for p in range(parts[3].shape[1])]
    for key, rows in (("new", parts[3]), ("new scrambled", scrambled[3])):
        results[key] = _shares(bifax.replication(idata, {"new": pd.DataFrame(rows, columns=variables)})["status"])
    return results


def three_of_four(model: str, name: str, seed: int) -> dict:
    """The table is exact if the last study lacks the one factor, and every other cell is True."""
    if name == "simulated":
        rows, loadings = trials.three_of_four(seed)
        planted = pd.Series(loadings[:, 2], [f"v{p + 1}" for p in range(len(loadings))])
    else:
        rows, planted = nuisances.in_three_of_four(name, seed)
    idata = _fit(getattr(bifax, model)(), rows)
    table, factor = bifax.sharing(idata), _best_match(idata, planted)
    lacking = factor is not None and not table.loc["study4", factor] and (~table).to_numpy().sum() == 1
    return {"exact": bool(lacking and (name != "simulated" or table.shape[1] == 3))}


def overlapping(model: str, method: str, seed: int) -> dict:
    rows, truth = trials.overlapping(seed)
    idata = _fit(getattr(bifax, model)(), rows, default=not seed, method=method)
    found = bifax.loadings(idata).to_numpy()
    right = found.shape[1] == bifax.sharing(idata).shape[1] == 2
    return {"two": right, "error": float(np.abs(np.abs(found).max(1, initial=0) - truth.max(1)).mean())}


def visits(model: str, seed: int) -> dict:
    rows, persons, between, within = trials.visits(seed)
    data, truth, covered = bifax.Studies.from_arrays(rows, cluster=persons), between + within, []
    idata = _fit(getattr(bifax, model)(), data, default=not seed)
    for study in data.names:
        lower, upper = bifax.covariance_interval(idata, study)
        covered.append(((lower < truth) & (upper > truth)).to_numpy()[np.triu_indices(len(truth))].mean())
    counts = [bifax.sharing(_fit(getattr(bifax, model)(), one)).shape[1] for one in (data.within(), data.between())]
    return {"covered": float(np.mean(covered)), "counts": counts}


Run = Callable[..., list[dict]]


def nuisance_table(run: Run, seeds: range) -> None:
    rows, totals = [], {(model, planted): [] for model in MODELS for planted in (False, True)}
    for likelihood, kinds in nuisances.CELLS.items():
        for kind in kinds:
            rows.append([likelihood, kind])
            for planted, model in product((False, True), MODELS):
                results = run(nuisance, [model], [likelihood], [kind], [planted], seeds)
                flags = [one["alone" if planted else "false"] for one in results]
                totals[model, planted] += flags
                rows[-1].append(share(flags))
            print(rows[-1], flush=True)
    rows.append(["All", "", *(share(totals[model, planted]) for planted, model in product((False, True), MODELS))])
    header = [f"{what}, {model}" for what in ("A false claim", "Found alone") for model in MODELS]
    common.publish("methods/claims.md", "nuisances", ["Likelihood", "Nuisance", *header], rows)


def presence_table(run: Run, seeds: range) -> None:
    def percent(results: list[dict], key: str, word: str) -> str:
        return f"{sum(one[key][word] for one in results) / sum(one[key]['pairs'] for one in results):.0%}"

    def cells(results: list[dict]) -> list[str]:
        fitted = [("alike", "present"), ("scrambled", "present"), ("scrambled", "absent")]
        new = [("new", "present"), ("new scrambled", "present")]
        return [*(percent(results, *pair) for pair in fitted + new), share([one["own"] for one in results])]

    results = {name: run(presence, MODELS, [name], seeds[: len(seeds) // 10 or 1]) for name in POPULATIONS}
    rows = [[name, *cells(own)] for name, own in results.items()]
    rows.append(["All", *cells([one for own in results.values() for one in own])])
    header = ["Parts: present", "Scrambled: present", "Scrambled: absent", "New: present", "New, scrambled: present"]
    common.publish("methods/claims.md", "presence", ["Population", *header, "A false own factor"], rows)


def partial_table(run: Run, seeds: range) -> None:
    models, rows = (*MODELS, "Tetris"), []
    for name in ("simulated", *nuisances.POPULATIONS[:2]):
        cells = [run(three_of_four, [model], [name], seeds[: len(seeds) // 2]) for model in models]
        rows.append([name, *(share([one["exact"] for one in results]) for results in cells)])
    common.publish("methods/claims.md", "partial", ["Studies", *models], rows)


def design_table(run: Run, seeds: range) -> None:
    columns = []
    for model in MODELS:
        columns.append([])
        for method in ("gibbs", "vi"):
            results = run(overlapping, [model], [method], seeds)
            columns[-1] += [share([one["two"] for one in results]), float(np.mean([one["error"] for one in results]))]
        results = run(visits, [model], seeds)
        columns[-1].append(f"{np.mean([one['covered'] for one in results]):.1%}")
        columns[-1].append(share([one["counts"] == [1, 2] for one in results]))
    measures = [
        *(
            f"Few variables in common, by {method}: {what}"
            for method in ("Gibbs", "VI")
            for what in ("two shared factors and no other", "mean error of a loading")
        ),
        "Visits: covariances inside their 95% intervals",
        "Visits: one factor in `within()`, and two in `between()`",
    ]
    common.publish(
        "methods/claims.md", "designs", ["Trial", *MODELS], list(map(list, zip(measures, *columns, strict=True)))
    )


def main() -> None:
    tables = {
        "nuisances": nuisance_table,
        "presence": presence_table,
        "partial": partial_table,
        "designs": design_table,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--seeds", type=int, default=20, help="the fits in each cell of the table of nuisances")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    common.require_data()
    pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))

    def run(function: Callable[..., dict], *axes: object) -> list[dict]:
        jobs = [pool.submit(common.stored, "claims", function, *case) for case in product(*axes)]
        return [job.result() for job in jobs]

    for name in options.tables:
        tables[name](run, range(options.seeds))


if __name__ == "__main__":
    main()
