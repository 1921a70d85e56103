"""What all pictures share. matplotlib is imported only when one is drawn.

Nothing here changes `rcParams` or the warning filters, which belong to the caller and to every thread.
"""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from errorstrata.report.formats.cells import printable_lines
from errorstrata.report.pictures.fonts import in_font

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, less the yellow. Markers differ too, so no reader depends on colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^DvPX<>"
# By this a picture is known for one that may be drawn again.
SIGNATURE = "Drawn by errorstrata"
_DPI, _MOST_PIXELS = 200, 8_000
# A colour is dark if its red, green and blue average less than this.
_DARK = 0.5


class Drawing(NamedTuple):
    """A picture's file, and whether its font lacked some characters, which are then drawn as question marks."""

    content: bytes
    lacks_characters: bool


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def as_plain_text(figure: "Figure") -> "Figure":
    """Keeps labels such as $x^$ from being read as mathematics, and control characters out of the picture.

    That holds in any style, and so numbers are not written as mathematics either.
    """
    from matplotlib.text import Text
    from matplotlib.ticker import ScalarFormatter

    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        for formatter in (axes.xaxis.get_major_formatter(), axes.yaxis.get_major_formatter()):
            if isinstance(formatter, ScalarFormatter):
                formatter.set_useMathText(False)
                vars(formatter)["_usetex"] = False  # matplotlib 3.8 has no method for it.
    _reword(figure, lambda text: printable_lines(text.get_text()))
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
    _suit_a_dark_ground(figure)
    return figure


def as_svg(figure: "Figure") -> bytes:
    """Text stays text, so that the browser finds a font for any script."""
    from errorstrata.report.pictures.svg import SvgCanvas

    content, usual = io.BytesIO(), figure.canvas
    try:
        SvgCanvas(figure).print_figure(content, format="svg", dpi=150, metadata={"Date": None, "Creator": SIGNATURE})
    finally:
        figure.set_canvas(usual)
    return content.getvalue()


def as_file(figure: "Figure", kind: str) -> Drawing:
    """`kind` is "svg", "pdf" or "png"."""
    if kind == "svg":
        return Drawing(as_svg(figure), False)
    lacks_characters = _reword(figure, lambda text: in_font(text.get_text(), text.get_fontproperties(), "?"))
    content, dpi = io.BytesIO(), min(_DPI, _MOST_PIXELS / max(figure.get_size_inches()))
    figure.savefig(content, format=kind, dpi=dpi, metadata={"Software" if kind == "png" else "Creator": SIGNATURE})
    return Drawing(content.getvalue(), lacks_characters)


def _reword(figure: "Figure", wording: Callable[[Any], str]) -> bool:
    """Gives each `Text` its `wording`, and says whether that changed any."""
    from matplotlib.text import Text

    has_changed = False
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        # Ticks get their text afresh at each drawing, so it must be changed at its source.
        labels = axis.get_ticklabels()
        if (reworded := list(map(wording, labels))) != [label.get_text() for label in labels]:
            axis.set_ticks(axis.get_ticklocs(), reworded)
            has_changed = True
    for text in figure.findobj(Text):
        if (words := wording(text)) != text.get_text():
            text.set_text(words)
            has_changed = True
    return has_changed


def _suit_a_dark_ground(figure: "Figure") -> None:
    """In a dark style, black lines take the colour of its text, and its text is black in a white box."""
    from matplotlib import rcParams
    from matplotlib.collections import LineCollection
    from matplotlib.colors import same_color, to_rgb

    ink = rcParams["text.color"]
    if sum(to_rgb(ink)) / 3 < _DARK:
        return
    for axes in figure.axes:
        rules = [lines for lines in axes.collections if isinstance(lines, LineCollection)]
        keys = [line for legend in figure.legends for line in legend.get_lines()]
        lines: list[Any] = [*axes.lines, *rules, *keys]
        for line in lines:
            if same_color(line.get_color(), "black"):
                line.set_color(ink)
        for text in axes.texts:
            if text.get_bbox_patch() and same_color(text.get_color(), ink):
                text.set_color("black")
