"""A document as the bytes of each format."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from errorstrata.errors import InputError, listing
from errorstrata.inference.analysis import Analysis
from errorstrata.report.documents.document import Document
from errorstrata.report.formats.exports import as_workbook, json_pieces
from errorstrata.report.formats.html import as_page
from errorstrata.report.formats.latex import as_latex, is_untouched_latex
from errorstrata.report.formats.latex_files import LatexReport
from errorstrata.report.formats.markdown import as_markdown
from errorstrata.report.formats.text import as_text
from errorstrata.report.formats.word import as_word, is_untouched_word
from errorstrata.treatments.skeleton import PlannedAnalysis

FORMATS = {
    ".html": "html",
    ".htm": "html",
    ".xlsx": "xlsx",
    ".md": "markdown",
    ".json": "json",
    ".txt": "text",
    ".docx": "word",
    ".tex": "latex",
}


def files_of(subject: Analysis | PlannedAnalysis) -> tuple[str, ...]:
    """The files that the data were read from."""
    return subject.files if isinstance(subject, PlannedAnalysis) else subject.origin.files


def format_of(path: Path, others: Sequence[str] = ()) -> str:
    ending = path.suffix.lower()
    if ending not in FORMATS and ending not in others:
        raise InputError(f"The ending of {path.name!r} names no format. Use one of {listing([*FORMATS, *others], 12)}.")
    return FORMATS.get(ending, ending[1:])


def refuse_manuscript(target: Path) -> None:
    """A Word or LaTeX file is replaced only if errorstrata wrote it and nobody has worked on it since."""
    is_untouched = {".docx": is_untouched_word, ".tex": is_untouched_latex}.get(target.suffix.lower())
    real = Path(os.path.expanduser(target))
    if is_untouched and os.path.isfile(real) and not is_untouched(real):
        raise InputError(
            f"{target} was not written by errorstrata, or has been edited since, and would be lost. "
            "Write to another file, or delete it first."
        )


def rendered_in_pieces(document: Document, kind: str) -> Iterable[bytes] | LatexReport:
    """For `write_whole`: a file that need not be held in memory whole, or LaTeX with its figures."""
    if kind == "latex":
        return LatexReport(document)
    return json_pieces(document) if kind == "json" else [rendered(document, kind)]


def rendered(document: Document, kind: str) -> bytes:
    """One file, and so LaTeX without its figures: `as_latex_zip` has them."""
    if kind == "json":
        return b"".join(json_pieces(document))
    if kind == "xlsx":
        return as_workbook(document)
    if kind == "word":
        return as_word(document)
    if kind == "latex":
        return as_latex(document)
    render = {"html": as_page, "markdown": as_markdown, "text": as_text}[kind]
    return (render(document).rstrip("\n") + "\n").encode(errors="replace")
