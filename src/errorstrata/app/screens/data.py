"""Step 1: the table, how it was read, and the options that settle what is ambiguous."""

import io
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from errorstrata.app.choices import Choices
from errorstrata.app.remedies import Button, Shown, with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.reopening import choices_from, choices_in_book, marks_of
from errorstrata.app.source import Source, source_of
from errorstrata.data.factor import label_text
from errorstrata.data.table import as_number
from errorstrata.errors import InputError, listing
from errorstrata.files.delimited import as_utf8, find_delimiter
from errorstrata.files.source import format_of, unpacked
from errorstrata.formula.remedies import reading
from errorstrata.notes import Note

_SHOWN_ROWS = 8
_SHOWN_COLUMNS = 200
_MOST_MARKS = 3
_MOST_ORDERED = 20
_MOST_TO_TICK = 40
_ARRANGING = ("where", "exclude", "spread", "stack", "into", "order")
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces", "|": "bars"}


class Column(NamedTuple):
    """A column in a few words."""

    name: str
    is_numeric: bool
    values: str
    empty: int


def described(frame: pd.DataFrame) -> list[Column]:
    columns = []
    for name in frame.columns[:_SHOWN_COLUMNS]:
        values = frame[name].dropna().drop_duplicates()
        is_numeric = values.dtype.kind in "iuf"
        if is_numeric and len(values) > 6:
            words = f"{len(values):,} values, {values.min():g} to {values.max():g}"
        elif len(values):
            words = ", ".join(label_text(value)[:20] for value in values.iloc[:4]) + (" …" if len(values) > 4 else "")
            words = f"{len(values):,} level{'' if len(values) == 1 else 's'}: {words}"
        else:
            words = "no values"
        columns.append(Column(name, is_numeric, words, int(frame[name].isna().sum())))
    return columns


def open_spec(choices: Choices) -> Iterator[Message]:
    yield {"choices": choices_from(choices.content, choices.data)}


def screen(choices: Choices) -> Iterator[Message]:
    if not choices.upload and not choices.is_example:
        yield {"parts": {"table": render("awaited.html", choices=choices), "reading": ""}}
        return
    if choices.upload and not (choices.design or choices.roles) and (planned := choices_in_book(choices.content)):
        planned |= {"data": choices.data, "read": planned["read"] | choices.read}
        yield {"changes": [([key], value) for key, value in planned.items()]}
        choices = replace(choices, **planned)
    source, error, changes = None, None, []
    try:
        source = source_of(choices)
    except InputError as refusal:
        error = with_remedies(refusal, choices)
    kind, content = _kind_of_file(choices)
    # A workbook that is damaged or too large must not be opened again.
    is_unsafe = error is not None and error.text.startswith(("The workbook", "This is", "Sheet "))
    sheets = _sheets(content) if kind == "workbook" and not is_unsafe else []
    if error and len(sheets) > 1 and "sheet" not in choices.read:
        error.remedies.extend(Button(f"Read {sheet}", [(["read", "sheet"], sheet)]) for sheet in sheets[:12])
    if source is None:
        table = render("notes.html", kind="error", title=f"{choices.data} cannot be read yet", notes=[error])
    else:
        table = _table(choices, source, _separator(choices, content) if kind == "text" else None)
        changes = [] if choices.roles else marks_of(choices, source.columns)
    levels = {**dict.fromkeys(choices.read.get("order", {}), ""), **({} if source is None else _levels(source.frame))}
    options = render(
        "reading.html",
        kind=kind,
        sheets=sheets,
        columns=_wide_columns(choices),
        levels=levels,
        values=_values_to_choose(choices),
        read=choices.read,
    )
    yield {"parts": {"table": table, "reading": options}, "changes": changes}


def _table(choices: Choices, source: Source, separator: str | None) -> str:
    head = source.frame.iloc[:_SHOWN_ROWS, :_SHOWN_COLUMNS]
    rows = [
        (line, ["" if pd.isna(cell) else label_text(cell) for cell in cells])
        for line, *cells in head.itertuples(name=None)
    ]
    return render(
        "table.html",
        name=choices.data.removeprefix("example:") if choices.is_example else choices.data,
        shape=source.frame.shape,
        separator=separator,
        typed=choices.typed,
        columns=described(source.frame),
        rows=rows,
        notes=[*(with_remedies(text, choices) for text in source.cautions), *_stray_marks(source.frame, choices)],
    )


def _kind_of_file(choices: Choices) -> tuple[str, bytes]:
    """Its format, and its bytes unpacked. An example counts as neither text nor a workbook."""
    with suppress(InputError):
        if not choices.is_example:
            return format_of(content := unpacked(choices.content)), content
    return "", b""


def _separator(choices: Choices, text: bytes) -> str | None:
    """Only for a file that has been read."""
    delimiter, _ = find_delimiter(as_utf8(text, choices.read.get("encoding")), choices.read.get("delimiter"))
    return _SEPARATORS.get(delimiter)


def _stray_marks(frame: pd.DataFrame, choices: Choices) -> Iterator[Shown]:
    """Columns that a few words keep from being numbers."""
    for name in frame.columns[:_SHOWN_COLUMNS]:
        if frame[name].dtype.kind in "biufMm" or name in choices.read.get("labels", ()):
            continue
        values = frame[name].dropna().unique()
        marks = [str(value) for value in values if as_number(value) is None]
        if 0 < len(marks) <= _MOST_MARKS and len(values) > 5 * len(marks):
            words = listing(f"“{mark}”" for mark in marks)
            text = f"{name} holds numbers, but also {words}, so it was read as text."
            yield with_remedies(Note("missing-value-code", text, reading(missing=marks)), choices)


def _sheets(workbook: bytes) -> list[str]:
    """Those that a spreadsheet program can show."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        sheets = CalamineWorkbook.from_filelike(io.BytesIO(workbook)).sheets_metadata
        return [sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.VeryHidden]
    except BaseException:  # The reader says what is wrong. A panic of its compiled part is no Exception.
        return []


def _levels(frame: pd.DataFrame) -> dict[str, str]:
    """The columns of a few words, whose order the user may know better than the alphabet does."""
    found = {}
    for name in frame.columns[:_SHOWN_COLUMNS]:
        if frame[name].dtype.kind == "O" and 1 < len(levels := frame[name].dropna().unique()) <= _MOST_ORDERED:
            found[name] = "; ".join(map(label_text, levels))
    return found


def _wide_columns(choices: Choices) -> list[str]:
    """The columns before any are stacked, or else those that the options name, so that a wrong one can be unticked."""
    later = ("stack", "into", "order", "where", "exclude") if "stack" in choices.read else ()
    named = [choices.read.get(key, []) for key in ("stack", "labels", "fill_down")]
    columns = list(_read_without(choices, later).columns[:_SHOWN_COLUMNS])
    return list(dict.fromkeys([*columns, *(name for names in named if isinstance(names, list) for name in names)]))


def _read_without(choices: Choices, keys: Collection[str]) -> pd.DataFrame:
    """Empty if the file cannot be read so."""
    with suppress(InputError):
        return source_of(choices, {key: value for key, value in choices.read.items() if key not in keys}).frame
    return pd.DataFrame()


def _values_to_choose(choices: Choices) -> dict[str, list[str]]:
    """Every column of the file as it stands, with its values if they are few enough to tick."""
    frame, found = _read_without(choices, _ARRANGING), {}
    for name in frame.columns[:_SHOWN_COLUMNS]:
        values = frame[name].dropna().unique()
        found[name] = list(map(label_text, values)) if 1 < len(values) <= _MOST_TO_TICK else []
    for name, given in choices.read.get("where", {}).items():
        chosen = map(label_text, given if isinstance(given, list) else [given])
        found[name] = list(dict.fromkeys([*found.get(name, []), *chosen]))
    return found
