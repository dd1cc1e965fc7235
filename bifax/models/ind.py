"""Ind FA: a separate factor model for each study."""

from dataclasses import dataclass, replace
from typing import Any, Self

from bifax.data.prepare import Prepared
from bifax.models.base import (
    Model,
    check_capacity,
    draw_noise,
    draw_specific,
    per_study,
    require_all_variables,
    with_room,
)
from bifax.models.likelihood import observe
from bifax.models.priors import MGPS, Prior, sized


@dataclass(frozen=True)
class IndFA(Model):
    """Study s has the covariance Lambda_s Lambda_s' + Psi_s.

    Args:
        factors: The most factors: one number, or one per study. By default it is chosen from the data.
        prior: The prior of each study's loadings.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
    """

    factors: Any = None
    prior: Prior = MGPS()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes("factors", 1, per_study=True)

    def resolve(self, data: Prepared) -> Self:
        require_all_variables(self, data, "no study borrows from another")
        factors = with_room(data.spectrum.counts, data) if self.factors is None else self.factors
        factors = per_study("factors", factors, data)
        check_capacity("factors", max(factors), data)
        return replace(self, factors=factors, prior=sized(self.prior, len(data.variables), rate=0.3))

    def program(self, data: Prepared, observed: bool) -> None:
        specific = draw_specific(self.prior, len(data.variables), self.factors)
        noise_variance = draw_noise(self.noise, data.shape, tied=False)
        observe(data, None, specific, noise_variance, observed)
