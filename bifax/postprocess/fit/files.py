"""Saving and loading fits, and writing tables that spreadsheets cannot mistake for formulas."""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bifax.data.storage import atomic
from bifax.errors import InputError, listing
from bifax.postprocess.fit.checksums import CHECKSUMS, checksums_of, find_damage
from bifax.postprocess.fit.container import InferenceData, pack, unpack
from bifax.postprocess.fit.settings import FORMAT_VERSION


def save(idata: InferenceData, path: str | os.PathLike) -> None:
    """Write a fit as NetCDF. An existing file is replaced only once the new one is complete.

    Example:
        >>> bifax.save(idata, "fit.nc")
    """
    groups = unpack(idata)
    with atomic(path) as temporary:
        xr.Dataset(attrs={CHECKSUMS: json.dumps(checksums_of(groups))}).to_netcdf(temporary, engine="h5netcdf")
        for name, group in groups.items():
            group.drop_encoding().to_netcdf(temporary, mode="a", group=name, engine="h5netcdf")


def load(path: str | os.PathLike) -> InferenceData:
    """Read a fit into memory. The file holds only arrays and text, so no code is run.

    A file whose contents do not match their checksums is refused.

    Example:
        >>> bifax.save(idata, "fit.nc")
        >>> bifax.loadings(bifax.load("fit.nc")).equals(bifax.loadings(idata))
        True
    """
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", phony_dims="access") as tree:
            groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
            damaged = find_damage(groups, json.loads(tree.attrs.get(CHECKSUMS, "{}")))
    except Exception as error:  # HDF5 reports damage in many ways
        raise InputError(
            f"{str(path)!r} is not a bifax fit, or it is truncated or damaged ({type(error).__name__})."
        ) from error
    if {"posterior", "constant_data"} <= set(groups):
        version = groups["posterior"].attrs.get("bifax_format")
    else:
        version = None
    if version is None:
        raise InputError(f"{str(path)!r} is not a bifax fit: it has no format version.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{str(path)!r} has format version {version}, but this bifax reads up to {FORMAT_VERSION}. Upgrade bifax."
        )
    if damaged:
        raise InputError(
            f"{str(path)!r} is damaged: the checksum of {listing(damaged)} is not the one that was saved. "
            "Copy the file again, or fit again."
        )
    return pack(groups)


def inert(text: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula."""
    if isinstance(text, str) and text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{text}"
    return text


def _inert_labels(labels: pd.Index) -> pd.Index:
    """Each distinct label is looked at once, since a long table repeats them."""
    names = [inert(name) for name in labels.names]
    if not isinstance(labels, pd.MultiIndex):
        return labels.map(inert).set_names(names)
    levels = [level.map(inert) for level in labels.levels]
    return pd.MultiIndex(levels, labels.codes, names=names, verify_integrity=False)


def write_csv(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a table as CSV, with every name and cell safe to open in a spreadsheet.

    Example:
        >>> bifax.write_csv(bifax.loadings(idata), "loadings.csv")
    """
    safe = table.set_axis(_inert_labels(table.index)).rename(columns=inert)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].map(inert))
    with atomic(path) as temporary:
        safe.to_csv(temporary, encoding="utf-8")
