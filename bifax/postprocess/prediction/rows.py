"""Match new rows to a fit: by variable name, and with the training means and covariate effects."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bifax.data.building.annotated import descriptions_of, features_of, is_mudata
from bifax.data.building.codes import Missing, Remembered
from bifax.data.building.columns import AbsentColumns, as_names
from bifax.data.covariates import encode
from bifax.data.limits import limited_variables
from bifax.data.preparation.cells import Cells
from bifax.data.preparation.margins import Margin, group_margins, row_limits_of
from bifax.data.preparation.missing_covariates import draw_missing_covariates
from bifax.data.preparation.normalization import remove_depth
from bifax.data.preparation.sample import reliable_gains
from bifax.data.preprocess import take_logarithms
from bifax.data.reading.files import read
from bifax.data.studies import Studies
from bifax.data.views import SEPARATOR, ViewChoice, restrict_views
from bifax.errors import DataWarning, InputError, listing, plural, warn
from bifax.postprocess.fit.view import Fit


class StudyRows(NamedTuple):
    """The rows of one study.

    Attributes:
        study: Its position in the fit, or None if it was not fitted.
        rows: Its positions among the rows.
        expected: Their expected values, or those of their latent values, in the study's own units.
        gains: Those units over the fit's common ones.
    """

    study: int | None
    rows: Int[np.ndarray, " some"]
    expected: Float[np.ndarray, "some variable"]
    gains: Float[np.ndarray, " variable"]

    def take(self, some: np.ndarray) -> "StudyRows":
        """Some of its rows."""
        return self._replace(rows=self.rows[some], expected=self.expected[some])


class Rows(NamedTuple):
    """Rows in the fit's order of variables. `design` holds their covariates, and `limits` any limits of their own."""

    data: Studies
    values: Float[np.ndarray, "row variable"]
    design: Float[np.ndarray, "row covariate"]
    limits: Float[np.ndarray, "2 row variable"] | None = None

    @property
    def exposure(self) -> Float[np.ndarray, " row"]:
        """That of each row, which is 1 if none was given."""
        if self.data.exposure is None:
            return np.ones(len(self.values))
        return self.data.exposure

    @property
    def empty(self) -> Bool[np.ndarray, " row"]:
        """The rows that have no value of any variable of the fit."""
        return np.isnan(self.values).all(1)

    def take(self, some: Bool[np.ndarray, " row"]) -> "Rows":
        """Some of the rows."""
        return Rows(self.data.take(some), self.values[some], self.design[some], self.limits_of(some))

    def limits_of(self, some: np.ndarray) -> Float[np.ndarray, "2 some variable"] | None:
        """The limits of some rows, if they have their own."""
        return None if self.limits is None else self.limits[:, some]

    def cells(
        self, margins: Sequence[Margin], part: StudyRows, records: Float[np.ndarray, "some variable"] | None = None
    ) -> Cells:
        """What a study's records, or others in their places, say of their latent values.

        A study that was not fitted has the first study's limits.
        """
        if records is None:
            records = self.values[part.rows]
        return Cells.of(margins, records, part.study or 0, self.exposure[part.rows], self.limits_of(part.rows))

    def by_study(self, fit: Fit, unseen: bool = False, announce: bool = True) -> Iterator[StudyRows]:
        """Yield each study's rows. A study that the fit lacks is refused, unless it may be `unseen`."""
        for label, name in enumerate(self.data.names):
            rows = np.flatnonzero(self.data.labels == label)
            explained = self.design[rows] @ fit.constant("effects")
            if name in fit.studies or not unseen:
                s = fit.study(name)
                yield StudyRows(s, rows, (fit.constant("means")[s] + explained) * fit.gains[s], fit.gains[s])
                continue
            own_mean = len(rows) > 1 and fit.margins is None  # the mean of records is not that of their latent values
            if announce:
                centre = "its own mean" if own_mean else "the average of the training means"
                warn(
                    f"The fit has not seen study {name!r}, so it gets only the shared factors, and is centred on "
                    f"{centre}.",
                    DataWarning,
                )
            yield _unseen(fit, rows, pd.DataFrame(self.values[rows]), explained, own_mean)


def _unseen(
    fit: Fit,
    rows: Int[np.ndarray, " some"],
    values: pd.DataFrame,
    explained: Float[np.ndarray, "some variable"],
    own_mean: bool,
) -> StudyRows:
    """A study that was not fitted. If any of the fit's studies was standardised by itself, so is this one."""
    means = np.average(fit.constant("means"), 0, fit.constant("sizes"))
    gains = np.ones(len(fit.variables))
    if not own_mean:
        return StudyRows(None, rows, means + explained, gains)
    if "gains" in fit.constants:
        ratios = values.std().fillna(0).to_numpy() / np.sqrt(fit.scales**2 + explained.var(0))
        gains = reliable_gains(ratios[None], values.count().to_numpy()[None])[0]
    means = (values / gains - explained).mean().fillna(pd.Series(means)).to_numpy()
    return StudyRows(None, rows, (means + explained) * gains, gains)


def declared_codes(fit: Fit) -> Missing:
    """The codes that stood for a missing value in the rows of the fit."""
    missing = fit.settings.missing
    return Remembered(missing) if isinstance(missing, dict) else missing


def _columns_of(new: Any) -> list[str]:
    """The columns that describe the rows of a DataFrame, an AnnData or a MuData."""
    return as_names((new if isinstance(new, pd.DataFrame) else descriptions_of(new)).columns)


def _known_variables(fit: Fit, offered: Sequence[str]) -> list[str]:
    known = set(as_names(fit.variables))
    shared = [name for name in offered if name in known]
    if not shared:
        raise InputError(f"These rows have none of the fit's variables, such as {listing(fit.variables, 3)}.")
    return shared


def views_for(fit: Fit, variables: Sequence[str]) -> ViewChoice:
    """The fit's views. If the names show them, those also place the features that were not fitted."""
    views = {view: tuple(fit.variables[members]) for view, members in fit.views.items()}
    if views and all(name.startswith(view + SEPARATOR) for view, names in views.items() for name in names):
        return SEPARATOR
    return restrict_views(views, variables) or None


def annotated_studies(fit: Fit, source: Any, study: str | None = None, layer: Any = None, **roles: Any) -> Studies:
    """The fit's variables in an AnnData or a MuData. `study` names that of all rows, if no column does."""
    settings = fit.settings
    variables = _known_variables(fit, features_of(source))
    options: dict[str, Any] = {"layer": layer, "variables": variables, "join": "outer", "missing": declared_codes(fit)}
    options |= roles | {"exposure": settings.role_columns.get("exposure") if fit.margins else None}
    covariates = list(settings.encoding)
    if is_mudata(source):
        return Studies.from_mudata(source, settings.study_column, covariates, **options)
    options["views"] = views_for(fit, variables)
    if study is None:
        return Studies.from_anndata(source, settings.study_column, covariates, **options)
    return Studies.from_anndata({study: source}, None, covariates, **options)


def read_with(reader: Callable[..., Studies], optional: dict[str, str], variables: Sequence[str] = ()) -> Studies:
    """Read a file with those of the optional columns that it has, and likewise of any `variables`."""
    chosen: dict[str, Any] = {"variables": list(variables)} if variables else {}
    try:
        return reader(**optional, **chosen)
    except AbsentColumns as error:
        present = {role: column for role, column in optional.items() if column not in error.names}
        wanted = [name for name in variables if name not in error.names]
        if present == optional and len(wanted) in (0, len(variables)):
            raise
    return read_with(reader, present, wanted)


def _as_studies(fit: Fit, new: Any, design: bool) -> Studies:
    """Read new rows as those of the fit were read: with its missing codes, and with its `design` if that matters."""
    study = fit.settings.study_column
    covariates = list(fit.settings.encoding)
    fitted = fit.settings.role_columns
    options: dict[str, Any] = {"join": "outer", "missing": declared_codes(fit)}
    roles: dict[str, Any] = {"exposure": fitted.get("exposure") if fit.margins else None}
    surveyed: dict[str, str] = {role: fitted[role] for role in ("weights", "cluster") if role in fitted}
    if isinstance(new, str | os.PathLike):
        return read_with(partial(read, new, study, covariates, **options, **roles), surveyed)
    if design and (isinstance(new, pd.DataFrame) or hasattr(new, "var_names")):
        roles |= {role: column for role, column in surveyed.items() if column in _columns_of(new)}
    if isinstance(new, pd.DataFrame):
        shared = _known_variables(fit, as_names(new.columns))
        return Studies.from_frame(new, study, covariates, variables=shared, **options, **roles)
    if hasattr(new, "var_names"):
        return annotated_studies(fit, new, **roles)
    if isinstance(new, Mapping):
        named = all(isinstance(table, pd.DataFrame) for table in new.values())
        return Studies.from_arrays(new, variables=None if named else list(fit.variables), **options)
    raise InputError(
        f"New rows must be Studies, a DataFrame, a dict of tables, an AnnData or a path, not {type(new).__name__}."
    )


def _warn_of_lost_design(fit: Fit, data: Studies) -> None:
    for role, lost in (("weights", "each row counts alike"), ("cluster", "the rows count as independent")):
        if role in fit.settings.role_columns and getattr(data, role) is None:
            column = fit.settings.role_columns[role]
            warn(f"The fit had the {role} column {column!r}, which these rows lack. So {lost}.", DataWarning)


def _match_categories(fit: Fit, data: Studies, values: Float[np.ndarray, "row variable"]) -> None:
    """Give each label the position that it had in the fit."""
    for name, known in fit.settings.categories.items():
        if name in data.categories and name in fit.variables:
            column = values[:, fit.variables.get_loc(name)]
            labels = np.array(data.categories[name])
            seen = ~np.isnan(column)
            given = labels[column[seen].astype(int)]
            positions = pd.Index(known).get_indexer(given)
            if positions.min(initial=0) < 0:
                raise InputError(
                    f"Variable {name!r} holds {listing(np.unique(given[positions < 0]))}, "
                    f"but the fit knows only {listing(known)}."
                )
            column[seen] = positions


def _check_records(fit: Fit, data: Studies, margins: list[Margin]) -> None:
    exposure_matters = any(margin.likelihood.uses_exposure for margin in margins)
    depth = fit.settings.depth
    had_exposure = "exposure" in fit.settings.role_columns or (depth is not None and depth.exposure is not None)
    if exposure_matters and had_exposure != (data.exposure is not None):
        raise InputError("These rows must have an exposure exactly if those of the fit had one.")
    unlimited = [name for name in fit.settings.limited_by_row or () if name not in limited_variables(data.limits)]
    if unlimited:
        warn(
            f"The fit had a limit in each row for {plural('variable', unlimited)}, and these rows have none. So their "
            "values count as exact. Studies.with_limits gives them limits.",
            DataWarning,
        )
    for group in group_margins(margins):
        group.likelihood.check_new_records(data, group)


def _design(fit: Fit, data: Studies) -> Float[np.ndarray, "row covariate"]:
    """The fit's covariates, with any gaps drawn as they were for the fit."""
    encoding = fit.settings.encoding
    design = encode(data.covariates, encoding)
    if not np.isnan(design).any():
        return design
    columns = data.covariates[as_names(encoding)].set_axis(list(encoding), axis=1)
    complete, findings = draw_missing_covariates(replace(data, covariates=columns, encoding=encoding))
    gaps = "; ".join(finding.detail for finding in findings)
    warn(f"Missing covariates were drawn from what the rest of their rows predict: {gaps}.", DataWarning)
    return encode(complete.covariates, encoding)


def _respell(names: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """The names as the fit has them. One of format 1 may have stray spaces, or another Unicode form."""
    spellings = dict(zip(as_names(known), known, strict=True))
    return tuple(spellings.get(name, name) for name in names)


def match_rows(fit: Fit, new: Any, design: bool = False) -> Rows:
    """Line new rows up with the fit. A variable that they lack counts as missing.

    So does the one value that a variable had throughout a study, since the fit took it to be unmeasured there. With
    `design`, the rows' survey weights and clusters matter, and are taken from the columns that the fit had them in.
    """
    if isinstance(new, Studies):
        data = new
    else:
        data = take_logarithms(_as_studies(fit, new, design), fit.settings.logarithms or {})
    if design:
        _warn_of_lost_design(fit, data)
    names = _respell(data.names, fit.studies)
    variables = _respell(data.variables, fit.variables)
    if (names, variables) != (data.names, data.variables):  # a copy would have to be examined again
        data = replace(data, names=names, variables=variables)
    data.require_rows("Scoring or imputing")
    if fit.settings.depth is not None:
        data = remove_depth(data, fit.settings.depth)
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
    aside = fit.settings.set_aside  # `fit` has warned of these already
    extra = [name for name in data.variables if name not in fit.variables and name not in aside.variables]
    if extra:
        warn(f"{plural('Variable', extra, 'is')} not in the fit, and so not used.", DataWarning)
    values = data.values
    if data.variables != tuple(fit.variables) or aside.constants or fit.settings.categories:
        values = values[:, positions]
        values[:, positions < 0] = np.nan
    for label, study in enumerate(data.names):
        for variable, constant in aside.constants.get(study, {}).items():
            if variable in fit.variables:
                column = values[:, fit.variables.get_loc(variable)]
                column[(data.labels == label) & (column == constant)] = np.nan
    _match_categories(fit, data, values)
    as_fitted = replace(data, variables=tuple(fit.variables), values=values.view())
    limits = None
    if fit.margins:
        _check_records(fit, as_fitted, fit.margins)
        limits = row_limits_of(data, as_fitted.variables, fit.margins)
    return Rows(data, values, _design(fit, as_fitted), limits)
