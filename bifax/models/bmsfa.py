"""BMSFA: factors shared by all studies, and factors of one study (De Vito and others, 2021)."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Int

from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.models.base import Model
from bifax.models.observation import observe
from bifax.models.sites import draw_loadings, draw_noise, draw_specific
from bifax.models.sizes import Sizes, check_capacity, per_study, rough_shared, with_room
from bifax.priors.base import PriorLike
from bifax.priors.matching import resolve_prior
from bifax.priors.mgps import MGPS


def _first_shared_size(data: Prepared) -> int:
    """The maximum that an open shared block starts at. Each time that it proves too small, the fit starts again."""
    spectrum = data.spectrum
    # Weak factors are not plainly common even where all studies have them, so a typical study's count is a floor.
    typical = with_room(int(np.median(spectrum.counts)), data, spare=0)
    size = max(with_room(rough_shared(data), data), typical)
    if not spectrum.fades:
        return size
    # The shared block takes up what the capped specific blocks cannot.
    largest = with_room(spectrum.counts.max(), data, spare=0)
    return size_rules.fading_shared_bound(max(size, largest))


@dataclass(frozen=True)
class BMSFA(Model):
    """Bayesian multi-study factor analysis: shared factors, and factors that are specific to one study.

    Study s has the covariance Phi Phi' + Lambda_s Lambda_s' + Psi_s.

    Args:
        shared: The most shared factors. By default it is chosen from the data.
        specific: The most factors of one study: one number, or one per study.
        prior: The prior of the shared loadings.
        specific_prior: The prior of each study's own loadings.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.BMSFA(shared=6, specific=[2, 2, 1, 1]).specific
        (2, 2, 1, 1)
    """

    size_arguments: ClassVar = {"shared": "shared", "own": "specific"}

    shared: int | None = None
    specific: Sizes = None
    prior: PriorLike = MGPS()
    specific_prior: PriorLike = MGPS()

    def resolve(self, data: Prepared) -> Self:
        spectrum = data.spectrum
        shared = self.shared
        specific = self.specific
        if shared is None:
            shared = _first_shared_size(data)
        if specific is None:  # with one study nothing tells its own factors from shared ones
            if data.shape[0] > 1:
                own = with_room(spectrum.counts - min(spectrum.common, shared), data, spare=1)
            else:
                own = [0]
            specific = [size_rules.fading_own_bound(size) if spectrum.fades else size for size in own]
        specific = per_study("specific", specific, data)
        check_capacity("shared", shared, data)
        check_capacity("specific", max(specific), data)
        prior, specific_prior = (resolve_prior(one, data) for one in (self.prior, self.specific_prior))
        return self.changed(shared=shared, specific=specific, prior=prior, specific_prior=specific_prior)

    def fitted_to_evidence(self, given: Self, data: Prepared, most_own: Int[np.ndarray, " study"]) -> Self:
        """A study's own factors lie between those that could pass the test and all that are not plainly common.

        It gets the average of the two: with too few they would count as shared, and each idle column is a ridge for the
        chains to cross. It gets one column to spare, but none at all if no factor could pass. The shared block gets
        room for the pooled rows' other factors, with the spare that the error of a count suggests.
        """
        spectrum = data.spectrum
        model = self
        unshared = spectrum.counts - min(spectrum.common, self.shared_size)
        if given.specific is None:
            sizes = with_room((most_own + unshared + 1) // 2, data, spare=1)
            model = model.changed(specific=np.where(most_own > 0, sizes, 0).tolist())
        if given.shared is None:
            rough = max(0, len(spectrum.pooled.loadings) - int(np.minimum(most_own, unshared).sum()))
            model = model.changed(shared=max(self.shared_size, with_room(rough, data, max(2, math.isqrt(rough)))))
        return model

    def program(self, data: Prepared, observed: bool) -> None:
        variables = len(data.variables)
        shared = draw_loadings("shared_loadings", "shared", self.prior, (variables, self.shared_size))
        if any(self.own_sizes):
            specific = draw_specific(self.specific_prior, variables, self.own_sizes)
        else:
            specific = None
        noise_variance = draw_noise(self, data, tied=False)
        observe(data, shared, specific, noise_variance, observed)
