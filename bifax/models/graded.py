"""GradedFA: one set of factors, each with its own strength in each study."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from bifax.data.preparation.prepared import Prepared
from bifax.models.base import Model
from bifax.models.observation import observe_loadings
from bifax.models.sites import draw_loadings, draw_noise
from bifax.models.sizes import Kept, check_capacity, with_room
from bifax.numerics.arrays import Tensor
from bifax.priors.base import PriorLike
from bifax.priors.matching import resolve_prior
from bifax.priors.mgps import MGPS
from bifax.programs.handlers import substituted_value


def normalise_strengths(
    loadings: Float[Tensor, "*draw variable factor"], deviations: Float[Tensor, "*draw study factor"]
) -> dict[str, Tensor]:
    """Only the ratios of a factor's strengths are identified, so the output gives them a mean of 1."""
    mean = (deviations**2).mean(-2, keepdims=True)
    return {"shared_loadings": loadings * mean**0.5, "strengths": deviations**2 / mean}


@dataclass(frozen=True)
class GradedFA(Model):
    """Graded factor analysis: each factor has its own strength in each study.

    Study s has the covariance Phi diag(v_s) Phi' + Psi_s, where v_sk is the strength of factor k in that study.

    Each strength is the square of a standard normal, so that it can be close to zero.

    Args:
        factors: The most factors. By default it is chosen from the data.
        prior: The prior of the loadings.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.GradedFA(factors=8, likelihood=bifax.likelihoods.StudentT()).factors
        8
    """

    size_arguments: ClassVar = {"shared": "factors"}

    factors: int | None = None
    prior: PriorLike = MGPS()

    def resolve(self, data: Prepared) -> Self:
        rough = len(data.spectrum.pooled.loadings)  # it misses factors that only a small study has
        factors = self.factors or with_room(rough, data, spare=2 + math.isqrt(rough))
        check_capacity("factors", factors, data)
        return self.changed(factors=factors, prior=resolve_prior(self.prior, data))

    def keeping(self, kept: Kept) -> Self:
        if self.fixed_sizes:
            return self
        return self.changed(factors=kept.sharing.shape[1])

    def program(self, data: Prepared, observed: bool) -> None:
        studies, variables = data.shape
        unscaled = draw_loadings("unscaled_loadings", "shared", self.prior, (variables, self.shared_size))
        deviations = numpyro.sample("deviations", dist.Normal().expand((studies, self.shared_size)).to_event(2))
        noise_variance = draw_noise(self, data, tied=False)
        for name, value in normalise_strengths(unscaled, deviations).items():
            numpyro.deterministic(name, value)
        loadings = deviations[..., None] * unscaled.T
        fitted = [
            None if observed else substituted_value(name)
            for name in ("drawn_strengths", "drawn_axes", "shared_loadings")
        ]
        if all(value is not None for value in fitted):  # a fit stores no unscaled loadings
            strengths, axes, shared = map(jnp.asarray, fitted)
            loadings = jnp.sqrt(strengths)[..., None] * (axes @ shared.T)
        observe_loadings(data, loadings, noise_variance, observed)
