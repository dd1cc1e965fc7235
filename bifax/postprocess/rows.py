"""Match new rows to a fit: by variable name, and with the training means and covariate effects."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bifax.data.columns import as_names
from bifax.data.covariates import encode
from bifax.data.margins import Margin, check_counts
from bifax.data.reading.files import read
from bifax.data.studies import Studies
from bifax.errors import DataWarning, InputError, listing, plural, warn
from bifax.postprocess.fit_arrays import Fit


class Rows(NamedTuple):
    """Rows in the fit's order of variables. `design` holds their covariates."""

    data: Studies
    values: Float[np.ndarray, "row variable"]
    design: Float[np.ndarray, "row covariate"]

    @property
    def exposure(self) -> Float[np.ndarray, " row"]:
        """That of each row, which is 1 if none was given."""
        return np.ones(len(self.values)) if self.data.exposure is None else self.data.exposure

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
            average = np.average(fit.constant("means"), 0, fit.constant("sizes"))
            few = len(rows) < 2 or fit.margins is not None  # the mean of records is not that of their latent values
            centre = "the average of the training means" if few else "its own mean"
            warn(
                f"The fit has not seen study {name!r}, so it gets only the shared factors, and is centred on {centre}.",
                DataWarning,
            )
            own = np.ma.masked_invalid(self.values[rows] - explained).mean(0)
            yield (None, rows, explained + (average if few else np.where(np.ma.getmaskarray(own), average, own.data)))


def _as_studies(fit: Fit, new: Any) -> Studies:
    study, covariates = fit.settings["study_column"], list(fit.settings["encoding"])
    exposure = fit.settings.get("role_columns", {}).get("exposure") if fit.margins else None
    if isinstance(new, Studies):
        return new
    if isinstance(new, str | os.PathLike):
        return read(new, study, covariates, join="outer", exposure=exposure)
    if isinstance(new, pd.DataFrame):
        known = set(as_names(fit.variables))
        shared = [name for name in as_names(new.columns) if name in known]
        if not shared:
            raise InputError(f"These rows have none of the fit's variables, such as {listing(fit.variables, 3)}.")
        return Studies.from_frame(new, study, covariates, variables=shared, join="outer", exposure=exposure)
    if hasattr(new, "var_names"):
        return Studies.from_anndata(new, study, covariates, join="outer", exposure=exposure)
    if isinstance(new, Mapping):
        named = all(isinstance(table, pd.DataFrame) for table in new.values())
        return Studies.from_arrays(new, variables=None if named else list(fit.variables), join="outer")
    raise InputError(
        f"New rows must be Studies, a DataFrame, a dict of tables, an AnnData or a path, not {type(new).__name__}."
    )


def _match_categories(fit: Fit, data: Studies, values: Float[np.ndarray, "row variable"]) -> None:
    """Give each label the position that it had in the fit."""
    for name, known in fit.settings.get("categories", {}).items():
        if name in data.categories and name in fit.variables:
            column, labels = values[:, fit.variables.get_loc(name)], np.array(data.categories[name])
            seen = ~np.isnan(column)
            given = labels[column[seen].astype(int)]
            if (positions := pd.Index(known).get_indexer(given)).min(initial=0) < 0:
                raise InputError(
                    f"Variable {name!r} holds {listing(np.unique(given[positions < 0]))}, "
                    f"but the fit knows only {listing(known)}."
                )
            column[seen] = positions


def _check_records(fit: Fit, data: Studies, margins: list[Margin]) -> None:
    counts = [p for p, margin in enumerate(margins) if margin.kind == "counts"]
    if counts and ("exposure" in fit.settings["role_columns"]) != (data.exposure is not None):
        raise InputError("These rows must have an exposure exactly if those of the fit had one.")
    for p in counts:
        check_counts(data, p)
    answers = [
        (name, values, margin) for name, values, margin in zip(data.variables, data.values.T, margins, strict=True)
    ]
    if new := [
        name for name, y, one in answers if one.kind == "ordinal" and not np.isin(y[~np.isnan(y)], one.levels).all()
    ]:
        warn(
            f"{plural('Variable', new, 'has')} an answer that the fit has not seen. It counts as the nearest one.",
            DataWarning,
        )


def _spelled(names: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """The names as the fit has them. One of format 1 may have stray spaces, or another Unicode form."""
    spellings = dict(zip(as_names(known), known, strict=True))
    return tuple(spellings.get(name, name) for name in names)


def match_rows(fit: Fit, new: Any) -> Rows:
    """Line new rows up with the fit. A variable that they lack counts as missing.

    So does the one value that a variable had throughout a study, since the fit took it to be unmeasured there.
    """
    data = _as_studies(fit, new)
    data = replace(data, names=_spelled(data.names, fit.studies), variables=_spelled(data.variables, fit.variables))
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
    _match_categories(fit, data, values)
    if fit.margins:
        _check_records(fit, replace(data, variables=tuple(fit.variables), values=values.copy()), fit.margins)
    return Rows(data, values, encode(data.covariates, fit.settings["encoding"]))
