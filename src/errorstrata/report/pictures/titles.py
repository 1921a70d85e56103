"""A picture as a file of its own, with the titles that its user chose."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any, NamedTuple

from errorstrata.errors import InputError, require_choice
from errorstrata.report.documents.document import Picture
from errorstrata.report.pictures.canvas import TITLE_TYPE, as_file, as_plain_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_KINDS = ("svg", "pdf", "png")
# matplotlib's own name for the axes of a colour scale.
_COLOUR_SCALE = "<colorbar>"


class Titles(NamedTuple):
    """An axis has None if the picture has no such title, or if its panels have different ones."""

    title: str
    x_title: str | None
    y_title: str | None


def titles_of(picture: Picture) -> Titles:
    figure = picture.figure
    return Titles(figure.get_suptitle(), _shared_text(_labels(figure, "x")), _shared_text(_labels(figure, "y")))


def retitled_file(
    picture: Picture, kind: str, title: str | None = None, x_title: str | None = None, y_title: str | None = None
) -> bytes:
    """`kind` is one of `PICTURE_KINDS`. None keeps a title, and "" removes it. The picture is left as it was."""
    require_choice("format", kind, PICTURE_KINDS)
    figure = deepcopy(picture.figure)
    if title is not None:
        figure.suptitle(title, fontsize=TITLE_TYPE, parse_math=False, usetex=False)
    for axis, text in (("x", x_title), ("y", y_title)):
        labels = _labels(figure, axis)
        if text is not None and _shared_text(labels) is not None:
            for label in labels:
                label.set_text(text)
    drawing = as_file(as_plain_text(figure), kind)
    if drawing.lacks_characters:
        raise InputError(f"The {kind.upper()}'s font lacks some of this figure's characters. Save it as SVG.")
    return drawing.content


def _labels(figure: "Figure", axis: str) -> list[Any]:
    panels = [axes for axes in figure.axes if axes.get_label() != _COLOUR_SCALE]
    labels = [(axes.xaxis if axis == "x" else axes.yaxis).label for axes in panels]
    return [label for label in labels if label.get_text()]


def _shared_text(labels: list[Any]) -> str | None:
    texts = {label.get_text() for label in labels}
    return str(texts.pop()) if len(texts) == 1 else None
