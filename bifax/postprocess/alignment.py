"""Count the factors, and rotate the draws so that they all mean the same thing.

Rotation is done on standardised loadings, so that no variable's unit matters. It changes no covariance.
"""

import json
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment

from bifax.data.rotations import local_varimax, nearest_orthogonal, varimax
from bifax.errors import InputError, check_choice
from bifax.postprocess.container import InferenceData, pack, unpack
from bifax.postprocess.counting import RULES, Block, Rule, Yardstick, blocks_of, check_level
from bifax.postprocess.fit_arrays import Fit, batches

METHODS = ("procrustes", "spectral", "varimax", "matchalign")
PILOT_DRAWS = 100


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


def _turn(draws: np.ndarray, rotations: np.ndarray) -> None:
    for part in batches(len(draws), draws[0].size):
        draws[part] = draws[part] @ rotations[part]


def _procrustes(draws: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.concatenate([nearest_orthogonal(draws[part].mT @ target) for part in batches(len(draws), draws[0].size)])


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
    identity, parts = np.eye(reference.shape[1]), list(batches(len(draws), draws[0].size))
    turns = np.concatenate([local_varimax(draws[part] / scales, identity, 50) for part in parts])
    if greedy:
        pivot = np.argsort(np.concatenate([np.linalg.cond(draws[part] / scales) for part in parts]))[len(draws) // 2]
        reference = draws[pivot] / scales @ turns[pivot]
    target = reference / scales
    return np.stack(
        [turn @ signed_permutation(turn.T @ (draw.T @ target), greedy) for draw, turn in zip(draws, turns, strict=True)]
    )


def _ordering(mean: Float[np.ndarray, "variable factor"], keys: tuple[np.ndarray, ...]) -> np.ndarray:
    """The signed permutation that sorts by `keys`, last first, and makes each largest loading positive."""
    largest = mean[np.abs(mean).argmax(0), np.arange(mean.shape[1])]
    return np.diag(np.where(largest < 0, -1.0, 1.0))[:, np.lexsort(keys)]


def simplest(loadings: Float[np.ndarray, "variable factor"], method: str) -> Float[np.ndarray, "variable factor"]:
    """Turn standardised loadings to their principal axes, and unless the method is "spectral", on to varimax."""
    loadings = loadings @ np.linalg.eigh(loadings.T @ loadings)[1]
    return loadings if method == "spectral" else loadings @ varimax(loadings)


def _candidates(
    draws: Float[np.ndarray, "draw variable factor"],
    scales: Float[np.ndarray, "variable 1"],
    yardstick: Yardstick,
    rule: str,
) -> tuple[Float[np.ndarray, "variable factor"], int]:
    """The standardised mean loadings, strongest first, and how many of them stand above the yardstick."""
    size = min(len(draws), PILOT_DRAWS, max(5, 20_000_000 // draws[0].size))
    pilot = draws[np.linspace(0, len(draws) - 1, size).round().astype(int)] / scales
    reference = _reference(pilot)
    values, vectors = np.linalg.eigh(
        reference.T @ reference if rule == "variance" else yardstick.gram(reference * scales)
    )
    reference, cut = reference @ vectors, yardstick.cut
    if rule != "variance":
        values = yardstick.strengths(reference * scales)
    elif cut is not None:
        cut = 0.05 * (pilot**2).sum() / len(pilot)
    return reference[:, np.argsort(-values)], len(values) if cut is None else int((values > cut).sum())


class Count(NamedTuple):
    """Standardised mean loadings, turned so that the `supported` factors lead the `candidates`."""

    reference: Float[np.ndarray, "variable factor"]
    candidates: int
    supported: int
    p_values: Float[np.ndarray, " factor"]


def count_block(draws: Float[np.ndarray, "draw variable factor"], fit: Fit, block: Block) -> Count:
    """Count a block's factors by the fit's rule."""
    scales, p_values = fit.scales[:, None], np.ones(draws.shape[2])
    reference, candidates = _candidates(draws, scales, block.yardstick, fit.rule)
    if not (block.test and candidates and fit.rule == "evidence"):
        return Count(reference, candidates, candidates, p_values)
    turn, p_values[:candidates] = block.test.ordered(reference[:, :candidates] * scales)
    reference[:, :candidates] = reference[:, :candidates] @ turn
    return Count(reference, candidates, int((p_values <= fit.settings["level"]).sum()), p_values)


def align_block(draws: Float[np.ndarray, "draw variable factor"], fit: Fit, block: Block, method: str) -> Counted:
    """Count a block's factors, and find each draw's rotation. The kept factors come first, by variance."""
    reference, candidates, count, p_values = count_block(draws, fit, block)
    scales, columns = fit.scales[:, None], np.arange(draws.shape[2])
    reference[:, :count] = simplest(reference[:, :count], method)
    if block.test:
        p_values[:count] = block.test.p_values(reference[:, :count] * scales)
    kept = p_values <= fit.settings["level"] if block.test and fit.rule == "evidence" else columns < count
    rotations = _procrustes(draws, reference / scales)
    if method in ("varimax", "matchalign") and count > 1:
        rotations[..., :count] = rotations[..., :count] @ _varimax_each(
            draws @ rotations[..., :count], scales, reference[:, :count], method == "matchalign"
        )
    mean = sum((draws[part] @ rotations[part]).sum(0) for part in batches(len(draws), draws[0].size)) / scales
    ordering = _ordering(mean, (-(mean**2).sum(0), columns >= candidates, ~kept))
    order = np.abs(ordering).argmax(0)
    kept |= block.yardstick.cut is None  # a sharing matrix keeps all of its factors
    return Counted(rotations @ ordering, kept[order], order < candidates, p_values[order])


def _order_sparse(fit: Fit, yardstick: Yardstick) -> tuple[np.ndarray, Bool[np.ndarray, " factor"]]:
    """A sparse prior fixes the rotation. Order the factors by their number of non-zero loadings."""
    mean, included = fit.mean_shared, (fit.draws("inclusion_probability").mean(0) > 0.5).sum(0)
    kept = (included > 1) & (yardstick.strengths(mean) > yardstick.cut)
    mean = mean / fit.scales[:, None]
    ordering = _ordering(mean, (-(mean**2).sum(0), -included, ~kept))
    return np.broadcast_to(ordering, (len(fit.shared), *ordering.shape)), np.arange(len(kept)) < kept.sum()


def _align_shared(fit: Fit, block: Block, method: str | None) -> Bool[np.ndarray, " factor"]:
    if method is None and "inclusion_probability" in fit.posterior:
        rotations, kept = _order_sparse(fit, block.yardstick)
        _turn(fit.draws("inclusion_probability"), np.abs(rotations))
        _turn(fit.draws("inclusion_logit")[:, None], np.abs(rotations))
    else:
        rotations, kept, *_ = align_block(fit.shared, fit, block, method or METHODS[0])
    _turn(fit.shared, rotations)
    if (perturbed := fit.draws("perturbed_loadings")) is not None:
        _turn(perturbed, rotations[:, None])
    if (subspaces := fit.draws("subspaces")) is not None:
        _turn(subspaces.mT, rotations[:, None])
    return kept


def _align_specific(fit: Fit, block: Block, method: str) -> Counted:
    draws, subspaces = fit.specific[:, block.study][..., block.columns], fit.draws("subspaces")
    counted = align_block(draws, fit, block, method)
    _turn(draws, counted.rotations)
    for s in np.flatnonzero(block.members):
        fit.specific[:, s][..., block.columns] = draws
        if subspaces is not None:
            subspaces[:, s][..., block.columns] = subspaces[:, s][..., block.columns] @ counted.rotations
    return counted


def align_in_place(groups: dict[str, xr.Dataset], method: str | None = None) -> None:
    """Rotate the draws, and note in `constant_data` which factors the fit's rule keeps."""
    fit, constants = Fit(groups), groups["constant_data"]
    shared, shape = np.zeros(0, bool), fit.constant("specific_allowed").shape
    own = {"kept": np.zeros(shape, bool), "candidate": np.zeros(shape, bool), "p_value": np.ones(shape)}
    for block in blocks_of(fit):
        if block.study is None:
            shared = _align_shared(fit, block, method)
            continue
        counted = _align_specific(fit, block, method or METHODS[0])
        for table, values in zip(own.values(), counted[1:], strict=True):
            table[np.ix_(block.members, block.columns)] = values
    constants["shared_kept"] = "shared_factor", shared
    for name in own if "differences" in groups else ["kept"]:
        constants[f"specific_{name}"] = ("study", "specific_factor"), own[name]


def _counting(fit: Fit, rule: str | None, level: float | None) -> dict[str, str | float]:
    """The settings of a new count, if this fit can give it."""
    check_choice("rule", rule, (*RULES, None))
    rule, differences = rule or fit.settings.get("fitted_rule", "noise"), fit.groups.get("differences")
    if rule == "evidence" and differences is None and fit.specific.size:
        raise InputError(
            "This fit holds no test of its factors, so rule='evidence' cannot count them. It needs a new fit of BMSFA, "
            "SUFA or Tetris."
        )
    if level is None:
        return {"rule": rule}
    if rule != "evidence" or differences is None or fit.settings.get("linked"):
        raise InputError(
            "align takes a level only for BMSFA and SUFA under rule='evidence'. For Tetris, give it to fit."
        )
    if check_level(level) < (least := 1 / (differences.sizes["deal"] + 1)):
        raise InputError(
            f"This fit has no p-value under {least:.3g}. Give level={level:g} to fit, which then deals more often."
        )
    return {"rule": rule, "level": level}


def align(
    idata: InferenceData,
    method: Literal["procrustes", "spectral", "varimax", "matchalign"] = "procrustes",
    rule: Rule | None = None,
    *,
    level: float | None = None,
) -> InferenceData:
    """Return a copy of the fit with its draws aligned, and its factors counted, in another way.

    Args:
        idata: A fit.
        method: "procrustes" turns each draw towards the varimax rotation of their mean, and "spectral"
            towards its principal axes. "varimax" and "matchalign" rotate each draw by varimax, then match
            its columns: optimally to the mean, or greedily to a pivot draw.
        rule: By default, the one that `fit` used. "noise" keeps the factors that stand above what pure noise gives.
            "evidence" also asks that the studies really differ along a factor that some study lacks. "variance" is the
            paper's rule: eigenvalues above 5% of their block's total. Tetris keeps its sharing matrix under all three.
        level: The chance, under "evidence", of keeping any such factor among studies that do not differ. By
            default, the fit's own.

    MOM-SS's inclusion probabilities belong to its own rotation, so the copy has none.
    """
    check_choice("method", method, METHODS)
    counting = _counting(Fit(idata), rule, level)
    groups = {name: group.copy() for name, group in unpack(idata).items()}
    posterior = groups["posterior"].drop_vars(["inclusion_probability", "inclusion_logit"], errors="ignore")
    posterior = posterior.copy(data={name: np.array(values, order="C") for name, values in posterior.items()})
    settings = json.loads(posterior.attrs["settings"]) | {"alignment": method} | counting
    groups["posterior"] = posterior.assign_attrs(settings=json.dumps(settings))
    align_in_place(groups, method)
    return pack(groups)
