"""Plots other than heatmaps."""

from typing import Any, get_args

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bifax.errors import InputError, check_choice, check_count, listing
from bifax.postprocess.diagnostics.predictive_check import replicate_correlations
from bifax.postprocess.diagnostics.r_hat import Monitored, monitored_draws, r_hats
from bifax.postprocess.fit.arrays import StudyName
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.plot.canvas import (
    COLOURS,
    FONT,
    GREY,
    LINE,
    canvas,
    label_axis,
    notice,
    pair,
    plain,
    room,
    short,
)
from bifax.postprocess.plot.heatmaps import heatmap
from bifax.postprocess.prediction import scores as prediction
from bifax.postprocess.prediction.rows import match_rows
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables import loadings as loading_tables
from bifax.postprocess.tables import sharing as sharing_tables
from bifax.postprocess.tables import strengths as strength_tables
from bifax.postprocess.tables import variance as variance_tables
from bifax.postprocess.tables.intervals import tails

#: So many rows of a plot can each be named.
MOST_STRENGTHS = 48


def named_rows(ax: Axes | None, names: Any, width: float = 4.5) -> Axes:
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


def _fitted_in(fit: Fit) -> pd.DataFrame:
    """The studies that have loadings and scores for each factor."""
    return pd.DataFrame(fit.fitted_in(), fit.studies, fit.factors())


def top_variables(
    idata: InferenceData, factor: str | int = 0, *, count: int = 15, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The largest standardised loadings of a factor, named or by its position in `sharing`, with intervals.

    Example:
        >>> ax = bifax.plot.top_variables(idata, "shared_1", count=10)
    """
    fit = view_of(idata)
    table = sharing_tables.sharing(idata)
    if table.empty:
        return notice(ax, "No factor is kept")
    name = _factor(factor, table.columns)
    study = None if name in fit.names() else _fitted_in(fit)[name].idxmax()
    values = loading_tables.loadings(idata, study, standardize=True)[name]
    top = values.abs().nlargest(check_count("count", count)).index
    ax = named_rows(ax, top)
    label = "standardised loading"
    if not fit.is_point_estimate:
        s = fit.block_of(study)
        rows = fit.variables.get_indexer(top)
        draws = fit.shown(s)[:, rows, np.flatnonzero(fit.kept(s))[fit.names(s).index(name)]]
        lower, upper = np.quantile(draws / fit.deviation_draws(s, rows), tails(level), 0)
        ax.hlines(range(len(top)), lower, upper, COLOURS[0])
        label += f", with {level:.0%} interval"
    ax.plot(values[top].to_numpy(), range(len(top)), "o", color=COLOURS[0], markersize=4)
    ax.axvline(0, color=GREY, zorder=0)
    ax.set(xlabel=label, xlim=(min(-1, ax.get_xlim()[0]), max(1, ax.get_xlim()[1])))
    ax.set_title(plain(name, 40), fontsize=10)
    return ax


def _variance_by_view(idata: InferenceData, ax: Axes | None) -> Axes:
    table = variance_tables.variance_explained(idata, "view")
    fit = view_of(idata)
    if not fit.factors():
        return notice(ax, "No factor is kept")
    shares = 100 * table[fit.factors()].swaplevel().loc[list(fit.views)]
    views = shares.index.get_level_values("view")
    shares.index = [pair(view, study) for view, study in shares.index]
    ax = heatmap(shares, ax, "", None, cmap="Blues", vmin=0)
    ax.figure.colorbar(ax.images[-1], ax=ax, label="% of the view's variance", fraction=0.06, aspect=30)
    for boundary in np.flatnonzero(views[1:] != views[:-1]):
        ax.axhline(boundary + 0.5, color="black", linewidth=0.8)
    return ax


def variance_explained(idata: InferenceData, by: variance_tables.By = "study", *, ax: Axes | None = None) -> Axes:
    """The shares of the factors and of the noise in each study or variable, or each factor's share in its studies.

    With `by="view"` it is a heatmap of each factor's share in each view of each study.

    Example:
        >>> ax = bifax.plot.variance_explained(idata, by="variable")
    """
    check_choice("by", by, get_args(variance_tables.By))
    if by == "view":
        return _variance_by_view(idata, ax)
    if by == "study":
        table = variance_tables.kept_variance(idata)
    else:
        table = variance_tables.variance_explained(idata, by)
    if by == "factor":
        has = _fitted_in(view_of(idata))
        if has.empty:
            return notice(ax, "No factor is kept")
        table = table[has.columns].where(has).mean().to_frame("share")
    elif by == "variable":
        table = table.groupby(level="variable", sort=False).mean().sort_values("noise")
    ax = named_rows(ax, table.index, 5.5)
    left = np.zeros(len(table))
    greys = ["#777777", GREY] if by == "study" else [GREY]  # only that table has the weak factors apart from the noise
    for (name, shares), colour in zip(table.items(), [*COLOURS[:2], *greys], strict=False):
        if len(table) > 100:
            ax.fill_betweenx(range(len(table)), left, left + shares.to_numpy(), color=colour, label=name, linewidth=0)
        else:
            ax.barh(range(len(table)), shares.to_numpy(), left=left, color=colour, label=name)
        left = left + shares.to_numpy()
    ax.set(xlabel="share of variance", xlim=(0, None if by == "factor" else 1))
    if by != "factor":
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4 if by == "variable" else 2,
            frameon=False,
            fontsize=FONT + 1,
        )
    return ax


def strengths(
    idata: InferenceData, factor: str | int | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """GradedFA's strengths with intervals: of one factor, or of as many of the first factors as can be read.

    Example:
        >>> ax = bifax.plot.strengths(bifax.fit(bifax.GradedFA(), data, progress=False))
    """
    table = strength_tables.strengths(idata)
    if table.empty:
        return notice(ax, "No factor is kept")
    if factor is None:
        names = table.columns[: max(1, MOST_STRENGTHS // len(table))]
    else:
        names = [_factor(factor, table.columns)]
    mean, lower, upper = (
        one[names].to_numpy().T.ravel() for one in (table, *strength_tables.strengths_interval(idata, level=level))
    )
    ax = named_rows(ax, [pair(name, study) for name in names for study in table.index])
    colours = np.repeat([COLOURS[i % 2] for i in range(len(names))], len(table))
    ax.hlines(range(len(mean)), lower, upper, list(colours))
    ax.scatter(mean, range(len(mean)), 16, list(colours))
    ax.axvline(1, color=GREY, zorder=0)
    ax.set(xlabel=f"strength, with {level:.0%} interval (1 is the average study)", xlim=(0, None))
    if factor is None and len(names) < table.shape[1]:
        ax.set_title(f"The first {len(names)} of {table.shape[1]} factors", fontsize=10)
    return ax


def scores(idata: InferenceData, data: Any, factor: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """The scores of one factor in each study that has it, with their median and quartiles.

    Example:
        >>> ax = bifax.plot.scores(idata, data, "shared_1")
    """
    fit = view_of(idata)
    has = _fitted_in(fit)
    if has.empty:
        return notice(ax, "No factor is kept")
    name = _factor(factor, has.columns)
    data = match_rows(fit, data).data
    values = prediction.scores(idata, data)[name].to_numpy()
    rng = np.random.default_rng(0)
    studies = [study for study in data.names if has[name].get(study, name in fit.names())]
    ax = named_rows(ax, studies)
    for row, study in enumerate(studies):
        own = values[(data.labels == data.names.index(study)) & ~np.isnan(values)]
        if not len(own):
            continue
        shown = rng.permutation(own)[:500]
        low, middle, high = np.quantile(own, [0.25, 0.5, 0.75])
        ax.scatter(
            shown, row + rng.uniform(-0.3, 0.3, len(shown)), 5, COLOURS[4], alpha=0.6, linewidths=0, rasterized=True
        )
        ax.errorbar(middle, row, xerr=[[middle - low], [high - middle]], fmt="o", color="black", markersize=3)
    ax.set(xlabel="score, with median and quartiles")
    ax.set_title(plain(name, 40), fontsize=10)
    return ax


def trace(idata: InferenceData, part: Monitored = "total", *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of the entry of `covariance_draws` that has the largest R-hat.

    Example:
        >>> ax = bifax.plot.trace(idata)
    """
    fit = view_of(idata)
    fit.require_draws("Traces")
    draws = monitored_draws(fit, part)
    ax = canvas(ax, 8, 2.6)
    worst = draws[..., int(np.nan_to_num(r_hats(draws.values)).argmax())]
    for chain, values in enumerate(worst.values):
        ax.plot(values, color=COLOURS[chain % len(COLOURS)], linewidth=0.5, alpha=0.8, label=f"chain {chain + 1}")
    ax.set(xlabel="stored draw", ylabel="value")
    ax.set_title(plain(worst["entry"].item(), 70), fontsize=10)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=FONT)
    return ax


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `bifax.compare`: each model's distance from the best, with two standard errors.

    Example:
        >>> table = bifax.compare({"one": bifax.StackFA(1), "four": bifax.StackFA(4)}, data, progress=False)
        >>> ax = bifax.plot.comparison(table)
    """
    if not isinstance(table, pd.DataFrame) or not {"difference", "difference_se"} <= set(table):
        raise InputError("Pass the table that bifax.compare returns.")
    ax = named_rows(ax, [short(name) for name in table.index])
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
    """Observed correlations against those of data simulated from the fit, for one study or all.

    Example:
        >>> ax = bifax.plot.predictive_check(idata, data, "study1")
    """
    observed, replicated = replicate_correlations(idata, data, study, seed)
    if not len(observed):
        return notice(ax, "Too few rows for correlations")
    lower, upper = np.quantile(replicated, tails(level), axis=0)
    inside = (lower <= observed) & (observed <= upper)
    ax = canvas(ax, 5, 5)
    for chosen, colour, text in ((inside, COLOURS[0], "inside"), (~inside, COLOURS[5], "outside")):
        label = f"{text} the {level:.0%} interval: {chosen.mean():.1%}"
        ax.scatter(
            replicated.mean(0)[chosen],
            observed[chosen],
            6,
            colour,
            alpha=0.5,
            linewidths=0,
            label=label,
            rasterized=len(observed) > 2000,
        )
    ax.axline((0, 0), slope=1, color=GREY, zorder=0)
    ax.set(xlabel="correlation in simulated data", ylabel="observed correlation")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=FONT + 1, markerscale=2)
    return ax
