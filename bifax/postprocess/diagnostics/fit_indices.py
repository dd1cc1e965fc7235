"""`fit_indices` and `residual_correlations`: how well the kept factors reproduce the studies' covariances."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular
from scipy.special import chdtrc

from bifax.errors import check_count
from bifax.numerics.arrays import TINY
from bifax.postprocess.diagnostics.latent_moments import StudyMoments, study_moments
from bifax.postprocess.evidence.cross_products import GROUPS
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.groups.cells import fitted_rows
from bifax.postprocess.structures.views import view_of

#: A wider table is represented by so many random variables: for the indices, whose cost grows with the cube of their
#: number, and for the pairs, whose cost grows with the square.
MOST_INDEXED = 200
MOST_PAIRED = 2000
#: With fewer effective rows than this for each variable, the likelihood ratio is far from its chi-square distribution.
LEAST_ROWS_PER_VARIABLE = 5


class Discrepancy(NamedTuple):
    """The terms of a study's indices, which add up over studies.

    Attributes:
        rows: Its rows, less one.
        statistic: The chi-square statistic.
        dof: Its degrees of freedom.
        by_chance: The statistic that a true model would have on average.
        of_baseline: By how much the statistic of uncorrelated variables exceeds its own chance value, beyond this.
        weighted_srmr: The SRMR times the rows.
    """

    rows: float
    statistic: float
    dof: float
    by_chance: float
    of_baseline: float
    weighted_srmr: float


def _moments(fit: Fit, data: Any, most: int) -> list[StudyMoments]:
    rows, parts = fitted_rows(fit, data)
    candidates = np.sort(np.random.default_rng(0).permutation(len(fit.variables))[:most])
    return [study_moments(fit, rows, part, candidates) for part in parts]


def _correlations(covariance: np.ndarray) -> Float[np.ndarray, "some some"]:
    deviations = np.sqrt(np.diag(covariance).clip(TINY))
    return covariance / np.outer(deviations, deviations)


def _scaling(moments: StudyMoments, whiten: Float[np.ndarray, "some some"]) -> float:
    """The variance of the observed covariances, over that in independent normal rows (Satorra and Bentler, 1994).

    It is read from how random groups of clusters differ.
    """
    clusters = moments.clusters
    groups = np.random.default_rng(0).permutation(clusters.max() + 1)[clusters] % GROUPS
    weighted = moments.values * moments.weights[:, None]
    counts = moments.counts + TINY
    average = weighted.T @ moments.values / counts
    squares = 0.0
    for group in np.unique(groups):
        some = groups == group
        own_counts = (moments.seen[some].T * moments.weights[some]) @ moments.seen[some]
        departure = (weighted[some].T @ moments.values[some] - average * own_counts) / counts * moments.known
        squares += ((whiten @ departure @ whiten.T) ** 2).sum()
    count = max(groups.max() + 1, 2)
    variance = moments.inflation * squares * count / (count - 1)
    rows = len(clusters)
    variance *= rows / max(rows - 2, 1)  # centring the rows has hidden that much
    return float(rows * variance / 2 / max(np.triu(moments.known).sum(), 1))


def _discrepancy(moments: StudyMoments, parameters: float) -> Discrepancy:
    size = len(moments.chosen)
    rows = len(moments.values) - 1
    whiten = solve_triangular(np.linalg.cholesky(moments.implied), np.eye(size), lower=True)
    ratios = np.linalg.eigvalsh(whiten @ moments.observed @ whiten.T)
    level = max(ratios.mean(), TINY)  # errors grow with the study's own variances, and not with the model's
    scaling = _scaling(moments, whiten) / level**2
    if rows > LEAST_ROWS_PER_VARIABLE * size * scaling and ratios.min() > 0:
        statistic = (rows - scaling * (2 * size + 5) / 6) * (ratios - 1 - np.log(ratios)).sum()  # Bartlett's multiplier
    else:  # its quadratic form, which needs no more rows than variables (Browne, 1974)
        statistic = rows * (((ratios - 1) / level) ** 2).sum() / 2

    # The discrepancy of uncorrelated variables is the model's, plus that between the two.
    dof = np.triu(moments.known).sum() - parameters
    fitted_pairs = np.triu(moments.known, 1).sum() - dof
    of_baseline = -rows * np.linalg.slogdet(_correlations(moments.implied))[1] - scaling * fitted_pairs

    deviations = np.sqrt(np.diag(moments.observed).clip(TINY))
    residuals = (moments.observed - moments.implied) / np.outer(deviations, deviations)
    entries = np.triu(moments.known | np.eye(size, dtype=bool))
    srmr = np.sqrt((residuals[entries] ** 2).mean())
    return Discrepancy(rows, statistic, dof, scaling * dof, of_baseline, rows * srmr)


def _parameters(fit: Fit, moments: list[StudyMoments]) -> Float[np.ndarray, " study"]:
    """The free parameters that fall to each study. One that several have is divided by their rows."""
    chosen: Int[np.ndarray, " some"] = np.unique(np.concatenate([one.chosen for one in moments]))
    noises = np.array([np.diag(one.known).sum() for one in moments], float)
    if (fit.noise[0] == fit.noise[0, 0]).all():
        noises *= fit.dof / fit.dof.sum()
    return fit.factor_parameters(chosen) + noises


def _indices(terms: Discrepancy, studies: int) -> dict[str, float | None]:
    found: dict[str, float | None] = {"srmr": terms.weighted_srmr / terms.rows}
    if terms.dof < 1 or terms.by_chance <= 0:  # the model has as many parameters as there are covariances
        return found
    excess = terms.statistic - terms.by_chance
    found["rmsea"] = np.sqrt(studies * max(excess, 0) / (terms.dof * terms.rows))
    found["cfi"] = 1 - max(excess, 0) / max(excess + terms.of_baseline, excess, TINY)
    found["p_value"] = chdtrc(terms.dof, terms.statistic * terms.dof / terms.by_chance)
    return found


def fit_indices(idata: InferenceData, data: Any) -> pd.DataFrame:
    """The usual indices of how well the kept factors fit the covariances, in each study and then in "all".

    They are on the latent scale, and are scaled for the rows' tails, gaps, weights and clusters. The means do not
    enter: `invariance` judges those. Above 200 variables they are of a random 200.

    Args:
        idata: A fit.
        data: The rows that were fitted, in any form that `scores` takes.

    Returns:
        `srmr` is the standardised root mean square residual, `rmsea` the root mean square error of approximation, and
        `cfi` the comparative fit index. `p_value` is that of the scaled chi-square test of exact fit. The last three
        are missing where the model has no degrees of freedom, as in PFA's perturbed studies.

    Example:
        >>> bifax.fit_indices(idata, data).loc["all"].index.tolist()
        ['srmr', 'rmsea', 'cfi', 'p_value']
    """
    fit = view_of(idata, needs="density")
    moments = _moments(fit, data, MOST_INDEXED)
    terms = [_discrepancy(*pair) for pair in zip(moments, _parameters(fit, moments), strict=True)]
    tested = [one for one in terms if one.dof > 0] or terms
    total = Discrepancy(*np.sum(tested, 0))
    found = [*(_indices(one, 1) for one in terms), _indices(total, len(tested))]
    index = pd.Index([*fit.studies, fit.every_study], name="study")
    return pd.DataFrame(found, index, ["srmr", "rmsea", "cfi", "p_value"]).astype("Float64")


def residual_correlations(idata: InferenceData, data: Any, *, count: int = 10) -> pd.DataFrame:
    """The pairs of variables whose correlation the kept factors miss most, over "all" studies and then in each.

    Args:
        idata: A fit.
        data: The rows that were fitted, in any form that `scores` takes.
        count: How many pairs to give for each.

    Returns:
        A table indexed by `study`, `first` and `second`, with the `observed` and the `implied` latent correlation, and
        the `residual` between them. Above 2,000 variables, the pairs are those of a random 2,000.

    Example:
        >>> bifax.residual_correlations(idata, data, count=3).loc["all"].shape
        (3, 3)
    """
    count = check_count("count", count)
    fit = view_of(idata, needs="density")
    rows, parts = fitted_rows(fit, data)
    candidates = np.sort(np.random.default_rng(0).permutation(len(fit.variables))[:MOST_PAIRED])

    def largest(observed: np.ndarray, implied: np.ndarray, counts: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
        """A pair that few rows have differs more by chance, so the pairs are ranked with the root of their rows."""
        sizes = np.triu(np.abs(observed - implied) * np.sqrt(counts), 1).ravel()
        top = np.argpartition(-sizes, min(count, len(sizes) - 1))[:count]
        top = top[np.argsort(-sizes[top])]
        at = np.unravel_index(top[sizes[top] > 0], observed.shape)
        index = pd.MultiIndex.from_arrays([fit.variables[chosen[side]] for side in at], names=["first", "second"])
        columns = {"observed": observed[at], "implied": implied[at], "residual": observed[at] - implied[at]}
        return pd.DataFrame(columns, index)

    tables = {}
    totals = np.zeros((3, len(candidates), len(candidates)))
    for study, part in zip(fit.studies, parts, strict=True):
        moments = study_moments(fit, rows, part, candidates)
        observed = _correlations(moments.observed).clip(-1, 1)
        implied = _correlations(moments.implied)
        counts = moments.counts * moments.known
        tables[study] = largest(observed, implied, counts, moments.chosen)
        at = np.searchsorted(candidates, moments.chosen)
        totals[:, at[:, None], at] += [observed * counts, implied * counts, counts]
    observed, implied = totals[:2] / (totals[2] + TINY)
    return pd.concat({fit.every_study: largest(observed, implied, totals[2], candidates)} | tables, names=["study"])
