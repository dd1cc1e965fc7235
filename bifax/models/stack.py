"""Stack FA: one factor model for all studies."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bifax.data.preparation.prepared import Prepared
from bifax.errors import InputError
from bifax.models.base import Model
from bifax.models.gaussian import join_blocks
from bifax.models.observation import as_fitted, observe, observe_loadings
from bifax.models.sites import draw_loadings, draw_noise
from bifax.models.sizes import check_capacity, with_room
from bifax.priors.base import PriorLike, as_prior
from bifax.priors.matching import resolve_prior
from bifax.priors.mgps import MGPS


@dataclass(frozen=True)
class StackFA(Model):
    """Stacked factor analysis: one factor model of all studies.

    Every study has the covariance Phi R Phi' + Psi, where R is the identity unless the factors are `correlated`.

    Args:
        factors: The most factors. By default it is chosen from the data.
        prior: The prior of the loadings.
        correlated: Fit the factors' correlations R, under a uniform prior. This needs a prior whose zeros say which
            factor is which, such as a `Pattern`.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.StackFA(factors=4, prior=bifax.priors.Horseshoe()).prior
        Horseshoe(scale=1.0)
    """

    size_arguments: ClassVar = {"shared": "factors"}

    factors: int | None = None
    prior: PriorLike = MGPS()
    correlated: bool = field(default=False, kw_only=True)

    def _check_correlations(self, variables: int) -> None:
        """Refuse factors that could be mixed at no cost, so that no data can tell their correlation."""
        form = as_prior(self.prior).form("shared", (variables, self.shared_size))
        if not form.zeros or form.scale is None or form.mean is not None or form.sparse or form.unserved:
            raise InputError(
                "correlated=True needs a prior that fixes some loadings at zero, such as priors.Pattern. Otherwise fit "
                "uncorrelated factors, and use bifax.align(idata, rotation='oblimin')."
            )
        free = form.scale > 0
        within = (free[:, :, None] <= free[:, None]).all(0) & ~np.eye(self.shared_size, dtype=bool)
        if within.any():
            names = self.factor_names or [str(k + 1) for k in range(self.shared_size)]
            inner, outer = (names[k] for k in np.argwhere(within)[0])
            raise InputError(
                f"Every variable of factor {inner!r} is also on factor {outer!r}, so no data can tell their "
                "correlation. Leave correlated=True out, as a bifactor model does."
            )

    def resolve(self, data: Prepared) -> Self:
        factors = self.factors or with_room(len(data.spectrum.pooled.loadings), data)
        check_capacity("factors", factors, data)
        resolved = self.changed(factors=factors, prior=resolve_prior(self.prior, data))
        if self.correlated:
            resolved._check_correlations(len(data.variables))
        return resolved

    def program(self, data: Prepared, observed: bool) -> None:
        shared = draw_loadings("shared_loadings", "shared", self.prior, (len(data.variables), self.shared_size))
        noise_variance = draw_noise(self, data, tied=True)
        if not self.correlated or self.shared_size < 2:
            observe(data, shared, None, noise_variance, observed)
            return
        correlations = numpyro.sample("factor_correlation", dist.LKJ(self.shared_size))
        if not observed:
            shared = as_fitted("shared_loadings", shared)
        loadings = join_blocks(len(data.names), shared @ jnp.linalg.cholesky(correlations), None)
        observe_loadings(data, loadings, noise_variance, observed)
