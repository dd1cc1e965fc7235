"""The likelihoods on trials with a known answer, and on the real tables.

Writes two tables of docs/methods/likelihoods.md.
"""

import argparse
import time
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import bifax
from benchmarks import common, tables, trials
from bifax.likelihoods import Censored, Counts, Gaussian, Ordinal, Rank, StudentT
from bifax.likelihoods.base import Likelihood
from bifax.postprocess.diagnostics.verdict import judge
from bifax.postprocess.structures.views import view_of

LIKELIHOODS = {"gaussian": StudentT, "heavy": StudentT, "bad_rows": StudentT, "skewed": Rank}
LIKELIHOODS |= {"ordinal": Ordinal, "binary": Ordinal, "censored": Censored, "counts": Counts}
REAL = {"bfi": Ordinal, "epi_binary": Ordinal, "nhanes_foods": Rank, "nhanes_phthalates": Censored, "rnamix": Counts}


def trial(
    kind: str, seed: int, sizes: tuple[int, ...] = (500, 300, 400, 250)
) -> tuple[bifax.Studies, Likelihood, np.ndarray]:
    """The records, their likelihood, and the true latent covariances."""
    rows, truth = trials.latent(seed, sizes)
    values, known = trials.recorded(kind, rows, seed)
    data = bifax.Studies.from_arrays(values, exposure=known if kind == "counts" else None)
    return data, Censored(known) if kind == "censored" else LIKELIHOODS[kind](), truth


def pairs(covariances: np.ndarray) -> np.ndarray:
    """The correlations above the diagonal."""
    first, second = np.triu_indices(covariances.shape[-1], 1)
    deviations = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    return covariances[..., first, second] / deviations[..., first] / deviations[..., second]


def coverage(idata: object, truth: np.ndarray) -> float:
    fit, inside = view_of(idata), []
    for s, true in enumerate(truth):
        loadings = fit.joined(s, chosen := fit.spaced(1000))
        draws = pairs(loadings @ loadings.mT + fit.noise[chosen, s, None] * np.eye(len(true)))
        lower, upper = np.quantile(draws, [0.025, 0.975], 0)
        inside.append((lower <= pairs(true)) & (pairs(true) <= upper))
    return float(np.mean(inside))


def fitted(kind: str, seed: int) -> dict:
    """A default fit. The kind "unspoilt" is the Gaussian model on the latent rows themselves."""
    data, likelihood, truth = trial("gaussian" if kind == "unspoilt" else kind, seed)
    idata = bifax.fit(bifax.BMSFA(likelihood=Gaussian() if kind == "unspoilt" else likelihood), data, progress=False)
    return {
        "error": trials.correlation_error(common.covariances(idata), truth),
        "right": common.counts(idata) == (3, [1, 1, 0, 0]),
        "passed": bifax.verdict(idata).converged,
        "coverage": coverage(idata, truth),
        "sweeps": common.settings(idata)["warmup"] + common.settings(idata)["draws"],
    }


def trial_rows(kinds: list[str], seeds: int) -> list[list]:
    def runs(kind: str) -> pd.DataFrame:
        return pd.DataFrame([common.stored("likelihoods", fitted, kind, seed) for seed in range(seeds)])

    found = {kind: runs(kind) for kind in [*kinds, "unspoilt"]}
    return [
        [
            kind,
            LIKELIHOODS.get(kind, Gaussian).__name__,
            f"{own['error'].median() / found['unspoilt']['error'].median():.2f}",
            *(f"{own[name].sum()} of {seeds}" for name in ("right", "passed")),
            f"{own['coverage'].mean():.1%}",
        ]
        for kind, own in found.items()
    ]


def recorded(name: str) -> tuple[bifax.Studies, Likelihood, pd.DataFrame]:
    """A real table as it was published, but for the logarithm of concentrations."""
    file, labels = tables.TABLES[name]
    table, likelihood = pd.read_csv(common.DATA / file), REAL[name]()
    variables = list(table.columns.drop(["study", *labels]))
    if name == "nhanes_phthalates":
        limits = pd.read_csv(common.DATA / "real" / "nhanes_phthalates_limits.csv", index_col="variable")["lod"]
        table[variables], likelihood = np.log(table[variables]), Censored(np.log(limits), beyond="censored")
    exposure = "depth" if name == "rnamix" else None
    return bifax.Studies.from_frame(table, "study", variables=variables, exposure=exposure), likelihood, table


def polychoric(first: pd.Series, second: pd.Series) -> float:
    """Olsson's two-step estimate. The distribution function is Plackett's integral over the correlation."""
    counts, (nodes, weights) = pd.crosstab(first, second).to_numpy(), np.polynomial.legendre.leggauss(24)
    a, b = (stats.norm.ppf(np.r_[0, counts.sum(axis).cumsum()] / counts.sum()).clip(-9, 9) for axis in (1, 0))
    a, b = a[:, None, None], b[None, :, None]

    def loss(correlation: float) -> float:
        r = correlation * (nodes + 1) / 2
        density = np.exp(-(a * a - 2 * r * a * b + b * b) / (2 * (1 - r * r))) / (2 * np.pi * np.sqrt(1 - r * r))
        below = (special.ndtr(a) * special.ndtr(b))[..., 0] + correlation / 2 * density @ weights
        return -(counts * np.log(np.diff(np.diff(below, axis=0), axis=1).clip(1e-300))).sum()

    return optimize.minimize_scalar(loss, bounds=(-0.98, 0.98), method="bounded").x


def against_polychoric(idata: object, table: pd.DataFrame) -> str:
    study = table["study"].mode()[0]
    covariance = bifax.covariance(idata, str(study))
    rows = table.loc[table["study"] == study, covariance.columns]
    theirs = np.array([polychoric(rows[a], rows[b]) for a, b in combinations(rows, 2)])
    ours, plain = (pairs(matrix.to_numpy()) for matrix in (covariance, rows.corr()))
    slopes = [x @ theirs / (theirs @ theirs) for x in (ours, plain)]
    return (
        "In the largest study, the latent correlations differ from polychoric ones by "
        f"{np.abs(ours - theirs).mean():.3f} on average. "
        f"Their slope on those is {slopes[0]:.2f}, and that of Pearson's is {slopes[1]:.2f}."
    )


def against_design(idata: object, data: bifax.Studies, table: pd.DataFrame) -> str:
    scores = bifax.scores(idata, data)[bifax.loadings(idata).columns]
    design, shares = np.c_[np.ones(len(scores)), scores], table.loc[scores.index].filter(like="_prop").to_numpy()
    explained = 1 - np.linalg.lstsq(design, shares)[1] / len(shares) / shares.var(0)
    return f"The shared scores explain {', '.join(f'{x:.1%}' for x in explained)} of the three designed proportions."


def real(name: str) -> dict:
    (data, likelihood, table), began = recorded(name), time.perf_counter()
    idata = bifax.fit(bifax.BMSFA(likelihood=likelihood), data, progress=False)
    seconds, (shared, own), (verdict, r_hat, *_) = time.perf_counter() - began, common.counts(idata), judge(idata)
    note = against_polychoric(idata, table) if name == "bfi" else ""
    note = against_design(idata, data, table) if name == "rnamix" else note
    return {"row": [shared, sum(own), "yes" if verdict.converged else "no", r_hat, f"{seconds:.0f}", note]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=["trials", "real"], default=["trials", "real"])
    parser.add_argument("--kinds", nargs="+", choices=list(LIKELIHOODS), default=list(LIKELIHOODS))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    chosen = options.tables
    if "trials" in chosen:
        header = ["Observed values", "Likelihood", "Error", "Right counts", "Verdict passes", "Coverage"]
        common.publish("methods/likelihoods.md", "trials", header, trial_rows(options.kinds, options.seeds))
    if "real" in chosen:
        common.require_data()
        header = ["Table", "Likelihood", "Shared", "Own, in all", "Chains agree", "Worst R-hat", "Seconds", "Check"]
        rows = [
            [n, kind.__name__, *common.isolated("likelihoods", "real", n, cores=2)["row"]] for n, kind in REAL.items()
        ]
        common.publish("methods/likelihoods.md", "real", header, rows)
