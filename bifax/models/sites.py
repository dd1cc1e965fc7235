"""The sites of loadings and noise, which all programs draw in the same way."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers

from bifax.errors import InputError
from bifax.models.priors import Prior
from bifax.models.sizes import size_mask


def check_prior(prior: Prior, name: str, shape: tuple[int, int]) -> None:
    """Run a loadings prior once, and refuse one that the samplers cannot handle."""
    with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=0):
        try:
            scales = prior(name, shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"The prior failed when called as prior({name!r}, {shape}): {error}") from error
    for site, record in sites.items():
        if record["type"] == "param":
            raise InputError(f"The prior's site {site!r} is a numpyro.param. Make it a numpyro.sample or a constant.")
        if record["type"] == "sample" and not record["is_observed"] and record["fn"].support.is_discrete:
            raise InputError(f"The prior's site {site!r} is discrete. HMC needs every latent site to be continuous.")
        if record["type"] != "plate" and site in ("noise", "noise_variance", "y", f"{name}_loadings"):
            raise InputError(f"The prior's site {site!r} has a name that the model uses. Rename it.")
    if scales is None:
        raise InputError("The prior returned None. It must return the loadings' standard deviations.")
    if np.ndim(scales) > 2 or any(n not in (1, m) for n, m in zip(np.shape(scales)[::-1], shape[::-1], strict=False)):
        raise InputError(f"The prior returned shape {np.shape(scales)}, which does not broadcast to {shape}.")
    if not isinstance(scales, jax.core.Tracer) and not (np.asarray(scales) >= 0).all():
        raise InputError("The prior returned a standard deviation that is negative or NaN.")


def draw_loadings(site: str, name: str, prior: Prior, shape: tuple[int, int]) -> Float[Array, "variable factor"]:
    """One block of loadings: normal, with the standard deviations that the prior gives."""
    scales = jnp.broadcast_to(prior(name, shape), shape)
    return numpyro.sample(site, dist.Normal(0.0, scales).to_event(2))


def draw_specific(prior: Prior, variables: int, sizes: Sequence[int]) -> Float[Array, "study variable factor"]:
    """An independent block of loadings for each study. Study i's sites are scoped as `i/specific_...`."""
    blocks = []
    for s in range(len(sizes)):
        with handlers.scope(prefix=str(s)):
            blocks.append(draw_loadings("specific_block", "specific", prior, (variables, max(sizes))))
    return numpyro.deterministic("specific_loadings", jnp.stack(blocks) * size_mask(sizes)[:, None])


def draw_noise(prior: dist.Distribution, shape: tuple[int, int], tied: bool) -> Float[Array, "study variable"]:
    """Noise variances: one per variable when tied across studies, else one per study and variable."""
    if not tied:
        return numpyro.sample("noise_variance", prior.expand(shape).to_event(2))
    noise = numpyro.sample("noise", prior.expand(shape[1:]).to_event(1))
    return numpyro.deterministic("noise_variance", jnp.broadcast_to(noise, shape))
