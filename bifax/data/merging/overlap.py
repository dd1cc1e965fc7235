"""Variables that no row has together, as when each person answers one of several forms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from bifax.data.findings import Finding
from bifax.data.studies import Studies
from bifax.errors import listing
from bifax.numerics.gaussian_rows import patterns

ADVICE = (
    "The data cannot determine those covariances, which rest on the model alone, and bifax.covariance marks them. A "
    "factor may split along this line, and longer chains will not mend that. Rows that have both would."
)


class Overlap(NamedTuple):
    """Variables that the same rows have are on one form.

    Attributes:
        forms: Each variable's form. It is 0 for all that were observed with every other.
        apart: Whether no row has both of two forms.
    """

    forms: Int[np.ndarray, " variable"]
    apart: Bool[np.ndarray, "form form"]


def overlap_of(data: Studies) -> Overlap:
    """Which variables were never observed together, in any study."""
    forms = np.zeros(len(data.variables), int)
    seen = ~np.isnan(data.values)
    counts = seen.sum(0)
    suspects = np.flatnonzero(counts + counts.min() <= len(seen))  # any other two must share a row
    if not len(suspects) or any(summary.size for summary in data.summaries):
        return Overlap(forms, np.zeros((1, 1), bool))
    rows_of_forms, members = zip(*patterns(seen[:, suspects].T), strict=True)
    rows = np.array(rows_of_forms, np.float32)
    apart = rows @ rows.T == 0
    is_apart = apart.any(1)
    for number, form in enumerate(np.flatnonzero(is_apart), 1):
        forms[suspects[members[form]]] = number
    return Overlap(forms, np.pad(apart[np.ix_(is_apart, is_apart)], (1, 0)))


def find_unpaired(data: Studies, overlap: Overlap) -> list[Finding]:
    """A finding for each group of variables that lack the same partners, with each pair told once."""
    names = np.array(data.variables)
    partners: dict[bytes, list[int]] = {}
    later = np.triu(overlap.apart)
    for form in np.flatnonzero(later.any(1)):
        partners.setdefault(later[form].tobytes(), []).append(int(form))
    findings = []
    for forms in partners.values():
        first, second = names[np.isin(overlap.forms, forms)], names[later[forms[0]][overlap.forms]]
        detail = f"no row of any study has one of {listing(first, 8)} with one of {listing(second, 8)}"
        findings.append(Finding("Never observed together", detail, ADVICE, None, str(first[0])))
    return findings
