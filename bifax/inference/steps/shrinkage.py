"""The latent variables of a loadings prior, given the loadings.

Each built-in prior has a Gibbs step. Any other prior gets HMC. A step keeps only the variables that its
next update depends on, and returns the prior precision of every loading.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Key
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from bifax.inference.runtime import variates
from bifax.inference.runtime.tracing import Traced, tracing
from bifax.inference.steps.hmc import HMCInfo, hmc_step, initial_tuning
from bifax.models import priors
from bifax.models.description import same_program_as
from bifax.models.sites import check_prior, draw_loadings

#: Precisions are kept in a range where float32 can still square them.
LEAST_PRECISION, MOST_PRECISION = 1e-16, 1e16


class Shrinkage(NamedTuple):
    """The result of one update."""

    state: Any
    precision: Float[Array, "factor variable"]
    info: HMCInfo | None = None


@dataclass(frozen=True)
class PriorStep:
    """The step for `priors.Normal`, which has nothing to update, and the interface of the others.

    Attributes:
        prior: The prior.
        name: The name that it is called with.
        shape: (variables, factors).
    """

    prior: Any
    name: str
    shape: tuple[int, int]

    @property
    def uses_hmc(self) -> bool:
        """Whether `update` reports an HMC transition."""
        return False

    @property
    def recorded(self) -> int:
        """How many numbers `record` returns, at most."""
        return self.shape[1]

    def init(self, loadings: Float[np.ndarray, "factor variable"]) -> Any:
        """A state that suits these loadings."""
        return ()

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        """The state that matches the sites of the NumPyro program."""
        return ()

    def record(self, state: Any) -> dict[str, Array]:
        """The sites to keep in the posterior."""
        return {}

    def marginal(self, state: Any) -> Callable[[Array], Array] | None:
        """The log prior of each factor's loadings given `state` alone, if it has a closed form and local scales."""
        return None

    def update(
        self, key: Key[Array, ""], state: Any, loadings: Float[Array, "factor variable"], adapting: Bool[Array, ""]
    ) -> Shrinkage:
        """One exact update."""
        return Shrinkage(state, jnp.full_like(loadings, self.prior.scale**-2))


def _sum_of_logs(values: Float[Array, "*batch variable"]) -> Float[Array, "*batch"]:
    """Single-precision logarithms are vectorised on a CPU, and are as fine as the uniforms that they meet."""
    return jnp.log(values.astype(jnp.float32)).astype(values.dtype).sum(-1)


def _column_variances(loadings: Float[np.ndarray, "factor variable"]) -> Float[np.ndarray, " factor"]:
    return np.maximum((loadings**2).mean(1), 1e-6)


def update_deltas(
    prior: priors.MGPS,
    delta: Float[Array, " factor"],
    squares: Float[Array, " factor"],
    gammas: Float[Array, " factor"],
) -> Float[Array, " factor"]:
    """Set each delta of the MGPS in turn to its gamma variable over its conditional rate.

    The rate of delta_h is its prior rate + sum_{k >= h} (tau_k / delta_h) squares_k / 2. Its later deltas are still the
    old ones, so those sums can be made first, leaving one scalar recursion.
    """
    old = jnp.cumprod(delta)
    later = jnp.triu(jnp.ones((len(delta),) * 2)) @ (old * squares) / old

    def draw(earlier: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = column[0] / (column[2] + earlier * column[1] / 2)
        return earlier * value, value

    return jax.lax.scan(draw, jnp.ones(()), (gammas, later, jnp.asarray(prior.rates(len(delta)))))[1]


class MGPSStep(PriorStep):
    """The state is delta."""

    def init(self, loadings: np.ndarray) -> Any:
        precision = 1 / _column_variances(loadings)
        return precision / np.r_[1, precision[:-1]]

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        return sites[f"{self.name}_delta"]

    def record(self, state: Any) -> dict[str, Array]:
        return {f"{self.name}_delta": state}

    def marginal(self, state: Any) -> Callable[[Array], Array]:
        df, precision = self.prior.df, jnp.cumprod(state)[:, None]
        return lambda loadings: -(df + 1) / 2 * _sum_of_logs(1 + precision * loadings**2 / df)

    def delta_shapes(self) -> Float[np.ndarray, " factor"]:
        """The shape parameter of each delta's conditional."""
        variables, factors = self.shape
        return self.prior.concentrations(factors) + variables * np.arange(factors, 0, -1) / 2

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        local_key, delta_key = jax.random.split(key)
        df, squares = self.prior.df, loadings**2
        local = (
            2 * variates.gamma(local_key, (df + 1) / 2, squares.shape) / (df + jnp.cumprod(state)[:, None] * squares)
        )
        gammas = variates.gamma(delta_key, self.delta_shapes(), state.shape)
        delta = update_deltas(self.prior, state, (local * squares).sum(1), gammas)
        return Shrinkage(delta, local * jnp.cumprod(delta)[:, None])


class DirichletLaplaceStep(PriorStep):
    """The state is any learned rates. The Laplace scales are drawn with the mixing variables integrated out."""

    @property
    def learned(self) -> bool:
        """Whether each factor has a rate to draw."""
        return self.prior.rate == "learned"

    def _rate(self, state: Any) -> Float[Array, "factor 1"] | float:
        return state[:, None] if self.learned else self.prior.rate or 0.5

    def init(self, loadings: np.ndarray) -> Any:
        return (self.prior.a / np.sqrt(np.abs(loadings) + 1e-3).mean(1)) ** 2 if self.learned else ()

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        return sites[f"{self.name}_rate"] if self.learned else ()

    def record(self, state: Any) -> dict[str, Array]:
        return {f"{self.name}_rate": state} if self.learned else {}

    def marginal(self, state: Any) -> Callable[[Array], Array] | None:
        def log_density(loadings: Array) -> Array:
            root = jnp.sqrt(4 * self._rate(state) * jnp.abs(loadings) + 1e-30)
            return -_sum_of_logs(root) - root.sum(-1)

        return log_density if self.prior.a == 0.5 else None

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        local_key, mixing_key = jax.random.split(key)
        size, twice_rate = jnp.maximum(jnp.abs(loadings), 1e-30), 2 * self._rate(state)
        if self.prior.a == 0.5:  # the GIG is then an inverse Gaussian, which needs no rejection
            local = 2 * size * variates.inverse_gaussian(local_key, jax.lax.rsqrt(2 * size * twice_rate))
        else:
            local = jnp.exp(variates.log_gig(local_key, self.prior.a - 1, twice_rate, 2 * size))
        if self.learned:
            gammas = variates.gamma(jax.random.fold_in(key, 2), 1 + self.prior.a * self.shape[0], state.shape)
            state = gammas / (1 / priors.MEAN_RATE + local.sum(1))
        precision = variates.inverse_gaussian(mixing_key, local / size) / local / local
        return Shrinkage(state, precision.clip(LEAST_PRECISION, MOST_PRECISION))


class HorseshoeStep(PriorStep):
    """The state is the precisions (1 / tau^2, 1 / lambda^2).

    A half-Cauchy is a scale mixture of inverse gammas, so all draws are conjugate (Makalic and Schmidt, 2016).
    """

    def init(self, loadings: np.ndarray) -> Any:
        return 1 / _column_variances(loadings), np.ones_like(loadings)

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        return sites[f"{self.name}_tau"] ** -2, sites[f"{self.name}_local"].T ** -2

    def record(self, state: Any) -> dict[str, Array]:
        return {f"{self.name}_tau": state[0] ** -0.5}

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        (column, local), keys, halves = state, jax.random.split(key, 3), loadings**2 / 2
        draws = variates.exponential(keys[0], (2, *local.shape))
        local = draws[0] / (draws[1] / (1 + local) + column[:, None] * halves)
        mixing = variates.exponential(keys[1], column.shape) / (self.prior.scale**-2 + column)
        column = variates.gamma(keys[2], (self.shape[0] + 1) / 2, column.shape) / (mixing + (local * halves).sum(1))
        return Shrinkage((column, local), (column[:, None] * local).clip(LEAST_PRECISION, MOST_PRECISION))


class UserPriorStep(PriorStep):
    """The state is the prior's latent sites, unconstrained and flattened, and HMC's tuning."""

    def _trace(self, sites: Mapping[str, Array]) -> dict[str, Any]:
        with handlers.trace() as trace, handlers.substitute(data=dict(sites)), handlers.seed(rng_seed=0):
            self.prior(self.name, self.shape)
        return trace

    def _unconstrained(self, sites: Mapping[str, Array]) -> dict[str, Array]:
        return {
            name: biject_to(site["fn"].support).inv(site["value"])
            for name, site in self._trace(sites).items()
            if site["type"] == "sample" and not site["is_observed"]
        }

    def _layout(self) -> dict[str, Array]:
        with tracing:
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(lambda: self._unconstrained({})))

    @property
    def uses_hmc(self) -> bool:
        return bool(self._layout())

    @property
    def recorded(self) -> int:
        sites = jax.eval_shape(lambda: {name: site["value"] for name, site in self._trace({}).items()})
        return sum(site.size for site in jax.tree.leaves(sites))

    def _program(self) -> Array:
        return draw_loadings("loadings", self.name, self.prior, self.shape)

    def init(self, loadings: np.ndarray) -> Any:
        size = sum(x.size for x in self._layout().values())
        return np.zeros(size), initial_tuning(size)

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        position, _ = ravel_pytree(self._unconstrained(sites))
        return position, initial_tuning(position.size)

    def record(self, state: Any) -> dict[str, Array]:
        unconstrained = ravel_pytree(self._layout())[1](state[0])
        sites = constrain_fn(self.prior, (self.name, self.shape), {}, unconstrained, return_deterministic=True)
        return {name: value for name, value in sites.items() if jnp.size(value)}

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        unravel, info = ravel_pytree(self._layout())[1], None
        program = handlers.condition(self._program, {"loadings": loadings.T})
        if state[0].size:
            position, tuning, info = hmc_step(
                key, lambda x: -potential_energy(program, (), {}, unravel(x)), state[0], state[1], adapting, leapfrogs=4
            )
            state = position, tuning
        scales = handlers.substitute(self.prior, self.record(state))(self.name, self.shape)
        precision = jnp.broadcast_to(jnp.asarray(scales, float) ** -2, self.shape).T
        return Shrinkage(state, precision.clip(LEAST_PRECISION, MOST_PRECISION), info)


STEPS: dict[type, type[PriorStep]] = {
    priors.Normal: PriorStep,
    priors.MGPS: MGPSStep,
    priors.DirichletLaplace: DirichletLaplaceStep,
    priors.Horseshoe: HorseshoeStep,
}


def prior_step(prior: priors.Prior, name: str, shape: tuple[int, int]) -> PriorStep:
    """Choose the step. A subclass of a built-in prior keeps its parent's, unless it has a program of its own."""
    if parent := same_program_as(type(prior), STEPS):
        return STEPS[parent](prior, name, shape)
    check_prior(prior, name, shape)
    return UserPriorStep(Traced(prior, name, shape), name, shape)
