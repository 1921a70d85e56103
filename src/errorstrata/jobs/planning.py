"""The layout of a spec that plans a trial, and so has no data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from errorstrata.errors import InputError
from errorstrata.formula.model import as_texts
from errorstrata.jobs.keys import check_keys

LAYOUT_KEYS = {"factors": dict, "keys": dict, "replicates": int}


def planned_layout(spec: Mapping[str, Any], name: str) -> pd.DataFrame:
    """The layout of a design that has no data."""
    from errorstrata.planning.levels import from_levels

    if "factors" not in spec:
        raise InputError(f"{name} lacks the key 'factors'. Add it.")
    check_keys(spec["factors"], dict.fromkeys(spec["factors"], (int, list)), "[factors]", [])
    keys = {factor: as_texts("keys", sources) for factor, sources in spec.get("keys", {}).items()}
    return from_levels(spec["factors"], keys, spec.get("replicates", 1))
