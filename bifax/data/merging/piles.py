"""Piles of equal values in a measurement, other than the one at its least or its greatest."""

from collections.abc import Iterator

import numpy as np

from bifax.data.depth import LONGEST_SCALE
from bifax.data.findings import Finding
from bifax.data.limits import limited_variables
from bifax.data.merging.distributions import Distributions, as_counts
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.quality.kinds import OWN_LIMIT, SECOND_LIMIT
from bifax.data.studies import Studies

#: The share of a study's values that makes a pile. It is half of what one at an end needs, as it may be of some rows.
LEAST_SHARE = 0.05
#: A pile is so many times as high as those of the ten values on either side. Rounding piles up those as well.
HEIGHT = 5
NEIGHBOURS = 10
ADVICE = {
    SECOND_LIMIT: "If some rows had a limit of their own, give it with Studies.with_limits, and fit with "
    "bifax.likelihoods.Censored(). If the value was filled in for gaps, declare it with missing=.",
    OWN_LIMIT: "bifax.likelihoods.Censored() takes a detection limit for each study.",
}


def _piles(study: Distributions) -> Iterator[tuple[int, float, int, bool]]:
    """The variable, the value and the height of each pile, and whether it is at an end of the study's values."""
    least = max(CHANCE_TIES, int(LEAST_SHARE * np.median(study.counts)))
    has_run = (study.ordered[:, least - 1 :] == study.ordered[:, : 1 - least]).any(1)
    for p in np.flatnonzero(has_run & (study.distinct > LONGEST_SCALE)).tolist():
        values, counts = study.frequencies(p)
        if values[0] == 0 and as_counts(values[:, None]) is not None:  # small counts pile up by nature
            continue
        is_end = (values == values[0]) | (values == values[-1])
        for at in np.flatnonzero(counts >= max(least, LEAST_SHARE * study.counts[p])):
            beside = ~is_end & (np.abs(np.arange(len(values)) - at) <= NEIGHBOURS) & (values != values[at])
            if counts[at] >= HEIGHT * counts[beside].max():
                yield p, float(values[at]), int(counts[at]), bool(is_end[at])


def find_second_limits(data: Studies, studies: list[Distributions]) -> list[Finding]:
    """A pile inside a study's values, or at its end where another study has a pile further out."""
    piles = [(s, *pile) for s, study in enumerate(studies) for pile in _piles(study)]
    least = np.fmin.reduce([study.quantile(0) for study in studies])
    greatest = np.fmax.reduce([study.quantile(1) for study in studies])
    at_ends = {p for _, p, value, *_ in piles if value in (least[p], greatest[p])}
    declared = limited_variables(data.limits)
    findings = []
    for s, p, value, count, is_end in piles:
        if value in (least[p], greatest[p]) or data.variables[p] in declared or (is_end and p not in at_ends):
            continue
        kind = OWN_LIMIT if is_end else SECOND_LIMIT
        detail = f"{count:,} of its {studies[s].counts[p]:,} values are {value:.4g}"
        findings.append(Finding(kind, detail, ADVICE[kind], data.names[s], data.variables[p]))
    return findings
