"""`write_report`: one self-contained HTML page about a fit."""

import base64
import io
import os
import warnings
from importlib import resources
from pathlib import Path
from typing import Any, cast

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from bifax.data.reading.gene_sets import GeneSets
from bifax.data.storage import atomic, writable_folder
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.plot.canvas import detach_figures
from bifax.postprocess.report import wording
from bifax.postprocess.report.biology import Biology
from bifax.postprocess.report.items import Picture
from bifax.postprocess.report.sections import Report

#: The resolution of the parts of a figure that are not vectors, such as the cells of a heatmap.
DPI = 150
#: The inches around a figure, and the size at which the page shows it.
MARGIN = 0.08
PIXELS_PER_INCH = 90


def _drawn(picture: Picture, folder: Path | None) -> dict[str, Any]:
    """A picture as SVG. In an image, a browser runs no script and shows names as shapes."""
    buffer = io.BytesIO()
    with (
        detach_figures(),
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.hashsalt": "bifax", "svg.fonttype": "path"}),
    ):
        # The tables beside a picture show any name that matplotlib's font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = cast(Figure, picture.draw().figure)
        box = figure.get_tightbbox().padded(MARGIN)
        figure.savefig(buffer, format="svg", dpi=DPI, bbox_inches=box, metadata={"Date": None})
        for suffix in ("svg", "pdf") if folder else ():
            with atomic(Path(folder or "", f"{picture.name}.{suffix}")) as temporary:
                figure.savefig(temporary, format=suffix, dpi=DPI, bbox_inches=box)
    svg = base64.b64encode(buffer.getvalue()).decode()
    width = round(PIXELS_PER_INCH * box.width)
    return {"name": picture.name, "caption": picture.caption, "svg": svg, "width": width}


def write_report(
    idata: InferenceData,
    path: str | os.PathLike,
    data: Any = None,
    *,
    figures: str | os.PathLike | None = None,
    metadata: pd.DataFrame | None = None,
    block: str | None = None,
    gene_sets: GeneSets | None = None,
) -> None:
    """Write the finding in plain words, its grounds, tables and plots, and a methods paragraph to adapt.

    Args:
        idata: A fit.
        path: The HTML file. It needs no network, and each figure in it can be saved as SVG.
        data: The rows that were fitted. They add the findings of `check`, the comparison of the studies' means, the
            fit indices, scores and a predictive check.
        figures: A folder that also gets each figure as SVG and PDF.
        metadata, block: As in `associate`, whose tests they add.
        gene_sets: As in `enrichment`, whose tests they add.

    Example:
        >>> _ = bifax.write_report(idata, "report.html", data)
    """
    render(Report(idata, data, Biology(idata, data, metadata, block, gene_sets)), path, figures)


def render(report: Report, path: str | os.PathLike, figures: str | os.PathLike | None) -> None:
    """Write the page, and any files of its figures."""
    folder = None if figures is None else writable_folder(figures)
    template = resources.files("bifax.postprocess.report").joinpath("page.html.jinja").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    fit = report.fit
    sizes = {"study": len(fit.studies), "row": int(fit.constant("sizes").sum()), "variable": len(fit.variables)}
    text = page.render(
        model=fit.settings.model["name"],
        size=", ".join(wording.count_phrase(number, noun) for noun, number in sizes.items()),
        verdict=report.judgement.verdict,
        finding=report.finding(),
        sections={
            title: [_drawn(item, folder) if isinstance(item, Picture) else item for item in items]
            for title, items in report.sections().items()
        },
    )
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8")
