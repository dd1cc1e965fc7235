"""`plot.save`: a figure as a vector file, at the size at which a journal prints it."""

import copy
import os
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from bifax.data.storage import atomic
from bifax.errors import BifaxWarning, InputError, check_between, check_choice, warn
from bifax.postprocess.plot.canvas import FONT, crowded_out

Width: TypeAlias = Literal["single", "double"] | float
#: The usual width of one column and of both, and the height of a page above its caption, in millimetres.
COLUMNS = {"single": 85.0, "double": 175.0}
PAGE_HEIGHT = 225.0
#: Under this many millimetres, the labels leave no room for a plot.
LEAST_SIDE = 30.0
MM_PER_INCH = 25.4
#: Journals ask for text of at least this many points, and for this resolution where a part is not a vector.
SMALLEST_FONT = 6
DPI = 600
#: A heatmap or a cloud of more shapes than this would make a file that opens slowly, so it is stored as an image.
MOST_SHAPES = 20_000
#: The metadata that leave the date out of each format, so that a figure always gives the same file.
FORMATS: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "eps": {}}
#: Text stays text that an editor can change, in embedded TrueType fonts. The file is not cropped to another size.
STYLE: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "bifax",
    "savefig.bbox": None,
}


def millimetres(width: Width) -> float:
    """A width that was given in columns or in millimetres."""
    if isinstance(width, str):
        check_choice("width", width, COLUMNS)
        return COLUMNS[width]
    return check_between("width, in millimetres,", width, LEAST_SIDE)


def _copy_of(figure: Figure) -> Figure:
    """A copy that can be changed. Matplotlib hands it to pyplot if the original is there, so this takes it back."""
    twin = copy.deepcopy(figure)
    if twin.canvas.manager is not None:
        from matplotlib import pyplot

        pyplot.close(twin)
    FigureCanvasAgg(twin)
    return twin


def _draw_as_shapes(ax: Axes) -> None:
    """Turn the cells of a heatmap, and clouds of points, into vectors."""
    for image in list(ax.images):
        cells: np.ndarray = np.ma.asarray(image.get_array())
        if cells.ndim != 2 or cells.size > MOST_SHAPES:
            continue
        left, right, bottom, top = image.get_extent()
        edges = np.linspace(left, right, cells.shape[1] + 1), np.linspace(top, bottom, cells.shape[0] + 1)
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        mesh = ax.pcolormesh(*edges, cells, cmap=image.cmap, edgecolors="face", linewidth=0.1, zorder=0)
        mesh.set_norm(image.norm)
        ax.set(**limits)
        image.set_visible(False)
    for collection in ax.findobj(Collection):
        collection.set_rasterized(len(np.asarray(collection.get_offsets())) > MOST_SHAPES)


def _overlap(texts: list[Text]) -> bool:
    """Whether any text runs into the next."""
    boxes = [text.get_window_extent() for text in texts if text.get_visible() and text.get_text()]
    return any(one.fully_overlaps(other) for one, other in zip(boxes, boxes[1:], strict=False))


def _separate_labels(figure: Figure, axis: Axis) -> bool:
    """Keep an axis's labels apart: upright, then smaller, then fewer. Returns whether all still stand."""
    changes: list[dict[str, Any]] = [{"labelsize": SMALLEST_FONT}]
    if axis is axis.axes.xaxis:
        changes.insert(0, {"labelrotation": 90})
    for change in changes:
        if not _overlap(axis.get_ticklabels()):
            return True
        axis.set_tick_params(**change)
        figure.draw_without_rendering()
    ticks = axis.get_ticklocs()
    labels = axis.get_ticklabels()
    step = next(step for step in range(1, len(labels) + 2) if not _overlap(labels[::step]))
    if step > 1:
        axis.set_ticks(ticks[::step], [label.get_text() for label in labels[::step]])
    return step == 1


def _narrow_legend(ax: Axes, legend: Legend) -> None:
    """Put a legend that is wider than its axes in as many columns as fit."""
    if legend.get_window_extent().width <= ax.get_window_extent().width:
        return
    handles = [handle for handle in legend.legend_handles if handle is not None]
    labels = [text.get_text() for text in legend.get_texts()]
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1)}
    if not ax.axison:  # with no ticks or label below, it goes there and leaves the top to the title
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    for columns in range(len(labels), 0, -1):
        legend = ax.legend(handles, labels, ncols=columns, frameon=False, fontsize=FONT - 1, **place)
        if legend.get_window_extent().width <= ax.get_window_extent().width:
            return


def _fit_to_size(figure: Figure, width: float, height: float) -> bool:
    """Lay the figure out again at this size in millimetres. Returns whether every label found room."""
    figure.set_size_inches(width / MM_PER_INCH, height / MM_PER_INCH)
    if not figure.get_constrained_layout():  # a colour bar that was made without that layout cannot take it
        figure.set_layout_engine("tight", pad=0.3)
    for text in figure.findobj(Text):
        text.set_fontsize(min(float(text.get_fontsize()), FONT))
    for ax in figure.axes:
        _draw_as_shapes(ax)
        ax.tick_params(labelsize=FONT - 1)
        ax.xaxis.label.set_wrap(True)
        ax.title.set_wrap(True)
    figure.draw_without_rendering()

    is_whole = True
    for ax in figure.axes:
        legend = ax.get_legend()
        if legend is not None:
            _narrow_legend(ax, legend)
        if ax.axison:
            is_whole &= _separate_labels(figure, ax.xaxis) & _separate_labels(figure, ax.yaxis)
        for text in crowded_out(ax.texts):
            text.set_visible(False)  # a copied artist cannot be removed
            is_whole = False
    return is_whole


def _natural_height(figure: Figure, width: float) -> float:
    """In millimetres. Named rows need the height that they had, and any other plot keeps its shape."""
    height = figure.get_figheight() * MM_PER_INCH
    has_named_rows = any(isinstance(ax.yaxis.get_major_locator(), FixedLocator) for ax in figure.axes)
    if not has_named_rows:
        height = max(width * figure.get_figheight() / figure.get_figwidth(), width / 2)
    return min(height, PAGE_HEIGHT)


def _format_of(file: Path) -> str:
    return file.suffix.lower().removeprefix(".")


def write(figure: Figure, files: list[Path], width: Width, height: float | None = None) -> None:
    """Lay out a copy of a figure at a journal's size, and write it to each file in the format of its name."""
    wide = millimetres(width)
    if height is None:
        height = _natural_height(figure, wide)
    else:
        height = check_between("height, in millimetres,", height, LEAST_SIDE)

    twin = _copy_of(figure)
    with matplotlib.rc_context(STYLE):
        if not _fit_to_size(twin, wide, height):
            size = f"{wide:.0f} by {height:.0f} mm"
            warn(
                f"At {size}, the figure {files[0].stem!r} has no room for all its labels. Try a larger size.",
                BifaxWarning,
            )
        for file in files:
            kind = _format_of(file)
            with atomic(file) as temporary:
                twin.savefig(temporary, format=kind, dpi=DPI, metadata=FORMATS[kind])


def save(plot: Axes | Figure, path: str | os.PathLike, width: Width = "single", height: float | None = None) -> None:
    """Save a plot as a vector file at the size at which a journal prints it. The plot itself is left as it is.

    The text is laid out again at 6 to 8 points, and not shrunk with the rest. It stays text that an editor can change.
    A warning says if some labels found no room. A heatmap of over 20,000 cells is embedded as an image of 600 dpi.

    Args:
        plot: What a function of `bifax.plot` returned, or any matplotlib figure.
        path: A file whose name ends in .pdf, .svg or .eps.
        width: "single" is one column of 85 mm, and "double" both, which is 175 mm. A number is in millimetres.
        height: In millimetres. By default it is what the plot needs, up to the 225 mm of a page.

    Example:
        >>> bifax.plot.save(bifax.plot.replication(idata), "figure1.pdf", width="single")
    """
    if not isinstance(plot, Axes | Figure):
        raise InputError(f"plot.save takes the axes that a plot returned, or a figure, not a {type(plot).__name__}.")
    if _format_of(Path(path)) not in FORMATS:
        raise InputError(f"The name {str(path)!r} must end in .pdf, .svg or .eps.")
    write(cast(Figure, plot.figure), [Path(path)], width, height)
