"""An unrandomized layout from the factors' levels alone."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.errors import InputError, suggestion


def from_levels(
    factors: Mapping[str, int | Sequence[Any]], keys: Mapping[str, Sequence[str]], replicates: int = 1
) -> pd.DataFrame:
    """Every combination of the factors, `replicates` times. A number n stands for the levels 1 to n.

    A factor in `keys` is not crossed with the rest. Its level is the sum of those factors' level
    numbers, modulo its own number of levels: Row + Column makes a Latin square, and N + P + K
    confounds that interaction.
    """
    sizes = {name: given if isinstance(given, int) else len(given) for name, given in factors.items()}
    crossed = [name for name in factors if name not in keys]
    for name in [*keys, *(source for sources in keys.values() for source in sources)]:
        if name not in factors:
            raise InputError(f"A key names {name!r}, which has no levels. {suggestion(name, factors)}")
    for name, given in factors.items():
        if sizes[name] < 1 or (not isinstance(given, int) and len(set(map(str, given))) < len(given)):
            raise InputError(f"{name} needs a number of levels, or a list of different levels.")
    shape = [*(sizes[name] for name in crossed), replicates]
    if not crossed or not 1 <= prod(shape) <= limits.PLANNED_UNITS or max(sizes.values()) > limits.PLANNED_UNITS:
        raise InputError(f"A plan has from 1 to {limits.PLANNED_UNITS:,} units. Check the factors' levels.")
    codes = dict(zip(crossed, np.unravel_index(np.arange(prod(shape)), shape), strict=False))
    for name, sources in keys.items():
        if not sources or any(source not in codes for source in sources):
            raise InputError(f"The key of {name} must add factors that have no key, or whose keys come first.")
        codes[name] = np.sum([codes[source] for source in sources], axis=0) % sizes[name]
    return pd.DataFrame(
        {
            name: codes[name] + 1
            if isinstance(given, int)
            else pd.Categorical.from_codes(codes[name], [str(x) for x in given])
            for name, given in factors.items()
        }
    )
