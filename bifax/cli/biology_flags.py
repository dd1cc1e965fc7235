"""The flags of `bifax fit` that ask for tests of metadata and gene sets, and for corrected rows."""

import argparse
from typing import TYPE_CHECKING, NamedTuple

from bifax.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

    from bifax.data.studies import Studies


class Requests(NamedTuple):
    """The arguments of `associate`, `enrichment` and `correct`, where those were asked for."""

    metadata: "pd.DataFrame | None"
    block: str | None
    gene_sets: dict[str, list[str]] | None
    correct: bool
    keep: list[str] | None


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add those flags."""
    group = parser.add_argument_group("after the fit")
    group.add_argument("--metadata", nargs="+", metavar="COLUMN", help="columns to test each factor against")
    group.add_argument("--block", metavar="COLUMN", help="which studies or rows come from one donor, for those tests")
    group.add_argument("--gene-sets", metavar="FILE", help="a GMT file of gene sets to test each factor against")
    group.add_argument("--correct", action="store_true", help="write the rows without what is particular to a study")
    group.add_argument("--keep", nargs="*", metavar="COLUMN", help="the covariates that stay in those (default: all)")


def columns_needed(arguments: argparse.Namespace) -> list[str]:
    """The columns of metadata."""
    from bifax.data.building.columns import as_names

    if arguments.block and not arguments.metadata:
        raise InputError("--block applies only with --metadata.")
    return list(dict.fromkeys(as_names(arguments.metadata) + as_names(arguments.block)))


def from_flags(arguments: argparse.Namespace, data: "Studies", columns: "pd.DataFrame") -> Requests:
    """What the flags ask for. It is checked now, so that a slip does not cost a fit."""
    from bifax.data.building.columns import as_names
    from bifax.data.reading.gene_sets import read_gene_sets

    if arguments.keep is not None and not arguments.correct:
        raise InputError("--keep applies only with --correct.")
    unknown = [name for name in as_names(arguments.keep) if name not in data.encoding]
    if unknown:
        raise InputError(f"--keep names {listing(unknown)}. Give what is to be kept under --covariates too.")
    metadata = columns[columns_needed(arguments)] if arguments.metadata else None
    gene_sets = read_gene_sets(arguments.gene_sets) if arguments.gene_sets else None
    return Requests(metadata, arguments.block, gene_sets, arguments.correct, arguments.keep)
