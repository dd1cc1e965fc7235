"""Plots that tie the factors to views, to metadata and to gene sets."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bifax.data.reading.gene_sets import GeneSets
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.omics import association
from bifax.postprocess.omics import enrichment as enrichments
from bifax.postprocess.omics.discoveries import FALSE_DISCOVERY_RATE, discoveries
from bifax.postprocess.plot.canvas import COLOURS, FONT, GREY, LINE, canvas, notice, plain, short
from bifax.postprocess.plot.charts import MOST_STRENGTHS
from bifax.postprocess.plot.heatmaps import heatmap

#: So many gene sets are shown for each factor, with names of up to so many characters.
SETS_PER_FACTOR = 3
LONGEST_SET = 48


def draw_associations(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The table of `bifax.associate`."""
    effects = table["effect"].where(table["dof"] > 0).unstack("column", sort=False)
    title = f"A dot marks a q-value under {FALSE_DISCOVERY_RATE:g}"
    ax = heatmap(effects.fillna(0), ax, title, "effect, in standard deviations of the factor", 0.6)
    for factor, column in discoveries(table).index:
        at = effects.columns.get_loc(column), effects.index.get_loc(factor)
        ax.plot(*at, "o", color="black", markeredgecolor="white", markersize=5)
    for row, column in np.argwhere(effects.isna()):
        ax.text(column, row, "no test", ha="center", va="center", fontsize=FONT - 1, color="#777777")
    return ax


def associate(
    idata: InferenceData, data: Any, metadata: pd.DataFrame, *, block: str | None = None, ax: Axes | None = None
) -> Axes:
    """The effect of each column of metadata on each factor.

    Example:
        >>> sites = pd.DataFrame({"country": ["Italy", "Italy", "Peru", "Peru"]}, index=data.names)
        >>> ax = bifax.plot.associate(idata, data, sites)
    """
    return draw_associations(association.associate(idata, data, metadata, block=block), ax)


def draw_enrichment(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The table of `bifax.enrichment`."""
    found = discoveries(table).groupby("factor", sort=False).head(SETS_PER_FACTOR)[:MOST_STRENGTHS]
    if found.empty:
        return notice(ax, f"No gene set has a q-value under {FALSE_DISCOVERY_RATE:g}")
    names = [plain(f"{short(factor, 24)}: {short(name, LONGEST_SET)}", 2 * LONGEST_SET) for factor, name in found.index]
    ax = canvas(ax, 8, 1.4 * LINE * len(found) + 1.2)
    factors = pd.factorize(found.index.get_level_values("factor"))[0]
    ax.barh(range(len(found)), found["effect"].to_numpy(), color=[COLOURS[k % 2] for k in factors])
    ax.set_yticks(range(len(found)), names, fontsize=FONT)
    ax.axvline(0, color=GREY, zorder=0)
    ax.set(xlabel="effect, in standard deviations of the loadings", ylim=(len(found) - 0.4, -0.6))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def enrichment(
    idata: InferenceData, sets: GeneSets, *, view: str | None = None, min_size: int = 5, ax: Axes | None = None
) -> Axes:
    """Each factor's clearest gene sets, of those with a q-value under 0.05.

    Example:
        >>> highest = bifax.loadings(idata)["shared_1"].nlargest(8).index
        >>> ax = bifax.plot.enrichment(idata, {"highest": highest, "first": data.variables[:8]})
    """
    return draw_enrichment(enrichments.enrichment(idata, sets, view=view, min_size=min_size), ax)
