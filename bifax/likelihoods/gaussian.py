"""The default likelihood."""

from dataclasses import dataclass
from typing import ClassVar

from bifax.likelihoods.intervals import IntervalLikelihood


@dataclass(frozen=True)
class Gaussian(IntervalLikelihood):
    """The observed values are the Gaussian rows themselves. This is the default, and by far the fastest.

    Example:
        >>> bifax.BMSFA().likelihood
        Gaussian()
    """

    kind: ClassVar[str] = "gaussian"
    wording: ClassVar[str] = "taken as Gaussian"
    is_latent: ClassVar[bool] = False
