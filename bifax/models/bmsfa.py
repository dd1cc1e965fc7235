"""BMSFA: factors shared by all studies, and factors of one study (De Vito and others, 2021)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bifax.data.prepare import Prepared
from bifax.models.base import Model, check_capacity, draw_loadings, draw_noise, draw_specific, per_study, with_room
from bifax.models.likelihood import observe
from bifax.models.priors import MGPS, Prior, sized

#: The largest bounds that `resolve` chooses when the factors fade into the noise. `fit` then fits them to the evidence.
FADING_SHARED, FADING_SPECIFIC = 20, 4


def rough_shared(data: Prepared) -> int:
    """The common directions, and pooled factors too weak to be seen in any one study."""
    spectrum = data.spectrum
    own = (spectrum.counts - spectrum.common).sum()
    return max(spectrum.common, len(spectrum.pooled.loadings) - own)


@dataclass(frozen=True)
class BMSFA(Model):
    """Study s has the covariance Phi Phi' + Lambda_s Lambda_s' + Psi_s.

    Args:
        shared: The most shared factors. By default it is chosen from the data.
        specific: The most factors of one study: one number, or one per study.
        prior: The prior of the shared loadings.
        specific_prior: The prior of each study's own loadings.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
    """

    shared: Any = None
    specific: Any = None
    prior: Prior = MGPS()
    specific_prior: Prior = MGPS()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes("shared", 1)
        self._check_sizes("specific", 0, per_study=True)

    def resolve(self, data: Prepared) -> Self:
        shared, specific = self.shared, self.specific
        if shared is None:
            shared = with_room(max(rough_shared(data), int(np.median(data.spectrum.counts)) - 2), data)
            if data.spectrum.fades:  # the shared block takes up what the capped specific blocks cannot
                shared = min(max(shared, with_room(data.spectrum.counts.max(), data, spare=0)), FADING_SHARED)
        if specific is None:
            own = data.spectrum.counts - min(data.spectrum.common, shared)
            # With one study nothing tells its own factors from shared ones.
            specific = with_room(own, data, spare=1) if len(own) > 1 else 0
            specific = np.minimum(specific, FADING_SPECIFIC).tolist() if data.spectrum.fades else specific
        specific = per_study("specific", specific, data)
        check_capacity("shared", shared, data)
        check_capacity("specific", max(specific), data)
        prior, specific_prior = (sized(one, len(data.variables)) for one in (self.prior, self.specific_prior))
        return replace(self, shared=shared, specific=specific, prior=prior, specific_prior=specific_prior)

    def program(self, data: Prepared, observed: bool) -> None:
        variables = len(data.variables)
        shared = draw_loadings("shared_loadings", "shared", self.prior, (variables, self.shared))
        specific = draw_specific(self.specific_prior, variables, self.specific) if any(self.specific) else None
        noise_variance = draw_noise(self.noise, data.shape, tied=False)
        observe(data, shared, specific, noise_variance, observed)
