"""The probabilities of ordered scores, as stacked bars."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.errors import InputError
from errorstrata.report.pictures.canvas import TEXT_WIDTH, add_key, for_print, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches: a bar, and the room for the axis and the key. A page holds so many bars.
_BAR, _AROUND, _MOST_BARS = 0.22, 1.2, 36


def stacked_bars(shares: Floats, names: Sequence[str], labels: Sequence[str], term: str, response: str) -> "Figure":
    """`shares` has a row for each of the `names`, and a column for each of the `labels`. Higher scores are darker."""
    from matplotlib import colormaps

    if len(names) > _MOST_BARS:
        raise InputError(f"{term} has too many levels for stacked bars. Plot its mean scores.")
    figure = new_figure(TEXT_WIDTH, _AROUND + _BAR * len(names))
    panel, widths = figure.add_subplot(), 100 * np.nan_to_num(shares).T
    colours = colormaps["cividis_r"](np.linspace(0, 1, len(labels)))
    bars = [
        panel.barh(range(len(names)), width, left=end - width, color=colour, edgecolor="white", linewidth=0.5)
        for width, end, colour in zip(widths, widths.cumsum(axis=0), colours, strict=True)
    ]
    panel.set_yticks(range(len(names)), names)
    panel.set(xlim=(0, 100), ylim=(len(names) - 0.5, -0.5), xlabel="probability, %", ylabel=term)
    add_key(figure, bars, labels, response)
    return for_print(figure)
