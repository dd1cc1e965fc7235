"""Split one table into study labels, covariates, row names and values."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data.building import columns
from bifax.data.building.codes import Missing, Remembered, as_plain, resolve_codes, spell_out
from bifax.data.building.identifiers import find_identifiers
from bifax.data.covariates import Encoding, learn_encoding
from bifax.data.labels import tidy
from bifax.data.views import ViewChoice, Views, assign_views, in_views, view_of_each
from bifax.errors import InputError, plural
from bifax.numerics.moments import Moments

Names: TypeAlias = Sequence[str] | str | None


class Contents(NamedTuple):
    """The fields of `Studies` that one table gives."""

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
    cluster: np.ndarray | None
    missing: Missing
    views: Views


def restore_labels(values: pd.DataFrame, categories: dict[str, tuple[str, ...]]) -> pd.DataFrame:
    """Put the labels back where a variable of ordered categories holds only their positions."""
    for name in values.columns.intersection(list(categories)):
        codes = values[name].fillna(-1)
        if codes.isin(range(-1, len(categories[name]))).all():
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
    missing: Missing = None,
    cluster: str | None = None,
    views: ViewChoice = None,
) -> Contents:
    """Give each column its role, and check it. The arguments are those of `Studies.from_frame`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    if not len(frame):
        raise InputError("The table has no rows.")
    frame = columns.tidy_column_names(frame)
    columns.check_unique(list(frame.columns), "column names")
    study = tidy(study)
    adjusted = columns.as_names(covariates)
    chosen = columns.as_names(variables)
    identifiers = columns.as_names(row_names)
    roles = {"study": [study], "covariate": adjusted, "variable": chosen, "row name": identifiers}
    numbers = {role: tidy(name) for role, name in (("exposure", exposure), ("weights", weights)) if name is not None}
    role_columns = dict(numbers)
    if cluster is not None:
        role_columns["cluster"] = tidy(cluster)
    roles |= {role: [name] for role, name in role_columns.items()}
    for role, names in roles.items():
        columns.check_present(frame, names, role)
    used = [name for names in roles.values() for name in names]
    if len(set(used)) < len(used):
        raise InputError(f"{plural('Column', sorted({n for n in used if used.count(n) > 1}), 'is')} given two roles.")
    if isinstance(missing, Remembered):
        read = {*(chosen or frame.columns), *adjusted}
        missing = {name: codes for name, codes in missing.items() if name in read}
    codes = resolve_codes(missing, ())
    columns.check_present(frame, list(codes), "missing-value")
    labels = columns.study_labels(frame[study])
    others = [name for name in frame.columns if name not in used]
    assays = assign_views(views, chosen + others)
    if variables is None:
        declared = codes.keys() | view_of_each(assays).keys()
        found = find_identifiers(frame, [name for name in others if name not in declared], labels)
        identifiers = identifiers + found
        chosen = [name for name in others if name not in found]
    chosen = in_views(assays, chosen, required=variables is not None)
    if not chosen:
        raise InputError("The table has no variables to fit.")
    if identifiers:
        keys = frame[identifiers[0]]
        whole = keys.dtype.kind == "f" and bool(
            ((keys % 1 == 0) & (keys.abs() < 2**53)).to_numpy(bool, na_value=False).all()
        )
        frame.index = pd.Index(keys.astype(np.int64) if whole else keys).rename(identifiers[0] or None)
    idle = codes.keys() - {*chosen, *adjusted}
    if idle:
        raise InputError(
            f"missing names the {plural('column', sorted(idle))}, but takes only variables and covariates."
        )
    positions, studies = pd.factorize(labels)
    missing = spell_out(missing, chosen, frame[adjusted])
    extra = columns.check_covariate_columns(frame[adjusted], labels, resolve_codes(missing, adjusted))
    values, categories = columns.numeric_values(frame, chosen, labels, resolve_codes(missing, chosen))
    by_row = {role: columns.row_numbers(role, frame[name], labels) for role, name in numbers.items()}
    fields = tuple(studies), tuple(chosen), values, positions, frame.index, extra, learn_encoding(extra), study
    return Contents(
        *fields,
        summaries=(),
        exposure=by_row.get("exposure"),
        weights=by_row.get("weights"),
        role_columns=role_columns,
        categories=categories,
        cluster=None if cluster is None else columns.cluster_labels(frame[role_columns["cluster"]]),
        missing=as_plain(missing),
        views=assays,
    )
