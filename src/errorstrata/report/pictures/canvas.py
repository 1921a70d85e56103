"""What all pictures share. matplotlib is imported only when one is drawn.

Nothing here changes `rcParams` or the warning filters, which belong to the caller and to every thread.
"""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, NamedTuple

from errorstrata.report.formats.cells import printable_lines
from errorstrata.report.pictures.fonts import in_font

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, less the yellow. Markers differ too, so no reader depends on colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^DvPX<>"
DASHES = ("-", "--", "-.", ":")
POINT_GREY = "#A0A0A0"
# In inches: a journal's column (85 mm), and the text of an A4 page (170 mm).
COLUMN_WIDTH, TEXT_WIDTH = 3.35, 6.69
# In points, at those widths. Journals ask for 6 to 10.
SMALL_TYPE, TICK_TYPE, TITLE_TYPE = 7, 8, 9
# An average character's width as a share of the type's size.
_CHARACTER = 0.62
# In inches: the symbol of an entry in a key, with the space round it, and the height of a row of entries.
_KEY_SYMBOL, _KEY_ROW = 0.6, 0.18
# By this a picture is known for one that may be drawn again.
SIGNATURE = "Drawn by errorstrata"
# Journals ask for 300 dots an inch.
_DPI, _MOST_PIXELS = 300, 8_000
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


def inches_of(texts: Iterable[str]) -> float:
    """About the width of the longest, in small type."""
    return max(map(len, texts), default=0) * _CHARACTER * SMALL_TYPE / 72


def add_key(figure: "Figure", handles: Sequence[Any], labels: Sequence[str], title: str) -> None:
    """Below the panels, which leaves the top for a title. The figure grows if it takes several rows."""
    width, height = figure.get_size_inches()
    most_across = max(1, int(width // (_KEY_SYMBOL + inches_of(labels) * TICK_TYPE / SMALL_TYPE)))
    rows = math.ceil(len(labels) / most_across)
    figure.set_size_inches(width, height + _KEY_ROW * (rows - 1))
    # matplotlib would leave out a label that starts with an underscore.
    spaced = [f" {label}" for label in labels]
    style: dict[str, Any] = {"frameon": False, "fontsize": TICK_TYPE, "title_fontsize": TICK_TYPE, "columnspacing": 1}
    across = math.ceil(len(labels) / rows)
    figure.legend(handles, spaced, title=title, loc="outside lower center", ncols=across, handlelength=2.6, **style)


def for_print(figure: "Figure") -> "Figure":
    """The figure in plain text, with type of the sizes that suit its width on a page."""
    for axes in figure.axes:
        axes.tick_params(labelsize=TICK_TYPE)
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set_fontsize(TITLE_TYPE)
    return as_plain_text(figure)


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
    metadata = {"Software": SIGNATURE} if kind == "png" else {"Creator": SIGNATURE, "CreationDate": None}
    figure.savefig(content, format=kind, dpi=dpi, metadata=metadata)
    return Drawing(content.getvalue(), lacks_characters)


def copy_as_file(figure: "Figure", kind: str) -> Drawing:
    """Leaves the figure's own text as it is, whatever the font lacks."""
    return as_file(deepcopy(figure), kind)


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
