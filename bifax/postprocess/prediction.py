"""What a fit says about rows: their scores, their density, and their missing values."""

from typing import Any, Literal, NamedTuple, overload

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.special import ndtr

from bifax.data.studies import Studies
from bifax.errors import BifaxWarning, DataWarning, InputError, check_choice, plural, warn
from bifax.postprocess import gaussian
from bifax.postprocess.container import InferenceData
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.reorientation import factor_correlations
from bifax.postprocess.rows import Rows, match_rows
from bifax.postprocess.summaries import loadings, sharing, tails

#: Above this many variables, `log_density` does not form the covariance.
MOST_EXACT = 4000
IMPUTATION_DRAWS = 200
ScoreMethod = Literal["posterior", "bartlett"]


class Imputed(NamedTuple):
    """Imputed values and the ends of their intervals. An observed value is its own interval."""

    values: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame


def _scores(
    centred: np.ndarray, loadings: np.ndarray, noise: np.ndarray, prior: Float[np.ndarray, "factor factor"]
) -> Float[np.ndarray, "row factor"]:
    result, filled = np.zeros((len(centred), loadings.shape[1])), np.nan_to_num(centred)
    for absent, some in gaussian.patterns(np.isnan(centred)):
        weighted = loadings * (~absent / noise)[:, None]
        precision = weighted.T @ loadings + prior
        # Bartlett's system is singular for SUFA, whose own factors lie among the shared: take the least norm.
        result[some] = filled[some] @ weighted @ np.linalg.pinv(precision, 1e-12, hermitian=True)
    return result


def _score_rows(idata: InferenceData, new: Any, method: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores, and the rows rebuilt from them."""
    check_choice("method", method, ("posterior", "bartlett"))
    fit = Fit(idata)
    rows, factors = match_rows(fit, new), sharing(idata).columns
    table, rebuilt = np.zeros((len(rows.values), len(factors))), np.zeros(rows.values.shape)
    for s, some, expected in rows.by_study(fit, unseen=True):
        names, block, centred = fit.names(), fit.mean_loadings(), rows.values[some] - expected
        noise = np.average(fit.mean_noise, 0, fit.constant("sizes")) if s is None else fit.mean_noise[s]
        if s is not None:
            names, block = names + fit.names(s), np.hstack([block, fit.mean_loadings(s)])
        outward = block
        if s is not None and fit.perturbations is not None:
            filled = gaussian.dense(centred, fit.covariance(s)).mean if np.isnan(centred).any() else centred
            centred = filled @ fit.perturbations["mean"].values[s].T
            outward = fit.perturbations["inverse_mean"].values[s] @ block
        prior = block_diag(np.linalg.inv(factor_correlations(idata)), np.eye(len(names) - len(fit.names())))
        found = _scores(centred, block, noise, prior * (method == "posterior"))
        table[np.ix_(some, factors.get_indexer(names))], rebuilt[some] = found, expected + found @ outward.T
    return pd.DataFrame(table, rows.data.rows, factors), pd.DataFrame(rebuilt, rows.data.rows, fit.variables)


def scores(idata: InferenceData, new: Any, method: ScoreMethod = "posterior") -> pd.DataFrame:
    """Factor scores, row x kept factor, at the posterior mean loadings and noise.

    A factor that a row's study does not have scores 0. A study that the fit has not seen is scored on the
    shared factors.

    Args:
        idata: A fit.
        new: `Studies`, or a DataFrame, AnnData or file with the fit's study and covariate columns, or a dict
            of tables by study. Variables are matched by name, and may have missing values.
        method: "posterior" is the conditional mean. "bartlett" is the unbiased weighted least-squares estimate.
    """
    return _score_rows(idata, new, method)[0]


def reconstruct(idata: InferenceData, new: Any, method: ScoreMethod = "posterior") -> pd.DataFrame:
    """Rebuild rows from their `scores`, in the data's units, with the study means and covariate effects."""
    return _score_rows(idata, new, method)[1]


def log_density(idata: InferenceData, new: Any) -> pd.Series:
    """The log density of each row's observed values, at its study's mean and posterior mean covariance.

    Above 4,000 variables the covariance is that of the mean loadings, with their posterior variance added to
    the noise, so that no variables x variables matrix is formed.
    """
    fit = Fit(idata)
    if fit.settings.get("likelihood") == "own":
        warn(
            "This is the Gaussian density at the fitted covariance, and not your program's own likelihood.",
            BifaxWarning,
        )
    rows = match_rows(fit, new)
    density = np.zeros(len(rows.values))
    for s, some, expected in rows.by_study(fit):
        centred = rows.values[some] - expected
        if len(fit.variables) <= MOST_EXACT:
            density[some] = gaussian.dense(centred, fit.covariance(s)).log_density
            continue
        mean = np.hstack([fit.mean_shared, fit.specific[:, s].mean(0)])
        spread = fit.squares().sum(1) + fit.squares(s).sum(1) - (mean**2).sum(1)
        density[some] = gaussian.low_rank(centred, mean, fit.mean_noise[s] + spread.clip(0)).log_density
    return pd.Series(density, rows.data.rows, name="log_density")


def expected_rows(
    fit: Fit, s: int, design: Float[np.ndarray, "row covariate"], draw: int
) -> Float[np.ndarray, "row variable"]:
    """The means of rows of study s in one draw."""
    effects = fit.draws("covariate_effects")
    return fit.study_means(s, draw) + design @ (fit.constant("effects") if effects is None else effects[draw])


def given_draw(
    fit: Fit, rows: Rows, s: int, some: np.ndarray, draw: int, inverse: np.ndarray | None
) -> gaussian.Conditional:
    """Condition some rows of study s on their observed values, in one draw."""
    expected = expected_rows(fit, s, rows.design[some], draw)
    centred = rows.values[some] - expected
    block = fit.joined(s, draw)
    noise = fit.noise[draw, s].astype(float)
    if inverse is None:
        result = gaussian.low_rank(centred, block, noise)
    else:
        root = np.hstack([inverse @ block, inverse * np.sqrt(noise)])
        result = gaussian.dense(centred, root @ root.T)
    return result._replace(mean=result.mean + expected)


def _mixture_quantile(means: np.ndarray, deviations: np.ndarray, probability: float) -> Float[np.ndarray, " gap"]:
    low, high = (means - 8 * deviations).min(0), (means + 8 * deviations).max(0)
    for _ in range(24):
        middle = (low + high) / 2
        below = ndtr((middle - means) / deviations).mean(0) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


@overload
def impute(idata: InferenceData, data: Any, *, level: None = None) -> pd.DataFrame: ...
@overload
def impute(idata: InferenceData, data: Any, *, level: float) -> Imputed: ...
def impute(idata: InferenceData, data: Any, *, level: float | None = None) -> pd.DataFrame | Imputed:
    """Fill missing values with their posterior predictive means, in the data's own units and row order.

    Args:
        idata: A fit.
        data: The training data, or new rows as for `scores`.
        level: If given, return `(values, lower, upper)` with predictive intervals of this probability.
    """
    fit = Fit(idata)
    rows, probabilities = match_rows(fit, data), [] if level is None else tails(level)
    tables = [rows.values.copy() for _ in range(1 + len(probabilities))]
    for s, members, _ in rows.by_study(fit):
        incomplete = members[np.isnan(rows.values[members]).any(1)]
        for some in (
            np.array_split(incomplete, 1 + np.isnan(rows.values[incomplete]).sum() // 100_000)
            if len(incomplete)
            else []
        ):
            gaps = np.isnan(rows.values[some])
            conditionals = (given_draw(fit, rows, s, some, *draw) for draw in fit.mixed_draws(s, IMPUTATION_DRAWS))
            means, variances = np.array([(one.mean[gaps], one.variance[gaps]) for one in conditionals]).swapaxes(0, 1)
            estimates = [means.mean(0)] + [_mixture_quantile(means, np.sqrt(variances), p) for p in probabilities]
            for table, estimate in zip(tables, estimates, strict=True):
                table[some[gaps.nonzero()[0]], gaps.nonzero()[1]] = estimate
    own = pd.DataFrame(rows.data.values, columns=list(rows.data.variables))
    order = [*own.columns, *fit.variables.difference(own.columns, sort=False)]
    unused = own.drop(columns=fit.variables, errors="ignore")
    if len(left := unused.columns[unused.isna().any()]):
        warn(f"{plural('Variable', left, 'is')} not in the fit, so the gaps there are not filled.", DataWarning)
    observed = own.reindex(columns=order)
    frames = [
        observed.where(observed.notna(), pd.DataFrame(table, columns=fit.variables)).set_axis(rows.data.rows)
        for table in tables
    ]
    return frames[0] if level is None else Imputed(*frames)


def to_anndata(
    idata: InferenceData, adata: Any, study: str | None = None, *, key: str = "bifax", layer: str | None = None
) -> None:
    """Write the scores to `adata.obsm["X_<key>"]`, and the shared loadings to `adata.varm["<key>_loadings"]`.

    Every kept factor's name and studies go to `adata.uns[key]`. A variable that is not in the fit gets
    loadings of 0. `study` names the study of all rows, for an object with no study column.
    """
    fit = Fit(idata)
    if not hasattr(adata, "var_names"):
        raise InputError(f"Expected an AnnData object, not {type(adata).__name__}.")
    source, column = (adata, fit.settings["study_column"]) if study is None else ({study: adata}, None)
    variables = [name for name in adata.var_names if name in fit.variables]
    data = Studies.from_anndata(
        source, column, list(fit.settings["encoding"]), layer=layer, variables=variables, join="outer"
    )
    table = sharing(idata)
    adata.obsm[f"X_{key}"] = scores(idata, data).to_numpy()
    adata.varm[f"{key}_loadings"] = loadings(idata).reindex(adata.var_names, fill_value=0.0).to_numpy()
    adata.uns[key] = {"factors": list(table.columns), "studies": fit.studies, "sharing": table.to_numpy()}
