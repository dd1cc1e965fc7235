"""The multiplicative gamma process for variables in views, each of which shrinks each factor by itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bifax.data.preparation.prepared import Prepared
from bifax.numerics import variates
from bifax.numerics.arrays import Tensor
from bifax.priors.base import Prior
from bifax.priors.mgps import MGPS, MGPSStep, update_deltas
from bifax.priors.step import (
    LEAST_PRECISION,
    MOST_PRECISION,
    NormalLoadings,
    PriorStep,
    PriorTerms,
    ScaleLaw,
    Shrinkage,
    sum_of_logs,
)
from bifax.programs.description import Plain

#: A variational update refits the views' variances in so many rounds, each of which about halves their error.
VARIANCE_ROUNDS = 8


@dataclass(frozen=True)
class ViewMGPS(MGPS):
    """What `MGPS` becomes when the data have views.

    The variance of loading (p, k) is also multiplied by the relevance r_vk of factor k to the view v of variable p.
    Each relevance is the square of a standard normal, so that it can be close to zero.
    """

    shrinks_by_view: ClassVar[bool] = True

    #: The number of each variable's view.
    views: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        """The other fields were checked as those of an `MGPS`."""

    @property
    def described(self) -> Plain:
        """A fit stores the prior that was asked for, since the views follow from the data."""
        return MGPS(self.df, self.a1, self.a2, self.b1)

    @property
    def members(self) -> Float[np.ndarray, "variable view"]:
        """1 where a variable is in a view."""
        return np.eye(max(self.views) + 1)[list(self.views)]

    def __call__(self, name: str, shape: tuple[int, int]) -> Float[Array, "variable factor"]:
        scales = super().__call__(name, shape)
        size = shape[1], self.members.shape[1]
        relevance = numpyro.sample(f"{name}_relevance", dist.Gamma(0.5, 0.5).expand(size).to_event(2))
        return scales * jnp.sqrt(self.members @ relevance.T)

    def step(self, name: str, shape: tuple[int, int]) -> PriorStep:
        return ViewMGPSStep(self, name, shape, self.form(name, shape))


def for_views(prior: Prior, data: Prepared) -> Prior:
    """The MGPS in the form that these data's views call for. Any other prior stays as it is."""
    if type(prior) is not MGPS and type(prior) is not ViewMGPS:
        return prior
    arguments = prior.df, prior.a1, prior.a2, prior.b1
    if not len(data.view_members):
        return MGPS(*arguments)
    return ViewMGPS(*arguments, tuple(data.view_members.argmax(0).tolist()))


class ViewState(NamedTuple):
    """The latent variables that one update leaves for the next."""

    delta: Float[Tensor, " factor"]
    relevance: Float[Tensor, "factor view"]


class ViewMGPSStep(MGPSStep):
    """It draws the views' variances, r_vk / tau_k, in place of the relevances.

    The loadings fix those variances almost exactly, so a relevance and its tau could only creep along their ratio.
    """

    @property
    def recorded(self) -> int:
        return self.shape[1] * (2 + self.prior.members.shape[1])

    def _precisions(self, state: ViewState) -> Float[Array, "factor variable"]:
        """Those of the loadings, but for their local scales."""
        return (jnp.cumprod(state.delta)[:, None] / state.relevance) @ self.prior.members.T

    def init(self, loadings: np.ndarray) -> Any:
        members = self.prior.members
        variances = np.maximum(loadings**2 @ members / members.sum(0), 1e-6)
        tau = 1 / variances.mean(1)
        return ViewState(tau / np.r_[1, tau[:-1]], variances * tau[:, None])

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        return ViewState(sites[f"{self.name}_delta"], sites[f"{self.name}_relevance"])

    def record(self, state: Any) -> dict[str, Array]:
        return {f"{self.name}_delta": state.delta, f"{self.name}_relevance": state.relevance}

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        local_key, variance_key, delta_key = jax.random.split(key, 3)
        factors = self.shape[1]
        members = self.prior.members
        df = self.prior.df
        squares = loadings**2
        twice_rates = df + self._precisions(state) * squares
        local = 2 * variates.gamma(local_key, (df + 1) / 2, squares.shape) / twice_rates

        # A view's variance has the prior Gamma(1/2, tau / 2), and each of its loadings takes a half from its order.
        tau = jnp.cumprod(state.delta)[:, None]
        orders = (1 - members.sum(0)) / 2
        variances = jnp.exp(variates.log_gig(variance_key, orders, tau, (local * squares) @ members))
        variances = variances.clip(1 / MOST_PRECISION, 1 / LEAST_PRECISION)

        # Those variances stand to the deltas as one squared loading for each view would.
        shapes = self.prior.concentrations(factors) + members.shape[1] * np.arange(factors, 0, -1) / 2
        gammas = variates.gamma(delta_key, shapes, state.delta.shape)
        delta = update_deltas(self.prior, state.delta, variances.sum(1), gammas)
        state = ViewState(delta, variances * jnp.cumprod(delta)[:, None])
        return Shrinkage(state, NormalLoadings(local * self._precisions(state)))

    def marginal(self, state: Any) -> Callable[[Array], Array]:
        df = self.prior.df
        precisions = self._precisions(state)
        return lambda loadings: -(df + 1) / 2 * sum_of_logs(1 + precisions * loadings**2 / df)

    def scale_law(self, key: Array, state: Any, prior: NormalLoadings, loadings: Array) -> ScaleLaw:
        return super().scale_law(key, state.delta, prior, loadings)

    def rescaled(self, state: Any, scales: Array) -> Any:
        return state._replace(delta=super().rescaled(state.delta, scales))

    def mode_terms(self, state: Any, loadings: Array) -> PriorTerms:
        """The MGPS's terms of the loadings over the roots of their relevances, and the mode of each log relevance."""
        members = self.prior.members
        relevance = state.relevance @ members.T
        value, delta, precisions, _ = super().mode_terms(state.delta, loadings / jnp.sqrt(relevance))
        value += (jnp.log(state.relevance) - state.relevance).sum() / 2
        best = (1 + jnp.sqrt(1 + 4 * (precisions * loadings**2) @ members)) / 2
        return PriorTerms(value, ViewState(delta, best), precisions / (best @ members.T))

    def bound_terms(self, columns: Array, means: Array, variances: Array) -> PriorTerms:
        """The views' variances are at their best for these loadings, and `columns` holds each tau."""
        df = self.prior.df
        members = self.prior.members
        sizes = members.sum(0)
        squares = means**2 + variances
        tau = columns[:, None]

        def local_precisions(by_view: Array) -> Array:
            return (df + 1) / (df + squares / (by_view @ members.T))

        def improve(_: Array, by_view: Array) -> Array:
            """The terms of a variance s are ((1 - size) log s - tau s - totals / s) / 2."""
            totals = (local_precisions(by_view) * squares) @ members
            return 2 * totals / (sizes - 1 + jnp.sqrt((sizes - 1) ** 2 + 4 * tau * totals))

        by_view = jax.lax.fori_loop(0, VARIANCE_ROUNDS, improve, squares @ members / sizes)
        local = local_precisions(by_view)
        shapes = self.prior.concentrations(len(columns))
        delta = columns / jnp.r_[1.0, columns[:-1]]
        bound = jnp.log(variances).sum() / 2 + (df + 1) / 2 * jnp.log(local).sum()
        bound += (jnp.log(tau) + (1 - sizes) * jnp.log(by_view) - tau * by_view).sum() / 2
        bound += (shapes * jnp.log(delta) - self.prior.rates(len(columns)) * delta).sum()

        shapes = shapes + len(sizes) * np.arange(len(columns), 0, -1) / 2
        delta = update_deltas(self.prior, delta, by_view.sum(1), jnp.asarray(shapes))
        return PriorTerms(bound, jnp.cumprod(delta), local / (by_view @ members.T))
