"""PFA: each study is a linear perturbation of one factor model (Roy, Lavine, Herring and Dunson, 2021)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.statistics import Statistics, total_dof
from bifax.errors import InputError, check_between, listing
from bifax.models.base import Model, require_all_variables
from bifax.models.gaussian import draw_rows, flat_site, free_means, join_blocks, log_likelihood
from bifax.models.records import Covariances, observe_records
from bifax.models.sites import draw_loadings, draw_noise
from bifax.models.sizes import check_capacity, rough_shared, with_room
from bifax.priors.base import PriorLike
from bifax.priors.matching import match_prior
from bifax.priors.mgps import MGPS
from bifax.programs.handlers import substituted_value

#: A sweep costs P^3 time and P^2 memory per study.
MOST_VARIABLES = 2000
#: Shape and rate of the inverse gamma priors.
ALPHA_PRIOR = (0.1, 0.1)
FACTOR_VARIANCE_PRIOR = (10.0, 0.1)


@dataclass(frozen=True)
class PFA(Model):
    """Perturbed factor analysis: each study is a distorted copy of a reference study.

    Q_s y = Phi f + noise, so study s has the covariance Q_s^-1 (Phi V Phi' + Psi) Q_s^-T.

    Args:
        factors: The most factors. By default it is chosen from the data.
        reference: The name of the study with Q = I. By default the first.
        alpha: The variance of each entry of Q_s - I. By default it is sampled.
        prior: The prior of Phi.
        noise_prior: The prior of each noise variance. By default InverseGamma(0.1, 0.1).
        likelihood: One of `bifax.likelihoods`, or a dict of them by variable. By default the Gaussian.

    Example:
        >>> bifax.PFA(factors=4, reference="study2").reference
        'study2'
    """

    size_arguments: ClassVar = {"shared": "factors"}

    factors: int | None = None
    reference: str | int | None = None
    alpha: float | None = None
    prior: PriorLike = MGPS()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            check_between("alpha", self.alpha)

    def default_noise(self) -> dist.Distribution:
        return dist.InverseGamma(0.1, 0.1)

    def needs_common_units(self, data: Prepared) -> bool:
        """Q_s learns to shrink a study only along its own rows. With too few to span the variables, new rows escape."""
        return bool(data.sizes.min() <= len(data.variables))

    def resolve(self, data: Prepared) -> Self:
        if len(data.variables) > MOST_VARIABLES:
            raise InputError(
                f"PFA has a variables x variables matrix per study, so it takes at most {MOST_VARIABLES} variables, "
                f"not {len(data.variables)}. BMSFA, SUFA, Tetris, MOMSS, StackFA, IndFA and GradedFA scale further."
            )
        require_all_variables(self, data, "its perturbations mix all variables")
        reference = data.names[0] if self.reference is None else str(self.reference)
        if reference not in data.names:
            raise InputError(f"The reference {reference!r} is not a study. Studies: {listing(data.names)}.")
        rough = max(rough_shared(data), int(np.median(data.spectrum.counts)))
        if data.spectrum.fades:  # a tight bound would then grow, and spare columns cost far less than another run
            rough = max(rough, len(data.spectrum.pooled.loadings))
        factors = self.factors or with_room(rough, data)
        check_capacity("factors", factors, data)
        unit = (FACTOR_VARIANCE_PRIOR[1] / FACTOR_VARIANCE_PRIOR[0]) ** 0.5  # a table is of Phi V^1/2, as in the output
        return self.changed(factors=factors, reference=reference, prior=match_prior(self.prior, data, unit))

    def program(self, data: Prepared, observed: bool) -> None:
        if not observed and substituted_value("covariance_entries") is not None:
            raise InputError("A PFA fit stores few of its perturbations, so use bifax.add_predictive for its rows.")
        studies, variables = data.shape
        unscaled = draw_loadings("unscaled_loadings", "shared", self.prior, (variables, self.shared_size))
        variances = dist.InverseGamma(*FACTOR_VARIANCE_PRIOR).expand((self.shared_size,)).to_event(1)
        shared = unscaled * jnp.sqrt(numpyro.sample("factor_variance", variances))
        loadings = join_blocks(studies, numpyro.deterministic("shared_loadings", shared), None)
        noise_variance = draw_noise(self, data, tied=True)

        perturbations = jnp.eye(variables)[None]
        if studies > 1:
            alpha = self.alpha or numpyro.sample("alpha", dist.InverseGamma(*ALPHA_PRIOR))
            entries = dist.Normal(jnp.eye(variables), jnp.sqrt(alpha)).expand((studies - 1, variables, variables))
            others = numpyro.sample("perturbations", entries.to_event(3))
            perturbations = jnp.insert(others, data.names.index(str(self.reference)), jnp.eye(variables), 0)

        if data.records:
            density = observe_records(data, Covariances(loadings, noise_variance, perturbations), observed)
            numpyro.factor("y", density)
            return
        if observed:
            stats = perturb(_complete(free_means(data.stats)), perturbations)
            rows = stats.dof if stats.loose is None else total_dof(stats) + 1
            jacobian = rows @ jax.lax.map(jnp.linalg.slogdet, perturbations)[1]  # not batched: see linalg.py
            numpyro.factor("y", log_likelihood(stats, loadings, noise_variance) + jacobian)
            return
        for s, name in enumerate(data.names):
            plain = draw_rows(f"unperturbed_{name}", int(data.sizes[s]), loadings[s], noise_variance[s])
            numpyro.deterministic(f"y_{name}", jnp.linalg.solve(perturbations[s], plain.T).T)


def _complete(stats: Statistics) -> Statistics:
    """Make the missing values latent: Q_s mixes the variables, so they cannot simply be left out."""
    if stats.loose is None:
        return stats
    gaps = np.nonzero(stats.loose.missing)
    values = jnp.asarray(stats.loose.values).at[gaps].set(flat_site("missing_values", gaps[0].shape))
    return stats._replace(loose=stats.loose._replace(values=values, missing=np.zeros_like(stats.loose.missing)))


def perturb(stats: Statistics, perturbations: Float[Array, "study variable variable"]) -> Statistics:
    """The statistics of the rows Q_s y."""
    root = stats.root @ perturbations.mT
    loose = stats.loose and stats.loose._replace(values=stats.loose.values @ perturbations.mT)
    return stats._replace(root=root, squares=(root**2).sum(1), loose=loose)
