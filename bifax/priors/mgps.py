"""The multiplicative gamma process, with its Gibbs step and its terms in EM and in a variational fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bifax.data import size_rules
from bifax.data.preparation.prepared import Prepared
from bifax.numerics import variates
from bifax.priors.base import BuiltInPrior
from bifax.priors.forms import Form
from bifax.priors.step import (
    MOST_PRECISION,
    NormalLoadings,
    PriorStep,
    PriorTerms,
    ScaleLaw,
    Shrinkage,
    column_variances,
    sum_of_logs,
)


@dataclass(frozen=True)
class MGPS(BuiltInPrior):
    """The multiplicative gamma process (Bhattacharya and Dunson, 2011). Later factors shrink more.

    The precision of loading (p, k) is omega_pk * delta_1 * ... * delta_k, with
    omega ~ Gamma(df / 2, df / 2), delta_1 ~ Gamma(a1, b1) and later deltas ~ Gamma(a2, 1).

    `b1` is 1 by default, as in the paper. That rate inflates the first factor where the loadings are small or the rows
    few. So it is 0.3 in IndFA, and in every model but PFA it falls to 0.01 between 100 and 200 variables.

    If the data have views, each factor's variance in each view is also multiplied by the square of a standard normal,
    so that a view can do without a factor.

    Example:
        >>> model = bifax.BMSFA(prior=bifax.priors.MGPS(a2=5.0))
    """

    df: float = 3.0
    a1: float = 2.1
    a2: float = 3.1
    b1: float | None = None
    _also: ClassVar = {"b1": (None,)}

    def rates(self, factors: int) -> Float[np.ndarray, " factor"]:
        """The rate of each delta."""
        return np.where(np.arange(factors) == 0, self.b1 or 1.0, 1.0)

    def concentrations(self, factors: int) -> Float[np.ndarray, " factor"]:
        """The shape parameter of each delta."""
        return np.where(np.arange(factors) == 0, self.a1, self.a2)

    def __call__(self, name: str, shape: tuple[int, int]) -> Float[Array, "variable factor"]:
        steps = dist.Gamma(self.concentrations(shape[1]), self.rates(shape[1]))
        delta = numpyro.sample(f"{name}_delta", steps.to_event(1))
        local = numpyro.sample(f"{name}_local", dist.Gamma(self.df / 2, self.df / 2).expand(shape).to_event(2))
        return (local * jnp.cumprod(delta)) ** -0.5

    def form(self, name: str, shape: tuple[int, int]) -> Form:
        return Form()

    def step(self, name: str, shape: tuple[int, int]) -> PriorStep:
        return MGPSStep(self, name, shape, self.form(name, shape))

    def with_defaults(self, data: Prepared, usual_rate: float) -> Self:
        if self.b1 is not None:
            return self
        return self.changed(b1=size_rules.mgps_rate(len(data.variables), usual_rate))


def update_deltas(
    prior: MGPS, delta: Float[Array, " factor"], squares: Float[Array, " factor"], gammas: Float[Array, " factor"]
) -> Float[Array, " factor"]:
    """The new deltas: each in turn is its gamma variable over its conditional rate.

    The rate of delta_h is its prior rate + sum_{k >= h} (tau_k / delta_h) squares_k / 2. Its later deltas are still the
    old ones, so those sums can be made first, leaving one scalar recursion.
    """
    old = jnp.cumprod(delta)
    later_sums = jnp.triu(jnp.ones((len(delta),) * 2)) @ (old * squares) / old

    def draw(earlier_product: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gamma, later_sum, rate = column
        value = gamma / (rate + earlier_product * later_sum / 2)
        return earlier_product * value, value

    rates = jnp.asarray(prior.rates(len(delta)))
    return jax.lax.scan(draw, jnp.ones(()), (gammas, later_sums, rates))[1]


def student_bound(
    columns: Float[Array, " factor"],
    means: Float[Array, "factor variable"],
    variances: Float[Array, "factor variable"],
    df: float = MGPS.df,
    gamma_priors: Float[np.ndarray, "2 factor"] | None = None,
) -> PriorTerms:
    """The variational terms of Student's t loadings, whose columns have a precision each.

    The update is in those precisions and not in their ratios delta, each of which moves all later columns.
    `gamma_priors` are the shapes and the rates of the deltas. Without them the precisions are free.
    """
    factors, variables = means.shape
    shapes, rates = np.zeros((2, factors)) if gamma_priors is None else gamma_priors
    squares = means**2 + variances
    local = (df + 1) / (df + columns[:, None] * squares)
    delta = columns / jnp.r_[1.0, columns[:-1]]
    entropy = jnp.log(variances).sum() / 2
    bound = entropy + (df + 1) / 2 * jnp.log(local).sum() + variables / 2 * jnp.log(columns).sum()
    bound += (shapes * jnp.log(delta) - rates * delta).sum()

    # Given its neighbours, a column's precision t has the terms power log t - down t - up / t. Their maximum is the
    # root of a quadratic. Even and odd columns take turns, since no two of either are neighbours.
    power = variables / 2 + shapes - np.r_[shapes[1:], 0]
    halves = (local * squares).sum(1) / 2
    for parity in (0, 1):
        down = halves + rates / jnp.r_[1.0, columns[:-1]]
        up = jnp.r_[rates[1:] * columns[1:], 0.0]
        best = (power + jnp.sqrt(power**2 + 4 * down * up)) / (2 * down)
        columns = jnp.where(np.arange(factors) % 2 == parity, best, columns)
    return PriorTerms(bound, columns, local * columns[:, None])


class MGPSStep(PriorStep):
    """The state is delta."""

    optimisable: ClassVar[bool] = True

    def init(self, loadings: np.ndarray) -> Any:
        precision = 1 / column_variances(loadings)
        return precision / np.r_[1, precision[:-1]]

    def from_sites(self, sites: Mapping[str, Array]) -> Any:
        return sites[f"{self.name}_delta"]

    def record(self, state: Any) -> dict[str, Array]:
        return {f"{self.name}_delta": state}

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        local_key, delta_key = jax.random.split(key)
        variables, factors = self.shape
        df = self.prior.df
        squares = loadings**2

        # omega_pk ~ Gamma((df + 1) / 2, (df + tau_k loading^2) / 2), where tau is the running product of delta.
        twice_rates = df + jnp.cumprod(state)[:, None] * squares
        local = 2 * variates.gamma(local_key, (df + 1) / 2, squares.shape) / twice_rates

        # delta_h scales all loadings from column h on, and each of those adds a half to its shape.
        shapes = self.prior.concentrations(factors) + variables * np.arange(factors, 0, -1) / 2
        gammas = variates.gamma(delta_key, shapes, state.shape)
        delta = update_deltas(self.prior, state, (local * squares).sum(1), gammas)
        return Shrinkage(delta, NormalLoadings(local * jnp.cumprod(delta)[:, None]))

    def marginal(self, state: Any) -> Callable[[Array], Array]:
        """Without its omega, a loading is Student's t."""
        df = self.prior.df
        precision = jnp.cumprod(state)[:, None]
        return lambda loadings: -(df + 1) / 2 * sum_of_logs(1 + precision * loadings**2 / df)

    def scale_law(self, key: Array, state: Any, prior: NormalLoadings, loadings: Array) -> ScaleLaw:
        """Every other factor takes its precision tau_h along, which divides delta_h by a^2 and multiplies the next.

        Many loadings and their precision hold each other in place, so either alone can only creep.
        """
        factors = self.shape[1]
        shapes = self.prior.concentrations(factors)
        own_term = 2 * self.prior.rates(factors) * state
        no_next_delta = jnp.full_like(own_term[..., :1], 1 / MOST_PRECISION)
        next_term = jnp.concatenate([own_term[..., 1:], no_next_delta], -1)
        joint = jnp.arange(factors) % 2 == (variates.uniform(key) < 0.5)
        with_precision = ScaleLaw(next_term, own_term, 2 * (np.r_[shapes[1:], 0] - shapes), joint)
        alone = super().scale_law(key, state, prior, loadings)
        return jax.tree.map(partial(jnp.where, joint), with_precision, alone)

    def rescaled(self, state: Any, scales: Array) -> Any:
        previous = jnp.concatenate([jnp.ones_like(scales[..., :1]), scales[..., :-1]], -1)
        return state * (previous / scales) ** 2

    def mode_terms(self, state: Any, loadings: Array) -> PriorTerms:
        df = self.prior.df
        shapes = self.prior.concentrations(len(loadings))
        squares = jnp.cumprod(state)[:, None] * loadings**2
        of_deltas = (shapes * jnp.log(state) - self.prior.rates(len(state)) * state).sum()
        log_prior = of_deltas - (df + 1) / 2 * jnp.log1p(squares / df).sum()
        local = (df + 1) / (df + squares)  # the mean of each omega
        delta = update_deltas(self.prior, state, (local * loadings**2).sum(1), jnp.asarray(shapes))
        return PriorTerms(log_prior, delta, local * jnp.cumprod(delta)[:, None])

    def bound_terms(self, columns: Array, means: Array, variances: Array) -> PriorTerms:
        gamma_priors = np.stack([self.prior.concentrations(len(columns)), self.prior.rates(len(columns))])
        return student_bound(columns, means, variances, self.prior.df, gamma_priors)
