"""Changes to a whole document or section."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from errorstrata.report.documents.document import Document, Grid, Picture, Section


def without_data(section: Section, keys: Collection[str] | None = None) -> Section:
    """Its tables, or those with these `keys`, are still shown, but JSON and workbooks get them from elsewhere."""
    parts = [
        replace(part, data=None) if isinstance(part, Grid) and (keys is None or part.key in keys) else part
        for part in section.parts
    ]
    return replace(section, parts=parts)


def without_backticks(document: Document, columns: Collection[str]) -> Document:
    """A formula needs backticks around some of these names, and a reader does not."""
    if not (names := [name for name in columns if not name.isidentifier()]):
        return document

    def plain(text: Any) -> Any:
        for name in names if isinstance(text, str) else ():
            text = text.replace(f"`{name}`", name)
        return text

    def plain_part(part: Any) -> Any:
        if isinstance(part, Grid) and part.shown is not None:
            shown = part.shown.apply(lambda column: column.map(plain) if column.dtype.kind == "O" else column)
            return replace(part, shown=shown.rename(columns=plain))
        return replace(part, caption=plain(part.caption)) if isinstance(part, Picture) else plain(part)

    def plain_section(section: Section) -> Section:
        parts = list(map(plain_part, section.parts))
        return replace(section, title=plain(section.title), chapter=plain(section.chapter), parts=parts)

    return replace(
        document,
        title=plain(document.title),
        facts=[(label, plain(text)) for label, text in document.facts],
        sections=list(map(plain_section, document.sections)),
        notes=[note.reworded(plain(note.statement), note.advice) for note in document.notes],
        closing=list(map(plain_section, document.closing)),
        findings=list(map(plain, document.findings)),
    )
