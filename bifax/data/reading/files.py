"""`read`: from files to `Studies`, in stages."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import pandas as pd

from bifax.data.building.annotated import is_mudata
from bifax.data.building.codes import Missing, as_codes
from bifax.data.building.columns import as_names, check_present, check_unique, tidy_column_names
from bifax.data.building.frames import Names
from bifax.data.building.joining import Join
from bifax.data.building.sources import stack_tables
from bifax.data.findings import as_message
from bifax.data.preparation.relations import find_relations
from bifax.data.preparation.screening import relation_finding
from bifax.data.reading import layouts, notes, sample_sheets, wrong_kinds
from bifax.data.reading.formats import Loaded, Source, load
from bifax.data.reading.tables import Hints, Table
from bifax.data.reading.totals import without_totals
from bifax.data.studies import Studies
from bifax.data.views import SEPARATOR, ViewChoice
from bifax.errors import DataWarning, InputError, check_choice, listing, warn

#: Sums of columns are sought at once if rows x variables^2 is under this, which takes a moment. `check` always looks.
QUICK_SEARCH = 1e8


@contextmanager
def _name_file_in_errors(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        advice = " If that sheet holds no data, list the others in sheet=." if source.sheet else ""
        raise InputError(f"{source}: {error}{advice}") from None


def _load_content(source: Source, hints: Hints, encoding: str | None = None, delimiter: str | None = None) -> Loaded:
    """The content of a file, without any notes around it."""
    with _name_file_in_errors(source):
        content, samples = load(source, hints, encoding, delimiter)
        if isinstance(content, Table):
            notes.check_header(content, hints.named)
            content = notes.without_notes(content, hints.named)
        return Loaded(content, samples)


def _samples_by_variables(content: Table | pd.DataFrame, in_rows: bool, hints: Hints) -> pd.DataFrame:
    """A DataFrame with a row for each sample. Where the variables were rows, its first column names the samples."""
    if isinstance(content, pd.DataFrame):
        if in_rows:
            if isinstance(content.index, pd.RangeIndex):
                named = content.set_index(content.columns[0])
            else:
                named = content
            content = named.T.infer_objects()
        return tidy_column_names(content)
    if "" in content.header[1:]:
        raise InputError(f"Column {content.header.index('', 1) + 1} has values but no name.")
    if not in_rows:
        check_unique(content.header, "column names", "Rename them, or if they are samples, set variables_in='rows'.")
        return content.to_frame(hints.literal, pd.RangeIndex(1, len(content.lines) + 1))
    table = notes.genes_by_samples(content, {*hints.literal, *hints.labelled})
    check_unique(table.header, "variable names", "Rename them, or merge their rows.")
    samples = pd.Index(table.lines)
    if samples.has_duplicates:
        warn(
            f"Several samples are called {listing(samples[samples.duplicated()].unique())}. All were kept.", DataWarning
        )
    frame = table.to_frame(hints.literal, pd.RangeIndex(1, len(samples) + 1))
    frame.insert(0, "", samples)
    return frame


def _sample_sheet(samples: str | os.PathLike | pd.DataFrame, hints: Hints) -> pd.DataFrame:
    if isinstance(samples, pd.DataFrame):
        return samples
    if not isinstance(samples, str | os.PathLike):
        raise InputError(f"samples must be a path or a DataFrame, not {type(samples).__name__}.")
    source = Source(samples)
    with _name_file_in_errors(source):
        sheet = load(source, hints._replace(decimal=None)).content
        if not isinstance(sheet, Table | pd.DataFrame):
            raise InputError("A sample sheet must be a table.")
        if isinstance(sheet, Table):
            sheet, hints = (
                notes.without_notes(sheet, hints.named),
                hints._replace(literal={*hints.literal, sheet.header[0]}),
            )
        return _samples_by_variables(sheet, False, hints)


def _warn_of_sums(data: Studies) -> Studies:
    if data.values.size * len(data.variables) >= QUICK_SEARCH:
        return data
    relations = find_relations(data)
    if relations:
        warn(as_message([relation_finding(one) for one in relations]), DataWarning)
    return data


def _from_objects(objects: dict[str, Any], study: str | None, covariates: Names, **options: Any) -> Studies:
    """The studies in AnnData objects, or in one MuData."""
    if not any(map(is_mudata, objects.values())):
        return Studies.from_anndata(objects.popitem()[1] if study else objects, study, covariates, **options)
    if study is None:
        raise InputError("Give one h5mu file, and name the obs column that holds the study labels.")
    if options.pop("views") not in (None, SEPARATOR):
        raise InputError("views does not apply to an h5mu file, whose modalities are its views.")
    return Studies.from_mudata(objects.popitem()[1], study, covariates, **options)


def read(
    path: layouts.Paths,
    study: str | None = None,
    covariates: Names = None,
    *,
    variables: Names = None,
    row_names: str | None = None,
    join: Join = None,
    variables_in: Literal["columns", "rows"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    missing: Missing = None,
    samples: str | os.PathLike | pd.DataFrame | None = None,
    cluster: str | None = None,
    views: ViewChoice = None,
    measure: str | None = None,
) -> Studies:
    """Read CSV, TSV, xlsx, Parquet, h5ad, h5mu, SPSS, Stata, SAS or a GEO series matrix, as the content tells.

    Args:
        path: One file with a study column, a workbook with one sheet per study, or one file per study. Those can be
            a list, in which the file names name the studies, or a mapping from study names to files.
        study: The column of study labels, in the one file or in the sample sheet.
        covariates, variables, row_names, join, exposure, weights, missing, cluster, views: As in `Studies.from_frame`.
        variables_in: "rows" for expression matrices. It is usually detected, with a warning.
        encoding, delimiter, decimal: Override what is detected in a text file.
        sheet: The sheet of a workbook that has several, or a list of the sheets that are studies.
        samples: A sample sheet: a file or a DataFrame with a row for each sample, and columns for its study and
            covariates. Its rows are matched to the data by the samples' names.
        measure: Which columns to take where a matrix has several for each sample, as "Intensity" for `Intensity S01`.

    Example:
        >>> data.to_frame().to_csv("rows.csv", index=False)
        >>> bifax.read("rows.csv", study="study").names
        ('study1', 'study2', 'study3', 'study4')
    """
    check_choice("variables_in", variables_in, ("columns", "rows", None))
    check_choice("decimal", decimal, (".", ",", None))
    study, row_names = (as_names([name])[0] if name is not None else None for name in (study, row_names))
    sources = layouts.find_sources(path, sheet, study is not None)
    if len(sources) > 1 and study is not None and samples is None:
        raise InputError(
            "With one file per study the files name the studies, so leave the study column out. "
            "If one of the files is a sample sheet, give it as samples=."
        )
    wanted = [name for names in (study, covariates, exposure, weights, cluster) for name in as_names(names)]
    codes = [] if missing is None or isinstance(missing, Mapping) else as_codes(missing)
    hints = Hints(
        literal=as_names(study) + as_names(row_names) + as_names(cluster),
        named={*wanted, *as_names(row_names), *as_names(variables)},
        labelled={name: name == study for name in wanted},
        codes={code for code in codes if isinstance(code, str)},
        decimal=decimal,
    )
    roles: dict[str, Any] = {
        "variables": variables,
        "join": join,
        "exposure": exposure,
        "weights": weights,
        "cluster": cluster,
        "views": views,
    }

    loaded = {name: _load_content(source, hints, encoding, delimiter) for name, source in sources.items()}
    if not all(isinstance(one.content, Table | pd.DataFrame) for one in loaded.values()):
        for name, value in {
            "row_names": row_names,
            "variables_in": variables_in,
            "samples": samples,
            "measure": measure,
        }.items():
            if value is not None and value != "columns":
                raise InputError(f"{name} does not apply to h5ad files, which name and describe their rows.")
        objects = {name: one.content for name, one in loaded.items()}
        return _from_objects(objects, study, covariates, missing=missing, **roles)

    described = [one.samples for one in loaded.values() if one.samples is not None]
    if samples is not None:
        about = _sample_sheet(samples, hints)
    else:
        about = pd.concat(described) if described and wanted else None
    known = set() if about is None else sample_sheets.names_in(about)
    in_rows = variables_in == "rows" or (variables_in is None and bool(described))
    if variables_in is None and not in_rows and any(isinstance(one.content, Table) for one in loaded.values()):
        in_rows = layouts.variables_are_rows(
            [one.content for one in loaded.values() if isinstance(one.content, Table)], study, known
        )

    if measure is not None and not (in_rows and samples is not None):
        raise InputError("measure picks the columns of a matrix of variables by samples, and needs samples=.")

    frames = {}
    for name, source in sources.items():
        with _name_file_in_errors(source):
            content = loaded.pop(name).content
            if in_rows and isinstance(content, Table):
                content = notes.without_flagged(content)
                content = content if samples is None else sample_sheets.pick_samples(content, known, measure)
            frames[name] = without_totals(_samples_by_variables(content, in_rows, hints), study)
            del content  # or a large file would be held twice
            wrong_kinds.refuse_covariances(frames[name], study)
            if variables is None:
                wrong_kinds.refuse_long(frames[name], hints.named)
            if study is None and about is None:
                check_present(frames[name], as_names(covariates), "covariate")

    if study and len(frames) == 1:
        frame = frames.popitem()[1]
        files = None
    else:
        frame, files = stack_tables(frames, None, None)[:2]
    frames.clear()
    if about is not None:
        frame = sample_sheets.with_sample_sheet(frame, about, wanted, row_names, files)
        row_names = ""
        if files is not None and study not in (None, files):
            del frame[files]
        if variables is None:
            frame = sample_sheets.without_text_columns(frame, {*hints.named, str(files)})
    return _warn_of_sums(
        Studies.from_frame(frame, study or str(files), covariates, row_names=row_names, missing=missing, **roles)
    )
