"""What all models share: their life cycle, their size arguments, and the sites of loadings and noise."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro import handlers

from bifax.data.prepare import Prepared, prepare_for_program
from bifax.data.sources import by_study
from bifax.data.studies import Studies
from bifax.errors import InputError, check_count, listing, plural
from bifax.models.priors import Prior

#: One number for all studies, a list in the order of the studies, or a mapping from their names.
Sizes: TypeAlias = int | Sequence[int] | Mapping[Any, int] | None


class NamedSizes(dict):
    """Sizes by study name, hashable so that the model holding them is."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


@dataclass(frozen=True)
class Model:
    """An immutable description of a model, which is also its NumPyro program.

    A subclass writes `program`, and `resolve` to turn its size arguments into numbers.
    """

    #: Whether the program has its own covariate effects. Otherwise they are regressed out first.
    fits_means: ClassVar[bool] = False

    noise_prior: Any = field(default=None, kw_only=True)

    def __call__(self, data: Studies | Prepared, observed: bool = True) -> None:
        """Run the program on standardised data. `observed=False` draws new rows, as `y_<study>`."""
        prepared = prepare_for_program(data, regress=not self.fits_means)
        self.resolve(prepared).program(prepared, observed)

    def resolve(self, data: Prepared) -> Self:
        """Check the model against the data, and fill in the sizes that were left open."""
        raise NotImplementedError

    def program(self, data: Prepared, observed: bool) -> None:
        """The generative program of a resolved model."""
        raise NotImplementedError

    def default_noise(self) -> dist.Distribution:
        """The prior of each noise variance when `noise_prior` is None."""
        return dist.InverseGamma(1.0, 0.3)

    @property
    def noise(self) -> dist.Distribution:
        """The prior of each noise variance."""
        return self.default_noise() if self.noise_prior is None else self.noise_prior

    def __post_init__(self) -> None:
        for name in ("prior", "specific_prior"):
            prior = getattr(self, name, None)
            if isinstance(prior, type):
                raise InputError(f"{name} must be an instance: write {prior.__name__}().")
            if prior is not None and (isinstance(prior, dist.Distribution) or not callable(prior)):
                raise InputError(
                    f"{name} must come from bifax.priors, or be a function (name, shape) that returns "
                    f"standard deviations, not {type(prior).__name__}."
                )
        if self.noise_prior is not None:
            _check_noise_prior(self.noise_prior)

    def _check_sizes(self, name: str, least: int, per_study: bool = False) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if not per_study or isinstance(value, numbers.Number | str):
            value = check_count(name, value, least)
        elif isinstance(value, Mapping):
            value = NamedSizes({key: check_count(name, size, least) for key, size in value.items()})
        else:
            value = tuple(check_count(name, size, least) for size in value)
        object.__setattr__(self, name, value)


def _check_noise_prior(prior: Any) -> None:
    if not isinstance(prior, dist.Distribution):
        raise InputError(f"noise_prior must be a NumPyro distribution, not {type(prior).__name__}.")
    lowest = getattr(prior.support, "lower_bound", -1.0)
    if prior.support.is_discrete or np.any(np.asarray(lowest) < 0):
        raise InputError(f"noise_prior must be continuous on the positive numbers; {type(prior).__name__} is not.")
    if prior.shape():
        raise InputError(f"noise_prior must be the prior of one variance, but its shape is {prior.shape()}.")


def per_study(name: str, sizes: Sizes, data: Prepared) -> tuple[int, ...]:
    """Spell out a size argument, with one number per study."""
    if isinstance(sizes, int):
        return (sizes,) * len(data.names)
    if isinstance(sizes, tuple) and len(sizes) != len(data.names):
        raise InputError(f"{name} has {len(sizes)} numbers, but there are {len(data.names)} studies.")
    named = by_study(sizes, name, data.names)
    return tuple(named[study] for study in data.names)


def capacity(data: Prepared) -> int:
    """The most factors that one block can hold."""
    return int(min(len(data.variables), (data.sizes - 1).sum()))


def with_room(count: Any, data: Prepared, spare: int = 2) -> Any:
    """A default bound: a rough count, and room to find that it was too low."""
    return np.minimum(count + spare, max(1, capacity(data) - 1)).tolist()


def check_capacity(name: str, size: int, data: Prepared) -> None:
    """Refuse more factors than variables or than rows."""
    if size > capacity(data):
        raise InputError(
            f"{name}={size} is more factors than the data can hold: {len(data.variables)} variables and "
            f"{data.sizes.sum()} rows in {plural('study', data.names)} allow at most {capacity(data)}."
        )


def require_all_variables(model: Model, data: Prepared, reason: str) -> None:
    """Refuse data in which a whole study lacks a variable."""
    if (lacking := data.stats.measured == 0).any():
        study = int(np.argmax(lacking.any(1)))
        raise InputError(
            f"{type(model).__name__} needs every variable in every study, because {reason}. Study "
            f"{data.names[study]!r} lacks {listing(np.array(data.variables)[lacking[study]])}, through gaps or a "
            "constant value. Leave such variables out (join='inner' drops the gaps), or use BMSFA."
        )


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


def size_mask(sizes: Sequence[int]) -> Bool[np.ndarray, "study factor"]:
    """Which of the columns, padded to the largest size, each study has."""
    return np.arange(max(sizes)) < np.array(sizes)[:, None]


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
