"""Where each plot lies in the field, and its number.

Crossed block factors are the rows and columns of a *tile*; without any, a tile is one plot. Tiles follow each other
across the field in the order of the blocks that hold them, so a block's plots stay together.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.errors import InputError
from errorstrata.formula.terms import Term
from errorstrata.planning.nesting import Step, combined, coordinates, ranks_within, steps_of
from errorstrata.planning.request import is_count
from errorstrata.strata.layout import Layout

ORDERS = ("plain", "serpentine")
_WIDEST_BLOCK = 40
_COLUMN = re.compile(r"(?:.*[ _.])?col(?:umn)?s?", re.IGNORECASE)


class Positions(NamedTuple):
    """Each plot's number, row and column, from 1."""

    numbers: Codes
    rows: Codes
    columns: Codes


def positions_of(layout: Layout, blocks: Sequence[Term], width: int | None, order: str) -> Positions:
    if width is not None and (not is_count(width) or width < 1):
        raise InputError(f"width cannot be {width!r}. Give the number of plots across the field.")
    steps = steps_of(layout, blocks)
    places = coordinates(layout, steps)
    crossed = [at for at, step in enumerate(steps) if any(_cross(layout, step, other) for other in steps)]
    if crossed:
        rows, columns = _tiled(layout, steps, places, crossed, width)
    else:
        rows, columns = _in_line(places, width)
        if order == "serpentine":
            columns = np.where(rows % 2, columns.max() - columns, columns)
    return Positions(numbered(rows, columns, order), rows + 1, columns + 1)


def numbered(rows: Codes, columns: Codes, order: str) -> Codes:
    """Plot numbers from 1, row by row. Rows and columns count from 0."""
    along = np.where(rows % 2, -columns, columns) if order == "serpentine" else columns
    return ranks_within(np.zeros_like(rows), rows, along) + 1


def _within(layout: Layout, step: Step, other: Step) -> bool:
    return step == other or bool(step.holder & layout.mask(other.factors))


def _cross(layout: Layout, step: Step, other: Step) -> bool:
    return not _within(layout, step, other) and not _within(layout, other, step)


def _in_line(places: list[Codes], width: int | None) -> tuple[Codes, Codes]:
    units = len(places[0])
    line = combined(places, units)
    if width is None:
        blocks = combined([place for place in places if place.any()][:-1], units)
        sizes = np.bincount(blocks)
        if len(sizes) > 1 and sizes.max() <= _WIDEST_BLOCK:
            return blocks, ranks_within(blocks, line)
        # Rows that divide every block, if some come near to making the field square.
        side, common = math.isqrt(units - 1) + 1, math.gcd(*sizes.tolist())
        fitting = [count for count in range((side + 1) // 2, 2 * side) if common % count == 0]
        width = min(fitting, key=lambda count: abs(count - side), default=side)
    return line // min(width, units), line % min(width, units)


def _tiled(
    layout: Layout, steps: list[Step], places: list[Codes], crossed: list[int], width: int | None
) -> tuple[Codes, Codes]:
    units, first = layout.units, crossed[0]
    rivals = [at for at in crossed if _cross(layout, steps[first], steps[at])]
    # The first of the crossed factors runs down the field, unless it is called a column.
    leader = steps[rivals[0] if _COLUMN.fullmatch(steps[first].factors[0]) else first]
    beside = [steps[at] for at in crossed if _cross(layout, leader, steps[at])]
    down = [at for at in crossed if not any(_within(layout, steps[at], other) for other in beside)]
    across = [at for at in range(first, len(places)) if at not in down]
    rows, columns = (combined([places[at] for at in side], units) for side in (down, across))
    tile_height, tile_width = int(rows.max()) + 1, int(columns.max()) + 1
    if width is not None and width % tile_width:
        raise InputError(
            f"The crossed block factors make a grid that is {tile_width:,} plots wide, so width cannot be {width:,}. "
            f"Give {tile_width:,}, or a multiple such as {2 * tile_width:,} to put grids side by side."
        )
    tile_row, tile_column = np.divmod(combined(places[:first], units), min((width or tile_width) // tile_width, units))
    return tile_row * tile_height + rows, tile_column * tile_width + columns
