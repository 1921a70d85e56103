"""The data that a spec names."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from errorstrata.files.tables import read_by_line
from errorstrata.jobs.keys import TEXTS, check_keys

READ_KEYS = {
    **dict.fromkeys(["encoding", "delimiter", "decimal"], str),
    **dict.fromkeys(["labels", "fill_down", "stack", "into", "spread"], TEXTS),
    "sheet": (str, int),
    "header": int,
    "missing": (str, int, float, list),
    "order": dict,
    "where": dict,
    "exclude": (dict, list),
}


def spec_data(spec: Mapping[str, Any], folder: Path) -> pd.DataFrame:
    """`data` is an example, or a path from the spec's folder."""
    check_keys(spec.get("read", {}), READ_KEYS, "[read]", [])
    source = spec["data"] if spec["data"].startswith("example:") else folder / os.path.expanduser(spec["data"])
    return read_by_line(source, **spec.get("read", {}))
