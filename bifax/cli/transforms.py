"""What the command does to the rows between reading and fitting: limits from columns, depth and logarithms."""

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


def columns_needed(limits: LimitColumns, depth: str | bool | None) -> list[str]:
    """The columns that hold the limits and the depth."""
    columns = [column for named in limits.values() for column in named.values()]
    return [*columns, tidy(depth)] if isinstance(depth, str) else columns


def variables_of(names: list[str], data: Studies) -> list[str]:
    """The names, with each view's replaced by those of its variables."""
    return [variable for name in names for variable in data.views.get(name, [name])]


def logarithms(arguments: argparse.Namespace, data: Studies) -> dict[str, float]:
    """The offset of each variable whose logarithm is to be taken."""
    if arguments.log is None:
        if arguments.log_offset is not None:
            raise InputError("--log-offset applies only with --log.")
        return {}
    chosen = data.select(variables_of(arguments.log, data)) if arguments.log else data
    return dict.fromkeys(chosen.variables, arguments.log_offset or 0.0)


def split_columns(data: Studies, covariates: list[str]) -> tuple[Studies, pd.DataFrame]:
    """The studies with only these of their covariates, and the columns of all of them."""
    if list(data.encoding) == covariates:
        return data, data.covariates
    encoding = {name: data.encoding[name] for name in covariates}
    return replace(data, covariates=data.covariates[covariates], encoding=encoding), data.covariates


def apply_transforms(
    data: Studies, columns: pd.DataFrame, limits: LimitColumns, depth: str | bool | None, offsets: dict[str, float]
) -> Studies:
    """The studies with their depth and limits by row, and then with the logarithms of values and limits alike."""
    if isinstance(depth, str):
        data = data.with_depth(columns[tidy(depth)].to_numpy())
    elif depth is False or (depth and data.depth is None):  # an h5ad file's own totals count all of its genes
        data = data.with_depth(depth)
    if limits:
        data = data.with_limits(
            **{
                side: {variable: columns[column].to_numpy() for variable, column in named.items()}
                for side, named in limits.items()
            }
        )
    logged = take_logarithms(data, offsets)
    if depth and logged.depth is None:
        raise InputError("--depth takes the logarithms of the counts by itself, so leave them out of --log.")
    return logged
