"""`regress`: the effects of the factors on an outcome, by regression calibration (Carroll and others, 2006).

A score is only an estimate, and a regression on unbiased or on drawn scores is pulled towards zero. One on their
posterior means is not, if those are given all that the regression adjusts for.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, special

from bifax._imports import require
from bifax.errors import BifaxWarning, InputError, listing, warn
from bifax.postprocess.container import InferenceData
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.outcomes import Kind, Outcome, outcome_of
from bifax.postprocess.rows import match_rows
from bifax.postprocess.score_draws import Measurement, measurements
from bifax.postprocess.summaries import tails

#: The regression is repeated under this many draws of the loadings.
DRAWS = 25
#: The logistic curve is close to a normal one with this variance.
LOGISTIC_VARIANCE = 1.7**2
#: An estimate of a variance that is left over is not allowed under this share.
LEAST_SHARE = 0.05
SCALES = {"continuous": "change in the outcome", "binary": "log odds ratio", "survival": "log hazard ratio"}
Studies = list[tuple[Int[np.ndarray, " some"], Measurement]]


def _whitened(design: Float[np.ndarray, "row covariate"], labels: Int[np.ndarray, " row"]) -> np.ndarray:
    """Uncorrelated columns of variance 1 that span the covariates, within the studies."""
    centred = design - pd.DataFrame(design).groupby(labels).transform("mean").to_numpy()
    scaled = centred / (np.linalg.norm(design, axis=0) + 1e-300)
    return linalg.orth(scaled, 1e-9) * len(design) ** 0.5 if np.abs(scaled).max(initial=0) > 1e-12 else design[:, :0]


def _calibrated(
    studies: Studies, others: Float[np.ndarray, "row covariate"], width: int
) -> tuple[Float[np.ndarray, "row factor"], Float[np.ndarray, "factor factor"]]:
    """The scores' means given the rows and the `others`, and their average covariance about those.

    The first `width` columns are shared. Their regression on the others comes from generalised least squares.
    """
    size = others.shape[1]
    effects: np.ndarray = np.zeros((size, width))
    if effects.size:
        gram, cross = np.zeros((size, width, size, width)), np.zeros((size, width))
        for some, one in studies:
            (means, spread), x = one.posterior(), others[some]
            reliability = (np.eye(width) - spread[:, :width, :width])[one.kinds].reshape(len(some), -1)
            pairs = (x[:, :, None] * x[:, None]).reshape(len(some), -1)
            gram += (pairs.T @ reliability).reshape(size, size, width, width).swapaxes(1, 2)
            cross += x.T @ means[:, :width]
        effects = np.linalg.solve(gram.reshape(effects.size, -1) + np.eye(effects.size), cross.ravel()).reshape(
            size, width
        )
    explained, axes = np.linalg.eigh(effects.T @ effects)
    left = axes * (1 - explained).clip(LEAST_SHARE) @ axes.T
    scores, doubt = np.zeros((len(others), studies[0][1].shown.shape[1])), 0.0
    for some, one in studies:
        own = len(one.shown) - width
        prior = np.pad(others[some] @ effects, ((0, 0), (0, own))), linalg.block_diag(left, np.eye(own))
        means, spread = one.posterior(*prior)
        scores[some] = means @ one.shown
        doubt += one.shown.T @ np.tensordot(np.bincount(one.kinds, one.stretch), spread, 1) @ one.shown / len(others)
    return scores, np.asarray(doubt)


def _fitted(
    outcome: Outcome,
    columns: Float[np.ndarray, "used column"],
    labels: np.ndarray,
    weights: np.ndarray | None,
    start: Float[np.ndarray, " column"] | None,
) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, " column"]]:
    """The coefficients and their variances. Each study has its own intercept, or its own baseline hazard."""
    sm = require("statsmodels.api", "regress")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if outcome.kind == "survival":
            tied = pd.Index(outcome.values[outcome.events == 1]).has_duplicates  # otherwise the faster one is exact
            model = sm.PHReg(
                outcome.values, columns, outcome.events, strata=labels, ties="efron" if tied else "breslow"
            )
            result = model.fit(start_params=start, tol=1e-3)
        else:
            design = np.hstack([columns, labels[:, None] == np.unique(labels)])
            family = sm.families.Binomial() if outcome.kind == "binary" else sm.families.Gaussian()
            result = sm.GLM(outcome.values, design, family, var_weights=weights).fit(cov_type="HC1")
        found = result.params[: columns.shape[1]], np.diag(result.cov_params())[: columns.shape[1]]
    if not np.isfinite(found).all() or any(
        name in one.category.__name__ for one in caught for name in ("Separation", "Convergence")
    ):
        raise InputError(
            "The regression has no finite estimate. The factors or a covariate may predict the outcome perfectly."
        )
    return found


def regress(
    idata: InferenceData,
    data: Any,
    outcome: Any,
    covariates: Any = None,
    *,
    event: Any = None,
    kind: Kind | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The effect of each kept factor on an outcome, given the other factors, the study and the covariates.

    The effects allow for the error in each row's scores, and the intervals also for the doubt about the loadings. It
    needs the `regress` extra.

    Args:
        idata: A fit.
        data: Rows of the fit's studies, in any form that `scores` takes. Any survey weights are used.
        outcome: A Series that is matched by row name, an array in the order of the rows, a dict of either by study,
            or the name of a column of `data`. For survival it is the time of follow-up.
        covariates: Further columns to adjust for, in the same forms. The fit's own covariates are always included.
        event: For survival: 1 if the time ended in the event, and 0 if it was censored.
        kind: "continuous", "binary" or "survival". By default it follows from the outcome and `event`.
        level: The probability of the intervals.

    Returns:
        The `estimate`, `lower` and `upper` for one standard deviation of each factor. `attrs["scale"]` says whether
        that is a change in the outcome, a log odds ratio or a log hazard ratio, and `attrs["rows"]` how many were used.
    """
    fit, quantile = Fit(idata), special.ndtri(tails(level)[1])
    rows = match_rows(fit, data)
    found = outcome_of(rows.data, data, outcome, event, covariates, kind)
    rows = rows._replace(
        data=rows.data.take(found.used), values=rows.values[found.used], design=rows.design[found.used]
    )
    labels, weights, factors = rows.data.labels, rows.data.weights, pd.Index(fit.factors(), name="factor")
    if weights is not None and found.kind == "survival":
        raise InputError("A survival outcome cannot take survey weights. Give the rows without them.")
    present = {name for study in rows.data.names for name in fit.names() + fit.names(fit.study(study))}
    if not present:
        raise InputError("These rows have no kept factor, so there is no effect to estimate.")
    if absent := factors.difference(list(present)).tolist():
        warn(f"No row with an outcome has {listing(absent)}, so the table leaves such factors out.", BifaxWarning)
    if len(fit.noise) == 1:
        warn("This fit is a point estimate, so the intervals leave out the doubt about its loadings.", BifaxWarning)

    adjusted, chosen = _whitened(np.hstack([rows.design, found.design]), labels), factors.isin(list(present))
    if len(labels) <= adjusted.shape[1] + len(present) + len(rows.data.names):
        raise InputError(f"{len(labels)} rows are too few for {len(present)} factors, the studies and the covariates.")
    known = _whitened(rows.design, labels)  # the fit has taken these out of the rows already
    others = adjusted @ linalg.null_space(known.T @ adjusted / len(labels), 1e-6) if known.size else adjusted
    estimates, variances, start = [], [], None
    for studies in measurements(fit, rows, DRAWS):
        scores, doubt = _calibrated(studies, others, fit.shared.shape[2])
        start, spread = _fitted(found, np.hstack([scores[:, chosen], adjusted]), labels, weights, start)
        effects, spread = start[: chosen.sum()], spread[: chosen.sum()]
        if found.kind == "binary":  # what the scores leave open flattens the logistic curve, by a known amount
            flatter = max(1 - effects @ doubt[np.ix_(chosen, chosen)] @ effects / LOGISTIC_VARIANCE, LEAST_SHARE)
            slopes = (
                flatter**-0.5 + flatter**-1.5 * effects * (doubt[np.ix_(chosen, chosen)] @ effects) / LOGISTIC_VARIANCE
            )
            effects, spread = effects / flatter**0.5, spread * slopes**2
        estimates.append(effects)
        variances.append(spread)
    # Rubin's rules: the variance within the draws, and that between them.
    estimate, error = (
        np.mean(estimates, 0),
        np.sqrt(np.mean(variances, 0) + np.var(estimates, 0) * (1 + 2 / len(estimates))),
    )
    table = pd.DataFrame(
        {"estimate": estimate, "lower": estimate - quantile * error, "upper": estimate + quantile * error},
        factors[chosen],
    )
    table.attrs = {"scale": SCALES[found.kind], "rows": len(labels)}
    return table
