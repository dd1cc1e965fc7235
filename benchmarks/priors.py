"""The speed and the accuracy of the priors. Writes the tables of docs/methods/priors.md."""

import argparse
import time
from itertools import product

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import bifax
from benchmarks import common, tables, trials
from bifax import priors


def spike_slab(name: str, shape: tuple[int, int]) -> object:
    """A user's own version, with Bernoulli sites."""
    share = numpyro.sample(f"{name}_share", dist.Beta(1.0, 1.0).expand(shape[1:]).to_event(1))
    return 0.5 * numpyro.sample(f"{name}_on", dist.Bernoulli(share).expand(shape).to_event(2))


def bifactor(seed: int) -> tuple[bifax.Studies, pd.DataFrame]:
    """Two studies of 300 rows, with a general factor on twelve variables and a group factor on each four of them."""
    rng = np.random.default_rng(seed)
    loadings = np.hstack([np.ones((12, 1)), np.kron(np.eye(3), np.ones((4, 1)))]) * rng.uniform(0.4, 0.8, (12, 4))
    data = bifax.Studies.from_arrays(list(rng.normal(size=(2, 300, 4)) @ loadings.T + rng.normal(0, 0.6, (2, 300, 12))))
    return data, pd.DataFrame(loadings, data.variables)


def speed() -> list[list]:
    """Compiled fits of one chain, in turns, since the machine's speed drifts."""
    data, run = common.reference("bmsfa", 1)
    true = run["true_phi"]
    models = {
        "MGPS": bifax.BMSFA(6, 2),
        "Pattern, of the true zeros": bifax.BMSFA(specific=2, prior=priors.Pattern(true != 0)),
        "Normal, centred on the truth": bifax.BMSFA(specific=2, prior=priors.Normal(0.2, true)),
        "SpikeSlab": bifax.BMSFA(6, 2, priors.SpikeSlab(), priors.SpikeSlab()),
        "CUSP": bifax.BMSFA(6, 2, priors.CUSP(), priors.CUSP()),
        "A user's spike and slab": bifax.BMSFA(6, 2, spike_slab, spike_slab),
    }
    rates = {name: [] for name in models}
    for seed in range(4):
        for name, model in models.items():
            began = time.perf_counter()
            idata = bifax.fit(model, data, chains=1, warmup=1000, draws=4000, seed=seed, progress=False)
            seconds = time.perf_counter() - began
            rates[name] += [bifax.verdict(idata).ess / seconds] * (seed > 0)
    return [[name, float(np.median(np.divide(own, rates["MGPS"])))] for name, own in rates.items()]


def coverage(seeds: int = 40) -> list:
    covered, exact = [], []
    for seed in range(seeds):
        data, truth = bifactor(seed)
        idata = bifax.fit(bifax.StackFA(prior=priors.Pattern(truth != 0)), data, progress=False)
        (lower, upper), true = bifax.loadings_interval(idata), truth.to_numpy()
        covered.append(((lower.to_numpy() <= true) & (true <= upper.to_numpy()))[true != 0].mean())
        exact.append(not idata.posterior["shared_loadings"].values[..., true == 0].any())
    result = f"{np.mean(covered):.1%} ± {np.std(covered) / seeds**0.5:.1%}; exact zeros in {sum(exact)} of {seeds}"
    return ["A simulated bifactor model: free loadings inside their 95% intervals", result]


def sparse_error(seeds: int = 10) -> list:
    errors = np.zeros((seeds, 2))
    for seed, (i, prior) in product(range(seeds), enumerate([priors.SpikeSlab(), priors.MGPS()])):
        rows, truth = trials.latent(seed)
        model = bifax.BMSFA(5, 2, prior, prior)
        idata = bifax.fit(model, bifax.Studies.from_arrays(rows), warmup=1000, draws=1000, progress=False)
        errors[seed, i] = trials.correlation_error(common.covariances(idata), truth)
    ours, theirs = np.median(errors, 0)
    result = f"{ours:.3f} against {theirs:.3f}; lower in {(errors[:, 0] < errors[:, 1]).sum()} of {seeds}"
    return ["Sparse loadings: the correlation error of SpikeSlab against the MGPS", result]


def keys(name: str) -> pd.DataFrame:
    table = pd.read_csv(common.DATA / "real" / "keys.csv").query("file == @name + '.csv'")
    return table.pivot(index="variable", columns="scale", values="sign").fillna(0)


def real() -> list[list]:
    signs = keys("bfi")
    found = bifax.loadings(
        bifax.fit(bifax.BMSFA(prior=priors.Pattern(signs != 0)), tables.studies("bfi"), progress=False)
    )
    right = int(((np.sign(found.loc[signs.index].to_numpy()) == signs.to_numpy()) & (signs != 0)).sum().sum())
    oblique = bifax.align(bifax.fit(bifax.BMSFA(), tables.studies("holzinger"), progress=False), rotation="oblimin")
    scales, loadings = keys("holzinger"), bifax.loadings(oblique).div(oblique.constant_data["scales"].values, axis=0)
    home, matches = loadings.abs().idxmax(axis=1), []
    for scale, members in scales.items():
        own = home[members.index[members != 0]]
        matches.append(f"{scale} {own.value_counts().iloc[0]} of {len(own)} on {own.mode()[0]}")
    return [
        ["bfi under the Pattern of its five scales: items with the keyed sign", f"{right} of 25"],
        ["holzinger by oblimin: tests whose largest loading is on their group's factor", "; ".join(matches)],
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=["speed", "accuracy"], default=["speed", "accuracy"])
    chosen = parser.parse_args().tables
    common.require_data()
    if "speed" in chosen:
        common.publish("methods/priors.md", "speed", ["Prior", "Effective draws a second, over the MGPS's"], speed())
    if "accuracy" in chosen:
        common.publish("methods/priors.md", "accuracy", ["Trial", "Result"], [coverage(), sparse_error(), *real()])
