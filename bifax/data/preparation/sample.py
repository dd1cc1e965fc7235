"""The rows as the tests of a fit read them: on the latent scale, centred in each study, and in one unit.

No fitted factor enters here, so a sample is made once for each table and likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bifax.data.clusters import cluster_codes, unit_codes
from bifax.data.covariates import encode
from bifax.data.large_tables import at_most
from bifax.data.preparation.cells import Cells
from bifax.data.preparation.latent_normals import latent_normals
from bifax.data.preparation.margins import Margin
from bifax.data.preparation.prepared import Prepared, residuals
from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.preparation.simulated_rows import simulated_rows
from bifax.data.preparation.spectrum import WIDE_ROUNDS, RoughFit, rough_fit
from bifax.data.size_rules import MANY_VARIABLES
from bifax.data.studies import Studies
from bifax.numerics.arrays import TINY
from bifax.numerics.groups import first_rows, sums_by
from bifax.numerics.moments import compress

#: A larger study is represented by a random sample. A difference too small to show in it is too small to be a factor.
MOST_ROWS = 10_000


class Recorded(NamedTuple):
    """Records that are not their latent values, with the expected latent values in the data's units."""

    cells: Cells
    means: Float[np.ndarray, "row variable"]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows whose products, for two different variables, estimate the latent covariances.

    Attributes:
        values: Each record's expected latent value, less its mean, over `scales`. NaN marks a missing one.
        labels: The position of each row's study.
        clusters: The number of each row's cluster.
        weights: Survey weights, with a mean of 1 in each study.
        scales: Each variable's latent standard deviation within the studies, in the data's units.
        gains: Each study's standard deviation over that. It is 1 for a variable that has no units.
        slopes: How far a value follows its latent value: 1 if that is the record, less for a coarse record, and 0
            where a study has nothing to show. The covariance of two values is about their slopes times the latent one.
        bends: The next term of that expansion (Mehler's), by which the squared latent correlation enters.
        has_units: Whether a study could have recorded the variable in other units.
        recorded: None if all records are Gaussian.
    """

    values: Float[np.ndarray, "row variable"]
    labels: Int[np.ndarray, " row"]
    clusters: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    scales: Float[np.ndarray, " variable"]
    gains: Float[np.ndarray, "study variable"]
    slopes: Float[np.ndarray, "study variable"]
    bends: Float[np.ndarray, "study variable"]
    has_units: Bool[np.ndarray, " variable"]
    recorded: Recorded | None = None

    @cached_property
    def members(self) -> list[Int[np.ndarray, " _row"]]:
        """The rows of each study."""
        return [np.flatnonzero(self.labels == s) for s in range(len(self.gains))]

    @cached_property
    def cluster_counts(self) -> Int[np.ndarray, " study"]:
        """How many clusters each study has."""
        return np.bincount(self.labels[first_rows(unit_codes(self.clusters, self.labels))])

    def standardised(self, s: int) -> Float[np.ndarray, "_row variable"]:
        """A study's rows in units of its own, with zero for a gap, and times the roots of their weights."""
        rows = self.members[s]
        return np.nan_to_num(self.values[rows]) / self.gains[s] * np.sqrt(self.weights[rows, None])

    @cached_property
    def rough(self) -> RoughFit:
        """A quick factor analysis of those rows of all studies together."""
        rows = np.vstack([self.standardised(s) for s in range(len(self.gains))])
        dof = len(rows) - len(self.gains)
        if rows.shape[1] > MANY_VARIABLES:
            return rough_fit(rows, dof, WIDE_ROUNDS)
        return rough_fit(compress(rows), dof)


def _averages(
    values: Float[np.ndarray, "row variable"], labels: Int[np.ndarray, " row"], weights: Float[np.ndarray, " row"]
) -> Float[np.ndarray, "study variable"]:
    """The weighted mean of each study's observed values, and zero where it has none."""
    averages = []
    for s in range(labels.max() + 1):
        rows = values[labels == s]
        own = weights[labels == s]
        averages.append(own @ np.nan_to_num(rows) / np.maximum(own @ ~np.isnan(rows), TINY))
    return np.stack(averages)


def _covariate_part(
    means: Float[np.ndarray, "row variable"],
    seen: Bool[np.ndarray, "row variable"],
    labels: Int[np.ndarray, " row"],
    weights: Float[np.ndarray, " row"],
    scales: Float[np.ndarray, " variable"],
) -> Float[np.ndarray, "row variable"]:
    """How the means vary within each study, with a variance of 1. It is zero where they do not."""
    part = np.where(seen, means, np.nan)
    part -= _averages(part, labels, weights)[labels]
    spreads = np.sqrt(_averages(part**2, labels, weights))
    return np.nan_to_num(part) / np.where(spreads > 1e-9 * scales, spreads, np.inf)[labels]


def reliable_gains(
    ratios: Float[np.ndarray, "study variable"], counts: Float[np.ndarray, "study variable"]
) -> Float[np.ndarray, "study variable"]:
    """A ratio of standard deviations that rests on few values, or on none, gives way to its study's median."""
    known = pd.DataFrame(ratios).where(ratios > 0)
    typical = known.median(axis=1).fillna(1).to_numpy()
    return np.where((ratios > 0) & (counts >= CHANCE_TIES), ratios, typical[:, None])


def sample_from(
    data: Studies,
    values: Float[np.ndarray, "row variable"],
    means: Float[np.ndarray, "row variable"],
    scales: Float[np.ndarray, " variable"],
    margins: Sequence[Margin] | None = None,
    cells: Cells | None = None,
) -> Sample:
    """Bring records to the latent scale.

    Args:
        data: The studies, clusters and weights of the rows.
        values: The records.
        means: Their expected latent values. Each study gets its own shift, and its own slope on the covariates'
            part, since it may have other units.
        scales: Rough standard deviations of the latent values.
        margins, cells: How the variables are recorded and what each record allows, unless all are Gaussian.
    """
    labels = data.labels
    seen = ~np.isnan(values)
    weights = np.ones(len(labels)) if data.weights is None else data.weights
    weights = weights / np.maximum(np.bincount(labels, weights) / np.bincount(labels), TINY)[labels]
    counts = sums_by(labels, seen.astype(np.int32))
    likelihoods = [margin.likelihood for margin in margins or ()]

    centred = values - means
    centred -= _averages(centred, labels, weights)[labels]
    if data.encoding:
        part = _covariate_part(means, seen, labels, weights, scales)
    else:
        part = None
    if part is not None:
        centred -= part * _averages(part * centred, labels, weights)[labels]
    deviations = np.sqrt(_averages(centred**2, labels, weights) * counts / np.maximum(counts - 1, 1))
    slopes = 1.0 * (deviations > 1e-12 * scales)
    bends = np.zeros(deviations.shape)
    if cells is not None:
        at = np.array([one.is_latent for one in likelihoods])
        # These records are their latent values, or mostly so. They give each study a start in its own units.
        direct = np.array([one.latent_unit is None for one in likelihoods]) & (slopes > 0)
        means = np.where(direct[labels] & seen, values - centred, means)
        start = np.where(direct, deviations, scales)
        coarse = cells.select(at)
        means[:, at], deviations[:, at] = latent_normals(
            coarse,
            weights[:, None] * seen[:, at],
            labels,
            means[:, at],
            start[:, at],
            None if part is None else part[:, at],
        )
        _, mean, variance = coarse.given(means[:, at], deviations[labels][:, at] ** 2)
        mean = np.where(seen[:, at], mean, np.nan)
        expected = mean - _averages(mean, labels, weights)[labels]
        slopes[:, at] = _averages(expected**2, labels, weights).round(12)
        bends[:, at] = _averages(expected * (mean**2 + variance - 1), labels, weights) / np.sqrt(2)
        centred[:, at] = expected * deviations[labels][:, at]

    information = np.maximum(counts - 1, 0) * slopes
    pooled = np.sqrt((information * deviations**2).sum(0) / np.maximum(information.sum(0), TINY))
    pooled = np.where(pooled > 0, pooled, scales)
    has_units = np.array([one.has_units for one in likelihoods] or [True] * len(scales))
    gains = np.where(has_units, reliable_gains(deviations / pooled * (slopes > 0) * has_units, counts * slopes), 1.0)
    centred /= pooled

    rows = at_most(labels, MOST_ROWS)
    recorded = None if cells is None else Recorded(cells.take(rows), means[rows])
    clusters = pd.factorize(cluster_codes(data.cluster, labels)[rows])[0]
    by_row = centred[rows].astype(np.float32), labels[rows], clusters, weights[rows]
    return Sample(*by_row, pooled, gains, slopes, bends, has_units, recorded)


def _sample_of_summaries(data: Studies, prepared: Prepared) -> Sample:
    """A sample of simulated rows. Partitions also keep their incomplete rows, which join those."""
    stats = prepared.stats
    roots = [root[explicit > 0] for root, explicit in zip(stats.root, stats.explicit, strict=True)]
    simulated = simulated_rows(data, roots, MOST_ROWS)
    values = np.vstack([simulated.values, residuals(data, prepared)]) * prepared.scales
    rows = replace(simulated, labels=np.r_[simulated.labels, data.labels])
    return sample_from(rows, values, np.broadcast_to(0.0, values.shape), prepared.scales)


def sample_of(data: Studies, prepared: Prepared, standard: Prepared) -> Sample:
    """The sample of screened studies, which a model has `prepared` in the units in which they were recorded.

    `standard` is the same studies, standardised and free of their covariates' effects.
    """
    if data.summaries:
        return _sample_of_summaries(data, standard)
    records = prepared.records
    if records is None:
        data = data.thinned()
    means = prepared.means[data.labels]
    if prepared.effects.size:
        means += encode(data.covariates, data.encoding) @ prepared.effects
    if records is None or not records.latent.size:
        return sample_from(data, data.values, means, standard.scales)
    cells = Cells.of(records.margins, records.values, records.labels, records.exposure, records.row_limits)
    return sample_from(data, records.values, means, standard.scales, records.margins, cells)
