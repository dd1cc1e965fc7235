"""What the commands that start from a saved fit share: they read rows as those of the fit were read."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bifax
from bifax.cli import flags
from bifax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bifax.postprocess.fit.container import InferenceData


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the fit, and the flags that say what to read."""
    parser.add_argument("fit", metavar="FIT", help="a saved fit: fit.nc, or the folder that holds it")
    flags.add_file_flags(parser)


def path_of_fit(arguments: argparse.Namespace) -> Path:
    """The file of the saved fit."""
    path = Path(arguments.fit).expanduser()
    return path / "fit.nc" if path.is_dir() else path


def open_fit(arguments: argparse.Namespace) -> "InferenceData":
    """The saved fit, once it is clear that the output would replace no input."""
    path = path_of_fit(arguments)
    inputs = {os.path.realpath(file) for file in [path, *arguments.files, arguments.samples] if file}
    if arguments.out and (os.path.realpath(arguments.out) in inputs or os.path.isdir(arguments.out)):
        raise InputError(f"Cannot write {arguments.out!r}: it is a folder, or an input.")
    return bifax.load(path)


def read_rows(
    arguments: argparse.Namespace, idata: "InferenceData", further: list[str], with_design: bool
) -> tuple["bifax.Studies", "pd.DataFrame"]:
    """The rows, with the fit's covariates, missing codes, logarithms and limits, and some further columns of them."""
    from bifax.cli.transforms import apply_transforms, columns_needed, split_columns
    from bifax.postprocess.prediction.rows import declared_codes, read_with, views_for
    from bifax.postprocess.structures.views import view_of

    fit = view_of(idata, needs="density")
    settings = fit.settings
    study = arguments.study
    if study is None and len(arguments.files) == 1 and len(arguments.sheet or ()) < 2:
        study = settings.study_column
    limits = settings.limit_columns or {}
    extra = [*further, *columns_needed(limits, arguments.depth)]
    options: dict[str, Any] = flags.file_options(arguments) | {"join": "outer", "missing": declared_codes(fit)}
    if fit.margins:
        options["exposure"] = settings.role_columns.get("exposure")
    design = {role: column for role, column in settings.role_columns.items() if role != "exposure" and with_design}
    covariates = list(dict.fromkeys([*settings.encoding, *extra]))

    def read(**roles: Any) -> bifax.Studies:
        return bifax.read(arguments.files, study, covariates, **options, **roles)

    data, columns = split_columns(read_with(read, design, list(fit.variables)), list(settings.encoding))
    if data.depth is None:
        data = data.with_views(views_for(fit, data.variables))
    return apply_transforms(data, columns, limits, arguments.depth, settings.logarithms or {}), columns
