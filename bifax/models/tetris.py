"""Tetris: each factor belongs to any subset of the studies (Grabski, De Vito, Trippa and Parmigiani, 2023)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from bifax.data.preparation.prepared import Prepared
from bifax.errors import InputError, check_between, listing
from bifax.models.base import Model
from bifax.models.observation import observe
from bifax.models.sites import draw_loadings, draw_noise
from bifax.models.sizes import Kept, capacity, rough_shared
from bifax.priors.base import PriorLike
from bifax.priors.matching import resolve_prior
from bifax.priors.mgps import MGPS
from bifax.programs.handlers import substituted_value


class KnownSharing(tuple):
    """A sharing matrix as rows of booleans, with the rows' study names if it came with any."""

    studies: tuple[str, ...] | None = None


def _known_sharing(sharing: object) -> KnownSharing:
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
    """Combinatorial multi-study factor analysis: a factor may belong to any subset of the studies.

    Study s has the covariance Phi diag(T_s) Phi' + Psi_s, with an Indian buffet process on T.

    Args:
        factors: The columns of T in all. By default it is chosen from the data.
        sharing: A known study x factor matrix T. Only the loadings and the noise are then sampled.
        prior: The prior of Phi.
        alpha: The IBP's mass: how many factors a study expects. By default 1.25 per study.
        beta: The IBP's concentration. Larger values make factors less shared.
        noise_prior: The prior of each noise variance. By default InverseGamma(1, 0.3).
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.Tetris(factors=10).factors
        10
    """

    size_arguments: ClassVar = {"any": "factors"}

    factors: int | None = None
    sharing: ArrayLike | pd.DataFrame | None = None
    prior: PriorLike = MGPS()
    alpha: float | None = None
    beta: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("beta", self.beta)
        if self.alpha is not None:
            check_between("alpha", self.alpha)
        if self.sharing is None:
            return
        if isinstance(self.sharing, KnownSharing):
            known = self.sharing
        else:
            known = _known_sharing(self.sharing)
        object.__setattr__(self, "sharing", known)
        if self.factors not in (None, len(known[0])):
            raise InputError(f"factors={self.factors}, but sharing has {len(known[0])} columns.")
        if self.alpha is not None or self.beta != 1:
            raise InputError("alpha and beta are the prior of the sharing matrix, so they do not go with sharing=.")

    def resolve(self, data: Prepared) -> Self:
        studies = len(data.names)
        prior = resolve_prior(self.prior, data)
        known = self.sharing
        if isinstance(known, KnownSharing):
            if len(known) != studies or set(known.studies or data.names) != set(data.names):
                rows = listing(known.studies) if known.studies else len(known)
                raise InputError(f"sharing needs a row for each of {listing(data.names)}, but has {rows}.")
            order = [(known.studies or data.names).index(name) for name in data.names]
            return self.changed(factors=len(known[0]), sharing=np.array(known)[order], prior=prior)
        most = studies * capacity(data)
        rough = rough_shared(data) + int((data.spectrum.counts - data.spectrum.common).sum())
        factors = self.factors or min(most, rough + max(3, rough // 4))
        if factors > most:
            raise InputError(f"factors={factors} is more than the data can hold: at most {most}.")
        return self.changed(factors=factors, alpha=self.alpha or 1.25 * studies, prior=prior)

    def fitted_to_evidence(self, given: Self, data: Prepared, most_own: Int[np.ndarray, " study"]) -> Self:
        """`resolve` adds up the studies' factors, which for many small studies counts each shared one many times."""
        if given.factors is not None or given.sharing is not None:
            return self
        ample = 2 * (len(data.spectrum.pooled.loadings) + int(most_own.sum()) + 1)
        return self.changed(factors=min(self.shared_size, ample))

    def with_sharing(self, sharing: ArrayLike | pd.DataFrame) -> Self:
        """The model with this sharing matrix in place of the prior on it."""
        return self.changed(factors=None, sharing=sharing, alpha=None, beta=1.0)

    def keeping(self, kept: Kept) -> Self:
        return self if self.fixed_sizes else self.with_sharing(kept.sharing)  # `kept` is not in the order of a table

    @property
    def column_prior(self) -> tuple[float, float]:
        """The finite form of the IBP: each column's probability is Beta(alpha beta / K, beta)."""
        assert self.alpha is not None
        return self.alpha * self.beta / self.shared_size, self.beta

    def program(self, data: Prepared, observed: bool) -> None:
        studies, variables = data.shape
        if self.sharing is None:
            probability = numpyro.sample(
                "probability", dist.Beta(*self.column_prior).expand((self.shared_size,)).to_event(1)
            )
            sharing = numpyro.sample(
                "sharing", dist.Bernoulli(probability).expand((studies, self.shared_size)).to_event(2)
            )
        else:
            sharing = np.array(self.sharing)
        loadings = draw_loadings("loadings", "shared", self.prior, (variables, self.shared_size))
        common = sharing.all(0)
        shared = numpyro.deterministic("shared_loadings", loadings * common)
        specific = numpyro.deterministic("specific_loadings", loadings * (sharing * ~common)[:, None])
        noise_variance = draw_noise(self, data, tied=False)
        if not observed and any(substituted_value(f"{kind}_loadings") is not None for kind in ("shared", "specific")):
            # A fit may lack one.
            shared = substituted_value("shared_loadings")
            specific = substituted_value("specific_loadings")
        observe(data, shared, specific, noise_variance, observed)
