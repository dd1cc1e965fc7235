"""The same factors in every study, each of which has its own version of their loadings: `study_loadings`."""

import copy
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from bifax.postprocess.alignment.blocks import DEFAULT_METHOD, Counted, align_block
from bifax.postprocess.alignment.counting import Block
from bifax.postprocess.fit.view import Fit, Part, RowDraws, Site, products_of
from bifax.postprocess.structures.blocks import BlockFit


class VaryingFit(BlockFit):
    """The shared loadings are the average of the studies' versions. One rotation of each draw turns them all."""

    sites: ClassVar[dict[str, Site]] = Fit.sites | {
        "study_loadings": Site(("study", "variable", "shared_factor"), 1, shared="loadings")
    }

    def study_loadings(self) -> Float[np.ndarray, "draw study variable shared"]:
        return self.draws("study_loadings")

    def _version(self, s: int) -> Float[np.ndarray, "draw variable shared"]:
        """Study s's loadings, on uncorrelated factors."""
        return self.uncorrelated(self.study_loadings()[:, s])

    def shared_blocks(self) -> list[Block]:
        return [block._replace(recounted=False) for block in super().shared_blocks()]

    def _align_block(self, block: Block, method: str | None) -> Counted:
        """The studies' versions are stacked, so that a factor counts even where their average is near zero."""
        if block.study is not None:
            return super()._align_block(block, method)
        draws = self.study_loadings()[..., block.columns]
        stacked = copy.copy(self)
        stacked.scales = np.tile(self.scales, len(self.studies))
        noise = self.typical_noise * (self.dof.sum() / self.dof)[:, None]
        block = block._replace(floor=block.floor._replace(noise=noise.ravel()))
        return align_block(draws.reshape(len(draws), -1, draws.shape[-1]), stacked, block, method or DEFAULT_METHOD)

    def loading_table(self, s: int | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """For a study, its version of the shared factors, and then any factors of its own."""
        if s is None:
            return super().loading_table(s)
        draws = np.concatenate([self.study_loadings()[:, s], self.shown(s)], -1)
        return draws, np.r_[self.kept(), self.kept(s)], self.names() + self.names(s)

    def shared_loadings_in(self, s: int) -> np.ndarray:
        return self.study_loadings()[:, s].mean(0, dtype=float)[:, self.kept()]

    def shared_draws_in(self, s: int, draws: np.ndarray) -> np.ndarray:
        return self.study_loadings()[draws, s][..., self.kept()].astype(float)

    def _block_parameters(self, block: Block, chosen: np.ndarray) -> float:
        """The studies' versions count as free of one another."""
        return super()._block_parameters(block, chosen) * block.members.sum()

    def joined(self, s: int | None, draws: Any) -> np.ndarray:
        joined = super().joined(s, draws)
        if s is not None:
            own = self.study_loadings()[draws, s]
            if self.correlations is not None:
                own = own @ np.linalg.cholesky(self.correlations[draws])
            joined[..., : own.shape[-1]] = own
        return joined

    def study_squares(self, s: int) -> tuple[np.ndarray, np.ndarray]:
        own = self.study_loadings()[:, s]
        partner = own if self.correlations is None else own @ self.correlations
        return (own * partner).mean(0, dtype=float), self.squares(s)

    def _variance_draws(self, draws: slice, rows: Any, weights: np.ndarray) -> np.ndarray:
        variances = np.zeros(self.noise[draws, 0, rows].shape)
        for s in np.flatnonzero(weights).tolist():
            variances += weights[s] * ((self.joined(s, draws)[:, rows] ** 2).sum(2) + self.noise[draws, s, rows])
        return variances

    def specific_covariance(self, s: int) -> np.ndarray:
        """All by which the study differs from the average, so it can have negative variances."""
        size = self.shared[0].size + self.specific[0, 0].size
        return self._mean_outer(lambda draws: self.joined(s, draws), size) - self.shared_covariance

    def kept_covariance(self, s: int, chosen: np.ndarray) -> np.ndarray:
        shared = self.shared_loadings_in(s)[chosen]
        own = self.mean_loadings(s)[chosen]
        return shared @ self.score_covariance(s)[np.ix_(self.kept(), self.kept())] @ shared.T + own @ own.T

    def _mean_root(self, s: int) -> np.ndarray:
        return self.joined(s, slice(None)).mean(0)

    def covariance_entries(self, entries: np.ndarray) -> np.ndarray:
        study, first, second = entries
        versions = np.stack([self._version(s) for s in range(len(self.studies))], 1)
        values = products_of(versions, (study, first), (study, second))
        values += products_of(self.specific, (study, first), (study, second))
        return values + self.noise[:, study, first] * (first == second)

    def covariance_draws(self, s: int, part: Part, most: int) -> RowDraws:
        if part == "specific":
            return self._difference_from_shared(s, most)
        return super().covariance_draws(s, part, most)
