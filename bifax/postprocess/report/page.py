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
from bifax.errors import InputError
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.plot import journal
from bifax.postprocess.plot.canvas import detach_figures
from bifax.postprocess.report.biology import Biology
from bifax.postprocess.report.items import Picture
from bifax.postprocess.report.sections import Report

#: The resolution of the parts of a figure that are not vectors, such as the cells of a heatmap.
DPI = 150
#: The inches around a figure, and the size at which the page shows it.
MARGIN = 0.08
PIXELS_PER_INCH = 90


def _drawn(picture: Picture, folder: Path | None, width: journal.Width | None) -> dict[str, str | int]:
    """A picture as SVG, after writing any files of it. In an image, a browser runs no script."""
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
        files = [folder / f"{picture.name}.{suffix}" for suffix in ("svg", "pdf")] if folder else []
        if width is not None:
            journal.write(figure, files, width)
        else:
            for file in files:
                with atomic(file) as temporary:
                    figure.savefig(temporary, format=file.suffix[1:], dpi=DPI, bbox_inches=box)
    svg = base64.b64encode(buffer.getvalue()).decode()
    return {"caption": picture.caption, "svg": svg, "width": round(PIXELS_PER_INCH * box.width)}


def write_report(
    idata: InferenceData,
    path: str | os.PathLike,
    data: Any = None,
    *,
    figures: str | os.PathLike | None = None,
    figure_width: journal.Width | None = None,
    metadata: pd.DataFrame | None = None,
    block: str | None = None,
    gene_sets: GeneSets | None = None,
) -> None:
    """Write one page about a fit, with its tables and plots, and a methods paragraph to paste into a paper.

    Its first screen says which patterns were found, which studies have each, how well the model fits, and what should
    worry you.

    Args:
        idata: A fit.
        path: The HTML file. It needs no network, and each figure in it can be saved as SVG.
        data: The rows that were fitted. They add the findings of `check`, the comparison of the studies' means, the
            fit indices, scores and a predictive check.
        figures: A folder that also gets each figure as SVG and PDF.
        figure_width: The width of those files, as in `plot.save`. By default each has the size that suits it.
        metadata, block: As in `associate`, whose tests they add.
        gene_sets: As in `enrichment`, whose tests they add.

    Example:
        >>> _ = bifax.write_report(idata, "report.html", data)
    """
    if figure_width is not None and figures is None:
        raise InputError("figure_width is that of the saved figures, so give a folder for them as figures=.")
    render(Report(idata, data, Biology(idata, data, metadata, block, gene_sets)), path, figures, figure_width)


def render(
    report: Report, path: str | os.PathLike, figures: str | os.PathLike | None, width: journal.Width | None
) -> None:
    """Write the page, and any files of its figures."""
    folder = None if figures is None else writable_folder(figures)
    sections = {
        heading: [_drawn(item, folder, width) if isinstance(item, Picture) else item for item in items]
        for heading, items in report.sections().items()
    }
    template = resources.files("bifax.postprocess.report").joinpath("page.html.jinja").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    text = page.render(
        model=report.fit.settings.model["name"],
        title=report.title,
        answers=report.answers(),
        is_worrying=bool(report.doubts) or not report.judgement.verdict.converged,
        sections=sections,
    )
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8")
