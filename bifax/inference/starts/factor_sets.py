"""Fit factors with a given sharing pattern by EM, and score the pattern by a penalised likelihood.

This is a second EM beside `optimize/em.py`. A search visits many numbers of factors, and compiling that one for each
takes far longer than the whole search does in NumPy.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.data.preparation.statistics import Statistics, filled_rows, total_dof
from bifax.numerics.arrays import TINY
from bifax.numerics.principal_axes import principal_axes

#: At its mode, the default noise prior InverseGamma(1, 0.3) acts as so many more values with this sum of squares.
PRIOR_COUNT = 4
PRIOR_SQUARES = 0.6
#: With more numbers than this in the rows, two products are most of a step, and single precision halves their time.
LARGE_ROWS = 100_000


class FactorSet(NamedTuple):
    """Factors, the studies that have each, and the noise. `value` is set by `PenalisedLikelihood.climb`."""

    pattern: Bool[np.ndarray, "factor study"]
    loadings: Float[np.ndarray, "factor variable"]
    noise: Float[np.ndarray, "study variable"]
    value: float = -np.inf

    def groups(self) -> list[Int[np.ndarray, " member"]]:
        """The factors with equal patterns. They can be rotated among themselves."""
        members: dict[bytes, list[int]] = {}
        for k, row in enumerate(self.pattern):
            members.setdefault(row.tobytes(), []).append(k)
        return [np.array(group) for group in members.values()]

    def nested(self) -> Bool[np.ndarray, "factor factor"]:
        """Entry (h, l) says that every study with factor h also has l."""
        return self.pattern @ ~self.pattern.T == 0

    def subset(self, chosen: np.ndarray) -> "FactorSet":
        """These factors, by mask or by position."""
        return FactorSet(self.pattern[chosen], self.loadings[chosen], self.noise)

    def strongest_first(self) -> "FactorSet":
        """Put each group in the order that the MGPS expects. The pattern does not change."""
        order = np.arange(len(self.loadings))
        squares = (self.loadings**2).sum(1)
        for group in self.groups():
            order[group] = group[np.argsort(-squares[group])]
        return self.subset(order)

    def plus(self, pattern: Bool[np.ndarray, " study"], loadings: Float[np.ndarray, "new variable"]) -> "FactorSet":
        """Add factors that have one pattern."""
        patterns = np.vstack([self.pattern, np.tile(pattern, (len(loadings), 1))])
        return FactorSet(patterns, np.vstack([self.loadings, loadings]), self.noise)

    def split_off(self, group: np.ndarray, direction: Float[np.ndarray, " member"]) -> tuple["FactorSet", np.ndarray]:
        """Rotate a group so that one factor lies along `direction`. Returns the rest, and that factor."""
        rotation = np.linalg.qr(direction[:, None], mode="complete")[0].T
        rotation[0] = direction / np.linalg.norm(direction)
        loadings = self.loadings.copy()
        loadings[group] = rotation @ loadings[group]
        return self._replace(loadings=loadings).subset(np.arange(len(loadings)) != group[0]), loadings[group[:1]]


class Step(NamedTuple):
    """The log likelihood before a step, and what the step found. `gram` is the scores' cross-product."""

    likelihood: float
    factors: FactorSet
    gram: Float[np.ndarray, "factor factor"]


class PenalisedLikelihood:
    """The data, and the objective over sets of factors.

    The objective is the log likelihood less, for each factor, the cost of P loadings with a fitted
    common variance: P (1 + log t) / 2, where t is their mean squared z-score. That cost exceeds what
    the largest eigenvalue of pure noise gains, for any ratio of P to N.
    """

    def __init__(self, stats: Statistics, tied: bool = False) -> None:
        self.rows = filled_rows(stats)
        self.dof = total_dof(stats)
        self.measured = stats.measured
        self.tied = tied
        self.squares = np.stack([np.einsum("rp,rp->p", rows, rows) for rows in self.rows])
        self.counts = self.dof[:, None] * self.measured
        self.floor = PRIOR_SQUARES * self.squares.sum() / self.counts.sum()  # in the data's scale
        if stats.root.size > LARGE_ROWS:
            self.rows = [rows.astype(np.float32) for rows in self.rows]

    def resampled(self, rng: np.random.Generator) -> "PenalisedLikelihood":
        """A Bayesian bootstrap. A root row that stands for many rows gets a weight that varies as their mean would."""
        other = copy.copy(self)
        shapes = [dof / len(rows) for rows, dof in zip(self.rows, self.dof, strict=True)]
        other.rows = [
            rows * np.sqrt(rng.gamma(a, 1 / a, (len(rows), 1)), dtype=rows.dtype)
            for rows, a in zip(self.rows, shapes, strict=True)
        ]
        return other

    def empty(self, noise: Float[np.ndarray, "#study variable"]) -> FactorSet:
        """A set with no factors."""
        studies, variables = self.squares.shape
        return FactorSet(np.zeros((0, studies), bool), np.zeros((0, variables)), noise + 0 * self.squares)

    def cost(self, pattern: np.ndarray, loadings: np.ndarray, noise: np.ndarray) -> Float[np.ndarray, " factor"]:
        """The penalty of each factor."""
        t = (loadings**2 * (pattern @ (self.counts / noise))).mean(-1)
        return loadings.shape[-1] / 2 * np.where(t > 1, 1 + np.log(np.maximum(t, 1)), t)

    def principal(self, factors: FactorSet) -> FactorSet:
        """Rotate each group to its principal axes, strongest first. The penalty is then least."""
        loadings = factors.loadings.copy()
        for group in factors.groups():
            if len(group) > 1:
                block = loadings[group]
                weights = factors.pattern[group[0]] @ (self.counts / factors.noise)
                loadings[group] = np.linalg.eigh((block * weights) @ block.T)[1].T[::-1] @ block
        return factors._replace(loadings=loadings)

    def improve(self, factors: FactorSet) -> Step:
        """One EM step for the loadings and the noise."""
        pattern, loadings, noise, _ = factors
        weights = self.measured / noise
        size = len(loadings)
        value = (
            -((self.counts + PRIOR_COUNT * self.measured) * np.log(noise) + (self.squares + self.floor) * weights).sum()
            / 2
        )
        gradient = np.zeros_like(loadings)
        pooled = np.zeros((size, size))
        diagonals = np.zeros(pattern.shape)
        parts = []
        for s, (rows, dof) in enumerate(zip(self.rows, self.dof, strict=True)):  # the E-step
            own = np.flatnonzero(pattern[:, s])
            block = loadings[own]
            weighted = block * weights[s]
            precision = weighted @ block.T + np.eye(len(own))
            spread = np.linalg.inv(precision)
            projections = (weighted.astype(rows.dtype) @ rows.T).astype(float)
            scores = spread @ projections
            value += (np.vdot(scores, projections) - dof * np.linalg.slogdet(precision)[1]) / 2
            gram = scores @ scores.T + dof * spread
            cross = (scores.astype(rows.dtype) @ rows).astype(float)
            residual = cross - gram @ block
            gradient[own] += residual * weights[s]
            pooled[own[:, None], own] += gram
            diagonals[own, s] = gram.diagonal()
            parts.append((own, gram, residual, np.einsum("kp,kp->p", block, cross + residual)))

        # The scores are nearly uncorrelated, so a diagonal Newton step with a line search nearly solves the M-step.
        direction = gradient / (diagonals @ weights + 1e-9)
        slopes = np.stack([np.einsum("kp,kp->p", direction[own], residual) for own, _, residual, _ in parts])
        bends = np.stack([np.einsum("kp,kp->p", direction[own], gram @ direction[own]) for own, gram, _, _ in parts])
        bend = (bends * weights).sum(0)
        length = np.einsum("kp,kp->p", direction, gradient) / (bend + TINY)

        # The noise is what the moved loadings leave unexplained.
        explained = np.stack([before for *_, before in parts]) + length * (2 * slopes - length * bends)
        left = np.maximum(self.squares - explained, 0)
        counts = self.counts
        if self.tied:
            left = (left * self.measured).sum(0)
            counts = counts.sum(0)
        noise = (left + self.floor) / (counts + PRIOR_COUNT) + 0 * noise
        return Step(value, FactorSet(pattern, loadings + length * direction, noise), pooled)

    def _step(self, factors: FactorSet) -> tuple[float, FactorSet]:
        """The log likelihood of these factors, and the factors after one parameter-expanded EM step."""
        value, moved, gram = self.improve(factors)

        # The scores' covariance is folded into the loadings, as far as the patterns allow.
        inside = factors.nested()
        rows = factors.pattern @ self.dof
        expansion = gram / rows[:, None] * inside / (1 + inside.T)
        np.fill_diagonal(expansion, np.sqrt(gram.diagonal() / rows))
        return value, moved._replace(loadings=expansion @ moved.loadings)

    def likelihood(self, factors: FactorSet) -> float:
        """The log likelihood, with no penalty."""
        return self._step(factors)[0]

    def climb(self, factors: FactorSet, iterations: int, tolerance: float = 0.5, target: float = -np.inf) -> FactorSet:
        """Run EM until a step gains less than `tolerance`, or until `target` is plainly out of reach."""
        best = factors._replace(value=-np.inf)
        height = -np.inf
        for done in range(iterations):
            likelihood, following = self._step(factors)
            gain = likelihood - height
            if not gain > 0:
                break
            best = factors
            height = likelihood
            factors = following
            if gain < tolerance:
                break
            # EM's gains shrink, so the last one bounds the rest. Scoring is dear, so only every fourth step checks.
            if done % 4 == 3 and target > self._score(best, height).value + gain * (iterations - done):
                break
        return self._score(best, height)

    def _score(self, factors: FactorSet, likelihood: float) -> FactorSet:
        factors = self.principal(factors)
        return factors._replace(value=likelihood - self.cost(*factors[:3]).sum())

    def whiten(self, factors: FactorSet, s: int, vectors: np.ndarray, power: float = -0.5) -> np.ndarray:
        """Multiply rows by a root of study s's inverse covariance. `power=0.5` undoes that."""
        scale = np.sqrt(factors.noise[s])
        block = factors.loadings[factors.pattern[:, s]] * self.measured[s] / scale
        strengths, axes = principal_axes(block, len(block))
        if power < 0:
            vectors = vectors * self.measured[s] / scale
        vectors = vectors + (vectors @ axes.T) * ((1 + strengths) ** power - 1) @ axes
        return vectors if power < 0 else vectors * scale

    def newcomers(
        self, factors: FactorSet, pattern: Bool[np.ndarray, " study"], count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factors that would add most to these studies, and the net gain of each."""
        members = np.flatnonzero(pattern).tolist()
        dof = self.dof[members].sum()
        white = np.vstack([self.whiten(factors, s, self.rows[s]) for s in members]) / np.sqrt(dof)
        values, axes = principal_axes(white, count, rough=True)
        strengths = np.maximum(values - 1, 1e-3)
        axes = np.sqrt(strengths)[:, None] * axes
        loadings = sum(self.whiten(factors, s, axes, 0.5) * self.dof[s] for s in members) / dof
        gains = dof / 2 * (strengths - np.log1p(strengths))
        return loadings, gains - self.cost(pattern, loadings, factors.noise)

    def score_variances(self, factors: FactorSet, group: np.ndarray, s: int) -> tuple[np.ndarray, np.ndarray]:
        """The variance in study s of a group's scores, in ascending order, and the directions that have them.

        About 1 is what the model expects of a factor that the study has, and about 0 of one that it lacks.
        """
        pattern = factors.pattern.copy()
        pattern[group, s] = False
        rest = factors._replace(pattern=pattern)
        both = self.whiten(rest, s, np.vstack([factors.loadings[group], self.rows[s]]))
        block = both[: len(group)]
        rows = both[len(group) :]
        inverse = np.linalg.inv(block @ block.T + 1e-9 * np.eye(len(group)))
        scores = inverse @ block @ rows.T
        values, vectors = np.linalg.eigh(scores @ scores.T / self.dof[s] - inverse)
        return values, vectors.T
