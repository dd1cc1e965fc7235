"""The files that `bifax fit` and `bifax report` write."""

import argparse
import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

import bifax
from bifax.cli.biology_flags import Requests
from bifax.cli.folder import FIGURES, INDEX, check_free, own_files, whole_or_nothing
from bifax.data.large_tables import is_large
from bifax.data.storage import atomic, writable_folder
from bifax.data.studies import Studies
from bifax.errors import InputError
from bifax.postprocess.diagnostics.misfit import misfit
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.plot.journal import millimetres
from bifax.postprocess.report.biology import Biology
from bifax.postprocess.report.page import render
from bifax.postprocess.report.sections import Report
from bifax.postprocess.report.terminal import summary
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import Interval
from bifax.postprocess.tables.loadings import all_loadings
from bifax.postprocess.tables.unit_names import unit_of_each, units_in_words

PER_FACTOR = "for one standard deviation of the factor"
PER_COVARIATE = "for one of the covariate"
#: What each file holds, where {units} are those of the loadings. Some are written only where they apply.
CONTENTS = {
    "report.html": "The finding, its grounds and the plots. Start here. Its loadings are standardised.",
    "fit.nc": "All draws, in {units}. bifax.load opens it.",
    "replication.csv": "Each factor's strength in each study with its 90% interval, and present, absent or unclear.",
    "misfit.csv": "For each study: the root mean square error of the kept factors' correlations, the share of "
    "correlations outside their 95% intervals, the share of variance in factors that were not kept, and the number "
    "of correlations.",
    "loadings.csv": f"The shared factors' loadings {PER_FACTOR}, in {{units}}.",
    "loadings_standardized.csv": f"All factors' loadings as the report has them, {PER_FACTOR}, in {{standard_units}}.",
    "specific_loadings.csv": f"The loadings of each study's other factors {PER_FACTOR}, in {{units}}.",
    "loadings_intervals.csv": "All loadings with their 95% intervals, in both units.",
    "sharing.csv": "Which studies have each factor. It has no units.",
    "evidence.csv": "Each factor's p-value, novelty, R-hat and stability. They have no units. The least p-value "
    "that the permutations can give, usually 0.005, is an upper bound.",
    "scores.csv": "Each row's score on each factor, in standard deviations of the factor. An empty row has none. For "
    "a table of over 20 million values, only bifax score writes their intervals.",
    "scores_intervals.csv": "The same scores with their 95% intervals.",
    "factor_means.csv": "How much higher each study is than the first, in standard deviations of each factor, with 95% "
    "intervals. Do not interpret a row that is not fair: too many of its variables differ.",
    "invariance.csv": "Each variable's offset in each study, in its standard deviations, and its gain, with p-values.",
    "reliability.csv": "Each factor's omega in each study, with 95% intervals. It has no units.",
    "fit_indices.csv": "The SRMR, RMSEA and CFI of each study and of all, and the p-value of exact fit.",
    "residual_correlations.csv": "The pairs of variables whose correlation the kept factors miss most.",
    "factor_correlations.csv": "The correlations of the factors.",
    "effects.csv": f"The covariates' effects {PER_COVARIATE} with 95% intervals, in {{units}}.",
    "thresholds.csv": "The thresholds between answers with 95% intervals, in latent standard deviations.",
    "row_weights.csv": "Each row's weight under Student's t. It has no units, and is near 1 for a usual row.",
    "strengths.csv": "Each factor's strength with 95% intervals, as a multiple of that in the average study.",
    "variance_by_view.csv": "Each factor's share of the variance of each view in each study.",
    "associations.csv": "The effect of each column of metadata on each factor, in standard deviations of the factor.",
    "enrichment.csv": "How much higher each gene set loads on each factor, in standard deviations of the loadings.",
    "corrected.csv": "The rows without their study's means, scale and own factors, in {units}.",
}
#: What every run writes.
ALWAYS = INDEX, "report.html", "fit.nc", "loadings.csv", "sharing.csv", "evidence.csv", "scores.csv"


def _long(name: str, table: pd.DataFrame, ends: Interval | None, units: str | np.ndarray) -> pd.DataFrame:
    """A row for each cell, with its interval and its units."""
    columns = {name: table} | (ends._asdict() if ends else {})
    labels = pd.DataFrame({table.columns.name: list(table.columns) * len(table)}, table.index.repeat(table.shape[1]))
    return labels.assign(**{key: one.to_numpy().ravel() for key, one in columns.items()}, units=units)


def _by_variable(name: str, table: pd.DataFrame, ends: Interval | None, units: list[str], per: str) -> pd.DataFrame:
    return _long(name, table, ends, np.repeat([f"{unit} {per}" for unit in units], table.shape[1]))


def _loadings(idata: InferenceData, study: str | None, standardize: bool, intervals: bool) -> pd.DataFrame:
    if intervals:
        ends = bifax.loadings_interval(idata, study, standardize=standardize)
    else:
        ends = None
    loadings = bifax.loadings(idata, study, standardize=standardize)
    table = _by_variable("loading", loadings, ends, unit_of_each(view_of(idata), standardize), PER_FACTOR)
    return table.reset_index().set_axis(pd.Index([study or view_of(idata).every_study] * len(table), name="study"))


def _rows_with_studies(data: Studies) -> pd.MultiIndex:
    studies = [data.names[s] for s in data.labels]
    return pd.MultiIndex.from_arrays([data.rows.get_level_values(-1), studies], names=["row", "study"])


def score_tables(idata: InferenceData, data: Studies, intervals: bool = True) -> Iterator[tuple[str, pd.DataFrame]]:
    """The scores, and then the same with their intervals."""
    scores = bifax.scores(idata, data).set_axis(_rows_with_studies(data))
    units = "standard deviations of the factor"
    yield "scores.csv", scores.assign(units=units)
    if intervals:
        yield "scores_intervals.csv", _long("score", scores, bifax.scores_interval(idata, data), units)


def _report_tables(report: Report) -> Iterator[tuple[str, pd.DataFrame]]:
    for name, table in (report.measurement.tables | report.biology.tables).items():
        if "unfair" in table.attrs:
            table = table.assign(fair=~table.index.isin(table.attrs["unfair"]))
        yield f"{name}.csv", table


def _tables(idata: InferenceData, data: Studies, requests: Requests) -> Iterator[tuple[str, pd.DataFrame]]:
    fit = view_of(idata)
    grounds = bifax.evidence(idata)
    if fit.claims is not None:
        yield "replication.csv", bifax.replication(idata)
    left = misfit(idata)
    if left is not None:
        yield "misfit.csv", left
    yield "loadings.csv", bifax.loadings(idata)
    yield "loadings_standardized.csv", all_loadings(fit)
    yield "specific_loadings.csv", pd.concat([_loadings(idata, study, False, False) for study in fit.studies])
    if not fit.is_point_estimate:
        blocks = [
            _loadings(idata, study, standard, True) for standard in (True, False) for study in (None, *fit.studies)
        ]
        yield "loadings_intervals.csv", pd.concat(blocks)
    yield "sharing.csv", bifax.sharing(idata)
    yield "evidence.csv", grounds.assign(studies=grounds["studies"].map("; ".join))
    yield from score_tables(idata, data, intervals=not is_large(*data.values.shape))
    if requests.correct:
        yield "corrected.csv", bifax.correct(idata, data, requests.keep).set_axis(_rows_with_studies(data))
    effects = bifax.effects(idata)
    if not effects.empty:
        ends = bifax.effects_interval(idata)
        yield "effects.csv", _by_variable("effect", effects, ends, unit_of_each(fit), PER_COVARIATE)
    if "thresholds" in fit.posterior:
        yield "thresholds.csv", bifax.thresholds(idata).reset_index(1).assign(units="latent standard deviations")
    if fit.df():
        yield "row_weights.csv", bifax.row_weights(idata, data).to_frame()
    if fit.strength_draws() is not None:
        yield (
            "strengths.csv",
            _long(
                "strength",
                bifax.strengths(idata),
                bifax.strengths_interval(idata),
                "multiples of the average study's variance",
            ),
        )


def _write_index(idata: InferenceData, folder: Path, written: list[str]) -> None:
    fit = view_of(idata)
    units = {"units": units_in_words(fit), "standard_units": units_in_words(fit, standardize=True)}
    with atomic(folder / INDEX) as temporary:
        temporary.write_text("".join(f"{name}\n    {CONTENTS[name].format(**units)}\n" for name in written), "utf-8")


def open_folder(arguments: argparse.Namespace) -> Path:
    """The folder of --out, once it is clear that the results can go there. That spares a fit that could not be kept."""
    if arguments.figure_width is not None:
        millimetres(arguments.figure_width)
    out = writable_folder(arguments.out)
    inputs = {os.path.realpath(file) for file in [*arguments.files, arguments.samples, arguments.gene_sets] if file}
    for output in (out / name for name in (*CONTENTS, INDEX)):
        if output.is_dir() or os.path.realpath(output) in inputs:
            raise InputError(f"Cannot write {str(output)!r}: it is a folder, or the input itself.")
    check_free(out, ALWAYS, own_files(out, CONTENTS))
    return out


def publish(idata: InferenceData, data: Studies, out: Path, arguments: argparse.Namespace, requests: Requests) -> None:
    """Write the fit first, so that it is safe, and then its tables and report. Then print what was found."""
    has_figures = arguments.figures or arguments.figure_width is not None
    written = ["report.html", "fit.nc"]
    with whole_or_nothing(out, CONTENTS) as folder:
        bifax.save(idata, folder / "fit.nc")
        report = Report(idata, data, Biology(idata, data, requests.metadata, requests.block, requests.gene_sets))
        for name, table in chain(_tables(idata, data, requests), _report_tables(report)):
            bifax.write_csv(table, folder / name)
            written.append(name)
        render(report, folder / "report.html", folder / FIGURES if has_figures else None, arguments.figure_width)
        _write_index(idata, folder, written)
    print(summary(report))
    print(f"Wrote {', '.join([*written, INDEX])} to {out}. {INDEX} gives the units of each.")
