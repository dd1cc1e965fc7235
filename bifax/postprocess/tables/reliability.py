"""`reliability`: how well the sum of a factor's variables measures that factor."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.postprocess.fit.arrays import SUMMARY_DRAWS
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import tails


def scale_keys(fit: Fit) -> Float[np.ndarray, "variable factor"]:
    """For each kept shared factor, 1 or -1 for the variables of its scale, and 0 for the others.

    A confirmatory factor's scale is its free loadings. Otherwise a variable belongs where it loads most.
    """
    loadings = fit.mean_loadings()
    if fit.specifies_factors and (loadings == 0).any():
        return np.sign(loadings)
    sizes = np.abs(loadings)
    return np.sign(loadings) * (sizes == sizes.max(1, keepdims=True, initial=0))


def reliability(idata: InferenceData, *, level: float = 0.95) -> pd.DataFrame:
    """McDonald's omega of each shared factor in each study: the share of its scale's variance that the factor explains.

    The scale is the sum of the factor's standardised variables, on the latent scale, with those that load negatively
    reversed. Those are its free variables under a `Pattern`, and otherwise the ones that load on it more than on any
    other shared factor. A model that gives all studies one covariance gives them one omega.

    Args:
        idata: A fit.
        level: The probability of the intervals.

    Returns:
        `omega`, `lower` and `upper` for each factor and study, where that study measured two of the variables. A point
        estimate has no interval. `attrs["variables"]` lists each scale.

    Example:
        >>> bifax.reliability(idata).loc["shared_1"].columns.tolist()
        ['omega', 'lower', 'upper']
    """
    fit = view_of(idata)
    ends = tails(level)
    keys = scale_keys(fit)
    draws = fit.spaced(SUMMARY_DRAWS)
    weights = keys / fit.deviations()[:, None]
    found = {}
    for s, study in enumerate(fit.studies):
        own = weights * fit.constant("measured")[s, :, None]
        explained = (fit.shared_draws_in(s, draws) * own).sum(1) ** 2
        variances = ((own.T @ fit.joined(s, draws)) ** 2).sum(2) + fit.noise[draws, s] @ own**2
        for k in np.flatnonzero(np.count_nonzero(own, 0) > 1):
            omega = np.minimum(explained[:, k] / variances[:, k], 1)
            interval = (None, None) if fit.is_point_estimate else np.quantile(omega, ends)
            found[k, s] = fit.names()[k], study, omega.mean(), *interval

    table = pd.DataFrame([found[key] for key in sorted(found)], columns=["factor", "study", "omega", "lower", "upper"])
    table = table.set_index(["factor", "study"]).astype("Float64" if fit.is_point_estimate else float)
    table.attrs = {"variables": {name: [*fit.variables[keys[:, k] != 0]] for k, name in enumerate(fit.names())}}
    return table
