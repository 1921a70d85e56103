"""What is done to a table once it is read: stacking, ordering levels, and refusing rows of totals."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Floats
from errorstrata.data.doubts import DOUBTS
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.data.table import LABELLED, NUMBER, ORDERS, as_number, name_rows
from errorstrata.data.times import DAY_AND_MONTH, are_days_and_months
from errorstrata.diagnostics.summaries import Labels, find_summary
from errorstrata.errors import DataError, listing, suggestion
from errorstrata.files.cells import Dated
from errorstrata.files.name_parts import name_parts
from errorstrata.formula.model import as_texts
from errorstrata.formula.tokens import Names

# In a larger table, only the columns that an analysis uses are searched for totals.
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 50_000, 30


def chosen_columns(option: str, given: Sequence[str] | None, columns: Iterable[str]) -> list[str]:
    """The columns that an option names, by name or by a pattern."""
    names = Names(columns)
    found: list[str] = []
    for name in names_given(option, given):
        exact = names.matches(name)
        matches = exact or [column for column in names.names if fnmatchcase(column, name)]
        if len(exact) > 1 or not matches:
            raise DataError(f"{option} names {name!r}, which is not a column. {suggestion(name, names.names)}")
        found += matches
    return list(dict.fromkeys(found))


def matching_columns(option: str, given: Sequence[str] | None, columns: Iterable[str]) -> list[str]:
    """As `chosen_columns`, for an option that may also name columns that are yet to be made."""
    names = Names(columns)
    found: list[str] = []
    for name in names_given(option, given):
        found += names.matches(name) or [column for column in names.names if fnmatchcase(column, name)]
    return found


def names_given(option: str, given: Sequence[str] | None) -> list[str]:
    """A column that is named by a number may be given as that number."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        given = [label_text(name) if isinstance(name, Real) else name for name in given]
    return as_texts(option, given)


def stacked(frame: pd.DataFrame, stack: list[str], patterns: list[str], into: list[str], dated: bool) -> pd.DataFrame:
    """`patterns` are what chose the columns in `stack`. `dated` says that their names are a workbook's dates."""
    rest, factors = frame.drop(columns=stack), into[:-1]
    if not stack or not factors or len(set(into)) < len(into) or set(into) & set(rest.columns):
        raise DataError("stack needs some columns, and into new names: one for each factor, one for the values.")
    for name in stack:
        if doubt := frame.attrs.get(DOUBTS, {}).get(name):
            raise DataError(doubt)
    if rest.empty or _has_equal_rows(rest):
        # Nothing else says which values came from one subject.
        rest.insert(0, free_name("row", [*rest.columns, *into]), np.arange(1, len(rest) + 1))
    long = rest.iloc[np.repeat(np.arange(len(rest)), len(stack))].copy()
    parts = name_parts(stack, patterns, factors) if len(factors) > 1 else [(name,) for name in stack]
    for factor, texts in zip(factors, zip(*parts, strict=True), strict=True):
        codes, distinct = pd.factorize(np.array(texts, dtype=object))
        levels = _stacked_levels(list(distinct), dated and len(factors) == 1)
        long[factor] = pd.Categorical.from_codes(np.tile(codes, len(rest)), levels)
    # A scale that is labelled in one column may have unlabelled points in another, so its numbers are stacked.
    behind = frame.attrs.get(LABELLED, {})
    values = [frame[name].astype(object).map(behind[name]) if name in behind else frame[name] for name in stack]
    long[into[-1]] = pd.concat(values, axis=1).to_numpy().ravel()
    return long


def _stacked_levels(names: list[str], dated: bool) -> Any:
    """The names as dates or numbers, if that is what they are."""
    if dated:
        with suppress(ValueError):  # A date may lie beyond pandas' range.
            return pd.to_datetime(names, format="ISO8601")
    elif len(names) > 2 and all(map(DAY_AND_MONTH.fullmatch, names)) and names != sorted(names, key=float):
        # A second point makes it plain that 28.05 and 11.06 are dates.
        return names if are_days_and_months(names) else [f"{name}." for name in names]
    elif (
        all(map(NUMBER.fullmatch, names))
        and len(set(map(float, names))) == len(names)
        and not are_days_and_months(names)
    ):
        return pd.to_numeric(pd.Series(names))
    return names


def _has_equal_rows(frame: pd.DataFrame) -> bool:
    try:
        return bool(frame.duplicated().any())
    except TypeError:  # A column of lists cannot be compared.
        return True


def ordered(frame: pd.DataFrame, order: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """With each column of `order` as an ordered Categorical."""
    if not isinstance(order, Mapping):
        raise DataError("order must give each factor's levels, as in order={'N': ['none', 'low', 'high']}.")
    frame = frame.copy(deep=False)
    for key, levels in order.items():
        if isinstance(levels, str | bytes | Mapping | set) or not isinstance(levels, Iterable):
            raise DataError(f"order needs a list of the levels of {key!r}, such as ['none', 'low', 'high'].")
        levels = list(levels)
        for name in chosen_columns("order", [key], frame.columns):
            frame[name] = column = _in_order(frame[name], name, levels)
            if len(column.categories) < len(levels):
                own = {label_text(level): level for level in column.categories.tolist()}
                listed = [own.get(label_text(level).strip(), level) for level in levels]
                frame.attrs[ORDERS] = {**frame.attrs.get(ORDERS, {}), name: listed}
    return frame


def _in_order(column: pd.Series, name: str, levels: list[Any]) -> pd.Categorical:
    """A level that no row has is left out. A label that is not listed is refused, since it would be lost."""
    try:
        codes, found = pd.factorize(column)
    except TypeError:
        raise DataError(f"Column {name!r} holds lists or the like, which have no order.") from None
    present = list(found)
    by_text = {label_text(level): code for code, level in enumerate(present)}
    by_value = {as_number(level): code for code, level in enumerate(present) if isinstance(level, Real)}
    listed = [by_text.get(label_text(level).strip(), by_value.get(_as_dose(level))) for level in levels]
    used = [code for code in listed if code is not None]
    if len(set(used)) < len(used):
        twice = next(code for code in used if used.count(code) > 1)
        raise DataError(f"order lists the level {label_text(present[twice])!r} of {name} twice. Give each level once.")
    if unlisted := sorted(set(range(len(present))) - set(used)):
        texts = [label_text(present[code]) for code in unlisted]
        unused = [label_text(level) for level, code in zip(levels, listed, strict=True) if code is None]
        hint = f" It lists {listing(map(repr, unused))}, which no row has." if unused else ""
        raise DataError(
            f"order does not list {listing(map(repr, texts))}, which {name} has in "
            f"{name_rows(column.index, np.flatnonzero(np.isin(codes, unlisted)))}.{hint} List every level, or "
            "correct the label."
        )
    ranks = np.full(len(present) + 1, -1)
    ranks[used] = np.arange(len(used))
    return pd.Categorical.from_codes(ranks[codes], [present[code] for code in used], ordered=True)


def _as_dose(level: Any) -> float | None:
    """A level may be given as the file writes it, with a decimal comma."""
    return as_number(level.replace(",", ".") if isinstance(level, str) else level)


def refuse_summaries(frame: pd.DataFrame, order: Any, stacked_columns: Sequence[str] = ()) -> None:
    """Here every column can give evidence, even one such as the replicate that an analysis leaves out.

    A column whose levels are listed in `order` is left to the analysis, which only warns of it.
    """
    if len(frame) > _SEARCHED_ROWS:
        return
    labels: list[Labels] = []
    numbers: dict[str, Floats] = {}
    listed = [label_text(key) for key in order] if isinstance(order, Mapping) else []
    for name in frame.columns[:_SEARCHED_COLUMNS]:
        column = frame[name]
        is_numeric = column.dtype.kind in "iuf"
        with suppress(TypeError):  # A column of lists has no levels.
            codes, levels = pd.factorize(column)
            if _groups_rows(codes, np.asarray(levels), is_first=not numbers):
                is_listed = any(Names([name]).matches(key) or fnmatchcase(name, key) for key in listed)
                labels.append(Labels(codes, np.asarray(levels), is_listed))
            elif is_numeric:
                numbers[name] = column.to_numpy(float, na_value=np.nan)
    summary = find_summary(labels, numbers)
    if summary is not None and summary.is_certain and not _may_be_a_remark(summary.rows, labels):
        if summary.label in stacked_columns:
            raise DataError(
                f"Column {summary.label!r} holds totals or means: it is the {summary.statistic} of the other stacked "
                "columns. Leave it out of stack (--stack).",
                code="summary-row",
            )
        raise DataError(summary.message(name_rows(frame.index, summary.rows)), code="summary-row")


def is_square_matrix(frame: pd.DataFrame) -> bool:
    """Whether the rows are labelled as the columns are, as in a kinship. Such rows are no units, and have no totals."""
    if frame.shape[1] != len(frame) + 1:
        return False
    return set(map(label_text, frame.iloc[:, 0])) == set(frame.columns[1:])


def _may_be_a_remark(rows: Sequence[int], labels: Sequence[Labels]) -> bool:
    """One row that has a unit's labels in every column but one is left to the analysis, which may not use that."""
    codes = [column.codes[rows[0]] for column in labels]
    usual = [code >= 0 and (column.codes == code).sum() > 1 for code, column in zip(codes, labels, strict=True)]
    return len(rows) == 1 and len(labels) > 1 and usual[0] and sum(usual) >= len(labels) - 1


def _groups_rows(codes: Any, levels: Any, is_first: bool) -> bool:
    """Whether a column looks like a factor or the rows' names, and not like a remark or a measurement."""
    counts = np.bincount(codes + 1)
    if counts.max() > 0.6 * len(codes) or not len(levels):
        return False
    if levels.dtype.kind in "iuf":
        return is_first and bool(counts[1:].min() > 1 and counts[1:].max() <= counts[1:].min() + 1)
    fractions = sum(isinstance(level, str) and "." in level and bool(NUMBER.fullmatch(level)) for level in levels)
    return is_first or fractions <= len(levels) / 2


def has_dated_names(names: Iterable[str], chosen: Sequence[str]) -> bool:
    return set(chosen) <= {name for name in names if isinstance(name, Dated)}
