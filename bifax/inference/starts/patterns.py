"""A start for Tetris: fit each study, join the directions that they have in common, and refine."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.spectrum import noise_cut
from bifax.inference.starts.factor_sets import FactorSet, PenalisedLikelihood

#: How many proposals of one kind may fail in a row before that kind is given up.
PATIENCE = 12


class Proposal(NamedTuple):
    """A change to try. `label` lets a failed one be skipped until the next round."""

    promise: float
    label: tuple
    build: Callable[[], FactorSet]


def _merge(
    factors: FactorSet, first: np.ndarray, second: np.ndarray, u: np.ndarray, v: np.ndarray, dof: np.ndarray
) -> FactorSet:
    a = factors.pattern[first[0]]
    b = factors.pattern[second[0]]
    rest, one = factors.split_off(first, u)
    rest, other = rest.split_off(second - (second > first[0]), v)
    return rest.plus(a | b, (dof @ a * one + dof @ b * other) / (dof @ a + dof @ b))


def _merges(objective: PenalisedLikelihood, factors: FactorSet) -> Iterator[Proposal]:
    """Join the closest directions of two groups that have no study in common."""
    groups = factors.groups()
    scale = np.sqrt(factors.noise.mean(0))
    bases = [np.linalg.qr((factors.loadings[group] / scale).T) for group in groups]
    for (first, (q1, r1)), (second, (q2, r2)) in combinations(zip(groups, bases, strict=True), 2):
        a = factors.pattern[first[0]]
        b = factors.pattern[second[0]]
        if (a & b).any():
            continue
        left, cosines, right = np.linalg.svd(q1.T @ q2)
        if cosines[0] > 0.25:
            u = np.linalg.pinv(r1) @ left[:, 0]
            v = np.linalg.pinv(r2) @ right[0]
            label = (frozenset([a.tobytes(), b.tobytes()]),)
            yield Proposal(cosines[0], label, partial(_merge, factors, first, second, u, v, objective.dof))


def _change_pattern(factors: FactorSet, group: np.ndarray, direction: np.ndarray, pattern: np.ndarray) -> FactorSet:
    rest, factor = factors.split_off(group, direction)
    return rest.plus(pattern, factor) if pattern.any() else rest


def _flips(objective: PenalisedLikelihood, factors: FactorSet) -> Iterator[Proposal]:
    """Give a study the direction of a group that it varies most in, or take the one it varies least in."""
    for group in factors.groups():
        for s, has in enumerate(factors.pattern[group[0]]):
            variances, directions = objective.score_variances(factors, group, s)
            end = 0 if has else -1
            promise = 0.4 - variances[end] if has else variances[end] - 0.15
            if promise > 0:
                pattern = factors.pattern[group[0]] ^ (np.arange(len(objective.dof)) == s)
                label = (factors.pattern[group[0]].tobytes(), s)
                yield Proposal(promise, label, partial(_change_pattern, factors, group, directions[end], pattern))


def _deaths(objective: PenalisedLikelihood, factors: FactorSet) -> Iterator[Proposal]:
    """Remove the weakest factor of a group."""
    costs = objective.cost(*factors[:3])
    for group in factors.groups():
        weakest = np.eye(len(group))[-1]
        nobody = np.zeros(len(objective.dof), bool)
        label = (factors.pattern[group[0]].tobytes(),)
        yield Proposal(-costs[group[-1]], label, partial(_change_pattern, factors, group, weakest, nobody))


def _absorb(factors: FactorSet, group: np.ndarray, direction: np.ndarray, weights: np.ndarray) -> FactorSet:
    """Remove a factor, and give its studies the part of each group that `weights` says it is made of."""
    pattern = factors.pattern[group[0]]
    rest, factor = factors.split_off(group, direction)
    weights = np.delete(weights, group[0])
    loadings = rest.loadings.copy()
    patterns = rest.pattern.copy()
    for members in rest.groups():
        if np.linalg.norm(weights[members] @ loadings[members]) > 0.2 * np.linalg.norm(factor):
            loadings[members] = np.linalg.qr(weights[members, None], mode="complete")[0].T @ loadings[members]
            patterns[members[0]] |= pattern
    return FactorSet(patterns, loadings, rest.noise)


def _absorptions(objective: PenalisedLikelihood, factors: FactorSet) -> Iterator[Proposal]:
    """Remove a direction that the other groups span. Three partly shared factors can stand in for two common ones."""
    white = factors.loadings / np.sqrt(factors.noise.mean(0))
    for group in factors.groups():
        others = white.copy()
        basis, triangle = np.linalg.qr(white[group].T)
        others[group] = 0
        weights = np.linalg.lstsq(others.T, basis, rcond=None)[0]
        left = basis - others.T @ weights
        shares, axes = np.linalg.eigh(left.T @ left)
        direction = np.linalg.pinv(triangle) @ axes[:, 0]
        length = np.linalg.norm(direction)
        if shares[0] < 0.1 and length > 0:
            build = partial(_absorb, factors, group, direction, weights @ axes[:, 0] / length)
            yield Proposal(1 - shares[0], (factors.pattern[group[0]].tobytes(),), build)


def _births(objective: PenalisedLikelihood, factors: FactorSet) -> Iterator[Proposal]:
    """Add the best new factor for one study, for all, or for the studies of some group."""
    studies = len(objective.dof)
    for pattern in np.unique(np.vstack([factors.pattern, np.eye(studies, dtype=bool), np.ones(studies, bool)]), axis=0):
        loadings, gains = objective.newcomers(factors, pattern, 1)
        if gains[0] > -0.2 * loadings.size:
            yield Proposal(gains[0], (pattern.tobytes(),), partial(factors.plus, pattern, loadings))


def _improve(
    objective: PenalisedLikelihood, factors: FactorSet, kind: Callable, most: int, rng: np.random.Generator
) -> FactorSet:
    """Keep taking the most promising proposal that raises the objective. Chance breaks near-ties."""
    failed: set[tuple] = set()
    while kind is not _births or len(factors.loadings) < most:
        proposals = [p for p in kind(objective, factors) if p.label not in failed]
        proposals.sort(key=lambda p: -p.promise * rng.lognormal(0, 0.03))
        for proposal in proposals[:PATIENCE]:
            trial = objective.climb(proposal.build(), 20, target=factors.value)
            if trial.value > factors.value + 1:
                factors = trial
                break
            failed.add(proposal.label)
        else:
            break
    return factors


def find_pattern(objective: PenalisedLikelihood, data: Prepared, most: int, rng: np.random.Generator) -> FactorSet:
    """Search for the best structure with at most `most` factors."""
    fits = data.spectrum.studies
    factors = objective.empty(np.stack([fit.noise for fit in fits]))
    for alone, fit in zip(np.eye(len(fits), dtype=bool), fits, strict=True):
        factors = factors.plus(alone, fit.loadings)
    factors = objective.climb(factors, 30)
    for _ in range(8):
        before = factors.value
        for kind in (_merges, _flips, _deaths, _births):
            factors = objective.climb(_improve(objective, factors, kind, most, rng), 50)
        if factors.value < before + 5:
            factors = _improve(objective, factors, _absorptions, most, rng)
        if factors.value < before + 5:
            break
    while len(factors.loadings) > most:
        trials = [objective.climb(proposal.build(), 3) for proposal in _deaths(objective, factors)]
        factors = objective.climb(max(trials, key=lambda trial: trial.value), 20)
    return factors


def with_candidates(objective: PenalisedLikelihood, factors: FactorSet, most: int) -> FactorSet:
    """Add factors that stand above the noise but did not repay their cost, and leave the verdict to the sampler.

    Where factors fade into the noise, a chain that starts without them splits shared factors into the studies' own.
    """
    studies, variables = factors.noise.shape
    patterns = np.unique(np.vstack([np.eye(studies, dtype=bool), np.ones(studies, bool)]), axis=0)
    while len(factors.loadings) < most:
        found = [objective.newcomers(factors, pattern, 1)[0] for pattern in patterns]
        excess = [
            (loadings**2 @ (pattern @ (objective.counts / factors.noise)))[0]
            / (rows * noise_cut(variables, rows, False))
            for pattern, loadings, rows in zip(patterns, found, patterns @ objective.dof, strict=True)
        ]
        if max(excess) < 1:
            break
        factors = objective.climb(factors.plus(patterns[np.argmax(excess)], found[np.argmax(excess)]), 3)
    return factors


def fit_pattern(
    objective: PenalisedLikelihood, found: FactorSet, wanted: Bool[np.ndarray, "factor study"]
) -> FactorSet:
    """Loadings for a given pattern, in its order, reusing the factors of `found` that match it best."""
    factors = found._replace(pattern=wanted[:0], loadings=found.loadings[:0])
    free = list(range(len(found.pattern)))
    order: list[int] = []
    overlap = (wanted @ found.pattern.T.astype(float)) / (wanted[:, None] | found.pattern).sum(-1)
    for flat in np.argsort(-overlap, axis=None, kind="stable"):
        k, j = divmod(int(flat), len(found.pattern))
        if k not in order and j in free and overlap[k, j] > 0:
            order.append(k)
            free.remove(j)
            factors = factors.plus(wanted[k], found.loadings[j : j + 1])
    for k in [k for k in range(len(wanted)) if k not in order]:
        order.append(k)
        factors = factors.plus(wanted[k], objective.newcomers(factors, wanted[k], 1)[0])
    return objective.climb(FactorSet(wanted, factors.loadings[np.argsort(order)], found.noise), 200)
