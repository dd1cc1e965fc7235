"""How each variable's records follow from its latent Gaussian value. Fitting and prediction both read this.

A *record* is a value as a study holds it, such as an answer or a count.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.data.limits import censor, limits_of
from bifax.data.studies import Studies
from bifax.errors import InputError

if TYPE_CHECKING:
    from bifax.likelihoods.base import Likelihood

NO_VALUES = np.zeros(0)


class Margin(NamedTuple):
    """One variable: its likelihood, and what that took from the data. A saved fit keeps these arrays.

    Attributes:
        likelihood: What gives the arrays their meaning.
        limits: The lower and the upper limit of the records in each study, if they have limits.
        levels: The distinct records, in order, if each stands for a range of latent values.
        cuts: The latent values between those levels. If they are learned, these are estimates.
    """

    likelihood: "Likelihood"
    limits: Float[np.ndarray, "2 study"] = NO_VALUES
    levels: Float[np.ndarray, " level"] = NO_VALUES
    cuts: Float[np.ndarray, " cut"] = NO_VALUES

    def interval(
        self, values: Float[np.ndarray, " row"], studies: Int[np.ndarray, " row"]
    ) -> Float[np.ndarray, "2 row"]:
        """The least and the greatest latent value that can give each record. A gap allows any."""
        whole_line = [[-np.inf], [np.inf]]
        return np.where(np.isnan(values), whole_line, self.likelihood.interval(self, values, studies))


class Group(NamedTuple):
    """The variables that one likelihood handles together: their positions, and their margins."""

    likelihood: "Likelihood"
    columns: Int[np.ndarray, " some"]
    margins: tuple[Margin, ...]


def group_margins(margins: Sequence[Margin]) -> list[Group]:
    """The groups, in the order in which a sweep draws them."""
    positions: dict[object, list[int]] = {}
    for p, margin in enumerate(margins):
        positions.setdefault(margin.likelihood.group_key, []).append(p)
    groups = []
    for columns in positions.values():
        members = tuple(margins[p] for p in columns)
        groups.append(Group(members[0].likelihood, np.array(columns), members))
    return sorted(groups, key=lambda group: group.likelihood.stream)


def intervals_of(
    margins: Sequence[Margin],
    values: Float[np.ndarray, "row variable"],
    studies: Int[np.ndarray, " row"],
    row_limits: Float[np.ndarray, "2 row variable"] | None = None,
) -> Float[np.ndarray, "2 row variable"]:
    """The interval of every record."""
    columns = zip(margins, values.T, strict=True)
    intervals = np.stack([margin.interval(column, studies) for margin, column in columns], -1)
    return intervals if row_limits is None else censor(intervals, values, row_limits)


def row_limits_of(
    data: Studies, variables: Sequence[str], margins: Sequence[Margin]
) -> Float[np.ndarray, "2 row variable"] | None:
    """The limits that the rows have for these variables, as far as their likelihoods have limits."""
    if data.limits is None:
        return None
    has_limits = np.array([margin.limits.size > 0 for margin in margins])
    return np.where(has_limits, limits_of(data.limits, variables), np.array([-np.inf, np.inf])[:, None, None])


def refuse_records(data: Studies, variable: int, bad: Bool[np.ndarray, " row"], problem: str) -> None:
    """Raise an error that names the first bad record, if there is one."""
    if bad.any():
        at = int(bad.argmax())
        raise InputError(
            f"Variable {data.variables[variable]!r} in study {data.names[data.labels[at]]!r} holds "
            f"{data.values[at, variable]:g} in row {data.row_name(at)!r}, {problem}"
        )
