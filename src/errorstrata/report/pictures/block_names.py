"""The names of the blocks on a map: in the margin where they lie in bands, and otherwise at each one's corner."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.report.pictures.canvas import SMALL_TYPE, inches_of

# In inches: the height of a line of names, and the gap between the field and its first line.
_LINE, _GAP = 0.2, 0.06
# A bracket stops so far short of its band's ends, in plots, so that neighbours stay apart.
_SHORT_OF_END = 0.08
# More tags than this would hide the plots' own labels.
_MOST_TAGS = 40


class Blocks(NamedTuple):
    """For each plot, the number of its block and that block's name. Nested blocks may share a name."""

    codes: Codes
    names: Sequence[str]

    def holds(self, other: "Blocks") -> bool:
        """Whether each of the other's blocks lies within one of these, and is smaller."""
        pairs = len(set(zip(self.codes.tolist(), other.codes.tolist(), strict=True)))
        return bool(self.codes.max() < other.codes.max() == pairs - 1)


def name_blocks(axes: Any, blocks: Sequence[Blocks], rows: Codes, columns: Codes, cell: tuple[float, float]) -> None:
    """`blocks` run from coarse to fine, and `cell` is a plot's width and height in inches. The figure grows."""
    # The names have a layer of their own, so that the field's texts are those of its plots alone.
    layer = axes.inset_axes((0, 0, 1, 1), xlim=axes.get_xlim(), ylim=axes.get_ylim())
    layer.set_axis_off()
    right, below, tags = 0.0, 0.0, list[pd.DataFrame]()
    for grouping in reversed(blocks):
        plots = pd.DataFrame({"name": grouping.names, "block": grouping.codes, "row": rows, "column": columns})
        if (bands := _bands(plots, "row")) is not None:
            right += _name_bands(layer, bands, right + _GAP, cell[1], are_rows=True)
        elif (bands := _bands(plots, "column")) is not None:
            below += _name_bands(layer, bands, below + _GAP, cell[0], are_rows=False)
        elif plots["block"].nunique() <= _MOST_TAGS:
            tags.insert(0, plots.sort_values(["row", "column"]).drop_duplicates("block"))
    if tags:
        _tag_corners(layer, pd.concat(tags))
    width, height = axes.figure.get_size_inches()
    axes.figure.set_size_inches(width + right, height + below)


def _bands(plots: pd.DataFrame, side: str) -> pd.DataFrame | None:
    """`name min max` for each run of rows or columns, if all the plots in any one have the same name."""
    if plots.groupby(side)["name"].nunique().max() > 1:
        return None
    bands = plots.groupby(["block", "name"])[side].agg(["min", "max"]).reset_index()
    bands = bands[["name", "min", "max"]].drop_duplicates().sort_values("min")
    are_apart = (bands["min"].to_numpy()[1:] > bands["max"].to_numpy()[:-1]).all()
    return bands if are_apart else None


def _name_bands(layer: Any, bands: pd.DataFrame, offset: float, plot_size: float, are_rows: bool) -> float:
    """A bracket and a name for each band, `offset` inches from the field. Gives the inches that they take."""
    from matplotlib.transforms import offset_copy

    length = inches_of(bands["name"])
    fits_along = length <= plot_size * (bands["max"] - bands["min"] + 1).min()
    edge = layer.get_yaxis_transform() if are_rows else layer.get_xaxis_transform()
    brackets, names = (
        offset_copy(edge, layer.figure, *((inches, 0) if are_rows else (0, -inches)))
        for inches in (offset, offset + _GAP / 2)
    )
    style = {"transform": names, "size": SMALL_TYPE, "rotation": 90 if fits_along == are_rows else 0}
    for name, first, last in bands.itertuples(index=False):
        ends, middle = [first - 0.5 + _SHORT_OF_END, last + 0.5 - _SHORT_OF_END], (first + last) / 2
        line = ([1, 1], ends) if are_rows else (ends, [0, 0])
        layer.plot(*line, transform=brackets, color="grey", linewidth=0.8, clip_on=False)
        if are_rows:
            layer.text(1, middle, name, ha="left", va="center", **style)
        else:
            layer.text(middle, 0, name, ha="center", va="top", **style)
    return _LINE if fits_along else length + 2 * _GAP


def _tag_corners(layer: Any, corners: pd.DataFrame) -> None:
    """Blocks that start at the same plot share a tag."""
    box = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.4, "pad": 1}
    names = corners.groupby(["row", "column"], as_index=False).agg(name=("name", ", ".join))
    for row, column, name in names.itertuples(index=False):
        layer.text(column - 0.45, row - 0.5, name, va="center", size=SMALL_TYPE - 1, color="black", bbox=box)
