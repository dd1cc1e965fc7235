"""`impute`: the missing records of rows."""

from functools import partial
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from bifax.data.building.frames import restore_labels
from bifax.errors import DataWarning, plural, warn
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.draws import draws_of
from bifax.postprocess.prediction.rows import Rows, StudyRows, match_rows
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import tails

#: The draws that are mixed. Conditioning on records takes a search for each, so those get fewer.
DRAWS = 200
RECORD_DRAWS = 25
#: The random records that are simulated for one gap in each of those draws.
RECORDS_PER_DRAW = 40


class Imputed(NamedTuple):
    """Imputed values and the ends of their intervals. An observed value is its own interval."""

    values: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame


def _mixture_quantile(means: np.ndarray, deviations: np.ndarray, probability: float) -> Float[np.ndarray, " gap"]:
    low = (means - 8 * deviations).min(0)
    high = (means + 8 * deviations).max(0)
    for _ in range(24):
        middle = (low + high) / 2
        below = ndtr((middle - means) / deviations).mean(0) < probability
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return (low + high) / 2


def _estimates(fit: Fit, rows: Rows, part: StudyRows, probabilities: list[float]) -> np.ndarray:
    """For each gap of these rows, its imputed value and then its quantiles."""
    s = part.study or 0
    some = part.rows
    row, column = np.isnan(rows.values[some]).nonzero()
    rng = np.random.default_rng(0)
    draws = draws_of(fit, rows, part, RECORD_DRAWS if fit.margins else DRAWS)
    conditionals = (draw.given(draw.expected(), rng) for draw in draws)
    means, variances = np.array([(one.mean[row, column], one.variance[row, column]) for one in conditionals]).swapaxes(
        0, 1
    )
    deviations = np.sqrt(variances)
    estimates = np.array([means.mean(0), *(_mixture_quantile(means, deviations, p) for p in probabilities)])
    for p in np.unique(column) if fit.margins else ():
        margin = (fit.margins or [])[p]
        at = column == p
        records = partial(
            margin.likelihood.records, [margin], study=s, exposure=rows.exposure[some][row[at], None], rng=rng
        )
        if margin.likelihood.is_random:
            latent = rng.normal(means[:, at], deviations[:, at], (RECORDS_PER_DRAW, len(means), at.sum()))
            simulated = records(latent[..., None])[..., 0]
            estimates[:, at] = np.quantile(simulated, [0.5, *probabilities], (0, 1), method="inverted_cdf")
        else:  # an increasing function keeps quantiles, and the mean is near the median
            estimates[:, at] = records(estimates[:, at, None])[..., 0]
    constants = fit.fixed_values[s, column]
    return np.where(np.isnan(constants), estimates, constants)


@overload
def impute(idata: InferenceData, data: Any, *, level: None = None) -> pd.DataFrame: ...
@overload
def impute(idata: InferenceData, data: Any, *, level: float) -> Imputed: ...
def impute(idata: InferenceData, data: Any, *, level: float | None = None) -> pd.DataFrame | Imputed:
    """Fill missing values with their posterior predictive means, in the data's own units and row order.

    A censored, ordinal, ranked or counted variable gets its predictive median, which is a valid value. A variable
    that had one value throughout a study, such as a gene that was never detected there, gets that value.

    Args:
        idata: A fit.
        data: The training data, or new rows as for `scores`.
        level: If given, return `(values, lower, upper)` with predictive intervals of this probability.

    Example:
        >>> rows = data.to_frame().head(3).assign(v1=np.nan)
        >>> bool(bifax.impute(idata, rows)["v1"].notna().all())
        True
    """
    fit = view_of(idata, needs="density")
    rows = match_rows(fit, data)
    probabilities = [] if level is None else tails(level)
    tables = [rows.values.copy() for _ in range(1 + len(probabilities))]
    for part in rows.by_study(fit):
        missing = np.isnan(rows.values[part.rows])
        incomplete = np.flatnonzero(missing.any(1))
        if not len(incomplete):
            continue
        for positions in np.array_split(incomplete, 1 + missing.sum() // 100_000):
            some = part.rows[positions]
            gaps = missing[positions]
            estimates = _estimates(fit, rows, part.take(positions), probabilities)
            for table, estimate in zip(tables, estimates, strict=True):
                table[some[gaps.nonzero()[0]], gaps.nonzero()[1]] = estimate
    own = pd.DataFrame(rows.data.values, columns=list(rows.data.variables))
    order = [*own.columns, *fit.variables.difference(own.columns, sort=False)]
    unused = own.drop(columns=fit.variables, errors="ignore")
    left = unused.columns[unused.isna().any()]
    if len(left):
        warn(f"{plural('Variable', left, 'is')} not in the fit, so the gaps there are not filled.", DataWarning)
    observed = own.reindex(columns=order)
    for name in fit.variables.intersection(list(rows.data.categories)):  # in the fit's positions
        observed[name] = rows.values[:, fit.variables.get_loc(name)]
    frames = [
        observed.where(observed.notna(), pd.DataFrame(table, columns=fit.variables)).set_axis(rows.data.rows)
        for table in tables
    ]
    frames = [restore_labels(frame, fit.settings.categories) for frame in frames]
    return frames[0] if level is None else Imputed(*frames)
