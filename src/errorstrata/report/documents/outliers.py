"""The units whose residuals are unusually large."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.data.table import name_rows
from errorstrata.formula.terms import Term
from errorstrata.inference.analysis import Analysis
from errorstrata.report.documents.document import Grid, Section

# The most that are named in each stratum.
_NAMED = 5


class Outlier(NamedTuple):
    """A unit of a stratum. `factors` label it, `row` is a row of the data that lies in it, and `label` names it."""

    stratum: str
    factors: Term
    row: int
    label: str
    residual: float
    studentized: float


def outliers_of(analysis: Analysis) -> tuple[list[Outlier], int]:
    """The largest few of each stratum, and how many more there are."""
    outliers, more, layout = [], 0, analysis.layout
    # Residuals of counts are far from normal even when nothing is wrong.
    for residuals in analysis.residuals() if analysis.family == "normal" else ():
        unusual, scores = residuals.unusual()
        more += len(unusual[_NAMED:])
        is_larger = bool(residuals.factors) and layout.size(layout.mask(residuals.factors)) < layout.units
        factors = residuals.factors if is_larger else tuple(layout.factors)
        for found, score in zip(unusual[:_NAMED], scores, strict=False):
            # Plots that were added for absent rows come last, so a class's first unit is a row of the data.
            unit = int(np.argmax(residuals.classes.codes == found))
            row, label = int(analysis.data_rows[unit]), layout.describe(unit, factors)
            if not is_larger:
                label = f"{label} ({name_rows(analysis.origin.index, [row])})".strip()
            outliers.append(Outlier(residuals.name, factors, row, label, residuals.values[found], score))
    return outliers, more


def large_residuals_section(analysis: Analysis) -> Section:
    outliers, more = outliers_of(analysis)
    rows = [(one.stratum, one.label, one.residual, one.studentized) for one in outliers]
    table = pd.DataFrame(rows, columns=["stratum", "unit", "residual", "standardized"])
    shown = table.round({"standardized": 2}).rename(columns={"standardized": "t"}) if rows else None
    parts: list[Grid | str] = [Grid("large_residuals", table, shown, by="stratum")]
    if more:
        parts.append(f"There are {more:,} more.")
    return Section("Units with large residuals", parts)
