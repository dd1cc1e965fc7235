"""Match new rows to a fit: by variable name, and with the training means and covariate effects."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data.covariates import encode
from bifax.data.files import read
from bifax.data.studies import Studies
from bifax.errors import DataWarning, InputError, listing, plural, warn
from bifax.postprocess.fit_arrays import Fit


class Rows(NamedTuple):
    """Rows in the fit's order of variables. `design` holds their covariates."""

    data: Studies
    values: Float[np.ndarray, "row variable"]
    design: Float[np.ndarray, "row covariate"]

    def by_study(self, fit: Fit, unseen: bool = False) -> Iterator[tuple[Any, Int[np.ndarray, " some"], np.ndarray]]:
        """Yield each study's position in the fit, its rows, and their expected values.

        With `unseen`, a study that the fit lacks has the position None, and is centred on its own mean.
        """
        for label, name in enumerate(self.data.names):
            rows = np.flatnonzero(self.data.labels == label)
            explained = self.design[rows] @ fit.constant("effects")
            if name in fit.studies or not unseen:
                yield fit.study(name), rows, fit.constant("means")[fit.study(name)] + explained
                continue
            average, few = np.average(fit.constant("means"), 0, fit.constant("sizes")), len(rows) < 2
            centre = "the average of the training means" if few else "its own mean"
            warn(
                f"The fit has not seen study {name!r}, so it gets only the shared factors, and is centred on {centre}.",
                DataWarning,
            )
            own = np.ma.masked_invalid(self.values[rows] - explained).mean(0)
            yield (None, rows, explained + (average if few else np.where(np.ma.getmaskarray(own), average, own.data)))


def _as_studies(fit: Fit, new: Any) -> Studies:
    study, covariates = fit.settings["study_column"], list(fit.settings["encoding"])
    if isinstance(new, Studies):
        return new
    if isinstance(new, str | os.PathLike):
        return read(new, study, covariates, join="outer")
    if isinstance(new, pd.DataFrame):
        names = [str(name).strip() for name in new.columns]
        shared = [name for name in names if name in fit.variables]
        if not shared:
            raise InputError(f"These rows have none of the fit's variables, such as {listing(fit.variables, 3)}.")
        return Studies.from_frame(new, study, covariates, variables=shared, join="outer")
    if hasattr(new, "var_names"):
        return Studies.from_anndata(new, study, covariates, join="outer")
    if isinstance(new, Mapping):
        named = all(isinstance(table, pd.DataFrame) for table in new.values())
        return Studies.from_arrays(new, variables=None if named else list(fit.variables), join="outer")
    raise InputError(
        f"New rows must be Studies, a DataFrame, a dict of tables, an AnnData or a path, not {type(new).__name__}."
    )


def match_rows(fit: Fit, new: Any) -> Rows:
    """Line new rows up with the fit. A variable that they lack counts as missing.

    So does the one value that a variable had throughout a study, since the fit took it to be unmeasured there.
    """
    data = _as_studies(fit, new)
    data.require_rows("Scoring or imputing")
    positions = pd.Index(data.variables).get_indexer(fit.variables)
    if (positions < 0).all():
        raise InputError(
            f"These rows have {listing(data.variables, 3)}, and none of the fit's {listing(fit.variables, 3)}."
        )
    if (positions < 0).any():
        warn(
            f"These rows lack {plural('variable', fit.variables[positions < 0])}, which the fit treats as missing.",
            DataWarning,
        )
    aside = fit.settings.get("set_aside", {"variables": [], "constants": {}})  # `fit` has warned of these already
    if extra := [name for name in data.variables if name not in fit.variables and name not in aside["variables"]]:
        warn(f"{plural('Variable', extra, 'is')} not in the fit, and so not used.", DataWarning)
    values = data.values[:, positions]
    values[:, positions < 0] = np.nan
    for label, study in enumerate(data.names):
        for variable, constant in aside["constants"].get(study, {}).items():
            if variable in fit.variables:
                column = values[:, fit.variables.get_loc(variable)]
                column[(data.labels == label) & (column == constant)] = np.nan
    return Rows(data, values, encode(data.covariates, fit.settings["encoding"]))
