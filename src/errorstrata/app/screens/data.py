"""Step 1: the table, how it was read, and the options that settle what is ambiguous."""

import io
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from errorstrata.app.choices import Change, Choices
from errorstrata.app.remedies import Note, Remedy, with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.source import Source, source_of
from errorstrata.app.specs import choices_from
from errorstrata.data.factor import label_text
from errorstrata.data.table import as_number
from errorstrata.errors import InputError, listing
from errorstrata.files.delimited import read_delimited
from errorstrata.files.sheets import is_workbook
from errorstrata.formula.model import read_model
from errorstrata.formula.terms import factors_of
from errorstrata.formula.tokens import Names
from errorstrata.jobs.reading import READ_KEYS

_SHOWN_ROWS = 8
_SHOWN_COLUMNS = 200
_MOST_MARKS = 3
_SAMPLE_LINES = 300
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
    source, error, changes = None, None, []
    try:
        source = source_of(choices)
    except InputError as refusal:
        error = with_remedies(str(refusal), choices)
    sheets = _sheets(choices, error)
    if error and len(sheets) > 1 and "sheet" not in choices.read:
        error.remedies.extend(Remedy(f"Read {sheet}", [(["read", "sheet"], sheet)]) for sheet in sheets[:12])
    if source is None:
        table = render("notes.html", kind="error", title=f"{choices.data} cannot be read yet", notes=[error])
    else:
        table = _table(choices, source)
        changes = [] if choices.roles else _roles_in_formulas(choices, source.columns)
    reading = render("reading.html", sheets=sheets, columns=_wide_columns(choices), keys=READ_KEYS)
    yield {"parts": {"table": table, "reading": reading}, "changes": changes}


def _table(choices: Choices, source: Source) -> str:
    head = source.frame.iloc[:_SHOWN_ROWS, :_SHOWN_COLUMNS]
    rows = [
        (line, ["" if pd.isna(cell) else label_text(cell) for cell in cells])
        for line, *cells in head.itertuples(name=None)
    ]
    return render(
        "table.html",
        name=choices.data.removeprefix("example:") if choices.is_example else choices.data,
        shape=source.frame.shape,
        separator=_separator(choices),
        columns=described(source.frame),
        rows=rows,
        notes=[*(with_remedies(text, choices) for text in source.cautions), *_stray_marks(source.frame, choices)],
    )


def _separator(choices: Choices) -> str | None:
    if choices.is_example or b"\x00" in choices.content[:1000]:
        return None
    sample = b"\n".join(choices.content.split(b"\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    try:
        return _SEPARATORS.get(read_delimited(sample, choices.read.get("encoding"), choices.read.get("delimiter"))[1])
    except InputError:
        return None


def _stray_marks(frame: pd.DataFrame, choices: Choices) -> Iterator[Note]:
    """Columns that a few words keep from being numbers."""
    for name in frame.columns[:_SHOWN_COLUMNS]:
        if frame[name].dtype.kind in "biufMm" or name in choices.read.get("labels", ()):
            continue
        values = frame[name].dropna().unique()
        marks = [str(value) for value in values if as_number(value) is None]
        if 0 < len(marks) <= _MOST_MARKS and len(values) > 5 * len(marks):
            words = listing(f"“{mark}”" for mark in marks)
            text = f"{name} holds numbers, but also {words}, so it was read as text."
            yield Note(text, with_remedies(f"missing={marks!r}", choices).remedies)


def _sheets(choices: Choices, error: Note | None) -> list[str]:
    # A workbook that was refused for its size must not be opened again.
    if not is_workbook(choices.content) or (error and ("unpacks to" in error.text or "reaches to" in error.text)):
        return []
    from python_calamine import CalamineWorkbook

    try:
        return list(CalamineWorkbook.from_filelike(io.BytesIO(choices.content)).sheet_names)
    except BaseException:  # The reader has said why already. Its panics are no Exception.
        return []


def _wide_columns(choices: Choices) -> list[str]:
    """The columns before any are stacked, or else those that the options name, so that a wrong one can be unticked."""
    unstacked = {key: value for key, value in choices.read.items() if key not in ("stack", "into")}
    columns: list[str] = []
    with suppress(InputError):
        columns = source_of(choices, unstacked).columns[:_SHOWN_COLUMNS]
    named = [choices.read.get(key, []) for key in ("stack", "labels", "fill_down")]
    return list(dict.fromkeys([*columns, *(name for names in named if isinstance(names, list) for name in names)]))


def _roles_in_formulas(choices: Choices, columns: list[str]) -> list[Change]:
    """The marks that the formulas of a saved spec imply."""
    typed = choices.typed
    try:
        formula = f"{typed['response']} ~ {typed['treatments']}"
        model = read_model(formula, Names(columns), typed["blocks"], typed["covariates"], None)
    except (InputError, KeyError):
        return []
    roles = dict.fromkeys(factors_of(model.structure.blocks), "group")
    roles |= dict.fromkeys(factors_of(model.structure.treatments), "treatment")
    roles |= {name: "covariate" for covariate in model.covariates for name in covariate.columns}
    roles |= dict.fromkeys(model.response.columns, "response")
    return [(["roles"], roles)]
