"""The cost of each likelihood's step beside its floor. Writes the speed table of docs/methods/likelihoods.md."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import bifax
from benchmarks import common
from benchmarks.likelihoods import trial
from bifax.inference.registry import structure_of
from bifax.inference.runtime.devices import use_device
from bifax.inference.steps.state import Sweep
from bifax.inference.steps.sweep import draw_priors, fill_gaps
from bifax.models.preparation import examine_under
from bifax.numerics import variates
from bifax.numerics.keys import as_key

KINDS = {"heavy": "StudentT", "censored": "Censored", "skewed": "Rank"}
KINDS |= {"ordinal": "Ordinal", "binary": "Ordinal, binary", "counts": "Counts"}
SIZES, CELLS_PER_TIMING = (500, 300, 400, 250), 2_000_000


def repeated(update: Callable, state: object, *fixed: object) -> Callable[[int], float]:
    """Compile a loop of updates. The result times one update."""

    @jax.jit
    def loop(count: int, state: object, *fixed: object) -> object:
        key = as_key(jnp.zeros(2, jnp.uint32))
        return jax.lax.fori_loop(0, count, lambda i, x: update(jax.random.fold_in(key, i), x, *fixed), state)

    state, fixed = jax.tree.map(jnp.asarray, (state, fixed))
    state = jax.block_until_ready(loop(3, state, *fixed))

    def seconds(count: int) -> float:
        began = time.perf_counter()
        jax.block_until_ready(loop(count, state, *fixed))
        return (time.perf_counter() - began) / count

    return seconds


def floor(key: jax.Array, rows: tuple[jax.Array, jax.Array], loadings: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The scores of the rows, their fitted values plus one normal variate for each cell, and their cross-product."""
    values = loadings.mT @ (loadings @ rows[0]) + variates.normal(key, rows[0].shape)
    return values, values @ values.mT


def timers(kind: str, scale: int) -> dict[str, Callable[[int], float]]:
    data, likelihood, _ = trial(kind, 0, tuple(scale * size for size in SIZES))
    prepared = examine_under(data, likelihood).prepared
    model = bifax.BMSFA(6, 2, likelihood=likelihood).resolve(prepared)
    sampler = structure_of(model).build(model, prepared, False).for_size(prepared)
    problem = sampler.arrange(prepared)
    state, adapting = sampler.init(problem, prepared, np.random.default_rng(0)), jnp.array(False)
    found = {"sweep": repeated(lambda key, x, p: sampler.step(key, x, p, adapting).state, state, problem)}
    if scale == 1:
        first = Sweep(sampler.blocks, problem, state, adapting)
        priors = jax.jit(lambda: draw_priors(jax.random.key(0), first).priors)()

        def step(key: jax.Array, carry: tuple, problem: object) -> tuple:
            sweep = fill_gaps(key, Sweep(sampler.blocks, problem, carry[0], adapting).noting(priors=priors))
            return sweep.state, sweep.stats.root

        chunks, variables, _ = (values := state.imputation.values).shape
        found["step"] = repeated(step, (state, np.zeros((len(SIZES), variables, variables))), problem)
        rows = values, np.zeros((chunks, variables, variables))
        found["floor"] = repeated(floor, rows, np.full((chunks, 8, variables), 0.01))
    return found


def row(kind: str) -> list:
    """Timings take turns, since the machine's speed drifts."""
    count = CELLS_PER_TIMING // (30 * sum(SIZES))
    small, large = timers(kind, 1), timers(kind, 10)["sweep"]
    times = np.array(
        [[*(small[name](count) for name in ("step", "floor", "sweep")), large(count // 10)] for _ in range(7)]
    )
    return [KINDS[kind], float(np.median(times[:, 0] / times[:, 1])), float(np.median(times[:, 3] / times[:, 2]))]


if __name__ == "__main__":
    with use_device():
        header = ["Likelihood", "Its step, over the floor", "A sweep at ten times the rows, over a sweep"]
        common.publish("methods/likelihoods.md", "speed", header, [row(kind) for kind in KINDS])
