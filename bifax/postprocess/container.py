"""The one module that knows how ArviZ 0.23 (`InferenceData`) differs from ArviZ 1.x (`DataTree`)."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from bifax._imports import collector_paused
from bifax.errors import InputError

InferenceData: TypeAlias = Any


@cache
def arviz() -> ModuleType:
    """Import ArviZ without the notice about its own next version."""
    with warnings.catch_warnings(), collector_paused():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _stacking_fails(stack: Callable[..., xr.DataArray]) -> bool:
    """Whether it takes a data set with any other dimension, and refuses one with a dimension named "variable"."""

    def example(dim: str) -> xr.Dataset:
        return xr.Dataset({"x": (("chain", "draw", dim), np.zeros((1, 1, 2)))}, {dim: ["a", "b"]})

    stack(example("other"), sample_dims=["chain", "draw"])
    try:
        stack(example("variable"), sample_dims=["chain", "draw"])
    except Exception:
        return True
    return False


@cache
def _let_arviz_stack_variable() -> None:
    """Make `az.summary` of ArviZ 1.x work on a dimension named "variable", if this ArviZ needs it.

    It stacks its table with xarray, which reserves that name and raises. The wrapper renames the dimension for that
    one call, and leaves all other data sets alone. The labels hold only coordinates, so they do not change.
    """
    with suppress(Exception):  # this reaches into ArviZ, and no change there may cost a finished fit
        from arviz_base import reorg

        original = reorg.dataset_to_dataarray

        @wraps(original)
        def stack(ds: xr.Dataset, *arguments: Any, **options: Any) -> xr.DataArray:
            return original(ds.rename(variable="variable_") if "variable" in ds.dims else ds, *arguments, **options)

        if _stacking_fails(original) and not _stacking_fails(stack):
            reorg.dataset_to_dataarray = stack


def pack(groups: dict[str, xr.Dataset]) -> InferenceData:
    """Put data sets into ArviZ's container. The posterior's attributes go on the container too."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(attrs=dict(groups["posterior"].attrs), **groups)
    _let_arviz_stack_variable()
    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs = dict(groups["posterior"].attrs)
    return tree


def unpack(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The groups of a bifax fit, without copying their arrays."""
    groups = {}
    if isinstance(idata, xr.DataTree):
        groups = {name: child.to_dataset() for name, child in idata.children.items()}
    elif type(idata).__name__ == "InferenceData":
        groups = {name: idata[name] for name in idata.groups()}
    if "posterior" not in groups or "bifax_format" not in groups["posterior"].attrs or "constant_data" not in groups:
        raise InputError(f"Expected the result of bifax.fit or bifax.load, but this {type(idata).__name__} is not one.")
    return groups
