"""`read`: from files to `Studies`."""

import gzip
import io
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from bifax._imports import require
from bifax.data import cells, tables
from bifax.data.columns import as_names, check_present, check_unique
from bifax.data.sources import by_study, stack_tables
from bifax.data.studies import Join, Names, Studies
from bifax.errors import DataWarning, InputError, check_choice, warn


def _load(path: Path, options: dict[str, Any]) -> tuple[Any, bool]:
    """Return a cell array, a DataFrame or an AnnData, and whether the file is split by semicolons."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
            raw = b"" if start.startswith(b"\x89HDF") else start + file.read()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"It cannot be read ({getattr(error, 'strerror', None) or error}).") from error
    kinds = {b"\x89HDF": "h5ad", b"PAR1": "Parquet", b"PK\x03\x04": "xlsx"}
    kind = kinds.get(start[:4], "text")
    applicable = {"text": ("encoding", "delimiter", "decimal"), "xlsx": ("sheet", "decimal")}.get(kind, ())
    for name, value in options.items():
        if value is not None and name not in applicable:
            raise InputError(f"The option {name} does not apply to {kind} files.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old .xls workbook. Save it as xlsx or CSV.")
    if kind == "xlsx":
        return tables.rectangle(cells.sheet_grid(raw, options["sheet"])), False
    if kind == "text":
        grid = cells.text_grid(raw, options["encoding"], options["delimiter"])
        return tables.rectangle(grid), raw.count(b";") >= len(grid)
    library = require("anndata", "anndata") if kind == "h5ad" else require("pyarrow", "parquet")
    try:
        return library.read_h5ad(path) if kind == "h5ad" else pd.read_parquet(io.BytesIO(raw)), False
    except Exception as error:  # each library has its own kinds
        raise InputError(f"It is not a readable {kind} file ({error}).") from error


def _variables_are_rows(grids: list[np.ndarray], study: str | None) -> bool:
    """Recognise expression matrices: by where the study label is, or by what the files have in common."""
    if study is not None:
        return study not in grids[0][0] and study in grids[0][:, 0]
    headers, stubs = [set(grid[0, 1:]) for grid in grids], [set(grid[1:, 0]) for grid in grids]
    return len(grids) > 1 and not set.intersection(*headers) and bool(set.intersection(*stubs))


def _transposed(content: Any) -> Any:
    if isinstance(content, np.ndarray):
        flipped = content.T.copy()
        flipped[0, 0] = ""  # the corner names the variables, not the rows
        return flipped
    if isinstance(content, pd.DataFrame):
        named = content.set_index(content.columns[0]) if isinstance(content.index, pd.RangeIndex) else content
        return named.T.infer_objects()
    raise InputError("variables_in does not apply to h5ad files.")


def read(
    path: str | os.PathLike | Sequence[Any] | Mapping[Any, Any],
    study: str | None = None,
    covariates: Names = None,
    *,
    variables: Names = None,
    row_names: str | None = None,
    join: Join = None,
    variables_in: Literal["columns", "rows"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
) -> Studies:
    """Read CSV, TSV, their gzipped forms, xlsx, Parquet or h5ad. The format is told from the content.

    Args:
        path: One file with a study column, or one file per study: a list, in which the file names
            name the studies, or a mapping from study names to files.
        study: The column of study labels, when there is one file.
        covariates, variables, row_names, join, exposure, weights: As in `Studies.from_frame`.
        variables_in: "rows" for expression matrices. It is detected when the study labels are a
            row, or when several files share their first column and not their header.
        encoding, delimiter, decimal: Override what is detected in a text file.
        sheet: The sheet of a workbook that has several.
    """
    check_choice("variables_in", variables_in, ("columns", "rows", None))
    check_choice("decimal", decimal, (".", ",", None))
    if isinstance(path, str | os.PathLike):
        path = [path]
    if not isinstance(path, Mapping | list | tuple):
        raise InputError(f"read takes a path, a list of paths or a dict of them, not {type(path).__name__}.")
    if not isinstance(path, Mapping):
        if len(path) == 1 and study is None:
            raise InputError("Name the column of study labels, or give one file per study.")
        stems = [Path(Path(one).name.removesuffix(".gz")).stem for one in path]
        check_unique(stems, "file names")
        path = dict(zip(stems, path, strict=True))
    paths = by_study(path, "path")
    if len(paths) > 1 and study is not None:
        raise InputError("With one file per study the files name the studies, so leave the study column out.")
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
    contents, semicolons = {}, {}
    try:
        for name, current in paths.items():
            contents[name], semicolons[name] = _load(Path(current), options)
        grids = [content for content in contents.values() if isinstance(content, np.ndarray)]
        if variables_in is None and grids and _variables_are_rows(grids, study):
            warn("The variables were read from the rows. Confirm with variables_in='rows'.", DataWarning)
            variables_in = "rows"
        for name, current in paths.items():  # noqa: B007 (the handler names the current file)
            if variables_in == "rows":
                contents[name] = _transposed(contents[name])
            if isinstance(contents[name], np.ndarray):
                text = as_names(study) + as_names(row_names)
                contents[name] = tables.to_frame(contents[name], text, decimal, semicolons[name])
            if isinstance(contents[name], pd.DataFrame) and study is None:
                check_present(contents[name], as_names(covariates), "covariate")
    except InputError as error:
        raise InputError(f"{current}: {error}") from None
    first = next(iter(contents.values()))
    roles: dict[str, Any] = {"variables": variables, "join": join, "exposure": exposure, "weights": weights}
    if not all(isinstance(content, pd.DataFrame) for content in contents.values()):
        if row_names is not None:
            raise InputError("row_names does not apply to h5ad files, whose rows are named already.")
        return Studies.from_anndata(first if study else contents, study, covariates, **roles)
    if study is None:
        first, study, _ = stack_tables(contents, None, None)
    return Studies.from_frame(first, study, covariates, row_names=row_names, **roles)
