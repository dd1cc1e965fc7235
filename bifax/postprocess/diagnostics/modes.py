"""Whether chains that disagree have settled in rival modes, or have only not run for long enough.

A *mode* is a solution that a chain does not leave. Chains that mix slowly drift, so the two halves of one chain differ
about as much as two chains do. Chains in rival modes each agree with themselves, and differ only from one another.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bifax.postprocess.diagnostics.r_hat import MOST_R_HAT, QUANTILE, r_hats

#: R-hat^2 - 1 is the variance between the halves over that within them. Chains that mix give the same value together
#: as alone, and even random walks from one point give only twice as much together. Rival modes give more.
LEAST_GAP = 3


class Gap(NamedTuple):
    """The R-hat of some quantities over all chains, and within each chain by itself."""

    together: float
    alone: float

    @property
    def shows_modes(self) -> bool:
        """Whether the chains differ from one another, by far more than their own drift explains."""
        if self.together <= MOST_R_HAT or self.alone > MOST_R_HAT:
            return False
        return self.together**2 - 1 > LEAST_GAP * (self.alone**2 - 1)


def find_rival_modes(draws: dict[str, Float[np.ndarray, "chain draw entry"]], parts: dict[str, float]) -> Gap | None:
    """The widest gap that shows rival modes, if any does. `parts` has the R-hat by which each of `draws` was judged."""
    gaps = []
    for part, together in parts.items():
        if together > MOST_R_HAT and len(draws[part]) > 1:
            alone = np.quantile([r_hats(chain[None]).clip(max=1e6) for chain in draws[part]], QUANTILE)
            gaps.append(Gap(together, float(alone)))
    return max((gap for gap in gaps if gap.shows_modes), default=None)
