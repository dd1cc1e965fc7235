"""The priors on loadings, at their public address."""

from bifax.models.priors import MGPS, DirichletLaplace, Horseshoe, Normal

__all__ = ["MGPS", "DirichletLaplace", "Horseshoe", "Normal"]
