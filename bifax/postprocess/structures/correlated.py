"""Shared factors whose correlations were fitted, as in a confirmatory model."""

from typing import ClassVar

import numpy as np

from bifax.postprocess.fit.view import Fit, Site
from bifax.postprocess.structures.blocks import BlockFit


class CorrelatedFit(BlockFit):
    """`shared_loadings` are those on the correlated factors, so they keep the prior's zeros."""

    sites: ClassVar[dict[str, Site]] = Fit.sites | {
        "factor_correlation": Site(("shared_factor", "other_factor"), shared="covariance")
    }
    fits_correlations: ClassVar[bool] = True

    def block(self, s: int | None = None) -> np.ndarray:
        """The factors are aligned as they were fitted, by their signs alone."""
        return self.shown(s)

    def factor_parameters(self, chosen: np.ndarray) -> np.ndarray:
        factors = self.shared.shape[2]
        return super().factor_parameters(chosen) + factors * (factors - 1) / 2 * self.dof / self.dof.sum()
