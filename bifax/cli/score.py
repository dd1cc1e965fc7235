"""`bifax score`."""

import argparse

import bifax
from bifax.cli import saved

HELP = "score new rows with a saved fit"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    saved.add_flags(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file for the scores")
    parser.add_argument("--intervals", action="store_true", help="write a line for each score, with its 95%% interval")


def run(arguments: argparse.Namespace) -> int:
    """Write the scores. Returns the status."""
    from bifax.cli.outputs import score_tables

    idata = saved.open_fit(arguments)
    data, _ = saved.read_rows(arguments, idata, [], with_design=False)
    tables = dict(score_tables(idata, data, arguments.intervals))
    bifax.write_csv(tables["scores_intervals.csv" if arguments.intervals else "scores.csv"], arguments.out)
    print(f"Wrote the scores of {len(data.labels):,} rows to {arguments.out}, in standard deviations of each factor.")
    return 0
