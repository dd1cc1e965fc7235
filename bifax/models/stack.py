"""Stack FA: one factor model for all studies."""

from dataclasses import dataclass, replace
from typing import Any, Self

from bifax.data.prepare import Prepared
from bifax.models.base import Model, check_capacity, draw_loadings, draw_noise, with_room
from bifax.models.likelihood import observe
from bifax.models.priors import MGPS, Prior, sized


@dataclass(frozen=True)
class StackFA(Model):
    """Every study has the covariance Phi Phi' + Psi.

    Args:
        factors: The most factors. By default it is chosen from the data.
        prior: The prior of the loadings.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
    """

    factors: Any = None
    prior: Prior = MGPS()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes("factors", 1)

    def resolve(self, data: Prepared) -> Self:
        factors = self.factors or with_room(len(data.spectrum.pooled.loadings), data)
        check_capacity("factors", factors, data)
        return replace(self, factors=factors, prior=sized(self.prior, len(data.variables)))

    def program(self, data: Prepared, observed: bool) -> None:
        shared = draw_loadings("shared_loadings", "shared", self.prior, (len(data.variables), self.factors))
        noise_variance = draw_noise(self.noise, data.shape, tied=True)
        observe(data, shared, None, noise_variance, observed)
