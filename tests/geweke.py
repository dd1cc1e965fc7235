"""The joint-distribution test (Geweke, 2004) that every kernel must pass.

Many independent chains each start from a draw of the model's NumPyro program. They alternate between new
data from that program and a sweep of the kernel. A correct kernel leaves the joint distribution of
parameters and data unchanged, so each test function has the same mean at the end as at the start. The
chains are independent, so the z-scores need no estimate of autocorrelation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import bifax
from bifax.data.prepare import prepare
from bifax.inference.keys import as_key
from bifax.inference.machine import compiled, computing
from bifax.inference.recipe import recipe_for

#: About 1,500 z-scores are computed in all. A correct suite exceeds this with probability 1%.
LIMIT = 4.5


class Outcome(NamedTuple):
    z: dict
    moved: float
    statistics: dict

    @property
    def worst(self):
        return max(float(np.abs(z).max()) for z in self.z.values())

    def check(self):
        assert self.worst < LIMIT, {name: np.round(z, 1) for name, z in self.z.items() if np.abs(z).max() > 3}
        assert self.moved > 0.3, "the kernel hardly moves, so the test says nothing"


def template(sizes, variables, missing=(), unmeasured=None):
    """Data of the right shape. `missing` lists (study, row, variable), and those rows must come last."""
    rng = np.random.default_rng(0)
    rows = [rng.normal(size=(size, variables)) for size in sizes]
    for study, row, variable in missing:
        rows[study][row, variable] = np.nan
    if unmeasured:
        rows[unmeasured[0]][:, unmeasured[1]] = np.nan
    return prepare(bifax.Studies.from_arrays(rows, join="outer"), scale=False)


def statistics_of(rows, like):
    """What `prepare` computes, written again in JAX with Helmert contrasts."""
    roots, loose = [], []
    for s, y in enumerate(rows):
        y = y * like.measured[min(s, len(like.dof) - 1)]
        complete = len(y) if like.loose is None else round(like.loose.weights[s, 0] ** 2)
        k = np.arange(1, max(complete, 1))[:, None]
        columns = np.arange(complete)
        root = ((columns < k) - k * (columns == k)) / np.sqrt(k * (k + 1)) @ y[:complete]
        roots.append(root)
        loose.append(jnp.vstack([y[:complete].sum(0) / max(complete, 1), y[complete:]]))
    if len(like.dof) < len(rows):
        roots = [jnp.vstack(roots)]
    roots = [jnp.linalg.qr(root, mode="r") if len(root) > root.shape[1] else root for root in roots]

    def stacked(blocks, height):
        return jnp.stack([jnp.pad(block, ((0, height - len(block)), (0, 0))) for block in blocks])

    root = stacked(roots, like.root.shape[1])
    stats = like._replace(root=root, squares=(root**2).sum(1))
    if like.loose is None:
        return stats, None
    values = stacked(loose, like.loose.values.shape[1])
    return stats._replace(loose=like.loose._replace(values=values * ~like.loose.missing)), values


def latent_sites(state, kernel):
    """The program's sites that the data depend on."""
    base = getattr(state, "base", state)
    shared, specific, noise = base.factors
    sites = {"shared_loadings": shared.T, "loadings": shared.T, "noise": noise[0]}
    sites |= {} if kernel.noise.tied else {"noise_variance": noise}
    sites |= {f"{s}/specific_block": block.T for s, block in enumerate(specific)}
    if hasattr(state, "subspaces"):
        sites["subspaces"] = state.subspaces.mT
    if hasattr(state, "sharing"):
        sites["sharing"] = state.sharing
        del sites["shared_loadings"]
    if hasattr(kernel, "sharing"):
        del sites["shared_loadings"]
    if hasattr(state, "matrices"):
        sites |= {"unscaled_loadings": shared.T / jnp.sqrt(state.factor_variance)}
        sites |= {"factor_variance": state.factor_variance, "perturbations": state.matrices}
    return sites


def functions(state, kernel, like, rows):
    """Logarithms and bounded functions, since the priors have heavy tails."""
    base = getattr(state, "base", state)
    shared, specific, noise = base.factors
    joined = base.factors.joined()

    def size(x):
        return jnp.log(x**2 + 1e-12)

    values = {"noise": jnp.log(noise[:, :2]), "noise_spread": jnp.log(noise).var()}
    values |= {"loadings": size(joined).mean(-1), "first": jnp.tanh(joined[:, :, 0] * joined[:, :, 1])}
    values["norms"] = jnp.log((joined**2).sum(-1)) ** 2
    unit = joined / jnp.linalg.norm(joined, axis=-1, keepdims=True)
    values["angles"] = ((unit @ unit.mT) ** 2).mean((1, 2))
    measured = np.broadcast_to(like.measured, (len(rows), shared.shape[1]))
    centred = [(y - y.mean(0)) * has + 1e-9 for y, has in zip(rows, measured, strict=True)]
    fitted = zip(centred, jnp.broadcast_to(unit, (len(rows), *unit.shape[1:])), strict=True)
    values["fit"] = jnp.stack([((y @ w.T) ** 2).sum(0) / (y**2).sum() for y, w in fitted])
    values["residual"] = jnp.stack(
        [jnp.log((y**2).sum(0) / noise[min(s, len(noise) - 1)]).mean() for s, y in enumerate(centred)]
    )
    for name, step, own in [
        ("shared", kernel.shared, base.shared_prior),
        ("specific", kernel.specific, jax.tree.map(lambda x: x[0], base.specific_prior)),
    ]:
        if step:
            values |= {f"{name}/{site}": size(x).reshape(-1)[:4] for site, x in step.record(own).items()}
    if hasattr(state, "subspaces"):
        values |= {"subspaces": state.subspaces**2, "own": size(state.subspaces @ shared).mean(-1)}
    if hasattr(state, "sharing"):
        members = state.sharing.sum(0)
        values |= {"factors": (members > 0).sum(), "sharing": state.sharing}
        values["members"] = (members[:, None] == jnp.arange(len(rows) + 1)).sum(0)
        values["on_size"] = (state.sharing * size(shared).mean(-1)).mean(0)
    if hasattr(state, "matrices"):
        values |= {"determinant": jnp.linalg.slogdet(state.matrices)[1], "v": jnp.log(state.factor_variance)}
        values["q"] = size(state.matrices - jnp.eye(shared.shape[1])).mean(-1)
        values |= {} if kernel.alpha else {"alpha": jnp.log(state.alpha)}
    return jax.tree.map(lambda x: jnp.asarray(x, float).ravel(), values)


def geweke(model, data, change=lambda kernel: kernel, chains=3000, sweeps=12, seed=0):
    with computing("float64", ("cpu", 0)):
        model = model.resolve(data)
        kernel = change(recipe_for(model).build(model, data, False))
        problem = kernel.arrange(data)
        like = getattr(problem, "base", problem).stats

        def generate(key, sites):
            trace = handlers.trace(handlers.substitute(handlers.seed(model, key), sites)).get_trace(
                data, observed=False
            )
            return {name: site["value"] for name, site in trace.items()}

        def rows_of(sites):
            return [sites[f"y_{name}"] for name in data.names]

        def sweep(carry, key):
            state, data_key, kernel_key = carry[0], *jax.random.split(key)
            rows = rows_of(generate(data_key, latent_sites(state, kernel)))
            stats, filled = statistics_of(rows, like)
            base = getattr(problem, "base", problem)._replace(stats=stats)
            current = jax.tree.map(jnp.asarray, problem._replace(base=base) if hasattr(problem, "base") else base)
            if filled is not None:  # the missing values are part of the joint draw
                inner = getattr(state, "base", state)
                inner = inner._replace(imputation=inner.imputation._replace(values=filled))
                state = state._replace(base=inner) if hasattr(state, "base") else inner
            moved, info = kernel.step(kernel_key, state, current, jnp.array(False))
            return (moved,), (functions(state, kernel, like, rows), functions(moved, kernel, like, rows), info)

        def chain(words):
            keys = jax.random.split(as_key(words), sweeps + 1)
            start = jax.tree.map(jnp.asarray, kernel.from_sites(generate(keys[0], {}), problem))
            before, after, info = jax.lax.scan(sweep, (start,), keys[1:])[1]
            return (
                jax.tree.map(lambda x: x[0], before),
                jax.tree.map(lambda x: x[-1], after),
                jax.tree.map(jnp.mean, info),
            )

        words = np.random.default_rng(seed).integers(2**32, size=(chains, 2), dtype=np.uint32)
        program = compiled(lambda words: jax.lax.map(chain, words, batch_size=100), (), words)
        first, last, info = jax.device_get(program(words))
    changes = {name: last[name] - first[name] for name in first}
    assert all(np.isfinite(change).all() for change in changes.values())
    z = {name: change.mean(0) / (change.std(0) + 1e-12) * np.sqrt(chains) for name, change in changes.items()}
    return Outcome(z, changes["loadings"].std() / first["loadings"].std(), jax.tree.map(np.mean, info))
