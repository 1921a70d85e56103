"""A document as Markdown."""

import re
from collections import Counter

from errorstrata.report.documents.document import Document, Grid, Section
from errorstrata.report.formats.cells import cells_of, printable
from errorstrata.report.formats.outline import CONTENTS, FACTS, FINDINGS, NOTES, WARNING, contents_of, outline_of

_MARKUP = re.compile(r"([\\`*\[\]<>|$&~#]|(?<!\w)_|_(?!\w))")


def as_markdown(document: Document) -> str:
    blocks = [f"# {_escaped(document.title)}"]
    if document.findings:
        blocks += [f"## {FINDINGS}", *map(_escaped, document.findings), f"## {FACTS}" if document.facts else ""]
    blocks.append("\n".join(f"- **{label}:** {_escaped(text)}" for label, text in document.facts))
    if contents_of(document):
        blocks += [f"## {CONTENTS}", _contents(document)]
    if document.notes:
        notes = [
            f"- **{WARNING}** {_escaped(note)}" if note.is_warning else f"- {_escaped(note)}" for note in document.notes
        ]
        blocks += [f"## {NOTES}", "\n".join(notes)]
    for heading in outline_of(document):
        blocks.append(f"{'###' if heading.depth else '##'} {_escaped(heading.title)}")
        if heading.section:
            blocks += _parts(heading.section)
    return "\n\n".join(filter(None, blocks)) + "\n"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\1", " ".join(printable(text).split()))


def _contents(document: Document) -> str:
    """The links follow GitHub's rule for the anchors of headings, as most viewers do."""
    listed = {heading.anchor for heading in contents_of(document)}
    lines, seen = [], Counter[str]()
    for heading in outline_of(document):
        words = re.sub(r"[^\w -]", "", " ".join(printable(heading.title).lower().split())).replace(" ", "-")
        anchor = f"{words}-{seen[words]}" if seen[words] else words
        seen[words] += 1
        if heading.anchor in listed:
            lines.append(f"{'  ' * heading.depth}- [{_escaped(heading.title)}](#{anchor})")
    return "\n".join(lines)


def _parts(section: Section) -> list[str]:
    blocks = []
    for part in section.parts:
        if isinstance(part, str):
            blocks.append(_escaped(part))
        elif isinstance(part, Grid) and part.shown is not None:
            blocks.append(_table(part))
    return blocks


def _table(grid: Grid) -> str:
    header, is_number, rows = cells_of(grid)
    lines = [list(map(_escaped, header)), ["---:" if number else "---" for number in is_number]]
    for row in filter(None, rows):
        lines.append(
            [f"**{_escaped(row)}**", *[""] * (len(header) - 1)] if isinstance(row, str) else list(map(_escaped, row))
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
