"""Write a fit's scores, loadings and corrected rows into AnnData and MuData objects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from bifax.data.building.annotated import features_of, is_mudata
from bifax.data.building.frames import Names
from bifax.data.studies import Studies
from bifax.data.views import SEPARATOR
from bifax.errors import InputError
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.omics.correction import correct_rows
from bifax.postprocess.prediction.rows import annotated_studies, match_rows
from bifax.postprocess.prediction.scores import score_rows
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import common_loadings, loadings


class Results(NamedTuple):
    """What is written, in the order of the object's rows and of the fit's variables."""

    scores: Float[np.ndarray, "row factor"]
    loadings: pd.DataFrame
    corrected: Float[np.ndarray, "row variable"] | None


def _results(idata: InferenceData, data: Studies, corrected: bool, keep: Names) -> Results:
    if keep is not None and not corrected:
        raise InputError("keep says what the corrected layer keeps, so it cannot go with corrected=False.")
    fit = view_of(idata)
    rows = match_rows(fit, data)
    table = common_loadings(fit)
    table[fit.names()] = loadings(idata)
    return Results(score_rows(fit, rows), table, correct_rows(fit, rows, keep) if corrected else None)


def _write_rows(fit: Fit, target: Any, scores: Float[np.ndarray, "row factor"], key: str) -> None:
    target.obsm[f"X_{key}"] = scores
    if fit.names():
        target.obsm[f"X_{key}_shared"] = scores[:, : len(fit.names())].copy()
    target.uns[key] = {"factors": fit.factors(), "studies": fit.studies, "sharing": np.array(fit.sharing())}


def _layer(values: Float[np.ndarray, "row fitted"], columns: Int[np.ndarray, " fitted"], width: int) -> Any:
    """The values in their columns. With any other columns the matrix is sparse, since those may be most of a genome."""
    if len(columns) == width:
        return values
    starts = np.arange(len(values) + 1) * len(columns)
    return sparse.csr_matrix((values.ravel(), np.tile(columns, len(values)), starts), (len(values), width))


def _write_features(target: Any, names: list[str], rows: slice | np.ndarray, results: Results, key: str) -> None:
    positions = results.loadings.index.get_indexer(names)
    is_fitted = positions >= 0
    target.var[f"{key}_fitted"] = is_fitted
    target.varm[f"{key}_loadings"] = results.loadings.reindex(names, fill_value=0.0).to_numpy()
    if results.corrected is not None:
        values = results.corrected.astype(np.float32)[rows][:, positions[is_fitted]]
        target.layers[f"{key}_corrected"] = _layer(values, np.flatnonzero(is_fitted), len(names))


def to_anndata(
    idata: InferenceData,
    adata: Any,
    study: str | None = None,
    *,
    key: str = "bifax",
    layer: str | None = None,
    corrected: bool = True,
    keep: Names = None,
) -> None:
    """Write the scores, the loadings and the corrected rows into an AnnData object.

    `obsm["X_<key>"]` and `varm["<key>_loadings"]` have a column for each kept factor, which `uns[key]` names.
    `obsm["X_<key>_shared"]` has the shared factors alone. Give that one to `sc.pp.neighbors(use_rep=...)` to mix the
    studies. `layers["<key>_corrected"]` is the result of `correct`. A variable that is not in the fit is False in
    `var["<key>_fitted"]`, and 0 in the loadings and in the layer.

    Args:
        idata: A fit.
        adata: The object, with its values as the fit's data had them.
        study: The study of all rows, for an object with no study column.
        key: What the new entries are named after.
        layer: The layer that holds those values, if `X` does not.
        corrected: Whether to write the corrected layer.
        keep: As in `correct`.

    Example:
        >>> from anndata import AnnData
        >>> rows = data.to_frame().reset_index(drop=True).rename(index=str)
        >>> adata = AnnData(rows[list(data.variables)], obs=rows[["study"]])
        >>> _ = bifax.to_anndata(idata, adata)
        >>> adata.obsm["X_bifax"].shape, adata.varm["bifax_loadings"].shape
        ((400, 4), (40, 4))
    """
    fit = view_of(idata, needs="density")
    if is_mudata(adata):
        raise InputError("This is a MuData object. Write to it with bifax.to_mudata.")
    if not hasattr(adata, "var_names"):
        raise InputError(f"Expected an AnnData object, not {type(adata).__name__}.")
    results = _results(idata, annotated_studies(fit, adata, study, layer), corrected, keep)
    _write_rows(fit, adata, results.scores, key)
    _write_features(adata, features_of(adata), slice(None), results, key)


def to_mudata(
    idata: InferenceData,
    mdata: Any,
    *,
    key: str = "bifax",
    layer: str | dict[str, str] | None = None,
    corrected: bool = True,
    keep: Names = None,
) -> None:
    """`to_anndata` for a MuData object. It gets the scores, and each modality gets its loadings and corrected layer.

    Example:
        >>> from anndata import AnnData
        >>> from mudata import MuData
        >>> rows = data.to_frame().reset_index(drop=True).rename(index=str)
        >>> mdata = MuData({"rna": AnnData(rows.iloc[:, 1:31]), "protein": AnnData(rows.iloc[:, 31:])})
        >>> mdata.obs["study"] = rows["study"]
        >>> assays = bifax.fit(bifax.StackFA(4), bifax.Studies.from_mudata(mdata, "study"), method="vi")
        >>> _ = bifax.to_mudata(assays, mdata)
        >>> mdata["protein"].varm["bifax_loadings"].shape
        (10, 4)
    """
    fit = view_of(idata, needs="density")
    if not is_mudata(mdata):
        raise InputError(f"Expected a MuData object, not {type(mdata).__name__}.")
    results = _results(idata, annotated_studies(fit, mdata, None, layer), corrected, keep)
    _write_rows(fit, mdata, results.scores, key)
    for view, adata in mdata.mod.items():
        names = [f"{view}{SEPARATOR}{name}" for name in features_of(adata)]
        _write_features(adata, names, mdata.obs_names.get_indexer(adata.obs_names), results, key)
