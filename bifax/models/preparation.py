"""The pass over the data under any likelihood: from `Studies` to what a model sees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.clusters import cluster_codes, design_effects
from bifax.data.covariates import encode
from bifax.data.examination import Examined, examine, examine_once, examine_screened
from bifax.data.findings import as_message
from bifax.data.limits import limited_variables
from bifax.data.preparation.margins import Margin, group_margins, row_limits_of
from bifax.data.preparation.prepared import Prepared, ProgramStudies, residuals
from bifax.data.preparation.records import MEAN_SCALE, Records, effective_weights
from bifax.data.preparation.screening import Screened, screen
from bifax.data.studies import Studies
from bifax.errors import BifaxWarning, DataWarning, plural, warn
from bifax.likelihoods.base import Likelihood
from bifax.likelihoods.choice import LikelihoodChoice, by_variable
from bifax.likelihoods.gaussian import Gaussian

#: Rough latent values are blurred by this share of their spread, so that ties cannot make two variables the same.
BLUR = 0.01


def _rough_latent_rows(
    rows: Studies,
    margins: Sequence[Margin],
    exposure: Float[np.ndarray, " row"],
    gains: Float[np.ndarray, "study variable"],
) -> Float[np.ndarray, "row variable"]:
    """Rough latent values in the common units."""
    columns = [
        margin.likelihood.rough_latent(margin, rows.values[:, p], rows.labels, exposure, gains[:, p])
        for p, margin in enumerate(margins)
    ]
    values = np.stack(columns, 1)
    is_latent = np.array([margin.likelihood.is_latent for margin in margins])
    return values + BLUR * is_latent * np.nanstd(values, 0) * np.random.default_rng(0).standard_normal(values.shape)


def _row_weights(examined: Examined) -> Float[np.ndarray, " row"]:
    """The survey weights over the clusters' design effect, which widens the posterior as far as they call for."""
    rows = examined.screened.data
    survey = effective_weights(rows)
    if rows.cluster is None:
        return survey
    centred = residuals(rows, examined.standard)
    spreads = pd.DataFrame(centred).groupby(rows.labels).transform("std").to_numpy()
    clusters = cluster_codes(rows.cluster, rows.labels)
    effects = design_effects(centred / (spreads + 1e-12), rows.labels, clusters, survey)
    most = np.bincount(rows.labels, survey) / 2  # a study keeps the two rows that a covariance needs
    return survey / np.minimum(effects, most)[rows.labels]


def lower_priors(data: Prepared, lowering: Float[np.ndarray, "study variable"]) -> Prepared:
    """The prepared records, with the priors of their latent means centred so much lower."""
    assert data.records is not None
    records = replace(data.records, centres=data.records.centres - lowering / data.scales)
    return replace(data, means=data.means - lowering, records=records)


def _examine_records(
    screened: Screened,
    margins: tuple[Margin, ...],
    df: float | Literal["learned"] | None,
    scale: bool,
    regress: bool,
    gains: Float[np.ndarray, "study variable"] | None = None,
) -> Examined:
    """The pass for rows that are fitted one by one. Rough latent values give their scales, means and starts."""
    rows = screened.data
    exposure = np.ones(len(rows.labels)) if rows.exposure is None else rows.exposure
    units = np.ones(screened.measured.shape) if gains is None else gains
    rough = _rough_latent_rows(rows, margins, exposure, units)
    examined = examine_screened(screened._replace(data=replace(rows, values=rough)), scale, regress)
    prepared = examined.prepared

    means = prepared.means + prepared.design_means @ prepared.effects
    origin = np.average(means, 0, prepared.sizes)
    centres = (means - origin) / prepared.scales
    start = (rough - origin) / prepared.scales
    records = Records(
        margins=margins,
        df=df,
        values=rows.values,
        labels=rows.labels,
        weights=_row_weights(examined),
        exposure=exposure,
        design=(encode(rows.covariates, rows.encoding) - prepared.design_means[rows.labels]) / prepared.design_scales,
        origin=origin,
        scales=prepared.scales,
        centres=centres,
        spread=MEAN_SCALE * np.nanstd(start, 0),
        start=np.where(np.isnan(start), centres[rows.labels], start),
        gains=units,
        row_limits=row_limits_of(rows, rows.variables, margins),
    )
    low, high = records.intervals()
    records = replace(records, start=np.where(low == high, low, records.start))

    lowering = np.zeros(prepared.shape)
    for group in records.groups:
        lowering[:, group.columns] = group.likelihood.prior_lowering(records, group)
    return replace(examined, prepared=lower_priors(replace(prepared, records=records, gains=gains), lowering))


def _examine(data: Studies, likelihood: LikelihoodChoice, scale: bool, regress: bool) -> Examined:
    chosen = by_variable(likelihood, data)
    latent = {name for name, one in chosen.items() if one.is_latent}
    df = likelihood.row_df if isinstance(likelihood, Likelihood) else None
    if not latent and df is None and data.weights is None and data.cluster is None:
        return examine(data, scale, regress)

    data.require_rows("A likelihood other than the Gaussian")
    screened = screen(data, tied=latent)
    rows = screened.data
    weights = effective_weights(rows)
    margins = tuple(chosen[name].margin(rows, p, weights) for p, name in enumerate(rows.variables))
    for group in group_margins(margins):
        group.likelihood.warn_of_records(rows, group)
    return _examine_records(screened, margins, df, scale, regress)


def examine_under(data: Studies, likelihood: LikelihoodChoice, scale: bool = True, regress: bool = True) -> Examined:
    """The pass for a model with this likelihood. The options are those of `prepare`."""
    examined = examine_once(data, (likelihood, scale, regress), lambda: _examine(data, likelihood, scale, regress))
    exposure_is_used = any(margin.likelihood.uses_exposure for margin in examined.prepared.margins.values())
    if data.exposure is not None and not exposure_is_used:
        warn("The exposure has no effect, because no variable has the likelihood Counts.", BifaxWarning)
    margins = examined.prepared.margins
    fitted = [name for name in limited_variables(data.limits) if name in examined.prepared.variables]
    idle = [name for name in fitted if name not in margins or not margins[name].limits.size]
    if idle:
        warn(f"The limits of {plural('variable', idle)} have no effect without the likelihood Censored.", BifaxWarning)
    return examined


def change_units(examined: Examined, gains: Float[np.ndarray, "study variable"], regress: bool) -> Examined:
    """The studies as a model sees them once each is divided by its gains."""
    screened = examined.screened
    records = examined.prepared.records
    if records is not None:
        recorded = screened._replace(data=examined.recorded)
        return _examine_records(recorded, records.margins, records.df, True, regress, gains)

    rows = screened.data
    summaries = []
    for summary, own in zip(rows.summaries, gains, strict=False):
        units = np.r_[np.ones(len(summary.mean) - len(own)), own]  # the covariates come first
        summaries.append(summary._replace(mean=summary.mean / units, root=summary.root / units))
    values = gains.astype(rows.values.dtype)[rows.labels]
    np.divide(rows.values, values, out=values)
    divided = replace(rows, values=values, summaries=tuple(summaries))
    examined = examine_screened(screened._replace(data=divided), True, regress)
    return replace(examined, prepared=replace(examined.prepared, gains=gains))


def prepare_for_program(
    data: Studies | Prepared, likelihood: LikelihoodChoice | None = None, regress: bool = True
) -> Prepared:
    """What a program sees. One that is run without `fit` has not yet warned of what is set aside."""
    if isinstance(data, Prepared):
        return data
    if isinstance(data, ProgramStudies) and data.prepared is not None:
        return data.prepared
    examined = examine_under(data, likelihood or Gaussian(), regress=regress)
    if examined.screened.findings:
        warn(as_message(examined.screened.findings), DataWarning)
    return examined.with_rows
