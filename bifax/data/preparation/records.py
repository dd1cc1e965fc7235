"""Rows that must be fitted one by one, because they have a likelihood other than the Gaussian, or weights."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from bifax.data.preparation.margins import Group, Margin, group_margins, intervals_of
from bifax.data.studies import Studies
from bifax.errors import InputError, plural
from bifax.numerics.arrays import TINY

#: The prior standard deviation of a latent mean or effect, in those of the variable. It must be finite, because a
#: study in which everybody gave one answer would send its mean to infinity.
MEAN_SCALE = 2.0


@dataclass(frozen=True, eq=False)
class Records:
    """The rows as recorded, and how they map to standardised latent values, which are (latent - origin) / scales.

    A latent value is first divided by its study's gain.

    Attributes:
        margins: One for each variable.
        df: The degrees of freedom of Student's t rows, or "learned". None for Gaussian latent rows.
        values: The records. NaN marks a missing one.
        labels: The position of each row's study.
        weights: Each row's share of the likelihood. In each study they add up to its effective number of rows,
            which is smaller for unequal survey weights and for clusters.
        exposure: What each row's rates are multiplied by.
        design: The covariates, centred in each study and scaled.
        origin, scales: The mean and the unit of each variable's latent values.
        centres: Rough standardised means. The site `intercepts` is the departure from these.
        spread: The prior standard deviation of that departure, and of a covariate's effect.
        start: Rough standardised latent values, which are exact wherever the record is.
        gains: Each study's unit over the common one. It is 1 unless some study is standardised by itself.
        row_limits: The lower and the upper limit of each record, if some differ from row to row.
    """

    margins: tuple[Margin, ...]
    df: float | Literal["learned"] | None
    values: Float[np.ndarray, "row variable"]
    labels: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    exposure: Float[np.ndarray, " row"]
    design: Float[np.ndarray, "row covariate"]
    origin: Float[np.ndarray, " variable"]
    scales: Float[np.ndarray, " variable"]
    centres: Float[np.ndarray, "study variable"]
    spread: Float[np.ndarray, " variable"]
    start: Float[np.ndarray, "row variable"]
    gains: Float[np.ndarray, "study variable"]
    row_limits: Float[np.ndarray, "2 row variable"] | None = None

    @property
    def groups(self) -> list[Group]:
        """The variables, by likelihood."""
        return group_margins(self.margins)

    @property
    def latent(self) -> Int[np.ndarray, " some"]:
        """The variables whose records are not simply their latent values."""
        return np.flatnonzero([margin.likelihood.is_latent for margin in self.margins])

    @property
    def plain(self) -> bool:
        """Whether the rows are Gaussian, and differ only in their weights."""
        return self.df is None and not self.latent.size

    @property
    def sizes(self) -> Float[np.ndarray, " study"]:
        """The effective number of rows of each study."""
        return np.bincount(self.labels, self.weights)

    @property
    def weighted(self) -> bool:
        """Whether some rows count for more than others."""
        return bool((self.weights != 1).any())

    def intervals(self) -> Float[np.ndarray, "2 row variable"]:
        """The standardised latent values that each record allows, at the first estimates of any thresholds."""
        return self.standardise(intervals_of(self.margins, self.values, self.labels, self.row_limits))

    def standardise(self, latent: Float[np.ndarray, "*side row variable"]) -> Float[np.ndarray, "*side row variable"]:
        """Latent values of the rows, from the data's units."""
        return (latent / self.gains[self.labels] - self.origin) / self.scales


def effective_weights(data: Studies) -> Float[np.ndarray, " row"]:
    """Scale each study's weights to add up to Kish's effective size, (sum w)^2 / sum w^2.

    Their squares then have the same sum, so a weighted mean has the variance that so many equal rows would give.
    """
    if data.weights is None:
        return np.ones(len(data.labels))
    weights = data.weights / max(data.weights.max(), TINY)
    totals, squares = (np.bincount(data.labels, weights**power) for power in (1, 2))
    few = totals**2 < 2 * squares + TINY
    if few.any():
        raise InputError(f"The weights leave {plural('study', np.array(data.names)[few])} under two effective rows.")
    return weights * (totals / squares)[data.labels]
