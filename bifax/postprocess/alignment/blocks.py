"""Count the factors of one block, and find the rotation of each draw that makes them all mean the same thing.

Rotation is done on standardised loadings, so that no variable's unit matters. It changes no covariance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment

from bifax.numerics.batches import batches
from bifax.numerics.rotations import local_varimax, nearest_orthogonal, varimax
from bifax.postprocess.alignment.counting import Block, NoiseFloor
from bifax.postprocess.alignment.view_rotation import simplest_in_views
from bifax.postprocess.fit.view import Fit

METHODS = ("procrustes", "spectral", "varimax", "matchalign")
DEFAULT_METHOD = METHODS[0]
#: The target of the rotations is found from at most so many draws.
PILOT_DRAWS = 100
#: Under the rule "variance", a factor is kept if it has more than this share of its block's variance, as in the paper.
LEAST_VARIANCE_SHARE = 0.05


class Counted(NamedTuple):
    """The columns of a block once it is turned.

    Attributes:
        rotations: The rotation of each draw.
        kept: Whether tables and plots show the column.
        candidate: Whether it stands above the noise.
        p_values: Those of the candidates that were tested, and 1 for other columns.
    """

    rotations: Float[np.ndarray, "draw factor factor"]
    kept: Bool[np.ndarray, " factor"]
    candidate: Bool[np.ndarray, " factor"]
    p_values: Float[np.ndarray, " factor"]


def _procrustes(draws: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.concatenate([nearest_orthogonal(draws[part].mT @ target) for part in batches(len(draws), draws[0].size)])


def _mean(draws: np.ndarray, rotations: np.ndarray) -> Float[np.ndarray, "variable factor"]:
    totals = [(draws[part] @ rotations[part]).sum(0) for part in batches(len(draws), draws[0].size)]
    return np.sum(totals, 0) / len(draws)


def _reference(pilot: Float[np.ndarray, "draw variable factor"]) -> Float[np.ndarray, "variable factor"]:
    """The mean of the draws once each is turned towards that mean."""
    mean = pilot[-1]
    for _ in range(3):
        mean = (pilot @ _procrustes(pilot, mean)).mean(0)
    return mean


def signed_permutation(similarity: Float[np.ndarray, "factor factor"], greedy: bool) -> np.ndarray:
    """Pair a draw's columns (rows of `similarity`) with the target's: the best pairing, or MatchAlign's greedy one."""
    size = np.abs(similarity)
    rows, columns = linear_sum_assignment(-size)
    if greedy:
        for row in np.argsort(-size.max(1)):
            columns[row] = size[row].argmax()
            size[:, columns[row]] = -1
    matrix = np.zeros_like(similarity)
    matrix[rows, columns] = np.where(similarity[rows, columns] < 0, -1, 1)
    return matrix


def _varimax_each(draws: np.ndarray, scales: np.ndarray, reference: np.ndarray, greedy: bool) -> np.ndarray:
    """Rotations that take each draw to its own varimax optimum, with its columns matched to a target.

    MatchAlign (Poworoznek, Ferrari and Dunson, 2021) matches to the draw of median condition number.
    """
    identity = np.eye(reference.shape[1])
    parts = list(batches(len(draws), draws[0].size))
    turns = np.concatenate([local_varimax(draws[part] / scales, identity, 50) for part in parts])
    if greedy:
        pivot = np.argsort(np.concatenate([np.linalg.cond(draws[part] / scales) for part in parts]))[len(draws) // 2]
        reference = draws[pivot] / scales @ turns[pivot]
    target = reference / scales
    return np.stack(
        [turn @ signed_permutation(turn.T @ (draw.T @ target), greedy) for draw, turn in zip(draws, turns, strict=True)]
    )


def sort_and_sign(mean: Float[np.ndarray, "variable factor"], keys: tuple[np.ndarray, ...], block: Block) -> np.ndarray:
    """The signed permutation that sorts by `keys`, last first, and makes each largest loading positive.

    The variables of a factor that the prior names form a scale, so there most of its loadings are made positive.
    """
    largest = mean[np.abs(mean).argmax(0), np.arange(mean.shape[1])]
    majority = block.named * np.sign(mean).sum(0)
    is_negative = majority + np.sign(largest) / 2 < 0  # the largest loading breaks a tie
    signs = np.where(is_negative & (block.moves != "permutation"), -1.0, 1.0)
    return np.diag(signs)[:, np.lexsort(keys)]


def simplest(
    loadings: Float[np.ndarray, "variable factor"], method: str, fit: Fit, floor: NoiseFloor
) -> Float[np.ndarray, "variable factor"]:
    """Turn standardised loadings to their principal axes, and unless the method is "spectral", on to varimax."""
    loadings = loadings @ np.linalg.eigh(loadings.T @ loadings)[1]
    if method == "spectral":
        return loadings
    if floor.views and loadings.shape[1] > 1:
        return simplest_in_views(loadings, fit.scales, floor)
    return loadings @ varimax(loadings)


def _candidates(
    draws: Float[np.ndarray, "draw variable factor"],
    scales: Float[np.ndarray, "variable 1"],
    floor: NoiseFloor,
    rule: str,
) -> tuple[Float[np.ndarray, "variable factor"], int]:
    """The standardised mean loadings, strongest first, and how many of them stand above the floor."""
    size = min(len(draws), PILOT_DRAWS, max(5, 20_000_000 // draws[0].size))
    pilot = draws[np.linspace(0, len(draws) - 1, size).round().astype(int)] / scales
    reference = _reference(pilot)
    gram = reference.T @ reference if rule == "variance" else floor.gram(reference * scales)
    values, vectors = np.linalg.eigh(gram)
    reference = reference @ vectors
    cut = floor.cut
    if rule != "variance":
        values = floor.strengths(reference * scales)
    elif cut is not None:
        cut = LEAST_VARIANCE_SHARE * (pilot**2).sum() / len(pilot)
    count = len(values) if cut is None else int((values > cut).sum())
    return reference[:, np.argsort(-values)], count


class Count(NamedTuple):
    """Standardised mean loadings, turned so that the `supported` factors lead the `candidates`."""

    reference: Float[np.ndarray, "variable factor"]
    candidates: int
    supported: int
    p_values: Float[np.ndarray, " factor"]


def count_block(draws: Float[np.ndarray, "draw variable factor"], fit: Fit, block: Block) -> Count:
    """Count a block's factors by the fit's rule."""
    scales = fit.scales[:, None]
    p_values = np.ones(draws.shape[2])
    reference, candidates = _candidates(draws, scales, block.floor, fit.rule)
    if not (block.test and candidates and fit.rule == "evidence"):
        return Count(reference, candidates, candidates, p_values)
    turn, p_values[:candidates] = block.test.ordered(reference[:, :candidates] * scales)
    reference[:, :candidates] = reference[:, :candidates] @ turn
    return Count(reference, candidates, int((p_values <= fit.settings.level).sum()), p_values)


def _align_by_rotation(
    draws: Float[np.ndarray, "draw variable factor"], fit: Fit, block: Block, method: str
) -> Counted:
    """The kept factors are rotated to a simple form, and each draw is rotated towards them."""
    reference, candidates, count, p_values = count_block(draws, fit, block)
    scales = fit.scales[:, None]
    columns = np.arange(draws.shape[2])
    reference[:, :count] = simplest(reference[:, :count], method, fit, block.floor)
    if block.test:
        p_values[:count] = block.test.p_values(reference[:, :count] * scales)
    if block.test and fit.rule == "evidence":
        kept = p_values <= fit.settings.level
    else:
        kept = columns < count

    rotations = _procrustes(draws, reference / scales)
    if method in ("varimax", "matchalign") and count > 1:
        rotations[..., :count] = rotations[..., :count] @ _varimax_each(
            draws @ rotations[..., :count], scales, reference[:, :count], method == "matchalign"
        )

    mean = _mean(draws, rotations) / scales
    last = sort_and_sign(mean, (-(mean**2).sum(0), columns >= candidates, ~kept), block)
    order = np.abs(last).argmax(0)
    kept |= block.floor.cut is None  # a sharing matrix keeps all of its factors
    return Counted(rotations @ last, kept[order], order < candidates, p_values[order])


def _matchings(draws: np.ndarray, target: np.ndarray, signed: bool) -> Float[np.ndarray, "draw factor factor"]:
    """The order, and if `signed` the signs, that bring each draw closest to the target."""
    similarity = np.concatenate([draws[part].mT @ target for part in batches(len(draws), draws[0].size)])
    costs = -np.abs(similarity) if signed else -similarity
    orders = [linear_sum_assignment(cost)[1] for cost in costs]
    chosen = np.eye(target.shape[1])[orders]
    return np.where(signed & (similarity < 0), -chosen, chosen)


def matched_columns(
    draws: Float[np.ndarray, "draw variable factor"], fit: Fit, signed: bool
) -> Float[np.ndarray, "draw factor factor"]:
    """The order, and if `signed` the signs, that bring each draw closest to the mean of the draws so matched."""
    size = draws.shape[2]
    units = fit.scales[:, None] ** 2
    if size == 1 and not signed:
        return np.ones((len(draws), 1, 1))
    pilot = draws[fit.spaced(PILOT_DRAWS)]
    mean = pilot[-1]
    for _ in range(3):
        mean = (pilot @ _matchings(pilot, mean / units, signed)).mean(0)
    return _matchings(draws, mean / units, signed)


def _align_by_order(draws: Float[np.ndarray, "draw variable factor"], fit: Fit, block: Block) -> Counted:
    """Each factor is counted as it stands, since the prior has fixed the rotation."""
    scales = fit.scales[:, None]
    floor = block.floor
    size = draws.shape[2]
    rotations = matched_columns(draws, fit, block.moves == "signed")
    mean = _mean(draws, rotations)
    squares = ((mean / scales) ** 2).sum(0)
    p_values = np.ones(size)
    if floor.cut is None:
        candidate = np.ones(size, bool)
    else:
        candidate = floor.strengths(mean) > floor.cut
    if fit.rule == "variance" and floor.cut is not None:
        candidate = squares > LEAST_VARIANCE_SHARE * squares.sum()
    if block.test:
        p_values = np.where(candidate, block.test.p_values(mean), 1.0)
    tested = block.test and fit.rule == "evidence" and floor.cut is not None
    kept = p_values <= fit.settings.level if tested else candidate
    last = sort_and_sign(mean / scales, (-squares, ~candidate, ~kept), block)
    order = np.abs(last).argmax(0)
    return Counted(rotations @ last, kept[order], candidate[order], p_values[order])


def align_block(draws: Float[np.ndarray, "draw variable factor"], fit: Fit, block: Block, method: str) -> Counted:
    """Count a block's factors, and find each draw's rotation. The kept factors come first, by variance."""
    if block.moves == "rotation":
        return _align_by_rotation(draws, fit, block, method)
    return _align_by_order(draws, fit, block)
