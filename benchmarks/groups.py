"""Factor means, offsets, gains, fit indices and omega, in trials and beside lavaan.

Writes tables of docs/methods/groups.md.
"""

import argparse
import json
import time

import numpy as np
import pandas as pd

import bifax
from benchmarks import common, tables, trials
from benchmarks.common import publish, stored
from bifax.likelihoods import Gaussian, Ordinal
from bifax.priors import Pattern

SEEDS = 100
SPLITS = 25
FIVE_ANSWERS = np.array([-1.2, -0.4, 0.4, 1.2])
TWO_SCALES = Pattern({"first": [f"v{p}" for p in range(1, 7)], "second": [f"v{p}" for p in range(7, 13)]})
ABILITIES = Pattern({"visual": ["x1", "x2", "x3"], "textual": ["x4", "x5", "x6"], "speed": ["x7", "x8", "x9"]})
#: lavaan's `cfa` of ABILITIES by school, with equal loadings, residuals, lv.variances and lv.covariances, as in
#: Stack FA. The SRMR is its `srmr_bentler_nomean`.
STRICT_HS1939 = {"cfi": 0.9109, "rmsea": 0.0872, "srmr": 0.0930}
FITS = {
    "Confirmatory": (bifax.StackFA(prior=TWO_SCALES, correlated=True), Gaussian()),
    "Confirmatory, five answers": (bifax.StackFA(prior=TWO_SCALES, correlated=True), Ordinal()),
    "BMSFA and oblimin": (bifax.BMSFA(), Gaussian()),
}


def fit_rows(name: str, rows: list[np.ndarray]) -> tuple[object, bifax.Studies]:
    model, likelihood = FITS[name]
    if isinstance(likelihood, Ordinal):
        rows = [1.0 * (y[..., None] > FIVE_ANSWERS).sum(-1) for y in rows]
    data = bifax.Studies.from_arrays(rows)
    idata = bifax.fit(model.changed(likelihood=likelihood), data, warmup=200, draws=300, progress=False)
    return idata if "Confirmatory" in name else bifax.align(idata, rotation="oblimin"), data


def shifted(name: str, seed: int) -> dict:
    rows, loadings, means = trials.shifted(seed)
    idata, data = fit_rows(name, rows)
    table = bifax.factor_means(idata, data)
    factors = bifax.loadings(idata).columns[np.abs(loadings.T @ bifax.loadings(idata).to_numpy()).argmax(1)]
    table = table.loc[factors].drop(index="study1", level="study")
    truth = means[1:].T.ravel()
    differs = bifax.invariance(idata, data)["differs"]
    return {
        "errors": (table["estimate"] - truth).tolist(),
        "covered": float(((table["lower"] <= truth) & (truth <= table["upper"])).mean()),
        "found": bool(differs["v2", "study3"]),
        "false": bool(differs.drop(("v2", "study3")).any()),
        "rejected": bool(bifax.fit_indices(idata, data).loc["all", "p_value"] < 0.05),
    }


def with_gain(name: str, gain: float, studies: int, seed: int) -> dict:
    """The last study's third item has its loading multiplied, and keeps its noise."""
    rng, loadings = np.random.default_rng([seed, 10]), trials.simple_structure(2, 6)
    scores = [rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 500) for _ in range(studies)]
    rows = [one @ loadings.T + rng.normal(0, np.sqrt(0.51), (500, 12)) for one in scores]
    rows[-1][:, 2] += (gain - 1) * scores[-1] @ loadings[2]
    table = bifax.invariance(*fit_rows(name, rows))
    cell = table.loc["v3", f"study{studies}"]
    return {"found": bool(cell["differs"]), "gain": cell["gain"], "false": bool(table.drop("v3")["differs"].any())}


def null_split(name: str, seed: int) -> dict:
    rows = tables.largest_study(name)
    data = bifax.Studies.from_arrays(trials.split(rows[:, ~np.isnan(rows).all(0)], 2 + seed % 2, seed), join="outer")
    idata = bifax.fit(bifax.StackFA(), data, warmup=200, draws=200, progress=False)
    return {"any": bool(bifax.invariance(idata, data)["differs"].any())}


def trial_tables() -> None:
    rows = []
    for name in FITS:
        runs = pd.DataFrame([stored("groups", shifted, name, seed) for seed in range(SEEDS)])
        bias = float(np.abs(np.mean(runs["errors"].tolist(), 0)).max())
        rows.append([name, bias, *(f"{runs[key].mean():.0%}" for key in ("covered", "found", "false", "rejected"))])
    header = ["Fit", "Largest bias", "Coverage", "Offset found", "Another named", "Exact fit rejected"]
    publish("methods/groups.md", "shifted", header, rows)


def gain_table() -> None:
    rows = []
    for name in FITS:
        for label, gain, studies in (("Reversed", -1, 2), ("Reversed", -1, 3), ("Halved", 0.5, 2), ("Halved", 0.5, 3)):
            runs = pd.DataFrame([stored("groups", with_gain, name, gain, studies, seed) for seed in range(SEEDS // 5)])
            found, false = (f"{runs[key].sum()} of {len(runs)}" for key in ("found", "false"))
            rows.append([name, label, studies, found, float(runs["gain"].median()), false])
    publish("methods/groups.md", "gains", ["Fit", "Item", "Studies", "Found", "Median gain", "Another named"], rows)


def null_table() -> None:
    names = ["bfi", "epi_binary", "holzinger", "nhanes_foods", "nhanes_phthalates", "state_anxiety", "math_exam"]
    counts = {name: sum(stored("groups", null_split, name, seed)["any"] for seed in range(SPLITS)) for name in names}
    rows = [[name, f"{count} of {SPLITS}"] for name, count in counts.items()]
    rows.append(["All", f"{sum(counts.values()) / (SPLITS * len(names)):.1%}"])
    publish("methods/groups.md", "null", ["Table", "Splits with a variable named"], rows)


def timed_tables(model: bifax.Model, data: bifax.Studies) -> tuple[object, float]:
    """The fit, and the time of all five tables over its own."""
    began = time.perf_counter()
    idata = bifax.fit(model, data, progress=False)
    middle = time.perf_counter()
    for function in (bifax.factor_means, bifax.invariance, bifax.fit_indices, bifax.residual_correlations):
        function(idata, data)
    bifax.reliability(idata)
    return idata, (time.perf_counter() - middle) / (middle - began)


def _averaged(by_study: dict) -> pd.Series:
    """lavaan's estimates, as the mean over its groups."""
    table = pd.DataFrame(by_study).map(lambda cell: cell["est"] if isinstance(cell, dict) else cell)
    return table.mean(axis=1)


def hs1939(lavaan: dict) -> list[list]:
    data = tables.studies("hs1939")
    idata, share = timed_tables(bifax.StackFA(prior=ABILITIES, correlated=True), data)
    partial = lavaan["models"]["partial_scalar"]
    correlations = bifax.factor_correlations(idata)
    pairs = _averaged(partial["factor_correlations"])
    means = bifax.factor_means(idata, data, "Pasteur").xs("Grant-White", level="study")["estimate"]
    their_means = pd.DataFrame(partial["latent_means"]["differences"]["Grant-White"]).loc["in_reference_sd"]
    gaps = {
        "standardised loadings": bifax.loadings(idata, standardize=True).sum(axis=1)
        - _averaged(partial["std_loadings"]),
        "factor correlations": pairs - [correlations.loc[*pair.split("~~")] for pair in pairs.index],
        "omega": bifax.reliability(idata).xs("Pasteur", level="study")["omega"] - _averaged(partial["omega"]),
        "factor means": means - their_means,
    }
    rows = [["hs1939", f"Largest difference in the {name}", float(gap.abs().max())] for name, gap in gaps.items()]
    ours = bifax.fit_indices(idata, data).loc["all"]
    for index in ("cfi", "rmsea", "srmr"):
        rows.append(["hs1939", f"{index.upper()}, and lavaan's", f"{ours[index]:.3f}, {STRICT_HS1939[index]:.3f}"])
    offsets = bifax.invariance(idata, data).xs("Pasteur", level="study")["offset"].abs().nlargest(2)
    return [*rows, ["hs1939", "Largest offsets", ", ".join(offsets.index)], ["hs1939", "Time over the fit's", share]]


def bfi(lavaan: dict) -> list[list]:
    scales = dict(line.replace(" + ", " ").split(" =~ ") for line in lavaan["model"].splitlines())
    pattern = Pattern({name: items.split() for name, items in scales.items()})
    idata, share = timed_tables(
        bifax.StackFA(prior=pattern, correlated=True, likelihood=Ordinal()), tables.studies("bfi")
    )
    theirs = _averaged({"pooled": lavaan["models"]["pooled"]["std_loadings"]})
    gaps = bifax.loadings(idata, standardize=True).sum(axis=1) - theirs
    return [["bfi", "Mean difference in the loadings", float(gaps.abs().mean())], ["bfi", "Time over the fit's", share]]


def real_table() -> None:
    lavaan = json.loads((common.DATA / "real" / "lavaan.json").read_text())
    rows = hs1939(lavaan["hs1939"]) + bfi(lavaan["bfi"])
    exam = tables.studies("math_exam")
    for label, model in (("StackFA(1)", bifax.StackFA(1)), ("BMSFA()", bifax.BMSFA())):
        idata = bifax.fit(model.changed(likelihood=Ordinal()), exam, progress=False)
        named = bifax.invariance(idata, exam).query("differs").index.unique("variable")
        rows.append(["math_exam", f"Items named under {label} and Ordinal", ", ".join(named)])
    many = bifax.Studies.from_arrays(np.split(trials.latent(0, (10_000,), 20, 3, (0,))[0][0], 200))
    rows.append(["200 simulated studies", "Time over the fit's", timed_tables(bifax.BMSFA(), many)[1]])
    publish("methods/groups.md", "real", ["Table", "Measure", "Result"], rows)


def main() -> None:
    parts = {"shifted": trial_tables, "gains": gain_table, "null": null_table, "real": real_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(parts), default=list(parts))
    chosen = parser.parse_args().tables
    common.require_data()
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
