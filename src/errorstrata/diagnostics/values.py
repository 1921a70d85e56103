"""Values in the columns of an analysis that are unlikely to be measurements."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from errorstrata.arrays import Flags, Floats
from errorstrata.data.table import GUESSES, Table
from errorstrata.diagnostics.covariate_values import baseline_among_responses, wild_values
from errorstrata.diagnostics.summaries import Labels, find_summary, named_summary
from errorstrata.errors import DataError, listing
from errorstrata.formula.expressions import Expression
from errorstrata.formula.remedies import reading
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import Layout

# What people and programs write for "no value".
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99_999, 999_999, 9_999_999, 888, 8888, 7777]
_CODES = frozenset([*_NINES, *(-code for code in _NINES), -9, -9.9, -9.99, -88, -77, -777, -998, -997, -32_768])


def value_notes(
    table: Table, expressions: Sequence[Expression], layout: Layout, columns: Floats, seeks_summaries: bool = True
) -> list[Note]:
    """Notes on the response and covariates, whose values are `columns`.

    `layout` has a unit for each row of the table.
    """
    numbers = {}
    for place, expression in enumerate(expressions):
        if expression.code is None:
            numbers[expression.name] = columns[:, place]
        else:
            numbers |= {name: table.numbers(name) for name in expression.columns}
    notes = list(_summary_rows(table, numbers, layout)) if seeks_summaries else []
    for name, values in numbers.items():
        if guess := table.attrs.get(GUESSES, {}).get(name):
            doubt = f"The decimal mark of {name} was guessed, so its values may be a thousand times too small."
            notes.append(Note("decimal-mark", doubt, reading(decimal=","), advice=guess))
        notes += missing_codes(table, name, values)
        notes += _written_once(table, name, values)
    response, *covariates = expressions
    for place, covariate in enumerate(covariates, 1):
        if covariate.level is not None:
            continue
        if not any(next(missing_codes(table, name, numbers[name]), None) for name in covariate.columns):
            notes += wild_values(table, covariate.name, columns[:, place])
        # As they were measured, since either may have been transformed alone.
        for measured, name in product(response.columns, covariate.columns):
            notes += baseline_among_responses(table, numbers[measured], name, numbers[name])
    return notes


def _summary_rows(table: Table, numbers: dict[str, Floats], layout: Layout) -> Iterator[Note]:
    labels = [Labels(factor.stored, factor.levels, factor.is_ordered) for factor in layout.factors.values()]
    if not numbers or not any(column.levels.dtype.kind == "O" for column in labels):
        return
    if summary := find_summary(labels, numbers):
        message = summary.message(table.rows(summary.rows))
        if summary.is_certain:
            raise DataError(message, code="summary-row")
        yield WarningNote("summary-row", message)
        return
    for factor, column in zip(layout.factors.values(), labels, strict=True):
        if column.levels.dtype.kind == "O" and (rows := named_summary(column, next(iter(numbers.values())))):
            kept = "alone, which is analysed as a unit" if len(rows) == 1 else "and is analysed as a level"
            yield WarningNote(
                "summary-row",
                f"{factor.name} is {factor.label(rows[0])!r} in {table.rows(rows)} {kept}. "
                "If it stands for totals, means or another summary, remove it.",
            )


def may_hold_codes(lowest: Floats, highest: Floats) -> Flags:
    """Which columns, with these extremes, `missing_codes` could warn of."""
    return np.isin(lowest, list(_CODES)) | np.isin(highest, list(_CODES))


def missing_codes(table: Table, name: str, values: Floats) -> Iterator[Note]:
    """A warning of values such as -999 that lie well apart from the rest of their column."""
    if not {float(np.fmin.reduce(values)), float(np.fmax.reduce(values))} & _CODES:
        return
    is_code = np.isin(values, list(_CODES))
    rest = values[~is_code & ~np.isnan(values)]
    if len(rest) < 3:
        return
    low, high = rest.min(), rest.max()
    reach = max(high - low, 0.1 * abs(high))
    apart = is_code & ((values < low - reach) | (values > high + reach) | ((values <= -99) & (low >= 0)))
    if apart.any():
        codes = [f"{code:.10g}" for code in np.unique(values[apart])]
        yield WarningNote(
            "missing-value-code",
            f"{name} is {listing(codes)} in {table.rows(np.flatnonzero(apart))}, far from its other values ({low:g} "
            f"to {high:g}), and is analysed as a measurement. If it marks a missing value, the cell should be empty.",
            reading(missing=codes),
            advice=f"Empty it, or read the file with missing=[{', '.join(codes)}] (--missing={','.join(codes)}).",
        )


def _written_once(table: Table, name: str, values: Floats) -> Iterator[Note]:
    """A value on the first row of each group, and nothing on its other rows."""
    if len(values) < 4 or np.isnan(values[0]) or not np.isnan(values[1]):
        return
    written = np.flatnonzero(~np.isnan(values))
    if len(written) > 1 and np.array_equal(written, np.arange(0, len(values), written[1])):
        yield WarningNote(
            "written-once",
            f"{name} is written only on the first of every {written[1]} rows, so the others count as missing, from "
            f"{table.rows([1])} on. If it holds for its whole group, it should be repeated in every row.",
            reading(fill_down=[name]),
            advice=f"Read the file with fill_down=[{name!r}] (--fill-down).",
        )
