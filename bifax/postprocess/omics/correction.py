"""`correct`: the rows without what is particular to their study."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from bifax.data.building.columns import as_names
from bifax.data.building.frames import Names
from bifax.data.covariates import design_names
from bifax.errors import BifaxWarning, InputError, listing, plural, warn
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.omics.study_levels import study_levels
from bifax.postprocess.prediction.rows import Rows, StudyRows, match_rows
from bifax.postprocess.prediction.scores import centred_latent, score_study
from bifax.postprocess.structures.views import view_of

#: The study is confounded with whatever it explains more than this share of, which is Cohen's large effect.
CONFOUNDED = 0.25


def _kept_terms(fit: Fit, keep: Names) -> Bool[np.ndarray, " covariate"]:
    encoding = fit.settings.encoding
    kept = list(encoding) if keep is None else as_names(keep)
    unknown = [name for name in kept if name not in encoding]
    if unknown:
        raise InputError(
            f"keep names {listing(unknown)}, but the fit's covariates are [{listing(encoding)}]. Give what is to be "
            "kept as covariates= when you read the data, and fit again."
        )
    return np.isin(design_names(encoding), design_names({name: encoding[name] for name in kept}))


def _share_between_studies(terms: Float[np.ndarray, "row term"], labels: np.ndarray) -> float:
    """The largest share of any contrast's variance that lies between the studies."""
    centred = terms - terms.mean(0)
    between = pd.DataFrame(centred).groupby(labels).transform("mean").to_numpy()
    return float(np.linalg.eigvals(np.linalg.pinv(centred.T @ centred) @ between.T @ between).real.max(initial=0))


def _warn_of_confounding(fit: Fit, rows: Rows, kept: Bool[np.ndarray, " covariate"]) -> None:
    terms = design_names(fit.settings.encoding)
    for name, levels in fit.settings.encoding.items():
        own = np.isin(terms, design_names({name: levels})) & kept
        share = _share_between_studies(rows.design[:, own], rows.data.labels) if own.any() else 0
        if share > CONFOUNDED:
            warn(
                f"The study is confounded with {name!r}: it explains {share:.0%} of that covariate. The effect that is "
                "kept rests on the studies within which it varies, and a test of the corrected rows overstates it.",
                BifaxWarning,
            )
    if not fit.names():
        return
    means = study_levels(fit)[:, : len(fit.names())]
    weights = fit.constant("sizes")
    between = np.average((means - np.average(means, 0, weights)) ** 2, 0, weights)
    confounded = np.array(fit.names())[between / (between + 1) > CONFOUNDED]
    if len(confounded):
        warn(
            f"The study is confounded with {plural('factor', confounded)}, whose means differ much between studies. "
            "Those differences were removed too. If they are biology, give their cause as a covariate, and fit again.",
            BifaxWarning,
        )


def _left_over(fit: Fit) -> Float[np.ndarray, "study variable"]:
    """Each study's variance outside its kept factors."""
    variances = fit.mean_noise.copy()
    for s in range(len(fit.studies)):
        shared, other = fit.study_squares(s)
        variances[s] += shared[:, ~fit.kept_columns(None)].sum(1) + other[:, ~fit.kept(s)].sum(1)
    return variances


def _common_part(
    fit: Fit, rows: Rows, part: StudyRows, noise_scales: Float[np.ndarray, "study variable"]
) -> Float[np.ndarray, "some variable"]:
    """The shared factors of some rows, and their residuals at the size of the average study's."""
    s = part.study
    centred = centred_latent(fit, rows, part)
    _, scores, loadings = score_study(fit, s, centred)
    residuals = fit.to_factor_space(s, centred) - scores @ loadings.T
    if s is not None:
        residuals *= noise_scales[s]
        is_constant = ~np.isnan(fit.fixed_values[s])  # it was recorded, and shows nothing beyond the factors
        residuals[:, is_constant] = np.nan_to_num(residuals[:, is_constant])
    return residuals + scores[:, : len(fit.names())] @ fit.mean_loadings().T


def correct_rows(fit: Fit, rows: Rows, keep: Names = None) -> Float[np.ndarray, "row variable"]:
    """The values of `correct`."""
    kept = _kept_terms(fit, keep)
    _warn_of_confounding(fit, rows, kept)
    weights = fit.constant("sizes")[:, None] * fit.constant("measured")
    left_over = _left_over(fit)
    noise_scales = np.sqrt(np.average(left_over, 0, weights) / (left_over + TINY))
    level = np.average(fit.constant("means") * fit.gains, 0, weights)
    design = np.where(kept, rows.design, rows.design.mean(0))

    corrected = np.empty(rows.values.shape)
    for part in rows.by_study(fit, unseen=True):
        expected = level + design[part.rows] @ fit.constant("effects")
        corrected[part.rows] = expected + _common_part(fit, rows, part, noise_scales)
    corrected[rows.empty] = np.nan
    return corrected


def correct(idata: InferenceData, data: Any, keep: Names = None) -> pd.DataFrame:
    """The rows without their study's means, scale and own factors, row x variable.

    Each row keeps its part on the shared factors, and its residuals, which are scaled to those of the average study.
    The values are on the scale of the loadings, so normalised counts are logarithms, and other likelihoods give latent
    values. A missing value stays missing. It warns if the study explains over a quarter of anything that is kept.

    Args:
        idata: A fit.
        data: Rows, in any form that `scores` takes.
        keep: The covariates of the fit whose effects stay in the rows. By default all do. The others are removed.

    Example:
        >>> bifax.correct(idata, data).shape
        (400, 40)
    """
    fit = view_of(idata, needs="density")
    rows = match_rows(fit, data)
    return pd.DataFrame(correct_rows(fit, rows, keep), rows.data.rows, fit.variables, copy=False)
