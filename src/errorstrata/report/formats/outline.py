"""The order and the headings of a report, which all formats share."""

from typing import NamedTuple

from errorstrata.notes import Note
from errorstrata.report.documents.document import Document, Section, is_visible
from errorstrata.report.documents.manuscript_parts import CaptionedTable

FINDINGS, CONTENTS, NOTES = "Findings", "Contents", "Notes"
# The facts have a heading only after findings, of which they would otherwise seem to be a part.
FACTS = "About the analysis"
WARNING = "Warning:"
# Fewer sections than this are seen at a glance.
_FEWEST_LISTED = 4
# With more chapters than this, their sections are not listed.
_MOST_CHAPTERS_IN_FULL = 3


class Heading(NamedTuple):
    """A section's heading, or with no `section` a chapter's. `depth` is 1 within a chapter, and otherwise 0."""

    title: str
    depth: int
    anchor: str
    section: Section | None


def outline_of(document: Document) -> list[Heading]:
    headings: list[Heading] = []
    chapter = ""
    for section in filter(is_visible, [*document.sections, *document.closing]):
        if section.chapter and section.chapter != chapter:
            headings.append(Heading(section.chapter, 0, f"section_{len(headings) + 1}", None))
        chapter = section.chapter
        headings.append(Heading(section.title, 1 if chapter else 0, f"section_{len(headings) + 1}", section))
    return headings


def contents_of(document: Document) -> list[Heading]:
    """The headings to list, or none for a short document. A table's caption is no heading."""
    listed = [heading for heading in outline_of(document) if not isinstance(heading.section, CaptionedTable)]
    if sum(heading.section is None for heading in listed) > _MOST_CHAPTERS_IN_FULL:
        listed = [heading for heading in listed if not heading.depth]
    return listed if len(listed) >= _FEWEST_LISTED else []


def with_warning(note: Note) -> str:
    return f"{WARNING} {note}" if note.is_warning else note
