"""Accuracy on the paper's own simulated runs, beside R's estimates. Writes two tables of docs/methods/accuracy.md."""

import numpy as np
from scipy.optimize import linear_sum_assignment

import bifax
from benchmarks import common, study
from bifax.postprocess.fit.container import arviz

#: The runs, the model's key in the reference files, the model, and how to show it.
CASES = [
    ("bmsfa", "stack", bifax.StackFA(4), "StackFA(4)"),
    ("bmsfa", "ind", bifax.IndFA(5), "IndFA(5)"),
    ("bmsfa", "bmsfa", bifax.BMSFA(4, 1), "BMSFA(4, 1)"),
    ("bmsfa", "bmsfa", bifax.BMSFA(6, 2), "BMSFA(6, 2)"),
    ("momss", "bmsfa", bifax.BMSFA(6, 2), "BMSFA(6, 2)"),
    ("sufa", "sufa", bifax.SUFA(4, 1), "SUFA(4, 1)"),
    ("sufa", "sufa", bifax.SUFA(6, 1), "SUFA(6, 1)"),
    ("sufa", "sufa", bifax.SUFA(), "SUFA()"),
    ("momss", "momss", bifax.MOMSS(6), "MOMSS(6)"),
    ("pfa", "pfa", bifax.PFA(6), "PFA(6)"),
    ("bmsfa", "tetris", bifax.Tetris(), "Tetris()"),
    ("momss", "tetris", bifax.Tetris(), "Tetris()"),
]
#: Each kind of run, and the scenario of the paper's study whose true sizes it has.
KINDS = {"pfa": 1, "momss": 2, "sufa": 3, "bmsfa": 3}
PAPER_MODELS = [name for name in bifax.MODELS if name != "graded"]


def beside_r(kind: str, method: str) -> dict:
    """Medians over the authors' five runs, each as ours and that of their R estimates."""
    bifax.enable_compilation_cache(common.RUNS / "compiled")
    scenario = KINDS[kind]
    errors, rvs = [], []
    for data, run in (common.reference(kind, replicate) for replicate in range(1, 6)):
        model = study.model_for(scenario, "true", method, data, bifax.simulate(scenario).truth)
        idata = study.one_chain(model, data)
        covariances = common.covariances(idata), run[f"{method}_sigma"]
        errors.append([common.covariance_error(one, run["true_sigma"]) for one in covariances])
        if method != "ind":
            loadings = bifax.loadings(idata), run[f"{method}_phi"]
            rvs.append([bifax.rv_coefficient(one, run["true_phi"]) for one in loadings])
    return {"error": np.median(errors, 0).tolist(), "RV": np.median(rvs, 0).tolist() if rvs else None}


def publish_beside_r() -> None:
    rows = []
    for method in PAPER_MODELS:
        results = [common.stored("accuracy", beside_r, kind, method) for kind in KINDS]
        pairs = [one[measure] for one in results for measure in ("error", "RV")]
        rows.append([bifax.MODELS[method], *("{:.3f} ({:.3f})".format(*pair) if pair else "" for pair in pairs)])
    header = [f"`{kind}`: {measure}" for kind in KINDS for measure in ("error", "RV")]
    common.publish("methods/accuracy.md", "beside_r", ["Method", *header], rows)


def precision_gap(first: object, second: object) -> float:
    """The largest difference between two fits' covariances, in Monte Carlo standard errors."""
    draws = [bifax.covariance_draws(idata).astype(float).to_dataset(name="x") for idata in (first, second)]
    error = np.hypot(*(arviz().mcse(one, method="mean")["x"].values for one in draws))
    return float(
        np.abs((draws[0].mean(("chain", "draw")) - draws[1].mean(("chain", "draw")))["x"].values / error).max()
    )


def right_calls(idata: object, truth: np.ndarray) -> float:
    found = bifax.loadings(idata).to_numpy()
    rows, columns = linear_sum_assignment(-np.abs(truth.T @ found))
    return float(((found[:, columns] != 0) == (truth[:, rows] != 0)).mean())


def measure(case: int, single: bool) -> dict:
    scenario, key, model, label = CASES[case]
    runs = [common.reference(scenario, replicate) for replicate in range(1, 6)]
    fits, truths = [bifax.fit(model, data, progress=False) for data, _ in runs], [run for _, run in runs]
    pairs, notes = list(zip(fits, truths, strict=True)), []
    error = np.median([common.covariance_error(common.covariances(idata), run["true_sigma"]) for idata, run in pairs])
    rv = np.median([bifax.rv_coefficient(bifax.loadings(idata), run["true_phi"]) for idata, run in pairs])
    kept = [common.counts(idata) for idata in fits]
    if key in ("bmsfa", "tetris"):
        notes.append(f"own counts right in {sum(own == [int(scenario == 'bmsfa')] * 4 for _, own in kept)}")
    if key == "sufa":
        by_noise = [common.counts(bifax.align(idata, rule="noise")) for idata in fits]
        found = [sum(count == 1 for _, own in one for count in own) for one in (kept, by_noise)]
        notes.append("one own factor in {} of 20 studies, and in {} by the noise alone".format(*found))
        notes.append(f"at most {max(float(idata.sample_stats['diverging'].mean()) for idata in fits):.1%} divergent")
    if key == "momss":
        notes.append(
            f"{np.mean([right_calls(idata, run['true_phi']) for idata, run in pairs]):.1%} of zero calls right"
        )
    if single:
        narrow = bifax.fit(model, runs[0][0], dtype="float32", progress=False)
        if key == "momss":
            notes.append(
                f"float32 differs by {common.covariance_error(*map(common.covariances, (narrow, fits[0]))):.2%}"
            )
        else:
            again = bifax.fit(model, runs[0][0], seed=1, progress=False)
            gaps = (precision_gap(one, fits[0]) for one in (narrow, again))
            notes.append("float32 within {:.1f} errors, and another seed within {:.1f}".format(*gaps))
    r_hat = None if key == "momss" else max(bifax.verdict(idata).r_hat for idata in fits)
    four = None if key == "ind" else sum(shared == 4 for shared, _ in kept)
    cells = float(error), float(rv) or None, four, r_hat, "; ".join(notes)
    return {"row": [f"`{scenario}`", f"`{label}`", *cells]}


def main() -> None:
    common.require_data()
    publish_beside_r()
    keys = [key for _, key, _, _ in CASES]
    rows = [common.stored("accuracy", measure, case, keys.index(key) == case)["row"] for case, key in enumerate(keys)]
    common.publish(
        "methods/accuracy.md",
        "reference",
        ["Runs", "Model", "Error", "RV", "4 shared kept, of 5", "Worst R-hat", "Also"],
        rows,
    )


if __name__ == "__main__":
    main()
