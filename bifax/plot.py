"""Plots of a fit. Each takes matplotlib axes as `ax`, or makes a figure of a suitable size, and returns the axes."""

from bifax.postprocess.plot.charts import (
    comparison,
    network,
    predictive_check,
    scores,
    strengths,
    top_variables,
    variance_explained,
)
from bifax.postprocess.plot.heatmaps import covariance, loadings, sharing

__all__ = [
    "loadings",
    "top_variables",
    "sharing",
    "strengths",
    "variance_explained",
    "scores",
    "covariance",
    "network",
    "comparison",
    "predictive_check",
]
