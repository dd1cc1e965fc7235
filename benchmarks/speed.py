"""bifax beside the NumPy baseline and NUTS. Writes the tables and the plot of docs/methods/speed.md."""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import islice

import numpy as np
import xarray as xr

import bifax
from benchmarks import baseline_gibbs, common
from benchmarks.common import BOUNDS, RUNS, ard, isolated, publish, workload
from bifax.data.examination import examine

#: Warm-up and draws. The baseline gets the same as bifax, except where only its sweep time is wanted.
LENGTHS = {"small": (1000, 4000), "tall": (1000, 4000), "wide": (50, 250)}
TURNS = 7


def baseline(name: str, turn: int = 0) -> dict:
    from bifax.numerics.monitored_entries import monitored_entries
    from bifax.postprocess.fit.container import arviz

    (data, truth), (warmup, draws) = workload(name), LENGTHS[name]
    study, first, second = monitored_entries(len(data.names), len(data.variables))
    began = time.perf_counter()
    kept = list(islice(baseline_gibbs.sample(common.rows_of(data), *BOUNDS[name], warmup + draws), warmup, None))
    seconds = time.perf_counter() - began
    result = {"sweep": 1e3 * seconds / (warmup + draws)}
    if truth is None:
        return result
    shared, specific, noise = map(np.array, zip(*kept, strict=True))
    entries = (shared[:, first] * shared[:, second]).sum(-1) + (
        specific[:, study, first] * specific[:, study, second]
    ).sum(-1)
    entries += noise[:, study, first] * (first == second)
    ess = arviz().ess(xr.Dataset({"x": (("chain", "draw", "entry"), entries[None])}))["x"].median().item()
    mean = (np.einsum("dpk,dqk->pq", shared, shared) + np.einsum("dspk,dsqk->spq", specific, specific)) / draws
    mean += noise.mean(0)[..., None] * np.eye(len(data.variables))
    return result | {"ess_rate": ess / seconds, "error": common.covariance_error(mean, truth)}


def program(name: str, kind: str, device: str, turn: int = 0) -> dict:
    """A whole `fit` of one chain once it is compiled: the median of five calls, or of those begun within 10 s."""
    (data, truth), (shared, specific), (warmup, draws) = workload(name), BOUNDS[name], LENGTHS[name]
    models = {"user": bifax.BMSFA(shared, specific, ard, ard), "sufa": bifax.SUFA(shared, 1), "tetris": bifax.Tetris()}
    models |= {short: getattr(bifax, bifax.MODELS[short])(shared) for short in ("stack", "ind", "pfa", "momss")}
    models["graded"] = bifax.GradedFA(shared + len(data.names))  # it needs room for each study's own factor
    options = {"method": "nuts", "warmup": 200} if kind == "nuts" else {"warmup": warmup}
    draws = 300 if kind == "nuts" else draws

    def run(**more: int) -> object:
        model = models.get(kind, bifax.BMSFA(shared, specific))
        return bifax.fit(
            model, data, progress=False, device=device, **({} if kind == "momss" else {"chains": 1} | options | more)
        )

    began = time.perf_counter()
    first = common.settings(run(draws=8))
    middle, timed = time.perf_counter(), []
    while len(timed) < 5 and time.perf_counter() - middle < 10:
        start = time.perf_counter()
        idata = run(draws=draws)
        timed.append((time.perf_counter() - start, common.settings(idata)))
    seconds, facts = sorted(timed, key=lambda pair: pair[0])[len(timed) // 2]
    result = {"seconds": seconds, "compile": first.get("compile_seconds", middle - began - seconds)}
    if kind != "momss":
        sweeps = (options["warmup"] + draws) * (2 if kind == "tetris" else 1)
        result["sweep"] = 1e3 * facts["sampling_seconds"] / sweeps
    if truth is not None:
        result["error"] = common.covariance_error(common.covariances(idata), truth)
        result |= {} if kind == "momss" else {"ess_rate": bifax.verdict(idata).ess / seconds}
    return result


def floor(name: str, device: str) -> dict:
    """A loop of only the two large matrix products of a sweep and its random numbers."""
    import jax

    from bifax.data.preparation.statistics import trim
    from bifax.inference.runtime.compilation import compile_once
    from bifax.inference.runtime.devices import find_devices, to_device, use_device
    from bifax.numerics import variates
    from bifax.numerics.keys import as_key

    stats, (shared, specific), count = trim(examine(workload(name)[0]).prepared.stats), BOUNDS[name], sum(LENGTHS[name])
    (studies, rows, variables), factors = stats.root.shape, shared + specific

    def cross(root: jax.Array, loadings: jax.Array, normals: jax.Array) -> jax.Array:
        return (root @ loadings.mT + normals[..., : root.shape[-2], :]).mT @ root

    def loop(words: jax.Array, roots: jax.Array | tuple) -> jax.Array:
        def sweep(i: int, loadings: jax.Array) -> jax.Array:
            keys = jax.random.split(jax.random.fold_in(as_key(words), i), 3)
            parts = roots, loadings, variates.normal(keys[0], (studies, rows, factors))
            products = jax.numpy.stack(list(map(cross, *parts))) if stats.trimmed else cross(*parts)
            size = shared + studies * specific, variables
            noise = variates.normal(keys[1], size) * variates.gamma(keys[2], 2.0, size)
            return 1e-9 * products + noise.mean(0)

        return jax.lax.fori_loop(0, count, sweep, jax.numpy.zeros((studies, factors, variables)))

    with use_device("float64", find_devices(device)[0]):
        arguments = to_device((np.array([1, 2], np.uint32), stats.trimmed or stats.root))
        run = compile_once(loop, (), *arguments).run
        began = time.perf_counter()
        run(*arguments).block_until_ready()
    return {"sweep": 1e3 * (time.perf_counter() - began) / count}


def new_process(device: str) -> dict:
    fit = f"bifax.fit(bifax.BMSFA(), common.workload('small')[0], progress=False, device={device!r})"

    def seconds(code: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as cache:
        code = f"import bifax; from benchmarks import common; bifax.enable_compilation_cache({cache!r}); {fit}"
        cold = seconds(code)
        return {"cold": cold, "warm": float(np.median([seconds(code) for _ in range(3)]))}


def two_chains(device: str) -> dict:
    data, seconds = workload("small")[0], {1: [], 2: []}
    for chains in (1, 2) * 21:
        began = time.perf_counter()
        bifax.fit(bifax.BMSFA(6, 2), data, chains=chains, progress=False, device=device)
        seconds[chains].append(time.perf_counter() - began)
    return {"ratio": float(np.median(seconds[2][1:]) / np.median(seconds[1][1:]))}


def in_turns(first: tuple, second: tuple, key: str, cores: int | None = None) -> list[dict]:
    """Run two measures alternately, since the machine's speed drifts. Returns the pair with the median ratio."""
    pairs = [[isolated("speed", *call, turn, cores=cores) for call in (first, second)] for turn in range(TURNS)]
    return sorted(pairs, key=lambda pair: pair[0][key] / pair[1][key])[TURNS // 2]


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    rates = {f"{name}: {label}": one["ess_rate"] for (name, label), one in results.items() if "ess_rate" in one}
    figure = Figure((7, 4), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="effective draws per second, one core")
    colours = ["#BBBBBB" if "baseline" in name or "NUTS" in name else "#0072B2" for name in rates]
    ax.bar_label(ax.barh(list(rates), list(rates.values()), color=colours), fmt="{:,.0f}", padding=2)
    ax.invert_yaxis()
    ax.margins(x=0.1)
    figure.savefig(common.ROOT / "docs" / "images" / "speed.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="the device that bifax runs on")
    parser.add_argument("--resume", action="store_true", help="keep the results of an interrupted run")
    options = parser.parse_args()
    common.require_data()
    device, results = options.device, {}
    for path in [] if options.resume else RUNS.glob("speed-*"):
        path.unlink()
    extras = {"nuts": "BMSFA by NUTS", "user": "BMSFA, user's prior"} | {
        k: v for k, v in bifax.MODELS.items() if k != "bmsfa"
    }
    for name in BOUNDS:
        calls = ("baseline", name), ("program", name, "bmsfa", device)
        close = {"small": "ess_rate", "wide": "sweep"}.get(name)
        pair = in_turns(*calls, close, 1) if close else [isolated("speed", *one, cores=1) for one in calls]
        results[name, "baseline"], results[name, "BMSFA"] = pair
        for kind, label in extras.items() if name == "small" else ():
            results[name, label] = isolated("speed", "program", name, kind, device, cores=1)
        results[name, "floor"] = isolated("speed", "floor", name, device, cores=1)
    start, chains = isolated("speed", "new_process", device), isolated("speed", "two_chains", device, cores=2)

    def ratio(key: str, name: str, top: str, bottom: str) -> float:
        return results[name, top][key] / results[name, bottom][key]

    keys = ["compile", "sweep", "ess_rate", "gigabytes", "error"]
    header = ["Workload", "Program", "Compile, s", "Sweep, ms", "ESS/s", "Peak GB", "Covariance error"]
    publish("methods/speed.md", "programs", header, [[*label, *map(one.get, keys)] for label, one in results.items()])
    rows = [
        ["BMSFA's ESS/s over the baseline's, small", ratio("ess_rate", "small", "BMSFA", "baseline")],
        ["BMSFA's ESS/s over the baseline's, tall", ratio("ess_rate", "tall", "BMSFA", "baseline")],
        ["The baseline's sweep over BMSFA's, wide", ratio("sweep", "wide", "baseline", "BMSFA")],
        ["BMSFA's ESS/s over that of NUTS, small", ratio("ess_rate", "small", "BMSFA", extras["nuts"])],
        ["A default fit of small in a new process, with a warm cache over none", start["warm"] / start["cold"]],
        ["The time of two chains over that of one, on two cores", chains["ratio"]],
    ]
    publish("methods/speed.md", "ratios", ["Measure", "Ratio"], rows)
    plot(results)


if __name__ == "__main__":
    main()
