"""A table for a manuscript: the means of several responses side by side, with their errors and F tests."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.data.names import free_name
from errorstrata.formula.terms import Term, term_name
from errorstrata.report.documents.document import Document, Grid
from errorstrata.report.documents.footnotes import caption_of, footnotes_of
from errorstrata.report.documents.manuscript_parts import GAP, CaptionedTable, Manuscript, ResponseColumn, crossed
from errorstrata.report.documents.means import merged_kinds
from errorstrata.report.formats.cells import cells_of, decimals_for

# The last digit of a mean is worth at most this share of its error, so rounding hides no difference that matters.
_LAST_DIGIT = 1 / 5
# A term's factors, and its stratum if it is tested in several.
_TestKey = tuple[frozenset[str], str]


class _Row(NamedTuple):
    """A line of the table, under a heading. It has a cell for each response."""

    heading: str
    label: str
    cells: Sequence[str]


def manuscript_document(table: Manuscript) -> Document:
    return Document("Table for a manuscript", [], [manuscript_section(table)], table.notes, table.call)


def with_tables(document: Document, tables: Sequence[Manuscript]) -> Document:
    sections, notes = list(document.sections), list(document.notes)
    for table in tables:
        sections.append(manuscript_section(table))
        notes += [note for note in table.notes if note not in notes]
    return replace(document, sections=sections, notes=notes)


def manuscript_section(table: Manuscript) -> CaptionedTable:
    rows = [row for term in table.terms for row in _term_rows(table, term)] + list(_test_rows(table.columns))
    caption = table.caption or caption_of(table)
    footnotes = footnotes_of(table, has_gaps=any(GAP in row.cells for row in rows))
    responses = [column.heading for column in table.columns]
    stub, group = free_name("Treatment", responses), free_name("part", responses)
    as_text = pd.DataFrame([(row.heading, row.label, *row.cells) for row in rows], columns=[group, stub, *responses])
    shown = as_text.copy()
    for response in responses:
        shown[response] = _aligned(as_text[response].tolist())
    words = pd.DataFrame({"kind": ["caption", *("footnote" for _ in footnotes)], "text": [caption, *footnotes]})
    grids = [
        Grid("manuscript table", as_text, shown, by=group, has_own_headings=True),
        Grid("manuscript text", words, None),
    ]
    return CaptionedTable(caption, [*grids, *_unrounded(table), *footnotes])


def _term_rows(table: Manuscript, term: Term) -> Iterator[_Row]:
    counts = [n for column in table.columns for n in column.means[term]["n"] if n] or [0]
    replication = f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else str(counts[0])
    heading = f"{crossed(term)} (n = {replication})"
    means = [_mean_cells(column, term) for column in table.columns]
    for levels in _all_keys(means):
        yield _Row(heading, ", ".join(levels), [cells.get(levels, GAP) for cells in means])
    if any(column.error in ("sed", "lsd") for column in table.columns):
        name = f"l.s.d. ({100 * table.alpha:g}%)" if table.error == "lsd" else "s.e.d."
        for comparison, cells in _kinds_of_error(table.columns, term):
            yield _Row(heading, name if comparison == "any two means" else f"{name}, {comparison}", cells)


def _all_keys(cells: Sequence[dict[Term, str]]) -> list[Term]:
    """A response may lack some rows, so the fullest sets the order."""
    return list(dict.fromkeys(key for column in sorted(cells, key=len, reverse=True) for key in column))


def _mean_cells(column: ResponseColumn, term: Term) -> dict[Term, str]:
    means, decimals = column.means[term], _decimals(column)
    values, lower, upper = (_texts("mean", means[name], decimals) for name in ("mean", "lower", "upper"))
    cells = {}
    for at, (levels, letters) in enumerate(zip(means["levels"], means["letters"], strict=True)):
        limits = f"({lower[at]}, {upper[at]})" if column.error == "limits" and lower[at] else ""
        cells[levels] = " ".join(filter(None, [values[at], letters, limits])) if values[at] else GAP
    return cells


def _kinds_of_error(columns: Sequence[ResponseColumn], term: Term) -> Iterator[tuple[str, Sequence[str]]]:
    """Each kind of comparison in words, with its cells. Kinds that print alike for every response share a row."""
    errors = [_error_cells(column, term) for column in columns]
    kinds = _all_keys(errors)
    rows = [[cells.get(kind, GAP) if cells else "" for cells in errors] for kind in kinds]
    # merged_kinds joins the kinds whose numbers agree, so each is given the place of its first look-alike.
    places = dict.fromkeys(["sed", "sed_min", "sed_max", "df", "lsd"], [rows.index(row) for row in rows])
    for kind in merged_kinds(pd.DataFrame(places), kinds).itertuples():
        yield kind.comparison, rows[int(kind.sed)]


def _error_cells(column: ResponseColumn, term: Term) -> dict[Term, str]:
    if column.error not in ("sed", "lsd"):
        return {}
    errors = column.errors[term]
    values = errors[column.error].to_numpy(float)
    texts = _texts("mean", values, max(_decimals(column) + 1, decimals_for(values, 2) or 0))
    cells = zip(errors["same"], texts, errors["df"], strict=True)
    return {same: f"{text} ({_freedom(df)})" if text else GAP for same, text, df in cells}


def _test_rows(columns: Sequence[ResponseColumn]) -> Iterator[_Row]:
    labels: dict[_TestKey, str] = {}
    statistics: list[dict[_TestKey, str]] = []
    probabilities: list[dict[_TestKey, str]] = []
    for column in columns:
        statistics.append({})
        probabilities.append({})
        # A term with information in several strata has a test in each.
        is_split = column.tests["term"].duplicated(keep=False)
        for test, in_several in zip(column.tests.itertuples(), is_split, strict=True):
            key = frozenset(test.term), test.stratum if in_several else ""
            labels.setdefault(key, f"{crossed(test.term)}, {key[1]} stratum" if key[1] else crossed(test.term))
            if not np.isnan(test.p):
                statistics[-1][key] = f"{_texts('F', [test.F])[0]} ({_freedom(test.df)}, {_freedom(test.den_df)})"
                probabilities[-1][key] = _texts("p", [test.p])[0]
    # A stratum that has no residual gives no test, and needs no row if another stratum does give one.
    tested = {key for found in statistics for key in found}
    tested_terms = {term for term, _ in tested}
    labels = {key: label for key, label in labels.items() if key in tested or key[0] not in tested_terms}
    for heading, cells in (("F (df)", statistics), ("p", probabilities)):
        for key, label in labels.items():
            yield _Row(heading, label, [found.get(key, GAP) for found in cells])


def _decimals(column: ResponseColumn) -> int:
    if column.decimals is not None:
        return column.decimals
    # Without an s.e.d., half the distance to the lower limit is about one standard error.
    sizes = [errors["sed"].min() for errors in column.errors.values()]
    sizes = sizes or [(means["mean"] - means["lower"]).median() / 2 for means in column.means.values()]
    decimals = decimals_for(_LAST_DIGIT * np.array(sizes, float), 1)
    if decimals is None:
        decimals = decimals_for(np.concatenate([means["mean"] for means in column.means.values()]), 3)
    return decimals or 0


def _texts(kind: str, values: Iterable[float], decimals: int | None = None) -> list[str]:
    """Numbers as the reports write a column called `kind`; NaN is empty."""
    grid = Grid("", None, pd.DataFrame({kind: np.array(list(values), float)}), decimals=decimals)
    return [row[0] for row in cells_of(grid).rows]


def _freedom(df: float) -> str:
    return GAP if np.isnan(df) else f"{df:.1f}".removesuffix(".0")


def _aligned(cells: list[str]) -> list[str]:
    """Leading spaces that line up the decimal points. Each format makes such a space as wide as a digit."""
    wholes = [len(cell.partition(" ")[0].partition(".")[0]) for cell in cells]
    widest = max(wholes)
    return [cell.rjust(len(cell) + widest - whole) if cell else "" for cell, whole in zip(cells, wholes, strict=True)]


def _unrounded(table: Manuscript) -> Iterator[Grid]:
    """The numbers behind the table, for JSON and workbooks."""
    means, errors, tests = [], [], []
    for column in table.columns:
        for term, found in column.means.items():
            found = found.assign(levels=found["levels"].map(", ".join))
            means.append(_labelled(found, response=column.heading, term=term_name(term)))
        for term, found in column.errors.items():
            found = found.assign(same=found["same"].map(term_name))
            errors.append(_labelled(found, response=column.heading, term=term_name(term)))
        tests.append(_labelled(column.tests.assign(term=column.tests["term"].map(term_name)), response=column.heading))
    for key, frames in (("means", means), ("sed", errors), ("tests", tests)):
        if frames:
            yield Grid(f"manuscript {key}", pd.concat(frames, ignore_index=True), None)


def _labelled(frame: pd.DataFrame, **labels: str) -> pd.DataFrame:
    return frame.assign(**labels)[[*labels, *frame.columns]]
