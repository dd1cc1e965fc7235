"""Records of which only the order counts."""

from dataclasses import dataclass
from typing import ClassVar

from bifax.likelihoods.intervals import LevelLikelihood


@dataclass(frozen=True)
class Rank(LevelLikelihood):
    """Any increasing transformation of the latent values, with any ties, such as skewed intakes with many zeros.

    The transformation is the same in all studies. It is taken from the ranks of all rows together, as if their latent
    values were standard normal. That is an approximation: it ignores the error of the ranks, and it bends the
    latent scale where the studies' means are far apart.

    Example:
        >>> model = bifax.BMSFA(likelihood=bifax.likelihoods.Rank())
    """

    kind: ClassVar[str] = "rank"
    latent_unit: ClassVar[str | None] = "normal scores of the variable's ranks"
    wording: ClassVar[str] = "modelled by rank, as latent normal values whose thresholds the pooled ranks approximate"

    @property
    def measure(self) -> str:
        return "ranks"
