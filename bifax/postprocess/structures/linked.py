"""A sharing matrix, as in Tetris: a column is one factor in all the studies that have it."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np
from jaxtyping import Bool

from bifax.postprocess.alignment.counting import NoiseFloor, pooled_floor
from bifax.postprocess.structures.blocks import BlockFit


class LinkedFit(BlockFit):
    """The matrix has counted the factors, and a column turns only with those that the same studies have."""

    links_columns: ClassVar[bool] = True
    own_factors_are_free: ClassVar[bool] = False

    def _counts_shared(self) -> bool:
        """The shared factors are counted only if the matrix is empty, or if the test made some of them shared."""
        return self.settings.factors_chosen == 0 or self.settings.made_shared > 0

    def _other_groups(self) -> Iterable[tuple[Bool[np.ndarray, " study"], Bool[np.ndarray, " specific"]]]:
        patterns = self.constant("specific_allowed").T
        return [(pattern, (pattern == patterns).all(1)) for pattern in np.unique(patterns, axis=0)]

    def _other_floor(self, members: Bool[np.ndarray, " study"]) -> NoiseFloor:
        return pooled_floor(self, members, counted=False)

    @property
    def level_is_fixed(self) -> bool:
        return True

    def test_in_words(self) -> str:
        if self.settings.factors_chosen is None:
            return "The sharing matrix was given, so all its factors were retained, whatever their p-values."
        return super().test_in_words()
