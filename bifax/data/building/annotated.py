"""AnnData and MuData objects as tables. A sparse matrix stays sparse until its variables have been chosen."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bifax.data.building.columns import as_names, check_present, check_unique
from bifax.data.building.sources import by_study, stack_tables
from bifax.data.depth import ALL_VARIABLES, holds_raw_counts, row_totals
from bifax.data.views import SEPARATOR, ViewChoice, Views, assign_views
from bifax.errors import InputError, listing


class Flattened(NamedTuple):
    """One table of the rows' descriptions and their values.

    Attributes:
        frame: The table.
        study, variables: Its study column, and the columns that hold values.
        views: The variables of each view, if there are views.
        depth: Each row's total over all features of each view that holds raw counts. It may have no column.
    """

    frame: pd.DataFrame
    study: str
    variables: list[str]
    views: Views
    depth: pd.DataFrame


def is_mudata(source: Any) -> bool:
    """Whether an object holds several modalities."""
    return hasattr(source, "mod") and hasattr(source, "obs_names")


def features_of(source: Any) -> list[str]:
    """The names that bifax gives the features of an AnnData or a MuData."""
    if is_mudata(source):
        return [f"{view}{SEPARATOR}{name}" for view, one in source.mod.items() for name in as_names(one.var_names)]
    return as_names(source.var_names)


def _matrix(adata: Any, layer: str | None) -> Any:
    if is_mudata(adata):
        raise InputError("This is a MuData object. Read it with Studies.from_mudata.")
    if not hasattr(adata, "var_names"):
        raise InputError(f"Expected an AnnData object, not {type(adata).__name__}.")
    if layer is not None and layer not in adata.layers:
        raise InputError(f"There is no layer {layer!r}. Layers: {listing(adata.layers)}.")
    matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise InputError("The AnnData object has no X. Name a layer.")
    if sparse.issparse(matrix):
        return matrix
    matrix = matrix[:]  # this reads one that is on disk
    return matrix if sparse.issparse(matrix) else np.asarray(matrix)


def _columns(matrix: Any, chosen: np.ndarray) -> Any:
    return matrix if chosen.all() else matrix[:, chosen]


def _values(matrix: Any, rows: pd.Index, features: pd.Index, wanted: Sequence[str] | None) -> pd.DataFrame:
    """The wanted features, which are all that is made dense."""
    chosen = np.ones(len(features), bool) if wanted is None else features.isin(wanted)
    check_unique(list(features[chosen]), "variable names")
    matrix = _columns(matrix, chosen)
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    return pd.DataFrame(dense, rows, features[chosen], copy=False)


def _depth(matrix: Any, features: pd.Index, views: Views) -> pd.DataFrame:
    parts = {view: _columns(matrix, features.isin(names)) for view, names in views.items()} or {ALL_VARIABLES: matrix}
    totals = {view: row_totals(part) for view, part in parts.items() if holds_raw_counts(part)}
    return pd.DataFrame(totals, range(matrix.shape[0]))


def _with_descriptions(values: pd.DataFrame, obs: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    check_unique([*values.columns, *columns], "variable names")
    for at, name in enumerate(columns):
        values.insert(at, name, obs[name].array)
    return values


def _check_found(wanted: Sequence[str] | None, features: Sequence[str]) -> None:
    check_present(pd.DataFrame(columns=features), wanted or (), "variable")


def flatten_anndata(
    source: Any, study: str | None, described: list[str], layer: str | None, wanted: list[str] | None, views: ViewChoice
) -> Flattened:
    """One AnnData, or one for each study. `described` are the other columns of `obs` that are needed."""
    is_several = isinstance(source, Mapping | list | tuple)
    if is_several and study is not None:
        raise InputError("With one AnnData per study the keys name the studies, so leave study= out.")
    if not is_several and study is None:
        raise InputError("Name the obs column that holds the study labels, with study=.")
    objects = by_study(source, "adata") if is_several else {"": source}
    columns = described if study is None else [study, *described]
    matrices = {name: _matrix(one, layer) for name, one in objects.items()}
    every_feature = list(dict.fromkeys(name for one in objects.values() for name in features_of(one)))
    _check_found(wanted, every_feature)
    found = assign_views(views, every_feature)
    if wanted is None and isinstance(views, Mapping):
        wanted = [name for names in found.values() for name in names]

    tables = {}
    depths = []
    for name, adata in objects.items():
        check_present(adata.obs, columns, "obs")
        features = pd.Index(features_of(adata))
        values = _values(matrices[name], adata.obs_names, features, wanted)
        tables[name] = _with_descriptions(values, adata.obs, columns)
        depths.append(_depth(matrices[name], features, found))
    if study is None:
        frame, study, _ = stack_tables(tables, None, None)
    else:
        frame = tables[""]
    depth = pd.concat(depths, join="inner", ignore_index=True)  # counts are raw only if they are so in every study
    return Flattened(frame, study, every_feature if wanted is None else wanted, found, depth)


def descriptions_of(source: Any) -> pd.DataFrame:
    """The `obs` of an AnnData. That of a MuData gains the columns that only its modalities have."""
    if not is_mudata(source):
        return source.obs
    obs = source.obs.copy()
    for name in dict.fromkeys(name for one in source.mod.values() for name in one.obs if name not in obs):
        given = pd.concat([one.obs[name] for one in source.mod.values() if name in one.obs]).dropna()
        if given.groupby(level=0).nunique().max() <= 1:  # otherwise it describes an assay, and not the row
            obs[name] = given[~given.index.duplicated()].reindex(obs.index)
    return obs


def flatten_mudata(
    mdata: Any, study: str, described: list[str], layer: str | Mapping[str, str] | None, wanted: list[str] | None
) -> Flattened:
    """Each modality is a view. A row that one lacks has missing values there."""
    if not is_mudata(mdata):
        raise InputError(f"Expected a MuData object, not {type(mdata).__name__}.")
    for one in (mdata, *mdata.mod.values()):
        check_unique(list(one.obs_names), "row names", "Modalities are matched by them.")
    layers = layer if isinstance(layer, Mapping) else dict.fromkeys(mdata.mod, layer)
    unknown = [view for view in layers if view not in mdata.mod]
    if unknown:
        raise InputError(f"layer names {listing(unknown)}, but the modalities are {listing(mdata.mod)}.")
    _check_found(wanted, features_of(mdata))

    rows = mdata.obs_names
    parts = {}
    depth = pd.DataFrame(index=rows)
    for view, adata in mdata.mod.items():
        matrix = _matrix(adata, layers.get(view))
        features = pd.Index([f"{view}{SEPARATOR}{name}" for name in features_of(adata)])
        parts[view] = _values(matrix, adata.obs_names, features, wanted).reindex(rows)
        if holds_raw_counts(matrix):
            depth[view] = pd.Series(row_totals(matrix), adata.obs_names)
    obs = descriptions_of(mdata)
    check_present(obs, [study, *described], "obs")
    frame = _with_descriptions(pd.concat(parts.values(), axis=1), obs, [study, *described])
    views = {view: tuple(part.columns) for view, part in parts.items() if part.shape[1]}
    return Flattened(frame, study, features_of(mdata) if wanted is None else wanted, views, depth)
