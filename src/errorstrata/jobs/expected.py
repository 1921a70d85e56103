"""Holds a document's tables to the values that a spec expects."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from errorstrata import tolerances
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError, suggestion


def check_expected(tables: Mapping[str, pd.DataFrame], expected: Sequence[Mapping[str, Any]]) -> int:
    """The number of values checked. Any that differ are an error."""
    outcomes = [outcome for entry in expected for outcome in _outcomes(tables, entry)]
    if differences := [outcome for outcome in outcomes if outcome]:
        shown = "".join(f"\n  {difference}" for difference in differences[:10])
        raise InputError(
            f"{len(differences)} of the spec's {len(outcomes)} expected values do not hold. Check the data and "
            f"the formulas, or correct [[expect]].{shown}"
        )
    return len(outcomes)


def _outcomes(tables: Mapping[str, pd.DataFrame], entry: Mapping[str, Any]) -> Iterator[str]:
    """For each value, what is wrong with it, or nothing."""
    name, columns, keys = entry["table"], list(map(str, entry["columns"])), entry.get("keys", 1)
    if name not in tables:
        raise InputError(
            f"[[expect]] names the table {name!r}, which the spec does not give. {suggestion(name, tables)}"
        )
    table = tables[name]
    if unknown := [column for column in columns if column not in table.columns]:
        raise InputError(f"The table {name!r} has no column {unknown[0]!r}. {suggestion(unknown[0], table.columns)}")
    records = [(tuple(label_text(row[c]) for c in columns[:keys]), row) for row in table.to_dict("records")]
    for values in entry["rows"]:
        if not isinstance(values, list) or len(values) != len(columns):
            raise InputError(
                f"Each row of [[expect]] for {name!r} needs a value for each of its {len(columns)} columns."
            )
        key = tuple(map(label_text, values[:keys]))
        found = [row for labels, row in records if labels == key]
        if len(found) != 1:
            yield f"{name}: {len(found)} rows match {', '.join(key)}"
            continue
        for column, value in zip(columns[keys:], values[keys:], strict=True):
            if value != "-":
                agrees = _agree(found[0][column], value, entry.get("tolerance", 0))
                yield ("" if agrees else f"{name}, {', '.join(key)}: {column} is {found[0][column]}, not {value}")


def _agree(found: Any, expected: Any, tolerance: float) -> bool:
    if not isinstance(expected, int | float) or not isinstance(found, int | float):
        return str(found) == str(expected)
    if math.isnan(expected):
        return math.isnan(found)
    return math.isclose(found, expected, rel_tol=tolerances.NEGLIGIBLE, abs_tol=max(tolerance, 0))
