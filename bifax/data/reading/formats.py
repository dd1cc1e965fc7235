"""Tell a file's format from its first bytes, and load it."""

import gzip
import io
import os
import re
import zlib
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd

from bifax._imports import require
from bifax.data.reading import geo, workbooks
from bifax.data.reading.delimited import read_delimited
from bifax.data.reading.packages import read_package
from bifax.data.reading.tables import Hints
from bifax.data.reading.text import text_lines
from bifax.errors import InputError

SIGNATURES = {
    "h5ad": rb"\x89HDF",
    "h5mu": rb"MuData \(format",
    "Parquet": rb"PAR1",
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "R": rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "SPSS": rb"\$FL[23]",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
UNREAD = {"xls": "It is an old .xls workbook. Save it as xlsx or CSV.", "R": "It is an R data file. Save it as CSV."}
#: The options that apply to each format. The statistics packages take only an encoding.
OPTIONS = {"text": ("encoding", "delimiter", "decimal"), "xlsx": ("sheet", "decimal")}
OPTIONS |= dict.fromkeys(("h5ad", "h5mu", "Parquet"), ())


class Source(NamedTuple):
    """A file, and for a workbook perhaps one of its sheets."""

    path: str | os.PathLike
    sheet: str | None = None

    def __str__(self) -> str:
        return f"{self.path}" + (f", sheet {self.sheet!r}" if self.sheet else "")


class Loaded(NamedTuple):
    """A `Table`, a DataFrame or an AnnData. A series matrix also describes its `samples`."""

    content: Any
    samples: pd.DataFrame | None = None


def _open(path: str | os.PathLike) -> IO[bytes]:
    with Path(path).open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return io.BufferedReader(gzip.open(path), 2**16) if packed else Path(path).open("rb")  # type: ignore[type-var]


def _format(file: IO[bytes]) -> str:
    start = file.read(32)
    file.seek(0)
    return next((kind for kind, signature in SIGNATURES.items() if re.match(signature, start)), "text")


def sheet_names(path: str | os.PathLike) -> list[str]:
    """The sheets that hold data. A file that is no readable workbook has none, and `load` will say why."""
    try:
        with _open(path) as file:
            return workbooks.data_sheets(workbooks.open_workbook(file, True)) if _format(file) == "xlsx" else []
    except (OSError, EOFError, zlib.error, InputError):
        return []


def _read_text(file: IO[bytes], encoding: str | None, delimiter: str | None, hints: Hints) -> Loaded:
    lines = text_lines(file, encoding)
    opening = [next(lines, "")]
    while opening[-1].isspace():
        opening.append(next(lines, ""))
    if geo.is_series_matrix(opening[-1]):
        return Loaded(*geo.read_series_matrix(chain(opening, lines), delimiter, hints))
    return Loaded(read_delimited(chain(opening, lines), delimiter, hints))


def _read_binary(kind: str, file: IO[bytes], source: Source, encoding: str | None, hints: Hints) -> Any:
    extras = {"h5ad": ("anndata", "anndata"), "h5mu": ("mudata", "mudata"), "Parquet": ("pyarrow", "parquet")}
    library = require(*extras.get(kind, ("pyreadstat", "readstat")))
    try:
        if kind in ("h5ad", "h5mu"):
            return getattr(library, f"read_{kind}")(source.path)
        if kind == "Parquet":
            return pd.read_parquet(file)
        return read_package(library, kind, file, encoding, hints.labelled)
    except Exception as error:  # each library has its own kinds
        raise InputError(f"It is not a readable {kind} file ({error}).") from error


def _unreadable(error: Exception) -> str:
    return f"It cannot be read ({getattr(error, 'strerror', None) or error})."


def load(source: Source, hints: Hints, encoding: str | None = None, delimiter: str | None = None) -> Loaded:
    """Read one file, or one sheet."""
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": hints.decimal, "sheet": source.sheet}
    try:
        with _open(source.path) as file:
            kind = _format(file)
            if kind in UNREAD:
                raise InputError(UNREAD[kind])
            for name, value in options.items():
                if value is not None and name not in OPTIONS.get(kind, ("encoding",)):
                    raise InputError(f"The option {name} does not apply to {kind} files.")
            if kind == "text":
                return _read_text(file, encoding, delimiter, hints)
            if kind == "xlsx":
                return Loaded(workbooks.read_sheet(file, source.sheet, hints))
            return Loaded(_read_binary(kind, file, source, encoding, hints))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(_unreadable(error)) from error


def lines_of(path: str | os.PathLike) -> list[str]:
    """The lines of a text file, in any encoding, and compressed or not."""
    try:
        with _open(path) as file:
            return list(text_lines(file, None))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {_unreadable(error)}") from error
