"""Each study's records as noisy normal measurements of the shared factors, whatever their likelihood.

A record that is not its latent value is replaced by the normal observation that has the same slope and curvature of
the likelihood, at the row's most probable scores. Everything is in the recorded units, over the fit's scales.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bifax.data.clusters import cluster_codes
from bifax.errors import InputError
from bifax.numerics import gaussian_rows
from bifax.numerics.arrays import TINY
from bifax.numerics.groups import sums_by
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.draws import latent_at_mean
from bifax.postprocess.prediction.rows import Rows, StudyRows, match_rows

#: A record with less than this share of its latent value's information counts as missing.
LEAST_INFORMATION = 1e-6


class StudyCells(NamedTuple):
    """One study. Rows of one kind have the same gaps and the same blur.

    Attributes:
        values: The observations, less their expected values. Zero for a gap.
        blur: The variance that a coarse record adds to its noise. It is zero for an exact one, and infinite for a gap.
        kinds: The kind of each row.
        weights: The survey weights times those of Student's t, with a mean of 1.
        clusters: The number of each row's cluster.
        rest: The variance that the fit leaves outside the kept shared factors.
    """

    values: Float[np.ndarray, "row variable"]
    blur: Float[np.ndarray, "kind variable"]
    kinds: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    clusters: Int[np.ndarray, " row"]
    rest: Float[np.ndarray, " variable"]

    @property
    def measured(self) -> Bool[np.ndarray, " variable"]:
        """Whether any row has each variable."""
        return np.isfinite(self.blur).any(0)

    @property
    def dof(self) -> float:
        """The effective number of clusters, less one. Errors that are read off the clusters have so many."""
        totals = np.bincount(self.clusters, self.weights)
        return max(float(totals.sum() ** 2 / (totals**2).sum()) - 1, 1.0)

    def by_cluster(self, terms: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "cluster column"]:
        """Weighted sums of centred terms, whose squares add up to the variance of their total."""
        return sums_by(self.clusters, terms * self.weights[:, None]) * np.sqrt(1 + 1 / self.dof)


def fitted_rows(fit: Fit, data: Any) -> tuple[Rows, list[StudyRows]]:
    """The rows that the fit was made from, without empty ones, and their parts in the order of its studies."""
    rows = match_rows(fit, data, design=True)
    if rows.empty.any():
        rows = rows.take(~rows.empty)
    sizes = dict(zip(rows.data.names, rows.data.sizes.tolist(), strict=True))
    for study, size in zip(fit.studies, fit.constant("sizes").tolist(), strict=True):
        if sizes.get(study) != size:
            raise InputError(
                f"This needs the rows that were fitted. Study {study!r} had {size:,} rows with a value, but has "
                f"{sizes.get(study, 0):,} here."
            )
    return rows, sorted(rows.by_study(fit), key=lambda part: part.study or 0)


def row_weights_of(
    fit: Fit, rows: Rows, part: StudyRows
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """A study's survey weights, with a mean of 1, and the weights that Student's t gives its rows."""
    survey = np.ones(len(part.rows)) if rows.data.weights is None else rows.data.weights[part.rows]
    tails = np.ones(len(part.rows))
    df = fit.df()
    if df is not None:
        centred = (rows.values[part.rows] - part.expected) / part.gains
        distances = gaussian_rows.low_rank(centred, *fit.mean_factors(part.study)).distance
        tails = (df + (~np.isnan(centred)).sum(1)) / (df + distances)
    return survey / survey.mean(), tails


def clusters_of(rows: Rows, part: StudyRows) -> Int[np.ndarray, " row"]:
    """The numbers of a study's clusters, from zero."""
    return pd.factorize(cluster_codes(rows.data.cluster, rows.data.labels)[part.rows])[0]


def _linearise(fit: Fit, rows: Rows, part: StudyRows) -> tuple[np.ndarray, np.ndarray]:
    """The normal observations of records that are not Gaussian, and their blur."""
    loadings, noise = fit.mean_factors(part.study)
    loadings = loadings * part.gains[:, None]
    noise = noise * part.gains**2
    white = loadings / noise[:, None]
    latent = latent_at_mean(fit, rows, part).mean - part.expected
    signal = latent @ white @ np.linalg.solve(np.eye(loadings.shape[1]) + white.T @ loadings, loadings.T)

    _, residual, doubt = rows.cells(fit.margins or (), part).given(part.expected + signal, noise)
    information = np.maximum(1 - doubt, TINY)
    is_informative = information > LEAST_INFORMATION
    values = np.where(is_informative, signal + np.sqrt(noise) * residual / information, 0)
    return values, np.where(is_informative, noise * doubt / information, np.inf)


def study_cells(fit: Fit, rows: Rows, part: StudyRows) -> StudyCells:
    """The cells of one fitted study."""
    if fit.margins:
        values, blur = _linearise(fit, rows, part)
        kinds = np.arange(len(values))
    else:
        values = rows.values[part.rows] - part.expected
        patterns = list(gaussian_rows.patterns(np.isnan(values)))
        blur = np.where([gaps for gaps, _ in patterns], np.inf, 0.0)
        kinds = np.zeros(len(values), int)
        for kind, (_, some) in enumerate(patterns):
            kinds[some] = kind
        values = np.nan_to_num(values)

    weights = np.prod(row_weights_of(fit, rows, part), 0)
    shared_squares, other_squares = fit.study_squares(part.study or 0)
    rest = fit.mean_noise[part.study] + shared_squares[:, ~fit.kept()].sum(1) + other_squares.sum(1)
    rest = rest.clip(TINY) * (part.gains / fit.scales) ** 2
    return StudyCells(
        values / fit.scales, blur / fit.scales**2, kinds, weights / weights.mean(), clusters_of(rows, part), rest
    )
