"""`bifax report`."""

import argparse

import bifax
from bifax.cli import biology_flags, flags, saved
from bifax.errors import InputError

HELP = "write the tables and the report of a saved fit again, with names for its factors"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    saved.add_flags(parser)
    flags.add_output_flags(parser)
    parser.add_argument("--name", action="append", metavar="FACTOR=NAME", help="a factor's name; repeat it for others")
    biology_flags.add_flags(parser)


def _new_names(given: list[str], factors: list[str]) -> dict[str, str]:
    """The names that --name gives. A factor's present name may itself hold an equals sign."""
    names = {}
    for flag in given:
        matches = [factor for factor in factors if flag.startswith(f"{factor}=")]
        unknown = flag.partition("=")[0]  # name_factors refuses it, and lists the factors
        factor = max(matches, key=len, default=unknown)
        if "=" not in flag or factor in names:
            raise InputError(f"--name takes FACTOR=NAME, once for each factor, not {flag!r}.")
        names[factor] = flag.removeprefix(f"{factor}=")
    return names


def run(arguments: argparse.Namespace) -> int:
    """Write the outputs and print the summary. Returns the status."""
    from bifax.cli.outputs import open_folder, publish

    idata = bifax.load(saved.path_of_fit(arguments))
    out = open_folder(arguments)
    if arguments.name:
        idata = bifax.name_factors(idata, _new_names(arguments.name, list(bifax.sharing(idata))))
    data, columns = saved.read_rows(arguments, idata, biology_flags.columns_needed(arguments), with_design=True)
    publish(idata, data, out, arguments, biology_flags.from_flags(arguments, data, columns))
    return 0
