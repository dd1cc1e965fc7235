"""Priors on loadings.

A prior is a NumPyro function `prior(name, shape)`. It returns the standard deviation of each loading,
broadcastable to `shape`, which is (variables, factors). The loadings are independent normals given these.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bifax.data import size_rules
from bifax.errors import check_between
from bifax.models.description import Described

Prior: TypeAlias = Callable[[str, tuple[int, int]], Any]

#: The prior mean of a learned Dirichlet-Laplace rate.
MEAN_RATE = 10.0


@dataclass(frozen=True)
class BuiltInPrior(Described):
    """A prior whose hyperparameters are positive numbers, or one of the other values that `_also` allows."""

    _also: ClassVar[dict[str, tuple[str | None, ...]]] = {}

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (isinstance(value, str | None) and value in self._also.get(name, ())):
                object.__setattr__(self, name, check_between(f"{type(self).__name__}'s {name}", value))


@dataclass(frozen=True)
class MGPS(BuiltInPrior):
    """The multiplicative gamma process (Bhattacharya and Dunson, 2011). Later factors shrink more.

    The precision of loading (p, k) is omega_pk * delta_1 * ... * delta_k, with
    omega ~ Gamma(df / 2, df / 2), delta_1 ~ Gamma(a1, b1) and later deltas ~ Gamma(a2, 1).

    `b1` is 1 by default, as in the paper. That rate inflates the first factor where the loadings are small or the rows
    few. So it is 0.3 in IndFA, and in every model but PFA it falls to 0.01 between 100 and 200 variables.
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


@dataclass(frozen=True)
class DirichletLaplace(BuiltInPrior):
    """The Dirichlet-Laplace prior (Bhattacharya, Pati, Pillai and Dunson, 2015). Smaller `a` is sparser.

    Each loading is Laplace with scale weight * total. Weights ~ Dirichlet(a, ..., a) and
    total ~ Gamma(n a, 1/2) make those products independent Gamma(a, 1/2), which is the form used here.
    A Laplace variable is a normal whose variance is mixed over an Exponential(1/2).

    `rate` replaces the gamma's 1/2, which inflates every factor where the variables outnumber the rows. With
    `"learned"` each factor has its own, with an exponential prior of mean 10. That is the default above 200 variables,
    in every model but PFA.
    """

    a: float = 0.5
    rate: float | Literal["learned"] | None = None
    _also: ClassVar = {"rate": (None, "learned")}

    def __call__(self, name: str, shape: tuple[int, int]) -> Float[Array, "variable factor"]:
        rate = self.rate or 0.5
        if rate == "learned":
            rate = numpyro.sample(f"{name}_rate", dist.Exponential(1 / MEAN_RATE).expand(shape[1:]).to_event(1))
        local = numpyro.sample(f"{name}_local", dist.Gamma(self.a, rate).expand(shape).to_event(2))
        mixing = numpyro.sample(f"{name}_mixing", dist.Exponential(0.5).expand(shape).to_event(2))
        return local * jnp.sqrt(mixing)


@dataclass(frozen=True)
class Horseshoe(BuiltInPrior):
    """The horseshoe (Carvalho, Polson and Scott, 2010), with one global scale per factor.

    The standard deviation of loading (p, k) is tau_k * lambda_pk, with tau ~ HalfCauchy(scale) and
    lambda ~ HalfCauchy(1).
    """

    scale: float = 1.0

    def __call__(self, name: str, shape: tuple[int, int]) -> Float[Array, "variable factor"]:
        column = numpyro.sample(f"{name}_tau", dist.HalfCauchy(self.scale).expand(shape[1:]).to_event(1))
        local = numpyro.sample(f"{name}_local", dist.HalfCauchy(1.0).expand(shape).to_event(2))
        return column * local


@dataclass(frozen=True)
class Normal(BuiltInPrior):
    """Independent normal loadings with standard deviation `scale`, and no shrinkage."""

    scale: float = 1.0

    def __call__(self, name: str, shape: tuple[int, int]) -> Float[Array, "variable factor"]:
        return jnp.full(shape, self.scale)


def sized(prior: Prior, variables: int, rate: float = 1.0) -> Prior:
    """Choose a built-in prior's rate if it was left open. `rate` is the MGPS's where the variables are few."""
    if isinstance(prior, MGPS) and prior.b1 is None:
        return prior.changed(b1=size_rules.mgps_rate(variables, rate))
    if isinstance(prior, DirichletLaplace) and prior.rate is None:
        return prior.changed(rate=size_rules.laplace_rate(variables))
    return prior
