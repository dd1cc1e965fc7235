"""What a user's own prior or likelihood costs beside the built-in ones.

Writes a table of docs/methods/variational.md, and one of docs/methods/likelihoods.md.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import bifax
from benchmarks import common, likelihoods
from bifax.postprocess.fit.container import arviz

PRIORS = {"A user's prior with a scale for each factor": common.ard, "Horseshoe": bifax.priors.Horseshoe()}
SCENARIOS = "bmsfa", "momss", "sufa", "pfa"
SEEDS = 3


class UsersPoisson(bifax.likelihoods.Likelihood):
    uses_exposure = True

    def distribution(self, latent: jnp.ndarray) -> dist.Distribution:
        return dist.Poisson(jnp.exp(latent))


def effective_draws_a_second(likelihood: bifax.likelihoods.Likelihood, seed: int) -> float:
    """The median over the monitored covariances. The time is that of sampling, without compiling."""
    data = likelihoods.trial("counts", 0)[0]
    model = bifax.BMSFA(6, 2, likelihood=likelihood)
    idata = bifax.fit(model, data, warmup=500, draws=1500, seed=seed, progress=False)
    sizes = arviz().ess(bifax.covariance_draws(idata).to_dataset(name="x"))["x"]
    return float(sizes.median()) / common.settings(idata)["sampling_seconds"]


def poisson() -> dict:
    """The two take turns, since the machine's speed drifts."""
    pairs = [
        [effective_draws_a_second(one, seed) for one in (UsersPoisson(), bifax.likelihoods.Counts())]
        for seed in range(SEEDS)
    ]
    return {"ratio": float(np.median([own / built_in for own, built_in in pairs]))}


def variational(case: int, scenario: str) -> dict:
    prior = list(PRIORS.values())[case]
    errors = {"vi": [], "gibbs": []}
    for replicate in range(1, 6):
        data, run = common.reference(scenario, replicate)
        for method in errors:
            idata = bifax.fit(bifax.BMSFA(6, 2, prior, prior), data, method=method, progress=False)
            errors[method].append(common.covariance_error(common.covariances(idata), run["true_sigma"]))
    ratios = np.divide(errors["vi"], errors["gibbs"])
    return {"median": float(np.median(ratios)), "worst": float(ratios.max())}


def main() -> None:
    common.require_data()
    rows = []
    for case, name in enumerate(PRIORS):
        found = [common.stored("programs", variational, case, scenario) for scenario in SCENARIOS]
        rows.append([name, *(f"{one['median']:.2f} ({one['worst']:.2f})" for one in found)])
    common.publish("methods/variational.md", "priors", ["Prior", *(f"{name} runs" for name in SCENARIOS)], rows)
    ratio = common.stored("programs", poisson)["ratio"]
    header = ["Likelihood", "Effective draws a second, over those of `Counts`"]
    common.publish(
        "methods/likelihoods.md", "poisson", header, [["A Poisson that is written as a NumPyro distribution", ratio]]
    )


if __name__ == "__main__":
    main()
