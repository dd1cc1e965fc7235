"""The `bifax` command. It imports nothing heavy until its arguments are parsed."""

import argparse
import functools
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import bifax
from bifax.cli import check, compare, fit, regress, report, score
from bifax.compat.flags import spell_out
from bifax.errors import BifaxWarning, InputError, SamplingError

COMMANDS = {"check": check, "fit": fit, "report": report, "compare": compare, "score": score, "regress": regress}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bifax", description="Bayesian multi-study factor analysis.")
    parser.add_argument("--version", action="version", version=f"bifax {bifax.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        command.add_flags(subparsers.add_parser(name, help=command.HELP))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Errors are one line, with status 1; Ctrl-C gives status 130."""
    arguments = _parser().parse_args(spell_out(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", BifaxWarning)
        show_once = functools.cache(lambda text: print(f"bifax: warning: {text}", file=sys.stderr))
        warnings.showwarning = lambda message, *_, **__: show_once(str(message))
        try:
            return COMMANDS[arguments.command].run(arguments)
        except (InputError, SamplingError, ImportError, OSError, MemoryError) as error:
            print(f"bifax: error: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("bifax: interrupted.", file=sys.stderr)
            return 130
