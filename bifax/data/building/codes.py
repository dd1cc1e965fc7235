"""Codes that stand for a missing value, such as -99: those that the user declares, and those that look like one."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.building.numerals import number
from bifax.data.findings import Finding
from bifax.data.labels import tidy
from bifax.data.quality.kinds import FALSE_ALARM, POSSIBLE_CODE
from bifax.errors import DataWarning, InputError, warn
from bifax.numerics.batches import batches

Codes: TypeAlias = float | str | Sequence[float | str]
Missing: TypeAlias = Codes | Mapping[str, Codes] | None

#: What codebooks use: -1 to -9, and 7, 8, 9, 66, 77, 97, 998, 999.9 and their like, with either sign.
USUAL = re.compile(r"-[1-9]|-?([789]|([6-9])\2+(\.\2+)?|9+[5-8]|9+\.9+)")
#: Any other whole number is a suspect only if it recurs, and lies this many ranges away from the rest.
REPEATS = 3
RANGES = 10
#: Fewer values than this do not show what range a variable has.
LEAST_VALUES = 10
VARIABLE_ADVICE = "If it stands for a missing value, declare it with missing=."
COVARIATE_ADVICE = (
    "This is a covariate. If those rows lack it, declare the code with missing=. They are then kept, and each gets a "
    "value that is drawn from what the rest of its row predicts."
)


class Remembered(dict[str, list[float | str]]):
    """The codes that were declared for a fit, by column. Later rows need not have all of those columns."""


def as_codes(codes: object) -> set[float | str]:
    """Text that is a number counts as that number."""
    found: set[float | str] = set()
    for code in codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]:
        if isinstance(code, bool) or not isinstance(code, Real | str):
            raise InputError(f"missing takes numbers and text, or a dict of them by variable, but not {code!r}.")
        value = number(code, ".") if isinstance(code, str) else float(code)
        found.add(tidy(code) if value is None else value)
    return found


def resolve_codes(missing: Missing, variables: Sequence[str]) -> dict[str, set[float | str]]:
    """The codes of each column that has any."""
    if isinstance(missing, Mapping):
        return {tidy(name): as_codes(codes) for name, codes in missing.items()}
    if missing is None:
        return {}
    return dict.fromkeys(variables, as_codes(missing))


def _is_among_values(column: pd.Series, code: float | str, codes: set[float | str]) -> bool:
    """Whether a covariate seems to need the code as a value: between two others, or as one of its only two."""
    others = pd.to_numeric(without_codes(column, codes).astype(object), errors="coerce").dropna()
    if isinstance(code, str) or others.empty:
        return False
    return bool(others.min() < code < others.max() or (others.nunique() == 1 and abs(others.iloc[0] - code) == 1))


def spell_out(missing: Missing, variables: Sequence[str], covariates: pd.DataFrame) -> Missing:
    """Codes that were declared for all columns, by column if that is needed to spare a covariate's own values."""
    if missing is None or isinstance(missing, Mapping):
        return missing
    codes = as_codes(missing)
    spared = {}
    for name, column in covariates.items():
        held = {code for code in codes if without_codes(column, {code}).count() < column.count()}
        spared[name] = {code for code in held if _is_among_values(column, code, codes)}
        for code in spared[name]:
            warn(
                f"Covariate {name!r} holds {code:g} among its usual values, so that was kept. If it is missing there "
                f"too, declare the codes by column, as in missing={{{name!r}: {code:g}}}.",
                DataWarning,
            )
    if not any(spared.values()):
        return missing
    return {name: list(codes - spared.get(name, set())) for name in [*variables, *covariates]}


def as_plain(missing: Missing) -> Missing:
    """The declared codes as sorted lists, which a fit can store."""
    if isinstance(missing, Mapping):
        return {tidy(name): sorted(as_codes(codes), key=str) for name, codes in missing.items()}
    if missing is None:
        return None
    return sorted(as_codes(missing), key=str)


def without_codes(column: pd.Series, codes: set[float | str]) -> pd.Series:
    """The column, with a gap for each code."""
    if column.dtype.kind in "fiu":
        numbers = [code for code in codes if not isinstance(code, str)]
        kind = column.dtype.type if column.dtype.kind == "f" else float  # 99.9 is another number in single precision
        return column.mask(column.isin(np.array(numbers, kind)))
    found = [cell for cell in column.dropna().unique() if as_codes(str(cell)) & codes]
    if column.dtype == "category":
        return column.cat.remove_categories(found)
    return column.mask(column.isin(found))


def _is_usual(value: float) -> bool:
    return bool(USUAL.fullmatch(f"{value:.12g}"))


def _far_ends(values: Float[np.ndarray, "row variable"]) -> Float[np.ndarray, "2 variable"]:
    """Each variable's least and greatest value, if it is further from the others than those are from one another."""
    low = np.fmin.reduce(values, initial=np.nan)
    high = np.fmax.reduce(values, initial=np.nan)
    second = np.min(values, 0, where=values > low, initial=np.inf)
    last = np.max(values, 0, where=values < high, initial=-np.inf)
    far = np.array([second - low >= high - second, high - last >= last - low]) & (second < high)
    return np.where(far, [low, high], np.nan)


def _is_scale(values: Float[np.ndarray, " value"]) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _suspects(column: Float[np.ndarray, " row"], variables: int) -> dict[float, int]:
    """The codes in one of so many variables, and how often each occurs."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    first = 0
    last = len(values) - 1
    while first < last and _is_usual(values[last]):
        last -= 1
    while first < last and values[first] < 0 and _is_usual(values[first]):
        first += 1
    while last < len(values) - 1 and values[last + 1] - values[last] <= 1:  # a scale may run up to 7 or 9
        last += 1
    while first and values[first] - values[first - 1] <= 1:
        first -= 1
    low = values[first]
    high = values[last]
    far = np.maximum(values - high, low - values) >= high - low
    far = (far | ((values < low) & (low >= 0))) & (first < last) & (counts[first : last + 1].sum() >= LEAST_VALUES)
    if _is_scale(values[first : last + 1]) and last < len(values) - 1:
        # A count may skip a value in its tail. A scale's last answer is too common for that.
        expected_in_gap = np.sqrt(counts[last] * counts[last + 1 :].sum())
        far[last + 1 :] |= expected_in_gap > -np.log(FALSE_ALARM / variables)
    for end, rest in ((0, values[1:]), (-1, values[:-1])) if len(values) > 2 else ():
        if counts[end] >= REPEATS and values[end] and not values[end] % 1:
            far[end] |= np.abs(rest - values[end]).min() >= RANGES * np.ptp(rest)
    return dict(zip(values[far].tolist(), counts[far].tolist(), strict=True))


def find_undeclared_codes(
    values: Float[np.ndarray, "row variable"], names: Sequence[str], advice: str
) -> list[Finding]:
    """Find values that look like codes.

    In a table of counts many maxima stand far out, and some are 9 or 99 by chance. So where most far ends are no
    usual code, a suspect must recur.
    """
    if not values.size:
        return []
    ends = np.hstack([_far_ends(values[:, part]) for part in batches(len(names), len(values))])
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    looked = [p for p in range(len(names)) if _is_usual(low[p]) or _is_usual(high[p]) or np.isfinite(ends[:, p]).any()]
    found = [(p, code, count) for p in looked for code, count in _suspects(values[:, p], len(names)).items()]
    if sum(not _is_usual(end) for end in ends[np.isfinite(ends)]) > len(found):
        found = [(p, code, count) for p, code, count in found if count >= REPEATS or code <= -7 or code >= 997]
    return [
        Finding(
            POSSIBLE_CODE,
            f"{code:.12g} in {count} {'row' if count == 1 else 'rows'}, far from its other values",
            advice,
            None,
            names[p],
        )
        for p, code, count in found
    ]
