"""One self-contained HTML page about a fit."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from bifax.data.storage import atomic
from bifax.errors import plural
from bifax.postprocess import summaries
from bifax.postprocess.container import InferenceData
from bifax.postprocess.diagnostics import diagnose
from bifax.postprocess.evidence import evidence
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.likelihood_tables import row_weights, thresholds
from bifax.postprocess.plot import charts, heatmaps
from bifax.postprocess.plot.canvas import detached
from bifax.postprocess.strength_tables import strengths
from bifax.postprocess.verdict import verdict

MOST_PICTURES, MOST_TABLE_ROWS, DPI = 6, 60, 130
RECORDED = {
    "gaussian": "taken as Gaussian",
    "censored": "censored at a detection limit",
    "ordinal": "taken as answers on a scale",
    "rank": "known only by rank, with thresholds that the pooled ranks approximate",
    "counts": "taken as Poisson counts, with the logarithm of the rate as latent value",
}


def _picture(caption: str, plot: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    buffer = io.BytesIO()
    with detached(), warnings.catch_warnings():
        # The tables beside a picture show any name that matplotlib's font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = plot(*arguments).figure
        figure.savefig(buffer, format="png", dpi=DPI)
    return {
        "caption": caption,
        "png": base64.b64encode(buffer.getvalue()).decode(),
        "width": round(85 * figure.get_figwidth()),
    }


def _table(caption: str, table: pd.DataFrame, style: str = "{:.3g}") -> dict[str, Any]:
    if len(table) > MOST_TABLE_ROWS:
        caption += f" (the first {MOST_TABLE_ROWS} of {len(table)} rows)"
    shown = table.iloc[:MOST_TABLE_ROWS].map(lambda x: style.format(x) if isinstance(x, float) else x)
    return {
        "caption": caption,
        "header": [table.index.name or "", *table.columns],
        "rows": list(shown.itertuples(name=None)),
    }


def _factor_table(idata: InferenceData, fit: Fit) -> pd.DataFrame:
    has, shares, rows = summaries.sharing(idata), summaries.variance_explained(idata, "factor"), {}
    blocks = {study: summaries.loadings(idata, study) for study in (None, *fit.studies)}
    for name, members in has.items():
        values = blocks[None if name in fit.names() else members.idxmax()][name] / fit.scales
        top = values[values.abs().nlargest(6).index]
        rows[name] = {
            "studies": "all" if members.all() else ", ".join(members.index[members]),
            "variance": f"{shares[name][members].mean():.1%}",
            "largest standardised loadings": ", ".join(f"{variable} ({value:+.2f})" for variable, value in top.items()),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("factor")


def _evidence(idata: InferenceData) -> list[dict[str, Any]]:
    table = evidence(idata)
    note = (
        f"{table.attrs['test']} The p-value is the chance of so large a difference among studies that do not differ. "
        "Novelty is the share of a factor that lies outside the shared factors: near 0, it is a shared pattern that is "
        "stronger in that study. A factor is stable if each chain finds it by itself."
    )
    everyone, words = len(Fit(idata).studies), {True: "yes", False: "no"}
    shown = pd.DataFrame(
        {
            "studies": [("all" if len(names) == everyone else ", ".join(names)) for names in table["studies"]],
            "kept": table["kept"].map(words),
            **{
                title: ["" if pd.isna(value) else style.format(value) for value in table[name]]
                for name, title, style in [
                    ("p_value", "p-value", "{:.3g}"),
                    ("novelty", "novelty", "{:.2f}"),
                    ("r_hat", "R-hat", "{:.3f}"),
                ]
            },
            "stable": ["" if pd.isna(value) else words[value] for value in table["stable"]],
        },
        table.index,
    )
    return [{"note": note}, _table("The kept factors, and then the candidates that were not kept", shown)]


def _likelihood(idata: InferenceData, fit: Fit, data: Any) -> list[dict[str, Any]]:
    parts: list[dict[str, Any]] = []
    if fit.margins:
        kinds = pd.Series([margin.kind for margin in fit.margins], fit.variables)
        said = [
            f"{plural('Variable', names, 'is', 10)} {RECORDED[kind]}."
            for kind, names in kinds.groupby(kinds).groups.items()
        ]
        parts.append({"note": " ".join([*said, "Loadings and covariances are those of the latent values."])})
    if "thresholds" in fit.posterior:
        parts.append(_table("Thresholds between answers, with 95% intervals", thresholds(idata).reset_index(1)))
    if df := fit.df():
        parts.append(
            {"note": f"The rows follow Student's t with {df:.3g} degrees of freedom, so outlying rows count for less."}
        )
        if data is not None:
            parts.append(
                _table("The ten rows with the least weight", row_weights(idata, data).nsmallest(10).to_frame())
            )
    if "effective_sizes" in fit.constants:
        sizes = fit.constants[["sizes", "effective_sizes"]].to_pandas().set_axis(["rows", "effective rows"], axis=1)
        parts.append(_table("The rows have survey weights. Intervals reflect the effective number", sizes, "{:,.0f}"))
    return parts


def _sections(idata: InferenceData, fit: Fit, data: Any) -> dict[str, list[dict[str, Any]]]:
    has = summaries.sharing(idata)
    with_own = [study for study in fit.studies if not summaries.loadings(idata, study).empty]
    sections = {
        "Factors": [
            _table("The kept factors", _factor_table(idata, fit)),
            _picture("Which studies have each factor", heatmaps.sharing, idata),
        ],
        "Evidence": _evidence(idata),
        "Variance explained": [
            _table("Shares of each study's variance", summaries.variance_explained(idata), "{:.1%}"),
            _picture("Shares of each study's variance", charts.variance_explained, idata),
        ],
        "Loadings": [_picture("Loadings that all studies share", heatmaps.loadings, idata)]
        + [
            _picture(f"Other loadings of {study}", heatmaps.loadings, idata, study)
            for study in with_own[:MOST_PICTURES]
        ]
        + [
            _picture(f"Top variables of {name}", charts.top_variables, idata, name)
            for name in has.columns[:MOST_PICTURES]
        ],
        "Shared network": [_picture("The strongest shared correlations", charts.network, idata)],
    }
    if aside := fit.settings.get("set_aside", {}).get("variables"):
        note = f"{plural('Variable', aside, 'is', 20)} constant or an exact sum of others, and so set aside."
        sections["Factors"].insert(0, {"note": note})
    if len(with_own) > MOST_PICTURES or has.shape[1] > MOST_PICTURES:
        sections["Loadings"].insert(
            0, {"note": f"At most {MOST_PICTURES} studies and factors are drawn. bifax.plot draws any other."}
        )
    if fit.graded and not has.empty:
        sections["Factors"] += [
            _table("Each factor's strength in each study, where 1 is the average", strengths(idata).T, "{:.2f}"),
            _picture("Strengths with intervals", charts.strengths, idata),
        ]
    if parts := _likelihood(idata, fit, data):
        sections["Likelihood"] = parts
    if fit.constant("effects").size:
        sections["Covariates"] = [_table("Effects, in the data's units", summaries.effects(idata))]
    if fit.perturbations is not None:
        sections["Perturbations"] = [_table("Distances between studies", summaries.study_distances(idata))]
    if data is not None:
        sections["Rows"] = [
            _picture("Scores of the first factor", charts.scores, idata, data),
            _picture("Posterior predictive check of the correlations", charts.predictive_check, idata, data),
        ]
    if len(table := diagnose(idata)):
        sections["Diagnostics"] = [
            _table("The ten monitored covariances with the largest R-hat", table.nlargest(10, "r_hat"), "{:.4g}")
        ]
    return sections


def write_report(idata: InferenceData, path: str | os.PathLike, data: Any = None) -> None:
    """Write the verdict on convergence, then the factors, tables and plots. With `data`, also scores and a check."""
    fit = Fit(idata)
    template = resources.files("bifax.postprocess").joinpath("report.html.jinja").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    size = f"{len(fit.studies)} studies, {fit.constant('sizes').sum():,} rows, {len(fit.variables):,} variables"
    settings = {key: value for key, value in fit.settings.items() if key not in ("encoding", "set_aside", "categories")}
    text = page.render(
        model=settings["model"]["name"],
        size=size,
        verdict=verdict(idata),
        sections=_sections(idata, fit, data),
        settings=settings,
    )
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8")
