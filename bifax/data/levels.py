"""The two levels of clustered rows, as new studies: the changes within clusters, and the clusters' averages."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data import clusters
from bifax.data.covariates import design_names, encode, learn_encoding
from bifax.errors import InputError, plural

if TYPE_CHECKING:
    from bifax.data.studies import Studies


def _units(studies: "Studies", method: str) -> Int[np.ndarray, " row"]:
    if studies.cluster is None:
        raise InputError(f"{method}() needs to know which rows belong together. Build the Studies with cluster=.")
    if studies.limits is not None:
        raise InputError(f"{method}() does not take limits by row, since it mixes the rows.")
    if studies.exposure is not None or studies.depth is not None:
        raise InputError(f"{method}() does not take counts with an exposure. Give the logarithms of their rates.")
    return clusters.unit_codes(pd.factorize(studies.cluster)[0], studies.labels)


def _derived(
    studies: "Studies",
    rows: Int[np.ndarray, " some"],
    values: Float[np.ndarray, "some variable"],
    design: Float[np.ndarray, "some covariate"],
) -> "Studies":
    """These rows with other values, and with the design's columns that still vary in a study as covariates."""
    fields = studies.row_fields(rows)
    covariates = pd.DataFrame(design, fields["rows"], design_names(studies.encoding))
    spreads = covariates.groupby(fields["labels"]).std().max().to_numpy()
    rounding = 1e-10 * np.nanmax(np.abs(encode(studies.covariates, studies.encoding)), 0)
    covariates = covariates.loc[:, spreads > rounding]
    fields |= {"values": values, "covariates": covariates}
    return replace(studies, **fields, encoding=learn_encoding(covariates), categories={}, missing=None)


def within(studies: "Studies") -> "Studies":
    """`Studies.within`."""
    units = _units(studies, "within")
    values = clusters.changes(studies.values, units)
    later = np.setdiff1d(np.arange(len(units)), clusters.first_rows(units))
    unrepeated = [name for s, name in enumerate(studies.names) if s not in studies.labels[later]]
    if unrepeated:
        raise InputError(
            f"{plural('Study', unrepeated, 'has')} no cluster with two rows, so nothing changes within one. "
            "Leave such a study out with take()."
        )
    design = clusters.changes(encode(studies.covariates, studies.encoding), units)
    return _derived(studies, later, values[later], design[later])


def between(studies: "Studies") -> "Studies":
    """`Studies.between`."""
    units = _units(studies, "between")
    first = clusters.first_rows(units)
    design = clusters.averages(encode(studies.covariates, studies.encoding), units)
    data = _derived(studies, first, clusters.averages(studies.values, units), design)
    names = pd.Index(data.cluster, name=studies.role_columns["cluster"])
    data = replace(data, rows=names, covariates=data.covariates.set_axis(names))
    if studies.weights is not None:
        data = replace(data, weights=clusters.averages(studies.weights[:, None], units)[:, 0])
    if names.has_duplicates:  # a cluster in several studies still ties their rows together
        return data
    roles = {role: column for role, column in studies.role_columns.items() if role != "cluster"}
    return replace(data, cluster=None, role_columns=roles)
