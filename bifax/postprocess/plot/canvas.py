"""What the plots share: colours, figure sizes, and labels that stay readable and stay plain text."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

#: Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
GREY = "#BBBBBB"
DIVERGING = "RdBu_r"
FONT, LINE = 8, 0.16  # points, and the inches that a label needs along its axis
LONGEST = 36

_detached = ContextVar("detached", default=False)


def short(name: Any, longest: int = LONGEST) -> str:
    """One line, cut in the middle so that both a prefix and a numbered ending survive."""
    text = " ".join(str(name).split())
    if len(text) <= longest:
        return text
    return f"{text[: longest // 2 - 1]}\u2026{text[-(longest - longest // 2) :]}"


def plain(name: Any, longest: int = LONGEST) -> str:
    """A short label that matplotlib will not read as mathematics."""
    return short(name, longest).replace("$", r"\$")


def pair(first: Any, second: Any) -> str:
    """A label of two names, such as a factor and a study. The second gets the room that the first leaves."""
    head = short(first, max(LONGEST * 3 // 5, LONGEST - len(str(second)) - 2))
    return f"{head}: {short(second, LONGEST - len(head) - 2)}"


def room(names: Iterable[Any]) -> float:
    """The inches that the longest of these labels takes."""
    return 0.07 * max((len(short(name)) for name in names), default=0)


@contextmanager
def detach_figures() -> Iterator[None]:
    """Make figures that pyplot does not know of, so that they need no screen and no notebook shows them.

    They have no layout engine, which would be half the time of drawing. Save each with the box that holds its labels.
    """
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def canvas(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or a new figure of this size in inches."""
    if ax is not None:
        return ax
    if _detached.get():
        figure = Figure((width, height))
        figure.set_layout_engine("none")
        return figure.add_subplot()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def label_axis(ax: Axes, axis: str, names: Sequence[Any], others: Iterable[Any] = ()) -> None:
    """Name positions 0, 1, ..., or every so many if all would overlap. `others` are the other axis's labels."""
    figure = ax.figure.bbox
    box = ax.get_position(original=True)
    inches = (figure.width * box.width if axis == "x" else figure.height * box.height) / ax.figure.dpi
    available = max(inches - room(others) - (0.6 if axis == "x" else 0), 1)
    positions = range(0, len(names), max(1, math.ceil(len(names) * LINE * 0.8 / available)))
    upright = axis == "x" and len(positions) * (room(names) + 0.1) > available
    target = ax.xaxis if axis == "x" else ax.yaxis
    target.set_ticks(positions, [plain(names[i]) for i in positions], fontsize=FONT, rotation=90 * upright)


def crowded_out(texts: Iterable[Text], margin: float = 0) -> list[Text]:
    """The texts that must go so that none runs into an earlier one. Each has a margin in pixels."""
    placed: list[Bbox] = []
    crowded = []
    for text in texts:
        box = text.get_window_extent().padded(margin)
        if box.count_overlaps(placed):
            crowded.append(text)
        else:
            placed.append(box)
    return crowded


def notice(ax: Axes | None, text: str) -> Axes:
    """Say why there is nothing to draw."""
    ax = canvas(ax, 5, 1)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
