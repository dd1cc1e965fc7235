"""NumPyro's NUTS on a model's own program, as a kernel for the runner."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Key
from numpyro import handlers
from numpyro.infer import init_to_uniform, init_to_value
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from bifax.data.prepare import Prepared
from bifax.errors import InputError, listing
from bifax.inference.runtime.chains import sample
from bifax.inference.runtime.compilation import Program, compiled
from bifax.inference.runtime.devices import to_device
from bifax.inference.runtime.disk_cache import nothing_written
from bifax.inference.runtime.kernel import Footprint, Kernel, Sites
from bifax.inference.runtime.settings import Result, Settings
from bifax.inference.runtime.tracing import tracing
from bifax.inference.samplers.sampler import Parameterisation
from bifax.models.base import Model, name_of

STANDARD_SITES = "shared_loadings", "specific_loadings", "noise_variance"


def _start_at(site: dict[str, Any] | None = None, *, values: Sites) -> Any:
    if site is None:
        return partial(_start_at, values=values)
    return init_to_value(site, values=values) if site["name"] in values else init_to_uniform(site, radius=0.5)


@dataclass(frozen=True)
class NutsKernel(Kernel[HMCState, Any]):
    """NUTS with the factor scores integrated out.

    Attributes:
        program: A NumPyro program, bound to its data. It is traced for each run, and the data become arguments.
        warmup: The length of NumPyro's adaptation schedule.
        native: Gives the start, and turns sites into the same record as the model's own sampler.
    """

    program: Callable[[], object]
    warmup: int
    native: Parameterisation
    _traced: dict[Hashable, Program] = field(default_factory=dict, init=False, compare=False)

    @property
    def statistics(self) -> tuple[str, ...]:
        return "diverging", "acceptance_rate", "step_size", "n_steps", "energy", "lp"

    def _hmc(self) -> tuple[Callable[..., HMCState], Callable[..., HMCState]]:
        return hmc(partial(potential_energy, self.program, (), {}), algo="NUTS")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": {}}

    def arrange(self, data: Prepared) -> Any:
        return self.native.arrange(data)

    def footprint(self, problem: Any) -> Footprint:
        native = self.native.footprint(problem)
        return native._replace(working=3 * native.working + 60 * (native.draw + native.snapshot))

    def init(self, problem: Any, data: Prepared, rng: np.random.Generator) -> Any:
        values = self.native.start_sites(self.native.init(problem, data, rng), problem)
        arguments = to_device((rng.integers(2**32, size=2, dtype=np.uint32), dict(values)))
        return compiled(NutsKernel._initial_state, (self,), *arguments, brief=True, traced=self._traced).run(*arguments)

    def _initial_state(self, key: Array, values: Sites) -> HMCState:
        start = initialize_model(key, self.program, init_strategy=_start_at(values=values))
        return _without_keys(self._hmc()[0](start.param_info, self.warmup, step_size=0.05, rng_key=key))

    def step(self, key: Key[Array, ""], state: Any, problem: Any, adapting: Bool[Array, ""]) -> tuple[Any, Sites]:
        (begin, advance), keys = self._hmc(), jax.random.split(key)
        # NumPyro keeps the schedule in a closure, which is filled by making a state.
        begin(state.z, self.warmup, step_size=0.05, rng_key=key)
        moved = advance(state._replace(rng_key=keys[0], adapt_state=state.adapt_state._replace(rng_key=keys[1])))
        values = (
            moved.diverging,
            moved.accept_prob,
            moved.adapt_state.step_size,
            moved.num_steps,
            moved.energy,
            -moved.potential_energy,
        )
        return _without_keys(moved), dict(zip(self.statistics, values, strict=True))

    def _native_state(self, state: Any, problem: Any) -> Any:
        sites = constrain_fn(self.program, (), {}, state.z, return_deterministic=True)
        # A start of zero density would leave the chain where it is, so let the runtime's check see it.
        sites["noise_variance"] = jnp.where(jnp.isfinite(state.potential_energy), sites["noise_variance"], jnp.nan)
        return self.native.from_sites(sites, problem)

    def record(self, state: Any, problem: Any) -> Sites:
        return self.native.record(self._native_state(state, problem), problem)

    def snapshot(self, state: Any, problem: Any) -> Sites:
        return self.native.snapshot(self._native_state(state, problem), problem)


def _without_keys(state: Any) -> Any:
    """The runtime supplies each sweep's key, and a checkpoint holds only numbers."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


def run_nuts(model: Model, native: Parameterisation, data: Prepared, settings: Settings, stage: int = 0) -> Result:
    """Sample a resolved model's program."""
    return sample(NutsKernel(partial(model, data), settings.warmup, native), data, settings, stage, name_of(model))


@dataclass(frozen=True)
class ProgramSites(Parameterisation[Sites, tuple]):
    """A program with no sampler of its own: its sites start at random, and are recorded as they are."""

    size: int

    def arrange(self, data: Prepared) -> tuple:
        return ()

    def footprint(self, problem: tuple) -> Footprint:
        return Footprint(self.size, 10 * self.size)

    def init(self, problem: tuple, data: Prepared, rng: np.random.Generator) -> Sites:
        return {}

    def start_sites(self, state: Sites, problem: tuple) -> Sites:
        return state

    def from_sites(self, sites: Sites, problem: tuple) -> Sites:
        return sites

    def record(self, state: Sites, problem: tuple) -> Sites:
        sites = {name: value for name, value in state.items() if jnp.size(value)}
        return sites | {"noise_variance": jnp.atleast_2d(sites["noise_variance"])}


def program_sites(model: Model, data: Prepared) -> ProgramSites:
    """Check that NUTS can sample a user's program, and that it records the standard sites."""
    with tracing, nothing_written(), handlers.trace() as trace, handlers.seed(rng_seed=0):
        model(data)
    sites = {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic", "param")}
    latent = {name: site for name, site in sites.items() if not site.get("is_observed")}
    for name, site in latent.items():
        if site["type"] == "param" or (site["type"] == "sample" and site["fn"].support.is_discrete):
            raise InputError(f"NUTS needs continuous random sites, but {name!r} is discrete or a numpyro.param.")
    if "noise_variance" not in latent or not {"shared_loadings", "specific_loadings"} & set(latent):
        raise InputError(
            "The program must record 'noise_variance', and 'shared_loadings' or 'specific_loadings' or both. "
            f"It has {listing(latent, 8)}."
        )
    if len(latent) == len(sites):
        raise InputError("The program observes nothing. End it with bifax.observe(data, ...).")
    studies, variables = data.shape
    shapes = {name: jnp.shape(latent[name]["value"]) for name in STANDARD_SITES if name in latent}
    for name, shape in shapes.items():
        wanted = {
            "shared_loadings": [(variables, *shape[-1:])],
            "specific_loadings": [(studies, variables, *shape[-1:])],
            "noise_variance": [(studies, variables), (variables,)],
        }[name]
        if shape not in wanted:
            raise InputError(f"The site {name!r} has shape {shape}, but with these data it must be {wanted[0]}.")
    size = sum(jnp.size(site["value"]) for site in latent.values()) + studies * variables
    return ProgramSites(size)
