"""What all pictures share. matplotlib is imported only when one is drawn."""

import io
import warnings
from typing import TYPE_CHECKING

from errorstrata.report.formats.cells import printable_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, less the yellow. Markers differ too, so no reader depends on colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^DvPX<>"
# By this a picture is known for one that may be drawn again.
SIGNATURE = "Drawn by errorstrata"


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def as_plain_text(figure: "Figure") -> "Figure":
    """Keeps labels such as $x^$ from being read as mathematics, and control characters out of the picture."""
    from matplotlib.text import Text

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        # Ticks get their text afresh at each drawing, so it must be changed at its source.
        labels = [label.get_text() for label in axis.get_ticklabels()]
        if labels != (cleaned := list(map(printable_lines, labels))):
            axis.set_ticks(axis.get_ticklocs(), cleaned)
    for text in figure.findobj(Text):
        if text.get_text():
            text.set_text(printable_lines(text.get_text()))
            text.set_parse_math(False)
            text.set_usetex(False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def as_svg(figure: "Figure") -> bytes:
    """Text stays text, so that the browser finds a font for any script."""
    from matplotlib import rc_context

    content = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "errorstrata"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format="svg", dpi=150, metadata={"Date": None, "Creator": SIGNATURE})
    return content.getvalue()
