"""R-hat and effective sample sizes, of quantities that do not depend on how the factors are rotated."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import ndtri

from bifax.errors import InputError, check_choice
from bifax.numerics.arrays import TINY
from bifax.numerics.monitored_entries import DIAGONAL, OFF_DIAGONAL, monitored_entries
from bifax.postprocess.fit.container import InferenceData, arviz
from bifax.postprocess.fit.view import Fit, products_of
from bifax.postprocess.structures.views import view_of

MOST_R_HAT = 1.05
#: Of 60 R-hats a few are high by chance, so each part is judged by this quantile.
QUANTILE = 0.95
LEAST_DRAWS = 8
Monitored = Literal["total", "shared", "noise"]


def monitored_draws(fit: Fit, part: str) -> xr.DataArray:
    """Draws of a fixed sample of one part's entries."""
    check_choice("part", part, get_args(Monitored))
    studies = fit.studies
    variables = fit.variables
    if part == "noise":
        cells = np.random.default_rng(0).permutation(np.argwhere(fit.constant("measured")))[: DIAGONAL + OFF_DIAGONAL]
        values = fit.noise[:, *cells.T]
        names = [f"noise[{studies[s]}, {variables[p]}]" for s, p in cells]
    elif part == "shared":
        if not fit.shared.size:
            raise InputError("This model has no shared factors, so it has no shared covariance.")
        _, first, second = monitored_entries(1, len(variables))
        values = products_of(fit.shared, (first,), (second,))
        names = [f"shared[{variables[i]}, {variables[j]}]" for i, j in zip(first, second, strict=True)]
    else:
        entries = monitored_entries(len(studies), len(variables))
        values = fit.covariance_entries(entries)
        names = [f"covariance[{studies[s]}, {variables[i]}, {variables[j]}]" for s, i, j in entries.T]
    coords = {"chain": fit.posterior["chain"], "draw": fit.posterior["draw"], "entry": names}
    return xr.DataArray(values.reshape(len(coords["chain"]), -1, len(names)), coords, list(coords), name="covariance")


def covariance_draws(idata: InferenceData, part: Monitored = "total") -> xr.DataArray:
    """Draws of a fixed sample of 60 entries, for ArviZ's plots.

    Args:
        idata: A fit.
        part: "total" is the study covariances (20 variances, 40 covariances), "shared" the same of the shared
            covariance, and "noise" the noise variances.

    Example:
        >>> bifax.covariance_draws(idata, "shared").dims
        ('chain', 'draw', 'entry')
    """
    return monitored_draws(view_of(idata), part)


def _halves(values: Float[np.ndarray, "chain draw entry"]) -> Float[np.ndarray, "entry half draw"]:
    draws = np.ascontiguousarray(np.moveaxis(values, 2, 0), float)
    half = values.shape[1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], 1)


def _normal_scores(draws: Float[np.ndarray, "entry half draw"]) -> Float[np.ndarray, "entry half draw"]:
    """The normal quantiles of the ranks. SciPy's ranking sorts stably, which takes several times as long."""
    flat = draws.reshape(len(draws), -1)
    order = np.argsort(flat, 1)
    size = flat.shape[1]
    order += size * np.arange(len(flat))[:, None]
    ordered = flat.take(order)
    scores = np.empty(flat.size)
    table = ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25))  # Blom's normal scores
    scores[order] = table
    tied = ordered[:, 1:] == ordered[:, :-1]
    for entry in np.flatnonzero(tied.any(1)):  # ties get their average rank
        starts = np.flatnonzero(np.r_[True, ~tied[entry]])
        lengths = np.diff(starts, append=size)
        shared = lengths > 1
        own = table[starts]
        own[shared] = ndtri((starts[shared] + (lengths[shared] + 1) / 2 - 0.375) / (size + 0.25))
        scores[order[entry]] = np.repeat(own, lengths)
    return scores.reshape(draws.shape)


def r_hats(values: Float[np.ndarray, "chain draw entry"]) -> Float[np.ndarray, " entry"]:
    """ArviZ's rank-normalised split R-hat, for all entries at once. Entry by entry, it would slow a small fit."""
    if values.shape[1] < LEAST_DRAWS:
        return np.full(values.shape[2], np.inf)
    halves = _halves(values)
    scores = np.stack(
        [_normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))]
    )
    ratio = scores.mean(-1).var(-1, ddof=1) / (scores.var(-1, ddof=1).mean(-1) + TINY)
    return np.where(np.ptp(halves, axis=(1, 2)) > 0, np.sqrt(ratio.max(0) + 1 - 1 / halves.shape[2]), 1.0)


def effective_sizes(values: Float[np.ndarray, "chain draw entry"]) -> Float[np.ndarray, " entry"]:
    """ArviZ's bulk effective sample size."""
    sizes = np.full(values.shape[2], float(values[..., 0].size))
    varies = np.ptp(values, axis=(0, 1)) > 0
    if values.shape[1] >= LEAST_DRAWS and varies.any():
        scores = xr.Dataset({"x": (("entry", "chain", "draw"), _normal_scores(_halves(values[..., varies])))})
        sizes[varies] = arviz().ess(scores, method="identity")["x"].values
    return sizes


def diagnose(idata: InferenceData, part: Monitored = "total") -> pd.DataFrame:
    """Rank-normalised split `r_hat` and `ess_bulk` of the entries in `covariance_draws`.

    Too few draws to tell give an infinite R-hat. A point estimate or a variational fit has no chains, so its table is
    empty: see `verdict`. For the factors themselves, see `evidence`.

    Example:
        >>> bifax.diagnose(idata).columns.tolist()
        ['mean', 'r_hat', 'ess_bulk']
    """
    draws = covariance_draws(idata, part)
    columns = {
        "mean": draws.values.mean((0, 1)),
        "r_hat": r_hats(draws.values),
        "ess_bulk": effective_sizes(draws.values),
    }
    table = pd.DataFrame(columns, draws.indexes["entry"])
    if view_of(idata).settings.has_chains:
        return table
    return table.iloc[:0]
