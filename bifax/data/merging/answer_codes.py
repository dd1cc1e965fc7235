"""Answers on a scale that one study numbered otherwise."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from bifax.data.depth import LONGEST_SCALE
from bifax.data.findings import Finding
from bifax.data.merging.distributions import Distributions
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.quality.kinds import FALSE_ALARM, OTHER_CODES
from bifax.data.studies import Studies

#: A scale has at least so many items.
LEAST_ITEMS = 3
ADVICE = (
    "Give each answer the same number in all studies, before you choose a likelihood. As they are, the codes count as "
    "different answers."
)


class Difference(NamedTuple):
    """An item whose codes in a study are not those in the study that is most like the rest.

    Attributes:
        is_replaced: Whether each of the two has codes that the other lacks, by more than chance would give.
        is_longer: Whether either has.
    """

    study: int
    variable: int
    codes: tuple[tuple[float, ...], tuple[float, ...]]
    reference: int
    is_replaced: bool
    is_longer: bool


def _log_chance_of_absence(having: np.ndarray, lacking: np.ndarray) -> float:
    """That one study never gave the answers which only the other did, if the two are alike."""
    share = having[lacking == 0].sum() / (having.sum() + lacking.sum())
    return float(lacking.sum() * np.log1p(-share))


def _differences(p: int, studies: dict[int, Distributions], cut: float) -> list[Difference]:
    tallies = {s: dict(zip(*study.frequencies(p), strict=True)) for s, study in studies.items()}
    if len({tuple(tally) for tally in tallies.values()}) == 1:
        return []
    table = pd.DataFrame(tallies).sort_index().fillna(0)
    used = table.to_numpy() > 0
    # Of two studies that are as unlike the rest, the one with the smaller codes is more likely the plain one.
    unlikeness = (used[:, :, None] != used[:, None]).sum((0, 1))
    reference = table.columns[np.lexsort((used.T @ table.index.to_numpy() / used.sum(0), unlikeness))[0]]
    usual = table[reference].to_numpy()
    found = []
    for s, column in table.items():
        own = column.to_numpy()
        chances = _log_chance_of_absence(own, usual), _log_chance_of_absence(usual, own)
        codes = tuple(table.index[own > 0]), tuple(table.index[usual > 0])
        is_replaced = max(chances) < cut / 2 and abs(len(codes[0]) - len(codes[1])) <= 1
        if codes[0] != codes[1]:
            found.append(Difference(s, p, codes, reference, is_replaced, min(chances) < cut))
    return found


def _in_words(codes: tuple[float, ...]) -> str:
    if len(codes) > 2 and (np.diff(codes) == 1).all():
        return f"{codes[0]:g} to {codes[-1]:g}"
    return ", ".join(f"{code:g}" for code in codes)


def find_other_codes(data: Studies, studies: list[Distributions]) -> list[Finding]:
    """One item counts if some of its codes replace others. A longer scale counts only if most items have it."""
    counts = np.stack([study.counts for study in studies])
    distinct = np.stack([study.distinct for study in studies])
    answered = (counts >= CHANCE_TIES) & (distinct > 1)
    is_short = distinct <= np.minimum(LONGEST_SCALE, counts / 3)
    items = np.flatnonzero((is_short | ~answered).all(0) & (answered.sum(0) > 1))
    cut = np.log(FALSE_ALARM / counts.size)
    differences = [
        difference
        for p in items.tolist()
        for difference in _differences(p, {int(s): studies[s] for s in np.flatnonzero(answered[:, p])}, cut)
    ]
    longer = Counter((one.study, one.codes) for one in differences if one.is_longer)
    shown = {kind for kind, count in longer.items() if count >= max(LEAST_ITEMS, len(items) / 2)}
    shown |= {(one.study, one.codes) for one in differences if one.is_replaced}
    return [
        Finding(
            OTHER_CODES,
            f"it holds {_in_words(one.codes[0])}, and in {data.names[one.reference]!r} {_in_words(one.codes[1])}",
            ADVICE,
            data.names[one.study],
            data.variables[one.variable],
        )
        for one in differences
        if (one.study, one.codes) in shown
    ]
