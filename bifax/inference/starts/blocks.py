"""A start for models with a shared block and a block per study."""

import numpy as np
from jaxtyping import Float, Int

from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.spectrum import noise_edge
from bifax.inference.starts.factor_sets import FactorSet, PenalisedLikelihood
from bifax.inference.starts.sparse import rotate_to_sparsity, settle
from bifax.inference.steps.factors import Factors
from bifax.inference.steps.state import Problem
from bifax.numerics.principal_axes import principal_axes

#: The search between full blocks ends after so many rounds in a row that gain little.
PATIENCE = 4


def _spectral_shared(
    objective: PenalisedLikelihood, noise: np.ndarray, count: int, extra: int
) -> Float[np.ndarray, "factor variable"]:
    """Factors from the harmonic mean of the studies' covariances, within the leading pooled axes.

    A harmonic mean is small wherever any one study is, so it leaves out what only some studies have.
    """
    scale = np.sqrt(noise.mean(0))
    dof = objective.dof
    values, axes = principal_axes(np.vstack(objective.rows) / scale, count + extra, rough=True)
    size = len(axes)
    pooled = np.diag(values / dof.sum() + 1e-6)
    precision = np.zeros((size, size))
    for rows, n in zip(objective.rows, dof, strict=True):
        # Small studies borrow rows from the pool.
        inner = rows @ (axes / scale).T
        borrowed = max(1.0, 2 * size - n)
        precision += n / dof.sum() * np.linalg.inv((inner.T @ inner + borrowed * pooled) / (n + borrowed))
    values, vectors = np.linalg.eigh(precision)
    strengths = (1 / values - 1)[:count]
    strong = strengths > noise_edge(len(scale), dof.sum())
    return np.sqrt(strengths[strong])[:, None] * (vectors.T[:count][strong] @ axes) * scale


def _members(factors: FactorSet, pattern: np.ndarray) -> Int[np.ndarray, " member"]:
    return np.flatnonzero((factors.pattern == pattern).all(1))


def _fill(objective: PenalisedLikelihood, factors: FactorSet, blocks: list[tuple[np.ndarray, int]]) -> FactorSet:
    """Give each block that has room the new factors that are worth their cost."""
    for pattern, bound in blocks:
        room = bound - len(_members(factors, pattern))
        if room > 0:
            loadings, gains = objective.newcomers(factors, pattern, room)
            factors = factors.plus(pattern, loadings[gains > 0])
    return factors


def _promoted(objective: PenalisedLikelihood, factors: FactorSet, width: int) -> FactorSet:
    """Try one shared factor in place of the copies that several studies have, and of the weakest in a full block.

    A factor that most studies have can be either, and no sweep passes from one form to the other.
    """
    everyone = np.ones(len(objective.dof), bool)
    scale = np.sqrt(factors.noise.mean(0))
    failures = 0
    while failures < 3 and width:
        groups = [group for group in factors.groups() if not factors.pattern[group[0]].all()]
        if len(groups) < 2:
            break
        bases = [np.linalg.qr((factors.loadings[group] / scale).T)[0].T for group in groups]
        overlaps, axes = principal_axes(np.vstack(bases), failures + 1)
        if len(overlaps) <= failures or overlaps[-1] < 1.7:
            break
        kept = np.delete(np.arange(len(factors.loadings)), _members(factors, everyone)[width - 1 :])
        trial = factors.subset(kept)
        copies = []
        for group, basis in zip(groups, bases, strict=True):
            if np.linalg.norm(basis @ axes[-1]) > 0.8:
                own = _members(trial, factors.pattern[group[0]])
                trial, copy = trial.split_off(own, np.linalg.lstsq((trial.loadings[own] / scale).T, axes[-1])[0])
                copies.append(copy)
        best = factors.value
        if copies:
            trial = objective.climb(trial.plus(everyone, np.mean(copies, 0)), 30, target=best)
        else:
            trial = factors
        factors, failures = (trial, 0) if trial.value > best else (factors, failures + 1)
    return factors


def _resize(objective: PenalisedLikelihood, factors: FactorSet, blocks: list[tuple[np.ndarray, int]]) -> FactorSet:
    """Bring each block to an exact size: drop its weakest factors, or add the best new ones."""
    factors = factors.subset(np.concatenate([_members(factors, pattern)[:size] for pattern, size in blocks]))
    for pattern, size in blocks:
        room = size - len(_members(factors, pattern))
        if room > 0:
            factors = factors.plus(pattern, objective.newcomers(factors, pattern, room)[0])
    return factors


def _is_crowded(objective: PenalisedLikelihood, factors: FactorSet, blocks: list[tuple[np.ndarray, int]]) -> bool:
    """Whether a full block could use another factor."""
    full = [pattern for pattern, bound in blocks if len(_members(factors, pattern)) == bound]
    return any(objective.newcomers(factors, pattern, 1)[1][0] > 0 for pattern in full)


def _rebalance(
    objective: PenalisedLikelihood, factors: FactorSet, blocks: list[tuple[np.ndarray, int]], rng: np.random.Generator
) -> FactorSet:
    """Fit too many factors and drop the weakest, in a random order.

    EM cannot pass a factor from one full block to another, but it can while both have room. This repeats until
    PATIENCE rounds in a row gain little. The sizes are equal, so no penalty is needed to compare the rounds.
    """
    patterns = [pattern for pattern, _ in blocks]
    sizes = np.array([len(_members(factors, pattern)) for pattern in patterns])

    def blocks_of(counts: Int[np.ndarray, " block"]) -> list[tuple[np.ndarray, int]]:
        return list(zip(patterns, counts, strict=True))

    best = objective.likelihood(factors)
    idle = 0
    for _ in range(2 * PATIENCE):
        trial = _resize(objective, factors, blocks_of((sizes - rng.integers(4, size=len(sizes))).clip(0)))
        spare = rng.integers(1, 5, len(sizes))
        trial = _resize(objective.resampled(rng), trial, blocks_of(sizes + spare))
        while spare.any():
            trial = objective.climb(_resize(objective, trial, blocks_of(sizes + spare)), 30)
            spare[rng.permutation(np.flatnonzero(spare))[: max(1, np.count_nonzero(spare) * 2 // 3)]] -= 1
        trial = objective.climb(_resize(objective, trial, blocks_of(sizes)), 200, 0.03)
        gain = objective.likelihood(trial) - best
        if gain > 0:
            factors = trial
            best = best + gain
        idle = 0 if gain > 3 else idle + 1
        if idle == PATIENCE:
            break
    return factors


def pad_block(
    loadings: Float[np.ndarray, "found variable"], count: int, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Fill a block up to its bound with faint factors, and jitter all so that no two chains start alike."""
    block = 0.03 * np.sqrt(noise) * rng.standard_normal((count, len(noise)))
    block[: len(loadings)] += loadings[:count]
    return block


def two_blocks(
    problem: Problem,
    data: Prepared,
    width: int,
    tied: bool,
    rng: np.random.Generator,
    thorough: bool = True,
    bounds_are_final: bool = True,
) -> Factors:
    """A spectral start from the chain's own bootstrap of the rows, refined by EM on the real rows.

    A `thorough` search goes on to the rotation that a chain under the MGPS would keep. Where bounds that cannot grow
    are too small, it also finds the best factors to fill them with.
    """
    objective = PenalisedLikelihood(problem.stats, tied)
    sizes = problem.active[:, width:].sum(1).astype(int)
    studies = len(sizes)
    own = problem.active.shape[1] - width
    if studies == 1 or not own:  # nothing tells the blocks apart, so fill them in turn
        everything = objective.empty(data.spectrum.pooled.noise)
        factors = objective.climb(_fill(objective, everything, [(np.ones(studies, bool), width + own)]), 30)
        block = pad_block(
            (rotate_to_sparsity(factors) if thorough else factors).loadings, width + own, factors.noise[0], rng
        )
        return Factors(block[:width], np.tile(block[width:], (studies, 1, 1)), factors.noise[: 1 if tied else None])

    noise = np.stack([fit.noise for fit in ([data.spectrum.pooled] if tied else data.spectrum.studies)])
    everyone = np.ones(studies, bool)
    alone = np.eye(studies, dtype=bool)
    specific = [(alone[s], int(size)) for s, size in enumerate(sizes)]
    factors = objective.empty(noise)
    resampled = objective.resampled(rng)
    if width:
        factors = factors.plus(everyone, _spectral_shared(resampled, noise, width, min(int(sizes.sum()), 100)))
    factors = objective.climb(_fill(resampled, factors, specific), 30)
    bounded = [(pattern, bound) for pattern, bound in [(everyone, width), *specific] if bound]
    for _ in range(3):
        filled = _fill(objective, factors, bounded)
        if len(filled.loadings) == len(factors.loadings):
            break
        factors = objective.climb(filled, 60)
    factors = _promoted(objective, factors, width)
    if thorough and bounds_are_final and _is_crowded(objective, factors, bounded):
        factors = settle(problem.stats, _rebalance(objective, factors, bounded, rng))
    elif thorough:
        factors = rotate_to_sparsity(factors)
    shared = pad_block(factors.loadings[_members(factors, everyone)], width, factors.noise.min(0), rng)
    blocks = [
        pad_block(factors.loadings[_members(factors, alone[s])], own, factors.noise[s], rng) for s in range(studies)
    ]
    return Factors(shared, np.stack(blocks), factors.noise[: 1 if tied else None])
