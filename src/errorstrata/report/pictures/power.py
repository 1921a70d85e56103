"""Power against the number of replicates."""

from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd

from errorstrata.report.pictures.canvas import (
    COLOURS,
    COLUMN_WIDTH,
    MARKERS,
    POINT_GREY,
    add_key,
    for_print,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def power_figure(sizes: pd.DataFrame) -> "Figure":
    figure = new_figure(COLUMN_WIDTH, COLUMN_WIDTH)
    panel, curves = figure.add_subplot(), dict(list(pd.DataFrame(sizes.attrs["curve"]).groupby("source", sort=False)))
    lines = [
        panel.plot(curve["replicates"], curve["power"], color=colour, marker=marker, markersize=3)[0]
        for curve, colour, marker in zip(curves.values(), cycle(COLOURS), cycle(MARKERS))
    ]
    panel.axhline(sizes.attrs["power"], color=POINT_GREY, linewidth=0.8, linestyle="--")
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.set(xlabel=f"number of {sizes.attrs['replicate']}", ylabel="power", ylim=(0, 1.02))
    add_key(figure, lines, list(map(str, curves)), "term")
    return for_print(figure)
