"""Summarise data larger than memory, by merging the moments of each partition."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bifax._imports import require
from bifax.data.building.columns import check_present
from bifax.data.building.frames import Contents, Names, split_frame
from bifax.data.covariates import Encoding, encode, is_numeric, learn_encoding
from bifax.errors import InputError
from bifax.numerics.moments import Moments, merge, moments_of

BATCH_ROWS = 100_000


def _summarise(frame: pd.DataFrame, study: str, variables: Names, encoding: Encoding) -> Contents | None:
    """Replace the complete rows of one partition by their moments."""
    if not len(frame):
        return None
    part = split_frame(frame, study, list(encoding), variables)
    joint = np.hstack([encode(part.covariates, encoding), part.values])
    gappy = part.covariates.columns[part.covariates.isna().any()]
    if len(gappy):
        raise InputError(
            f"Covariate {gappy[0]!r} has gaps, but must be complete in a table that is read in partitions."
        )
    loose = np.isnan(part.values).any(1)
    return part._replace(
        values=part.values[loose],
        labels=part.labels[loose],
        rows=part.rows[loose],
        covariates=part.covariates.iloc[loose],
        encoding=encoding,
        summaries=tuple(moments_of(joint[~loose & (part.labels == s)]) for s in range(len(part.names))),
    )


def _combine(parts: Iterable[Contents | None]) -> Contents:
    totals: dict[str, Moments] = {}
    kept = []
    labels = []
    for part in filter(None, parts):
        for name, summary in zip(part.names, part.summaries, strict=True):
            totals[name] = merge(totals[name], summary) if name in totals else summary
        labels.append(pd.Index(totals).get_indexer(part.names)[part.labels])
        kept.append(part._replace(summaries=()))
    covariates = pd.concat([part.covariates for part in kept])
    return kept[0]._replace(
        names=tuple(totals),
        values=np.vstack([part.values for part in kept]),
        labels=np.concatenate(labels),
        rows=covariates.index,
        covariates=covariates,
        summaries=tuple(totals.values()),
    )


def _learn_levels(head: pd.DataFrame, covariates: list[str], distinct: Any) -> Encoding:
    """Find the levels of categorical covariates in all partitions; `distinct(name)` lists a column's values."""
    check_present(head, covariates, "covariate")
    return {
        name: None if is_numeric(head[name]) else learn_encoding(pd.DataFrame({name: distinct(name)}))[name]
        for name in covariates
    }


def summarise_dask(frame: Any, study: str, covariates: list[str], variables: Names) -> Contents:
    """Summarise each partition where it lives, on the active Dask scheduler."""
    dask = require("dask", "dask")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Insufficient elements for `head`")
        head = frame.head(1000, npartitions=1)
        head = head if len(head) else frame.head(1000, npartitions=-1)
    chosen = split_frame(head, study, covariates, variables).variables
    encoding = _learn_levels(head, covariates, lambda name: frame[name].drop_duplicates().compute())
    task = dask.delayed(_summarise)
    return _combine(dask.compute(*(task(part, study, chosen, encoding) for part in frame.to_delayed())))


@contextmanager
def _parquet_dataset(path: Any) -> Iterator[Any]:
    """A Parquet file or a (possibly Hive-partitioned) folder of them."""
    arrow = require("pyarrow", "parquet")
    datasets = require("pyarrow.dataset", "parquet")
    if not Path(path).exists():
        raise InputError(f"There is no file or folder {str(path)!r}.")
    try:
        yield datasets.dataset(path, format="parquet", partitioning="hive")
    except arrow.ArrowException as error:
        raise InputError(f"{str(path)!r} is not readable as Parquet: {error}") from error


def load_parquet(path: Any) -> pd.DataFrame:
    """All rows, in memory."""
    with _parquet_dataset(path) as dataset:
        return dataset.to_table().to_pandas()


def summarise_parquet(path: Any, study: str, covariates: list[str], variables: Names) -> Contents:
    """Stream the rows."""
    with _parquet_dataset(path) as dataset:

        def batches(names: list[str] | None = None) -> Iterable[pd.DataFrame]:
            # One row group at a time: a scan of the whole data set reads ahead without limit.
            for file in dataset.get_fragments():
                for group in file.split_by_row_group():
                    for batch in group.to_batches(schema=dataset.schema, columns=names, batch_size=BATCH_ROWS):
                        if batch.num_rows:
                            yield batch.to_pandas()

        head = next(iter(batches()), pd.DataFrame())
        chosen = split_frame(head, study, covariates, variables).variables
        encoding = _learn_levels(head, covariates, lambda n: pd.concat(b[n].drop_duplicates() for b in batches([n])))
        return _combine(_summarise(batch, study, chosen, encoding) for batch in batches())
