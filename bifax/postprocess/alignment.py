"""Count the factors, and rotate the draws so that they all mean the same thing.

Rotation is done on standardised loadings, so that no variable's unit matters. It changes no covariance.
"""

import json
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment

from bifax.data.spectrum import noise_cut, noise_edge
from bifax.errors import check_choice
from bifax.postprocess.container import InferenceData, pack, unpack
from bifax.postprocess.view import Fit, batches
from bifax.rotations import local_varimax, nearest_orthogonal, varimax

METHODS = ("procrustes", "spectral", "varimax", "matchalign")
RULES = ("noise", "variance")
PILOT_DRAWS = 100


class Yardstick(NamedTuple):
    """What a block's factors are counted against.

    Attributes:
        noise: The noise variances.
        cut: The least eigenvalue of loadings' Psi^-1 loadings. None keeps every factor.
        within: Loadings that count as part of the noise.
    """

    noise: Float[np.ndarray, " variable"]
    cut: float | None
    within: Float[np.ndarray, "variable other"] | None = None

    def gram(self, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, "factor factor"]:
        """loadings' (Psi + within within')^-1 loadings."""
        weighted = loadings.T / self.noise
        if self.within is None:
            return weighted @ loadings
        inner = np.eye(self.within.shape[1]) + self.within.T / self.noise @ self.within
        cross = weighted @ self.within
        return weighted @ loadings - cross @ np.linalg.solve(inner, cross.T)

    def strengths(self, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, " factor"]:
        """The diagonal of `gram`, with the largest term cut to the next: a factor of one variable is just its noise."""
        second, largest = np.sort(loadings**2 / self.noise[:, None], 0)[-2:]
        return np.diag(self.gram(loadings)) - (largest - second) * (self.within is None)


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


def _signed_permutation(similarity: Float[np.ndarray, "factor factor"], greedy: bool) -> np.ndarray:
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
        [
            turn @ _signed_permutation(turn.T @ (draw.T @ target), greedy)
            for draw, turn in zip(draws, turns, strict=True)
        ]
    )


def _ordering(mean: Float[np.ndarray, "variable factor"], keys: tuple[np.ndarray, ...]) -> np.ndarray:
    """The signed permutation that sorts by `keys`, last first, and makes each largest loading positive."""
    largest = mean[np.abs(mean).argmax(0), np.arange(mean.shape[1])]
    return np.diag(np.where(largest < 0, -1.0, 1.0))[:, np.lexsort(keys)]


def align_block(
    draws: Float[np.ndarray, "draw variable factor"],
    scales: Float[np.ndarray, " variable"],
    yardstick: Yardstick,
    method: str,
    rule: str,
) -> tuple[Float[np.ndarray, "draw factor factor"], int]:
    """The rotation of each draw, and the number of factors to keep. These come first, by variance."""
    scales, size = scales[:, None], draws.shape[2]
    chosen = (
        np.linspace(0, len(draws) - 1, min(len(draws), PILOT_DRAWS, max(5, 20_000_000 // draws[0].size)))
        .round()
        .astype(int)
    )
    pilot = draws[chosen] / scales
    reference = _reference(pilot)
    values, vectors = np.linalg.eigh(
        reference.T @ reference if rule == "variance" else yardstick.gram(reference * scales)
    )
    reference = reference @ vectors
    if rule == "noise":
        values = yardstick.strengths(reference * scales)
    reference = reference[:, np.argsort(-values)]
    count = size
    if yardstick.cut is not None:
        count = int((values > (0.05 * (pilot**2).sum() / len(pilot) if rule == "variance" else yardstick.cut)).sum())
    kept = reference[:, :count]
    kept[:] = kept @ np.linalg.eigh(kept.T @ kept)[1]
    if method != "spectral":
        kept[:] = kept @ varimax(kept)
    rotations = _procrustes(draws, reference / scales)
    if method in ("varimax", "matchalign") and count > 1:
        rotations[..., :count] = rotations[..., :count] @ _varimax_each(
            draws @ rotations[..., :count], scales, kept, method == "matchalign"
        )
    mean = sum((draws[part] @ rotations[part]).sum(0) for part in batches(len(draws), draws[0].size)) / scales
    return rotations @ _ordering(mean, (-(mean**2).sum(0), np.arange(size) >= count)), count


def _order_sparse(fit: Fit, yardstick: Yardstick) -> tuple[np.ndarray, int]:
    """A sparse prior fixes the rotation. Order the factors by their number of non-zero loadings."""
    mean, included = fit.mean_shared, (fit.draws("inclusion_probability").mean(0) > 0.5).sum(0)
    kept = (included > 1) & (yardstick.strengths(mean) > yardstick.cut)
    mean = mean / fit.scales[:, None]
    ordering = _ordering(mean, (-(mean**2).sum(0), -included, ~kept))
    return np.broadcast_to(ordering, (len(fit.shared), *ordering.shape)), int(kept.sum())


def _yardstick(fit: Fit, studies: Bool[np.ndarray, " study"]) -> Yardstick:
    rows = (fit.constant("sizes") - 1) * studies
    # Medians: a small study's draws have a long upper tail, and a spare factor can take a variable's noise to zero.
    noise = rows.sum() / (rows @ (1 / np.median(fit.noise[fit.spaced(200)], 0).astype(float)))
    given = fit.settings.get("linked") and fit.settings.get("factors_chosen") != 0
    return Yardstick(noise, None if given else noise_cut(len(noise), rows.sum(), len(fit.noise) > 1))


def _align_shared(fit: Fit, method: str | None, rule: str) -> int:
    yardstick = _yardstick(fit, np.ones(len(fit.studies), bool))
    sparse = method is None and "inclusion_probability" in fit.posterior
    rotations, count = (
        _order_sparse(fit, yardstick)
        if sparse
        else align_block(fit.shared, fit.scales, yardstick, method or METHODS[0], rule)
    )
    _turn(fit.shared, rotations)
    if sparse:
        _turn(fit.draws("inclusion_probability"), np.abs(rotations))
        _turn(fit.draws("inclusion_logit")[:, None], np.abs(rotations))
    if (perturbed := fit.draws("perturbed_loadings")) is not None:
        _turn(perturbed, rotations[:, None])
    if (subspaces := fit.draws("subspaces")) is not None:
        _turn(subspaces.mT, rotations[:, None])
    return count


def _align_specific(fit: Fit, method: str, rule: str) -> Bool[np.ndarray, "study factor"]:
    allowed, subspaces = fit.constant("specific_allowed"), fit.draws("subspaces")
    if fit.settings.get("linked"):  # a column is one factor across studies, and turns only with its like
        blocks = [(pattern, np.flatnonzero((pattern == allowed.T).all(1))) for pattern in np.unique(allowed.T, axis=0)]
    else:
        blocks = [
            (alone, np.flatnonzero(own)) for alone, own in zip(np.eye(len(allowed), dtype=bool), allowed, strict=True)
        ]
    kept = np.zeros_like(allowed)
    for studies, columns in blocks:
        if not len(columns):
            continue
        members, yardstick = np.flatnonzero(studies), _yardstick(fit, studies)
        if subspaces is not None:  # these lie among the shared factors, whose sampling error is then the noise
            shared = fit.shared.mean(0)
            yardstick = Yardstick(
                yardstick.noise, 1.25 * float(noise_edge(1, fit.constant("sizes")[members[0]] - 1)), shared
            )
        draws = fit.specific[:, members[0]][..., columns]
        rotations, count = align_block(draws, fit.scales, yardstick, method, rule)
        _turn(draws, rotations)
        for s in members:
            fit.specific[:, s][..., columns] = draws
            kept[s, columns[:count]] = True
            if subspaces is not None:
                subspaces[:, s][..., columns] = subspaces[:, s][..., columns] @ rotations
    return kept


def align_in_place(groups: dict[str, xr.Dataset], method: str | None = None, rule: str = "noise") -> None:
    """Rotate the draws, and note in `constant_data` which factors are kept."""
    fit = Fit(groups)
    count = _align_shared(fit, method, rule) if fit.shared.size else 0
    groups["constant_data"]["shared_kept"] = "shared_factor", np.arange(fit.shared.shape[2]) < count
    groups["constant_data"]["specific_kept"] = (
        ("study", "specific_factor"),
        _align_specific(fit, method or METHODS[0], rule),
    )


def align(
    idata: InferenceData,
    method: Literal["procrustes", "spectral", "varimax", "matchalign"] = "procrustes",
    rule: Literal["noise", "variance"] = "noise",
) -> InferenceData:
    """Return a copy of the fit with its draws aligned, and its factors counted, in another way.

    Args:
        idata: A fit.
        method: "procrustes" turns each draw towards the varimax rotation of their mean, and "spectral"
            towards its principal axes. "varimax" and "matchalign" rotate each draw by varimax, then match
            its columns: optimally to the mean, or greedily to a pivot draw.
        rule: "noise" keeps the factors that stand above what pure noise gives. "variance" is the paper's
            rule: eigenvalues above 5% of their block's total. Tetris keeps its sharing matrix under both.

    MOM-SS's inclusion probabilities belong to its own rotation, so the copy has none.
    """
    check_choice("method", method, METHODS)
    check_choice("rule", rule, RULES)
    groups = {name: group.copy() for name, group in unpack(idata).items()}
    posterior = groups["posterior"].drop_vars(["inclusion_probability", "inclusion_logit"], errors="ignore")
    posterior = posterior.copy(data={name: np.array(values, order="C") for name, values in posterior.items()})
    settings = json.loads(posterior.attrs["settings"]) | {"alignment": method, "rule": rule}
    groups["posterior"] = posterior.assign_attrs(settings=json.dumps(settings))
    align_in_place(groups, method, rule)
    return pack(groups)
