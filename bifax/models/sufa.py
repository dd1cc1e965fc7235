"""SUFA: each study's own factors lie in the space of the shared ones (Chandra, Dunson and Xu, 2025)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import numpyro
import numpyro.distributions as dist

from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.statistics import filled_rows
from bifax.errors import InputError, check_between
from bifax.models.base import Model
from bifax.models.observation import observe
from bifax.models.sites import draw_loadings, draw_noise
from bifax.models.sizes import Bounded, Kept, Sizes, capacity, check_capacity, per_study, size_mask, with_room
from bifax.numerics.principal_axes import principal_axes
from bifax.priors.base import PriorLike
from bifax.priors.dirichlet_laplace import DirichletLaplace
from bifax.priors.matching import resolve_prior


def singular_value_rule(data: Prepared, share: float = 0.95) -> int:
    """The fewest leading axes that hold 95% of the variance of a generous number of them.

    The paper prunes a given maximum in this way. Ours is six more than the factors that the pooled rows show.
    """
    most = with_room(len(data.spectrum.pooled.loadings), data, spare=6)
    values, _ = principal_axes(np.vstack(filled_rows(data.stats)), most)
    return int(np.searchsorted(np.cumsum(values), share * values.sum())) + 1


@dataclass(frozen=True)
class SUFA(Model):
    """Subspace factor analysis: each study's own factors are mixtures of the shared ones.

    Study s has the covariance Phi (I + A_s A_s') Phi' + Psi.

    Args:
        shared: The most shared factors, K. By default, the paper's 95% singular value rule.
        specific: The most columns of A_s: one number, or one per study. By default K // studies.
            They may add up to K at most.
        prior: The prior of Phi.
        subspace_scale: The prior standard deviation of each entry of A_s. By default 1. Between 100 and 200 variables
            it falls to 1 / sqrt(specific), at which a study's own factors are expected to vary as much as the shared.
        noise_prior: The prior of each noise variance. By default log-normal with mean 1 and variance 7.
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.SUFA(shared=8, specific=2).shared
        8
    """

    size_arguments: ClassVar = {"shared": "shared", "own": "specific"}

    shared: int | None = None
    specific: Sizes = None
    prior: PriorLike = DirichletLaplace()
    subspace_scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subspace_scale is not None:
            check_between("subspace_scale", self.subspace_scale)

    def default_noise(self) -> dist.Distribution:
        return dist.LogNormal(-np.log(8) / 2, np.sqrt(np.log(8)))

    def resolve(self, data: Prepared) -> Self:
        studies = len(data.names)
        specific = None if self.specific is None else per_study("specific", self.specific, data)
        shared = self.shared or max(singular_value_rule(data), sum(specific or ()))
        specific = specific or (shared // studies if studies > 1 else 0,) * studies
        if sum(specific) > shared:
            raise InputError(
                "SUFA is identifiable only if the specific sizes add up to at most the shared size "
                f"(sum of J_s <= K), but they add up to {sum(specific)} and shared={shared}."
            )
        check_capacity("shared", shared, data)
        prior = resolve_prior(self.prior, data)
        scale = self.subspace_scale or size_rules.subspace_scale(len(data.variables), max(specific))
        return self.changed(shared=shared, specific=specific, prior=prior, subspace_scale=scale)

    @property
    def own_span(self) -> int:
        return self.shared_size

    def feasible(self, given: Self, sizes: dict[Bounded, np.ndarray], data: Prepared) -> dict[Bounded, np.ndarray]:
        """SUFA is identifiable only while the own sizes add up to at most the shared size."""
        shared = sizes["shared"]
        own = sizes["own"].copy()
        if given.shared is None:
            shared = np.clip(own.sum(), shared, capacity(data))
        while own.sum() > shared:
            own[np.argmax(own - self.own_sizes)] -= 1
        return {"shared": shared, "own": own}

    def keeping(self, kept: Kept) -> Self:
        return super().keeping(kept._replace(shared=max(kept.shared, sum(kept.own.values()))))

    def program(self, data: Prepared, observed: bool) -> None:
        shared = draw_loadings("shared_loadings", "shared", self.prior, (len(data.variables), self.shared_size))
        specific = None
        if any(self.own_sizes):
            shape = (len(data.names), self.shared_size, max(self.own_sizes))
            subspaces = numpyro.sample("subspaces", dist.Normal(0.0, self.subspace_scale).expand(shape).to_event(3))
            own = subspaces * size_mask(self.own_sizes)[:, None]
            specific = numpyro.deterministic("specific_loadings", shared @ own)
        noise_variance = draw_noise(self, data, tied=True)
        observe(data, shared, specific, noise_variance, observed)
