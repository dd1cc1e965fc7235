"""Two faults of `az.summary` that bifax's fits would meet. Each patch is made only where the fault shows.

They reach into ArviZ, and no change there may cost a finished fit, so none of this ever raises.
"""

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import numpy as np
import xarray as xr

#: The functions that divide by the variance of one entry's draws, in ArviZ 0.23 and in 1.x.
DIVIDERS = {
    True: [("arviz.stats.diagnostics", "_rhat"), ("arviz.stats.stats", "_multichain_statistics")],
    False: [("arviz_stats.base:array_stats", "_rhat"), ("arviz_stats.base:array_stats", "_mcse_sd")],
}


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


def _let_arviz_stack_variable() -> None:
    """Make `az.summary` of ArviZ 1.x work on a dimension named "variable", if this ArviZ needs it.

    It stacks its table with xarray, which reserves that name and raises. The wrapper renames the dimension for that
    one call, and leaves all other data sets alone. The labels hold only coordinates, so they do not change.
    """
    with suppress(Exception):
        from arviz_base import reorg

        original = reorg.dataset_to_dataarray

        @wraps(original)
        def stack(ds: xr.Dataset, *arguments: Any, **options: Any) -> xr.DataArray:
            return original(ds.rename(variable="variable_") if "variable" in ds.dims else ds, *arguments, **options)

        if _stacking_fails(original) and not _stacking_fails(stack):
            reorg.dataset_to_dataarray = stack


def _quieten(owner: object, name: str) -> None:
    """Let a function return NaN for an entry that never varies, such as a padded column, without a warning."""
    original = getattr(owner, name)
    with np.errstate(invalid="raise"):
        try:
            original(np.zeros((2, 8)))
            return
        except FloatingPointError:
            pass

    @wraps(original)
    def quiet(ary: Any, *arguments: Any, **options: Any) -> Any:
        with np.errstate(invalid="ignore" if np.size(ary) and np.ptp(np.asarray(ary, float)) == 0 else None):
            return original(ary, *arguments, **options)

    setattr(owner, name, quiet)


@cache
def mend_arviz(old: bool) -> None:
    """Patch ArviZ 0.23 if `old`, and otherwise 1.x."""
    if not old:
        _let_arviz_stack_variable()
    for owner, name in DIVIDERS[old]:
        with suppress(Exception):
            _quieten(pkgutil.resolve_name(owner), name)
