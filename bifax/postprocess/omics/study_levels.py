"""How high each study is on every kept factor, as a projection of its means."""

import numpy as np
from jaxtyping import Float

from bifax.postprocess.fit.view import Fit
from bifax.postprocess.groups import offsets
from bifax.postprocess.tables.loadings import common_loadings


def study_levels(fit: Fit) -> Float[np.ndarray, "study factor"]:
    """Each study's mean on each factor, in the factor's standard deviations.

    All studies are read with the same weights, so that their levels can be compared as replicates. Unlike in
    `factor_means`, no variable is left out for its offset: in an assay nearly every variable has one.
    """
    measured = fit.constant("measured").astype(bool)
    precisions = fit.scales**2 / fit.average_noise * fit.constant("sizes").mean()
    values = fit.constant("means") * fit.gains / fit.scales
    means = offsets.Means(values, measured * precisions, [], fit.dof[:, None])
    return offsets.divide(means, common_loadings(fit).to_numpy() / fit.scales[:, None], measured).factor_means
