"""Are the intervals right? Simulation-based calibration and coverage. Writes docs/methods/calibration.md."""

import sys
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from numpyro.infer import Predictive
from scipy import stats

import bifax
from benchmarks import common
from bifax.data.examination import examine
from bifax.data.preparation.screening import screen
from bifax.data.scenarios import Simulation, draw_studies, sharing_pattern, sparse_loadings
from bifax.inference.runtime.chains import sample
from bifax.inference.runtime.devices import use_device
from bifax.inference.runtime.settings import Settings
from bifax.inference.samplers import tetris
from bifax.numerics.monitored_entries import monitored_entries

SIMULATIONS, DRAWS, THIN, BINS = 300, 99, 10, 10
#: Among so many tests some fail by chance. A sampler under this p-value gets this many new simulations, which decide.
DOUBT, SECOND_SIMULATIONS = 0.05, 3000
SIZES, VARIABLES = (16, 12, 10), 5
#: PFA's default priors draw variances beyond 1e20, so it gets milder ones.
SAMPLERS = {
    "Stack FA": bifax.StackFA(2),
    "Ind FA": bifax.IndFA(2),
    "BMSFA": bifax.BMSFA(2, 1),
    "BMSFA, missing values": bifax.BMSFA(2, 1),
    "BMSFA, user's prior": bifax.BMSFA(2, 1, common.ard, bifax.priors.Normal()),
    "SUFA": bifax.SUFA(3, 1),
    "PFA": bifax.PFA(2, alpha=0.02, noise_prior=dist.InverseGamma(3.0, 1.5)),
    "Tetris, matrix given": bifax.Tetris(sharing=[[1, 1, 0], [1, 1, 0], [1, 0, 1]]),
    "Tetris, the matrix": bifax.Tetris(4),
    "Control: a wrong prior": bifax.StackFA(2),
}
#: Each model, how it is fitted, its scenario, and the number of replicates.
COVERAGE = {
    "stack": ({}, "3, without the specific factors", 10),
    "ind": ({}, "2, with a factor for each study", 10),
    "bmsfa": ({}, "2, with a factor for each study", 10),
    "pfa": ({}, "1", 10),
    "momss": ({"method": "nuts", "warmup": 300, "draws": 300}, "2", 4),
    "sufa": ({}, "3", 10),
    "tetris": ({}, "4", 3),
}


def _true_covariances(sites: dict) -> np.ndarray:
    covariances = sites["noise_variance"][..., None] * np.eye(VARIABLES)
    for name in {"shared_loadings", "specific_loadings"} & set(sites):
        covariances = covariances + sites[name] @ sites[name].mT
    if "perturbations" in sites:
        inverses = np.linalg.inv([np.eye(VARIABLES), *sites["perturbations"]])
        covariances = inverses @ covariances @ inverses.mT
    return covariances


def _covariance_ranks(model: object, data: bifax.Studies, sites: dict, seed: int) -> list[int]:
    """The ranks of one true variance and one true covariance among the draws of a whole `fit`."""
    options = {"chains": 1, "warmup": 300, "draws": DRAWS * THIN, "thin": THIN, "seed": seed}
    draws = bifax.covariance_draws(bifax.fit(model, data, scale=False, progress=False, **options)).values[0]
    study, first, second = monitored_entries(len(SIZES), VARIABLES)
    ranks = (draws < _true_covariances(sites)[study, first, second]).sum(0)
    return [int(ranks[(study == 1) & (first == second)][0]), int(ranks[(study == 2) & (first != second)][0])]


def _sharing_ranks(model: object, data: bifax.Studies, sites: dict, seed: int) -> list[int]:
    """The ranks of the numbers of factors and of entries that are on, in Tetris's first step. Chance breaks ties."""
    prepared, rng = examine(data, scale=False).prepared, np.random.default_rng(seed)
    settings = Settings(chains=1, warmup=300, draws=DRAWS * THIN, thin=THIN, seed=seed)
    with use_device():
        draws = sample(tetris.build(model.resolve(prepared), prepared), prepared, settings).draws["sharing"][0]
    matrices = np.concatenate([sites["sharing"][None], draws]) > 0
    noisy = np.stack([matrices.any(1).sum(1), matrices.sum((1, 2))]) + rng.uniform(size=(2, len(matrices)))
    return (noisy[:, 1:] < noisy[:, :1]).sum(1).tolist()


def ranks(case: int, second: bool = False) -> dict:
    (label, model), rng = list(SAMPLERS.items())[case], np.random.default_rng(0)
    like = bifax.Studies.from_arrays([rng.normal(size=(size, VARIABLES)) for size in SIZES])
    count, key = SECOND_SIMULATIONS if second else SIMULATIONS, jax.random.key(case + second * len(SAMPLERS))
    with jax.enable_x64(True):
        prior = jax.device_get(Predictive(model, num_samples=count)(key, like, observed=False))
    if label.startswith("Control"):
        model = bifax.StackFA(2, noise_prior=dist.InverseGamma(4.0, 6.0))
    found = []
    for seed in range(count):
        sites = {name: np.array(values[seed]) for name, values in prior.items()}
        rows = [sites[f"y_{name}"] for name in like.names]
        if "missing" in label:
            for study in rows:
                study[np.arange(VARIABLES), np.arange(VARIABLES)] = np.nan
        rank = _sharing_ranks if label == "Tetris, the matrix" else _covariance_ranks
        # A huge loading can make a variable an exact sum. A choice by the data alone leaves the ranks uniform.
        if (data := bifax.Studies.from_arrays(rows)).variables == screen(data).data.variables:
            found.append(rank(model, data, sites, seed))
    return {"ranks": found}


def own_scenario(name: str, seed: int) -> Simulation:
    """The paper has no scenario for the three MGPS models, so theirs are made in the manner of its others."""
    if (scenario := COVERAGE[name][1]).isdigit():
        return bifax.simulate(int(scenario), seed=seed)
    rng, pattern = np.random.default_rng(seed), sharing_pattern(4, 4, int(name != "stack"))
    noise = rng.uniform(size=(1 if name == "stack" else 4, 40)) + np.zeros((4, 1))
    return draw_studies(rng, (100,) * 4, sparse_loadings(rng, 40, pattern.shape[1]), pattern, noise)


def coverage(name: str) -> dict:
    bifax.enable_compilation_cache(common.RUNS / "compiled")
    (options, _, count), shares = COVERAGE[name], []
    for seed in range(count):
        data, truth = own_scenario(name, seed)
        idata = common.fit_once(getattr(bifax, bifax.MODELS[name])(), data, **options)
        ends = np.array([bifax.covariance_interval(idata, study) for study in data.names])
        inside = (ends[:, 0] <= truth.covariances) & (truth.covariances <= ends[:, 1])
        shares.append(inside[:, *np.triu_indices(len(data.variables))].mean())
    return {"shares": shares}


def _plot(histograms: dict[str, np.ndarray]) -> None:
    figure = Figure((11, 4.2), layout="constrained")
    band = stats.binom.interval(0.99, SIMULATIONS, 1 / BINS)
    for (label, counts), ax in zip(histograms.items(), figure.subplots(2, 5, sharey=True).flat, strict=True):
        ax.axhspan(*band, color="#E4E4E4")
        for one, colour in zip(counts, ("#0072B2", "#D55E00"), strict=True):
            ax.stairs(one, np.linspace(0, DRAWS + 1, BINS + 1), baseline=None, color=colour, linewidth=1.5)
        ax.set(ylim=(0, 2.5 * SIMULATIONS / BINS), xlabel="rank")
        ax.set_title(label, fontsize=9)
    figure.savefig(common.ROOT / "docs" / "images" / "ranks.png", dpi=90)


def _histograms(label: str, second: bool = False) -> np.ndarray:
    found = common.isolated("calibration", "ranks", list(SAMPLERS).index(label), second)["ranks"]
    return np.stack([np.bincount(one * BINS // (DRAWS + 1), minlength=BINS) for one in np.transpose(found)])


def publish_ranks(pool: Executor) -> None:
    histograms = dict(zip(SAMPLERS, pool.map(_histograms, SAMPLERS), strict=True))

    def row(label: str) -> list[str]:
        first = stats.chisquare(histograms[label], axis=1).pvalue
        doubted = first.min() < DOUBT and not label.startswith("Control")
        second = stats.chisquare(_histograms(label, True), axis=1).pvalue if doubted else []
        return [label, *(" and ".join(f"{p:.2g}" for p in values) for values in (first, second))]

    header = ["Sampler", f"p-values from {SIMULATIONS} simulations", f"From {SECOND_SIMULATIONS:,} new ones"]
    common.publish("methods/calibration.md", "ranks", header, list(pool.map(row, SAMPLERS)), ("ranks",))
    _plot(histograms)


def publish_coverage(pool: Executor) -> None:
    covered = pool.map(lambda name: common.isolated("calibration", "coverage", name)["shares"], COVERAGE)
    rows = [
        [bifax.MODELS[name], scenario, count, f"{np.mean(shares):.1%}", f"{stats.sem(shares):.1%}"]
        for (name, (_, scenario, count)), shares in zip(COVERAGE.items(), covered, strict=True)
    ]
    common.publish(
        "methods/calibration.md", "coverage", ["Model", "Scenario", "Runs", "Coverage", "Standard error"], rows
    )


if __name__ == "__main__":
    checks = {"ranks": publish_ranks, "coverage": publish_coverage}
    with ThreadPoolExecutor(2) as threads:
        for check in sys.argv[1:] or checks:
            checks[check](threads)
