"""Named sets of genes, from a GMT file or a dictionary."""

import os
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from bifax.data.labels import tidy
from bifax.data.reading.formats import lines_of
from bifax.errors import InputError

GeneSets: TypeAlias = Mapping[str, Iterable[str]] | str | os.PathLike


def _gmt_entries(path: str | os.PathLike) -> Iterable[tuple[str, list[str]]]:
    """A line holds a name, a description and then the genes, with tabs between them."""
    for number, line in enumerate(lines_of(path), 1):
        if not line.strip() or line.startswith("#"):
            continue
        cells = line.rstrip("\r\n").split("\t")
        if len(cells) < 2 or not cells[0].strip():
            raise InputError(
                f"{path}: line {number} is not of a GMT file, which has a set's name, a description and then its "
                "genes, with tabs between them."
            )
        yield cells[0], cells[2:]


def read_gene_sets(source: GeneSets) -> dict[str, list[str]]:
    """The genes of each set, each once."""
    entries: Iterable[tuple[str, Iterable[str]]]
    if isinstance(source, Mapping):
        entries = source.items()
    elif isinstance(source, str | os.PathLike):
        entries = _gmt_entries(source)
    else:
        raise InputError(f"Gene sets must be a GMT file, or a dict of each set's genes, not {type(source).__name__}.")
    sets: dict[str, list[str]] = {}
    for name, genes in entries:
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise InputError(f"Set {name!r} must be a list of genes, not {genes!r}.")
        if tidy(name) in sets:
            raise InputError(f"Two gene sets are called {name!r}.")
        sets[tidy(name)] = [gene for gene in dict.fromkeys(map(tidy, genes)) if gene]
    if not sets:
        raise InputError("There is no gene set.")
    return sets
