"""Which likelihood suits each variable."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data.depth import LONGEST_SCALE
from bifax.data.findings import Finding
from bifax.data.quality.kinds import DISCRETE, HEAVY, OUTLYING, SKEW, TIES
from bifax.data.quality.shapes import STRONG_SKEW
from bifax.data.studies import Studies
from bifax.numerics.arrays import TINY

#: No part of a normal is as skewed as its far tail, which is exponential.
EXPONENTIAL_SKEW = 2.0
#: Kelly's skewness of a log-normal whose ordinary skewness is 1. A few outlying rows cannot move it.
STRONG_QUANTILE_SKEW = 0.2
#: A table of whole numbers holds counts, also where they happen to be small, if this share are plainly counts.
COUNT_TABLE = 0.1


def _skewness(values: Float[np.ndarray, " row"]) -> float:
    """SciPy's takes longer to check its arguments than this does in all, and there may be 50,000 variables."""
    centred = values - values.mean(dtype=float)
    squares = centred * centred
    return float(squares @ centred / len(values) / (squares.mean() ** 1.5 + TINY))


def _for_one(values: Float[np.ndarray, " row"], labels: Int[np.ndarray, " row"], found: set[str], short: bool) -> str:
    if short:
        return "Ordinal"
    if TIES in found:
        inner = values[(values > values.min()) & (values < values.max())]
        if values.min() == 0 or len(inner) < 3 or abs(_skewness(inner)) > EXPONENTIAL_SKEW:
            return "Rank"
        return "Censored"
    if SKEW in found:
        medians = np.zeros(len(values))  # or the studies' means would pass for skew
        for s in np.unique(labels):
            medians[labels == s] = np.median(values[labels == s])
        low, middle, high = np.quantile(values - medians, [0.1, 0.5, 0.9])
        if abs(low + high - 2 * middle) > STRONG_QUANTILE_SKEW * (high - low):
            return "Rank"
    return "StudentT" if found & {SKEW, HEAVY} else "Gaussian"


def advise_likelihoods(data: Studies, departures: Sequence[Finding]) -> dict[str, str]:
    """The name of the likelihood for each variable of screened studies. Student's t is for all of them or for none."""
    if data.summaries:
        return dict.fromkeys(data.variables, "Gaussian")
    found: dict[str | None, set[str]] = {}
    for finding in departures:
        found.setdefault(finding.variable, set()).add(finding.kind)
    names = {}
    whole = []
    plain = []
    anchored = set()
    for name, column in zip(data.variables, data.values.T, strict=True):
        seen = ~np.isnan(column)
        values = column[seen]
        distinct = len(pd.unique(values))
        short = name in data.categories or distinct <= min(LONGEST_SCALE, len(values) / 3)
        names[name] = _for_one(values, data.labels[seen], found.get(name, set()), short)
        if name not in data.categories and values.min() >= 0 and (values == np.rint(values)).all():
            skewed = _skewness(values) > STRONG_SKEW
            if values.min() == 0 or data.exposure is not None:
                anchored.add(name)
            if skewed or name in anchored:
                whole.append(name)
            if (skewed or data.exposure is not None) and not short:
                plain.append(name)
    many = len(whole) > len(names) / 2 and (data.exposure is not None or len(plain) >= COUNT_TABLE * len(names))
    # Among other kinds of variable, whole numbers with no zero and no exposure are more likely rounded measurements.
    names |= dict.fromkeys(whole if many else anchored.intersection(plain), "Counts")
    if set(names.values()) - {"Gaussian", "StudentT"}:
        return {name: "Rank" if kind == "StudentT" else kind for name, kind in names.items()}
    heavy = "StudentT" in names.values() or OUTLYING in found.get(None, ())
    return dict.fromkeys(names, "StudentT" if heavy else "Gaussian")


def name_the_remedy(finding: Finding, likelihoods: Mapping[str, str]) -> Finding:
    """The finding, with the advised likelihood added to its advice if one answers it."""
    for_whole_rows = "StudentT" if "StudentT" in likelihoods.values() else "Gaussian"
    name = likelihoods.get(finding.variable or "", for_whole_rows)
    if finding.kind not in (OUTLYING, TIES, SKEW, HEAVY) or name == "Gaussian":
        return finding
    return finding._replace(advice=f"{finding.advice} The likelihood that suits it is bifax.likelihoods.{name}().")


def find_discrete(departures: Sequence[Finding], likelihoods: Mapping[str, str]) -> list[Finding]:
    """A finding for each variable of answers or counts that no other finding has named."""
    named = {finding.variable for finding in departures if finding.kind in (TIES, SKEW, HEAVY)}
    return [
        Finding(*DISCRETE[name], f"The likelihood that suits it is bifax.likelihoods.{name}().", None, variable)
        for variable, name in likelihoods.items()
        if name in DISCRETE and variable not in named
    ]
