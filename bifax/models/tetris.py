"""Tetris: each factor belongs to any subset of the studies (Grabski, De Vito, Trippa and Parmigiani, 2023)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bifax.data.prepare import Prepared
from bifax.errors import InputError, check_between, listing
from bifax.models.base import Model, capacity, draw_loadings, draw_noise
from bifax.models.bmsfa import rough_shared
from bifax.models.likelihood import observe
from bifax.models.priors import MGPS, Prior, sized


class KnownSharing(tuple):
    """A sharing matrix as rows of booleans, with the rows' study names if it came with any."""

    studies: tuple[str, ...] | None = None


def _known_sharing(sharing: Any) -> KnownSharing:
    try:
        matrix = np.asarray(sharing, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or not np.isin(matrix, (0, 1)).all():
        raise InputError("sharing must be a study x factor matrix of zeros and ones.")
    if not matrix.any(0).all():
        raise InputError(f"Column {np.argmin(matrix.any(0)) + 1} of sharing belongs to no study. Remove it.")
    known = KnownSharing(map(tuple, matrix.astype(bool).tolist()))
    if isinstance(sharing, pd.DataFrame) and not isinstance(sharing.index, pd.RangeIndex):
        known.studies = tuple(map(str, sharing.index))
    return known


@dataclass(frozen=True)
class Tetris(Model):
    """Study s has the covariance Phi diag(T_s) Phi' + Psi_s, with an Indian buffet process on T.

    Args:
        factors: The columns of T in all. By default it is chosen from the data.
        sharing: A known study x factor matrix T. Only the loadings and the noise are then sampled.
        prior: The prior of Phi.
        alpha: The IBP's mass: how many factors a study expects. By default 1.25 per study.
        beta: The IBP's concentration. Larger values make factors less shared.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
    """

    factors: Any = None
    sharing: Any = None
    prior: Prior = MGPS()
    alpha: Any = None
    beta: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_sizes("factors", 1)
        check_between("beta", self.beta)
        if self.alpha is not None:
            check_between("alpha", self.alpha)
        if self.sharing is None:
            return
        if not isinstance(self.sharing, KnownSharing):
            object.__setattr__(self, "sharing", _known_sharing(self.sharing))
        if self.factors not in (None, len(self.sharing[0])):
            raise InputError(f"factors={self.factors}, but sharing has {len(self.sharing[0])} columns.")
        if self.alpha is not None or self.beta != 1:
            raise InputError("alpha and beta are the prior of the sharing matrix, so they do not go with sharing=.")

    def resolve(self, data: Prepared) -> Self:
        studies, prior = len(data.names), sized(self.prior, len(data.variables))
        if self.sharing is not None:
            if len(self.sharing) != studies or set(self.sharing.studies or data.names) != set(data.names):
                rows = listing(self.sharing.studies) if self.sharing.studies else len(self.sharing)
                raise InputError(f"sharing needs a row for each of {listing(data.names)}, but has {rows}.")
            order = [(self.sharing.studies or data.names).index(name) for name in data.names]
            return replace(self, factors=len(self.sharing[0]), sharing=np.array(self.sharing)[order], prior=prior)
        most = studies * capacity(data)
        rough = rough_shared(data) + int((data.spectrum.counts - data.spectrum.common).sum())
        factors = self.factors or min(most, rough + max(3, rough // 4))
        if factors > most:
            raise InputError(f"factors={factors} is more than the data can hold: at most {most}.")
        return replace(self, factors=factors, alpha=self.alpha or 1.25 * studies, prior=prior)

    @property
    def column_prior(self) -> tuple[float, float]:
        """The finite form of the IBP: each column's probability is Beta(alpha beta / K, beta)."""
        return self.alpha * self.beta / self.factors, self.beta

    def program(self, data: Prepared, observed: bool) -> None:
        studies, variables = data.shape
        if self.sharing is None:
            probability = numpyro.sample(
                "probability", dist.Beta(*self.column_prior).expand((self.factors,)).to_event(1)
            )
            sharing = numpyro.sample("sharing", dist.Bernoulli(probability).expand((studies, self.factors)).to_event(2))
        else:
            sharing = np.array(self.sharing)
        loadings = draw_loadings("loadings", "shared", self.prior, (variables, self.factors))
        common = sharing.all(0)
        shared = numpyro.deterministic("shared_loadings", loadings * common)
        specific = numpyro.deterministic("specific_loadings", loadings * (sharing * ~common)[:, None])
        noise_variance = draw_noise(self.noise, data.shape, tied=False)
        observe(data, shared, specific, noise_variance, observed)
