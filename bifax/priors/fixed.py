"""Priors with no latent variables: plain normal loadings, and a confirmatory pattern."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from bifax.data.preparation.prepared import Prepared
from bifax.errors import InputError
from bifax.priors.base import BuiltInPrior
from bifax.priors.forms import Form
from bifax.priors.step import NormalLoadings, PriorStep, PriorTerms, Shrinkage
from bifax.priors.table import Scales, Table


@dataclass(frozen=True)
class FixedPrior(BuiltInPrior):
    """A prior with no latent sites. `for_data` keeps its arrays beside the fields, which stay as the user gave them."""

    def arrays(self, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each loading."""
        arrays = vars(self).get("_arrays") or self._arrays_for(None)
        if arrays[0].shape not in ((), shape):
            raise InputError(f"The table of {type(self).__name__} has the shape {arrays[0].shape}, and not {shape}.")
        return np.broadcast_to(arrays[0], shape), np.broadcast_to(arrays[1], shape)

    def _arrays_for(self, data: Prepared | None) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _table(self, name: str, data: Prepared | None) -> Float[np.ndarray, "variable factor"]:
        table = getattr(self, name)
        if data is None:
            return table.values
        return table.for_variables(f"{type(self).__name__}'s {name}", data.variables)

    def for_data(self, data: Prepared, unit: float) -> Self:
        if not self.columns:
            return self
        mean, scale = self._arrays_for(data)
        return self.changed(_arrays=(mean / unit, scale / unit))

    def form(self, name: str, shape: tuple[int, int]) -> Form:
        if not self.columns:
            return Form()
        mean, scale = self.arrays(shape)
        return Form(mean if mean.any() else None, scale, zeros=not scale.all())

    def __call__(self, name: str, shape: tuple[int, int]) -> Float[Array, "variable factor"] | dist.Normal:
        mean, scale = self.arrays(shape)
        if mean.any():
            return dist.Normal(jnp.asarray(mean), jnp.asarray(scale))
        return jnp.asarray(scale)

    def step(self, name: str, shape: tuple[int, int]) -> PriorStep:
        if self.columns:
            return TableStep(self.arrays(shape), name, shape, self.form(name, shape))
        return NormalStep(self, name, shape, self.form(name, shape))


@dataclass(frozen=True)
class Normal(FixedPrior):
    """Independent normal loadings, with no shrinkage.

    Args:
        scale: The standard deviation of each standardised loading.
        loc: Their means, such as the `bifax.loadings` of an earlier study: a variable x factor table in the data's own
            units. A DataFrame is matched by variable name. It sets the number of factors, their order and their signs.

    Example:
        >>> model = bifax.StackFA(3, prior=bifax.priors.Normal(scale=0.5))
    """

    scale: float = 1.0
    loc: ArrayLike | pd.DataFrame | Table | None = None
    _also: ClassVar = {"loc": (None,)}
    _tables: ClassVar = ("loc",)

    def _arrays_for(self, data: Prepared | None) -> tuple[np.ndarray, np.ndarray]:
        scale = np.array(self.scale)
        if self.loc is None:
            return np.zeros(()), scale
        mean = self._table("loc", data)
        if data is not None:
            mean = mean / data.scales[:, None]
        return mean, scale


@dataclass(frozen=True)
class Pattern(FixedPrior):
    """A confirmatory model: some loadings are exactly zero, and the others are independent normals.

    The factors are uncorrelated, unless the model has `correlated=True`. They keep their order, and each is signed so
    that most of its loadings are positive.

    Args:
        free: A dict from each factor's name to its variables. The tables then use those names. Or a variable x factor
            table, which is True where a loading may differ from zero. A DataFrame is matched by variable name.
        scale: The standard deviation of each free, standardised loading.

    Example:
        >>> free = [[1, 0], [1, 0], [1, 1], [0, 1], [0, 1]]
        >>> bifax.StackFA(prior=bifax.priors.Pattern(free)).factors
        2
        >>> bifax.priors.Pattern({"verbal": ["x4", "x5", "x6"], "speed": ["x7", "x8", "x9"]}).names
        ('verbal', 'speed')
    """

    free: Mapping[str, Sequence[str]] | ArrayLike | pd.DataFrame | Table
    scale: float = 1.0
    _tables: ClassVar = ("free",)

    def __post_init__(self) -> None:
        if isinstance(self.free, Mapping):
            object.__setattr__(self, "free", Scales.listed("Pattern", self.free))
        super().__post_init__()
        if not np.isin(self._table("free", None), (0, 1)).all():
            raise InputError("Pattern's free must hold only True and False. For a table of signs, give table != 0.")

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.free.factors if isinstance(self.free, Scales) else None

    def _arrays_for(self, data: Prepared | None) -> tuple[np.ndarray, np.ndarray]:
        free = self._table("free", data)
        if not free.any(0).all():
            raise InputError(f"Factor {np.argmin(free.any(0)) + 1} of the Pattern has no free loading. Remove it.")
        return 0 * free, self.scale * free


class NormalStep(PriorStep):
    """One scale for all loadings, and nothing to update."""

    optimisable: ClassVar[bool] = True

    def _precision(self, loadings: Float[Array, "factor variable"]) -> Float[Array, "factor variable"]:
        return jnp.full_like(loadings, self.prior.scale**-2)

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        return Shrinkage(state, NormalLoadings(self._precision(loadings)))

    def mode_terms(self, state: Any, loadings: Array) -> PriorTerms:
        precision = self._precision(loadings)
        return PriorTerms(-(precision * loadings**2).sum() / 2, state, precision)

    def bound_terms(self, columns: Array, means: Array, variances: Array) -> PriorTerms:
        precision = self._precision(means)
        entropy = jnp.log(variances).sum() / 2
        return PriorTerms(entropy - (precision * (means**2 + variances)).sum() / 2, columns, precision)


class TableStep(PriorStep):
    """`prior` is the mean and the standard deviation of each loading. There is nothing to update."""

    def update(self, key: Array, state: Any, loadings: Array, adapting: Array) -> Shrinkage:
        mean, scale = self.prior
        return Shrinkage(state, NormalLoadings.of(mean, scale, self.shape, self.form))
