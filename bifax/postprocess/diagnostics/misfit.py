"""How well the kept factors reproduce each study's correlations, and how much lies in the other factors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy.special import bdtrc, ndtri

from bifax.data.preparation.sample import Sample
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.variance import variance_explained

#: A wider table is represented by so many random variables, whose 1,770 pairs give a share to about a percent.
MOST_VARIABLES = 60
#: The share of the correlations that chance alone puts outside their intervals.
BY_CHANCE = 0.05
#: Fisher's interval for a correlation takes this many rows from those that it has.
FISHER_ROWS = 3
#: A root mean square error of the correlations above this is the usual mark of a poor fit (Hu and Bentler, 1999).
POOR_RESIDUAL = 0.08
#: Chance alone gives a small study that much, so its share outside the intervals must also be this, and significant.
POOR_SHARE = 2 * BY_CHANCE


class Misses(NamedTuple):
    """The studies in which the kept factors miss something real, and those of them that they fit poorly."""

    real: list[str]
    poor: list[str]


def observed_correlations(sample: Sample) -> xr.Dataset:
    """The `correlations` group of a fit: those of each study's sample, over the rows that have both variables."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(sample.scales))[:MOST_VARIABLES])
    correlations = []
    counts = []
    for members in sample.members:
        values = sample.values[np.ix_(members, chosen)].astype(float)
        seen = 1.0 * ~np.isnan(values)
        rows = np.nan_to_num(values) * np.sqrt(sample.weights[members, None])
        squares = (rows**2).T @ seen
        correlations.append(rows.T @ rows / np.sqrt(squares * squares.T + TINY))
        counts.append(seen.T @ seen)
    pairs = ("study", "first", "second")
    single = ("study", "first")
    return xr.Dataset(
        {
            "position": ("first", chosen),
            "correlation": (pairs, np.array(correlations, np.float32)),
            "rows": (pairs, np.array(counts, np.int32)),
            "slopes": (single, sample.slopes[:, chosen]),
            "bends": (single, sample.bends[:, chosen]),
        }
    )


def _implied_correlations(fit: Fit, s: int, chosen: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some some"]:
    """The latent correlations that the kept factors give, off the diagonal."""
    deviations = fit.deviations(s)[chosen]
    return fit.kept_covariance(s, chosen) / np.outer(deviations, deviations)


def misfit(idata: InferenceData) -> pd.DataFrame | None:
    """For each study with enough rows, three measures of what the kept factors leave. None for an older fit.

    `residual` is the root mean square difference between the observed correlations and theirs. `outside` is the share
    of observed correlations that differ from theirs by more than a 95% interval allows. `not_kept` is the share of the
    study's variance that lies in the factors that were not kept. `pairs` counts the correlations.
    """
    fit = view_of(idata)
    stored = fit.groups.get("correlations")
    if stored is None:
        return None
    not_kept = variance_explained(idata, "factor")["other"]
    found = {}
    effective = (fit.dof + 1) / fit.constant("sizes")
    for s, study in enumerate(fit.studies):
        slopes, bends = (np.outer(one, one) for one in (stored["slopes"].values[s], stored["bends"].values[s]))
        rows = stored["rows"].values[s] * effective[s]
        pairs = np.triu((rows > FISHER_ROWS) & (slopes > 0), 1)
        if not pairs.any():
            continue
        latent = _implied_correlations(fit, s, stored["position"].values)[pairs]
        implied = (slopes[pairs] * latent + bends[pairs] * latent**2) / np.sqrt(slopes[pairs])
        observed = stored["correlation"].values[s][pairs].astype(float)
        distances = np.diff(np.arctanh(np.clip([implied, observed], -1 + 1e-6, 1 - 1e-6)), axis=0)
        outside = np.abs(distances) * np.sqrt(rows[pairs] - FISHER_ROWS) > -ndtri(BY_CHANCE / 2)
        found[study] = np.sqrt(np.mean((observed - implied) ** 2)), outside.mean(), not_kept[study], pairs.sum()
    table = pd.DataFrame.from_dict(found, "index", float, ["residual", "outside", "not_kept", "pairs"])
    return table.astype({"pairs": int}).rename_axis("study")


def find_misses(table: pd.DataFrame | None) -> Misses:
    """Judge the table of `misfit`. The worst studies come first."""
    if table is None or table.empty:
        return Misses([], [])
    outside = (table["outside"] * table["pairs"]).round()
    chance = bdtrc(outside - 1, table["pairs"], BY_CHANCE)
    is_real = (table["outside"] > POOR_SHARE) & (chance < BY_CHANCE / len(table))
    residuals = table.loc[is_real, "residual"].sort_values(ascending=False)
    return Misses(list(residuals.index), list(residuals.index[residuals > POOR_RESIDUAL]))
