"""Sort the columns of a table into study labels, row names, covariates and variables, and check them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.covariates import is_numeric
from bifax.errors import DataWarning, InputError, listing, plural, warn

IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?id|(sample|subject|patient|participant|respondent|person|row|case|record|obs)"
    r"[ _.-]?(id|no|nr|number|names?)?|index|identifier|barcode|seqn|unnamed: \d+)|.*[a-z](ID|Id)"
)

#: Booleans, as Python, R and spreadsheets write them.
TRUTHS = {"false": 0.0, "true": 1.0}


def as_names(names: Iterable[Any] | str | None) -> list[str]:
    """Accept one name, several, or none."""
    return [] if names is None else [names] if isinstance(names, str) else [str(name) for name in names]


def check_unique(names: Sequence[str], what: str) -> None:
    """Refuse repeated names."""
    index = pd.Index(names)
    if index.has_duplicates:
        raise InputError(f"Duplicate {what}: {listing(index[index.duplicated()].unique())}. Rename them.")


def check_present(frame: pd.DataFrame, names: Sequence[str], role: str) -> None:
    """Refuse names that are not columns of `frame`."""
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(f"There is no {role} column {listing(absent)}. Columns: {listing(frame.columns, 8)}.")


def looks_like_identifier(name: str, column: pd.Series, labels: pd.Series) -> bool:
    """Whether a column names rows: by its header, by distinct text, or by counting the rows."""
    if column.dtype.kind == "f" and (column.to_numpy(float, na_value=0.0) % 1).any():
        return False
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return False
    if not name or IDENTIFIER.fullmatch(name):
        return True
    if len(column) < 3 or column.isna().any() or pd.MultiIndex.from_arrays([labels, column]).has_duplicates:
        return False
    if not is_numeric(column):
        return bool(pd.to_numeric(column.astype(object), errors="coerce").isna().all())
    steps = column.groupby(labels.to_numpy()).diff().dropna()
    return len(column) >= 10 and bool(np.ptp(column.to_numpy(float)) == len(column) - 1 or (steps == 1).all())


def find_identifiers(frame: pd.DataFrame, names: Sequence[str], labels: pd.Series) -> list[str]:
    """Find the identifier columns among `names`, and tell the user that they will not be fitted."""
    kinds = frame.dtypes[list(names)].map(lambda dtype: getattr(dtype, "kind", "O"))
    floats = kinds.index[kinds == "f"]
    # One row clears almost every real variable, which keeps wide tables fast.
    fractional = set(floats[frame.iloc[:1][floats].to_numpy(float, na_value=0.0)[0] % 1 > 0])
    with np.errstate(invalid="ignore"):
        found = [n for n in names if n not in fractional and looks_like_identifier(n, frame[n], labels)]
    if named := [name for name in found if name]:
        warn(
            f"{plural('Column', named, 'looks')} like an identifier. Such a column names the rows and is not fitted. "
            "Confirm with row_names=, or list it in variables= to fit it.",
            DataWarning,
        )
    return found


def study_labels(column: pd.Series) -> pd.Series:
    """Return the study of each row as text."""
    text = column.astype(str).str.strip()
    absent = (column.isna() | (text == "")).to_numpy()
    if absent.any():
        raise InputError(f"{plural('Row', column.index[absent], 'has')} no study in column {column.name!r}.")
    return text


def _refuse(name: str, column: pd.Series, labels: pd.Series, bad: Any, problem: str, role: str) -> InputError:
    at = int(np.argmax(bad))
    return InputError(
        f"{role} {name!r} in study {labels.iloc[at]!r} holds {str(column.iloc[at])!r} "
        f"in row {str(column.index[at])!r}, {problem}"
    )


def coded(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, tuple[str, ...]]]:
    """Turn booleans into 0 and 1, and ordered categories into their positions, unless they are numbers in order."""
    codes, categories = {}, {}
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            numbers = pd.to_numeric(dtype.categories.astype(str), errors="coerce")
            if numbers.hasnans or not numbers.is_monotonic_increasing:
                codes[name], categories[name] = (
                    frame[name].cat.codes.where(frame[name].notna()),
                    tuple(map(str, dtype.categories)),
                )
        elif dtype.kind == "O" and frame[name].dropna().astype(str).str.lower().isin(TRUTHS).all():
            codes[name] = frame[name].astype(str).str.lower().map(TRUTHS)
    return frame.assign(**codes) if codes else frame, categories


def row_numbers(role: str, column: pd.Series, labels: pd.Series) -> Float[np.ndarray, " row"]:
    """Check the exposures, which are above zero, or the weights, which may be zero too."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(numbers) | (numbers <= 0 if role == "exposure" else numbers < 0)).any():
        rule = "an exposure is a number above zero" if role == "exposure" else "a weight is a number from zero on"
        raise _refuse(str(column.name), column, labels, bad, f"but {rule}, and cannot be missing.", "Column")
    return numbers


def numeric_values(frame: pd.DataFrame, labels: pd.Series) -> Float[np.ndarray, "row variable"]:
    """Return the variables as floats, with NaN for a missing value."""
    converted = {}
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") in "fiub":
            continue
        column = frame[name]
        numbers = pd.to_numeric(column.astype(str).where(column.notna()), errors="coerce")
        if (bad := numbers.isna() & column.notna()).any():
            advice = "which is not a number. Correct it, make the column a covariate, or list the variables."
            raise _refuse(name, column, labels, bad, advice, "Variable")
        converted[name] = numbers.to_numpy(float, na_value=np.nan)
    if converted:
        frame = frame.copy()
        for name, numbers in converted.items():
            frame[name] = numbers
    values = frame.to_numpy(float, na_value=np.nan, copy=True)
    if (infinite := np.isinf(values)).any():
        at = int(np.argmax(infinite.any(0)))
        name = frame.columns[at]
        raise _refuse(name, frame[name], labels, infinite[:, at], "which is not finite.", "Variable")
    return values


def checked_covariates(frame: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    """Refuse covariates that are missing, infinite, or numbers mixed with stray text."""
    frame = frame.infer_objects()
    for name, column in frame.items():
        bad = ~np.isfinite(column.to_numpy(float, na_value=np.nan)) if is_numeric(column) else column.isna()
        if bad.any():
            raise _refuse(name, column, labels, bad, "but covariates must be complete and finite.", "Covariate")
        if column.dtype.kind in "Mm":
            raise InputError(f"Covariate {name!r} holds dates or times. Convert it to numbers or categories.")
        if pd.api.types.is_object_dtype(column) or isinstance(column.dtype, pd.StringDtype):
            text = pd.to_numeric(column.astype(object), errors="coerce").isna()
            if 0 < text.mean() < 0.5 and column[~text].nunique() > 10:
                raise _refuse(name, column, labels, text, "but its other values are numbers.", "Covariate")
    return frame
