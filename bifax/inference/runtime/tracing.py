"""Know a NumPyro function by what it computes. Its name and its source say nothing of the globals that it reads."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import compute_log_probs

#: NumPyro has one stack of handlers for all threads, so only one thread at a time may run a program.
tracing = threading.RLock()

#: Gives a latent site its unconstrained value, from its name and shape.
Probe = Callable[[str, tuple[int, ...]], Float[Array, "*shape"]]


def _value_at(probe: Probe, site: dict[str, Any]) -> Array | None:
    if site["type"] != "sample" or site["is_observed"]:
        return None
    support, shape = site["fn"].support, (*site["kwargs"]["sample_shape"], *site["fn"].shape())
    if support.is_discrete:
        lowest = support.feasible_like(jnp.zeros(shape, int))
        raised = lowest + (probe(site["name"], shape) > 0)
        return jnp.where(support(raised).all(), raised, lowest)
    transform = biject_to(support)
    return transform(probe(site["name"], transform.inverse_shape(shape)))


def site_terms(program: Callable[[], object], probe: Probe) -> dict[str, Array]:
    """Run a program at the probe. Returns each site's value, and its log density under any scale or mask."""
    seeded = handlers.substitute(handlers.seed(program, 0), substitute_fn=lambda site: _value_at(probe, site))
    densities, trace = compute_log_probs(seeded, (), {}, {}, sum_log_prob=False)
    values = {
        name: site["value"] for name, site in trace.items() if site["type"] in ("sample", "deterministic", "param")
    }
    return values | {f"density of {name}": density for name, density in densities.items()}


def digest_of(lowered: jax.stages.Lowered) -> str:
    """Equal for equal computations. Lowered code spells out every constant, which a printed jaxpr does not."""
    return hashlib.sha256(f"{lowered.out_tree}{lowered.as_text()}".encode()).hexdigest()


class Traced:
    """A user's NumPyro function, with a digest of what it computes on these arguments."""

    def __init__(self, function: Callable[..., Any], *arguments: object) -> None:
        def run(position: Float[Array, ""]) -> tuple[Any, ...]:
            results = []
            terms = site_terms(lambda: results.append(function(*arguments)), lambda _, shape: jnp.full(shape, position))
            return terms, results

        with tracing:
            self.function, self.digest = function, digest_of(jax.jit(run).lower(0.0))

    def __call__(self, *arguments: object) -> Any:
        return self.function(*arguments)
