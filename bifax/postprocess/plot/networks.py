"""The plot of the shared network."""

from typing import Any, Literal

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from bifax.errors import InputError
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.plot.canvas import COLOURS, FONT, GREY, canvas, crowded_out, notice, plain
from bifax.postprocess.tables import graph

#: The largest clusters each get a colour, and the rest are grey.
CLUSTER_COLOURS = COLOURS[:6]
SIGNS = {"positive": "#333333", "negative": "#B2182B"}
#: No more names than this find room in a plot.
MOST_NAMES = 300


def _layout(linked: nx.Graph) -> dict[Any, np.ndarray]:
    """Lay out each component in its own cell, largest first, so that none is crushed by the others."""
    components = sorted(nx.connected_components(linked), key=lambda nodes: (-len(nodes), min(nodes)))
    sides = np.sqrt([len(nodes) for nodes in components]) + 0.5
    width = max(sides[0], 1.15 * np.sqrt((sides**2).sum()))
    x = 0.0
    y = 0.0
    height = sides[0]
    positions: dict[Any, np.ndarray] = {}
    for nodes, side in zip(components, sides, strict=True):
        if x + side > width:
            x = 0.0
            y = y - height
            height = side
        part = nx.Graph(sorted(linked.subgraph(nodes).edges))
        if len(part) <= 200:
            local = nx.kamada_kawai_layout(part)
        else:
            local = nx.spring_layout(part, seed=0)
        positions |= {node: np.array([x + side / 2, y - side / 2]) + 0.42 * side * at for node, at in local.items()}
        x += side
    return positions


def _name_nodes(ax: Axes, linked: nx.Graph, at: dict[Any, np.ndarray]) -> None:
    """Name the best connected nodes first, and leave out a name that would cover one of theirs."""
    nodes = sorted(linked, key=lambda node: (-linked.degree[node], node))[:MOST_NAMES]
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": FONT - 1, "bbox": backing}
    names = [ax.annotate(plain(node, 18), tuple(at[node]), (0, 4), **style) for node in nodes]
    for name in crowded_out(names, margin=2):
        name.remove()


def network(
    idata: InferenceData | nx.Graph,
    threshold: float | None = None,
    *,
    kind: Literal["correlation", "covariance"] = "correlation",
    ax: Axes | None = None,
) -> Axes:
    """The connected variables of `bifax.network`. The best connected are named, as far as names fit.

    A node's colour is its cluster, and its size grows with its edges. A stronger edge is darker.

    Example:
        >>> ax = bifax.plot.network(idata, threshold=0.5)
    """
    if isinstance(idata, nx.Graph) and threshold is not None:
        raise InputError("A graph has its threshold already. Pass the fit, or leave threshold out.")
    if isinstance(idata, nx.Graph):
        whole = idata
    else:
        whole = graph.network(idata, threshold, kind=kind)
    linked = whole.edge_subgraph(whole.edges)
    if not linked:
        return notice(ax, "The shared network has no edges")
    ax = canvas(ax, 8, 7)
    at = _layout(linked)
    values = np.array([value for *_, value in linked.edges(data="value", default=1)])
    shades = (np.abs(values) - np.abs(values).min()) / (np.ptp(np.abs(values)) or 1)
    colours = to_rgba_array([SIGNS["positive" if value > 0 else "negative"] for value in values], 0.12 + 0.68 * shades)
    ax.add_collection(
        LineCollection([(at[a], at[b]) for a, b in linked.edges], colors=colours, linewidths=0.5 + shades)
    )
    found = nx.get_node_attributes(whole, "cluster") or graph.clusters(whole)
    degrees = dict(linked.degree)
    fills = [CLUSTER_COLOURS[found[node] - 1] if found[node] <= len(CLUSTER_COLOURS) else GREY for node in at]
    sizes = 12 + 110 * np.array([degrees[node] for node in at]) / max(degrees.values())
    x, y = np.array(list(at.values())).T
    ax.scatter(x, y, s=sizes, c=fills, edgecolors="white", linewidths=0.4, zorder=2)
    ax.set_axis_off()
    ax.margins(0.08)
    ax.autoscale_view()
    signs = [Line2D([], [], color=colour, label=text) for text, colour in SIGNS.items()]
    for number, colour in enumerate(CLUSTER_COLOURS[: max(found.values())], 1):
        signs.append(Line2D([], [], color=colour, marker="o", linestyle="", label=f"cluster {number}"))
    ax.legend(handles=signs, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False, fontsize=FONT)
    ax.set_title(
        f"Shared {whole.graph.get('kind', kind)} of at least {whole.graph.get('threshold', 0):.2g}", fontsize=10
    )
    _name_nodes(ax, linked, at)
    return ax
