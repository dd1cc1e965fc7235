"""The size arguments of models: their forms, their checks, and what the data can hold."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bifax.data.building.sources import by_study
from bifax.data.preparation.prepared import Prepared
from bifax.errors import InputError, check_count, plural
from bifax.programs.description import Hashed

#: One number for all studies, a list in the order of the studies, or a mapping from their names.
Sizes: TypeAlias = int | Sequence[int] | Mapping[Any, int] | None
#: What a size argument bounds: the factors of all studies, each study's own, or the factors of any kind.
Bounded: TypeAlias = Literal["shared", "own", "any"]
#: The columns that a default bound has beyond a count of the factors.
SPARE = 2


class Kept(NamedTuple):
    """The factors that a fit keeps: how many are shared, how many others each study has, and which study has which."""

    shared: int
    own: dict[str, int]
    sharing: pd.DataFrame


def normalise_size(name: str, value: Any, least: int, per_study: bool = False) -> Sizes:
    """A size argument in a form that can be hashed."""
    if value is None:
        return None
    if not per_study or isinstance(value, numbers.Number | str):
        return check_count(name, value, least)
    if isinstance(value, Mapping):
        return Hashed({key: check_count(name, size, least) for key, size in value.items()})
    return tuple(check_count(name, size, least) for size in value)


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


def with_room(count: Any, data: Prepared, spare: int = SPARE) -> Any:
    """A default bound: a rough count, and room to find that it was too low."""
    return np.minimum(count + spare, max(1, capacity(data) - 1)).tolist()


def check_capacity(name: str, size: int, data: Prepared) -> None:
    """Refuse more factors than variables or than rows."""
    if size > capacity(data):
        raise InputError(
            f"{name}={size} is more factors than the data can hold: {len(data.variables)} variables and "
            f"{data.sizes.sum()} rows in {plural('study', data.names)} allow at most {capacity(data)}."
        )


def size_mask(sizes: Sequence[int]) -> Bool[np.ndarray, "study factor"]:
    """Which of the columns, padded to the largest size, each study has."""
    return np.arange(max(sizes)) < np.array(sizes)[:, None]


def rough_shared(data: Prepared) -> int:
    """The common directions, and pooled factors too weak to be seen in any one study."""
    spectrum = data.spectrum
    own = (spectrum.counts - spectrum.common).sum()
    return max(spectrum.common, len(spectrum.pooled.loadings) - own)
