"""Ind FA: a separate factor model for each study."""

from dataclasses import dataclass
from typing import ClassVar, Self

from bifax.data.preparation.prepared import Prepared
from bifax.models.base import Model, require_all_variables
from bifax.models.observation import observe
from bifax.models.sites import draw_noise, draw_specific
from bifax.models.sizes import Sizes, check_capacity, per_study, with_room
from bifax.priors.base import PriorLike
from bifax.priors.matching import resolve_prior
from bifax.priors.mgps import MGPS


@dataclass(frozen=True)
class IndFA(Model):
    """Individual factor analysis: a separate factor model of each study.

    Study s has the covariance Lambda_s Lambda_s' + Psi_s.

    Args:
        factors: The most factors: one number, or one per study. By default it is chosen from the data.
        prior: The prior of each study's loadings.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.IndFA(factors=5).factors
        5
    """

    size_arguments: ClassVar = {"own": "factors"}

    factors: Sizes = None
    prior: PriorLike = MGPS()

    def resolve(self, data: Prepared) -> Self:
        require_all_variables(self, data, "no study borrows from another")
        if self.factors is None:
            wanted = with_room(data.spectrum.counts, data)
        else:
            wanted = self.factors
        factors = per_study("factors", wanted, data)
        check_capacity("factors", max(factors), data)
        return self.changed(factors=factors, prior=resolve_prior(self.prior, data, usual_rate=0.3))

    def program(self, data: Prepared, observed: bool) -> None:
        specific = draw_specific(self.prior, len(data.variables), self.own_sizes)
        noise_variance = draw_noise(self, data, tied=False)
        observe(data, None, specific, noise_variance, observed)
