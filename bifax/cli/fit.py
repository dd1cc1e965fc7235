"""`bifax fit`."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

import bifax
from bifax.cli import biology_flags, flags
from bifax.errors import ConvergenceWarning, InputError, mute_warnings

if TYPE_CHECKING:
    from bifax.postprocess.fit.container import InferenceData

HELP = "fit one model; write the fit, its tables and a report"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    flags.add_data_flags(parser)
    flags.add_likelihood_flags(parser)
    flags.add_run_flags(parser)
    parser.add_argument(
        "--model", default="bmsfa", help="default bmsfa", type=flags.model_name, choices=list(bifax.MODELS)
    )
    flags.add_output_flags(parser)
    parser.add_argument(
        "--factors", type=int, metavar="N", help="the most factors (stack, ind, pfa, momss, tetris, graded)"
    )
    parser.add_argument("--shared", type=int, metavar="N", help="the most shared factors (bmsfa, sufa)")
    parser.add_argument("--specific", type=int, metavar="N", help="the most factors of one study (bmsfa, sufa)")
    parser.add_argument("--reference", metavar="STUDY", help="the unperturbed study (pfa)")
    parser.add_argument(
        "--factor",
        nargs="+",
        action="append",
        metavar=("NAME", "COLUMN"),
        help="a factor of a confirmatory model, and then its variables; repeat it for the others",
    )
    parser.add_argument("--correlated", action="store_true", help="let those factors be correlated (stack)")
    parser.add_argument("--checkpoint", metavar="DIR", help="a folder from which an interrupted run resumes")
    biology_flags.add_flags(parser)


def _with_transforms(idata: "InferenceData", arguments: argparse.Namespace, data: "bifax.Studies") -> "InferenceData":
    """The fit with a note of what was done to its rows, so that new rows get the same."""
    from bifax.cli import transforms
    from bifax.postprocess.fit.container import pack
    from bifax.postprocess.structures.views import view_of

    logarithms = transforms.logarithms(arguments, data) or None
    limit_columns = transforms.limit_columns(arguments) or None
    return pack(view_of(idata, needs="draws").with_settings(logarithms=logarithms, limit_columns=limit_columns).groups)


def _confirmatory(arguments: argparse.Namespace) -> dict[str, object]:
    """The arguments of the model that --factor and --correlated stand for."""
    chosen: dict[str, object] = {"correlated": True} if arguments.correlated else {}
    if not arguments.factor:
        return chosen
    scales = {}
    for name, *variables in arguments.factor:
        if name in scales:
            raise InputError(f"--factor names {name!r} twice.")
        scales[name] = variables
    return chosen | {"prior": bifax.priors.Pattern(scales)}


def run(arguments: argparse.Namespace) -> int:
    """Fit, write the outputs and print the summary. Returns the status, which is 130 after Ctrl-C."""
    from bifax.cli.outputs import open_folder, publish
    from bifax.workflow.planning import without_depth

    out = open_folder(arguments)
    model_class = getattr(bifax, bifax.MODELS[arguments.model])
    sizes = flags.given(arguments, ("factors", "shared", "specific", "reference")) | _confirmatory(arguments)
    foreign = sorted(set(sizes) - {field.name for field in fields(model_class)})
    if foreign:
        raise InputError(f"--{foreign[0]} does not apply to {arguments.model}.")
    model_class(**sizes)  # a bad size is refused before a long read

    data, columns = flags.read_studies(arguments, biology_flags.columns_needed(arguments))
    requests = biology_flags.from_flags(arguments, data, columns)
    flags.open_cache(arguments)
    model = model_class(**sizes, likelihood=flags.choose_likelihood(arguments, data))
    if not arguments.checkpoint:  # a checkpoint knows the data by their raw counts, which otherwise only take memory
        data = without_depth(model, data)
    with mute_warnings(ConvergenceWarning):  # the summary has the verdict
        idata = bifax.fit(model, data, **flags.given(arguments, (*flags.RUN_OPTIONS, "checkpoint")))

    publish(_with_transforms(idata, arguments, data), data, out, arguments, requests)
    return 130 if idata.attrs["partial"] else 0
