"""The table that the choices name: an example or an upload, and never a path."""

import io
import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from errorstrata.app.choices import Choices
from errorstrata.errors import DataError
from errorstrata.files.tables import read_by_line
from errorstrata.jobs.keys import check_keys
from errorstrata.jobs.reading import READ_KEYS
from errorstrata.notes import Note, collecting


class Source(NamedTuple):
    """A table, and the warnings from reading it."""

    frame: pd.DataFrame
    cautions: list[Note]

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)


def source_of(choices: Choices, read: Mapping[str, Any] | None = None) -> Source:
    """`read` stands in for the chosen options of reading."""
    if not choices.upload and not choices.is_example:
        raise DataError(f"Choose {choices.data or 'your data'} in step 1.")
    options = dict(choices.read if read is None else read)
    check_keys(options, READ_KEYS, "[read]", [])
    return _read(choices.data if choices.is_example else choices.content, json.dumps(options))


# Step 1 shows the table as it is in the file, before it is stacked, and in the end.
@lru_cache(maxsize=3)
def _read(example_or_content: str | bytes, options: str) -> Source:
    file = io.BytesIO(example_or_content) if isinstance(example_or_content, bytes) else example_or_content
    with collecting() as found:
        frame = read_by_line(file, **json.loads(options))
    return Source(frame, list(dict.fromkeys(found)))
