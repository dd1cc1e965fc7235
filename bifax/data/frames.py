"""Split one table into study labels, covariates, row names and values."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data import columns
from bifax.data.covariates import Encoding, learn_encoding
from bifax.data.moments import Moments
from bifax.errors import InputError, plural

Names: TypeAlias = Sequence[str] | str | None


class Contents(NamedTuple):
    """The fields of `Studies`, in its order."""

    names: tuple[str, ...]
    variables: tuple[str, ...]
    values: Float[np.ndarray, "row variable"]
    labels: Int[np.ndarray, " row"]
    rows: pd.Index
    covariates: pd.DataFrame
    encoding: Encoding
    study_column: str
    summaries: tuple[Moments, ...]
    exposure: Float[np.ndarray, " row"] | None
    weights: Float[np.ndarray, " row"] | None
    role_columns: dict[str, str]
    categories: dict[str, tuple[str, ...]]


def labelled(values: pd.DataFrame, categories: dict[str, tuple[str, ...]]) -> pd.DataFrame:
    """Put the labels back where a variable of ordered categories holds only their positions."""
    for name in values.columns.intersection(list(categories)):
        if (codes := values[name].fillna(-1)).isin(range(-1, len(categories[name]))).all():
            values[name] = pd.Categorical.from_codes(codes.astype(int), categories[name], ordered=True)
    return values


def split_frame(
    frame: pd.DataFrame,
    study: str,
    covariates: Names,
    variables: Names,
    row_names: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
) -> Contents:
    """Give each column its role, and check it. The arguments are those of `Studies.from_frame`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    if not len(frame):
        raise InputError("The table has no rows.")
    frame = frame.set_axis([str(name).strip() for name in frame.columns], axis=1)
    columns.check_unique(list(frame.columns), "column names")
    study, adjusted, chosen = str(study), columns.as_names(covariates), columns.as_names(variables)
    identifiers = columns.as_names(row_names)
    roles = {"study": [study], "covariate": adjusted, "variable": chosen, "row name": identifiers}
    numbers = {role: str(name) for role, name in (("exposure", exposure), ("weights", weights)) if name is not None}
    roles |= {role: [name] for role, name in numbers.items()}
    for role, names in roles.items():
        columns.check_present(frame, names, role)
    used = [name for names in roles.values() for name in names]
    if len(set(used)) < len(used):
        raise InputError(f"{plural('Column', sorted({n for n in used if used.count(n) > 1}), 'is')} given two roles.")
    labels = columns.study_labels(frame[study])
    if variables is None:
        others = [name for name in frame.columns if name not in used]
        found = columns.find_identifiers(frame, others, labels)
        identifiers, chosen = identifiers + found, [name for name in others if name not in found]
    if not chosen:
        raise InputError("The table has no variables to fit.")
    if identifiers:
        frame = frame.set_axis(pd.Index(frame[identifiers[0]]).rename(identifiers[0] or None))
    codes, studies = pd.factorize(labels)
    extra = columns.checked_covariates(frame[adjusted], labels)
    variable_columns, categories = columns.coded(frame[chosen])
    values = columns.numeric_values(variable_columns, labels)
    by_row = {role: columns.row_numbers(role, frame[name], labels) for role, name in numbers.items()}
    fields = tuple(studies), tuple(chosen), values, codes, frame.index, extra, learn_encoding(extra), study
    return Contents(*fields, (), by_row.get("exposure"), by_row.get("weights"), numbers, categories)
