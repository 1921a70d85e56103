"""Why `read_table` left a column as text, and whether that still holds.

pandas hands a table's attrs on to every table that is made from it, so a doubt outlives the correction of its column.
Each is therefore kept with the cells that raised it.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

# The key in a DataFrame's attrs for a message about each such column.
DOUBTS = "errorstrata.doubts"
# The key for each such column's cells: {column: [all, suspects]}. They are joined, since pandas copies attrs deeply.
_CELLS = "errorstrata.doubted_cells"
_BETWEEN = "\0"


class Doubt(NamedTuple):
    """A complaint about a column of `texts`. `suspects` are those that cannot be taken at face value."""

    message: str
    texts: Iterable[str]
    suspects: Iterable[str]


def as_attrs(doubts: Mapping[str, Doubt]) -> dict[str, Any]:
    return {
        DOUBTS: {name: doubt.message for name, doubt in doubts.items()},
        _CELLS: {name: [_BETWEEN.join(doubt.texts), _BETWEEN.join(doubt.suspects)] for name, doubt in doubts.items()},
    }


def standing_doubt(attrs: Mapping[Any, Any], name: str, column: pd.Series) -> str | None:
    """The message, unless the suspects are gone, or the cells that were written otherwise now agree with them."""
    message: str | None = attrs.get(DOUBTS, {}).get(name)
    if message is None or name not in attrs.get(_CELLS, {}):
        return message
    as_read, suspects = (set(joined.split(_BETWEEN)) for joined in attrs[_CELLS][name])
    present = {cell for cell in column.tolist() if isinstance(cell, str)}
    rivals = {text for text in as_read - suspects if "," in text or "%" in text}
    # Leaving out the rivals' rows settles nothing: they must have been rewritten.
    are_rewritten = rivals and not rivals & present and not present <= as_read
    return message if suspects & present and not are_rewritten else None
