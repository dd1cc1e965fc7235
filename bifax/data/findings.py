"""A finding about the data, and how several are shown."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bifax.errors import listing


class Finding(NamedTuple):
    """One thing that a user should know about the data.

    Attributes:
        kind: What was found, in a few words. Findings of one kind share a sentence of the warning.
        detail: The figures behind it.
        advice: What bifax does about it, or what the user can do.
        study, variable, row: Where it is. None stands for all.
    """

    kind: str
    detail: str
    advice: str
    study: str | None = None
    variable: str | None = None
    row: object = None

    @property
    def place(self) -> str:
        """Where it is, in words."""
        parts = {"variable": self.variable, "row": None if self.variable else self.row, "study": self.study}
        if isinstance(parts["row"], tuple) and parts["row"][0] == self.study:  # `from_arrays` names rows in this way
            parts["row"] = parts["row"][-1]
        return " in ".join(f"{name} {listing([value])}" for name, value in parts.items() if value is not None)


def as_table(findings: Sequence[Finding]) -> pd.DataFrame:
    """One row for each finding."""
    rows = [(one.study, one.variable, one.row, f"{one.kind}: {one.detail}", one.advice) for one in findings]
    return pd.DataFrame(rows, columns=["study", "variable", "row", "finding", "advice"], dtype=object)


def as_lines(findings: Sequence[Finding], examples: int) -> list[str]:
    """A line for each kind of finding, with its first few cases and the remedy."""
    lines = []
    for kind, advice in dict.fromkeys((one.kind, one.advice) for one in findings):
        cases = [one for one in findings if (one.kind, one.advice) == (kind, advice)]
        shown = "; ".join(f"{one.place} ({one.detail})" if one.place else one.detail for one in cases[:examples])
        more = f"; and {len(cases) - examples:,} more" if len(cases) > examples else ""
        lines.append(f"- {kind}: {shown}{more}. {advice}")
    return lines


def as_message(findings: Sequence[Finding], examples: int = 3) -> str:
    """The text of a warning."""
    opening = "Check the data before you rely on a fit. bifax.check(data) lists every finding."
    return "\n".join([opening, *as_lines(findings, examples)])
