"""Gaussian densities and conditionals for rows with gaps, under a low-rank or a dense covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import gammaln

from bifax.numerics.batches import batches


class Conditional(NamedTuple):
    """The log density of each row's observed values, and the mean and variance of all values given those.

    `distance` is the squared Mahalanobis distance of the observed values.
    """

    log_density: Float[np.ndarray, " row"]
    mean: Float[np.ndarray, "row variable"]
    variance: Float[np.ndarray, "row variable"]
    distance: Float[np.ndarray, " row"]

    def t_density(self, counts: Int[np.ndarray, " row"], df: float) -> Float[np.ndarray, " row"]:
        """The log density under Student's t with the same scale matrix, for rows with so many observed values."""
        constant = gammaln((df + counts) / 2) - gammaln(df / 2) - counts / 2 * np.log(df / 2)
        return self.log_density + self.distance / 2 + constant - (df + counts) / 2 * np.log1p(self.distance / df)


def patterns(
    gaps: Bool[np.ndarray, "row variable"],
) -> Iterator[tuple[Bool[np.ndarray, " variable"], Int[np.ndarray, " some"]]]:
    """Group the rows that lack the same variables."""
    groups: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.packbits(gaps, axis=1)):
        groups.setdefault(key.tobytes(), []).append(row)
    return ((gaps[rows[0]], np.array(rows)) for rows in groups.values())


def low_rank(
    rows: Float[np.ndarray, "row variable"],
    loadings: Float[np.ndarray, "variable factor"],
    noise: Float[np.ndarray, " variable"],
) -> Conditional:
    """Condition centred rows on their observed values, under loadings loadings' + diag(noise)."""
    gaps = np.isnan(rows)
    filled = np.nan_to_num(rows)
    identity = np.eye(loadings.shape[1])
    weighted = loadings / noise[:, None]
    variance = np.zeros(rows.shape)
    projections = filled @ weighted
    precision = identity + loadings.T @ weighted
    scores = np.linalg.solve(precision, projections.T).T
    log_determinant = np.full(len(rows), np.linalg.slogdet(precision)[1])
    has_gap = np.flatnonzero(gaps.any(1))
    incomplete = [(absent, has_gap[some]) for absent, some in patterns(gaps[has_gap])]
    for part in batches(len(incomplete), loadings.size):
        absent, members = zip(*incomplete[part], strict=True)
        precisions = identity + (loadings.T * ~np.array(absent)[:, None]) @ weighted
        spreads = np.linalg.inv(precisions)
        variances = (np.einsum("ipk,pk->ip", loadings @ spreads, loadings) + noise) * absent
        for some, spread in zip(members, spreads, strict=True):
            scores[some] = projections[some] @ spread
        some = np.concatenate(members)
        sizes = [len(one) for one in members]
        log_determinant[some] = np.linalg.slogdet(precisions)[1].repeat(sizes)
        variance[some] = variances.repeat(sizes, 0)
    distance = filled**2 @ (1 / noise) - (scores * projections).sum(1)
    density = -(~gaps @ np.log(2 * np.pi * noise) + log_determinant + distance) / 2
    return Conditional(density, np.where(gaps, scores @ loadings.T, rows), variance, distance)


def dense(rows: Float[np.ndarray, "row variable"], covariance: Float[np.ndarray, "variable variable"]) -> Conditional:
    """Condition centred rows on their observed values. Each pattern of gaps costs only its own size cubed."""
    gaps = np.isnan(rows)
    filled = np.nan_to_num(rows)
    variance = np.zeros(rows.shape)
    factor = np.linalg.cholesky(covariance)
    log_determinant = np.full(len(rows), 2 * np.log(np.diag(factor)).sum())
    if gaps.any():
        precision = cho_solve((factor, True), np.eye(len(factor)))
        for absent, some in patterns(gaps):
            block = precision[np.ix_(absent, absent)]
            spread = np.linalg.inv(block)
            filled[np.ix_(some, absent)] = -filled[some] @ precision[:, absent] @ spread
            variance[np.ix_(some, absent)] = np.diag(spread)
            log_determinant[some] += np.linalg.slogdet(block)[1]
    distance = (solve_triangular(factor, filled.T, lower=True) ** 2).sum(0)
    return Conditional(
        -((~gaps).sum(1) * np.log(2 * np.pi) + log_determinant + distance) / 2, filled, variance, distance
    )


def as_factors(covariance: Float[np.ndarray, "variable variable"]) -> tuple[np.ndarray, np.ndarray]:
    """Write any covariance as loadings and noise, with as much as possible in the noise."""
    deviations = np.diag(np.linalg.inv(covariance)) ** -0.5
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return deviations[:, None] * vectors[:, 1:] * np.sqrt(values[1:] - values[0]), values[0] * deviations**2
