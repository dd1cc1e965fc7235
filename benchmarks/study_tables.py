"""The tables and plots of docs/methods/study.md, with the paper's figures beside ours."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import bifax
from benchmarks import common

LABELS = bifax.MODELS | {"sufa_given": "SUFA, sizes given", "tetris_given": "Tetris, matrix given"}
PARTS = ("shared", "specific", "total")
BOXES = {"widths": 0.6, "medianprops": {"color": "#0072B2", "linewidth": 2}, "flierprops": {"markersize": 2}}
#: The paper's mean counts with over-specified sizes, as (shared, other factors per study).
PAPER_COUNTS = {
    1: {"stack": (4.1, None), "ind": (None, 4), "pfa": (6, None), "momss": (6, None), "sufa": (6, 1)}
    | {"bmsfa": (3.06, 2), "tetris": (1.38, 8.68)},
    2: {"stack": (4, None), "ind": (None, 4), "pfa": (6, None), "momss": (6, None), "sufa": (5.98, 1)}
    | {"bmsfa": (4, 2), "tetris": (5, 0.18)},
    3: {"stack": (4, None), "ind": (None, 4), "pfa": (6, None), "momss": (6, None), "sufa": (5.98, 1)}
    | {"bmsfa": (4, 2), "tetris": (4, 0)},
    4: {"stack": (6, None), "ind": (None, 6), "pfa": (6, None), "momss": (6, None), "sufa": (6, 1), "bmsfa": (6, 2)},
    5: {"stack": (10.9, None), "ind": (None, 6.34), "momss": (20, None), "sufa": (19, 4), "bmsfa": (11.76, 1.91)},
}


def _cell(value: float | None, digits: int = 3) -> str:
    return "" if pd.isna(value) else f"{value:.{digits}f}"


def _beside(ours: float, theirs: float | None, digits: int = 3) -> str:
    return _cell(ours, digits) + ("" if pd.isna(theirs) else f" ({theirs:.{digits}f})")


def _accuracy(fits: pd.DataFrame) -> list[list]:
    rows, keys = [], [f"{part}_{measure}" for measure in ("rv", "error") for part in PARTS]
    for (scenario, method), group in fits.groupby(["scenario", "method"], sort=False):
        median = group.median(numeric_only=True)
        costs = _cell(median["seconds"], 1), _cell(group["gigabytes"].max(), 1)
        rows.append([scenario, LABELS[method], len(group), *(_cell(median.get(key)) for key in keys), *costs])
    return rows


def _counts(fits: pd.DataFrame) -> list[list]:
    rows = []
    for scenario, results in fits.groupby("scenario"):
        sharing = bifax.simulate(scenario).truth.sharing
        shared = int(sharing.all().sum())
        others = sharing.sum(axis=1).mean() - shared
        rows.append([scenario, "truth", "", _cell(shared, 1), _cell(others, 1)])
        for method, group in results.groupby("method", sort=False):
            paper = PAPER_COUNTS[scenario].get(method, (None, None))
            cells = [_beside(group[key].mean(), n, 1) for key, n in zip(("shared", "others"), paper, strict=True)]
            rows.append([scenario, LABELS[method], len(group), *cells])
    return rows


def _picks(comparisons: pd.DataFrame) -> list[list]:
    rows = []
    for scenario, group in comparisons.groupby("scenario"):
        picked = ", ".join(f"{name} {count}" for name, count in group["picked"].value_counts().items())
        rows.append([scenario, f"{group['right'].sum()} of {len(group)}", picked])
    return rows


def _plot(fits: pd.DataFrame, columns: dict[str, str], name: str, scale: str) -> None:
    methods, scenarios = list(fits["method"].unique()), list(fits["scenario"].unique())
    figure = Figure((2 + 2.6 * len(columns), 0.5 + 1.8 * len(scenarios)), layout="constrained")
    grid = figure.subplots(len(scenarios), len(columns), sharex="col", sharey=True, squeeze=False)
    for scenario, axes in zip(scenarios, grid, strict=True):
        own = fits[fits["scenario"] == scenario]
        for (key, title), ax in zip(columns.items(), axes, strict=True):
            values = own.get(key, np.nan * own["seconds"])
            boxes = [values[own["method"] == method].dropna() for method in methods]
            ax.boxplot(boxes, orientation="horizontal", positions=range(len(methods)), manage_ticks=False, **BOXES)
            ax.set(title=f"Scenario {scenario}: {title}", xscale=scale, ylim=(len(methods) - 0.5, -0.5))
            ax.title.set_fontsize(9)
            ax.tick_params("x", labelsize=8)
            if scale == "log":  # plain numbers, since powers of ten overlap on a short axis
                ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                ax.xaxis.set_major_formatter("{x:g}")
                ax.xaxis.set_minor_formatter(NullFormatter())
            ax.set_yticks(range(len(methods)), [LABELS[method] for method in methods], fontsize=8)
            ax.grid(color="#EEEEEE")
            ax.set_axisbelow(True)
    figure.savefig(common.ROOT / "docs" / "images" / f"{name}.png", dpi=90)


def write(results: pd.DataFrame) -> None:
    true, over = (results[results["sizing"] == sizing] for sizing in ("true", "over"))
    header = ["Scenario", "Method", "Runs", *(f"{kind}, {part}" for kind in ("RV", "Error") for part in PARTS)]
    plots = "study_accuracy", "study_cost"
    common.publish("methods/study.md", "true", [*header, "Seconds", "Peak GB"], _accuracy(true), plots)
    common.publish("methods/study.md", "over", [*header, "Seconds", "Peak GB"], _accuracy(over))
    counted = pd.concat([over, true[true["method"] == "tetris"]])
    common.publish("methods/study.md", "counts", [*header[:3], "Shared", "Others per study"], _counts(counted))
    picks = _picks(results[results["method"] == "compare"])
    common.publish("methods/study.md", "compare", ["Scenario", "Shared count right", "Model picked"], picks)
    _plot(true, {f"{part}_rv": f"RV, {part}" for part in PARTS}, "study_accuracy", "linear")
    _plot(true, {"seconds": "seconds", "gigabytes": "peak GB"}, "study_cost", "log")
