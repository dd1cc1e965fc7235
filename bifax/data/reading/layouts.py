"""How studies are laid out in files: which file or sheet holds which, and which way up."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from bifax.data.building.columns import as_names, check_unique
from bifax.data.building.identifiers import IDENTIFIER
from bifax.data.building.sources import by_study
from bifax.data.reading.formats import Source, sheet_names
from bifax.data.reading.notes import ANNOTATION
from bifax.data.reading.sample_sheets import Words, sample_columns, words_of
from bifax.data.reading.tables import Table
from bifax.errors import DataWarning, InputError, listing, warn

Paths: TypeAlias = str | os.PathLike | Sequence[str | os.PathLike] | Mapping[str, str | os.PathLike]
#: The name of a first column that holds genes or the like.
FEATURES = re.compile(
    r"(?i:#?(gene|probe|probeset|transcript|protein|feature|otu|asv|ensembl)s?[ _.]?(id|name|symbol)?|id_ref|symbol)"
)


def find_sources(path: Paths, sheet: str | Sequence[str] | None, has_column: bool) -> dict[str, Source]:
    """Name each file or sheet. Unless the data have a column of study labels, these names are the studies."""
    if isinstance(path, str | os.PathLike):
        path = [path]
    if not isinstance(path, Mapping | list | tuple):
        raise InputError(f"read takes a path, a list of paths or a dict of them, not {type(path).__name__}.")
    several = sheet is not None and not isinstance(sheet, str)
    if several and (isinstance(path, Mapping) or len(path) > 1):
        raise InputError("A list of sheets needs one workbook.")
    one = sheet if isinstance(sheet, str) else None
    if isinstance(path, Mapping):
        files = by_study(path, "path")
        again = {name for name, file in files.items() if list(files.values()).count(file) > 1 and sheet_names(file)}
        return {name: Source(file, one or (name if name in again else None)) for name, file in files.items()}
    if len(path) == 1 and (several or not has_column):
        sheets = sheet_names(path[0]) if sheet is None else as_names(sheet)
        if len(sheets) < 2 and not has_column:
            raise InputError("Name the column of study labels, or give one file or one sheet per study.")
        return by_study({name: Source(path[0], name) for name in sheets}, "sheet")
    stems = [Path(Path(file).name.removesuffix(".gz")).stem for file in path]
    check_unique(stems, "file names")
    return by_study({stem: Source(file, one) for stem, file in zip(stems, path, strict=True)}, "path")


def _shared(names: list[set[str]]) -> set[str]:
    return set.intersection(*names) - {""} if len(names) > 1 else set()


def variables_are_rows(tables: list[Table], study: str | None, samples: Collection[Words]) -> bool:
    """Recognise a table of genes by samples, and warn unless the user's other arguments imply it."""
    headers = [{name for name in table.header[1:] if not ANNOTATION.fullmatch(name)} for table in tables]
    stubs = [set(table.stubs) for table in tables]
    corner = tables[0].header[0]
    if samples:
        return sum(len(sample_columns(table, samples)) for table in tables) > sum(
            words_of(stub) in samples for names in stubs for stub in names
        )
    if study is not None:
        found = study not in tables[0].header and study in stubs[0]
    else:
        found = bool(FEATURES.fullmatch(corner) or (_shared(stubs) and not _shared(headers)))
        named = sum(not stub.isdigit() for stub in _shared(stubs)) > min(map(len, stubs)) / 2
        if (
            named
            and not found
            and tables[0].text_columns()[0]
            and stubs[0] != headers[0]
            and not IDENTIFIER.fullmatch(corner)
            and len(stubs[0]) > len(tables[0].lines) / 2
        ):
            warn(
                f"The files share both their row names ({listing(sorted(_shared(stubs)), 2)}) and their column names "
                f"({listing(sorted(_shared(headers)), 2)}). The columns were read as the variables. Confirm with "
                "variables_in='columns', or set variables_in='rows'.",
                DataWarning,
            )
    if found:
        warn("The variables were read from the rows. Confirm with variables_in='rows'.", DataWarning)
    return found
