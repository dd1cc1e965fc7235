"""The loadings of several fits beside one another."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

from bifax.errors import InputError
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.plot.canvas import FONT, notice, plain
from bifax.postprocess.plot.heatmaps import by_factor, heatmap
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables import loadings as loading_tables

#: Under this congruence two factors are not taken for versions of one. Lorenzo-Seva and ten Berge (2006) call 0.85
#: fair, but two models also rotate differently.
LEAST_MATCH = 0.6


def matched_loadings(fits: Mapping[str, InferenceData]) -> pd.DataFrame:
    """The standardised shared loadings, with a column for each pattern and fit, and their signs made alike.

    A pattern is a factor of the first fit that has it. A fit that lacks it has no such column. `attrs["names"]` has the
    name of each pattern that some fit has named.
    """
    tables = {name: loading_tables.loadings(idata, standardize=True) for name, idata in fits.items()}
    variables = next(iter(tables.values())).index
    if any(set(table.index) != set(variables) for table in tables.values()):
        raise InputError("The fits must be of the same variables.")
    patterns = np.zeros((len(variables), 0))
    columns = {}
    names: dict[int, str] = {}
    for name, table in tables.items():
        chosen = view_of(fits[name]).chosen_names()
        values = table.loc[variables].to_numpy()
        unit = values / (np.linalg.norm(values, axis=0) + TINY)
        cosines = unit.T @ patterns
        pairs = zip(*linear_sum_assignment(-np.abs(cosines)), strict=True)
        matches = {k: at for k, at in pairs if abs(cosines[k, at]) >= LEAST_MATCH}
        for k in range(values.shape[1]):
            if k not in matches:
                patterns = np.c_[patterns, unit[:, k]]
            at = matches.get(k, patterns.shape[1] - 1)
            columns[at + 1, name] = values[:, k] * np.sign(unit[:, k] @ patterns[:, at])
            if table.columns[k] in chosen:
                names.setdefault(at + 1, table.columns[k])
    matched = pd.DataFrame({key: columns[key] for key in sorted(columns, key=lambda key: key[0])}, variables)
    matched.attrs["names"] = names
    return matched


def matched(fits: Mapping[str, InferenceData] | Sequence[InferenceData], *, ax: Axes | None = None) -> Axes:
    """The shared loadings of several fits, with the versions of each pattern next to one another.

    Args:
        fits: A dict of fits by name, or a list, in which the models name them.
        ax: The axes to draw on.

    Example:
        >>> ax = bifax.plot.matched({"varimax": idata, "oblimin": bifax.align(idata, rotation="oblimin")})
    """
    if isinstance(fits, list | tuple):
        names = [view_of(idata).settings.model["name"] for idata in fits]
        fits = {
            f"{name} {i + 1}" if names.count(name) > 1 else name: one
            for i, (name, one) in enumerate(zip(names, fits, strict=True))
        }
    if not isinstance(fits, dict) or not fits:
        raise InputError("Give a list of fits, or a dict of them by name.")
    table = matched_loadings(fits)
    if table.empty:
        return notice(ax, "No shared factor is kept")
    numbers = table.columns.get_level_values(0).to_numpy()
    order = by_factor(table.loc[:, ~pd.Index(numbers).duplicated()].to_numpy())
    ax = heatmap(table.iloc[order].droplevel(0, axis=1), ax, "", "standardised loading", 0.19, limit=1.0, widest=16)
    ax.vlines(np.flatnonzero(np.diff(numbers)) + 0.5, -0.5, len(table) - 0.5, "black", linewidth=0.8)
    top = ax.secondary_xaxis("top")
    middles = [np.flatnonzero(numbers == number).mean() for number in np.unique(numbers)]
    labels = [plain(table.attrs["names"].get(number, number)) for number in np.unique(numbers)]
    top.set_ticks(middles, labels, fontsize=FONT, rotation=90 if table.attrs["names"] else 0)
    top.set_xlabel("pattern")
    return ax
