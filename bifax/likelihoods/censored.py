"""Records with a detection limit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from bifax.data.limits import ROUNDING, limited_variables
from bifax.data.preparation.margins import Group, Margin, refuse_records
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.studies import Studies
from bifax.errors import DataWarning, InputError, check_choice, plural, warn
from bifax.likelihoods.gaussian import Gaussian
from bifax.likelihoods.intervals import IntervalLikelihood, expected_in_intervals
from bifax.numerics.arrays import Tensor
from bifax.programs.description import Hashed

Limits: TypeAlias = float | ArrayLike | Mapping[str, Any] | pd.DataFrame | None
#: EM converges slowly where most records are censored, and each round is cheap.
EM_ROUNDS = 50


def _freeze_limits(name: str, given: Any) -> Any:
    """The argument in a form that can be hashed: numbers, in tuples or by name."""
    if isinstance(given, pd.DataFrame | pd.Series):
        if isinstance(given.index, pd.RangeIndex):
            given = given.to_numpy()
        else:
            given = given.to_dict()
    if given is None:
        return None
    if isinstance(given, Mapping):
        return Hashed({str(key): _freeze_limits(name, value) for key, value in given.items()})
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Censored's {name} must hold numbers, not {given!r}.") from error
    if values.ndim:
        return tuple(_freeze_limits(name, value) for value in values)
    return float(values) if np.isfinite(values) else None


def _find_piles(data: Studies, end: Literal["min", "max"]) -> dict[str, dict[str, float]]:
    """By variable and study: the study's least or greatest value, where ties in all studies pile up there."""
    frame = pd.DataFrame(data.values, columns=list(data.variables))
    ends = frame.groupby(data.labels).agg(end)
    return {
        name: {data.names[s]: float(at) for s, at in ends[name].items() if (values == at).sum() >= CHANCE_TIES}
        for name, values in frame.drop(columns=limited_variables(data.limits), errors="ignore").items()
    }


@dataclass(frozen=True)
class Censored(IntervalLikelihood):
    """Detection limits. An observation at a limit says only that the value is there or beyond.

    A limit is in the data's units. Give one number, one for each variable, or a dict by variable name. Where
    laboratories differ, a variable's entry is a dict by study, or the whole is a study x variable DataFrame. Limits
    that differ from row to row go with the rows, by `Studies.with_limits`. If you give no limit at all, a value at
    which a variable's least or greatest values pile up is taken as one.

    Args:
        lower: The lower limits.
        upper: The upper limits.
        beyond: "censored" declares that all values beyond a limit are censored. By default they are refused, unless
            they are all one stand-in value, such as half the limit.

    Example:
        >>> model = bifax.BMSFA(likelihood={"lead": bifax.likelihoods.Censored(lower=0.2)})
    """

    kind: ClassVar[str] = "censored"
    wording: ClassVar[str] = "taken as censored at a detection limit"

    lower: Limits = None
    upper: Limits = None
    beyond: Literal["censored"] | None = None

    def __post_init__(self) -> None:
        check_choice("Censored's beyond", self.beyond, ("censored", None))
        for side in ("lower", "upper"):
            object.__setattr__(self, side, _freeze_limits(side, getattr(self, side)))

    @property
    def measure(self) -> str:
        return "values within limits"

    def _by_variable(self, side: str, data: Studies) -> dict[str, Any]:
        """The "lower" or the "upper" limits by variable: each a number, or a dict by study."""
        given = getattr(self, side)
        shape = len(data.names), len(data.variables)
        if not isinstance(given, Mapping):
            if np.shape(given) not in ((), shape[1:], shape):
                raise InputError(
                    f"Censored's {side} has the shape {np.shape(given)}, but the data have {shape} studies and "
                    "variables. For a limit in each row, use data.with_limits."
                )
            table = pd.DataFrame(np.broadcast_to(np.array(given, object), shape), data.names, data.variables)
            return table.to_dict()
        if not given or not set(given) <= set(data.names) - set(data.variables):
            return dict(given)
        # The keys are studies.
        limits: dict[str, Any] = {}
        for study, own in given.items():
            by_variable = own if isinstance(own, Mapping) else dict.fromkeys(data.variables, own)
            for variable, limit in by_variable.items():
                limits.setdefault(variable, dict.fromkeys(given))[study] = limit
        return limits

    def resolve(self, data: Studies) -> Self:
        """The likelihood with its limits by name, which then hold for any part of these data."""
        super().resolve(data)
        if self.lower is None and self.upper is None:
            return self.changed(lower=_find_piles(data, "min"), upper=_find_piles(data, "max"))
        tables = {side: self._by_variable(side, data) for side in ("lower", "upper")}
        for side, table in tables.items():
            studies = {study for limits in table.values() if isinstance(limits, Mapping) for study in limits}
            for noun, unknown in [("variable", set(table) - set(data.variables)), ("study", studies - set(data.names))]:
                if unknown:
                    raise InputError(f"Censored's {side} names {plural(noun, sorted(unknown))}, which the data lack.")
        return self.changed(**tables)

    def for_variable(self, name: str) -> Self:
        return self.changed(**{side: {name: getattr(self, side).get(name)} for side in ("lower", "upper")})

    def _limits(self, side: str, data: Studies, variable: int) -> Float[np.ndarray, " study"]:
        """One variable's "lower" or "upper" limit in each study, after checking the records beyond it."""
        sign = -1 if side == "lower" else 1
        given = getattr(self, side).get(data.variables[variable])
        by_study = [given.get(study) if isinstance(given, Mapping) else given for study in data.names]
        limits = np.array([sign * np.inf if limit is None else limit for limit in by_study])
        values = data.values[:, variable]
        for limit in np.unique(limits[np.isfinite(limits)]):
            rounding = ROUNDING * max(abs(limit), 1e-3)
            beyond = (limits[data.labels] == limit) & (sign * (values - limit) > rounding)
            has_stand_in = beyond.sum() > 1 and np.ptp(values[beyond]) == 0
            if not (self.beyond or has_stand_in):
                problem = f"which is beyond its {side} limit of {limit:g} and was not declared as censored."
                refuse_records(data, variable, beyond, f"{problem} Record it as the limit, or give beyond='censored'.")
            # Beside a stand-in, a record at the limit was measured. Otherwise rounding must not free it.
            outwards = has_stand_in and not self.beyond
            limits[limits == limit] += sign * rounding * (1 if outwards else -1)
        return limits

    def margin(self, data: Studies, variable: int, weights: Float[np.ndarray, " row"]) -> Margin:
        name = data.variables[variable]
        values = data.values[:, variable]
        limits = np.stack([self._limits(side, data, variable) for side in ("lower", "upper")])
        if (limits[0] >= limits[1]).any():
            raise InputError(f"The lower limit of variable {name!r} is not below its upper limit.")
        margin = Margin(self, limits)
        low, high = margin.interval(values, data.labels)
        if len(np.unique(values[low == high])) < 2:
            raise InputError(
                f"Variable {name!r} has under two values within its limits, which give no scale. "
                "Leave it out, or use likelihoods.Ordinal for it."
            )
        has_limits = np.isfinite(limits).any() or name in limited_variables(data.limits)
        return margin if has_limits else Margin(Gaussian())

    def warn_of_records(self, data: Studies, group: Group) -> None:
        """Say which records beyond a limit were taken as censored without having been declared so."""
        taken = []
        for p, margin in zip(group.columns, group.margins, strict=True):
            values = data.values[:, p]
            clipped = values.clip(*margin.limits[:, data.labels])
            within_limits = np.allclose(values, clipped, 1e-6, 1e-6 * np.nanstd(values), equal_nan=True)
            if not within_limits and not cast(Censored, margin.likelihood).beyond:
                taken.append(data.variables[p])
        if taken:
            warn(
                f"{plural('Variable', taken, 'has')} one repeated value beyond the limit. It is taken as the stand-in "
                "for censored records.",
                DataWarning,
            )

    def interval(self, margin: Margin, values: np.ndarray, studies: np.ndarray) -> np.ndarray:
        lower, upper = margin.limits[:, studies]
        low = np.where(values <= lower, -np.inf, values.clip(None, upper))
        high = np.where(values >= upper, np.inf, values.clip(lower))
        return np.stack([low, high])

    def record(self, margin: Margin, latent: Tensor, study: int) -> Tensor:
        return latent.clip(*margin.limits[:, study])

    def rough_latent(
        self, margin: Margin, values: np.ndarray, studies: np.ndarray, exposure: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        """One normal fills in for all studies, so they are first brought to one unit."""
        values = values / gains[studies]
        ends = margin._replace(limits=margin.limits / gains).interval(values, studies)
        seen = ~np.isnan(values)
        return expected_in_intervals(ends, seen, values[seen].mean(), values[seen].std(), EM_ROUNDS)
