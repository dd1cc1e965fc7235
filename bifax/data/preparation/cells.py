"""What each record says about its latent value, where that value is normal with a known mean and variance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.data.preparation.margins import Margin, group_margins, intervals_of
from bifax.numerics.truncated_normal import truncated_moments

if TYPE_CHECKING:
    from bifax.likelihoods.base import Likelihood


class Cells(NamedTuple):
    """Records, with the interval that each allows its latent value.

    Attributes:
        low, high: The ends of the interval.
        values: The records. NaN marks a missing one.
        log_exposure: That of each row.
        random: Each likelihood whose records are random given their latent values, with a mask of its variables.
    """

    low: Float[np.ndarray, "row variable"]
    high: Float[np.ndarray, "row variable"]
    values: Float[np.ndarray, "row variable"]
    log_exposure: Float[np.ndarray, "row 1"]
    random: tuple[tuple["Likelihood", Bool[np.ndarray, " variable"]], ...]

    @classmethod
    def of(
        cls,
        margins: Sequence[Margin],
        values: Float[np.ndarray, "row variable"],
        study: int | Int[np.ndarray, " row"],
        exposure: Float[np.ndarray, " row"],
        row_limits: Float[np.ndarray, "2 row variable"] | None = None,
    ) -> "Cells":
        """The cells of these records. `study` is that of all rows, or of each."""
        low, high = intervals_of(margins, values, np.broadcast_to(study, len(values)), row_limits)
        random = tuple(
            (group.likelihood, np.isin(np.arange(len(margins)), group.columns))
            for group in group_margins(margins)
            if group.likelihood.is_random
        )
        return cls(low, high, values, np.log(exposure)[:, None], random)

    def take(self, rows: slice | np.ndarray) -> "Cells":
        """The cells of some rows."""
        return Cells(self.low[rows], self.high[rows], self.values[rows], self.log_exposure[rows], self.random)

    def select(self, chosen: Bool[np.ndarray, " variable"]) -> "Cells":
        """The cells of some variables."""
        random = tuple((likelihood, mask[chosen]) for likelihood, mask in self.random)
        return Cells(self.low[:, chosen], self.high[:, chosen], self.values[:, chosen], self.log_exposure, random)

    def given(
        self, means: Float[np.ndarray, "row variable"], noise: Float[np.ndarray, "*row variable"]
    ) -> Float[np.ndarray, "3 row variable"]:
        """Each record's log likelihood, and the mean and the variance of its standardised noise."""
        deviations = np.broadcast_to(np.sqrt(noise), means.shape)
        low = (self.low - means) / deviations
        high = (self.high - means) / deviations
        found = np.zeros((3, *means.shape))
        log_likelihood, mean, variance = found

        # A record that is its latent value leaves no doubt, and a gap leaves all of it.
        exact = self.low == self.high
        log_likelihood[exact] = -(low[exact] ** 2 + np.log(2 * np.pi)) / 2 - np.log(deviations[exact])
        mean[exact] = low[exact]
        variance[~exact] = 1

        bounded = ~exact & (np.isfinite(low) | np.isfinite(high))
        found[:, bounded] = truncated_moments(low[bounded], high[bounded])

        for likelihood, mask in self.random:
            seen = mask & ~np.isnan(self.values)
            centres = means + self.log_exposure * likelihood.uses_exposure
            found[:, seen] = likelihood.condition(self.values[seen], centres[seen], deviations[seen])
        return found
