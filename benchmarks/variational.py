"""GradedFA and the variational fits, beside MOFA+ and the samplers.

Writes the tables of docs/methods/variational.md.
"""

import argparse
import time

import numpy as np

import bifax
from benchmarks import common, likelihoods, mofa, trials
from benchmarks.common import isolated, publish
from bifax.data.scenarios import sparse_loadings
from bifax.postprocess.fit.container import arviz

STUDIES, ROWS, VARIABLES, FACTORS = 10, 2000, 2000, 30


def timed_fit(model: bifax.Model, data: bifax.Studies, **options: object) -> tuple[object, float]:
    """Imports are outside the time, as MOFA+'s are."""
    fit, _ = bifax.fit, arviz()
    began = time.perf_counter()
    return fit(model, data, progress=False, **options), time.perf_counter() - began


def large(rival: bool) -> dict:
    """Sparse factors, whose deviations vary between the studies from 0.3 to 1.5."""
    rng = np.random.default_rng(0)
    loadings = (
        0.4 * sparse_loadings(rng, VARIABLES, FACTORS, zeros=0.8).T * rng.uniform(0.3, 1.5, (STUDIES, FACTORS, 1))
    )
    noise = rng.uniform(0.3, 1.0, (STUDIES, VARIABLES))
    data = bifax.Studies.from_arrays(
        [
            rng.standard_normal((ROWS, FACTORS)) @ own + rng.standard_normal((ROWS, VARIABLES)) * variance**0.5
            for own, variance in zip(loadings, noise, strict=True)
        ]
    )
    if rival:
        seconds, covariance = mofa.fit(data, FACTORS)
    else:
        idata, seconds = timed_fit(bifax.GradedFA(FACTORS), data, method="vi")

        def covariance(s: int) -> np.ndarray:
            return bifax.covariance(idata, data.names[s]).to_numpy()

    gigabytes, truths = (
        common.peak_gigabytes(),
        (own.T @ own + np.diag(v) for own, v in zip(loadings, noise, strict=True)),
    )
    errors = [np.linalg.norm(covariance(s) - true) / np.linalg.norm(true) for s, true in enumerate(truths)]
    return {"seconds": seconds, "gigabytes": gigabytes, "error": float(np.mean(errors))}


def reference(replicate: int, method: str) -> dict:
    data, run = common.reference("bmsfa", replicate)
    idata = bifax.fit(bifax.BMSFA(), data, method=method, progress=False)
    return {
        "error": common.covariance_error(common.covariances(idata), run["true_sigma"]),
        "counts": common.counts(idata),
    }


def coverage(name: str, seed: int) -> dict:
    """Stack FA needs studies that are alike, so its rows are one population split in four."""
    rows, truth = trials.latent(seed, *[(1450,), 30, 3, (0,)] * (name == "StackFA"))
    rows, truth = (trials.split(rows[0], 4, seed), np.repeat(truth, 4, 0)) if name == "StackFA" else (rows, truth)
    idata = bifax.fit(getattr(bifax, name)(), bifax.Studies.from_arrays(rows), method="vi", progress=False)
    return {"coverage": likelihoods.coverage(idata, truth), "passed": bifax.verdict(idata).converged}


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), ["reference", "coverage", "large"]
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().tables
    common.require_data()
    if "reference" in chosen:
        rows = []
        for replicate in range(1, 6):
            ours, exact = (common.stored("variational", reference, replicate, method) for method in ("vi", "gibbs"))
            same = "yes" if ours["counts"] == exact["counts"] else "no"
            rows.append([replicate, ours["error"], exact["error"], ours["error"] / exact["error"], same])
        publish(
            "methods/variational.md",
            "reference",
            ["Run", "Error of VI", "Error of Gibbs", "Ratio", "Same counts"],
            rows,
        )
    if "coverage" in chosen:
        rows = []
        for name in ("GradedFA", "BMSFA", "StackFA", "IndFA"):
            runs = [common.stored("variational", coverage, name, seed) for seed in range(10)]
            passed = f"{sum(one['passed'] for one in runs)} of {len(runs)}"
            rows.append([name, f"{np.mean([one['coverage'] for one in runs]):.1%}", passed])
        publish("methods/variational.md", "coverage", ["Model", "Coverage", "Verdict passes"], rows)
    if "large" in chosen:
        fits = {label: isolated("variational", "large", label == "MOFA+") for label in ("GradedFA by VI", "MOFA+")}
        rows = [[label, one["seconds"], one["gigabytes"], one["error"]] for label, one in fits.items()]
        publish("methods/variational.md", "large", ["Fit", "Seconds", "Peak GB", "Covariance error"], rows)


if __name__ == "__main__":
    main()
