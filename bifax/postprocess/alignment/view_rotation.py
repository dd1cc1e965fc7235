"""Which views each factor is in, and the rotation that keeps a factor out of the views that lack it."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.numerics.rotations import LEAST_ANGLE, varimax
from bifax.postprocess.alignment.counting import NoiseFloor

#: A pair of factors is tried at so many angles, and then at as many around the best.
ANGLES = 45
MOST_SWEEPS = 50


def _best_angles(
    grams: Float[np.ndarray, "view factor factor"], first: Int[np.ndarray, " pair"], second: Int[np.ndarray, " pair"]
) -> Float[np.ndarray, " pair"]:
    """The angle at which the products of two factors' sizes in all views are least. A right angle swaps them."""
    half_gap = (grams[:, first, first] - grams[:, second, second]) / 2
    middle = (grams[:, first, first] + grams[:, second, second]) / 2
    best = np.zeros(len(first))
    for width in np.pi / 4 * (2 / ANGLES) ** np.arange(3):
        angles = best + np.linspace(-width, width, ANGLES)[:, None, None]
        gaps = half_gap * np.cos(2 * angles) + grams[:, first, second] * np.sin(2 * angles)
        best = angles[np.log(middle**2 - gaps**2).sum(1).argmin(0), 0, np.arange(len(best))]
    return best


def _rounds_of_pairs(size: int) -> Iterator[tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]]:
    """Every pair of factors, in rounds in which no factor is twice, so that a round can be turned at once."""
    first, second = np.triu_indices(size, 1)
    rounds = (first + second) % size
    return ((first[rounds == one], second[rounds == one]) for one in np.unique(rounds))


def common_axes(grams: Float[np.ndarray, "view factor factor"]) -> Float[np.ndarray, "factor factor"]:
    """The rotation that brings some positive definite matrices closest to diagonal (Flury and Gautschi, 1986)."""
    size = grams.shape[1]
    rotation = np.eye(size)
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for first, second in _rounds_of_pairs(size):
            angles = _best_angles(rotation.T @ grams @ rotation, first, second)
            one, other = rotation[:, first], rotation[:, second]
            rotation[:, first] = one * np.cos(angles) + other * np.sin(angles)
            rotation[:, second] = other * np.cos(angles) - one * np.sin(angles)
            largest = max(largest, np.abs(angles).max())
        if largest < 10 * LEAST_ANGLE:
            break
    return rotation


def views_of_factors(
    loadings: Float[np.ndarray, "variable factor"], floor: NoiseFloor
) -> Bool[np.ndarray, "view factor"]:
    """A factor is in each view where it stands above the noise of that view alone, or else where it comes closest."""
    heights = floor.heights_in_views(loadings)
    return (heights > 1) | (heights == heights.max(0))


def simplest_in_views(
    standard: Float[np.ndarray, "variable factor"], scales: Float[np.ndarray, " variable"], floor: NoiseFloor
) -> Float[np.ndarray, "variable factor"]:
    """Standardised loadings, rotated to be in few views, and then by varimax among factors of the same views.

    Varimax alone would hear only the largest view. Here each counts alike, and none counts below its noise.
    """
    white = standard * (scales / np.sqrt(floor.noise))[:, None]
    identity = np.eye(standard.shape[1])
    grams = np.stack([white[view.members].T @ white[view.members] / view.chance + identity for view in floor.views])
    standard = standard @ common_axes(grams)

    patterns = views_of_factors(standard * scales[:, None], floor)
    weights = sum(view.members / np.sqrt(view.members.sum()) for view in floor.views)
    for pattern in np.unique(patterns, axis=1).T:
        alike = (pattern == patterns.T).all(1)
        standard[:, alike] = standard[:, alike] @ varimax(standard[:, alike] * np.sqrt(weights)[:, None])
    return standard
