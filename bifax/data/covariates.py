"""Turn numeric and categorical covariates into design columns, the same way for old and new rows."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.labels import tidy
from bifax.errors import InputError, listing, plural

#: Each covariate's levels, the first being the baseline. None marks a numeric covariate.
Encoding: TypeAlias = dict[str, list[str] | None]


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds quantities, and not categories."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def learn_encoding(covariates: pd.DataFrame) -> Encoding:
    """Find the levels of each categorical covariate: in their declared order, or else sorted."""
    encoding: Encoding = {}
    for name, column in covariates.items():
        if is_numeric(column):
            encoding[name] = None
        elif isinstance(column.dtype, pd.CategoricalDtype):
            encoding[name] = list(dict.fromkeys(map(tidy, column.cat.remove_unused_categories().cat.categories)))
        else:
            encoding[name] = sorted({tidy(level) for level in column.dropna().astype(str).unique()})
    return encoding


def design_names(encoding: Encoding) -> list[str]:
    """Name the design columns: `age`, or `sex[male]` for a level against the baseline."""
    return [
        column
        for name, levels in encoding.items()
        for column in ([name] if levels is None else [f"{name}[{level}]" for level in levels[1:]])
    ]


def encode(covariates: pd.DataFrame, encoding: Encoding) -> Float[np.ndarray, "row covariate"]:
    """Build the design columns of these rows. A missing value gives NaN."""
    columns = [np.empty((len(covariates), 0))]
    for name, levels in encoding.items():
        if tidy(name) not in covariates:
            raise InputError(f"The fit used the covariate {name!r}, which these rows lack.")
        column = covariates[tidy(name)]
        gaps = column.isna().to_numpy()
        if levels is None:
            if not is_numeric(column) and not gaps.all():
                raise InputError(f"Covariate {name!r} was numeric in the fit, but holds categories here.")
            columns.append(column.to_numpy(float, na_value=np.nan)[:, None])
            continue
        text = column.astype(str).to_numpy(object)
        levels = [tidy(level) for level in levels]
        unseen = sorted(set(text[~gaps]) - set(levels))
        if unseen:
            raise InputError(
                f"Covariate {name!r} has the {plural('level', unseen)}; the fit knows only {listing(levels)}."
            )
        columns.append(np.where(gaps[:, None], np.nan, text[:, None] == np.array(levels[1:], object)))
    return np.hstack(columns)
