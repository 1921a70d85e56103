"""A map of a field: a cell for each plot, with a colour, a label, and lines round the blocks."""

from collections.abc import Sequence
from textwrap import wrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor, label_text, read_factor
from errorstrata.data.table import Table
from errorstrata.errors import DataError
from errorstrata.planning.book import COLUMN, ROW
from errorstrata.report.pictures.block_names import Blocks, name_blocks
from errorstrata.report.pictures.canvas import as_plain_text, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Tol's light colours, on which black text can be read, and three more.
_FILLS = (
    *("#77AADD", "#EE8866", "#EEDD88", "#FFAABB", "#99DDFF", "#44BB99", "#BBCC33", "#AAAA00", "#DDDDDD"),
    *("#C2A5CF", "#D8B48C", "#CCEECC"),
)
# In inches: the part of an upright or a turned page that the plots may take.
_PAGES = ((7.0, 9.5), (10.0, 6.3))
_LARGEST_CELL = 1.0
# In points, and then a character's width and a line's height as shares of that.
_SMALLEST_TYPE, _LARGEST_TYPE = 6.0, 11.0
_CHARACTER, _LINE = 0.66, 1.25
_LONGEST_SIDE = 80.0
_AXIS_TITLES = {ROW: "Field row", COLUMN: "Field column"}


class _Axis(NamedTuple):
    """Each plot's place along one side of the field, and the label of each place."""

    places: Codes
    labels: list[str]


def field_figure(
    rows: Any,
    columns: Any,
    values: Any = None,
    *,
    labels: Any = None,
    outlines: Sequence[Blocks] = (),
    names: tuple[str, str, str] = ("row", "column", ""),
    title: str = "",
) -> "Figure":
    """Every array has an item for each plot, and `names` are those of the first three.

    Numbers in `values` get a colour scale, centred on zero if they have both signs, and NaN is crossed out. Anything
    else gets a colour for each level. `outlines` are groupings, coarse to fine.
    """
    down, across = _axis(rows, names[0]), _axis(columns, names[1])
    plots = _grid(down, across, names)
    texts = [] if labels is None else [cell_text(label) for label in labels]
    texts, (cell_width, cell_height), type_size = _fitted(texts, plots.shape)
    width, height = cell_width * plots.shape[1], cell_height * plots.shape[0]
    figure = new_figure(width + 0.8, max(height, 0.6) + (1.0 if title else 0.7))
    axes = figure.add_subplot()
    dark = _fill(figure, axes, plots, values, names[2])
    _rule(axes, plots, "#777777", 0.3 if min(cell_width, cell_height) > 0.08 else 0.0)
    for blocks in outlines:
        # The more kinds of smaller block it holds, the heavier its line.
        weight = 0.9 + 1.1 * sum(map(blocks.holds, outlines))
        _rule(axes, np.where(plots < 0, -1, blocks.codes[plots]), "black", weight)
    for text, y, x, on_dark in zip(texts, down.places, across.places, dark, strict=False):
        colour = "white" if on_dark else "black"
        axes.text(x, y, text, ha="center", va="center", size=type_size, color=colour, in_layout=False, linespacing=1)
    _mark(axes.xaxis, across, cell_width, names[1], 0.08 * max(map(len, across.labels)) + 0.06)
    _mark(axes.yaxis, down, cell_height, names[0], 0.13)
    axes.set(xlim=(-0.5, plots.shape[1] - 0.5), ylim=(plots.shape[0] - 0.5, -0.5))
    axes.xaxis.set_label_position("top")
    axes.tick_params(top=False, labeltop=True, bottom=False, labelbottom=False, left=False, labelsize=8)
    axes.spines[:].set_visible(False)
    axes.set_title(title, fontsize=11)
    if outlines:
        name_blocks(axes, outlines, down.places, across.places, (cell_width, cell_height))
    return as_plain_text(figure)


def with_caption(figure: "Figure", text: str) -> "Figure":
    """The map with some lines above it, for which it grows."""
    width, height = figure.get_size_inches()
    lines = wrap(text, max(int(13 * width), 10))
    figure.set_size_inches(width, height + 0.1 + 0.15 * len(lines))
    figure.suptitle("\n".join(lines), fontsize=8)
    return as_plain_text(figure)


def cell_text(value: Any) -> str:
    """A measurement is cut to four figures, or to a whole number."""
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e15 else f"{value:.4g}"
    return label_text(value)


def _factor(values: Any, name: str) -> Factor:
    return read_factor(Table(pd.DataFrame({name: values})), name)


def _axis(values: Any, name: str) -> _Axis:
    """Whole numbers keep their gaps, so that a path or a lost row shows. Other labels go by their order."""
    factor = _factor(values, name)
    scores = factor.scores() if factor.levels.dtype.kind not in "Mm" else None
    if scores is None or (scores % 1).any() or len(scores) < 2 or np.ptp(scores) > 2**31:
        return _Axis(factor.codes, [label_text(level) for level in factor.levels])
    offsets = (scores - scores.min()).astype(np.intp)
    step = int(np.gcd.reduce(offsets))
    if offsets.max() // step > 3 * len(offsets):
        return _Axis(factor.codes, [label_text(level) for level in factor.levels])
    labels = [""] * (offsets.max() // step + 1)
    for offset, level in zip(offsets, factor.levels, strict=True):
        labels[offset // step] = label_text(level)
    return _Axis(offsets[factor.codes] // step, labels)


def _grid(down: _Axis, across: _Axis, names: tuple[str, str, str]) -> Codes:
    """The plot at each place, or -1."""
    shape = len(down.labels), len(across.labels)
    if shape[0] * shape[1] > limits.MAPPED_PLACES:
        raise DataError(
            f"{names[0]} and {names[1]} make a field of {shape[0]:,} by {shape[1]:,} places, and a map has at most "
            f"{limits.MAPPED_PLACES:,}. Check that they are the rows and columns, or draw a part of the field."
        )
    plots = np.full(shape, -1)
    plots[down.places, across.places] = np.arange(len(down.places))
    if len(hidden := np.flatnonzero(plots[down.places, across.places] != np.arange(len(down.places)))):
        row, column = down.labels[down.places[hidden[0]]], across.labels[across.places[hidden[0]]]
        raise DataError(
            f"Several plots are at {names[0]} {row}, {names[1]} {column}, so one would hide another. Give rows and "
            "columns that run through the whole field, or draw one site or replicate at a time."
        )
    return plots


def _fitted(texts: list[str], shape: tuple[int, ...]) -> tuple[list[str], tuple[float, float], float]:
    """The labels, perhaps on several lines; a cell's size; and the size of the type.

    The map fits a page if the labels can be read there. If not, it grows.
    """
    options = []
    longest = max(map(len, texts), default=0)
    for lines in (1, 2, 3) if longest > 6 else (1,):
        wrapped = {text: _wrapped(text, -(-longest // lines)) for text in set(texts)}
        wide = _CHARACTER * (1 + max((len(line) for parts in wrapped.values() for line in parts), default=0)) / 72
        high = _LINE * (0.3 + max(map(len, wrapped.values()), default=1)) / 72
        for page_width, page_height in _PAGES:
            cell = min(page_width / shape[1], max(_LARGEST_CELL, wide * 9)), min(page_height / shape[0], _LARGEST_CELL)
            cell = min(cell[0], max(2.5 * cell[1], wide * 9)), min(cell[1], max(cell[0], high * 9))
            size = min(cell[0] / wide, cell[1] / high, _LARGEST_TYPE) if texts else min(cell)
            options.append((size, wrapped, cell, wide, high))
    size, wrapped, cell, wide, high = max(options, key=lambda option: option[0])
    if texts and size < _SMALLEST_TYPE:
        size = _SMALLEST_TYPE
        cell = max(cell[0], wide * size), max(cell[1], high * size)
        if max(cell[0] * shape[1], cell[1] * shape[0]) > _LONGEST_SIDE:
            raise DataError(
                f"Labels that can be read would make this map of {shape[0]:,} by {shape[1]:,} plots over two metres "
                "long. Leave the labels out, or draw a part of the field."
            )
    return ["\n".join(wrapped[text]) for text in texts], cell, size


def _wrapped(text: str, width: int) -> list[str]:
    return [line for part in text.split("\n") for line in wrap(part, max(width, 1), break_long_words=False)]


def _fill(figure: "Figure", axes: Any, plots: Codes, values: Any, name: str) -> Any:
    """Colour the plots, and add a key below them. Gives whether each plot is dark."""
    from matplotlib import colormaps, colors
    from matplotlib.patches import Patch

    count = int((plots >= 0).sum())
    if values is None:
        return np.zeros(count, bool)
    column = pd.Series(values)
    edges = np.arange(plots.shape[1] + 1) - 0.5, np.arange(plots.shape[0] + 1) - 0.5
    width, height = figure.get_size_inches()
    if column.dtype.kind in "iuf":
        numbers: Floats = column.to_numpy(float, na_value=np.nan)
        known = numbers[np.isfinite(numbers)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        signed = low < 0 < high
        scale = colors.Normalize(*((-max(-low, high), max(-low, high)) if signed else (low, high)))
        palette = colormaps["RdBu_r" if signed else "viridis"]
        shown = np.ma.masked_invalid(np.where(plots < 0, np.nan, numbers[plots]))
        mesh = axes.pcolormesh(*edges, shown, cmap=palette, norm=scale, rasterized=count > 5_000)
        lost = np.nonzero((plots >= 0) & shown.mask)
        axes.plot(lost[1], lost[0], "x", color="#999999", markersize=4)
        figure.set_size_inches(max(width, 3), height + 0.75)
        figure.colorbar(
            mesh, ax=axes, location="bottom", label=name, aspect=30, fraction=0.2 / height, pad=0.1 / height
        )
        return (palette(scale(numbers))[:, :3] @ [0.3, 0.59, 0.11] < 0.45) & np.isfinite(numbers)
    # Fill plots have no treatment, and stay white.
    labelled = column.notna().to_numpy()
    if not labelled.any():
        return np.zeros(count, bool)
    factor, codes = _factor(column[labelled], name or "colour"), np.full(count, -1)
    codes[labelled] = factor.codes
    size = len(factor.levels)
    # Steps of the golden angle keep the hues of neighbouring levels apart.
    hues = [colors.hsv_to_rgb((at * 0.618034 % 1, 0.2 + 0.1 * (at % 3), 0.98)) for at in range(size)]
    fills: list[Any] = list(_FILLS[:size]) if size <= len(_FILLS) else hues
    shown = np.ma.masked_less(np.where(plots < 0, -1, codes[plots]), 0)
    axes.pcolormesh(
        *edges, shown, cmap=colors.ListedColormap(fills), vmin=-0.5, vmax=size - 0.5, rasterized=count > 5_000
    )
    if size <= 2 * len(_FILLS):
        words = [f" {label_text(level)}" for level in factor.levels]
        entry = 0.6 + 0.08 * max(map(len, words))
        across = int(np.clip(width // entry, 1, size))
        figure.set_size_inches(max(width, entry + 0.3), height + 0.35 + 0.2 * -(-size // across))
        patches = [Patch(facecolor=fill, edgecolor="#777777", linewidth=0.3) for fill in fills]
        figure.legend(patches, words, title=name, loc="outside lower center", ncols=across, frameon=False, fontsize=8)
    return np.zeros(count, bool)


def _rule(axes: Any, groups: Codes, colour: str, weight: float) -> None:
    """A line wherever two neighbouring places are in different groups."""
    from matplotlib.collections import LineCollection

    if not weight:
        return
    padded = np.pad(groups, 1, constant_values=-1)
    y, x = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    level = np.stack([x, y, x + 1, y], axis=1)
    y, x = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    upright = np.stack([x, y, x, y + 1], axis=1)
    segments = list(np.vstack([level, upright]).reshape(-1, 2, 2) - 0.5)
    axes.add_collection(
        LineCollection(segments, colors=colour, linewidths=weight, capstyle="projecting", clip_on=False)
    )


def _mark(side: Any, axis: _Axis, cell: float, name: str, room: float) -> None:
    """As many of the labels as have `room`, in inches."""
    every = int(np.ceil(room / cell))
    side.set_ticks(np.arange(len(axis.labels))[::every], axis.labels[::every], parse_math=False)
    side.set_label_text(_AXIS_TITLES.get(name, name))
