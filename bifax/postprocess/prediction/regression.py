"""`regress`: the effects of the factors on an outcome, by regression calibration (Carroll and others, 2006).

A score is only an estimate, and a regression on unbiased or on drawn scores is pulled towards zero. One on their
posterior means is not, if those are given all that the regression adjusts for.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from bifax.data.clusters import cluster_codes
from bifax.data.preparation.records import effective_weights
from bifax.errors import BifaxWarning, DataWarning, InputError, listing, plural, warn
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.outcome_fits import Design, fit_outcome
from bifax.postprocess.prediction.outcomes import Kind, Outcome, outcome_of
from bifax.postprocess.prediction.rows import Rows, match_rows
from bifax.postprocess.prediction.score_draws import Measurement, measurements
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import tails

#: The regression is repeated under this many draws of the loadings.
DRAWS = 25
#: The logistic curve is close to a normal one with this variance.
LOGISTIC_VARIANCE = 1.7**2
#: An estimate of a variance that is left over is not allowed under this share.
LEAST_SHARE = 0.05
EFFECT_UNITS = {"continuous": "change in the outcome", "binary": "log odds ratio", "survival": "log hazard ratio"}
Measurements = list[tuple[Int[np.ndarray, " some"], Measurement]]


def _whiten(design: Float[np.ndarray, "row covariate"], labels: Int[np.ndarray, " row"]) -> np.ndarray:
    """Uncorrelated columns of variance 1 that span the covariates, within the studies."""
    centred = design - pd.DataFrame(design).groupby(labels).transform("mean").to_numpy()
    scaled = centred / (np.linalg.norm(design, axis=0) + TINY)
    if np.abs(scaled).max(initial=0) > 1e-12:
        return linalg.orth(scaled, 1e-9) * len(design) ** 0.5
    return design[:, :0]


def _calibrate(
    studies: Measurements, others: Float[np.ndarray, "row covariate"], width: int
) -> tuple[Float[np.ndarray, "row factor"], Float[np.ndarray, "factor factor"]]:
    """The scores' means given the rows and the `others`, and their average covariance about those.

    The first `width` columns are shared. Their regression on the others comes from generalised least squares.
    """
    size = others.shape[1]
    effects: np.ndarray = np.zeros((size, width))
    if effects.size:
        gram = np.zeros((size, width, size, width))
        cross = np.zeros((size, width))
        for some, one in studies:
            means, spread = one.posterior()
            x = others[some]
            reliability = (np.eye(width) - spread[:, :width, :width])[one.kinds].reshape(len(some), -1)
            pairs = (x[:, :, None] * x[:, None]).reshape(len(some), -1)
            gram += (pairs.T @ reliability).reshape(size, size, width, width).swapaxes(1, 2)
            cross += x.T @ means[:, :width]
        effects = np.linalg.solve(gram.reshape(effects.size, -1) + np.eye(effects.size), cross.ravel()).reshape(
            size, width
        )
    explained, axes = np.linalg.eigh(effects.T @ effects)
    left = axes * (1 - explained).clip(LEAST_SHARE) @ axes.T
    scores = np.zeros((len(others), studies[0][1].shown.shape[1]))
    doubt = 0.0
    for some, one in studies:
        own = len(one.shown) - width
        prior = np.pad(others[some] @ effects, ((0, 0), (0, own))), linalg.block_diag(left, np.eye(own))
        means, spread = one.posterior(*prior)
        scores[some] = means @ one.shown
        doubt += one.shown.T @ np.tensordot(np.bincount(one.kinds, one.stretch), spread, 1) @ one.shown / len(others)
    return scores, np.asarray(doubt)


def _cases(outcome: Outcome) -> Bool[np.ndarray, " row"] | None:
    """The events, or the rows with the rarer of two values. Those hold nearly all that the outcome can show."""
    if outcome.events is not None:
        return outcome.events == 1
    values, counts = np.unique(outcome.values, return_counts=True)
    if len(values) != 2:
        return None
    return outcome.values == values[counts.argmin()]


def _usable(rows: Rows, outcome: Outcome) -> tuple[Rows, Outcome]:
    """Leave out the rows that say nothing about an effect, and say which."""
    rows = rows.take(outcome.used)
    usable = ~rows.empty
    if rows.empty.any():
        warn(f"{rows.empty.sum():,} of the rows have no value of any variable, and were left out.", DataWarning)
    if rows.data.weights is not None:
        usable &= rows.data.weights > 0
    if outcome.kind != "continuous":
        labels = rows.data.labels
        studies = len(rows.data.names)
        happened = outcome.values if outcome.events is None else outcome.events
        cases, sizes = (np.bincount(labels, usable * values, studies) for values in (happened, 1))
        silent = (sizes > 0) & ((cases == 0) | ((cases == sizes) & (outcome.kind == "binary")))
        if silent.any():
            names = plural("study", np.array(rows.data.names)[silent])
            warn(f"The outcome is the same throughout {names}, so those rows were left out.", DataWarning)
        usable &= ~silent[labels]
    if not usable.any():
        raise InputError("No row is left that has an outcome that varies in its study, a value and a weight.")
    return rows.take(usable), outcome.take(usable)


def _estimable(fit: Fit, rows: Rows, counts: Callable[[np.ndarray], float], covariates: int, noun: str) -> pd.Series:
    """For each factor that can have an effect, how many independent cases or rows its studies have."""
    has = np.tile(np.isin(fit.factors(), fit.names()), (len(rows.data.names), 1))
    for label, name in enumerate(rows.data.names):
        if name in fit.studies:
            has[label] = fit.fitted_in()[fit.study(name)]
    if not has.any():
        raise InputError("These rows have no kept factor, so there is no effect to estimate.")
    found = pd.Series([counts(studies[rows.data.labels]) for studies in has.T], fit.factors())
    total = counts(np.ones(len(rows.values), bool))
    columns = has.any(0).sum() + covariates
    if total <= columns + 1:
        raise InputError(
            f"The outcome has only {total:.3g} independent {noun}, which are too few for the {columns} effects of the "
            f"factors and the covariates. It needs more than {columns + 1}."
        )
    # A factor of a few studies shares their cases with the other factors that only those have.
    nested = np.asarray((has[:, :, None] >= has[:, None]).all(0)) & has.any(0)
    enough = found > 1 + nested.sum(1)
    if not enough.all():
        warn(
            f"The studies with {listing(found.index[~enough])} have too few {noun} with an outcome, so the table "
            "leaves such factors out.",
            BifaxWarning,
        )
    if not enough.any():
        raise InputError(f"No factor's studies have enough {noun} to estimate its effect.")
    return found[enough]


def _undo_flattening(
    effects: Float[np.ndarray, " factor"], doubt: Float[np.ndarray, "factor factor"]
) -> tuple[Float[np.ndarray, " factor"], Float[np.ndarray, " factor"]]:
    """Undo the way in which uncertain scores flatten the logistic curve. Also returns each effect's derivative."""
    flatter = max(1 - effects @ doubt @ effects / LOGISTIC_VARIANCE, LEAST_SHARE)
    slopes = flatter**-0.5 + flatter**-1.5 * effects * (doubt @ effects) / LOGISTIC_VARIANCE
    return effects / flatter**0.5, np.maximum(slopes, flatter**-0.5)


def _effects(fit: Fit, rows: Rows, found: Outcome, probability: float) -> pd.DataFrame:
    """The effects in these rows. `variance` is that of each estimate at given loadings, widened as its interval is."""
    labels = rows.data.labels
    cases = _cases(found)
    design = Design(labels, effective_weights(rows.data), cluster_codes(rows.data.cluster, labels))
    adjusted = _whiten(np.hstack([rows.design, found.design]), labels)
    informative, noun = (np.ones(len(labels), bool), "rows") if cases is None else (cases, "cases")
    counts = _estimable(fit, rows, lambda some: design.worth(some & informative), adjusted.shape[1], noun)
    if len(labels) <= adjusted.shape[1] + len(counts) + len(rows.data.names):
        raise InputError(f"{len(labels)} rows are too few for {len(counts)} factors, the studies and the covariates.")

    known = _whiten(rows.design, labels)  # the fit has taken these out of the rows already
    if known.size:
        others = adjusted @ linalg.null_space(known.T @ adjusted / len(labels), 1e-6)
    else:
        others = adjusted
    chosen = np.isin(fit.factors(), counts.index)
    draws = []
    for studies in measurements(fit, rows, DRAWS):
        scores, doubt = _calibrate(studies, others, fit.shared.shape[2])
        effects, robust, modelled = fit_outcome(found, np.hstack([scores[:, chosen], adjusted]), design, len(counts))
        slopes = np.ones(len(effects))
        if found.kind == "binary":
            effects, slopes = _undo_flattening(effects, doubt[np.ix_(chosen, chosen)])
        draws.append([effects, robust * slopes**2, modelled * slopes**2])

    # Rubin's rules: the variance within the draws, and that between them.
    estimate, robust, modelled = np.mean(draws, 0)
    between = np.var(draws, 0)[0] * (1 + 2 / len(draws))
    dof = counts.to_numpy() - 1
    if cases is None:
        margin = special.stdtrit(dof, probability) * np.sqrt(robust + between)
    else:  # a sandwich is the spread of the cases about their own mean, and a few cases can agree by chance
        margin = special.stdtrit(dof, probability) * np.sqrt(robust * (dof + 1) / dof + between)
        margin = np.maximum(margin, special.ndtri(probability) * np.sqrt(modelled + between))
    sampling = (margin / special.ndtri(probability)) ** 2 - between
    columns = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin, "variance": sampling}
    return pd.DataFrame(columns, pd.Index(counts.index, name="factor"))


def _effects_by_study(fit: Fit, rows: Rows, found: Outcome, probability: float) -> tuple[pd.DataFrame, int]:
    """Each study's effects with Cochran's test of whether they differ, and the number of rows behind them."""
    tables = {}
    used = 0
    for label, study in enumerate(rows.data.names):
        some = rows.data.labels == label
        try:
            tables[study] = _effects(fit, rows.take(some), found.take(some), probability)
            used += int(some.sum())
        except InputError as error:
            warn(f"Study {study!r} is left out of the table. {error}", BifaxWarning)
    if not tables:
        raise InputError("No study has enough rows to estimate its effects by itself. Leave by_study out.")
    table = pd.concat(tables, names=["study"]).swaplevel()
    table = table.iloc[np.argsort(pd.Index(fit.factors()).get_indexer(table.index.get_level_values(0)), kind="stable")]

    # The doubt about the loadings moves all studies' effects together, so it is no part of this test.
    weights = 1 / table["variance"]
    totals = weights.groupby("factor").transform("sum")
    pooled = (weights * table["estimate"]).groupby("factor").transform("sum") / totals
    squares = (weights * (table["estimate"] - pooled) ** 2).groupby("factor")
    dof = squares.transform("size") - 1
    p_values = pd.Series(special.chdtrc(dof.clip(lower=1), squares.transform("sum")), table.index, "Float64")
    return table.assign(heterogeneity_p_value=p_values.where(dof > 0)), used


def regress(
    idata: InferenceData,
    data: Any,
    outcome: Any,
    covariates: Any = None,
    *,
    event: Any = None,
    kind: Kind | None = None,
    level: float = 0.95,
    by_study: bool = False,
) -> pd.DataFrame:
    """The effect of each kept factor on an outcome, given the other factors, the study and the covariates.

    The effects allow for the error in each row's scores, and the intervals also for the doubt about the loadings. An
    outcome with too few cases for its effects is refused. It needs the `regress` extra.

    Args:
        idata: A fit.
        data: Rows, in any form that `scores` takes. Their survey weights and clusters are used. A table has those in
            the columns in which the fit had them.
        outcome: A Series that is matched by row name, an array in the order of the rows, a dict of either by study,
            or the name of a column of `data`. For survival it is the time of follow-up.
        covariates: Further columns to adjust for, in the same forms. The fit's own covariates are always included.
        event: For survival: 1 if the time ended in the event, and 0 if it was censored.
        kind: "continuous", "binary" or "survival". By default it follows from the outcome and `event`.
        level: The probability of the intervals.
        by_study: Give the effects in each study, indexed by factor and study. `heterogeneity_p_value` is then the
            chance that a factor's effects differ so much if they are truly equal, by Cochran's Q.

    Returns:
        The `estimate`, `lower` and `upper` for one standard deviation of each factor. `attrs["scale"]` says whether
        that is a change in the outcome, a log odds ratio or a log hazard ratio, and `attrs["rows"]` how many were used.

    Example:
        >>> outcome = bifax.scores(idata, data)["shared_1"] + np.random.default_rng(0).normal(size=400)
        >>> bifax.regress(idata, data, outcome)["estimate"].idxmax()
        'shared_1'
    """
    fit = view_of(idata, needs="density")
    probability = tails(level)[1]
    rows = match_rows(fit, data, design=True)
    rows, found = _usable(rows, outcome_of(rows.data, data, outcome, event, covariates, kind))
    if by_study:
        table, used = _effects_by_study(fit, rows, found, probability)
    else:
        table = _effects(fit, rows, found, probability)
        used = len(rows.values)
    if fit.is_point_estimate:
        warn("This fit is a point estimate, so the intervals leave out the doubt about its loadings.", BifaxWarning)
    table = table.drop(columns="variance")
    table.attrs = {"scale": EFFECT_UNITS[found.kind], "rows": used}
    return table
