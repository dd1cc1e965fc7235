"""The flags that several commands share, and the arguments of bifax's functions that they stand for."""

import argparse
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import bifax
from bifax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bifax.likelihoods.choice import LikelihoodChoice

FILE_OPTIONS = ("row_names", "variables_in", "encoding", "delimiter", "decimal", "samples", "measure")
ROLE_OPTIONS = ("variables", "join", "exposure", "weights", "cluster", "views")
RUN_OPTIONS = (
    "chains",
    "warmup",
    "draws",
    "thin",
    "seed",
    "method",
    "scale",
    "dtype",
    "device",
    "progress",
    "rule",
    "level",
)


def model_name(text: str) -> str:
    """The command's name for a model, however its case and hyphens were typed."""
    name = text.lower().replace("-", "").replace("_", "")
    short_names = {full.lower(): short for short, full in bifax.MODELS.items()}
    return short_names.get(name, name)


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read the files."""
    data = parser.add_argument_group("files")
    data.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, xlsx, Parquet, h5ad, h5mu, SPSS, Stata, SAS or a GEO series matrix: one file, or one per study",
    )
    data.add_argument("--study", metavar="COLUMN", help="the column of study labels, when there is one file")
    data.add_argument("--row-names", metavar="COLUMN", help="the column that names the rows")
    data.add_argument("--variables-in", choices=["columns", "rows"], help="'rows' for expression matrices")
    for name in ("encoding", "delimiter", "decimal"):
        data.add_argument(f"--{name}", help=f"the {name} of a text file (default: detected)")
    data.add_argument("--sheet", action="append", help="the sheet of a workbook; repeat it for one sheet per study")
    data.add_argument("--samples", metavar="FILE", help="a sample sheet, with the study and covariates of each sample")
    data.add_argument("--measure", help="which columns to take where a matrix has several for each sample")
    depth = data.add_mutually_exclusive_group()
    depth.add_argument(
        "--depth",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="the values are raw counts: take out each row's total, or the depth in this column (default: only for "
        "raw counts in h5ad and h5mu files)",
    )
    depth.add_argument("--no-depth", dest="depth", action="store_const", const=False, help="fit raw counts as they are")


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add those flags, and the ones that give each column its role."""
    add_file_flags(parser)
    data = parser.add_argument_group("data")
    data.add_argument("--covariates", nargs="+", metavar="COLUMN", help="columns to regress out")
    data.add_argument("--variables", nargs="+", metavar="COLUMN", help="the columns to fit (default: all others)")
    data.add_argument("--views", metavar="SEPARATOR", help="what ends the view's name in each column's, as in rna:CD4")
    data.add_argument("--join", choices=["inner", "outer"], help="drop or keep variables that a study lacks")
    data.add_argument(
        "--missing",
        nargs="+",
        action="extend",
        metavar="[VARIABLE=]CODE",
        help="codes that stand for a missing value, in all variables or in one",
    )
    data.add_argument("--exposure", metavar="COLUMN", help="what each row's counts are proportional to")
    data.add_argument("--weights", metavar="COLUMN", help="the column of survey weights")
    data.add_argument("--cluster", metavar="COLUMN", help="which rows belong together, such as one person's visits")
    data.add_argument("--log", nargs="*", metavar="COLUMN", help="take the logarithm of all, or of these or of views")
    data.add_argument("--log-offset", type=float, metavar="X", help="what to add first, such as 1 (default 0)")


def add_likelihood_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how each variable was recorded."""
    records = parser.add_argument_group("likelihood")
    records.add_argument(
        "--likelihood",
        action="append",
        metavar="[VARIABLE=]NAME",
        help="gaussian (the default), studentt, ordinal, censored, rank, counts, negativebinomial, or auto to take "
        "the advice of bifax.check; repeat it to give single variables or views another",
    )
    records.add_argument("--df", type=float, metavar="X", help="the degrees of freedom of studentt (default: learned)")
    for side in ("lower", "upper"):
        records.add_argument(
            f"--{side}",
            action="append",
            metavar="VARIABLE=LIMIT",
            help=f"the {side} limit of a censored variable in its recorded units, or the column with each row's "
            "(default: where its values pile up); repeat it for others",
        )


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to fit."""
    run = parser.add_argument_group("inference")
    for name, text in {
        "chains": "default 2",
        "warmup": "sweeps to discard (default: 500, and more until the chains agree)",
        "draws": "sweeps after those (default: 1000, and more likewise)",
        "thin": "keep one draw in N",
    }.items():
        run.add_argument(f"--{name}", type=int, metavar="N", help=text)
    run.add_argument("--seed", type=int, default=0, metavar="N", help="default 0")
    run.add_argument("--method", choices=["gibbs", "nuts", "map", "em", "vi"], help="default: the model's own")
    run.add_argument(
        "--rule",
        choices=["evidence", "noise", "variance"],
        help="which factors are kept (default: evidence, where the model has a test)",
    )
    run.add_argument("--level", type=float, metavar="P", help="the chance of any false own factor (default 0.05)")
    scaling = run.add_mutually_exclusive_group()
    scaling.add_argument("--no-scale", dest="scale", action="store_false", help="do not standardise the variables")
    scaling.add_argument("--scale", choices=["study"], default=True, help="standardise each study by itself")
    run.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    run.add_argument("--device", help="cpu or gpu (default: JAX's own)")
    run.add_argument("--no-progress", dest="progress", action="store_false", default=sys.stderr.isatty())
    run.add_argument("--no-cache", dest="cache", action="store_false", help="do not keep compiled code on disk")


def _figure_width(text: str) -> str | float:
    if text in ("single", "double"):
        return text
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not single, double or a number of millimetres") from None


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what to write."""
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the fit, its tables and the report")
    parser.add_argument("--figures", action="store_true", help="also save the report's figures there, as SVG and PDF")
    parser.add_argument(
        "--figure-width",
        type=_figure_width,
        metavar="WIDTH",
        help="save them at a journal's size: single (85 mm), double (175 mm), or a number of millimetres",
    )


def given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of these arguments that have a value."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _missing_codes(flags: list[str]) -> list[str] | dict[str, list[str]] | None:
    general: list[str] = []
    named: dict[str, list[str]] = {}
    for flag in flags:
        variable, _, code = flag.rpartition("=")
        if variable:
            named.setdefault(variable, []).append(code)
        else:
            general.append(code)
    if general and named:
        raise InputError("--missing takes codes for all variables, or VARIABLE=CODE, but not both.")
    return named or general or None


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `read` that say how the files are written."""
    options = given(arguments, FILE_OPTIONS)
    if arguments.sheet:
        options["sheet"] = arguments.sheet if len(arguments.sheet) > 1 else arguments.sheet[0]
    return options


def read_studies(arguments: argparse.Namespace, further: Sequence[str] = ()) -> tuple["bifax.Studies", "pd.DataFrame"]:
    """The studies that the data flags describe, with any limits, depth and logarithms, and some further columns."""
    from bifax.cli import transforms
    from bifax.data.labels import tidy

    options = file_options(arguments) | given(arguments, ROLE_OPTIONS)
    missing = _missing_codes(arguments.missing or [])
    limits = transforms.limit_columns(arguments)
    covariates = [tidy(name) for name in arguments.covariates or ()]
    extra = [name for name in (*further, *transforms.columns_needed(limits, arguments.depth)) if name not in covariates]
    described = [*covariates, *dict.fromkeys(extra)]
    data = bifax.read(arguments.files, arguments.study, described or None, missing=missing, **options)
    columns = data.covariates
    if extra:
        data, columns = transforms.split_columns(data, covariates)
    offsets = transforms.logarithms(arguments, data)
    return transforms.apply_transforms(data, columns, limits, arguments.depth, offsets), columns


def open_cache(arguments: argparse.Namespace) -> None:
    """Keep compiled code on disk, unless the flags or the disk forbid it."""
    if not arguments.cache:
        return
    try:
        bifax.enable_compilation_cache()
    except InputError as error:
        print(f"bifax: note: compiled code will not be kept. {error}", file=sys.stderr)


def choose_likelihood(arguments: argparse.Namespace, data: "bifax.Studies") -> "LikelihoodChoice":
    """The likelihood that the flags describe. One that was advised is printed."""
    from bifax.cli.likelihood_flags import from_flags, in_words
    from bifax.cli.transforms import logarithms

    names = arguments.likelihood or []
    limits = arguments.lower or [], arguments.upper or []
    choice = from_flags(names, arguments.df, *limits, data, logarithms(arguments, data))
    if "auto" in map(str.lower, names):
        print(f"Likelihood, as advised: {in_words(choice, data)}")
    return choice
