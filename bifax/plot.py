"""Plots of a fit. Each takes matplotlib axes as `ax`, or makes a figure of a suitable size, and returns the axes.

`save` writes any of them as a vector file at a journal's size.
"""

from bifax.postprocess.plot.charts import (
    comparison,
    predictive_check,
    scores,
    strengths,
    top_variables,
    trace,
    variance_explained,
)
from bifax.postprocess.plot.groups import factor_means, fit_indices, invariance, reliability, residual_correlations
from bifax.postprocess.plot.heatmaps import all_loadings, covariance, loadings, replication, sharing
from bifax.postprocess.plot.journal import save
from bifax.postprocess.plot.networks import network
from bifax.postprocess.plot.omics import associate, enrichment
from bifax.postprocess.plot.side_by_side import matched

__all__ = [
    "loadings",
    "all_loadings",
    "matched",
    "top_variables",
    "replication",
    "sharing",
    "strengths",
    "variance_explained",
    "factor_means",
    "invariance",
    "reliability",
    "fit_indices",
    "residual_correlations",
    "associate",
    "enrichment",
    "scores",
    "covariance",
    "network",
    "comparison",
    "predictive_check",
    "trace",
    "save",
]
