"""`replication`: whether each study really has each factor."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.data.preparation.cells import Cells
from bifax.data.preparation.sample import MOST_ROWS, Sample, sample_from
from bifax.data.preparation.simulated_rows import simulated_rows
from bifax.data.preparation.units import units_beside
from bifax.data.studies import Studies
from bifax.errors import InputError, plural
from bifax.postprocess.evidence.cautions import cautions
from bifax.postprocess.evidence.kept_factors import products_for, variances_of
from bifax.postprocess.evidence.presence import measured_against
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.rows import match_rows
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import all_loadings

COLUMNS = ("strength", "lower", "upper", "status")


def _table(studies: list[str], factors: list[str], cells: list[np.ndarray]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([factors, studies], names=["factor", "study"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in zip(COLUMNS, cells, strict=True)}, index)
    return table.astype({"status": object})


def _with_rows(fit: Fit, new: Any) -> Any:
    """Covariances of plain Gaussian rows get rows that stand in for theirs."""
    if not isinstance(new, Studies) or not new.summaries:
        return new
    if fit.margins or new.encoding or len(new.values):
        new.require_rows("With covariates, missing values or a likelihood other than the Gaussian, replication")
    return simulated_rows(new, [summary.root for summary in new.summaries], MOST_ROWS)


def _sample(fit: Fit, new: Any) -> tuple[tuple[str, ...], Sample]:
    """The new studies, and their rows in the units that the fitted ones had."""
    rows = match_rows(fit, _with_rows(fit, new), design=True)
    filled = np.bincount(rows.data.labels, ~rows.empty)
    if (filled < 2).any():
        few = np.array(rows.data.names)[filled < 2]
        raise InputError(f"{plural('Study', few, 'has')} under two rows with a value, which show no covariance.")
    rows = rows.take(~rows.empty)
    deviations = fit.deviations()
    means = np.zeros(rows.values.shape)
    limits_of = np.zeros(len(rows.values), int)
    for part in rows.by_study(fit, unseen=True, announce=False):
        means[part.rows] = part.expected
        limits_of[part.rows] = part.study or 0
    if fit.margins:
        cells = Cells.of(fit.margins, rows.values, limits_of, rows.exposure, rows.limits)
    else:
        cells = None
    sample = sample_from(rows.data, rows.values, means, deviations, fit.margins, cells)
    scales = deviations
    if "cross_products" in fit.groups:  # the fitted rows' own, which heavy tails make larger than the model's
        scales = np.where(sample.has_units, fit.groups["cross_products"]["scales"].values, deviations)
    ratios = sample.scales / scales
    gains = np.where(sample.has_units, sample.gains * ratios, 1.0)
    return rows.data.names, replace(sample, values=sample.values * ratios, scales=scales, gains=gains)


def _cross_validate(fit: Fit, new: Any) -> pd.DataFrame:
    names, sample = _sample(fit, new)
    if fit.claims is None:
        loadings = all_loadings(fit).to_numpy() * fit.deviations()[:, None]
        unit: Float[np.ndarray, " factor"] = np.ones(loadings.shape[1])
    else:
        loadings = fit.claims["loadings"].values
        unit = fit.claims["unit"].values
    units = units_beside(sample, fit.mean_shared / fit.deviations()[:, None])
    stored = products_for(fit, sample, np.where(units.differ[:, None], sample.gains, 1.0))
    expected = np.tile(np.isin(fit.factors(), fit.names()), (len(names), 1))
    found = measured_against(variances_of(fit, stored, loadings, expected), unit)
    return _table(list(names), fit.factors(), [found.strength, found.lower, found.upper, found.status])


def replication(idata: InferenceData, new: Any = None) -> pd.DataFrame:
    """Whether each study has each kept factor, judged by that study's own rows.

    A factor's strength in a study is its variance there, where 1 is its variance in the studies that have it. It is
    estimated from the covariances between different variables, so noise cannot pass for a factor. Studies in other
    units are standardised first. The interval allows for weights and clusters, and needs no normality.

    Args:
        idata: A fit of any model that has shared factors.
        new: Studies that were not fitted, in any form that `scores` takes, or as covariances. The factors are then
            validated in those, with no new fit.

    Returns:
        A table indexed by `factor` and `study`, with the `strength`, the `lower` and `upper` ends of its 90% interval,
        and the `status`. That is "present" if the interval lies above 0.1. Otherwise it is "absent" if the interval
        lies below 1/3, and "unclear" if not. Where the model has a test, a fitted study lacks a shared factor only if
        that test agrees. `attrs["caution"]` names any difference that a floor could have made, and is otherwise empty.

    Example:
        >>> bifax.replication(idata).loc["shared_1", "status"].tolist()
        ['present', 'present', 'present', 'present']
    """
    fit = view_of(idata, needs="moments")
    if not fit.shares_factors:
        raise InputError("This model has no shared factors, so there is nothing to replicate. Fit BMSFA or GradedFA.")
    if new is not None:
        table = _cross_validate(fit, new)
    elif fit.claims is None:
        raise InputError(
            "This fit was saved by a bifax that did not test its shared factors. Give its rows, as in "
            "bifax.replication(idata, data), or fit it again."
        )
    else:
        table = _table(fit.studies, fit.factors(), [fit.claims[name].values for name in COLUMNS])
    lacking = table.index[table["status"] == "absent"].unique("factor")
    table.attrs["caution"] = cautions(fit, list(lacking))
    return table
