"""Plots other than heatmaps."""

from typing import Any, Literal

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from bifax.errors import InputError, check_choice, check_count, listing
from bifax.postprocess import graph, prediction, strength_tables, summaries
from bifax.postprocess.container import InferenceData
from bifax.postprocess.fit_arrays import Fit, StudyName
from bifax.postprocess.plot.canvas import COLOURS, FONT, GREY, LINE, canvas, label_axis, notice, plain, room, short
from bifax.postprocess.predictive_check import replicate_correlations

#: So many rows of a plot can each be named.
MOST_STRENGTHS = 48


def _rows(ax: Axes | None, names: Any, width: float = 4.5) -> Axes:
    """Axes with a named row for each item, the first on top."""
    ax = canvas(ax, width + room(names), float(np.clip(1.4 * LINE * len(names), 0.9, 11)) + 1.2)
    ax.set_ylim(len(names) - 0.4, -0.6)
    label_axis(ax, "y", names)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _factor(factor: str | int, names: pd.Index) -> str:
    if factor in names:
        return str(factor)
    if isinstance(factor, int) and -len(names) <= factor < len(names):
        return names[factor]
    raise InputError(f"There is no kept factor {factor!r}. Factors: {listing(names, 8)}.")


def top_variables(
    idata: InferenceData, factor: str | int = 0, *, count: int = 15, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The largest standardised loadings of a factor, named or by its position in `sharing`, with intervals."""
    fit, table = Fit(idata), summaries.sharing(idata)
    if table.empty:
        return notice(ax, "No factor is kept")
    name = _factor(factor, table.columns)
    study = None if name in fit.names() else table[name].idxmax()
    values = summaries.loadings(idata, study)[name] / fit.scales
    top = values.abs().nlargest(check_count("count", count)).index
    ax, label = _rows(ax, top), "standardised loading"
    if len(fit.noise) > 1:
        lower, upper = ((end[name] / fit.scales)[top] for end in summaries.loadings_interval(idata, study, level=level))
        ax.hlines(range(len(top)), lower, upper, COLOURS[0])
        label += f", with {level:.0%} interval"
    ax.plot(values[top].to_numpy(), range(len(top)), "o", color=COLOURS[0], markersize=4)
    ax.axvline(0, color=GREY, zorder=0)
    ax.set(xlabel=label)
    ax.set_title(plain(name, 40), fontsize=10)
    return ax


def variance_explained(
    idata: InferenceData, by: Literal["study", "variable", "factor"] = "study", *, ax: Axes | None = None
) -> Axes:
    """The shared, specific and noise shares of each study or variable, or each factor's share in its studies."""
    check_choice("by", by, ("study", "variable", "factor"))
    table = summaries.variance_explained(idata, by)
    if by == "factor":
        has = summaries.sharing(idata)
        if has.empty:
            return notice(ax, "No factor is kept")
        table = table[has.columns].where(has).mean().to_frame("share")
    elif by == "variable":
        table = table.groupby(level="variable", sort=False).mean().sort_values("noise")
    ax, left = _rows(ax, table.index, 5.5), np.zeros(len(table))
    for (name, shares), colour in zip(table.items(), (*COLOURS[:2], GREY), strict=False):
        if len(table) > 100:
            ax.fill_betweenx(range(len(table)), left, left + shares.to_numpy(), color=colour, label=name, linewidth=0)
        else:
            ax.barh(range(len(table)), shares.to_numpy(), left=left, color=colour, label=name)
        left = left + shares.to_numpy()
    ax.set(xlabel="share of variance", xlim=(0, None if by == "factor" else 1))
    if by != "factor":
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=FONT + 1)
    return ax


def strengths(
    idata: InferenceData, factor: str | int | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """GradedFA's strengths with intervals: of one factor, or of as many of the first factors as can be read."""
    table = strength_tables.strengths(idata)
    if table.empty:
        return notice(ax, "No factor is kept")
    names = (
        table.columns[: max(1, MOST_STRENGTHS // len(table))] if factor is None else [_factor(factor, table.columns)]
    )
    mean, lower, upper = (
        one[names].to_numpy().T.ravel() for one in (table, *strength_tables.strengths_interval(idata, level=level))
    )
    ax = _rows(ax, [f"{short(name, 13)}: {short(study, 11)}" for name in names for study in table.index])
    colours = np.repeat([COLOURS[i % 2] for i in range(len(names))], len(table))
    ax.hlines(range(len(mean)), lower, upper, list(colours))
    ax.scatter(mean, range(len(mean)), 16, list(colours))
    ax.axvline(1, color=GREY, zorder=0)
    ax.set(xlabel=f"strength, with {level:.0%} interval (1 is the average study)", xlim=(0, None))
    if factor is None and len(names) < table.shape[1]:
        ax.set_title(f"The first {len(names)} of {table.shape[1]} factors", fontsize=10)
    return ax


def scores(idata: InferenceData, data: Any, factor: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """The scores of one factor in each study that has it, with their median and quartiles."""
    fit, has = Fit(idata), summaries.sharing(idata)
    if has.empty:
        return notice(ax, "No factor is kept")
    name, data = _factor(factor, has.columns), prediction.match_rows(fit, data).data
    values, rng = prediction.scores(idata, data)[name].to_numpy(), np.random.default_rng(0)
    studies = [study for study in data.names if has[name].get(study, name in fit.names())]
    ax = _rows(ax, studies)
    for row, study in enumerate(studies):
        own = values[data.labels == data.names.index(study)]
        shown, (low, middle, high) = rng.permutation(own)[:500], np.quantile(own, [0.25, 0.5, 0.75])
        ax.scatter(shown, row + rng.uniform(-0.3, 0.3, len(shown)), 5, COLOURS[4], alpha=0.6, linewidths=0)
        ax.errorbar(middle, row, xerr=[[middle - low], [high - middle]], fmt="o", color="black", markersize=3)
    ax.set(xlabel="score, with median and quartiles")
    ax.set_title(plain(name, 40), fontsize=10)
    return ax


def _layout(linked: nx.Graph) -> dict[Any, np.ndarray]:
    """Lay out each component in its own cell, largest first, so that none is crushed by the others."""
    components = sorted(nx.connected_components(linked), key=lambda nodes: (-len(nodes), min(nodes)))
    sides = np.sqrt([len(nodes) for nodes in components]) + 0.5
    width, x, y, height = max(sides[0], 1.15 * np.sqrt((sides**2).sum())), 0.0, 0.0, sides[0]
    positions: dict[Any, np.ndarray] = {}
    for nodes, side in zip(components, sides, strict=True):
        if x + side > width:
            x, y, height = 0.0, y - height, side
        part = nx.Graph(sorted(linked.subgraph(nodes).edges))
        local = nx.kamada_kawai_layout(part) if len(part) <= 200 else nx.spring_layout(part, seed=0)
        positions |= {node: np.array([x + side / 2, y - side / 2]) + 0.42 * side * at for node, at in local.items()}
        x += side
    return positions


def network(
    idata: InferenceData | nx.Graph,
    threshold: float | None = None,
    *,
    kind: Literal["correlation", "covariance"] = "correlation",
    ax: Axes | None = None,
) -> Axes:
    """The connected variables of `bifax.network`. The best connected are named, as far as names fit."""
    if isinstance(idata, nx.Graph) and threshold is not None:
        raise InputError("A graph has its threshold already. Pass the fit, or leave threshold out.")
    whole = idata if isinstance(idata, nx.Graph) else graph.network(idata, threshold, kind=kind)
    linked = whole.edge_subgraph(whole.edges)
    if not linked:
        return notice(ax, "The shared network has no edges")
    ax, at = canvas(ax, 8, 7), _layout(linked)
    colours = [COLOURS[5] if value > 0 else COLOURS[0] for *_, value in linked.edges(data="value", default=1)]
    ax.add_collection(
        LineCollection([(at[a], at[b]) for a, b in linked.edges], colors=colours, linewidths=0.6, alpha=0.35)
    )
    x, y = np.array(list(at.values())).T
    ax.scatter(x, y, s=12, c="#555555", zorder=2)
    ax.set_axis_off()
    ax.margins(0.08)
    ax.autoscale_view()
    signs = [Line2D([], [], color=COLOURS[i], label=text) for i, text in ((5, "positive"), (0, "negative"))]
    ax.legend(handles=signs, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=FONT)
    ax.set_title(
        f"Shared {whole.graph.get('kind', kind)} of at least {whole.graph.get('threshold', 0):.2g}", fontsize=10
    )
    placed: list[Any] = []
    for node in sorted(linked, key=lambda node: (-linked.degree[node], node))[:300]:
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
        text = ax.annotate(
            plain(node, 18),
            tuple(at[node]),
            (0, 4),
            textcoords="offset points",
            ha="center",
            fontsize=FONT - 1,
            bbox=backing,
        )
        box = text.get_window_extent().padded(2)
        if box.count_overlaps(placed):
            text.remove()
        else:
            placed.append(box)
    return ax


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `bifax.compare`: each model's distance from the best, with two standard errors."""
    if not isinstance(table, pd.DataFrame) or not {"difference", "difference_se"} <= set(table):
        raise InputError("Pass the table that bifax.compare returns.")
    ax = _rows(ax, [short(name) for name in table.index])
    ax.errorbar(
        table["difference"].to_numpy(),
        range(len(table)),
        xerr=2 * table["difference_se"].to_numpy(),
        fmt="o",
        color=COLOURS[0],
    )
    ax.axvline(0, color=GREY, zorder=0)
    ax.set(xlabel="held-out log density per row, less the best")
    return ax


def predictive_check(
    idata: InferenceData,
    data: Any,
    study: StudyName | None = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Observed correlations against those of data simulated from the fit, for one study or all."""
    observed, replicated = replicate_correlations(idata, data, study, seed)
    if not len(observed):
        return notice(ax, "Too few rows for correlations")
    lower, upper = np.quantile(replicated, summaries.tails(level), axis=0)
    inside, ax = (lower <= observed) & (observed <= upper), canvas(ax, 5, 5)
    for chosen, colour, text in ((inside, COLOURS[0], "inside"), (~inside, COLOURS[5], "outside")):
        label = f"{text} the {level:.0%} interval: {chosen.mean():.1%}"
        ax.scatter(replicated.mean(0)[chosen], observed[chosen], 6, colour, alpha=0.5, linewidths=0, label=label)
    ax.axline((0, 0), slope=1, color=GREY, zorder=0)
    ax.set(xlabel="correlation in simulated data", ylabel="observed correlation")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=FONT + 1, markerscale=2)
    return ax
