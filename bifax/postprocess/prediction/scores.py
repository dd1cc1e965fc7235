"""What a fit says about rows: their scores, their density, and their missing values."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import block_diag

from bifax.errors import check_choice
from bifax.numerics import gaussian_rows
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.draws import latent_at_mean, records_of, with_constants
from bifax.postprocess.prediction.rows import Rows, StudyRows, match_rows
from bifax.postprocess.structures.views import view_of

#: Above this many variables, `log_density` does not form the covariance.
MOST_EXACT = 4000
#: The importance samples behind the density of a row of records.
DENSITY_SAMPLES = 128
ScoreMethod = Literal["posterior", "bartlett"]


def _scores(
    centred: np.ndarray, loadings: np.ndarray, noise: np.ndarray, prior: Float[np.ndarray, "factor factor"]
) -> Float[np.ndarray, "row factor"]:
    result = np.zeros((len(centred), loadings.shape[1]))
    filled = np.nan_to_num(centred)
    for absent, some in gaussian_rows.patterns(np.isnan(centred)):
        weighted = loadings * (~absent / noise)[:, None]
        precision = weighted.T @ loadings + prior
        # Bartlett's system is singular for SUFA, whose own factors lie among the shared: take the least norm.
        result[some] = filled[some] @ weighted @ np.linalg.pinv(precision, 1e-12, hermitian=True)
    return result


def centred_latent(fit: Fit, rows: Rows, part: StudyRows) -> Float[np.ndarray, "some variable"]:
    """A study's rows less their expected values, in the common units. Records become their expected latent values."""
    centred = rows.values[part.rows] - part.expected
    if fit.margins:  # the mean of the scores is linear in the latent rows
        centred = np.where(np.isnan(centred), np.nan, latent_at_mean(fit, rows, part).mean - part.expected)
    centred /= part.gains
    return centred


def score_study(
    fit: Fit, s: int | None, centred: Float[np.ndarray, "some variable"], method: str = "posterior"
) -> tuple[list[str], Float[np.ndarray, "some factor"], Float[np.ndarray, "variable factor"]]:
    """The names of one study's kept factors, the scores of some rows on them, and their loadings."""
    names = fit.names()
    loadings = fit.mean_loadings()
    noise = fit.average_noise
    shared_covariance = fit.score_covariance(s)
    if s is not None:
        names += fit.names(s)
        loadings = np.hstack([fit.shared_loadings_in(s), fit.mean_loadings(s)])
        noise = fit.mean_noise[s]
        shared_covariance = shared_covariance + fit.reinforcement(s).T @ fit.reinforcement(s)

    prior_precision = np.zeros((len(names), len(names)))
    if method == "posterior":
        shared_precision = np.linalg.inv(shared_covariance[np.ix_(fit.kept(), fit.kept())])
        prior_precision = block_diag(shared_precision, np.eye(len(names) - len(shared_precision)))
    return names, _scores(fit.to_factor_space(s, centred), loadings, noise, prior_precision), loadings


def score_rows(fit: Fit, rows: Rows, method: str = "posterior") -> Float[np.ndarray, "row factor"]:
    """The values of `scores`."""
    factors = pd.Index(fit.factors())
    table = np.zeros((len(rows.values), len(factors)))
    for part in rows.by_study(fit, unseen=True):
        names, found, _ = score_study(fit, part.study, centred_latent(fit, rows, part), method)
        table[np.ix_(part.rows, factors.get_indexer(names))] = found
    table[rows.empty] = np.nan
    return table


def scores(idata: InferenceData, new: Any, method: ScoreMethod = "posterior") -> pd.DataFrame:
    """Factor scores, row x kept factor, at the posterior mean loadings and noise.

    A factor that the model does not give a row's study scores 0. A study that the fit has not seen is scored on the
    shared factors. A row with no value at all has no scores: they are missing.

    Args:
        idata: A fit.
        new: `Studies`, or a DataFrame, AnnData or file with the fit's study and covariate columns, or a dict
            of tables by study. Variables are matched by name, and may have missing values.
        method: "posterior" is the conditional mean. "bartlett" is the unbiased weighted least-squares estimate.

    Example:
        >>> bifax.scores(idata, data).shape
        (400, 4)
    """
    check_choice("method", method, get_args(ScoreMethod))
    fit = view_of(idata, needs="density")
    rows = match_rows(fit, new)
    return pd.DataFrame(score_rows(fit, rows, method), rows.data.rows, pd.Index(fit.factors(), name="factor"))


def reconstruct(idata: InferenceData, new: Any, method: ScoreMethod = "posterior") -> pd.DataFrame:
    """Rebuild rows from their `scores`, in the data's units, with the study means and covariate effects.

    Under another likelihood the result is the observed form of the rebuilt latent row, or for counts their mean.

    Example:
        >>> bifax.reconstruct(idata, data).shape
        (400, 40)
    """
    check_choice("method", method, get_args(ScoreMethod))
    fit = view_of(idata, needs="density")
    rows = match_rows(fit, new)
    table = np.zeros(rows.values.shape)
    for part in rows.by_study(fit, unseen=True):
        s = part.study
        _, found, loadings = score_study(fit, s, centred_latent(fit, rows, part), method)
        rebuilt = part.expected + found @ fit.from_factor_space(s, loadings).T * part.gains
        if fit.margins:
            rebuilt = records_of(fit.margins, rebuilt, s or 0, rows.exposure[part.rows], None)
        table[part.rows] = with_constants(fit, s, rebuilt)
    return pd.DataFrame(table, rows.data.rows, fit.variables)


def log_density(idata: InferenceData, new: Any) -> pd.Series:
    """The log density of each row's observed values, at its study's mean and posterior mean covariance.

    Above 4,000 variables the covariance is that of the mean loadings, with their posterior variance added to
    the noise, so that no variables x variables matrix is formed. A study that the fit has not seen gets the shared
    factors and the average noise, and is centred as for `scores`.

    The same covariance serves values that are censored, ordinal, ranked or counted. Their density is simulated:
    `attrs["simulation_error"]` is the standard error of its mean over the rows, and `attrs["largest_error"]` that of
    the worst row.

    Example:
        >>> bifax.log_density(idata, data).shape
        (400,)
    """
    fit = view_of(idata, needs="density")
    rows = match_rows(fit, new)
    density, errors = np.zeros((2, len(rows.values)))
    for part in rows.by_study(fit, unseen=True):
        s = part.study
        some = part.rows
        gains = part.gains
        centred = rows.values[some] - part.expected
        if fit.margins:
            _, _, density[some], errors[some] = latent_at_mean(fit, rows, part, DENSITY_SAMPLES)
            continue
        if s is not None and len(fit.variables) <= MOST_EXACT:
            found = gaussian_rows.dense(centred, fit.covariance(s) * np.outer(gains, gains))
        else:
            block, noise = fit.mean_factors(s)
            found = gaussian_rows.low_rank(centred, block * gains[:, None], noise * gains**2)
        df = fit.df()
        if df is None:
            density[some] = found.log_density
        else:
            density[some] = found.t_density((~np.isnan(centred)).sum(1), df)
    series = pd.Series(density, rows.data.rows, name="log_density")
    if fit.margins:
        series.attrs = {
            "simulation_error": float(np.linalg.norm(errors) / len(errors)),
            "largest_error": float(errors.max()),
        }
    return series
