"""Whether independent chains find the same factors, and keep as many."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bifax.numerics.arrays import TINY
from bifax.numerics.rotations import local_varimax
from bifax.postprocess.alignment.blocks import count_block, signed_permutation, simplest
from bifax.postprocess.alignment.counting import Block
from bifax.postprocess.alignment.view_rotation import simplest_in_views
from bifax.postprocess.diagnostics.r_hat import MOST_R_HAT, r_hats
from bifax.postprocess.fit.view import Fit

#: Factors with a congruence of 0.95 or more can be taken as equal (Lorenzo-Seva and ten Berge, 2006).
LEAST_CONGRUENCE = 0.95
#: A factor is read by its largest loadings, so this many are monitored.
LARGEST_LOADINGS = 3
#: How many other chains are imitated. Each costs a varimax rotation.
NEARBY = 6


class Agreement(NamedTuple):
    """How far the chains agree on the columns of one block. A single chain is cut in two.

    Attributes:
        block: The block.
        r_hats: Those of each column's largest loadings.
        congruence: The least 2 a'b / (a'a + b'b) of two chains' versions of each column. It is their cosine if they
            are of one size, and less otherwise. Each chain's kept factors are rotated by themselves, as a fit with
            another seed would do. It is lowered to the `_firmness` of the rotation.
        counts: How many factors each chain would keep by itself.
        draws: The draws behind `r_hats`.
    """

    block: Block
    r_hats: Float[np.ndarray, "largest column"]
    congruence: Float[np.ndarray, " column"]
    counts: list[int]
    draws: Float[np.ndarray, "draw largest column"]

    @property
    def stable(self) -> np.ndarray:
        """Whether the chains find the same factor in each column."""
        return self.congruence >= LEAST_CONGRUENCE

    @property
    def miscounted(self) -> bool:
        """Whether the counts differ over a column that the chains disagree on, and not one that lies at the cut."""
        return bool((self.r_hats[:, min(self.counts) : max(self.counts)] > MOST_R_HAT).any())


def _unit(loadings: Float[np.ndarray, "*chain variable factor"]) -> Float[np.ndarray, "*chain variable factor"]:
    return loadings / (np.linalg.norm(loadings, axis=-2, keepdims=True) + TINY)


def _firmness(
    pooled: Float[np.ndarray, "variable factor"],
    error: float,
    draws: Float[np.ndarray, "draw variable factor"],
    fit: Fit,
    block: Block,
) -> Float[np.ndarray, " factor"]:
    """How little varimax turns each factor when the mean is moved by `error`, the way that each draw lies from it.

    Two chains can agree by luck on factors that other chains would mix. This tries their error in other directions.
    """
    nearby = pooled + error * (draws - pooled) / np.linalg.norm(draws - pooled + TINY, axis=(1, 2), keepdims=True)
    if block.floor.views:
        turned = np.stack([simplest_in_views(one, fit.scales, block.floor) for one in nearby])
    else:
        turned = pooled @ local_varimax(nearby, np.eye(pooled.shape[1]), 50)
    return np.abs(_unit(pooled).T @ _unit(turned)).max(2).min(0)


def _agreement(fit: Fit, block: Block, means: Float[np.ndarray, "chain variable factor"]) -> Agreement:
    chains = fit.posterior.sizes["chain"]
    scales = fit.scales[:, None]
    draws = fit.shown(block.study)
    pooled = means.mean(0) / scales
    kept = np.flatnonzero(fit.kept_columns(block.study)[block.columns])
    largest = draws[:, np.argsort(-np.abs(pooled), 0)[:LARGEST_LOADINGS], block.columns]
    r_hat = r_hats(largest.reshape(chains, len(draws) // chains, -1)).reshape(largest.shape[1:])

    versions = means / scales
    settled = block.own_rotation or block.moves != "rotation"
    settled |= block.study is None and bool(fit.settings.orientation)
    free = kept[~fit.pinned(block.study)[block.columns[kept]]]
    rotated = len(free) > 1 and not settled
    method = fit.settings.alignment
    firmness = np.ones(len(block.columns))
    if rotated and method != "spectral":
        error = 2 * np.sqrt(2 * versions[..., free].var(0, ddof=1).sum())  # two standard errors of a difference
        nearby = draws[fit.spaced(NEARBY)][..., block.columns[free]] / scales
        firmness[free] = _firmness(pooled[:, free], error, nearby, fit, block)
    for version in versions if rotated else ():
        turned = simplest(version[:, free], method, fit, block.floor)
        version[:, free] = turned @ signed_permutation(_unit(turned).T @ _unit(pooled[:, free]), greedy=False)
    versions = np.concatenate([versions, pooled[None]])
    squares = (versions**2).sum(1) + TINY
    congruence = (2 * np.einsum("apk,bpk->abk", versions, versions) / (squares + squares[:, None])).min((0, 1))
    counted = block.floor.cut is not None and not settled
    counted &= block.recounted
    counts = [count_block(mean[None], fit, block).supported if counted else len(kept) for mean in means]
    return Agreement(block, r_hat, np.minimum(congruence, firmness), counts, largest)


def agreements(fit: Fit) -> list[Agreement]:
    """The agreement of every block of a fit that has at least two draws."""
    blocks = fit.blocks()
    parts = max(fit.posterior.sizes["chain"], 2)
    means = {
        study: np.stack([part.mean(0, dtype=float) for part in np.array_split(fit.shown(study), parts)])
        for study in {block.study for block in blocks}
    }
    return [_agreement(fit, block, means[block.study][..., block.columns]) for block in blocks]
