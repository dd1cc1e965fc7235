"""Own factors that are mixtures of the shared ones, as in SUFA."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from bifax.data.preparation.spectrum import EDGE_MARGIN, noise_edge
from bifax.postprocess.alignment.counting import Block, NoiseFloor, pooled_floor
from bifax.postprocess.fit.view import Fit, Site
from bifax.postprocess.structures.blocks import BlockFit

#: Enough draws for the size of the shared covariance, and few enough to set side by side.
ROOT_DRAWS = 10


class SubspaceFit(BlockFit):
    """`specific_loadings` are `shared_loadings` times `subspaces`."""

    sites: ClassVar[dict[str, Site]] = Fit.sites | {
        "subspaces": Site(("study", "shared_factor", "specific_factor"), shared="scores", specific="loadings")
    }
    own_factors_are_free: ClassVar[bool] = False

    @cached_property
    def _shared_root(self) -> Float[np.ndarray, "variable other"]:
        """A root of the mean shared covariance. The mean loadings would not do: they shrink until they are aligned."""
        draws = self.shared[self.spaced(ROOT_DRAWS)].astype(float)
        return np.hstack(list(draws)) / np.sqrt(len(draws))

    def _other_floor(self, members: Bool[np.ndarray, " study"]) -> NoiseFloor:
        """Own factors lie among the shared ones, whose sampling error is then the noise."""
        cut = EDGE_MARGIN * float(noise_edge(1, self.dof[members.argmax()]))
        return NoiseFloor(pooled_floor(self, members).noise, cut, self._shared_root)

    def _block_parameters(self, block: Block, chosen: np.ndarray) -> float:
        """An own factor has a weight on each shared one, in place of a loading on each variable."""
        if block.study is None:
            return super()._block_parameters(block, chosen)
        count = self.kept(block.study)[block.columns].sum()
        return max(float(count * self.kept().sum() - count * (count - 1) / 2), 0)
