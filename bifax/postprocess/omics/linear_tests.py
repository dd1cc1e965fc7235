"""The F test of one column of metadata in a linear model, among units that are compared only within groups."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import fdtrc

from bifax.data.covariates import is_numeric
from bifax.numerics.arrays import TINY
from bifax.numerics.groups import sums_by

#: A direction of the design with under this share of the largest one's length is rounding.
RANK_TOLERANCE = 1e-9


class Effects(NamedTuple):
    """What a column does to each response.

    Attributes:
        effect: For one standard deviation of numbers, or between two levels.
        p_value: That of the whole column. It is 1 where there is no test.
        contrast: What the effect is of, in words.
        dof: The degrees of freedom that are left for the error. With none there is no test.
    """

    effect: Float[np.ndarray, " response"]
    p_value: Float[np.ndarray, " response"]
    contrast: list[str]
    dof: int


def _design(column: pd.Series) -> Float[np.ndarray, "unit term"]:
    if is_numeric(column):
        values = column.to_numpy(float)[:, None]
        return (values - values.mean()) / (values.std() + TINY)
    return pd.get_dummies(column).to_numpy(float)


def _centre(
    values: Float[np.ndarray, "unit column"], groups: Int[np.ndarray, " unit"], weights: Float[np.ndarray, " unit"]
) -> Float[np.ndarray, "unit column"]:
    """Departures from the groups' means, times the roots of the weights."""
    means = sums_by(groups, values * weights[:, None]) / (np.bincount(groups, weights)[:, None] + TINY)
    return (values - means[groups]) * np.sqrt(weights)[:, None]


def _describe(
    column: pd.Series, coefficients: Float[np.ndarray, "term response"]
) -> tuple[Float[np.ndarray, " response"], list[str]]:
    """Two levels are compared as second less first, and more as highest less lowest."""
    responses = np.arange(coefficients.shape[1])
    if is_numeric(column):
        return coefficients[0], ["one standard deviation"] * len(responses)
    levels = column.cat.categories
    high, low = coefficients.argmax(0), coefficients.argmin(0)
    if len(levels) <= 2:
        high, low = np.full(len(responses), len(levels) - 1), np.zeros(len(responses), int)
    contrasts = [f"{first} - {second}" for first, second in zip(levels[high], levels[low], strict=True)]
    return coefficients[high, responses] - coefficients[low, responses], contrasts


def _robust_statistics(
    basis: Float[np.ndarray, "unit rank"],
    explained: Float[np.ndarray, "rank response"],
    residuals: Float[np.ndarray, "unit response"],
    clusters: Int[np.ndarray, " unit"],
) -> Float[np.ndarray, " response"]:
    """Hotelling's F of the clusters' own contributions, which allows for ties within them and for unequal weights."""
    count, rank = clusters.max() + 1, basis.shape[1]
    statistics = []
    for estimate, residual in zip(explained.T, residuals.T, strict=True):
        terms = sums_by(clusters, basis * residual[:, None])
        statistics.append(estimate @ np.linalg.pinv(terms.T @ terms, hermitian=True) @ estimate)
    return np.array(statistics) * (count - rank) / (count * rank)


def linear_test(
    responses: Float[np.ndarray, "unit response"],
    column: pd.Series,
    groups: Int[np.ndarray, " unit"],
    weights: Float[np.ndarray, " unit"] | None = None,
    clusters: Int[np.ndarray, " unit"] | None = None,
) -> Effects:
    """Regress each response on the column and on the groups. The column has no gaps."""
    groups = pd.factorize(groups)[0]
    if not is_numeric(column):
        column = column.cat.remove_unused_categories()
    if weights is not None and clusters is None:
        clusters = np.arange(len(groups))
    weights = np.ones(len(groups)) if weights is None else weights
    design = _centre(_design(column), groups, weights)
    centred = _centre(responses, groups, weights)
    basis, lengths, axes = np.linalg.svd(design, full_matrices=False)
    rank = int((lengths > RANK_TOLERANCE * np.sqrt(weights.sum())).sum())
    basis = basis[:, :rank]
    explained = basis.T @ centred
    effect, contrast = _describe(column, axes[:rank].T / lengths[:rank] @ explained)

    residuals = centred - basis @ explained
    dof = len(groups) - (groups.max() + 1) - rank
    if clusters is not None:
        informative = np.abs(basis).sum(1) > RANK_TOLERANCE  # a group in which the column never varies tells nothing
        basis, residuals = basis[informative], residuals[informative]
        clusters = pd.factorize(clusters[informative])[0]
        dof = min(dof, clusters.max(initial=-1) + 1 - rank)
    if not rank or dof < 1:
        return Effects(effect, np.ones(len(effect)), contrast, 0)
    if clusters is None:
        statistics = (explained**2).sum(0) / rank / ((residuals**2).sum(0) / dof + TINY)
    else:
        statistics = _robust_statistics(basis, explained, residuals, clusters)
    return Effects(effect, fdtrc(rank, dof, statistics), contrast, int(dof))
