"""Numbers to text, a column at a time, so that decimal points line up."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Floats
from errorstrata.report.documents.document import Grid
from errorstrata.report.formats.headings import headings_of

_PROBABILITY = re.compile(r"p|q|p_.*|.*_p")
_FREEDOM = re.compile(r"df|df_.*|.*_df")
_STATISTIC = re.compile(r"t|F|F_.*|chi2")
_SHARE = re.compile(r"efficiency|heritability|share|cov_ef|epsilon.*|power|wilks|pillai|mauchly_w")
_ON_SCALE_OF_SE = {"mean", "unadjusted", "estimate", "difference", "lower", "upper", "se"}
# No standard error is printed with fewer figures.
_LEAST_FIGURES = 2
# Control characters, line separators, overrides of the writing direction, and what XML cannot hold.
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class Cells(NamedTuple):
    """A grid as text. A row that is a single string is a heading for the rows after it."""

    header: list[str]
    is_number: list[bool]
    rows: list[list[str] | str]


def printable(text: str) -> str:
    """A label must not move the cursor, break a row or spoil a picture."""
    return CONTROL.sub(" ", text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def cells_of(grid: Grid, is_brief: bool = False) -> Cells:
    """`is_brief` asks for the short headings that suit a terminal."""
    frame = grid.shown
    assert frame is not None
    places = [at for at, name in enumerate(frame.columns) if name != grid.by]
    by_se = grid.decimals
    if by_se is None and "se" in frame.columns and "covariate" not in frame.columns and frame["se"].dtype.kind == "f":
        by_se = decimals_for(frame["se"].to_numpy(float), 3)
    columns = []
    for at in places:
        name, column = str(frame.columns[at]), frame.iloc[:, at]
        if grid.decimals is not None:
            name = "mean"
        texts = _column(name, column, by_se if name in _ON_SCALE_OF_SE else None)
        if name in _ON_SCALE_OF_SE and grid.decimals is None and "se" in frame.columns and column.dtype.kind == "f":
            texts = _with_own_decimals(texts, column.to_numpy(float), frame["se"].to_numpy(float))
        columns.append(texts)
    rows: list[list[str] | str] = []
    headings = frame[grid.by].tolist() if grid.by else []
    for at, row in enumerate(zip(*columns, strict=True)):
        if headings and (at == 0 or headings[at] != headings[at - 1]):
            heading = printable(str(headings[at]))
            rows.append(f"{heading} stratum" if grid.by == "stratum" and heading else heading)
        rows.append(list(row))
    is_number = [frame.dtypes.iloc[at].kind in "iuf" for at in places]
    header = [printable(str(frame.columns[at])) for at in places]
    return Cells(header if grid.has_own_headings else headings_of(header, is_number, is_brief), is_number, rows)


def _with_own_decimals(texts: list[str], values: Floats, se: Floats) -> list[str]:
    """A correlation beside a variance, or a slope beside an intercept, gets the decimals that its own error needs."""
    sizes = np.where(se > 0, se, np.abs(values) / 10)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = _LEAST_FIGURES - 1 - np.floor(np.log10(sizes))
    shown = max((len(text.partition(".")[2]) for text in texts if "e" not in text), default=np.inf)
    for row in np.flatnonzero(np.isfinite(needed) & (needed > shown)):
        texts[row] = _plain(values[row : row + 1], int(needed[row]))[0]
    return texts


def decimals_for(values: Floats, digits: int) -> int | None:
    """Enough decimals to give small values `digits` figures, without drowning large ones."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return None
    small, large = (math.floor(math.log10(size)) for size in (sizes.min(), sizes.max()))
    return max(0, digits - 1 - max(small, large - 3))


def number(value: float, digits: int = 4) -> str:
    return _plain(np.array([value]), decimals_for(np.array([value]), digits))[0] or "not estimable"


def _column(name: str, column: pd.Series, decimals: int | None) -> list[str]:
    if column.dtype.kind != "f":
        return ["" if pd.isna(value) else printable(str(value)) for value in column.tolist()]
    values = column.to_numpy(float)
    if _PROBABILITY.fullmatch(name):
        return ["" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]
    if _FREEDOM.fullmatch(name):
        return _plain(values, 0 if np.all(np.isnan(values) | (values == np.rint(values))) else 1)
    if _STATISTIC.fullmatch(name):
        return _plain(values, 2)
    if _SHARE.fullmatch(name):
        return _plain(values, 3)
    return _plain(values, decimals_for(values, 4) if decimals is None else decimals)


def _plain(values: Floats, decimals: int | None) -> list[str]:
    decimals = decimals or 0
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    scientific = largest >= 1e15 or (decimals > 8 and largest < 1e-4)
    form = "z.4e" if scientific else f"z.{decimals}f"
    # A nudge away from zero makes a half round up, even when arithmetic left it a hair short.
    nudged = values + np.sign(values) * 10.0 ** -(decimals + 7)
    return ["" if math.isnan(value) else format(value, form) for value in nudged]
