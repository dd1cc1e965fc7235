"""Plots that compare the studies on the factors, and that show how well the factors measure and fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bifax.postprocess.diagnostics import fit_indices as indices
from bifax.postprocess.fit.arrays import StudyName
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.groups import comparison
from bifax.postprocess.plot.canvas import COLOURS, FONT, GREY, canvas, notice, pair, plain, short
from bifax.postprocess.plot.charts import MOST_STRENGTHS, named_rows
from bifax.postprocess.tables import reliability as reliabilities

#: So many variables that differ are named in a plot.
MOST_NAMED = 12
#: The usual limits of a good fit (Hu and Bentler, 1999), with each index written so that zero is a perfect one.
GOOD_FIT = {"SRMR": 0.08, "RMSEA": 0.06, "1 - CFI": 0.05}


def _by_factor_and_study(ax: Axes | None, table: pd.DataFrame, label: str) -> Axes:
    """The first column of a table with its interval, for as many of the first factors as can be read."""
    factors = table.index.unique("factor")
    shown = factors[: max(1, MOST_STRENGTHS // len(table.index.unique("study")))]
    unfair = table.attrs.get("unfair", [])
    table = table.loc[shown]
    ax = named_rows(ax, [pair(factor, study) for factor, study in table.index])
    colours = [GREY if row in unfair else COLOURS[shown.get_loc(row[0]) % 2] for row in table.index]
    values, lower, upper = table.to_numpy(float, na_value=np.nan).T
    ax.hlines(range(len(table)), lower, upper, colours)
    ax.scatter(values, range(len(table)), 16, colours)
    ax.set(xlabel=label)
    if len(shown) < len(factors):
        ax.set_title(f"The first {len(shown)} of {len(factors)} factors", fontsize=10)
    return ax


def draw_factor_means(table: pd.DataFrame, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The table of `bifax.factor_means`."""
    label = f"standard deviations above {plain(table.attrs['reference'])}, with {level:.0%} interval"
    ax = _by_factor_and_study(ax, table, label)
    ax.axvline(0, color=GREY, zorder=0)
    return ax


def factor_means(
    idata: InferenceData, data: Any, reference: StudyName | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The studies' means on the factors, with intervals. A comparison that is not fair is grey.

    Example:
        >>> ax = bifax.plot.factor_means(idata, data)
    """
    return draw_factor_means(comparison.factor_means(idata, data, reference, level=level), level, ax)


def draw_invariance(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The table of `bifax.invariance`."""
    if table.empty:
        return notice(ax, "No variable was measured in two studies")
    ax = canvas(ax, 6, 4.5)
    for differs, colour, label in ((False, GREY, "not shown to differ"), (True, COLOURS[5], "differs")):
        cells = table[table["differs"] == differs]
        ax.scatter(cells["offset"], cells["gain"], 14, colour, linewidths=0, label=label, rasterized=len(table) > 2000)
    differing = table[table["differs"]]
    for variable, study in differing[["offset_p_value", "gain_p_value"]].min(axis=1).nsmallest(MOST_NAMED).index:
        at = table.loc[(variable, study), ["offset", "gain"]].to_numpy(float)
        name = f"{plain(variable, 16)} in {plain(study, 12)}"
        ax.annotate(name, tuple(at), (0, 4), textcoords="offset points", ha="center", fontsize=FONT - 1)

    # The gain of a variable that hardly loads on the factors can be anything, so such do not set the range.
    gains = np.r_[0.5, 1.5, table["gain"].quantile([0.05, 0.95]), differing["gain"].clip(-3, 4)]
    ax.set_ylim(gains.min() - 0.2, gains.max() + 0.2)
    ax.margins(x=0.15)  # room for the names
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel="offset, in standard deviations of the variable", ylabel="gain")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=FONT + 1)
    return ax


def invariance(idata: InferenceData, data: Any, *, ax: Axes | None = None) -> Axes:
    """The offset and the gain of each variable in each study. Those that differ most clearly are named.

    Example:
        >>> ax = bifax.plot.invariance(idata, data)
    """
    return draw_invariance(comparison.invariance(idata, data), ax)


def draw_fit_indices(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The table of `bifax.fit_indices`."""
    ax = named_rows(ax, table.index)
    srmr, rmsea, cfi, _ = table.to_numpy(float, na_value=np.nan).T
    for (name, limit), values, colour in zip(GOOD_FIT.items(), (srmr, rmsea, 1 - cfi), COLOURS, strict=False):
        ax.plot(values, range(len(table)), "o", color=colour, markersize=4, label=name)
        ax.axvline(limit, color=colour, linewidth=0.8, linestyle=":", zorder=0)
    ax.set(xlabel="misfit, with the usual limits of a good fit", xlim=(0, None))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=FONT + 1)
    return ax


def fit_indices(idata: InferenceData, data: Any, *, ax: Axes | None = None) -> Axes:
    """The SRMR, the RMSEA and the CFI of each study and of all.

    Example:
        >>> ax = bifax.plot.fit_indices(idata, data)
    """
    return draw_fit_indices(indices.fit_indices(idata, data), ax)


def draw_residual_correlations(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The first part of the table of `bifax.residual_correlations`, which is that of all studies."""
    if table.empty:
        return notice(ax, "Too few rows for correlations")
    table = table.loc[table.index[0][0]]
    ax = named_rows(ax, [f"{short(first, 12)}, {short(second, 12)}" for first, second in table.index])
    ax.hlines(range(len(table)), table["implied"], table["observed"], GREY, zorder=0)
    for name, colour in zip(("observed", "implied"), COLOURS, strict=False):
        ax.plot(table[name].to_numpy(), range(len(table)), "o", color=colour, markersize=4, label=name)
    ax.set(xlabel="correlation")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=FONT + 1)
    return ax


def residual_correlations(idata: InferenceData, data: Any, *, count: int = 10, ax: Axes | None = None) -> Axes:
    """The observed and the implied correlations of the pairs that the kept factors miss most, over all studies.

    Example:
        >>> ax = bifax.plot.residual_correlations(idata, data)
    """
    return draw_residual_correlations(indices.residual_correlations(idata, data, count=count), ax)


def reliability(idata: InferenceData, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each factor's omega in each study, with intervals.

    Example:
        >>> ax = bifax.plot.reliability(idata)
    """
    table = reliabilities.reliability(idata, level=level)
    if table.empty:
        return notice(ax, "No shared factor has two variables")
    ax = _by_factor_and_study(ax, table, f"omega, with {level:.0%} interval")
    ax.set_xlim(0, 1)
    return ax
