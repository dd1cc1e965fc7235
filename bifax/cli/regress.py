"""`bifax regress`."""

import argparse

import bifax
from bifax.cli import saved

HELP = "the effects of a saved fit's factors on an outcome"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    saved.add_flags(parser)
    parser.add_argument("--outcome", required=True, metavar="COLUMN", help="the outcome, or the time of follow-up")
    parser.add_argument("--event", metavar="COLUMN", help="for survival: 1 if the time ended in the event")
    parser.add_argument("--adjust", nargs="+", metavar="COLUMN", help="further columns to adjust for")
    parser.add_argument("--kind", choices=["continuous", "binary", "survival"], help="default: as the outcome suggests")
    parser.add_argument(
        "--by-study", action="store_true", help="each study's effects, and a test of whether they differ"
    )
    parser.add_argument("--out", metavar="FILE", help="also write the table to this CSV file")


def run(arguments: argparse.Namespace) -> int:
    """Print the effects. Returns the status."""
    from bifax.data.labels import tidy

    idata = saved.open_fit(arguments)
    outcome = [tidy(name) for name in (arguments.outcome, arguments.event) if name]
    adjusted = [tidy(name) for name in arguments.adjust or ()]
    data, columns = saved.read_rows(arguments, idata, outcome + adjusted, with_design=True)
    columns = columns.reset_index(drop=True).set_axis(data.rows)
    table = bifax.regress(
        idata,
        data,
        columns[outcome[0]],
        columns[adjusted] if adjusted else None,
        event=columns[outcome[1]] if arguments.event else None,
        kind=arguments.kind,
        by_study=arguments.by_study,
    )
    units = f"{table.attrs['scale']} for one standard deviation of the factor"
    if arguments.out:
        bifax.write_csv(table.assign(units=units), arguments.out)
    print(f"Each estimate is the {units}, with its 95% interval. They rest on {table.attrs['rows']:,} rows.")
    print(table.astype(object).map(lambda value: "-" if str(value) == "<NA>" else f"{value:.3g}").to_string())
    return 0
