"""Items that one study scored the other way round."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import skew

from bifax.data.depth import LONGEST_SCALE
from bifax.data.findings import Finding
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.quality.kinds import FALSE_ALARM, REVERSED
from bifax.data.quality.ties import PILE
from bifax.data.studies import Studies
from bifax.numerics.arrays import TINY

#: No questionnaire has more items than this, and the search grows with their square.
MOST_ITEMS = 500
#: The usual limit of a skewness that is more than slight.
SKEWED = 0.5
ADVICE = "Check the codebooks, and score it the same way in all studies. As it is, it will split its factor by study."


class Products(NamedTuple):
    """For each pair of standardised variables, the sum of their products and the rows that have both."""

    sums: Float[np.ndarray, "variable variable"]
    counts: Float[np.ndarray, "variable variable"]

    @property
    def correlations(self) -> Float[np.ndarray, "variable variable"]:
        """With zeros on the diagonal."""
        return self.sums / self.counts.clip(1) * (1 - np.eye(len(self.sums)))


def _standardise(rows: Float[np.ndarray, "row variable"]) -> Float[np.ndarray, "row variable"]:
    counts = (~np.isnan(rows)).sum(0).clip(1)
    centred = np.nan_to_num(rows - np.nansum(rows, 0, float) / counts)
    return centred / np.sqrt((centred**2).sum(0) / counts + TINY)


def _best_signs(agreement: Float[np.ndarray, "variable variable"]) -> Float[np.ndarray, " variable"]:
    """Reverse the item that disagrees most, until none does. Each reversal raises the total agreement."""
    signs = np.ones(len(agreement))
    while True:
        totals = signs * (agreement @ signs)
        if not totals.min() < -1e-12:
            return signs
        signs[totals.argmin()] *= -1


def _signs_against(
    known: Products, own: Products, standard: Float[np.ndarray, "row variable"], cut: float
) -> Float[np.ndarray, " variable"]:
    """-1 for each item whose correlations mirror the known ones, beyond chance, and 1 for the rest."""
    expected = known.correlations
    expected *= (np.abs(expected) * np.sqrt(known.counts) > cut) & (own.counts >= CHANCE_TIES)
    agreement = expected * own.correlations
    signs = _best_signs(agreement)
    for p in np.flatnonzero(signs < 0):
        slope = agreement[p] @ signs / (expected[p] @ expected[p])  # 1 if it is alike, and -1 if it is reversed
        partners = standard @ (expected[p] * signs)
        item = standard[:, p]
        correlation = item @ partners / np.sqrt((item @ item) * (partners**2 @ (item != 0)) + TINY)
        z = np.arctanh(correlation.clip(-1 + 1e-12, 1 - 1e-12)) * np.sqrt(max(own.counts[p, p] - 3, 0))
        if slope > -1 / 2 or z > -cut:
            signs[p] = 1
    return signs


def _have_one_shape(first: Float[np.ndarray, " row"], second: Float[np.ndarray, " other"]) -> bool:
    """Whether both are skewed to one side. Reversing an item reverses its skew."""
    return bool(skew(first) * skew(second) > SKEWED**2)


def _is_amount(values: Float[np.ndarray, " row"]) -> bool:
    """Whether it is a measurement with a pile at zero. Reversed, it would have that at its top."""
    return bool(len(np.unique(values)) > LONGEST_SCALE and (values == 0).mean() > PILE)


def _beside(data: Studies, s: int, p: int) -> Float[np.ndarray, " variable"]:
    """The share of a study's values of one variable that each other variable was observed with."""
    seen = ~np.isnan(data.values[data.labels == s])
    return seen[seen[:, p]].mean(0)


def _pair_within(data: Studies, studies: list | np.ndarray, pair: list) -> Float[np.ndarray, "row 2"]:
    """The rows of some studies that have both of two variables, standardised in each study."""
    values = data.values[:, pair]
    complete = ~np.isnan(values).any(1)
    return np.vstack([_standardise(values[complete & (data.labels == s)]) for s in studies])


def find_reversed_items(data: Studies) -> list[Finding]:
    """Each study is held against the larger ones, and the direction that fewer studies have is named."""
    size = len(data.variables)
    if size > MOST_ITEMS or len(data.names) < 2:
        return []
    cut = -ndtri(FALSE_ALARM / size / len(data.names))
    known = Products(np.zeros((size, size)), np.zeros((size, size)))
    signs = np.zeros((len(data.names), size))
    for s in np.argsort(-data.sizes, kind="stable"):
        rows = data.values[data.labels == s]
        standard = _standardise(rows)
        seen = (~np.isnan(rows)).astype(np.float32)
        own = Products(standard.T @ standard, (seen.T @ seen).astype(float))
        signs[s] = _signs_against(known, own, standard, cut)
        known = Products(known.sums + own.sums * np.outer(signs[s], signs[s]), known.counts + own.counts)
        signs[s] *= seen.any(0)

    findings = []
    usual = np.where(signs.sum(0) < 0, -1, 1)
    for s, p in np.argwhere(signs == -usual):
        partner = np.abs(known.correlations[p] * (signs[s] == usual) * _beside(data, s, p)).argmax()
        others = np.flatnonzero(signs[:, p] == usual[p])
        there, elsewhere = (_pair_within(data, studies, [p, partner]) for studies in ([s], others))
        if _have_one_shape(there[:, 0], elsewhere[:, 0]) or _is_amount(data.values[data.labels == s, p]):
            continue
        correlations = [np.corrcoef(rows.T)[0, 1] for rows in (there, elsewhere)]
        detail = "its correlation with {!r} is {:.2f} there, and {:.2f} elsewhere"
        detail = detail.format(data.variables[partner], *correlations)
        findings.append(Finding(REVERSED, detail, ADVICE, data.names[s], data.variables[p]))
    return findings
