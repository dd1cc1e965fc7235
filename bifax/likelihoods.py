"""The likelihoods, at their public address."""

from bifax.models.likelihoods import Censored, Counts, Gaussian, Ordinal, Rank, StudentT, advised

__all__ = ["Gaussian", "StudentT", "Ordinal", "Censored", "Rank", "Counts", "advised"]
