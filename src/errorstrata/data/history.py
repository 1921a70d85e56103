"""What `read_table` left out of a table, so that every analysis of it can say so.

pandas hands a table's attrs on to the tables that are made from it. The sentences therefore speak only of the reading,
which stays true, and the number of rows is kept beside them to show a later change.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from errorstrata.notes import Note

# The key in a DataFrame's attrs. It holds a plain dict, since pandas writes attrs to Parquet as JSON.
HISTORY = "errorstrata.history"


class History(NamedTuple):
    """Sentences on the `choices` of rows and on the `spreading`, either of which may be empty.

    `excluded` counts the rows that `exclude` left out, and `rows` those of the table as it was read.
    """

    choices: str = ""
    spreading: str = ""
    excluded: int = 0
    rows: int = 0

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "History":
        return cls(**attrs.get(HISTORY, {}))

    def notes(self, rows_now: int) -> list[Note]:
        notes = []
        if self.choices:
            text = self.choices
            if rows_now != self.rows:
                text += (
                    f" The table then had {count_of_rows(self.rows)}. It was changed afterwards, in ways that are "
                    f"not listed here, and came to the analysis with {rows_now:,}."
                )
            notes.append(Note("rows-chosen", text))
        if self.spreading:
            notes.append(Note("traits-spread", self.spreading))
        return notes


def count_of_rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
