"""The default fits of the real tables. Writes the tables of docs/methods/real.md, and one of docs/methods/speed.md."""

import argparse
import time
import warnings

import numpy as np

import bifax
from benchmarks import common, tables
from benchmarks.common import isolated, publish
from bifax.inference.samplers import bmsfa
from bifax.inference.steps import sweep
from bifax.postprocess.diagnostics.verdict import judge

REAL = [name for name in tables.TABLES if name != "ovarian"]
MIXING_SEEDS = 1
OTHERS = [name for name in bifax.MODELS if name != "bmsfa"]


def default(name: str) -> dict:
    """The default fit. Its time includes compilation."""
    data = tables.studies(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bifax.BoundWarning)
        began = time.perf_counter()
        idata = bifax.fit(bifax.BMSFA(), data, progress=False)
        seconds = time.perf_counter() - began
    (shared, own), facts, kept = common.counts(idata), common.settings(idata), bifax.evidence(idata).query("kept")
    judged, r_hat, *_, has_rival_modes = judge(idata)
    return {
        "Shared": shared,
        "Own, in all": sum(own),
        "Stable": f"{kept['stable'].sum()} of {len(kept)}",
        "Chains agree": "yes" if judged.converged else "rival modes" if has_rival_modes else "no",
        "Worst R-hat": r_hat,
        "Sweeps": f"{facts['warmup'] + facts['draws']:,}",
        "Maximum reached": "yes" if any(one.category is bifax.BoundWarning for one in caught) else "no",
        "Seconds": seconds,
        "message": judged.message,
    }


def other(model: str, name: str) -> dict:
    """Default sizes and one short chain, which is enough to show a crash."""
    bifax.enable_compilation_cache(common.RUNS / "compiled")
    length = {} if model == "momss" else {"chains": 1, "warmup": 200, "draws": 200}
    try:
        idata = bifax.fit(getattr(bifax, bifax.MODELS[model])(), tables.studies(name), progress=False, **length)
    except bifax.InputError as error:
        return {"cell": "refused", "reason": str(error)}
    assert np.isfinite(common.covariances(idata)).all()
    shared = bifax.loadings(idata).shape[1]
    return {"cell": f"{shared} + {bifax.sharing(idata).shape[1] - shared}"}


class GibbsAlone(bifax.BMSFA):
    """BMSFA without its long trajectories."""


bifax.register(GibbsAlone, lambda *given: bmsfa.build(*given).without(sweep.draw_trajectory, sweep.tune_trajectory))


def mixing(trajectories: bool, seed: int) -> dict:
    """The effective draws of the shared covariance per second of sampling, warm-up included."""
    thin = 1 if trajectories else 10
    model = bifax.BMSFA(6, 3) if trajectories else GibbsAlone(6, 3)
    options = {"warmup": 500 * thin, "draws": 3000 * thin, "thin": thin, "seed": seed}
    idata = bifax.fit(model, tables.studies("nhanes_foods"), progress=False, **options)
    sizes, seconds = bifax.diagnose(idata, "shared")["ess_bulk"], common.settings(idata)["sampling_seconds"]
    return {"median": sizes.median() / seconds, "least": sizes.min() / seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["default", "other", "mixing"]
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().tables
    common.require_data()
    if "default" in chosen:
        results = {name: isolated("real", "default", name) for name in REAL}
        keys = [key for key in results["bfi"] if key[0].isupper()]
        publish(
            "methods/real.md",
            "default",
            ["Table", *keys],
            [[name, *map(one.get, keys)] for name, one in results.items()],
        )
    if "other" in chosen:
        rows = [[name, *(common.stored("real", other, m, name)["cell"] for m in OTHERS)] for name in tables.NARROW]
        publish("methods/real.md", "other", ["Table", *map(bifax.MODELS.get, OTHERS)], rows)
    if "mixing" in chosen:
        pairs = [
            [isolated("real", "mixing", trajectories, seed) for trajectories in (False, True)]
            for seed in range(MIXING_SEEDS)
        ]
        rows = [
            [seed, plain["median"], ours["median"], *(ours[key] / plain[key] for key in ("median", "least"))]
            for seed, (plain, ours) in enumerate(pairs)
        ]
        header = ["Seed", "Gibbs alone", "With trajectories", "Ratio", "Ratio for the slowest entry"]
        publish("methods/speed.md", "mixing", header, rows)


if __name__ == "__main__":
    main()
