"""Arguments that a user gives for each variable. They are matched to the data by name where they have names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.building.columns import as_names, check_unique
from bifax.data.labels import check_factor_names
from bifax.errors import DataWarning, InputError, listing, plural, warn


@dataclass(frozen=True, repr=False)
class Table:
    """A variable x factor table that can be compared and hashed."""

    rows: tuple[tuple[float, ...], ...]
    variables: tuple[str, ...] | None

    @classmethod
    def of(cls, name: str, given: object) -> "Table":
        """Check an array, a DataFrame or a Series. A vector is one factor."""
        if isinstance(given, Table):
            return given
        try:
            values = np.asarray(given, float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
            raise InputError(f"{name} must be a variable x factor table of numbers, with no gaps.")
        variables = None
        if isinstance(given, pd.DataFrame | pd.Series) and not isinstance(given.index, pd.RangeIndex):
            variables = tuple(as_names(given.index))
            check_unique(list(variables), f"variables of {name}")
        return cls(tuple(map(tuple, values.reshape(len(values), -1).tolist())), variables)

    @property
    def values(self) -> Float[np.ndarray, "variable factor"]:
        """The numbers, in their own order."""
        return np.array(self.rows)

    def __repr__(self) -> str:
        return f"<{len(self.rows)} variables x {len(self.rows[0])} factors>"

    def for_variables(self, name: str, variables: Sequence[str]) -> Float[np.ndarray, "variable factor"]:
        """The rows of these variables. A table with names may have further rows."""
        if self.variables is None:
            if len(self.rows) != len(variables):
                raise InputError(
                    f"{name} has {len(self.rows)} rows, but {len(variables)} variables are fitted: "
                    f"{listing(variables)}. Give a DataFrame whose index names them."
                )
            return self.values
        positions = pd.Index(self.variables).get_indexer(variables)
        if (positions < 0).any():
            raise InputError(f"{name} has no row for {plural('variable', np.array(variables)[positions < 0])}.")
        return self.values[positions]


@dataclass(frozen=True, repr=False)
class Scales(Table):
    """The table of which variables each named factor has. A variable that is not listed is on none."""

    factors: tuple[str, ...]

    @classmethod
    def listed(cls, name: str, given: Mapping[str, Collection[str]]) -> "Scales":
        """Check a dict from the names of the factors to their variables."""
        factors = as_names(list(given))
        check_unique(factors, f"factors of {name}")
        if not factors or not all(factors):
            raise InputError(f"{name} needs at least one factor, and a name for each.")
        check_factor_names(factors)
        if not all(isinstance(listed, str | Collection) for listed in given.values()):
            raise InputError(f"{name} must give each factor a list of the names of its variables.")
        members = [as_names(listed) for listed in given.values()]
        variables = tuple(dict.fromkeys(variable for listed in members for variable in listed))
        rows = tuple(tuple(float(variable in listed) for listed in members) for variable in variables)
        empty = [factor for factor, listed in zip(factors, members, strict=True) if not listed]
        if empty:
            raise InputError(f"{name} gives {plural('factor', empty)} no variable.")
        return cls(rows, variables, tuple(factors))

    def for_variables(self, name: str, variables: Sequence[str]) -> Float[np.ndarray, "variable factor"]:
        listed = self.variables or ()
        unknown = [variable for variable in listed if variable not in variables]
        if unknown:
            raise InputError(f"{name} names {plural('variable', unknown)}, but those fitted are {listing(variables)}.")
        unlisted = [variable for variable in variables if variable not in listed]
        if unlisted:
            advice = "So it is taken as pure noise. Leave such a variable out with data.select."
            warn(f"{name} puts {plural('variable', unlisted)} on no factor. {advice}", DataWarning)
        return pd.DataFrame(self.values, listed).reindex(list(variables), fill_value=0.0).to_numpy()
