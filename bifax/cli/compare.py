"""`bifax compare`."""

import argparse
import sys

import bifax
from bifax.cli import flags
from bifax.errors import BifaxWarning, InputError, mute_warnings

HELP = "rank models by held-out log density"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    flags.add_data_flags(parser)
    flags.add_likelihood_flags(parser)
    flags.add_run_flags(parser)
    parser.add_argument(
        "--models", nargs="+", help="default: all that suit the data", type=flags.model_name, choices=list(bifax.MODELS)
    )
    parser.add_argument("--folds", type=int, metavar="N", help="cross-validate (default: hold out 30%% once)")


def run(arguments: argparse.Namespace) -> int:
    """Print the ranking. Returns the status."""
    data = flags.read_studies(arguments)[0]
    flags.open_cache(arguments)
    likelihood = flags.choose_likelihood(arguments, data)

    models = {}
    for name in arguments.models or bifax.MODELS:
        model = getattr(bifax, bifax.MODELS[name])(likelihood=likelihood)
        with mute_warnings(BifaxWarning):
            prepared = model.examine(data, arguments.scale).prepared
        try:
            if not arguments.models:  # a model that was asked for by name may fail, but is never left out
                model.resolve(prepared)
            models[name] = model
        except InputError as error:
            print(f"bifax: note: {name} is left out. {error}", file=sys.stderr)

    table = bifax.compare(models, data, folds=arguments.folds, **flags.given(arguments, flags.RUN_OPTIONS))
    print(table.round(3).astype(object).where(table.notna(), "-").to_string())
    return 0
