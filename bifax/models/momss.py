"""MOM-SS: sparse shared loadings with batch effects (Avalos-Pacheco, Rossell and Savage, 2022)."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Key

from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.errors import InputError, check_between, check_choice
from bifax.models.base import Model
from bifax.models.gaussian import draw_rows, join_blocks, log_likelihood, remove_means
from bifax.models.records import Covariances, observe_records
from bifax.models.sites import draw_noise
from bifax.models.sizes import check_capacity, with_room
from bifax.numerics.arrays import Tensor


@dataclass(frozen=True)
class MOMSS(Model):
    """Factor regression with a moment spike-and-slab prior: the studies differ in their means and noise.

    y = alpha_s + beta x + Phi f + noise_s, with a spike-and-slab prior on each loading.

    Args:
        factors: The most factors. By default it is chosen from the data.
        slab: "moment" is the non-local slab, (phi^2 / slab_scale) Normal(phi; 0, slab_scale). "normal"
            and "laplace" are local slabs with the same variance, 3 * slab_scale.
        spike_variance: The variance of the normal spike. The paper's 0.026 swallows real loadings once
            the variables are standardised.
        slab_scale: See `slab`. The paper's 0.28 inflates the loadings of standardised variables.
        effect_variance: The prior variance of each standardised intercept and covariate effect.
        noise_prior: The prior of each noise variance. By default InverseGamma(0.5, 0.5).
        likelihood: `Gaussian` or `StudentT`, from `bifax.likelihoods`.

    Example:
        >>> bifax.MOMSS(factors=6, slab="normal").slab
        'normal'
    """

    fits_means: ClassVar[bool] = True
    size_arguments: ClassVar = {"shared": "factors"}

    factors: int | None = None
    slab: Literal["moment", "normal", "laplace"] = "moment"
    spike_variance: float = 0.005
    slab_scale: float = 0.1
    effect_variance: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("slab", self.slab, ("moment", "normal", "laplace"))
        for name in ("spike_variance", "slab_scale", "effect_variance"):
            check_between(name, getattr(self, name))

    def default_noise(self) -> dist.Distribution:
        return dist.InverseGamma(0.5, 0.5)

    def resolve(self, data: Prepared) -> Self:
        if data.records and data.records.latent.size:
            raise InputError(
                "MOMSS takes only the likelihoods Gaussian and StudentT. StackFA with priors.SpikeSlab takes all."
            )
        if (
            data.records
            and data.records.weighted
            and (np.isnan(data.records.values) & (data.stats.measured > 0)[data.records.labels]).any()
        ):
            raise InputError("MOMSS takes weights only for complete rows. StackFA with priors.SpikeSlab takes any.")
        factors = self.factors or size_rules.momss_bound(with_room(len(data.spectrum.pooled.loadings), data))
        check_capacity("factors", factors, data)
        return self.changed(factors=factors)

    def program(self, data: Prepared, observed: bool) -> None:
        studies, variables = data.shape
        covariates = len(data.effects)
        logits = numpyro.sample("inclusion_logit", self.inclusion_prior().to_event(1))
        shared = numpyro.sample(
            "shared_loadings", SpikeAndSlab(self, logits).expand((variables, self.shared_size)).to_event(2)
        )
        noise_variance = draw_noise(self, data, tied=False)
        coefficient = dist.Normal(0.0, np.sqrt(self.effect_variance))
        intercepts = numpyro.sample("intercepts", coefficient.expand(data.shape).to_event(2))
        effects = jnp.zeros((0, variables))
        if covariates:
            effects = numpyro.sample("covariate_effects", coefficient.expand((covariates, variables)).to_event(2))

        loadings = join_blocks(studies, shared, None)
        if data.records:
            density = observe_records(data, Covariances(loadings, noise_variance), observed, (intercepts, effects))
            numpyro.factor("y", density)
            return
        if observed:
            numpyro.factor("y", log_likelihood(remove_means(data.stats, intercepts, effects), loadings, noise_variance))
            return
        for s, name in enumerate(data.names):  # new rows have their study's average covariates
            centred = draw_rows(f"centred_{name}", int(data.sizes[s]), loadings[s], noise_variance[s])
            numpyro.deterministic(f"y_{name}", intercepts[s] + centred)

    def inclusion_prior(self) -> dist.Distribution:
        """zeta_k ~ Beta(1 / k, 1), on the logit scale, where the mode is never at 0 or 1."""
        return LogitBeta(1 / np.arange(1, self.shared_size + 1))

    def components(self, loadings: Float[Tensor, "*shape"], logits: Float[Tensor, "#*shape"]) -> tuple[Array, Array]:
        """log((1 - zeta) spike(phi)) and log(zeta slab(phi))."""

        def normal(variance: float) -> Array:
            return -0.5 * (loadings**2 / variance + float(np.log(2 * np.pi * variance)))

        if self.slab == "moment":
            slab = normal(self.slab_scale) + jnp.log(loadings**2 / self.slab_scale + 1e-30)
        elif self.slab == "normal":
            slab = normal(3 * self.slab_scale)
        else:
            slab = -jnp.abs(loadings) / self.laplace_scale - float(np.log(2 * self.laplace_scale))
        return jax.nn.log_sigmoid(-logits) + normal(self.spike_variance), jax.nn.log_sigmoid(logits) + slab

    def inclusion_probability(self, loadings: Float[Tensor, "*shape"], logits: Float[Tensor, "#*shape"]) -> Array:
        """The probability that each loading came from the slab."""
        spike, slab = self.components(loadings, logits)
        return jax.nn.sigmoid(slab - spike)

    @property
    def laplace_scale(self) -> float:
        """The scale of the Laplace slab."""
        return (1.5 * self.slab_scale) ** 0.5


class LogitBeta(dist.Distribution):
    """The logit of a Beta(a, 1) variable."""

    support = dist.constraints.real
    pytree_data_fields = ("a",)

    def __init__(self, a: Float[Tensor, " factor"]) -> None:
        self.a = a
        super().__init__(batch_shape=jnp.shape(a))

    def sample(self, key: Key[Array, ""], sample_shape: tuple[int, ...] = ()) -> Array:
        log_zeta = -jax.random.exponential(key, sample_shape + self.batch_shape) / self.a
        return log_zeta - jnp.log(-jnp.expm1(log_zeta))

    def log_prob(self, value: Array) -> Array:
        return jnp.log(self.a) + self.a * jax.nn.log_sigmoid(value) + jax.nn.log_sigmoid(-value)


class SpikeAndSlab(dist.Distribution):
    """A loading of MOM-SS, with its indicator summed out."""

    support = dist.constraints.real
    pytree_data_fields = ("logits",)
    pytree_aux_fields = ("model",)

    def __init__(self, model: MOMSS, logits: Float[Array, " factor"]) -> None:
        self.model = model
        self.logits = logits
        super().__init__(batch_shape=jnp.shape(logits))

    def sample(self, key: Key[Array, ""], sample_shape: tuple[int, ...] = ()) -> Array:
        model = self.model
        shape = sample_shape + self.batch_shape
        choice_key, normal_key, laplace_key = jax.random.split(key, 3)
        normals = jax.random.normal(normal_key, (3, *shape))
        slab = {
            # The size of a moment draw is a chi variable with three degrees of freedom.
            "moment": jnp.sign(normals[0]) * jnp.sqrt(model.slab_scale * (normals**2).sum(0)),
            "normal": normals[0] * (3 * model.slab_scale) ** 0.5,
            "laplace": jax.random.laplace(laplace_key, shape) * model.laplace_scale,
        }[model.slab]
        included = jax.random.bernoulli(choice_key, jax.nn.sigmoid(self.logits), shape)
        return jnp.where(included, slab, normals[0] * model.spike_variance**0.5)

    def log_prob(self, value: Array) -> Array:
        return jnp.logaddexp(*self.model.components(value, self.logits))
