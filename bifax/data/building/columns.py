"""Sort the columns of a table into study labels, row names, covariates and variables, and check them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.building.categories import is_ordered
from bifax.data.building.codes import without_codes
from bifax.data.building.numerals import MISSING, is_numeral
from bifax.data.covariates import is_numeric
from bifax.data.labels import tidy, tidy_column
from bifax.data.large_tables import is_large
from bifax.errors import InputError, listing, plural
from bifax.numerics.batches import batches

#: Booleans, as Python, R and spreadsheets write them.
TRUTHS = {"false": 0.0, "true": 1.0}


def as_names(names: Iterable[Any] | str | None) -> list[str]:
    """Accept one name, several, or none."""
    if names is None:
        return []
    return [tidy(name) for name in ([names] if isinstance(names, str) else names)]


def tidy_column_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with tidy column names. It shares the original's numbers."""
    frame = frame.copy(deep=False)
    frame.columns = pd.Index(as_names(frame.columns), dtype=object)
    return frame


def check_unique(names: Sequence[str], what: str, advice: str = "Rename them.") -> None:
    """Refuse repeated names."""
    index = pd.Index(names)
    if index.has_duplicates:
        raise InputError(f"Duplicate {what}: {listing(index[index.duplicated()].unique())}. {advice}")


class AbsentColumns(InputError):
    """Some columns that were asked for are not in a table."""

    names: Sequence[str] = ()


def check_present(frame: pd.DataFrame, names: Sequence[str], role: str) -> None:
    """Refuse names that are not columns of `frame`."""
    absent = [name for name in names if name not in frame.columns]
    if absent:
        error = AbsentColumns(f"There is no {role} column {listing(absent)}. Columns: {listing(frame.columns, 8)}.")
        error.names = absent
        raise error


def study_labels(column: pd.Series) -> pd.Series:
    """Return the study of each row as text."""
    text = tidy_column(column.astype(str))
    absent = (column.isna() | (text == "")).to_numpy()
    if absent.any():
        raise InputError(f"{plural('Row', column.index[absent], 'has')} no study in column {column.name!r}.")
    return text


def cluster_labels(column: pd.Series) -> np.ndarray:
    """Return the cluster of each row as text. The number 7 names the same cluster as 7.0 does."""
    text = tidy_column(column.astype(str))
    absent = (column.isna() | (text == "") | text.isin(MISSING)).to_numpy()
    if absent.any():
        raise InputError(
            f"{plural('Row', column.index[absent], 'has')} no cluster in column {column.name!r}. "
            "Give a row that belongs with no other a label of its own."
        )
    if column.dtype.kind == "f":
        text = text.str.removesuffix(".0")
    return text.to_numpy(object)


def _refuse(name: str, column: pd.Series, labels: pd.Series, bad: Any, problem: str, role: str) -> InputError:
    at = int(np.argmax(bad))
    row = column.index.get_level_values(-1)[at]
    return InputError(
        f"{role} {name!r} in study {labels.iloc[at]!r} holds {str(column.iloc[at])!r} in row {str(row)!r}, {problem}"
    )


def encode_ordered(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, tuple[str, ...]]]:
    """Turn booleans into 0 and 1, and ordered categories into their positions, unless they are numbers in order."""
    codes = {}
    categories = {}
    for name, dtype in frame.dtypes.items():
        if is_ordered(dtype):
            numbers = pd.to_numeric(dtype.categories.astype(str), errors="coerce")
            if numbers.hasnans or not numbers.is_monotonic_increasing:
                codes[name] = frame[name].cat.codes.where(frame[name].notna())
                categories[name] = tuple(map(str, dtype.categories))
        elif dtype.kind == "O" and frame[name].dropna().astype(str).str.lower().isin(TRUTHS).all():
            codes[name] = frame[name].astype(str).str.lower().map(TRUTHS)
    return frame.assign(**codes) if codes else frame, categories


def row_numbers(role: str, column: pd.Series, labels: pd.Series) -> Float[np.ndarray, " row"]:
    """Check the exposures, which are above zero, or the weights, which may be zero too."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(numbers) | (numbers <= 0 if role == "exposure" else numbers < 0)
    if bad.any():
        if role == "exposure":
            rule = "an exposure is a number above zero"
        else:
            rule = "a weight is a number from zero on"
        raise _refuse(str(column.name), column, labels, bad, f"but {rule}, and cannot be missing.", "Column")
    return numbers


def _as_numbers(name: str, column: pd.Series, labels: pd.Series) -> Float[np.ndarray, " row"]:
    """Convert a column that pandas holds as text."""
    text = column.astype(str).str.strip()
    numbers = pd.to_numeric(text.where(column.notna()), errors="coerce")
    bad = numbers.isna() & column.notna() & ~text.isin(MISSING)
    if bad.any():
        advice = "Correct it, declare it with missing=, make the column a covariate, or list the variables."
        _refuse_numerals(name, column, labels, bad, "Variable")
        raise _refuse(name, column, labels, bad, f"which is not a number. {advice}", "Variable")
    return numbers.to_numpy(float, na_value=np.nan)


def _refuse_numerals(name: str, column: pd.Series, labels: pd.Series, text: pd.Series, role: str) -> None:
    if all(is_numeral(str(cell).strip()) for cell in column[text.to_numpy()].unique()):
        advice = "which has a thousands mark or a decimal comma. Convert it, or give the file to bifax.read."
        raise _refuse(name, column, labels, text, advice, role)


def _store(
    values: Float[np.ndarray, "row variable"], part: slice, numbers: Float[np.ndarray, "row some"]
) -> Float[np.ndarray, "row variable"]:
    """The values with the numbers in those columns, and in double precision from when single would round one."""
    with np.errstate(over="ignore"):
        values[:, part] = numbers
    if values.dtype != float and not ((values[:, part] == numbers) | np.isnan(numbers)).all():
        values = values.astype(float)
        values[:, part] = numbers
    return values


def numeric_values(
    frame: pd.DataFrame, names: list[str], labels: pd.Series, codes: Mapping[str, set[float | str]]
) -> tuple[Float[np.ndarray, "row variable"], dict[str, tuple[str, ...]]]:
    """The variables as floats, with NaN for a missing value, and the labels of those that are ordered categories."""
    values = np.empty((len(frame), len(names)), np.float32 if is_large(len(frame), len(names)) else float, order="F")
    categories = dict[str, tuple[str, ...]]()
    for part in batches(len(names), len(frame)):  # a large table is never copied whole
        block = frame[names[part]]
        if codes.keys() & set(names[part]):
            block = pd.DataFrame({n: without_codes(one, codes.get(n, set())).array for n, one in block.items()})
        block, found = encode_ordered(block.set_axis(frame.index))
        text = [name for name, dtype in block.dtypes.items() if getattr(dtype, "kind", "O") not in "fiub"]
        for name in text:
            block[name] = _as_numbers(name, block[name], labels)
        values = _store(values, part, block.to_numpy(float, na_value=np.nan))
        categories = categories | found
        infinite = np.isinf(values[:, part])
        if infinite.any():
            at = int(np.argmax(infinite.any(0)))
            name = block.columns[at]
            raise _refuse(name, block[name], labels, infinite[:, at], "which is not finite.", "Variable")
    return values, categories


def check_covariate_columns(
    frame: pd.DataFrame, labels: pd.Series, codes: Mapping[str, set[float | str]]
) -> pd.DataFrame:
    """The covariates, with a gap for each missing-value code. Infinities, and numbers with stray text, are refused."""
    frame = frame.infer_objects()
    for name in frame.columns:
        column = tidy_column(frame[name])
        is_coded = without_codes(column, codes.get(name, set())).isna().to_numpy() & column.notna().to_numpy()
        if is_coded.any():
            column = column.mask(is_coded)
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            if not isinstance(column.dtype, pd.CategoricalDtype) and numbers.count() == column.count():
                column = numbers  # the code was its only text
        frame[name] = column
        if is_numeric(column):
            infinite = np.isinf(column.to_numpy(float, na_value=np.nan))
            if infinite.any():
                raise _refuse(name, column, labels, infinite, "but covariates must be finite.", "Covariate")
        if column.dtype.kind in "Mm":
            raise InputError(f"Covariate {name!r} holds dates or times. Convert it to numbers or categories.")
        if pd.api.types.is_object_dtype(column) or isinstance(column.dtype, pd.StringDtype):
            text = pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()
            if column[text].nunique() > 10:
                _refuse_numerals(name, column, labels, text, "Covariate")
            if 0 < text.mean() < 0.5 and column[~text].nunique() > 10:
                raise _refuse(name, column, labels, text, "but its other values are numbers.", "Covariate")
    return frame
