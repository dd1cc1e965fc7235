"""`bifax check`."""

import argparse
import warnings

from bifax.cli import flags
from bifax.errors import BifaxWarning

HELP = "print what was read and what was found, with no fit"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    flags.add_data_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the overview. Returns the status, which is 1 if the data cannot be fitted."""
    from bifax.data.quality.check import overview

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BifaxWarning)
        try:
            data = flags.read_studies(arguments)[0]
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if "bifax.check" not in message:  # the overview has those findings
                    print(f"While reading: {message}")
    text, can_be_fitted = overview(data)
    print(text)
    return 0 if can_be_fitted else 1
