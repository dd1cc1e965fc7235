"""A study's observed covariances on the latent scale, whatever its likelihood, gaps, weights and clusters.

Gaussian records give them directly. Any other record is replaced by its expected latent value, and so are those of rows
that are simulated from the fit. The two sets of products differ by the misfit, times the slopes of those values.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.groups.cells import clusters_of, row_weights_of
from bifax.postprocess.prediction.draws import records_of
from bifax.postprocess.prediction.rows import Rows, StudyRows

#: The simulated rows are so many times the real ones, which adds a tenth to the variance of a residual.
REPLICATES = 10


class StudyMoments(NamedTuple):
    """Some variables of one study, in the fit's common units over its scales.

    Attributes:
        chosen: Those variables.
        observed: Their covariances. A pair that no row has gets the implied one.
        implied: The covariances that the kept factors give, with the variances of the whole fit.
        known: The entries that the rows inform. The variance of a latent value is not among them.
        values: The centred rows, with zero for a gap, whose mean products follow the covariances with a slope of 1.
        seen: 1 where a row has a variable.
        weights, clusters: Those of the rows.
        inflation: What simulating has multiplied the variance of `observed` by.
    """

    chosen: Int[np.ndarray, " some"]
    observed: Float[np.ndarray, "some some"]
    implied: Float[np.ndarray, "some some"]
    known: Bool[np.ndarray, "some some"]
    values: Float[np.ndarray, "row some"]
    seen: Float[np.ndarray, "row some"]
    weights: Float[np.ndarray, " row"]
    clusters: Int[np.ndarray, " row"]
    inflation: float

    @property
    def counts(self) -> Float[np.ndarray, "some some"]:
        """The weight of the rows that have each pair."""
        return (self.seen.T * self.weights) @ self.seen


def _centre(values: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "row some"]:
    values = np.where(seen > 0, values, 0)
    return (values - weights @ values / (weights @ seen + TINY)) * seen


def _expected_latent(
    fit: Fit, rows: Rows, part: StudyRows, records: Float[np.ndarray, "row variable"], chosen: Int[np.ndarray, " some"]
) -> Float[np.ndarray, "row some"]:
    """Each record's expected latent value, given that record alone."""
    deviations = (fit.deviations(part.study) * part.gains)[chosen]
    cells = rows.cells(fit.margins or (), part, records).select(np.isin(np.arange(len(fit.variables)), chosen))
    return cells.given(part.expected[:, chosen], deviations**2)[1] * deviations


def study_moments(fit: Fit, rows: Rows, part: StudyRows, candidates: Int[np.ndarray, " some"]) -> StudyMoments:
    """The moments of those of some variables, in ascending order, that the study measured."""
    s = part.study
    assert s is not None
    records = rows.values[part.rows]
    chosen = candidates[fit.constant("measured")[s, candidates].astype(bool)]
    seen = 1.0 * ~np.isnan(records[:, chosen])
    weights, tails = row_weights_of(fit, rows, part)
    units = (fit.scales * part.gains)[chosen]
    counts = (seen.T * weights) @ seen

    def products(values: np.ndarray) -> Float[np.ndarray, "some some"]:
        return (values.T * weights) @ values / np.maximum(counts - (weights**2).mean(), TINY)

    scales = np.outer(fit.scales[chosen], fit.scales[chosen])
    variances = (fit.deviations(s) / fit.scales)[chosen] ** 2
    implied = fit.kept_covariance(s, chosen) / scales
    np.fill_diagonal(implied, variances)
    known = seen.T @ seen > 2
    if not fit.margins:
        values = _centre((records - part.expected)[:, chosen] / units, seen, weights * tails) * np.sqrt(tails)[:, None]
        observed = products(values)
    else:
        values = _centre(_expected_latent(fit, rows, part, records, chosen) / units, seen, weights)
        loadings, noise = fit.mean_factors(s)
        rng = np.random.default_rng(s)
        simulated = np.zeros(counts.shape)
        for _ in range(REPLICATES):
            latent = rng.standard_normal((len(records), loadings.shape[1])) @ loadings.T
            latent += rng.standard_normal(latent.shape) * np.sqrt(noise)
            new = records_of(fit.margins, part.expected + latent * part.gains, s, rows.exposure[part.rows], rng)
            new = _expected_latent(fit, rows, part, np.where(np.isnan(records), np.nan, new), chosen)
            simulated += products(_centre(new / units, seen, weights)) / REPLICATES

        is_latent = np.array([fit.margins[p].likelihood.is_latent for p in chosen])
        slopes = np.where(is_latent, np.diag(simulated) / variances, 1.0)
        known &= np.outer(slopes > TINY, slopes > TINY) & ~np.diag(is_latent)
        slopes = np.maximum(slopes, TINY)
        fitted = (loadings[chosen] @ loadings[chosen].T + np.diag(noise[chosen])) / scales
        observed = fitted + (products(values) - simulated) / np.outer(slopes, slopes)
        values = values / slopes

    inflation = 1 + bool(fit.margins) / REPLICATES
    observed = np.where(known, observed, implied)
    return StudyMoments(chosen, observed, implied, known, values, seen, weights, clusters_of(rows, part), inflation)
