"""Bring arrays and covariance matrices into the forms that `Studies` is built from."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bifax.data.building.categories import common_orders, with_orders
from bifax.data.building.columns import as_names, check_unique, tidy_column_names
from bifax.data.building.pairing import pair_rows
from bifax.data.labels import tidy
from bifax.errors import InputError, check_count, listing, plural
from bifax.numerics.moments import Moments

COVARIANCE_ADVICE = (
    "It looks like a correlation or covariance matrix, and not like rows of data. Give such matrices, with each "
    "study's number of rows, to Studies.from_covariances."
)


def by_study(items: Any, what: str, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Key a mapping or a list by study name. With `names`, it must cover exactly those studies."""
    if isinstance(items, pd.Series):
        items = items.to_dict()
    if isinstance(items, Mapping):
        keys = as_names(items)
        values = list(items.values())
    elif isinstance(items, list | tuple | np.ndarray):
        values = list(items)
        if names and len(names) == len(values):
            keys = list(names)
        else:
            keys = default_names("study", len(values))
    else:
        raise InputError(f"{what} must be a dict or a list with one entry per study, not {type(items).__name__}.")
    check_unique(keys, "study names")
    if not keys:
        raise InputError(f"{what} holds no study.")
    if names is not None and set(keys) != set(names):
        raise InputError(f"{what} covers {listing(keys)}, but the studies are {listing(names)}.")
    return dict(zip(keys, values, strict=True))


def default_names(prefix: str, count: int) -> list[str]:
    """Default names: `prefix1`, `prefix2`, ..."""
    return [f"{prefix}{i + 1}" for i in range(count)]


def _as_frame(table: Any, study: str, names: Sequence[str], prefix: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame | pd.Series):
        frame = tidy_column_names(pd.DataFrame(table))
        check_unique(list(frame.columns), f"column names in study {study!r}")
        return frame
    try:
        array = table.toarray() if sparse.issparse(table) else np.asanyarray(table)
    except ValueError as error:
        raise InputError(f"The rows of study {study!r} differ in length.") from error
    if array.ndim == 1 and prefix == "x":
        array = array[:, None]
    if array.ndim != 2:
        raise InputError(f"Study {study!r} must be a table of rows x columns, not of shape {array.shape}.")
    if names and len(names) != array.shape[1]:
        raise InputError(f"Study {study!r} has {array.shape[1]} columns, but {len(names)} names were given.")
    return pd.DataFrame(array, columns=list(names) or default_names(prefix, array.shape[1]))


def _free_name(taken: Any, name: str = "study") -> str:
    while name in taken:
        name += "_"
    return name


def stack_tables(studies: Any, covariates: Any, variables: Any) -> tuple[pd.DataFrame, str, list[str]]:
    """Stack one table per study. Returns the table, its study column and its covariate columns."""
    tables = by_study(studies, "studies")
    frames = {name: _as_frame(table, name, as_names(variables), "v") for name, table in tables.items()}
    widths = {name: frame.shape[1] for name, frame in frames.items()}
    if len(set(widths.values())) > 1 and not all(isinstance(t, pd.DataFrame) for t in tables.values()):
        raise InputError(f"The studies differ in their numbers of columns ({widths}). Name them in DataFrames.")
    empty = [name for name, frame in frames.items() if not len(frame)]
    if empty:
        raise InputError(f"{plural('Study', empty, 'has')} no rows.")
    square = [
        name
        for name, one in frames.items()
        if one.shape[1] > 1
        and [*map(str, one.index)] == [*one.columns]
        and not pd.api.types.is_numeric_dtype(one.index)
    ]
    if square:
        raise InputError(f"The rows of {plural('study', square)} are named as the columns are. {COVARIANCE_ADVICE}")
    adjusted: dict[str, None] = {}
    for name, table in ({} if covariates is None else by_study(covariates, "covariates", list(frames))).items():
        extra = _as_frame(table, name, (), "x")
        own = frames[name]
        if isinstance(tables[name], pd.DataFrame) and isinstance(table, pd.DataFrame | pd.Series):
            extra = extra.iloc[pair_rows(own.index, extra.index, f"the covariates of study {name!r}")]
        if len(extra) != len(own):
            raise InputError(f"Study {name!r} has {len(own)} rows, but {len(extra)} rows of covariates.")
        frames[name] = pd.concat([own, extra.set_axis(own.index)], axis=1)
        check_unique(list(frames[name].columns), "names among variables and covariates")
        adjusted.update(dict.fromkeys(extra.columns))
    orders = common_orders(one.dtypes for one in frames.values())
    frame = pd.concat([with_orders(one, orders) for one in frames.values()], keys=list(frames), sort=False)
    if frame.index.nlevels == 2:
        frame = frame.rename_axis(["study", "row"])
    study = _free_name(frame.columns)
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        frame.insert(0, study, frame.index.get_level_values(0))
    return frame, study, list(adjusted)


def with_role_columns(frame: pd.DataFrame, study: str, given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Add a column for each role that was given by study. Returns the table, and the column of each role."""
    sizes = frame[study].value_counts(sort=False)
    roles = {}
    for role, numbers in given.items():
        if numbers is None:
            continue
        parts = by_study(numbers, role, list(sizes.index))
        for name, size in sizes.items():
            part = parts[name]
            if isinstance(part, pd.Series):
                own = frame.index[frame[study] == name].get_level_values(-1)
                parts[name] = part.iloc[pair_rows(own, part.index, f"the {role} of study {name!r}")]
            if np.shape(parts[name]) != (size,):
                raise InputError(
                    f"Study {name!r} has {size} rows, but its {role} has the shape {np.shape(parts[name])}."
                )
        roles[role] = _free_name(frame.columns, role)
        frame = frame.assign(**{roles[role]: np.concatenate([parts[name] for name in sizes.index])})
    return frame, roles


def _covariance_root(name: str, covariance: np.ndarray, size: int, variables: list[str]) -> np.ndarray:
    variances = np.diag(covariance)
    bad = ~np.isfinite(covariance).all(0) | (variances <= 0)
    if bad.any():
        raise InputError(
            f"The covariance of study {name!r} needs finite entries and a positive variance "
            f"for {plural('variable', np.array(variables)[bad])}."
        )
    scales = np.sqrt(variances)
    correlation = covariance / np.outer(scales, scales)
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise InputError(f"The covariance of study {name!r} is not symmetric.")
    values, vectors = np.linalg.eigh(correlation)
    rank = min(size - 1, len(values))
    tolerance = 1e-4 * values[-1]  # allows for matrices that were rounded for sharing
    if values[0] < -tolerance:
        raise InputError(f"The covariance of study {name!r} is not positive semi-definite.")
    if (values[:-rank] > tolerance).any():
        raise InputError(f"The covariance of study {name!r} has a higher rank than {size} rows can give.")
    return (vectors[:, -rank:] * np.sqrt((size - 1) * values[-rank:].clip(0))).T * scales


def covariance_moments(
    covariances: Any, sizes: Any, means: Any, variables: Any
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[Moments, ...]]:
    """Turn sample covariances into moments. Returns the studies, the variables and the moments."""
    matrices = by_study(covariances, "covariances")
    counts = by_study(sizes, "sizes", list(matrices))
    centres = {} if means is None else by_study(means, "means", list(matrices))
    chosen: list[str] = []
    summaries = []
    for name, matrix in matrices.items():
        frame = _as_frame(matrix, name, as_names(variables), "v")
        if frame.shape[0] != frame.shape[1]:
            raise InputError(f"The covariance of study {name!r} is not square: its shape is {frame.shape}.")
        chosen = chosen or as_names(variables) or list(frame.columns)
        check_unique(chosen, "variable names")
        differing = set(chosen) - set(frame.columns) or (not variables and set(frame.columns) - set(chosen))
        if differing:
            raise InputError(f"Study {name!r} and the others differ in {plural('variable', sorted(differing))}.")
        rows = as_names(frame.index)
        frame = frame.set_axis(rows if set(rows) == set(frame.columns) else frame.columns)
        size = check_count(f"The size of study {name!r}", counts[name], 2)
        root = _covariance_root(name, frame.loc[chosen, chosen].to_numpy(float), size, chosen)
        mean = centres.get(name, np.zeros(len(chosen)))
        mean = np.asarray(mean.rename(tidy).reindex(chosen) if isinstance(mean, pd.Series) else mean, float)
        if mean.shape != (len(chosen),) or not np.isfinite(mean).all():
            raise InputError(f"The means of study {name!r} must be one finite number per variable.")
        summaries.append(Moments(size, mean, root))
    return tuple(matrices), tuple(chosen), tuple(summaries)
