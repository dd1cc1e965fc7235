"""`Prior`: what a prior on loadings states about itself.

A prior is a NumPyro function `prior(name, shape)`, where `shape` is (variables, factors). It returns the standard
deviations of independent normal loadings, or a distribution of the loadings. Either must broadcast to `shape`. A prior
that has a third argument `variables` gets their names.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, TypeAlias

from bifax.data.preparation.prepared import Prepared
from bifax.errors import check_between
from bifax.priors.forms import Form, call_unvalidated, form_of_function
from bifax.priors.function import function_step
from bifax.priors.step import PriorStep
from bifax.priors.table import Table
from bifax.programs.description import Described, defined_last

#: Any such function will do. Only one with a handwritten step or a table needs to be a `Prior`.
PriorLike: TypeAlias = Callable[[str, tuple[int, int]], Any]


@dataclass(frozen=True)
class Prior(Described):
    """The base of a prior that brings its own Gibbs step. A subclass is a frozen dataclass that writes `__call__`.

    Without a `step` of its own, its sites are drawn as those of a plain function are: by HMC and Metropolis.
    """

    #: Whether each view shrinks each factor by itself.
    shrinks_by_view: ClassVar[bool] = False

    def __call__(self, name: str, shape: tuple[int, int]) -> Any:
        """Draw the prior's sites, and return the loadings' standard deviations or their distribution."""
        raise NotImplementedError

    def step(self, name: str, shape: tuple[int, int]) -> PriorStep:
        """The Gibbs step of the prior's sites, given the loadings."""
        return function_step(self, name, shape)

    def form(self, name: str, shape: tuple[int, int]) -> Form:
        """Which loadings it fixes, and which rotations it allows. By default this is found by running it."""
        return form_of_function(self, name, shape)

    @property
    def columns(self) -> int | None:
        """The number of factors, if the prior fixes it."""
        return None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the factors, if the prior gives them any."""
        return None

    def for_data(self, data: Prepared, unit: float) -> Self:
        """The prior with any table in the data's order, and on the scale of standardised loadings over `unit`."""
        return self

    def with_defaults(self, data: Prepared, usual_rate: float) -> Self:
        """The prior with any rate that was left open filled in. The model suggests one for few variables."""
        return self


@dataclass(frozen=True)
class FunctionPrior(Prior):
    """Any function as a `Prior`."""

    function: PriorLike

    def __call__(self, name: str, shape: tuple[int, int]) -> Any:
        return call_unvalidated(self.function, name, shape)


@dataclass(frozen=True)
class BuiltInPrior(Prior):
    """A prior whose fields are positive numbers, tables, or the other values that `_also` allows."""

    _also: ClassVar[dict[str, tuple[str | None, ...]]] = {}
    #: The fields that hold a table.
    _tables: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for one in fields(self):
            value = getattr(self, one.name)
            if isinstance(value, str | None) and value in self._also.get(one.name, ()):
                continue
            check = Table.of if one.name in self._tables else check_between
            object.__setattr__(self, one.name, check(f"{type(self).__name__}'s {one.name}", value))

    @property
    def columns(self) -> int | None:
        for name in self._tables:
            table = getattr(self, name)
            if table is not None:
                return len(table.rows[0])
        return None


def as_prior(prior: PriorLike) -> Prior:
    """The prior behind its protocol. A subclass that rewrites `__call__` alone loses its parent's step."""
    if isinstance(prior, Prior) and defined_last(type(prior), ("step", "__call__")) == "step":
        return prior
    return FunctionPrior(prior)
