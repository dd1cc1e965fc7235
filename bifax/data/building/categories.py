"""One order for categories of which each part of a table has only some."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pandas as pd

from bifax.errors import InputError, listing


def is_ordered(dtype: object) -> bool:
    """Whether a column of this type holds ordered categories."""
    return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)


def merge_orders(name: str, orders: Iterable[Sequence[object]]) -> pd.CategoricalDtype:
    """The one order of a column's categories that agrees with all of these."""
    sorter: TopologicalSorter = TopologicalSorter()
    for order in orders:
        for level in order:
            sorter.add(level)
        for lower, higher in pairwise(order):
            sorter.add(higher, lower)
    advice = "Give the column the same categories in all parts, or make it numbers."
    try:
        sorter.prepare()
    except CycleError as error:
        raise InputError(
            f"The parts of column {name!r} order {listing(error.args[1][1:])} differently. {advice}"
        ) from None
    levels: list[object] = []
    while sorter.is_active():
        lowest = sorter.get_ready()
        if len(lowest) > 1:
            raise InputError(f"No part of column {name!r} shows the order of {listing(lowest)}. {advice}")
        levels += lowest
        sorter.done(*lowest)
    return pd.CategoricalDtype(levels, ordered=True)


def common_orders(parts: Iterable[pd.Series]) -> dict[str, pd.CategoricalDtype]:
    """The type of each column of ordered categories, given the `dtypes` of each part."""
    orders: dict[str, set[tuple]] = {}
    for dtypes in parts:
        for name, dtype in dtypes.items():
            if is_ordered(dtype):
                orders.setdefault(name, set()).add(tuple(dtype.categories))
    return {name: merge_orders(name, found) for name, found in orders.items()}


def with_orders(frame: pd.DataFrame, orders: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    """The part, with those types for its ordered categories."""
    changed = {name: orders[name] for name, dtype in frame.dtypes.items() if name in orders and is_ordered(dtype)}
    return frame.astype(changed) if changed else frame
