"""`kinship`."""

from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.api.calls import raising_notes
from errorstrata.data.table import Table
from errorstrata.errors import DataError, listing
from errorstrata.notes import warn

# Markers at a time, so that only the result is as large as the lines squared.
_MARKERS = 2_000
# A line that lacks more than this share of the markers is drawn far towards the average.
_MOSTLY_MISSING = 0.2


@raising_notes
def kinship(markers: Any) -> pd.DataFrame:
    """The genomic relationship matrix of VanRaden (2008), for `known`.

    It is MM' / (2 sum of p(1 - p)), where p is a marker's allele frequency in these lines, and M is the markers less
    2p.

    Parameters
    ----------
    markers : DataFrame
        A row for each line, named by the index or by a first column of text, and a column for each marker. Values count
        an allele, as 0, 1, 2 or as -1, 0, 1; fractions are allowed. An empty cell gets its marker's mean.

    Returns
    -------
    DataFrame
        With the lines as its index and its columns.

    Examples
    --------
    >>> import pandas as pd
    >>> es.kinship(pd.DataFrame({"m1": [0, 2, 2], "m2": [0, 0, 2]}, index=list("abc"))).round(2).loc["a"].tolist()
    [2.5, -0.5, -2.0]
    """
    is_matrix = isinstance(markers, pd.DataFrame) or (isinstance(markers, np.ndarray) and markers.ndim == 2)
    frame = pd.DataFrame(markers) if is_matrix else Table(markers).frame
    if frame.shape[1] and frame.dtypes.iloc[0].kind == "O":
        frame = frame.set_index(frame.columns[0])
    _require_counts(frame)
    matrix, spread, lacking = np.zeros((len(frame), len(frame))), 0.0, np.zeros(len(frame))
    lowest = -1 if (frame.min() < 0).any() else 0
    for start in range(0, frame.shape[1], _MARKERS):
        counts = frame.iloc[:, start : start + _MARKERS].to_numpy(float, na_value=np.nan) - lowest
        if len(wrong := np.argwhere((counts < 0) | (counts > 2))):
            line, marker = wrong[0]
            raise DataError(
                f"The marker {frame.columns[start + marker]} is {counts[line, marker] + lowest:g} for "
                f"{frame.index[line]}. Code "
                "all the markers as 0, 1, 2 or as -1, 0, 1, and leave a cell empty if it is missing."
            )
        is_known = ~np.isnan(counts)
        means = np.nansum(counts, axis=0) / np.maximum(is_known.sum(axis=0), 1)
        centred = np.where(is_known, counts - means, 0)
        matrix += centred @ centred.T
        spread, lacking = spread + means @ (1 - means / 2), lacking + (~is_known).sum(axis=1)
    if not matrix.any():
        raise DataError("No marker differs between the lines, so they have no kinship. Check the table.")
    if len(sparse_lines := frame.index[lacking > _MOSTLY_MISSING * frame.shape[1]]):
        warn(
            "markers-missing",
            f"More than {_MOSTLY_MISSING:.0%} of the markers are missing for {listing(sparse_lines)}. Each got "
            "its marker's "
            "mean, which makes those lines look less related to the others than they are.",
        )
    matrix /= spread
    return pd.DataFrame(matrix, frame.index, frame.index.copy().rename(None), copy=False)


def _require_counts(frame: pd.DataFrame) -> None:
    if len(frame) < 2 or not frame.shape[1]:
        raise DataError("kinship needs at least two lines, a row each, and a column for each marker.")
    if len(frame) > limits.KNOWN_LEVELS:
        raise DataError(
            f"There are {len(frame):,} rows, and the limit is {limits.KNOWN_LEVELS:,} lines. Are the rows markers?"
        )
    if frame.index.has_duplicates:
        raise DataError(
            f"The line {frame.index[frame.index.duplicated()][0]} has several rows. Keep one for each line."
        )
    if texts := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "iufb"]:
        raise DataError(
            f"{listing(texts, 3)} does not hold numbers. Code each marker as the count of one allele: 0, 1 or 2."
        )
