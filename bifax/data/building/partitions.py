"""Summarise data larger than memory, by merging the moments of each partition."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bifax._imports import require
from bifax.data.building.categories import common_orders, is_ordered, with_orders
from bifax.data.building.columns import check_present
from bifax.data.building.frames import Contents, Names, split_frame
from bifax.data.building.parquet import open_parquet
from bifax.data.covariates import Encoding, encode, is_numeric, learn_encoding
from bifax.errors import InputError
from bifax.numerics.moments import Moments, merge, moments_of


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
    parts = frame.to_delayed()
    if any(is_ordered(dtype) for dtype in head.dtypes):
        orders = common_orders(dask.compute(*(part.dtypes for part in parts)))
        parts = [dask.delayed(with_orders)(part, orders) for part in parts]

    def distinct(name: str) -> pd.Series:
        return pd.concat(dask.compute(*(part[name].drop_duplicates() for part in parts)))

    encoding = _learn_levels(head, covariates, distinct)
    task = dask.delayed(_summarise)
    return _combine(dask.compute(*(task(part, study, chosen, encoding) for part in parts)))


def summarise_parquet(path: Any, study: str, covariates: list[str], variables: Names) -> Contents:
    """Stream the rows."""
    with open_parquet(path, [study]) as batches:
        head = next(batches(None), pd.DataFrame())
        chosen = split_frame(head, study, covariates, variables).variables
        encoding = _learn_levels(head, covariates, lambda n: pd.concat(b[n].drop_duplicates() for b in batches([n])))
        return _combine(_summarise(batch, study, chosen, encoding) for batch in batches(None))
