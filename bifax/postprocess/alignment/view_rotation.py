"""Which views each factor is in, and the rotation that keeps a factor out of the views that lack it."""

from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from bifax.numerics.rotations import LEAST_ANGLE, varimax
from bifax.postprocess.alignment.counting import NoiseFloor

#: A pair of factors is tried at so many angles, and then at as many around the best.
ANGLES = 45
MOST_SWEEPS = 50


def _best_angle(planes: Float[np.ndarray, "view 2 2"]) -> float:
    """The angle at which the products of the two factors' sizes in all views are least. A right angle swaps them."""
    half_gap = (planes[:, 0, 0] - planes[:, 1, 1]) / 2
    middle = (planes[:, 0, 0] + planes[:, 1, 1]) / 2
    best = 0.0
    for width in np.pi / 4 * (2 / ANGLES) ** np.arange(3):
        angles = best + np.linspace(-width, width, ANGLES)[:, None]
        gaps = half_gap * np.cos(2 * angles) + planes[:, 0, 1] * np.sin(2 * angles)
        best = float(angles[np.log(middle**2 - gaps**2).sum(1).argmin(), 0])
    return best


def common_axes(grams: Float[np.ndarray, "view factor factor"]) -> Float[np.ndarray, "factor factor"]:
    """The rotation that brings some positive definite matrices closest to diagonal (Flury and Gautschi, 1986)."""
    size = grams.shape[1]
    rotation = np.eye(size)
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for pair in map(list, combinations(range(size), 2)):
            axes = rotation[:, pair]
            angle = _best_angle(axes.T @ grams @ axes)
            rotation[:, pair] = axes @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            largest = max(largest, abs(angle))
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
