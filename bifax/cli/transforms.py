"""What the command does to the rows between reading and fitting: limits from columns, and logarithms."""

import argparse
from dataclasses import replace

import pandas as pd

from bifax.data.labels import tidy
from bifax.data.preprocess import take_logarithms
from bifax.data.studies import Studies
from bifax.errors import InputError

#: For "lower" and "upper", the column that holds each variable's limits.
LimitColumns = dict[str, dict[str, str]]


def is_number(text: str) -> bool:
    """Whether a limit on the command line is a number, and not the name of a column."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def limit_columns(arguments: argparse.Namespace) -> LimitColumns:
    """The limits that the flags give by the name of a column."""
    found: LimitColumns = {}
    for side in ("lower", "upper"):
        for flag in getattr(arguments, side, None) or ():
            variable, _, limit = flag.rpartition("=")
            if variable and limit and not is_number(limit):
                found.setdefault(side, {})[tidy(variable)] = tidy(limit)
    return found


def logarithms(arguments: argparse.Namespace, data: Studies) -> dict[str, float]:
    """The offset of each variable whose logarithm is to be taken."""
    if arguments.log is None:
        if arguments.log_offset is not None:
            raise InputError("--log-offset applies only with --log.")
        return {}
    chosen = data.select(arguments.log) if arguments.log else data
    return dict.fromkeys(chosen.variables, arguments.log_offset or 0.0)


def split_columns(data: Studies, covariates: list[str]) -> tuple[Studies, pd.DataFrame]:
    """The studies with only these of their covariates, and the columns of all of them."""
    if list(data.encoding) == covariates:
        return data, data.covariates
    encoding = {name: data.encoding[name] for name in covariates}
    return replace(data, covariates=data.covariates[covariates], encoding=encoding), data.covariates


def apply_transforms(data: Studies, columns: pd.DataFrame, limits: LimitColumns, offsets: dict[str, float]) -> Studies:
    """The studies with their limits by row, and then with the logarithms taken of values and limits alike."""
    if limits:
        data = data.with_limits(
            **{
                side: {variable: columns[column].to_numpy() for variable, column in named.items()}
                for side, named in limits.items()
            }
        )
    return take_logarithms(data, offsets)
