"""The files that `bifax fit` writes."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import bifax
from bifax.data.storage import atomic
from bifax.data.studies import Studies
from bifax.postprocess.container import InferenceData
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.summaries import Interval, all_loadings

DATA_UNITS = "the variable's own units for one standard deviation of the factor"
STANDARD_UNITS = "standard deviations of the variable for one of the factor"
#: What each file holds. Those from effects.csv on are written only where they apply.
CONTENTS = {
    "report.html": "The finding, its grounds and the plots. Start here. Its loadings are standardised.",
    "fit.nc": "All draws, in the data's units. bifax.load opens it.",
    "loadings.csv": f"The shared factors' loadings, in {DATA_UNITS}. So they differ from the report's.",
    "loadings_standardized.csv": f"All factors' loadings as the report has them, in {STANDARD_UNITS}.",
    "specific_loadings.csv": f"The loadings of each study's other factors, in {DATA_UNITS}.",
    "loadings_intervals.csv": "All loadings with their 95% intervals, in both units.",
    "sharing.csv": "Which studies have each factor. It has no units.",
    "evidence.csv": "Each factor's p-value, novelty, R-hat and stability. They have no units.",
    "scores.csv": "Each row's score on each factor, in standard deviations of the factor.",
    "scores_intervals.csv": "The same scores with their 95% intervals.",
    "effects.csv": "The covariates' effects with 95% intervals, in the variable's own units for one of the covariate.",
    "thresholds.csv": "The thresholds between answers with 95% intervals, in latent standard deviations.",
    "row_weights.csv": "Each row's weight under Student's t. It has no units, and is near 1 for a usual row.",
    "strengths.csv": "Each factor's strength with 95% intervals, as a multiple of that in the average study.",
}
INDEX = "README.txt"


def _long(name: str, table: pd.DataFrame, ends: Interval | None, units: str) -> pd.DataFrame:
    """A row for each cell, with its interval and its units."""
    columns = {name: table} | (ends._asdict() if ends else {})
    labels = pd.DataFrame({table.columns.name: list(table.columns) * len(table)}, table.index.repeat(table.shape[1]))
    return labels.assign(**{key: one.to_numpy().ravel() for key, one in columns.items()}, units=units)


def _loadings(idata: InferenceData, study: str | None, standardize: bool, intervals: bool) -> pd.DataFrame:
    ends = bifax.loadings_interval(idata, study, standardize=standardize) if intervals else None
    table = _long(
        "loading",
        bifax.loadings(idata, study, standardize=standardize),
        ends,
        STANDARD_UNITS if standardize else DATA_UNITS,
    )
    return table.reset_index().set_axis(pd.Index([study or "all"] * len(table), name="study"))


def _tables(idata: InferenceData, data: Studies) -> Iterator[tuple[str, pd.DataFrame]]:
    fit, grounds, scores = Fit(idata), bifax.evidence(idata), bifax.scores(idata, data)
    yield "loadings.csv", bifax.loadings(idata)
    yield "loadings_standardized.csv", all_loadings(fit)
    yield "specific_loadings.csv", pd.concat([_loadings(idata, study, False, False) for study in fit.studies])
    if len(fit.noise) > 1:
        blocks = [
            _loadings(idata, study, standard, True) for standard in (True, False) for study in (None, *fit.studies)
        ]
        yield "loadings_intervals.csv", pd.concat(blocks)
    yield "sharing.csv", bifax.sharing(idata)
    yield "evidence.csv", grounds.assign(studies=grounds["studies"].map("; ".join))
    rows = pd.MultiIndex.from_arrays(
        [data.rows.get_level_values(-1), [data.names[s] for s in data.labels]], names=["row", "study"]
    )
    scores, units = scores.set_axis(rows), "standard deviations of the factor"
    yield "scores.csv", scores.assign(units=units)
    yield "scores_intervals.csv", _long("score", scores, bifax.scores_interval(idata, data), units)
    if not (effects := bifax.effects(idata)).empty:
        yield (
            "effects.csv",
            _long(
                "effect", effects, bifax.effects_interval(idata), "the variable's own units for one of the covariate"
            ),
        )
    if "thresholds" in fit.posterior:
        yield "thresholds.csv", bifax.thresholds(idata).reset_index(1).assign(units="latent standard deviations")
    if fit.df():
        yield "row_weights.csv", bifax.row_weights(idata, data).to_frame()
    if fit.graded:
        yield (
            "strengths.csv",
            _long(
                "strength",
                bifax.strengths(idata),
                bifax.strengths_interval(idata),
                "multiples of the average study's variance",
            ),
        )


def write_outputs(idata: InferenceData, data: Studies, folder: Path, figures: bool) -> list[str]:
    """Write the fit first, so that it is safe, and then its tables and report. Returns the names of the files."""
    bifax.save(idata, folder / "fit.nc")
    written = ["report.html", "fit.nc"]
    for name, table in _tables(idata, data):
        bifax.write_csv(table, folder / name)
        written.append(name)
    bifax.write_report(idata, folder / "report.html", data, figures=folder / "figures" if figures else None)
    with atomic(folder / INDEX) as temporary:
        temporary.write_text("".join(f"{name}\n    {CONTENTS[name]}\n" for name in written), "utf-8")
    return [*written, INDEX]
