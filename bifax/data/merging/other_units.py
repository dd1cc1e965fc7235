"""A variable that one study recorded in other units."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from bifax.data.findings import Finding
from bifax.data.merging.distributions import Distributions
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.quality.kinds import FALSE_ALARM, OTHER_UNITS
from bifax.data.studies import Studies

#: The nearest units in common use, such as miles and kilometres, differ by more than this.
LEAST_RATIO = 1.5
#: A variable with no natural zero shows other units only in its spread, so that must differ by a metric step.
METRIC_STEP = 10
#: Two distributions hardly overlap if their medians are so many standard deviations apart.
APART = 2
#: The standard deviations from the 10th to the 90th percentile of a normal, and from its median to a quartile.
DECILE_RANGE = 2 * ndtri(0.9)
QUARTILE = ndtri(0.75)
ADVICE = "Convert it to the units of the other studies. As it is, it will pass for a factor of one study."


def _references(
    levels: Float[np.ndarray, "study variable"], usable: Bool[np.ndarray, "study variable"]
) -> Int[np.ndarray, " variable"]:
    """For each variable, the study whose level is nearest to the median. Of two that are as near, it is the first."""
    levels = np.where(usable, levels, np.nan)
    distances = np.nan_to_num(np.abs(levels - np.nanmedian(levels, 0)), nan=np.inf)
    return distances.round(9).argmin(0)


def _stand_out(log_ratios: Float[np.ndarray, "study variable"], cut: float) -> Bool[np.ndarray, "study variable"]:
    """The ratios that lie outside the scatter of their study's others. Genes, for one, all differ between studies."""
    departures = np.abs(log_ratios - np.nanmedian(log_ratios, 1, keepdims=True))
    return departures > cut * np.nanmedian(departures, 1, keepdims=True) / QUARTILE


def find_variables_in_other_units(data: Studies, studies: list[Distributions]) -> list[Finding]:
    """Other units multiply a variable's median and its spread alike, where a real difference mostly moves the first."""
    low, median, high = (np.stack([study.quantile(share) for study in studies]) for share in (0.1, 0.5, 0.9))
    counts = np.stack([study.counts for study in studies])
    usable = (counts >= CHANCE_TIES) & (low < median) & (median < high)
    cut = -ndtri(FALSE_ALARM / 2 / usable.size)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # what is not usable is NaN
        spreads = np.log(np.where(usable, high - low, np.nan))
        levels = np.log(np.where(usable & (low > 0), median, np.nan))
        relative_spreads = np.log(high / low) / DECILE_RANGE
        at = _references(spreads, usable), np.arange(len(data.variables))
        level_ratios = levels - levels[at]
        spread_ratios = spreads - spreads[at]
        error = np.sqrt(1 / counts + 1 / counts[at])  # about that of a log spread

        # A positive variable: its median moves until the studies hardly overlap, and its spread moves with it.
        gap = np.maximum(np.log(LEAST_RATIO), APART * np.maximum(relative_spreads, relative_spreads[at]))
        moves = (np.abs(level_ratios) > gap) & _stand_out(level_ratios, cut)
        follows = np.abs(spread_ratios - level_ratios) < np.abs(level_ratios) / 2
        multiplied = moves & follows & (np.abs(spread_ratios) > -ndtri(FALSE_ALARM) * error)

        # A centred variable: its median says nothing, so its spread must differ by a whole metric step.
        is_centred = (low < 0) & (low[at] < 0)
        stretched = is_centred & (np.abs(spread_ratios) > np.log(METRIC_STEP) - APART * error)
        stretched &= _stand_out(spread_ratios, cut) & (np.abs(spread_ratios) > cut * error)

    findings = []
    for s, p in np.argwhere(multiplied | stretched):
        spread = f"{np.exp(spread_ratios[s, p]):.3g} times"
        if multiplied[s, p]:
            detail = f"its median is {np.exp(level_ratios[s, p]):.3g} times, and its spread {spread},"
        else:
            detail = f"its spread is {spread}"
        detail += f" that in {data.names[at[0][p]]!r}"
        findings.append(Finding(OTHER_UNITS, detail, ADVICE, data.names[s], data.variables[p]))
    return findings
