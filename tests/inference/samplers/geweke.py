"""The joint-distribution test (Geweke, 2004) that every sampler must pass.

Many independent chains each start from a draw of the model's NumPyro program. They alternate between new
data from that program and a sweep of the sampler. A correct sampler leaves the joint distribution of
parameters and data unchanged, so each test function has the same mean at the end as at the start. The
chains are independent, so the z-scores need no estimate of autocorrelation. A sampler that leaves a parameter alone
keeps that distribution too, so every part of the state must also move.

One compiled program serves a whole case. Which steps count, and which fault is switched on, are its arguments.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from conftest import OPTIMISED, prepare
from numpyro import handlers

import bifax
from bifax import likelihoods
from bifax.inference.registry import structure_of
from bifax.inference.runtime.compilation import quick_options
from bifax.inference.runtime.devices import use_device
from bifax.inference.samplers import correlated, graded, pfa, sufa, tetris
from bifax.inference.steps import strengths
from bifax.inference.steps.chunks import row_positions
from bifax.likelihoods.choice import check_likelihood
from bifax.likelihoods.counts import PoissonStep
from bifax.likelihoods.intervals import IntervalStep
from bifax.likelihoods.ordinal import OrdinalStep
from bifax.models.preparation import examine_under
from bifax.numerics.keys import as_key

#: About 1,500 z-scores are computed in all. A correct suite exceeds this with probability 1%.
LIMIT = 4.5
CHAINS, BATCH = 3000, 500
#: Parts of the state that only the warm-up may change, and parts that are not parameters.
TUNED, BOOKKEEPING = ("trajectory", "rotation", "tuning", "averaging", "mass"), ("basis", "age")


class Outcome(NamedTuple):
    z: dict
    moved: dict
    spread: float
    statistics: dict

    @property
    def worst(self):
        return max(float(np.abs(z).max()) for z in self.z.values())

    @property
    def stuck(self):
        """The parameters that stay where they began in most chains."""
        return [path for path, share in self.moved.items() if share < 0.5 and not set(path.split(".")) & set(TUNED)]

    def check(self, everything_moves=True):
        assert self.worst < LIMIT, {name: np.round(z, 1) for name, z in self.z.items() if np.abs(z).max() > 3}
        assert not [path for path, share in self.moved.items() if share and set(path.split(".")) & set(TUNED)]
        assert self.spread > 0.3, "the sampler hardly moves, so the test says nothing"
        assert not (everything_moves and self.stuck)


def template(sizes, variables, missing=(), unmeasured=None, views=None):
    """Data of the right shape. `missing` lists (study, row, variable), and those rows must come last."""
    rng = np.random.default_rng(0)
    rows = [rng.normal(size=(size, variables)) for size in sizes]
    for study, row, variable in missing:
        rows[study][row, variable] = np.nan
    if unmeasured:
        rows[unmeasured[0]][:, unmeasured[1]] = np.nan
    return prepare(bifax.Studies.from_arrays(rows, join="outer", views=views), scale=False)


def records_template(sizes, variables, likelihood, covariate=False):
    """Records of the right shape and kinds, with gaps. The second ordinal variable is binary."""
    rng, names = np.random.default_rng(0), [f"v{p + 1}" for p in range(variables)]
    y, ordinal = rng.normal(size=(sum(sizes), variables)), iter([[-0.7, -0.2, 0.2, 0.7], [0.0], [-0.4, 0.4]])
    chosen = likelihood if isinstance(likelihood, dict) else dict.fromkeys(names, likelihood)
    for name, one in chosen.items():
        column = y[:, names.index(name)]
        if isinstance(one, likelihoods.Ordinal):
            column[:] = np.searchsorted(next(ordinal, [0.0]), column)
        elif isinstance(one, likelihoods.Counts):
            column[:] = rng.poisson(4 * np.exp(column / 2))
        elif isinstance(one, likelihoods.Rank):
            column[:] = np.exp(column).clip(0.6)
        elif not one.is_built_in and one.is_latent:
            column[:] = np.exp(column)
    y[1, 0] = y[-1, 1] = y[-2, -1] = np.nan
    ends, counted = np.cumsum(sizes)[:-1], any(isinstance(one, likelihoods.Counts) for one in chosen.values())
    x = np.split(rng.normal(size=(len(y), 1)), ends) if covariate else None
    exposure = np.split(rng.uniform(0.5, 2, len(y)), ends) if counted else None
    data = bifax.Studies.from_arrays(np.split(y, ends), x, exposure=exposure)
    return examine_under(data, check_likelihood(likelihood)).prepared


def chunked(values, at, padding=0):
    return jnp.where(at[:, None] < 0, jnp.asarray(padding, values.dtype), values[at].swapaxes(1, 2))


def chunks_of(y, records, like):
    """What `arrange_records` makes of new records with the old gaps, written again in JAX."""
    gaps, at, ends = np.isnan(records.values), row_positions(records), []
    codes = jnp.stack([(y[:, p, None] > one.levels).sum(1) for p, one in enumerate(records.margins)], 1)
    for p, margin in enumerate(records.margins):
        low = high = y[:, p]
        if margin.likelihood.kind == "censored":
            lower, upper = margin.limits[:, records.labels]
            low, high = jnp.where(low <= lower, -np.inf, low), jnp.where(low >= upper, np.inf, low)
        elif margin.likelihood.kind == "rank":
            low, high = (jnp.r_[-np.inf, margin.cuts, np.inf][codes[:, p] + side] for side in (0, 1))
        ends.append(jnp.where(gaps[:, p], np.array([[-np.inf], [np.inf]]), jnp.stack([low, high])))
    low, high = (jnp.stack(ends, -1) - records.origin) / records.scales

    def renewed(step):
        own = step.columns[0]
        if isinstance(step, IntervalStep):
            return replace(step, low=chunked(low[:, own], at), high=chunked(high[:, own], at))
        if isinstance(step, OrdinalStep):
            levels = jnp.where(gaps, -1, codes)[:, own]
            frequencies = (levels[..., None] == np.arange(step.frequencies.shape[2])).sum(0)[None].astype(float)
            return replace(step, codes=chunked(levels, at, -1), frequencies=frequencies)
        if isinstance(step, PoissonStep):
            return replace(step, counts=chunked(jnp.where(gaps, -1, y)[:, own], at, -1))
        return replace(step, records=chunked(y[:, own], at, 1))

    return replace(like, steps={stream: renewed(step) for stream, step in like.steps.items()})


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


def size(x):
    return jnp.log(x**2 + 1e-12)


def gap_functions(state, like):
    """Under their flat prior the means wander, so these are the same for any shift of a study."""
    (values, means), counts = state.imputation, like.loose.weights[..., None] ** 2
    deviations = jnp.sqrt(state.factors.noise_variance + (state.factors.joined() ** 2).sum(1))
    average = (counts * values).sum(1) / counts.sum(1)
    gaps = ((values - average[:, None]) / deviations[:, None])[np.nonzero(like.loose.missing)]
    return {"means": size((means - average) / deviations).mean(-1), "gaps": size(gaps), "all gaps": size(gaps).mean()}


def latent_functions(state, chunks):
    latent, real = state.imputation, chunks.weights > 0
    expected = chunks.by_chunk(latent.coefficients).mT @ chunks.design
    deviations = chunks.by_chunk(jnp.broadcast_to(jnp.sqrt(state.factors.noise_variance), chunks.centres.shape))
    residuals = jnp.tanh((latent.values - expected) / deviations[..., None] / 2) * real
    values = {"latent": residuals.sum((0, 2)), "latent pairs": (residuals @ residuals.mT).sum(0)[:3]}
    values |= {"latent sizes": (residuals**2).sum((0, 2)), "all latent sizes": (residuals**2).sum()}
    values |= {"coefficients": latent.coefficients[0], "coefficient sizes": (latent.coefficients**2).mean((0, 2))}
    values["all noise"] = jnp.log(state.factors.noise_variance).mean(0)
    if latent.cuts is not None and latent.cuts.shape[2] > 2:
        values["thresholds"] = jnp.log(jnp.nan_to_num(jnp.diff(latent.cuts), nan=1.0, posinf=1.0))
    return values | ({} if latent.df is None else {"df": jnp.log(latent.df)})


def own_functions(state, sampler):
    own, shared = state.own, state.factors.shared
    if isinstance(sampler, correlated.CorrelatedGibbs):
        pairs = np.triu_indices(len(own), 1)
        return {"correlations": own[pairs] ** 2, "size": (own**2).sum(), "volume": jnp.linalg.slogdet(own)[1]}
    if isinstance(sampler, sufa.SUFAGibbs):
        return {"subspaces": own.matrices**2}
    if isinstance(sampler, tetris.TetrisGibbs):
        members = (own.sum(0)[:, None] == jnp.arange(len(own) + 1)).sum(0)
        return {"sharing": own, "members": members, "on_size": (own * size(shared).mean(-1)).mean(0)}
    if isinstance(sampler, graded.GradedGibbs):
        scaled = size(own) + jnp.log((shared**2).sum(1))
        return {"deviations": size(own), "squares": (own**2).mean(0), "scaled": scaled, "all squares": (own**2).mean()}
    if isinstance(sampler, pfa.PFAGibbs):
        values = {"determinant": jnp.linalg.slogdet(own.matrices)[1], "v": jnp.log(own.factor_variance)}
        return values | {
            "q": size(own.matrices @ own.basis.mT - jnp.eye(shared.shape[1])).mean(-1),
            "a": size(own.alpha),
        }
    return {}


def functions(state, rows, sampler, problem):
    """Logarithms and bounded functions, since the priors have heavy tails."""
    (shared, _, noise), joined, like = state.factors, state.factors.joined(), problem.stats
    if isinstance(sampler, sufa.SUFAGibbs):
        joined = state.factors._replace(specific=state.own.matrices @ shared).joined()
    values = {"noise": jnp.log(noise[:, :2]), "noise_spread": jnp.log(noise).var()}
    values |= {"loadings": size(joined).mean(-1), "first": jnp.tanh(joined[:, :, 0] * joined[:, :, 1])}
    values["norms"] = jnp.log((joined**2).sum(-1) + 1e-4) ** 2
    unit = joined / (jnp.linalg.norm(joined, axis=-1, keepdims=True) + 1e-12)
    values |= {"angles": ((unit @ unit.mT) ** 2).mean((1, 2)), "peaks": (unit**4).sum((1, 2))}
    measured = np.broadcast_to(like.measured, (len(rows), shared.shape[1]))
    centred = [(y - y.mean(0)) * has + 1e-9 for y, has in zip(rows, measured, strict=True)]
    if problem.records:
        values |= latent_functions(state, problem.records)
    elif state.imputation is not None:  # the rows' missing values are not the state's
        centred = [
            y[:complete] - y[:complete].mean(0) + 1e-9 for y, complete in zip(centred, completes(like), strict=True)
        ]
        values |= gap_functions(state, like)
    fitted = zip(centred, jnp.broadcast_to(unit, (len(rows), *unit.shape[1:])), strict=True)
    values["fit"] = jnp.stack([((y @ w.T) ** 2).sum(0) / (y**2).sum() for y, w in fitted])
    values["residual"] = jnp.stack(
        [jnp.log((y**2).sum(0) / noise[min(s, len(noise) - 1)]).mean() for s, y in enumerate(centred)]
    )
    for name, step, own in [
        ("shared", sampler.blocks.shared, state.shared_prior),
        ("specific", sampler.blocks.specific, jax.tree.map(lambda x: x[0], state.specific_prior)),
    ]:
        if step:
            values |= {f"{name}/{site}": size(x).reshape(-1)[:4] for site, x in step.record(own).items()}
    if sites := sampler.blocks.noise.sites:
        values |= {f"noise/{site}": size(x).reshape(-1)[:4] for site, x in sites.sites(state.noise_prior).items()}
    values["zeros"] = (joined == 0).mean(-1)
    return jax.tree.map(lambda x: jnp.asarray(x, float).ravel(), values | own_functions(state, sampler))


def completes(like):
    return [max(round(weight**2), 1) for weight in like.loose.weights[:, 0]]


def in_eigenbasis(state, problem):
    """What PFA's `arrange` does with complete rows. Its state follows."""
    own, root = state.own, problem.stats.root[problem.own.others]
    basis = jnp.linalg.eigh(root.mT @ root)[1]
    turn = own.basis.mT @ basis
    own = own._replace(matrices=own.matrices @ turn, inverses=own.inverses @ turn, basis=basis)
    return state._replace(own=own), problem._replace(own=replace(problem.own, basis=basis, root=root @ basis))


def counted(step, counts):
    """The step, with its changes undone unless it `counts`."""

    @wraps(step)
    def maybe(key, sweep):
        new = step(key, sweep)
        parts = (new.state, new.problem.active), (sweep.state, sweep.problem.active)
        state, active = jax.tree.map(lambda a, b: a if a is b else jnp.where(counts, a, b), *parts)
        if step in (strengths.draw_deviations, strengths.move_strengths):  # they carry the scores along
            new = new.noting(moments=jax.tree.map(lambda a, b: jnp.where(counts, a, b), new.moments, sweep.moments))
        return replace(new, state=state).with_problem(active=active)

    return maybe


class Geweke:
    """The test of one model on data of one shape.

    Args:
        model: The model.
        data: A `template`.
        change: Makes the sampler to test from the model's own, which has all its steps.
        faults: By name, a function of a traced switch that returns a patch.
        patches: Further patches, which hold throughout.
    """

    def __init__(self, model, data, change=lambda sampler: sampler, faults=(), patches=()):
        self.model, self.data, self.faults, self.patches = model.resolve(data), data, dict(faults), patches
        self.change = change

    @cached_property
    def sampler(self):
        with use_device():
            return self.change(structure_of(self.model).build(self.model, self.data, False))

    def _generate(self, key, sites):
        if self.data.records:  # JAX draws counts only with its own generator
            key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32))
        seeded = handlers.substitute(handlers.seed(self.model, key), sites)
        return {name: site["value"] for name, site in handlers.trace(seeded).get_trace(self.data, False).items()}

    def _latent(self, state):
        """The sites of a noise prior, since the variances may follow from them."""
        sites = self.sampler.blocks.noise.sites
        return sites.sites(state.noise_prior) if sites else {}

    def _with_new_rows(self, key, state, problem):
        """New data given the state. The missing values are part of that draw."""
        is_pfa, like = isinstance(self.sampler, pfa.PFAGibbs), problem.stats
        problem = problem._replace(own=replace(problem.own, basis=state.own.basis)) if is_pfa else problem
        sites = dict(self.sampler.start_sites(state, problem))
        sites.pop("noise_variance" if self.sampler.blocks.noise.tied else "noise")
        sites |= {f"{name}_free": value for name, value in sites.items()}
        drawn = self._generate(key, sites | self._latent(state))
        rows = [drawn[f"y_{name}"] for name in self.data.names]
        if records := self.data.records:
            latent = jnp.vstack([drawn[f"latent_{name}"] for name in self.data.names])
            state = state._replace(imputation=state.imputation._replace(values=chunked(latent, row_positions(records))))
            problem = problem._replace(records=chunks_of(jnp.vstack(rows), records, problem.records))
            return [jnp.arcsinh(y) for y in rows], state, jax.tree.map(jnp.asarray, problem)
        if state.imputation is not None:
            rows = [y + mean for y, mean in zip(rows, state.imputation.means, strict=True)]
        stats, filled = statistics_of(rows, like)
        problem = jax.tree.map(jnp.asarray, problem._replace(stats=stats))
        if filled is not None:
            return rows, state._replace(imputation=state.imputation._replace(values=filled)), problem
        return rows, *(in_eigenbasis(state, problem) if is_pfa else (state, problem))

    def _chain(self, words, sweeps, counts):
        sampler, key = self.sampler, as_key(words)
        problem, zeros = sampler.arrange(self.data), dict.fromkeys(sampler.statistics, jnp.zeros(()))
        switched = replace(sampler, steps=tuple(map(counted, sampler.steps, counts)))
        start = sampler.from_sites(self._generate(jax.random.fold_in(key, 10**6), {}), problem)
        if isinstance(sampler, pfa.PFAGibbs):
            start = start._replace(own=start.own._replace(age=jnp.int32(pfa.REFRESH - 2)))
        start = jax.tree.map(lambda x: jnp.asarray(x, np.asarray(x).dtype if np.isscalar(x) else None), start)

        def sweep(i, carry):
            data_key, sweep_key = jax.random.split(jax.random.fold_in(key, i))
            first, (state, _), moved, totals = carry
            rows, state, current = self._with_new_rows(data_key, state, problem)
            after, info, _ = switched.step(sweep_key, state, current, jnp.array(False))
            first = jax.tree.map(lambda new, old: jnp.where(i == 0, new, old), (state, rows), first)
            moved = jax.tree.map(lambda yet, a, b: yet | (a != b).any(), moved, state, after)
            return first, (after, rows), moved, {name: total + info[name] / sweeps for name, total in totals.items()}

        blank = start, [jnp.zeros((rows, self.data.shape[1])) for rows in self.data.sizes]
        never = jax.tree.map(lambda x: jnp.array(False), start)
        first, last, moved, totals = jax.lax.fori_loop(0, sweeps, sweep, (blank, blank, never, zeros))
        moved = jax.tree.map(lambda yet, x: yet if x.size else None, moved, start)
        ends = jax.tree.map(lambda *both: jnp.stack(both), first, last)
        return jax.vmap(lambda end: functions(*end, sampler, problem))(ends), moved, totals

    @cached_property
    def _program(self):
        def batch(words, sweeps, counts, fault):
            with ExitStack() as stack:
                for patch in self.patches:
                    stack.enter_context(patch)
                for i, make in enumerate(self.faults.values()):  # each wraps what the earlier ones have patched
                    stack.enter_context(make(fault == i))
                return jax.lax.map(lambda one: self._chain(one, sweeps, counts), words, batch_size=100)

        examples = np.zeros((BATCH, 2), np.uint32), 1, np.ones(len(self.sampler.steps), bool), 0
        return jax.jit(batch).lower(*examples).compile(quick_options() | OPTIMISED)

    def run(self, only=None, without=(), fault=None, sweeps=12):
        """Test the sweep, or only some of its steps. A run with a fault stops as soon as it has plainly failed."""
        names = [step.__name__ for step in self.sampler.steps]
        assert {*(only or ()), *without} <= set(names)
        counts = np.array([name in (only or names) and name not in without for name in names])
        switch, batches = -1 if fault is None else list(self.faults).index(fault), []
        with use_device():
            for words in np.random.default_rng(0).integers(2**32, size=(CHAINS // BATCH, BATCH, 2), dtype=np.uint32):
                batches.append(jax.device_get(self._program(words, sweeps, counts, switch)))
                outcome = self._outcome(*jax.tree.map(lambda *parts: np.concatenate(parts), *batches))
                if fault and outcome.worst > 2 * LIMIT:
                    break
        return outcome

    def _outcome(self, values, moved, totals):
        changes = {name: ends[:, 1] - ends[:, 0] for name, ends in values.items()}
        z = {name: change.mean(0) / (change.std(0) + 1e-9) * np.sqrt(len(change)) for name, change in changes.items()}
        z = {name: np.where(np.isfinite(one), one, np.inf) for name, one in z.items()}  # a chain that overflows fails
        shares = {jax.tree_util.keystr(path): share.mean() for path, share in jax.tree.leaves_with_path(moved)}
        fixed = (*BOOKKEEPING, *["alpha"] * bool(getattr(self.sampler, "alpha", None)))
        shares = {path: share for path, share in shares.items() if path.split(".")[-1] not in fixed}
        spread = max(changes[name].std() / values[name][:, 0].std() for name in ("loadings", "peaks"))
        return Outcome(z, shares, spread, jax.tree.map(np.mean, totals))
