"""A Parquet file, or a folder of them, as batches of rows that agree in their columns and types."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bifax._imports import require
from bifax.data.building.categories import common_orders, with_orders
from bifax.errors import InputError

BATCH_ROWS = 100_000


def _dataset(path: Any, labels: list[str]) -> Any:  # pyarrow is an extra, so its types cannot be named
    """The data set with the columns of all its files. A folder such as `cohort=01` keeps its label as it is."""
    arrow = require("pyarrow", "parquet")
    datasets = require("pyarrow.dataset", "parquet")
    guessed = datasets.dataset(path, format="parquet", partitioning="hive")
    if not guessed.files:
        raise InputError(f"The folder {str(path)!r} holds no Parquet file.")
    stored = arrow.unify_schemas(
        [file.physical_schema for file in guessed.get_fragments()], promote_options="permissive"
    )
    keys = [field for field in guessed.schema if field.name not in stored.names]
    keys = [field.with_type(arrow.string()) if field.name in labels else field for field in keys]
    partitioning = datasets.partitioning(arrow.schema(keys), flavor="hive")
    schema = arrow.schema([*stored, *keys], stored.metadata)
    return datasets.dataset(path, schema, format="parquet", partitioning=partitioning)


def _batches(dataset: Any, orders: dict[str, pd.CategoricalDtype], names: list[str] | None) -> Iterator[pd.DataFrame]:
    # One row group at a time: a scan of the whole data set reads ahead without limit.
    for file in dataset.get_fragments():
        for group in file.split_by_row_group():
            for batch in group.to_batches(schema=dataset.schema, columns=names, batch_size=BATCH_ROWS):
                if batch.num_rows:
                    yield with_orders(batch.to_pandas(), orders)


@contextmanager
def open_parquet(path: Any, labels: list[str]) -> Iterator[Callable[[list[str] | None], Iterator[pd.DataFrame]]]:
    """A function that yields all rows of some columns, or of all. `labels` are the columns that hold names."""
    arrow = require("pyarrow", "parquet")
    if not Path(path).exists():
        raise InputError(f"There is no file or folder {str(path)!r}.")
    try:
        dataset = _dataset(path, labels)
        ordered = [field.name for field in dataset.schema if getattr(field.type, "ordered", False)]
        orders = common_orders(batch.dtypes for batch in _batches(dataset, {}, ordered)) if ordered else {}
        yield partial(_batches, dataset, orders)
    except arrow.ArrowException as error:
        raise InputError(f"{str(path)!r} is not readable as Parquet: {error}") from error


def load_parquet(path: Any, labels: list[str]) -> pd.DataFrame:
    """All rows, in memory."""
    with open_parquet(path, labels) as batches:
        parts = list(batches(None)) or [pd.DataFrame()]
    return pd.concat(parts, ignore_index=isinstance(parts[0].index, pd.RangeIndex))
