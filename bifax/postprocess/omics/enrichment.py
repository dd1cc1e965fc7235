"""`enrichment`: the gene sets that each factor loads on."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp, ndtr, softmax
from scipy.stats import false_discovery_control

from bifax.data.reading.gene_sets import GeneSets, read_gene_sets
from bifax.errors import DataWarning, InputError, check_count, warn
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.arrays import SUMMARY_DRAWS
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.omics.set_members import Members, match_sets
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import common_loadings, homes_of_factors

#: The exponential tilts at which the tail of a mean of standardised loadings is worked out.
TILTS = np.sinh(np.linspace(-5, 5, 200))


def _normal_deviates(
    population: Float[np.ndarray, " variable"], means: Float[np.ndarray, " set"]
) -> Float[np.ndarray, " set"]:
    """The saddlepoint's signed root for each mean of draws from the population, for one draw.

    A few genes carry most of a factor. A normal curve would therefore take any set that has one of them for a finding.
    """
    exponents = np.outer(TILTS, population)
    tilted_means = softmax(exponents, 1) @ population
    rates = TILTS * tilted_means - (logsumexp(exponents, 1) - np.log(len(population)))
    return np.interp(means, tilted_means, np.sign(TILTS) * np.sqrt(2 * rates.clip(0)))


def _inflation_by_correlation(
    fit: Fit, members: Members, loadings: Float[np.ndarray, "variable factor"]
) -> Float[np.ndarray, "set factor"]:
    """The variance of a set's sum over what independent genes would give (Wu and Smyth, 2012).

    The tested factor's own part is left out, since that is the enrichment itself.
    """
    deviations = fit.deviations()[members.variables, None]
    weights = fit.study_weights / fit.study_weights.sum()
    variances = np.zeros(len(members.sets))
    for s, weight in enumerate(weights):
        factors, noise = (part[members.variables] for part in fit.mean_factors(s))
        variances += weight * ((members.matrix @ (factors / deviations)) ** 2).sum(1)
        variances += weight * (members.matrix @ (noise / deviations[:, 0] ** 2))
    tested = loadings / deviations * np.sqrt(weights @ fit.fitted_in())
    independent = members.sizes[:, None] - members.matrix @ tested**2
    return (variances[:, None] - (members.matrix @ tested) ** 2) / independent.clip(TINY)


def _inflation(
    by_correlation: Float[np.ndarray, "set factor"], deviates: Float[np.ndarray, "set factor"]
) -> Float[np.ndarray, "set factor"]:
    """The average of two estimates of how much more a set's mean loading varies than that of independent genes.

    The correlation hardly notices a set that moves together along weak factors. Its deviates on the other factors do.
    """
    others = deviates.shape[1] - 1
    if not others:
        return by_correlation.clip(1)
    by_other_factors = ((deviates**2).sum(1, keepdims=True) - deviates**2) / others
    return ((by_correlation + by_other_factors) / 2).clip(1)


def _posterior_variances(fit: Fit, members: Members) -> Float[np.ndarray, "set factor"]:
    """The variance over the draws of each set's mean loading, less the mean of all."""
    variances = []
    for s, column in homes_of_factors(fit).values():
        draws = fit.shown(s)[..., column][fit.spaced(SUMMARY_DRAWS)][:, members.variables].astype(float).T
        variances.append((members.matrix @ (draws - draws.mean(0))).var(1) / members.sizes**2)
    return np.stack(variances, 1)


def _test(fit: Fit, members: Members) -> pd.DataFrame:
    loadings = common_loadings(fit).to_numpy()[members.variables]
    spreads = loadings.std(0).clip(TINY**0.5)
    standard = (loadings - loadings.mean(0)) / spreads
    sizes = members.sizes[:, None]
    outside = len(loadings) - sizes
    means = members.matrix @ standard / sizes
    counts = sizes * (len(loadings) - 1) / outside  # a set is drawn without replacement

    deviates = np.stack([_normal_deviates(*pair) for pair in zip(standard.T, means.T, strict=True)], 1)
    deviates *= np.sqrt(counts) * (means != 0)
    variances = _inflation(_inflation_by_correlation(fit, members, loadings), deviates)
    variances += counts * _posterior_variances(fit, members) / spreads**2
    p_values = 2 * ndtr(-np.abs(deviates) / np.sqrt(variances))

    effects = (means * len(loadings) / outside).T.ravel()
    columns = {
        "size": np.tile(members.sizes, len(spreads)),
        "direction": np.where(effects < 0, "down", "up"),
        "effect": effects,
        "p_value": p_values.T.ravel(),
        "q_value": false_discovery_control(p_values.T.ravel()),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([fit.factors(), members.sets], names=["factor", "set"]))
    factors = np.arange(len(spreads)).repeat(len(members.sets))
    return table.iloc[np.lexsort((table["p_value"], factors))]


def _describe_match(members: Members, sets: dict[str, list[str]], min_size: int) -> str:
    where = "the fit" if members.view is None else f"view {members.view!r}"
    return (
        f"{members.matched:,} of the {len(members.variables):,} variables of {where} matched a name in the gene sets. "
        f"{len(members.sets):,} of the {len(sets):,} sets were tested, since a set needs at least {min_size} variables "
        "inside it and outside it."
    )


def enrichment(idata: InferenceData, sets: GeneSets, *, view: str | None = None, min_size: int = 5) -> pd.DataFrame:
    """Test whether the genes of each set load higher or lower on each kept factor than the fit's other genes do.

    The test allows for the correlation of a set's genes, and for the posterior doubt in the loadings. Names are matched
    whatever their case. A warning says how many matched, unless all did.

    Args:
        idata: A fit.
        sets: A GMT file, or a dict of each set's genes.
        view: The view that holds the genes. By default it is the one in which most names match.
        min_size: The fewest variables that a set must have, and leave out, to be tested.

    Returns:
        For each factor and set, with a factor's clearest set first: the `size` of the set among the variables, and the
        `effect`, which is its mean loading less that of the others, in standard deviations of the factor's loadings.
        The `direction` is "up" or "down". The `p_value` is two-sided, and the `q_value` is Benjamini and Hochberg's
        false discovery rate over the whole table. `attrs["matched"]` is the number of variables that are in any set.

    Example:
        >>> highest = bifax.loadings(idata)["shared_1"].nlargest(8).index
        >>> table = bifax.enrichment(idata, {"highest": highest, "first": data.variables[:8]})
        >>> table.loc["shared_1"].iloc[0][["size", "direction"]].tolist()
        [np.int64(8), 'up']
    """
    fit = view_of(idata, needs="covariance")
    gene_sets = read_gene_sets(sets)
    members = match_sets(fit, gene_sets, view, check_count("min_size", min_size))
    if not fit.factors():
        raise InputError("This fit keeps no factor to test.")
    table = _test(fit, members)
    note = _describe_match(members, gene_sets, min_size)
    table.attrs = {"matched": members.matched, "view": members.view, "note": note}
    if members.matched < len(members.variables) or len(members.sets) < len(gene_sets):
        warn(note, DataWarning)
    return table
