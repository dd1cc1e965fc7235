"""Draw a covariate's missing values from what the rest of their rows say, so that no row is lost.

Its mean in their place would leave the covariate's effect in those rows, where it would pass for a factor. A draw from
its regression on the study, the other covariates and the variables leaves the residuals with their true covariance.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bifax.data.covariates import encode
from bifax.data.findings import Finding
from bifax.data.studies import Studies
from bifax.errors import InputError
from bifax.numerics.arrays import TINY
from bifax.numerics.principal_axes import principal_axes

#: The variables enter the regression by their leading axes, with this many complete rows for each.
ROWS_PER_AXIS = 10
MOST_AXES = 50
MISSING_COVARIATE = "Missing values of a covariate"


def _standardised(values: Float[np.ndarray, "row column"], labels: np.ndarray) -> Float[np.ndarray, "row column"]:
    """Centred in each study and scaled, with zero for a gap."""
    frame = pd.DataFrame(values)
    centred = frame - frame.groupby(labels).transform("mean")
    return np.nan_to_num(centred.to_numpy()) / (np.nan_to_num(centred.std().to_numpy()) + TINY)


def _regress(
    targets: Float[np.ndarray, "row target"],
    known: Bool[np.ndarray, " row"],
    predictors: Float[np.ndarray, "row predictor"],
    labels: np.ndarray,
) -> tuple[Float[np.ndarray, "row target"], Float[np.ndarray, " target"]]:
    """The predictions and the residual deviations. A study that has no value gets the others' average as its level."""

    def study_means(values: np.ndarray) -> np.ndarray:
        means = pd.DataFrame(values[known]).groupby(labels[known]).mean()
        return means.reindex(labels).fillna(pd.Series(values[known].mean(0))).to_numpy()

    levels = study_means(targets)
    centred = predictors - study_means(predictors)
    slopes = np.linalg.lstsq(centred[known], (targets - levels)[known])[0]
    predictions = levels + centred @ slopes
    dof = max(known.sum() - len(slopes) - len(np.unique(labels[known])), 1)
    return predictions, np.sqrt(((targets - predictions)[known] ** 2).sum(0) / dof)


def _draw_column(data: Studies, covariates: pd.DataFrame, name: str) -> pd.Series:
    rng = np.random.default_rng(list(name.encode()))  # a plain seed would repeat the normals of simulated data
    column = covariates[name]
    known = column.notna().to_numpy()
    if known.sum() < ROWS_PER_AXIS or known.mean() < 0.5:
        raise InputError(
            f"Covariate {name!r} has a value in only {known.sum():,} of {len(known):,} rows, which are too few to "
            "learn the others from. Leave it out, or fill its gaps."
        )
    values = _standardised(data.values, data.labels)
    axes = principal_axes(values, min(known.sum() // ROWS_PER_AXIS, MOST_AXES))[1]
    others = encode(covariates, {other: levels for other, levels in data.encoding.items() if other != name})
    predictors = np.hstack([values @ axes.T, _standardised(others, data.labels)])

    levels = data.encoding[name]
    if levels is None:
        numbers = column.to_numpy(float, na_value=np.nan)
        predictions, deviation = _regress(numbers[:, None], known, predictors, data.labels)
        drawn = predictions[:, 0] + deviation * rng.standard_normal(len(known))
        return pd.Series(np.where(known, numbers, drawn), column.index)
    text = column.astype(str).to_numpy(object)
    chances = _regress(1.0 * (text[:, None] == np.array(levels, object)), known, predictors, data.labels)[0].clip(TINY)
    chosen = (rng.exponential(size=chances.shape) / chances).argmin(1)
    return pd.Series(pd.Categorical(np.where(known, text, np.array(levels, object)[chosen]), levels), column.index)


def draw_missing_covariates(data: Studies) -> tuple[Studies, list[Finding]]:
    """The studies with complete covariates, and a finding for each that was not. The draws depend on the data alone."""
    gaps = data.covariates.isna().sum()
    if not gaps.any():
        return data, []
    covariates = data.covariates.copy()
    advice = (
        "Each gap gets one draw from what the rest of its row predicts, so no row is lost. That assumes that the "
        "values are missing at random, and makes the intervals of that covariate's effects somewhat too narrow."
    )
    findings = []
    for name in gaps.index[gaps > 0]:
        covariates[name] = _draw_column(data, covariates, name).array
        findings.append(Finding(MISSING_COVARIATE, f"{name!r} lacks {gaps[name]:,} of {len(covariates):,}", advice))
    return replace(data, covariates=covariates), findings
